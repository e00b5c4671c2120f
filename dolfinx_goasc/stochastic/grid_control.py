"""The error of the quadrature in the parameters, and how the grid grows to reduce it."""

from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from ..errors import ExhaustedError
from ..marking import bulk
from ..sparse_grid import SparseGrid
from ..sparse_grid.indices import Index, closure, shifted
from ..sparse_grid.polynomials import Array
from . import random_points
from .inactive import InactiveGroups
from .integrand import Branches, Integrand
from .random_points import RandomPoints, evaluate, latin_hypercube
from .surpluses import Surpluses

NODES: Final = "leja-pairs"
BULK = 0.6  # Dörfler's fraction for indices
CHECKS, ROUGH_CHECKS = 12, 64  # check points, solved before a run may stop
REMAINDER = 4.0  # on the part of the misfit at these points that is expected not to average out
MISFIT = 2.0  # on their whole mean misfit, where none of it can be expected to
SPREAD = 0.3  # the weight of an index's variance, so that the statistics converge with the mean
EVEN = 0.3  # the share of a surplus that is even in one more variable, and so can have a mean
RESOLVED = 0.3  # a margin that adds more than this share of the goal is not believed at all


@dataclass(frozen=True, eq=False)
class ParameterError:
    """What the margin and the check points say of the grid.

    Attributes:
        error: The estimated error of the grid's quadrature of the goal.
        resolved: Whether the goal is resolved well enough for that estimate to mean something.
        vanishes: Whether a goal with branches is zero at all points, which proves nothing.
        scale: About the goal's root mean square.
        misfit: The estimated L2 error of the interpolant.
        full, coefficients: The grid with its solved margin, and the outputs' interpolant on it.
        indicators: One for each margin index, then one for each inactive group.
        worst: The check point with the largest misfit, if the margin cannot explain that misfit.
    """

    error: float
    resolved: bool
    vanishes: bool
    scale: float
    misfit: float
    full: SparseGrid
    coefficients: Array
    indicators: Array
    worst: RandomPoints | None

    @property
    def trusted(self) -> bool:
        """Whether the error may end a run."""
        return bool(self.resolved and not self.vanishes)


class GridControl:
    """Estimates the parameter error and grows the grid.

    Attributes:
        checks: The number of checks so far, which seeds the check points.
        checked: Whether the last check was made for the present integrand.
    """

    def __init__(self, grid: SparseGrid, branches: Branches) -> None:
        self._branches, self._rough = branches, branches.rough
        self.surpluses, self._inactive = Surpluses(grid), InactiveGroups(grid)
        self.checks, self.checked = 0, False

    def cover(self, grid: SparseGrid, integrand: Integrand) -> None:
        """Solve what this grid and its margin lack."""
        self.surpluses.cover(grid, self._inactive.active, integrand)
        self._inactive.measure(integrand)

    def check(self, integrand: Integrand, repeat: bool = False) -> None:
        """Solve the margin anew, and move to new check points, unless to ``repeat`` a check."""
        self.surpluses.refresh(self.surpluses.solved, integrand)
        self._inactive.measure(integrand, again=True)
        self.checks += not (repeat and self.checked)
        self.checked = True

    def measure(
        self, integrand: Integrand, spare: list[RandomPoints], allowed: float, noise: float
    ) -> ParameterError:
        """The error: the margin's effect on the mean, and a bound on the remainder past it.

        Args:
            integrand: The present one.
            spare: Random points, which serve until there has been a check.
            allowed: The tolerance.
            noise: The rounding error of the goal.
        """
        surpluses, grid = self.surpluses, self.surpluses.grid
        solved, scale = surpluses.solved, surpluses.norm(grid.indices + surpluses.margin)
        unresolved = np.hypot(surpluses.norm(surpluses.margin), self._inactive.unresolved)
        full, coefficients = surpluses.interpolant()
        by_index, in_mean = self._margin_effects(scale)
        indicators = np.append(by_index, self._inactive.indicators(scale, self._rough))
        error = abs(surpluses.mean(solved[len(grid.rows) :])) + indicators.sum()
        misfit, worst = 0.0, None
        if grid.axes:
            batch = (
                self._check_points(full, coefficients)
                if self.checked
                else random_points.joined(spare)
            )
            misfits = batch.solve(integrand) - evaluate(full.basis, coefficients[:, 0], batch)
            misfit = float(np.sqrt(batch.weights @ misfits**2))
            # A smooth goal's misfit mostly averages out, unless the margin does not explain it.
            if not self._rough and batch.weights @ np.abs(misfits) <= 2 * unresolved + 10 * noise:
                remainder = misfit * min(REMAINDER * in_mean / (unresolved or 1), MISFIT)
                error += remainder
                indicators[: len(by_index)] += remainder * self._remainder_shares(scale)
                misfits = self._without_main_effect(
                    batch, misfits, full, coefficients, integrand, allowed
                )
            if (unexplained := MISFIT * float(batch.weights @ np.abs(misfits))) > error:
                worst = batch.taking([int(np.argmax(batch.weights * np.abs(misfits)))])
            error += unexplained
        resolved = unresolved <= max(RESOLVED * scale, 1e3 * noise)
        misfit, vanishes = max(misfit, unresolved), self._rough and not scale
        return ParameterError(
            float(error), resolved, vanishes, scale, misfit, full, coefficients, indicators, worst
        )

    def grown(self, last: ParameterError, integrand: Integrand) -> SparseGrid:
        """The next grid. Marked predictions are solved first, and marked groups are split."""
        surpluses, groups = self.surpluses, list(self._inactive.groups)
        grid, margin = surpluses.grid, surpluses.margin
        indicators = last.indicators * [*map(self._can_grow, margin), *[True] * len(groups)]
        if indicators.sum() < 0.2 * last.indicators.sum():
            raise ExhaustedError(
                "A variable has all its nodes, and the mean has not settled. The goal may have a "
                "kink, a jump or a heavy tail in the parameters: smooth it, or loosen the "
                "tolerance."
            )
        marked, chosen = bulk(indicators, BULK), []
        for k in np.flatnonzero(marked):
            if k >= len(margin):
                self._inactive.split(groups[k - len(margin)])
            elif surpluses.known[margin[k]].values is None:
                surpluses.wanted.append(margin[k])
            else:
                chosen += [margin[k], *surpluses.prerequisites(margin[k])]
        if last.worst is not None:
            found = random_points.interacting(
                last.worst, last.full, last.coefficients[:, 0], integrand
            )
            for m in found:
                self._inactive.activate(m)
            within = [index for index in margin if {m for m, _ in index} <= set(found)]
            chosen += [tuple((m, 1) for m in found), *within[: 2 ** len(found)]]
        return grid.on(closure([*grid.indices, *filter(self._can_grow, chosen)]))

    def dense(self, full: SparseGrid, coefficients: Array) -> tuple[RandomPoints, Array]:
        """Many points, and the (points, functionals) interpolants there."""
        points = latin_hypercube(full, self.checks, random_points.DENSE)
        return points, evaluate(full.basis, coefficients[:, 1:], points)

    def memory(self) -> dict[str, Any]:
        """The margin, the groups and the checks, as JSON data."""
        lists = {"surpluses": self.surpluses.memory(), "dormant": self._inactive.memory()}
        return lists | {"checks": self.checks, "checked": self.checked}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        self.surpluses.recall(memory["surpluses"])
        self._inactive.recall(memory["dormant"])
        self.checks, self.checked = memory["checks"], memory["checked"]

    def _can_grow(self, index: Index) -> bool:
        return all(self.surpluses.grid.axes[m].has(level + 1) for m, level in index)

    def _margin_effects(self, scale: float) -> tuple[Array, float]:
        """Each margin index's indicator, and how much of the margin's norm reaches the mean."""
        surpluses, rows = self.surpluses, []
        if self._rough:  # no cancellation can be counted on, and the surpluses jump about
            return np.array([surpluses.recent_norm(index) for index in surpluses.margin]), 0.0
        for index in surpluses.margin:
            own = surpluses.known[index]
            # The mean can vanish by accident. For a smooth goal it is about the L2 norm, times
            # one more step of the observed decay in each variable that the index involves.
            expected = own.norm * np.prod([surpluses.decay(index, m, scale) for m, _ in index])
            slowest = max(surpluses.slowest_decay(index, m, scale) for m, _ in index)
            rows.append(
                [abs(own.mean), expected, own.norm, min(2 * slowest, 1) * EVEN ** (len(index) - 1)]
            )
        mean, expected, norm, tail = np.reshape(rows, (-1, 4)).T
        in_mean = max(np.maximum(mean, expected).sum(), np.linalg.norm(norm * tail) / 4)
        expected /= max(expected.sum() / (np.linalg.norm(norm) or 1), 1)  # no mean exceeds the norm
        return mean + SPREAD * expected, float(in_mean)

    def _remainder_shares(self, scale: float) -> Array:
        """Each margin index's share in the remainder: its norm, times the decay after it."""
        surpluses, sizes = self.surpluses, np.zeros(len(self.surpluses.margin))
        for k, index in enumerate(surpluses.margin):
            for m, level in index:
                rate = surpluses.slowest_decay(index, m, scale) or surpluses.decay(index, m, scale)
                parent = surpluses.known[shifted(index, m, -1)].norm if level > 2 else 0
                sizes[k] += max(surpluses.known[index].norm, parent * rate) * rate
        return sizes / (sizes.sum() or 1)

    def _check_points(self, full: SparseGrid, coefficients: Array) -> RandomPoints:
        if self._rough:
            return random_points.by_branch(
                self._branches, *self.dense(full, coefficients), ROUGH_CHECKS
            )
        return latin_hypercube(full, self.checks, CHECKS)

    def _without_main_effect(
        self,
        batch: RandomPoints,
        misfits: Array,
        full: SparseGrid,
        coefficients: Array,
        integrand: Integrand,
        allowed: float,
    ) -> Array:
        """The part of the misfits that is due to variables with no effect along their own axes."""
        known = self.surpluses.known
        negligible = [m for m in self._inactive.active if known[((m, 1),)].norm < 0.01 * allowed]
        if not (negligible and self.checked):
            return np.zeros_like(misfits)
        centred = batch.centred(negligible, full)
        return misfits - (
            centred.solve(integrand) - evaluate(full.basis, coefficients[:, 0], centred)
        )
