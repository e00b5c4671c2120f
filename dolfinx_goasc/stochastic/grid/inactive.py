"""Many parameters: those that have not proved to matter are inactive, and watched in groups.

Two solves move all of a group's variables at once, by plus and minus one standard deviation with
random signs. The even part of the response is the group's effect on the mean, to second order.
A group that matters is halved, until it is small enough for its variables to enter the margin.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...sparse_grid import SparseGrid
from ..integrand import Integrand

FEW = 8  # a group this small costs about as much as its variables' own margin points
PAIRS = 3  # of solves per group
GROUP_SAFETY = 3.0  # a group's effect is not in the value, and three pairs measure it only roughly


@dataclass(frozen=True)
class Effect:
    """A group's effect on the goal's mean, and the L2 norm of what it adds."""

    mean: float
    norm: float


def first_active(count: int) -> int:
    """How many variables start active, if the others make a tail of groups; 0 if there is none."""
    return FEW if count > 3 * FEW else 0


class InactiveGroups:
    """The groups of variables that are outside the margin.

    Attributes:
        active: The other variables.
        groups: Each group's variables, with its effect if that has been measured on any mesh.
    """

    def __init__(self, grid: SparseGrid) -> None:
        self._grid = grid
        count = len(grid.axes)
        # Series come with their largest terms first, so the groups double in size.
        first = first_active(count) or count
        self.active = list(range(first))
        self.groups: dict[range, Effect | None] = {}
        while first < count:
            self.groups[range(first, min(2 * first, count))] = None
            first *= 2

    def measure(self, integrand: Integrand, again: bool = False) -> None:
        """Measure the new groups, or all."""
        designs = {g: self._design(g) for g, effect in self.groups.items() if again or not effect}
        integrand.solve(
            {("group", g, k): y for g, (points, _) in designs.items() for k, y in enumerate(points)}
        )
        for group, (points, reach) in designs.items():
            goals = integrand.outputs(("group", group, k) for k in range(len(points)))[:, 0]
            plus, minus = np.reshape(goals - integrand.outputs([()])[0, 0], (2, PAIRS))
            even = (plus + minus) / (2 * reach**2)
            odd = (plus - minus) / (2 * reach)
            self.groups[group] = Effect(_rms(even), _rms(np.hypot(even, odd)))

    @property
    def unresolved(self) -> float:
        """The L2 norm of what the groups add."""
        return float(np.linalg.norm([effect.norm for effect in self.groups.values() if effect]))

    def indicators(self, scale: float, rough: bool) -> Array:
        """For each group, the error in the mean that is put down to it."""
        mean, norm = np.reshape([(e.mean, e.norm) for e in self.groups.values() if e], (-1, 2)).T
        share = 1.0 if rough else norm / np.maximum(norm, scale or 1)
        return GROUP_SAFETY * np.maximum(mean, norm * share)

    def split(self, group: range) -> None:
        """Halve a group, or activate it if it is small."""
        del self.groups[group]
        if len(group) <= FEW:
            self.active += group
        else:
            half = len(group) // 2
            self.groups |= {group[:half]: None, group[half:]: None}

    def activate(self, variable: int) -> None:
        """Split groups until this variable is active."""
        while group := next((g for g in self.groups if variable in g), None):
            self.split(group)

    def state(self) -> list[Any]:
        """The groups as JSON data."""
        return [[g.start, g.stop, e.mean, e.norm] for g, e in self.groups.items() if e]

    def restore(self, state: list[Any]) -> None:
        """Take up stored groups."""
        self.groups = {range(a, b): Effect(mean, norm) for a, b, mean, norm in state}
        self.active = sorted(set(range(len(self._grid.axes))).difference(*self.groups))

    def _design(self, group: range) -> tuple[Array, float]:
        """The (2 PAIRS, M) points, and how many standard deviations they reach."""
        laws = [self._grid.axes[m].law for m in group]
        mean, deviation = np.array([(w.polynomials.a[0], w.polynomials.b[0]) for w in laws]).T
        room = np.where([law.bounded for law in laws], 0.9 * (1 - np.abs(mean)), np.inf)
        reach = float(min(1, np.min(room / deviation)))
        signs = np.random.default_rng([group.start, group.stop]).choice(
            [-1, 1], (PAIRS, len(group))
        )
        t = mean + reach * deviation * np.vstack([signs, -signs])
        points = np.tile(self._grid.centre, (2 * PAIRS, 1))
        for law in set(laws):
            columns = np.flatnonzero([other is law for other in laws])
            points[:, group.start + columns] = law.to_units(t[:, columns])
        return points, reach


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
