"""What either rule in the parameters tells the default method."""

from collections.abc import Callable
from dataclasses import dataclass

from ...results.surrogate import Surrogate
from ...sparse_grid.indices import Index
from ..method import Sampled
from .mesh_error import MeshError, Pilots


@dataclass(frozen=True, eq=False)
class Findings:
    """One iteration's value and errors.

    Attributes:
        value: The mean on this mesh, with the change that enrichment makes.
        pilots, mesh: The enriched solves, and what they say.
        shift: How far enrichment moves the mean of a steep goal, which these few may not see.
        error: That of the rule.
        trusted: Whether that may end a run.
        scale: About the goal's root mean square.
        solved, surrogate, sampled: As in ``Estimate``.
    """

    value: float
    pilots: Pilots
    mesh: MeshError
    shift: float
    error: float
    trusted: bool
    scale: float
    solved: list[Index]
    surrogate: Callable[[], Surrogate]
    sampled: Sampled | None = None
