"""The parts of a result that come from its equation, and those that let its run go on."""

from dataclasses import dataclass
from typing import Any, Protocol

from ..arrays import Array
from .archive import Arrays
from .origin import Origins
from .packing import Packable


class Storable(Protocol):
    """An equation's last resolution and solution, as a file holds them."""

    def encode(self) -> tuple[dict[str, Any], Arrays]:
        """Entries for the header, and arrays. Collective over the ranks that hold the solution.

        The entry ``"discretisation"`` names the kind, for ``load``.
        """

    def has_whole_arrays(self) -> bool:
        """Whether ``encode`` gathers the arrays on this rank."""
        return True


@dataclass(frozen=True, eq=False, kw_only=True)
class Handover:
    """What an equation gives to all results of a run.

    Attributes:
        solution: What the user reads as ``result.solution``.
        stored: What a file holds of it.
        split: The name of the user's cells, if they were split.
        is_refined: Whether the error covers the mesh, and not only the parameters.
        origins: What is left of the run for each goal, so that it can be certified.
        beyond_bounds: What rules that out, if anything does.
    """

    solution: Any
    stored: Storable
    split: str | None = None
    is_refined: bool = True
    origins: Packable[Origins] | None = None
    beyond_bounds: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Resume:
    """What a run needs, beside its result, to go on.

    Attributes:
        method: The method's name and the settings that its grid depends on.
        fingerprint: Numbers that identify the problem and the goal.
        cache: The method's own state as JSON data, with its ``"version"``. It is no promise: a
            release that does not know that version goes on without it.
        tables: The arrays that belong to the cache, the same on every rank.
    """

    method: str
    fingerprint: Array
    cache: dict[str, Any]
    tables: Arrays
