"""Shallow copies of objects that cache what they derive."""

import copy
from functools import cache, cached_property
from typing import Any, TypeVar

Original = TypeVar("Original")


def altered(original: Original, **attributes: Any) -> Original:
    """A shallow copy with other attributes, and without what was derived from the old ones."""
    new = copy.copy(original)
    for name in _derived(type(original)):  # type: ignore[arg-type]
        vars(new).pop(name, None)
    vars(new).update(attributes)
    return new


@cache
def _derived(kind: type) -> list[str]:
    return [name for name in dir(kind) if isinstance(getattr(kind, name, None), cached_property)]
