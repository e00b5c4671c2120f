"""The sparse grid as a rule for an expectation, with a pilot grid for enrichment."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...equations.protocols import Goal
from ...results.surrogate import Surrogate
from ...sparse_grid.indices import Index, as_index, closure
from ...stochastic.grid import mass
from ...stochastic.grid.axes import piecewise
from ...stochastic.grid.random_points import RandomPoints, evaluate, latin_hypercube
from ...stochastic.grid.rule import GridRule
from ...stochastic.outline import Outline
from ...stochastic.tails import Divergence
from ..calibration import Calibration
from ..error_bar import error_bar
from ..evidence import Evidence
from ..method import Outcome, Tolerance
from ..store.samples import Samples
from ..store.store import Store
from .estimator import Balance, Workload
from .pilots import Pilots, enrich_at, mirrored_batches, typical_size
from .rule import Average

PILOT_MISFIT = 0.2  # the pilot grid follows the goal and the field this closely,
PILOT_POINTS = 32  # or has this many points
# Times the centre's indicators. If the unit pair has more, most of a tenth power lies beyond it.
STEEP = 10.0
# Enriched dofs from which the centre alone may mark a mesh. It is a poor guide if its materials
# happen to be equal.
ALONE = 100_000
UNPILOTED = 1.25  # times the indicators: the least error without a pilot grid
# Of the tolerance: for an error outside these, a pilot grid would decide nothing.
WELL_WITHIN, FAR_OVER = 0.6, 2.0
LACKING = 0.3  # of the goal's size: a pilot grid with less has missed where the mass lies,
AT_THE_MASS = 4  # and so many enriched points go there: as many as sampling draws


class OnGrid:
    """The protocol ``Rule``.

    Attributes:
        solved: The indices that were solved in the last iteration.
        is_verified: Whether ``verify`` has been called in the present iteration.
    """

    balance = Balance(share=0.6, lead=10)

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
        self._batches: tuple[Any, list[RandomPoints]] | None = None  # and the axes they are on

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
        if not self._batches or self._batches[0] is not grid.axes:
            self._batches = grid.axes, mirrored_batches(grid, calibration)
        batches = self._batches[1]
        mean = surpluses.mean(surpluses.solved)
        scale = surpluses.norm(surpluses.solved)
        size = typical_size(mean, scale)
        enrich = partial(enrich_at, self._store, self._goal, size=size)

        enrichment = self._store.discrete.enriched()
        is_smooth = not (self._goal.is_rough or self._outline.steep or grid.piecewise)
        if enrichment.is_large and is_smooth:
            for some in ([], batches) if enrichment.dofs > ALONE else (batches,):
                pilots = enrich(grid.on([()]), some)
                if self.is_verified and pilots.steepness > STEEP:
                    break
                if evidence := _if_decisive(pilots, calibration, scale, tolerance(mean)):
                    return replace(pilots, evidence=evidence, plain_batches=batches)

        self._widen_pilot(samples, PILOT_MISFIT)
        if self.is_verified and enrich(grid.on([()]), batches).steepness > STEEP:
            # The error lies in the tails, along variables that may hardly move the goal.
            self._widen_pilot(samples, 0.0)
        if self._pilot_lacks_mass(samples, size):
            return enrich(self._pilot, batches, by_mass=self._pairs_at_the_mass(calibration))
        return enrich(self._pilot, batches)

    def measure(
        self, samples: Samples, tolerance: Tolerance, noise: float, pilots: Pilots | None
    ) -> Average:
        """The quadrature, with the change that any ``pilots`` have found."""
        rule = self.rule
        surpluses = rule.control.surpluses
        parameters = self._store.equation.parameters
        value = surpluses.mean(rule.grid.indices) + (pilots.change[0, 0] if pilots else 0)
        spare = pilots.plain_batches if pilots else [latin_hypercube(rule.grid, 0, 2)]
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
        self._batches = None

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

    def _widen_pilot(self, samples: Samples, misfit: float) -> None:
        """Add the largest surpluses to the pilot grid, until goal and field have this misfit."""
        self._pilot = self.rule.control.pilot(self._pilot)
        surpluses = self.rule.control.surpluses
        chosen = self._pilot.indices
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

    def _pilot_lacks_mass(self, samples: Samples, size: float) -> bool:
        """Whether the goal on the pilot grid is far below its typical ``size``."""
        weights = np.abs(self._pilot.weights)
        goals = np.abs(samples.outputs(self._pilot.keys)[:, 0])
        return bool(weights @ goals < LACKING * size * weights.sum())

    def _pairs_at_the_mass(self, calibration: Calibration) -> RandomPoints:
        """Points that are drawn in proportion to the interpolant. Each is its own partner."""
        full, coefficients = self.rule.control.surpluses.interpolant()
        pool = mass.pool_between_nodes(full, len(calibration.history))
        sizes = np.abs(evaluate(full.basis, coefficients[:, 0], pool))
        points = mass.in_proportion(pool, sizes, AT_THE_MASS)
        return points.taking(np.tile(np.arange(len(points.y)), 2), np.tile(points.weights, 2) / 2)


def _if_decisive(
    pilots: Pilots, calibration: Calibration, scale: float, allowed: float
) -> Evidence | None:
    """The evidence from the centre and any pairs, if a pilot grid would decide nothing more.

    That is so if the resolution must be refined anyway, or if its error is well within the
    tolerance. ``scale`` is the goal's root mean square.
    """
    evidence = pilots.evidence
    at_points = error_bar(evidence, calibration)
    # The centre may hold a small share of the goal, and so of its error.
    growth = scale / evidence.magnitude if scale > evidence.magnitude > 0 else 1.0
    if pilots.batches:
        evidence = replace(evidence, least_multiple=growth * UNPILOTED)
    else:
        evidence = replace(evidence, growth=growth)
    if at_points.least > allowed or at_points.error > FAR_OVER * allowed:
        return evidence
    enough = max(WELL_WITHIN * allowed, 1.1 * at_points.error)
    if pilots.batches and error_bar(evidence, calibration).error <= enough:
        return evidence
    return None
