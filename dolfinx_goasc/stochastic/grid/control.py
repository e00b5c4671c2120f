"""The error of the quadrature in the parameters, and how the grid grows to reduce it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...marking import bulk
from ...sparse_grid import SparseGrid
from ...sparse_grid.indices import Index, closure, shifted
from ..integrand import Branches, Integrand
from ..lines import Line
from . import random_points
from .axes import AxisControl, piecewise
from .inactive import InactiveGroups
from .margin import MISFIT, MarginEffects
from .random_points import RandomPoints, evaluate, latin_hypercube
from .surpluses import Surpluses

BULK = 0.6  # Dörfler's fraction for indices
CHECKS = 12  # check points, solved before a run may stop
PILOT_NODES = 100  # that piecewise axes may add to a pilot grid; each is an enriched solve
FLAT = 1e-3  # a fall this steep in one level is exactness, not convergence
RULE_ERROR = 1e-11  # of the goal's size: that of the rule from which a piece has its weights
DOMINANT = 0.9  # of the norm of all variables' effects, for one group
RESOLVED = 0.3  # a margin that adds more than this share of the goal is not believed at all
# On an interaction that no surplus shows. It is a product, so most points see little of its mean.
SKEWED = 10.0
# On the check points' misfit, in the surrogate's error. On 73 smooth functions, they found less
# than a third of it one time in seven.
CHECKED = 3.0


class OutOfNodesError(Exception):
    """The axes along which the error lies have no more nodes."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ParameterError:
    """What the margin and the check points say of the grid.

    Attributes:
        error: The estimated error of the grid's quadrature of the goal.
        resolved: Whether the goal is resolved well enough for that estimate to mean something.
        vanishes: Whether a goal with branches is zero at all points, which proves nothing.
        scale: About the goal's root mean square.
        margin_norm: That of the margin and the groups, which the grid is known to lack.
        misfit: The estimated L2 error of the interpolant on the grid alone.
        surrogate_error: That of the interpolant on the grid and its margin.
        full, coefficients: The grid with its solved margin, and the outputs' interpolant on it.
        indicators: One for each margin index, then one for each inactive group.
        worst: The check point with the largest misfit, if the margin cannot explain that misfit.
        allowed: The tolerance.
        divergent: A variable along which the mean seems not to exist. The error is then infinite.
    """

    error: float
    resolved: bool
    vanishes: bool
    scale: float
    margin_norm: float
    misfit: float
    surrogate_error: float
    full: SparseGrid
    coefficients: Array
    indicators: Array
    worst: RandomPoints | None
    allowed: float
    divergent: int | None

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
        self._branches = branches
        self._axes = AxisControl(grid, branches)
        self._start(grid)
        # A group moves its variables evenly about their means, which such laws may never take.
        for m in piecewise(grid):
            self._inactive.activate(m)
        self.checks = 0
        self.checked = False

    def cover(self, grid: SparseGrid, integrand: Integrand) -> None:
        """Solve what this grid and its margin lack."""
        self._axes.probe(grid, self._inactive.active, integrand)
        for m in self._axes.remainders(grid):
            self._inactive.activate(m)
        self.surpluses.cover(grid, self._inactive.active, integrand)
        self._inactive.measure(integrand)

    def check(self, integrand: Integrand, repeat: bool = False) -> None:
        """Solve the margin anew, and move to new check points, unless to ``repeat`` a check."""
        self.surpluses.refresh(self.surpluses.solved, integrand)
        self._inactive.measure(integrand, again=True)
        self._axes.probe(self.surpluses.grid, self._inactive.active, integrand, again=True)
        if not (repeat and self.checked):
            self.checks += 1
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
        surpluses = self.surpluses
        grid = surpluses.grid
        scale = surpluses.norm(grid.indices + surpluses.margin)
        margin_norm = float(np.hypot(surpluses.norm(surpluses.margin), self._inactive.unresolved))
        full, coefficients = surpluses.interpolant()
        margin = MarginEffects(surpluses, scale, self._rough)
        by_index = margin.indicators
        by_group = self._inactive.indicators(scale, self._rough)
        error = abs(surpluses.mean(surpluses.solved[len(grid.rows) :]))
        error += margin.error + by_group.sum() + sum(self._axes.remainders(grid).values())
        if any(not grid.axes[m].law.discrete for m in piecewise(grid)):
            error += RULE_ERROR * scale

        def misfits_at(points: RandomPoints) -> Array:
            return points.solve(integrand) - evaluate(full.basis, coefficients[:, 0], points)

        misfit = 0.0
        unexplained = 0.0
        worst = None
        if grid.axes:
            batch = self._check_points(full, coefficients, spare)
            misfits = misfits_at(batch)
            misfit = float(np.sqrt(batch.weights @ misfits**2))
            of_idle = self._of_idle_variables(batch, misfits, misfits_at, allowed, noise)
            # A smooth goal's misfit mostly averages out, unless the margin does not explain it.
            if not self._rough and _is_explained(batch, misfits, margin_norm, noise):
                bias = float(batch.weights @ misfits) if self.checked else 0.0
                remainder = margin.remainder(misfit, bias, margin_norm)
                error += remainder
                by_index = by_index + margin.remainder_by_index(remainder)
                misfits = of_idle
            sizes = batch.weights * np.maximum(np.abs(misfits), np.abs(of_idle))
            rare = self._points_in_rare_parts()
            if rare is not None:
                sizes = np.append(sizes, rare.weights * np.abs(misfits_at(rare)))
                batch = random_points.joined([batch, rare])
            unexplained = float(sizes.sum())
            if MISFIT * unexplained > error:
                worst = batch.taking([int(np.argmax(sizes))])
            error += MISFIT * unexplained

        is_small = max(margin_norm, unexplained) <= max(RESOLVED * scale, 1e3 * noise)
        on_pieces = self._piecewise_margin()
        past_margin = max(margin.next_norm(), self._inactive.unresolved, on_pieces)
        return ParameterError(
            error=float(error),
            resolved=is_small and not self._unopened(),
            vanishes=(self._rough or bool(self._branches.kinks)) and not scale,
            scale=scale,
            margin_norm=margin_norm,
            misfit=max(misfit, margin_norm, on_pieces),
            surrogate_error=max(CHECKED * misfit, past_margin),
            full=full,
            coefficients=coefficients,
            indicators=np.append(by_index, by_group),
            worst=worst,
            allowed=allowed,
            divergent=self._axes.divergent,
        )

    def grown(self, last: ParameterError, integrand: Integrand) -> SparseGrid:
        """The next grid. Marked predictions are solved first, and marked groups are split.

        It has other axes if any had to be fitted, and then keeps no index along those.
        """
        surpluses = self.surpluses
        groups = list(self._inactive.groups)
        grid = surpluses.grid
        margin = surpluses.margin
        indicators = last.indicators * [*map(self._can_grow, margin), *[True] * len(groups)]
        largest = np.flatnonzero(bulk(last.indicators, BULK)[: len(margin)])
        slow = [margin[k] for k in largest if surpluses.known[margin[k]].values is not None]
        if fitted := self._axes.fitted(surpluses, slow, integrand, last.allowed):
            return fitted
        cut_off = sum(self._axes.remainders(grid).values())
        is_mostly_full = indicators.sum() < 0.2 * last.indicators.sum()
        if is_mostly_full or cut_off > max(last.allowed, 10 * indicators.sum()):
            raise OutOfNodesError
        marked = bulk(indicators, BULK)
        chosen = []
        for k in np.flatnonzero(marked):
            if k >= len(margin):
                self._inactive.split(groups[k - len(margin)])
            elif surpluses.known[margin[k]].values is None:
                surpluses.wanted.append(margin[k])
            else:
                chosen += [margin[k], *surpluses.prerequisites(margin[k])]
        chosen += self._unopened()
        if last.worst is not None:
            variables = random_points.interacting(
                last.worst, last.full, last.coefficients[:, 0], integrand
            )
            for m in variables:
                self._inactive.activate(m)
            within = [index for index in margin if {m for m, _ in index} <= set(variables)]
            chosen += [tuple((m, 1) for m in variables), *within[: 2 ** len(variables)]]
        return grid.on(closure([*grid.indices, *filter(self._can_grow, chosen)]))

    def fitted_to(
        self, line: Line, values: Array, integrand: Integrand, allowed: float
    ) -> SparseGrid:
        """The grid with an axis that is fitted to a feature, which these values on a line show."""
        lines = {line.variable: line}
        grid = self._axes.refitted(self.surpluses, lines, integrand, allowed, values.tolist())
        if grid is None:
            raise OutOfNodesError
        return grid

    @property
    def has_fitted_axis(self) -> bool:
        """Whether any axis has been fitted to the goal."""
        return bool(self._axes.fits)

    @property
    def main_effects(self) -> Array:
        """About the L2 norm of what each variable adds alone, on its first level."""
        known = self.surpluses.known
        inactive = self._inactive
        norms = [known[((m, 1),)].norm for m in inactive.active]
        effects = {group: effect.norm for group, effect in inactive.groups.items() if effect}
        whole = np.linalg.norm([*norms, *effects.values()])
        for group, norm in effects.items():
            # A group that outweighs all else may well owe that to one variable.
            count = 1 if norm > DOMINANT * whole else len(group)
            norms += [norm / np.sqrt(count)] * count
        return np.array(norms)

    def dense(self, full: SparseGrid, coefficients: Array) -> tuple[RandomPoints, Array]:
        """Many points, and the (points, functionals) interpolants there."""
        points = latin_hypercube(full, self.checks, random_points.DENSE)
        return points, evaluate(full.basis, coefficients[:, 1:], points)

    def state(self) -> dict[str, Any]:
        """The axes, the margin, the groups and the checks, as JSON data."""
        lists = {"surpluses": self.surpluses.state(), "inactive": self._inactive.state()}
        axes = self._axes.state(self.surpluses.grid)
        return lists | axes | {"checks": self.checks, "checked": self.checked}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state. Grids must then be made from ``surpluses.grid``."""
        self._start(self._axes.restore(state))
        self.surpluses.restore(state["surpluses"])
        self._inactive.restore(state["inactive"])
        self.checks = state["checks"]
        self.checked = state["checked"]

    def pilots_in_pieces(self) -> list[Index]:
        """The first levels of the piecewise axes that a pilot grid has room for, at least one.

        A rare piece or a heavy tail adds little to the field, but its solutions may need a mesh of
        their own.
        """
        grid = self.surpluses.grid
        known = self.surpluses.known
        solved = set(self.surpluses.solved)
        room = PILOT_NODES
        chosen: list[Index] = []
        for level in (1, 2):
            candidates = [((m, level),) for m in piecewise(grid) if ((m, level),) in solved]
            for index in sorted(candidates, key=lambda index: -float(f"{known[index].norm:.6e}")):
                room -= len(grid.block(index).new)
                if room >= 0 or not chosen:
                    chosen.append(index)
        return chosen

    def _start(self, grid: SparseGrid) -> None:
        self.surpluses = Surpluses(grid)
        self._inactive = InactiveGroups(grid)
        kinks = self._branches.kinks
        cut = piecewise(grid)
        self._rough = self._branches.rough or any(kinks[m] and m not in cut for m in kinks)
        edges = {m: np.union1d(grid.axes[m].law.gaps, kinks.get(m, ())) for m in cut}
        self._edges = {m: of_axis for m, of_axis in edges.items() if len(of_axis)}

    def _can_grow(self, index: Index) -> bool:
        axes = self.surpluses.grid.axes
        return all(axes[m].has(level + (not axes[m].completes(level))) for m, level in index)

    def _unopened(self) -> list[Index]:
        """The indices that the grid needs before it is believed.

        Three nodes in a piece prove little. And an axis may be exact along its own line only, so
        that its flat index hides the mixed ones.
        """
        grid = self.surpluses.grid
        firsts = [((m, 1),) for m in piecewise(grid) if grid.axes[m].has(3)]
        # Their children along a flat index would be in the margin but for it.
        mixed = {step for index in grid.indices if len(index) > 1 for step in index}
        flat = [
            index
            for index in self.surpluses.margin
            if self._turns_flat(index) and self._can_grow(index)
            for m, level in index
            if (m, level - 1) in mixed or (m in grid.piecewise and len(grid.axes) > 1)
        ]
        return [index for index in firsts if index not in grid.rows] + flat

    def _turns_flat(self, index: Index) -> bool:
        """Whether it is the first index along an axis that adds next to nothing."""
        surpluses = self.surpluses
        (m, level), *others = index
        if others or level < 2:
            return False
        norm, parent, before = (surpluses.known[shifted(index, m, -k)].norm for k in range(3))
        if parent <= FLAT * before:
            return False
        # On a plain axis, a weak variable's second level falls by the square of its first.
        usual = 1 if m in surpluses.grid.piecewise else (parent / max(parent, before)) ** 2
        return norm < FLAT * usual * parent

    def _piecewise_margin(self) -> float:
        """The true L2 norm of what the margin adds along piecewise axes."""
        grid = self.surpluses.grid
        known = self.surpluses.known
        spectra = [
            grid.block(index).to_spectrum @ values[:, 0]
            for index in self.surpluses.margin
            if grid.is_piecewise(index) and (values := known[index].values) is not None
        ]
        return float(np.linalg.norm([np.linalg.norm(spectrum) for spectrum in spectra]))

    def _check_points(
        self, full: SparseGrid, coefficients: Array, spare: list[RandomPoints]
    ) -> RandomPoints:
        if not self.checked:
            return random_points.joined(spare)
        if self._rough:
            points, functionals = self.dense(full, coefficients)
            return random_points.by_branch(self._branches, points, functionals, CHECKS)
        return latin_hypercube(full, self.checks, CHECKS)

    def _points_in_rare_parts(self) -> RandomPoints | None:
        if not self.checked:
            return None
        return random_points.in_rare_parts(self.surpluses.grid, self._edges, self.checks)

    def _of_idle_variables(
        self,
        batch: RandomPoints,
        misfits: Array,
        misfits_at: Callable[[RandomPoints], Array],
        allowed: float,
        noise: float,
    ) -> Array:
        """The part of the misfits that is due to variables with no effect along their own axes."""
        surpluses = self.surpluses
        main_effects = {m: surpluses.known[((m, 1),)].norm for m in self._inactive.active}
        idle = [m for m, norm in main_effects.items() if norm < 0.01 * allowed]
        if self._rough or not (idle and self.checked):
            return np.zeros_like(misfits)
        part = misfits - misfits_at(batch.centred(idle, surpluses.grid))
        indices = surpluses.grid.indices + surpluses.margin
        seen = surpluses.norm(index for index in indices if dict(index).keys() & idle)
        return part if _is_explained(batch, part, seen, noise) else SKEWED * part


def _is_explained(batch: RandomPoints, misfits: Array, norm: float, noise: float) -> bool:
    """Whether surpluses of this norm account for the misfits."""
    return bool(batch.weights @ np.abs(misfits) <= 2 * norm + 10 * noise)
