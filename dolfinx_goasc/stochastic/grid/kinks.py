"""Where a switch that depends on one variable alone changes its branch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...sparse_grid.laws import Law

MAX_KINKS = 16  # along one axis; each costs solves, and with more the goal counts as rough
HALVINGS = 60  # take an interval down to round-off
MAX_UNDECIDED = 2000  # intervals that are halved at once; more show that the bounds are too loose
STEEP = 4.0  # a sigmoid's operand that changes by this within one normal score makes a step
SAME = 1e-14  # roots this close beside their size are one


@dataclass(frozen=True)
class Switch:
    """A function of one variable, whose sign chooses a branch.

    Attributes:
        values: Its values.
        bounds: Its least and greatest values between two arrays, or wider bounds. They show two
            roots that lie too close together for the law's quadrature rule.
    """

    values: Callable[[Array], Array]
    bounds: Callable[[Array, Array], tuple[Array, Array]] | None = None

    def signs(self, y: Array) -> Array:
        """-1, 0 or 1; and 2 where it has no value."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.sign(self.values(y)), nan=2)

    def changes(self, points: Array, halvings: int = HALVINGS) -> Array:
        """Where its sign changes between these ascending points, by bisection."""
        signs = self.signs(points)
        flips = np.flatnonzero(signs[:-1] != signs[1:])
        left = points[flips]
        right = points[flips + 1]
        for _ in range(halvings):
            middle = (left + right) / 2
            is_same = self.signs(middle) == signs[flips]
            left = np.where(is_same, middle, left)
            right = np.where(is_same, right, middle)
        return (left + right) / 2


def kinks(law: Law, switches: Sequence[Switch]) -> list[float] | None:
    """The values at which to cut an axis so that no piece branches; ``None`` if too many."""
    y = law.measure()[0]
    by_switch = [np.empty(0)]
    for switch in switches:
        if law.discrete:
            by_switch.append(switch.changes(y, halvings=0))
        else:
            by_switch.append(switch.changes(_separating(switch, y)))
    roots = np.unique(np.concatenate(by_switch))
    width = np.ptp(law.quantiles(np.array([-1.0, 1.0])))
    roots = roots[np.diff(roots, prepend=-np.inf) > SAME * (np.abs(roots) + 1e-3 * width)]
    return roots.tolist() if len(roots) <= MAX_KINKS else None


def steep_roots(law: Law, operand: Switch) -> list[float]:
    """The values at which a sigmoid of this operand is a step."""
    roots = np.array(kinks(law, [operand]) or [])
    with np.errstate(all="ignore"):
        below, above = (operand.values(law.quantiles(law.scores(roots) + s)) for s in (-0.5, 0.5))
        return list(map(float, roots[np.abs(above - below) > STEEP]))


def _separating(switch: Switch, y: Array) -> Array:
    """More points, until the switch keeps its sign between neighbours that agree in it."""
    left = y[:-1]
    right = y[1:]
    points = [y]
    while switch.bounds and len(points) < HALVINGS:
        low, high = switch.bounds(left, right)
        middle = (left + right) / 2
        undecided = (low <= 0) & (high >= 0) & (low < high) & (left < middle) & (middle < right)
        if not 0 < undecided.sum() < MAX_UNDECIDED:
            break
        points.append(middle := middle[undecided])
        left = np.append(left[undecided], middle)
        right = np.append(middle, right[undecided])
    return np.unique(np.concatenate(points))
