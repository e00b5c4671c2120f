"""The sparse grid as a rule for an expectation, with a pilot grid for enrichment.

The value leaves out the margin. Leja quadrature converges erratically, so adding it gains little
(a factor of 1.2 on 291 problems), and no smaller bar would be safe around the sum.
"""

from functools import partial
from typing import Any

import numpy as np

from ...equations.protocols import Goal
from ...results.surrogate import Surrogate
from ...sparse_grid.grid import SparseGrid
from ...sparse_grid.indices import Index, as_index, closure
from ...stochastic.grid.axes import piecewise
from ...stochastic.grid.inactive import first_active
from ...stochastic.grid.random_points import RandomPoints, evaluate, far_pair, latin_hypercube
from ...stochastic.grid.rule import GridRule
from ...stochastic.outline import Outline
from ...stochastic.tails import Divergence
from ..calibration import Calibration
from ..error_bar import error_bar
from ..method import Outcome, Tolerance
from ..store.samples import Samples
from ..store.store import Store
from .estimator import Balance, Workload
from .pilots import Pilots, enrich_at, mirrored_batches
from .rule import Average

PILOT_MISFIT = 0.2  # the pilot grid follows the goal and the field this closely,
PILOT_POINTS = 32  # or has this many points
# Times the centre's indicators. If the unit pair has more, most of a tenth power lies beyond it.
STEEP = 10.0
# The work of an enriched point from which the centre alone may mark a mesh. It is a poor guide
# if its materials happen to be equal.
ALONE = 100_000
FAR_OVER = 2.0  # times the tolerance: such an error at the centre calls for refinement in any case


class OnGrid:
    """The protocol ``Rule``.

    Attributes:
        solved: The indices that were solved in the last iteration.
        is_verified: Whether ``verify`` has been called in the present iteration.
    """

    # A new mesh solves every point again, so it comes early, and seldom for a small excess.
    balance = Balance(share=0.6, lead=100, affordable=0.85)

    def __init__(self, goal: Goal, outline: Outline, store: Store) -> None:
        self.rule = GridRule(store.first_grid(goal.branches), goal.branches, outline)
        self.solved: list[Index] = [()]
        self.is_verified = False
        self._goal = goal
        self._outline = outline
        self._store = store
        self._pilot = self.rule.grid
        self._full_size = 0  # of the last grid with its margin
        self._measured: dict[str, Any] | None = None  # the state at the last measurement
        self._batches: list[RandomPoints] = []  # of this resolution's enriched pairs
        self._batch_axes: object = None  # those that they were drawn on

    def solve(self, samples: Samples, tolerance: Tolerance) -> None:
        """Solve what the grid and its margin lack."""
        self.rule.control.cover(self.rule.grid, samples)

    def size(self, samples: Samples) -> float:
        """The largest value. That of a piecewise axis may have no weight, so there it is a mean."""
        grid = self.rule.grid
        sizes = np.abs(samples.outputs(grid.keys)[:, 0])
        return float(np.abs(grid.weights) @ sizes if piecewise(grid) else sizes.max())

    def pilots(self, samples: Samples, calibration: Calibration, tolerance: Tolerance) -> Pilots:
        """Enrich on the pilot grid and at some random points, or at fewer if those are dear."""
        grid = self.rule.grid
        surpluses = self.rule.control.surpluses
        if self._batch_axes is not grid.axes:
            self._batch_axes = grid.axes
            self._batches = mirrored_batches(grid, calibration)
        batches = self._batches
        mean = surpluses.mean(surpluses.solved)
        enrich = partial(enrich_at, self._store, self._goal, mean=mean)

        centre = grid.on([()])
        skips_grid = self._skips_pilot_grid()
        if skips_grid and self._store.discrete.enriched().work > ALONE:
            alone = enrich(centre, [])
            if _calls_for_refinement(alone, calibration, tolerance(mean)):
                return alone
        steepness = enrich(centre, batches).steepness if self.is_verified else 1.0
        is_steep = steepness > STEEP
        if skips_grid and is_steep:
            is_steep = self._steepness_further_out(mean) > STEEP * steepness
        if skips_grid and not is_steep:
            return enrich(centre, batches)

        self._widen_pilot(samples, PILOT_MISFIT)
        if is_steep:
            # The error lies in the tails, along variables that may hardly move the goal.
            self._widen_pilot(samples, 0.0)
        return enrich(self._pilot, batches)

    def measure(
        self, samples: Samples, tolerance: Tolerance, noise: float, pilots: Pilots | None
    ) -> Average:
        """The quadrature, with the change that any ``pilots`` have found."""
        rule = self.rule
        surpluses = rule.control.surpluses
        parameters = self._store.equation.parameters
        value = surpluses.mean(rule.grid.indices) + (pilots.change[0, 0] if pilots else 0)
        spare = self._batches if pilots else [latin_hypercube(rule.grid, 0, 2)]
        rule.measure(samples, spare, tolerance(value), noise)
        last = rule.last

        coefficients = last.coefficients[:, 0].copy()
        if pilots is not None:
            for index, rows in pilots.grid.rows.items():
                coefficients[last.full.rows[index]] += pilots.change[rows, 0]
        surrogate = partial(
            Surrogate,
            basis=last.full.basis,
            coefficients=coefficients,
            error=last.surrogate_error,
            names=parameters.names,
            copula=parameters.copula,
        )
        divergence = rule.no_mean
        if divergence is None and last.divergent is not None:
            divergence = Divergence(parameters.names[last.divergent])
        self.solved = [index for index in surpluses.solved if index in surpluses.fresh]
        self._full_size = len(last.full)
        self._measured = {
            "control": rule.control.state(),
            "indices": rule.grid.indices,
            "solved": self.solved,
            "pilot": self._pilot.indices,
            "is_verified": self.is_verified,
        }
        return Average(
            value=float(value),
            error=rule.error,
            is_trusted=rule.trusted,
            scale=last.scale,
            outcome=Outcome(surrogate=surrogate, solved=self.solved),
            predict=partial(evaluate, last.full.basis, last.coefficients[:, 1:]),
            divergence=divergence,
        )

    def shift(self, samples: Samples, pilots: Pilots) -> float:
        """The mean absolute change of a steep goal, from the functionals' interpolants."""
        last = self.rule.last
        outer = self._outline.outer
        if not (self._outline.steep and last.full.axes):
            return 0.0
        dense, coarse = self.rule.control.dense(last.full, last.coefficients)
        richer = coarse + evaluate(pilots.grid.basis, pilots.change[:, 1:], dense)
        shifts = outer(dense.y.T, richer.T) - outer(dense.y.T, coarse.T)
        return float(np.abs(np.nan_to_num(shifts)).mean())

    def workload(self) -> Workload:
        """The grid's points. Its states may double with the margin."""
        points = len(self.rule.grid)
        return Workload(points=points, states=2 * max(points, self._full_size), is_on_grid=True)

    def verify(self, samples: Samples) -> None:
        """Solve the margin anew. The check points are new once in an iteration."""
        self.rule.control.check(samples, repeat=self.is_verified)
        self.is_verified = True

    def move(self) -> None:
        """Take no solve as fresh any more, and no check as standing."""
        self.rule.control.surpluses.fresh.clear()
        self.rule.control.checked = False
        self.is_verified = False
        self._batch_axes = None

    def state(self) -> dict[str, Any] | None:
        """The state at the last measurement, if there has been one."""
        return self._measured

    def restore(self, state: dict[str, Any] | None) -> None:
        """Take up a stored state."""
        if state is None:
            return
        rule = self.rule
        rule.control.restore(state["control"])
        rule.grid = rule.control.surpluses.grid.on(as_index(state["indices"]))
        self._pilot = rule.grid.on(as_index(state["pilot"]))
        self.solved = list(as_index(state["solved"]))
        self.is_verified = state["is_verified"]
        self._measured = state

    def _skips_pilot_grid(self) -> bool:
        """On a large space, the centre and the pairs must do for a smooth goal."""
        is_smooth = not (self._goal.is_rough or self._outline.steep or self.rule.grid.piecewise)
        return is_smooth and self._store.discrete.enriched().is_large

    def _steepness_further_out(self, mean: float) -> float:
        """The centre may be exact by accident, and one more pair costs less than a pilot grid."""
        grid = self.rule.grid
        far = far_pair(grid, first_active(len(grid.axes)))
        return enrich_at(self._store, self._goal, grid.on([()]), [far], mean=mean).steepness

    def _widen_pilot(self, samples: Samples, misfit: float) -> None:
        """Add the largest surpluses to the pilot grid, until goal and field have this misfit."""
        self._pilot = _on_axes_of(self.rule.grid, self._pilot)
        surpluses = self.rule.control.surpluses
        chosen = closure([*self._pilot.indices, *self.rule.control.pilots_in_pieces()])
        known = surpluses.known
        scale = surpluses.norm(surpluses.solved) or 1
        rest = sorted(
            (round(max(known[index].norm / scale, known[index].field_share), 9), index)
            for index in set(surpluses.solved) - set(chosen)
        )
        misfits = np.sqrt(np.cumsum([size**2 for size, _ in rest]))
        for _, index in reversed(rest[np.searchsorted(misfits, misfit) :]):
            if sum(2 ** len(i) for i in closure([*chosen, index])) > PILOT_POINTS:
                break
            chosen = closure([*chosen, index])
        if len(chosen) > len(self._pilot.rows):
            self._pilot = self.rule.grid.on(chosen)
        surpluses.refresh(chosen, samples)


def _on_axes_of(grid: SparseGrid, pilot: SparseGrid) -> SparseGrid:
    """The pilot grid without its indices along axes that the grid has replaced."""
    if pilot.axes is grid.axes:
        return pilot
    kept = {m for m, axis in enumerate(grid.axes) if axis is pilot.axes[m]}
    return grid.on([index for index in pilot.indices if kept.issuperset(dict(index))])


def _calls_for_refinement(pilots: Pilots, calibration: Calibration, allowed: float) -> bool:
    """Whether the error is so large or so unsure that more enriched points would decide nothing."""
    bar = error_bar(pilots.evidence, calibration)
    if pilots.evidence.below and not bar.is_calibrated:  # and a first resolution has no other way
        return True
    return bar.least > allowed or bar.error > FAR_OVER * allowed
