"""What enrichment does to one goal at one point, and the indicators that follow from it."""

from dataclasses import dataclass, field, fields

import numpy as np

from ..sparse_grid.polynomials import Array
from .resolution import Unresolved

SHARPNESS = 6  # a faster decay counts by this power: the highest tried that kept a twofold margin


@dataclass(frozen=True, eq=False, kw_only=True)
class Change:
    """What enrichment does at one point.

    Attributes:
        functionals, goal: The richer values.
        change: The richer goal less the coarser one.
        missed: The part of it that the linearisation does not explain.
        shares: Each owned vertex's share in the part that it explains.
        quadrature: The part of those shares that is due to the finer rules.
        unsigned: Each owned vertex's share in the errors that one more degree does not show.
        energy: Each owned vertex's share in the energy of the change in u; they sum to one.
        left: At each owned vertex, the error that a singularity there would leave in the richer
            goal, over its share. It is near zero where u and the dual are smooth.
        magnitude: The size of the goal if nothing in it cancelled.
        noise: What rounding alone can do to the goal.
        doubt: What an iteration that stopped early may have done to it.
        unresolved: The waves and layers that neither space shows.
        below: The richer goal and the indicators' sum of one degree less; NaN if not measured.
    """

    functionals: Array
    goal: float
    change: float
    missed: float
    shares: Array
    quadrature: Array
    unsigned: Array
    energy: Array
    left: Array
    magnitude: float
    noise: float
    doubt: float
    unresolved: Unresolved
    below: Array = field(default_factory=lambda: np.full(2, np.nan))

    @property
    def by_vertex(self) -> Array:
        """The indicators. What the linearisation misses, such as a jump, is put where u changes."""
        return np.abs(self.shares) + self.unsigned + abs(self.missed) * self.energy

    @property
    def with_layers(self) -> Array:
        """The richer functionals, moved by what hidden layers may add to them."""
        return self.functionals + self.unresolved.functionals

    @property
    def lasting(self) -> float:
        """This rank's part of the error that is seen to stay in the richer goal."""
        unexplained = self.unsigned.sum() + abs(self.missed) * self.energy.sum()
        # On data that it does not resolve, a finer rule may remove little of the error.
        seen = np.maximum(np.abs(self.shares) * self.left, np.abs(self.quadrature))
        return float(seen.sum() + unexplained)

    def slowness(self, degree: int) -> Array:
        """At each owned vertex, how slowly the coefficients' squares decay: 1 at a singularity."""
        return np.asarray((self.left / (degree + 1)) ** (2 / SHARPNESS))

    def averaged(self, other: "Change") -> "Change":
        """The mean of two changes, in which shares of opposite sign cancel."""
        names = [entry.name for entry in fields(self) if entry.name != "unresolved"]
        means = {name: (getattr(self, name) + getattr(other, name)) / 2 for name in names}
        return Change(unresolved=self.unresolved.averaged(other.unresolved), **means)
