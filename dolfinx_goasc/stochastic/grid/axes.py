"""Which axis each variable starts with, and when it gets one that is fitted to the goal."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Final

import numpy as np
from scipy import special

from ...arrays import Array
from ...sparse_grid import Axis, SparseGrid
from ...sparse_grid.distributions import is_mixture
from ...sparse_grid.indices import Index, closure, shifted
from ...sparse_grid.laws import Law
from ...sparse_grid.pieces import Piece, pieces
from ...sparse_grid.piecewise_axis import PiecewiseAxis
from .. import tails
from ..integrand import Branches, Integrand
from ..lines import Line
from ..tails import Tail
from .fitting import Fit
from .surpluses import Surpluses

NODES: Final = "leja-pairs"
WIDE = 10.0  # a bounded positive law whose quartiles differ by this factor spans many decades
# The level from which an axis's decay is judged, and the forecast level that is too deep:
PIECEWISE_LEVELS = 3, 9  # on a piecewise axis, or a plain one with a troubled end;
# on other plain axes, unbounded and bounded. They are cheap in mixed indices and forecasts are
# poor, so they are given up only if they seem to need twice the levels that they have.
PLAIN_LEVELS = (12, 48), (16, 128)
TRIAL_LEVEL, MAX_FITS = 3, 4  # of an axis's first fit, each later one a level deeper; their number
SHARE = 0.1  # of the tolerance, for a fitted axis
TAIL_SHARE = 0.03  # of the tolerance, for a tail that is cut off,
TAIL_LIMIT = 0.2  # and for all such tails, before they are cut further out
SLOW_TAIL = 0.75  # a tail that falls at a lower rate is cut off; at 0.5 the variance is infinite
SETTLED = 0.98  # above this rate the goal has stopped growing
GROWTH = 3e3  # of the goal within a piece of a tail; with more, the first nodes would not see it
UNKNOWN = 1e-3  # of the goal's size: the tolerance, while the value is too near zero to give one


def start_grid(laws: Sequence[Law], branches: Branches) -> SparseGrid:
    """The grid of one point. An axis is piecewise if its law or the goal's branches ask for it."""
    kinds = [(law, tuple(branches.kinks.get(m, ()))) for m, law in enumerate(laws)]
    axes = {
        (law, kinks): PiecewiseAxis.first(law, kinks)
        if kinks or _is_irregular(law)
        else Axis(law, NODES)
        for law, kinks in dict.fromkeys(kinds)
    }
    return SparseGrid([axes[kind] for kind in kinds])


def piecewise(grid: SparseGrid) -> list[int]:
    """The variables whose axes are piecewise, in order."""
    return sorted(grid.piecewise)


class AxisControl:
    """Watches the tails and the decay along each axis, and fits the axes that need it.

    Attributes:
        tails: The heavy ones, by variable and side.
        fits: By variable, how often its axis has been fitted.
    """

    def __init__(self, grid: SparseGrid, branches: Branches) -> None:
        self._laws = [axis.law for axis in grid.axes]
        self._branches = branches
        self._ends = [(m, s) for m, law in enumerate(self._laws) for s in tails.heavy_ends(law)]
        self.tails: dict[tuple[int, int], Tail] = {}
        self.fits: dict[int, int] = {}

    def probe(
        self, grid: SparseGrid, active: Sequence[int], integrand: Integrand, again: bool = False
    ) -> None:
        """Solve along the tails that are new or slow, or ``again`` along all that matter.

        A goal that blows up where a variable is zero shows that in its bulk, so it is active.
        """
        for end in self._ends:
            cut = _cut(grid, *end)
            old = self.tails.get(end)
            if old is None:
                needed = end[0] in active or self._is_infinite(*end)
            else:
                needed = old.rate < (SETTLED if again else SLOW_TAIL)
            if needed or cut:
                self.tails[end] = tails.probe(integrand, self._laws, *end, cut or 1.0)

    @property
    def divergent(self) -> int | None:
        """A variable along which the mean seems not to exist."""
        return next((tail.variable for tail in self.tails.values() if tail.diverges), None)

    def remainders(self, grid: SparseGrid) -> dict[int, float]:
        """By variable, the error from tails that are cut off, or that are yet to be."""
        by_variable: dict[int, float] = {}
        for (m, side), tail in self.tails.items():
            if (cut := _cut(grid, m, side)) or tail.rate < SLOW_TAIL:
                by_variable[m] = by_variable.get(m, 0.0) + tail.beyond(cut or 0.5)
        return by_variable

    def fitted(
        self, surpluses: Surpluses, marked: Iterable[Index], integrand: Integrand, allowed: float
    ) -> SparseGrid | None:
        """The grid with new axes for slow tails and slow marked indices, if there are any."""
        grid = surpluses.grid
        scale = surpluses.norm(surpluses.solved)
        allowed = allowed if allowed > 1e-12 * scale else UNKNOWN * scale
        requests: dict[int, Line] = {}
        remainders = self.remainders(grid)
        for m, size in remainders.items():
            if size * len(remainders) > TAIL_LIMIT * allowed:
                of_variable = [tail for tail in self.tails.values() if tail.variable == m]
                line = replace(
                    min(of_variable, key=lambda tail: tail.rate).line, centre=grid.centre
                )
                requests[m] = line
        for index in marked:
            for m, _ in index:
                if m not in requests and self._is_slow(surpluses, index, m, allowed):
                    requests[m] = Line(m, grid.new_points(index)[0], grid.centre)
        return self.refitted(surpluses, requests, integrand, allowed)

    def refitted(
        self,
        surpluses: Surpluses,
        lines: Mapping[int, Line],
        integrand: Integrand,
        allowed: float,
        values: Sequence[float] = (),
    ) -> SparseGrid | None:
        """The grid with axes that are fitted along these lines, and to the goal at some values."""
        grid = surpluses.grid
        axes = list(grid.axes)
        indices = grid.indices
        for m, line in lines.items():
            count = self.fits.get(m, 0)
            if count >= MAX_FITS:
                continue
            known = _known_on(line, surpluses, integrand)
            if len(values):
                known.update(zip(values, line(integrand, np.array(values)), strict=True))
            axis = self._fit(grid, line, known, integrand, allowed / 4**count, TRIAL_LEVEL + count)
            axes[m] = axis
            self.fits[m] = count + 1
            first = [((m, level),) for level in (1, 2) if axis.has(level + 1)]
            indices = [index for index in indices if m not in dict(index)] + first
        return None if axes == list(grid.axes) else SparseGrid(axes, closure(indices))

    def state(self, grid: SparseGrid) -> dict[str, Any]:
        """The piecewise axes and the fits, as JSON data."""
        return {
            "axes": [[m, grid.axes[m].state()] for m in piecewise(grid)],
            "fits": list(map(list, self.fits.items())),
        }

    def restore(self, state: dict[str, Any]) -> SparseGrid:
        """Take up a stored state, and give its grid of one point."""
        self.fits = dict(state["fits"])
        stored = dict(state["axes"])
        kinds = [(law, repr(stored.get(m))) for m, law in enumerate(self._laws)]
        axes = {
            (law, text): PiecewiseAxis.restored(law, stored[m]) if m in stored else Axis(law, NODES)
            for (law, text), m in {kind: m for m, kind in enumerate(kinds)}.items()
        }
        return SparseGrid([axes[kind] for kind in kinds])

    def _is_infinite(self, m: int, side: int) -> bool:
        return bool(np.isinf(self._laws[m].high if side > 0 else self._laws[m].low))

    def _troubled(self, m: int) -> list[int]:
        """The sides with a heavy tail, or with an end at zero towards which the goal grows."""
        of_variable = [tail for tail in self.tails.values() if tail.variable == m]
        return [t.side for t in of_variable if t.rate < SETTLED or self._is_infinite(m, t.side)]

    def _is_slow(self, surpluses: Surpluses, index: Index, m: int, allowed: float) -> bool:
        """Whether an index's decay along one axis forecasts too deep a level."""
        axis = surpluses.grid.axes[m]
        level = dict(index)[m]
        if axis.completes(level) or (self._branches.rough and isinstance(axis, Axis)):
            return False  # a kink that moves with other variables is not removed by any axis
        if not axis.has(level + 1):
            return True
        count = self.fits.get(m, 0)
        earliest, deepest = PIECEWISE_LEVELS
        if isinstance(axis, Axis) and not self._troubled(m):
            earliest, deepest = PLAIN_LEVELS[axis.law.bounded]
        if level < earliest + 2 * count:
            return False
        norms = [
            surpluses.known[shifted(index, m, -k)].norm for k in range(min(level, earliest + 1))
        ]
        if norms[0] <= SHARE * allowed:
            return False
        half = len(norms) // 2  # single norms jump about, so two stretches are compared
        rate = (max(norms[:half]) / max(norms)) ** (1 / half)
        return bool(norms[0] * rate ** max(deepest + 2 * count - level, 0) > SHARE * allowed)

    def _fit(
        self,
        grid: SparseGrid,
        line: Line,
        known: dict[float, float],
        integrand: Integrand,
        allowed: float,
        level: int,
    ) -> PiecewiseAxis:
        m = line.variable
        law = self._laws[m]
        centre = float(grid.centre[m])
        marks = np.union1d(law.gaps, self._branches.kinks.get(m, ()))
        edges = [marks]
        ends = [-np.inf, np.inf]
        outer = list[Piece]()
        for side in self._troubled(m):
            if len(steps := self._tail_edges(m, side, marks, integrand, allowed)):
                low, high = sorted([steps[-1], side * np.inf])
                outer.append(replace(Piece.of(law, low, high, centre), frozen=True))
                ends[side > 0] = steps[-1]
                edges.append(steps)
        origins = [0.0, law.low, law.high, law.median, *marks]
        fit = Fit(partial(line, integrand), known, level, origins)
        inner = fit(pieces(law, np.unique(np.concatenate([ends, *edges])), centre), SHARE * allowed)
        return PiecewiseAxis(sorted((p for p in inner + outer if len(p.y)), key=lambda p: p.low))

    def _tail_edges(
        self, m: int, side: int, marks: Array, integrand: Integrand, allowed: float
    ) -> Array:
        """Values that lead out along a tail. Past the last it is negligible, and has no mark."""
        law = self._laws[m]
        target = TAIL_SHARE * allowed / np.sqrt(len(self._ends))
        most = min([tails.MASSES[0], *((law.sf if side > 0 else law.cdf)(marks) / 100)])
        tail = tails.probe(integrand, self._laws, m, side, most, target)
        masses = most * 10.0 ** -np.arange(0, 28, 0.5)
        if not len(masses := masses[masses >= tail.masses[-1] / 1.1]):
            return np.empty(0)
        cut = next((p for p in masses if tail.beyond(p) <= target), masses[-1])
        count = np.ceil(max((1 - tail.rate) * np.log(0.1 / cut) / np.log(GROWTH), 1))
        return law.quantiles(-side * special.ndtri(np.geomspace(0.1, cut, int(count) + 1)[1:]))


def _known_on(line: Line, surpluses: Surpluses, integrand: Integrand) -> dict[float, float]:
    """The goal at the solved points of a line, by the value of its variable."""
    m = line.variable
    grid = surpluses.grid
    known = dict[float, float]()
    for index in surpluses.fresh:
        if m in dict(index):
            y = grid.new_points(index)
            keys = grid.block(index).new
            on_line = np.delete(y == line.base, m, axis=1).all(axis=1)
            known |= dict(zip(y[on_line, m], integrand.outputs(keys)[on_line, 0], strict=True))
    return known


def _cut(grid: SparseGrid, variable: int, side: int) -> float:
    """The mass that is cut off at one end of an axis."""
    axis = grid.axes[variable]
    if isinstance(axis, PiecewiseAxis) and (piece := axis.pieces[min(-side, 0)]).frozen:
        return piece.mass
    return 0.0


def _is_irregular(law: Law) -> bool:
    """Whether the plain axis would put nodes where the variable does not go, or miss a part."""
    if law.discrete or is_mixture(law.distribution) or len(law.gaps):
        return True
    if not (law.bounded and law.low > 0):
        return False
    lower, upper = law.quantiles(special.ndtri([0.25, 0.75]))
    return bool(upper > WIDE * lower)
