"""How a statistic follows small changes of the functionals."""

from dataclasses import dataclass

from ..arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Influence:
    """A statistic's change is Σ weights (d + curvature d² / 2), where d = slopes · ΔJ at a point.

    Attributes:
        points, slopes: (n, M) independent variables, and (n, functionals) factors.
    """

    points: Array
    slopes: Array
    weights: Array
    curvature: float

    def change(self, k: int, step: Array) -> float:
        """The term of one point, without its weight, for a step in the functionals."""
        first = self.slopes[k] @ step
        return float(first + self.curvature * first**2 / 2)
