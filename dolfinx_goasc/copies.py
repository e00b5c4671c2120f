"""Shallow copies of objects that cache what they derive."""

import copy
from functools import cached_property
from typing import Any, TypeVar

Original = TypeVar("Original")


def altered(original: Original, **attributes: Any) -> Original:
    """A shallow copy with other attributes, and without what was derived from the old ones."""
    new = copy.copy(original)
    for name in vars(original):
        if isinstance(getattr(type(new), name, None), cached_property):
            del vars(new)[name]
    vars(new).update(attributes)
    return new
