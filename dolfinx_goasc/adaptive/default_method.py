"""One goal under the default method: its errors by source, and what it asks for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import STRICT
from ..equations.protocols import (
    Aim,
    Assessment,
    Direction,
    DiscretisationError,
    Request,
    Resolution,
    Resumed,
)
from ..errors import ExhaustedError
from ..parallel import Scattered, total
from ..sparse_grid.grid import SparseGrid
from ..stochastic.grid.axes import NODES
from ..stochastic.influence import Influence
from ..stochastic.statistic import MEAN
from . import solver_error
from .calibration import Calibration
from .method import Estimate, Method, Tolerance
from .policy import RuleError, SourceError, decide
from .statistics.estimator import StatisticEstimate
from .statistics.kinds import ESTIMATORS
from .store.store import Store

PARAMETER = "parameter"  # the source of error that more points lower
STALL = 50  # iterations within which the error must halve
ROUGH_STALL = 8  # and at one resolution, if an interface moves through its cells
CALIBRATING = 0.35  # of the indicators: what a step that is to calibrate them should leave
MAX_STATES = 200_000
ROUNDING = "The error is down to rounding error, and is still not within the tolerance. Loosen it."
TOO_MANY_POINTS = (
    "The next step could need more than {:,} points. Loosen the tolerance, or use fewer variables."
)


def default_methods(store: Store, tolerances: Sequence[Tolerance]) -> list[Method]:
    """Make a method for each of the equation's goals."""
    return [DefaultMethod(store, number, tolerance) for number, tolerance in enumerate(tolerances)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """One direction's part of the error, and what the direction makes of it."""

    direction: Direction
    error: DiscretisationError
    assessment: Assessment


@dataclass(frozen=True, eq=False, kw_only=True)
class Iteration:
    """All that one estimate has found.

    Attributes:
        statistic: What the estimator gave.
        allowed: The tolerance for its value.
        unsolved: The error from solvers that stopped short. The sources' errors include it.
        sources: By their names.
        degree: That of the resolution.
    """

    statistic: StatisticEstimate
    allowed: float
    unsolved: float
    sources: dict[str, Source]
    degree: int

    @property
    def error(self) -> float:
        """The sum over all sources, if none is blind."""
        return self.statistic.discretisation.error + self.unsolved + self.statistic.error

    @property
    def assessments(self) -> list[Assessment]:
        """What each direction makes of its source's error."""
        return [source.assessment for source in self.sources.values()]

    @property
    def is_blind(self) -> bool:
        """Whether the error of any source is unknown."""
        return any(assessment.is_blind for assessment in self.assessments)

    @property
    def is_calibrated(self) -> bool:
        """Whether the estimates of all sources may end a run."""
        return all(assessment.is_calibrated for assessment in self.assessments)

    @property
    def remedies(self) -> list[Request]:
        """The requests that must come before all else."""
        return [each.remedy for each in self.assessments if each.remedy is not None]


class DefaultMethod(Method):
    """The method whose estimate is an error bar in the goal's own units."""

    name = "default"
    cache_version = 2

    def __init__(self, store: Store, number: int, tolerance: Tolerance) -> None:
        super().__init__(store.equation.parameters, NODES, tolerance)
        goal = store.question().goals[number]
        self.goal_name = goal.name
        self.statistic = goal.statistic
        self._store = store
        self._goal = goal
        self._directions = store.equation.directions(number)
        self.shares = (self._directions[0].source if self._directions else ""), PARAMETER
        self._calibration = Calibration()
        calibration = self._calibration if self._directions else None
        self._estimator = ESTIMATORS[goal.statistic.kind](goal, store, calibration)
        self.grid = self._estimator.grid
        self._last: Iteration | None = None  # at the present resolution
        self._errors: list[float] = []  # of the iterations that were marked
        self._errors_here: list[float] = []  # those at the present resolution
        is_smooth_mean = goal.statistic.kind == MEAN and not goal.outline.steep
        # Only enrichment shows how much cancels in the functionals, which magnifies a loose solve.
        may_be_loose = is_smooth_mean and bool(self._directions)
        store.workers.rtol_by_goal[goal] = (
            solver_error.first_rtol(tolerance.rtol) if may_be_loose else STRICT
        )

    def start(self) -> None:
        """Go on at a new resolution, with what the last one has shown."""
        self._store.expect(self._goal)
        last = self._last
        if last is None:
            return
        raised_order = last.degree != self._store.discrete.resolution.degree
        self._calibration.raised_order = raised_order
        if not last.is_blind:  # such a resolution says nothing
            self._calibration.history.append(last.statistic.readings)
        for direction in self._directions:
            direction.move(raised_order)
        self._estimator.move()
        self._errors_here.clear()
        self._last = None

    def estimate(self) -> Estimate:
        """Estimate; and if that would end the run, again with nothing taken on trust."""
        iteration = self._measure()
        if self._may_look_below(iteration) and self._store.point_errors.look_below():
            iteration = self._measure()
        estimate = self._summary(iteration)
        would_end = estimate.is_trusted and estimate.error <= self.tolerance(estimate.value)
        if would_end and self._estimator.verify():
            iteration = self._measure()
            estimate = self._summary(iteration)
        self._last = iteration
        return estimate

    def mark(self) -> list[Request]:
        """Add points, or ask for refinement, or both."""
        last = self._last
        assert last is not None
        if last.remedies:
            return last.remedies
        plan = decide(last.allowed, self._source_errors(last), self._rule_error(last))
        self._estimator.refine(plan.rule_target, is_leaving=bool(plan.refine))
        self.grid = self._estimator.grid
        workload = self._estimator.workload()
        if workload.states > MAX_STATES:
            raise ExhaustedError(TOO_MANY_POINTS.format(MAX_STATES))
        if last.statistic.is_on_grid and not workload.is_on_grid:
            self._errors.clear()  # the grid's stall is not that of sampling
        self._errors.append(last.error)
        self._errors_here.append(last.error)
        self._store.workers.rtol_by_goal[self._goal] = solver_error.rtol_for(
            last.allowed,
            last.statistic.discretisation.sensitivity,
            workload.points if last.statistic.is_on_grid else 0,
        )
        requests = []
        for name, source in last.sources.items():
            aim = self._aim(last, source, plan.refine[name]) if name in plan.refine else None
            requests.append(source.direction.request(self._store.discrete, source.error, aim))
        return [request for request in requests if request is not None]

    def states(self, grid: SparseGrid) -> Scattered:
        """The states at a grid's points. Any that are missing are solved."""
        samples = self._store.samples(self._goal)
        samples.solve_grid(grid)
        return samples.states(grid.keys)

    def points(self) -> int:
        """About how many points the next iteration has."""
        return self._estimator.workload().points

    def footprint(self, resolution: Resolution) -> float:
        """Roughly how many bytes the next iteration takes on one group, at this resolution."""
        return self._store.equation.footprint(resolution, self._estimator.workload().states)

    def influence(self) -> Influence | None:
        """For a statistic other than a mean, how it follows the functionals."""
        return self._estimator.influence()

    def state(self) -> dict[str, Any]:
        """The estimator's state, and all that was learnt at earlier resolutions."""
        assert self._last is not None
        outcome = self._last.statistic.outcome
        return {
            "estimator": self._estimator.state(),
            "calibration": self._calibration.state(),
            "directions": [direction.state() for direction in self._directions],
            "solver_rtol": self._store.workers.rtol_by_goal[self._goal],
            "solved": outcome.solved,
            "sampled": outcome.sampled is not None,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state."""
        self._estimator.restore(state["estimator"])
        self._calibration.restore(state["calibration"])
        for direction, of_direction in zip(self._directions, state["directions"], strict=True):
            direction.restore(of_direction)
        self._store.workers.rtol_by_goal[self._goal] = state["solver_rtol"]
        self.grid = self._estimator.grid

    def restore_solves(self, state: dict[str, Any], resumed: Resumed, is_same: bool) -> None:
        """Take up the stored states of a mean: those on its grid, or its sums over samples."""
        if not is_same:
            self._calibration.raised_order = True
        states = resumed.states if self.statistic.kind == MEAN else None
        if states is not None and not state["sampled"]:
            grid = self.grid.on(self.solved_indices(state))
            self._store.samples(self._goal).restore(grid, states)
        self._store.restore_sums(states if state["sampled"] else None)

    def _measure(self) -> Iteration:
        """Have the estimator solve and estimate, and each direction judge its part."""
        store = self._store
        statistic = self._estimator.estimate(self.tolerance)
        allowed = self.tolerance(statistic.value)
        error = statistic.discretisation
        unsolved = 0.0
        if store.discrete.is_iterative:
            unsolved = solver_error.size(store.workers.loosest_rtol, error.sensitivity)
        error = replace(error, error=error.error + unsolved)
        sources = {}
        for direction, part in zip(self._directions, self._by_source(error), strict=True):
            assessment = direction.assess(
                store.discrete, part, allowed, error.error + statistic.error
            )
            sources[direction.source] = Source(
                direction=direction, error=part, assessment=assessment
            )
        return Iteration(
            statistic=statistic,
            allowed=allowed,
            unsolved=unsolved,
            sources=sources,
            degree=store.discrete.resolution.degree,
        )

    def _by_source(self, error: DiscretisationError) -> list[DiscretisationError]:
        """The history calibrates all sources together, so they share it as their indicators do."""
        if len(self._directions) < 2:
            return [error for _ in self._directions]
        enrichment = self._store.discrete.enriched()
        places = [enrichment.places[direction.source] for direction in self._directions]
        sums = np.array(total(enrichment.comm, [error.indicators[part].sum() for part in places]))
        shares = sums / sums.sum() if 0 < sums.sum() < np.inf else np.full(len(sums), 1 / len(sums))
        return list(map(error.part, places, shares))

    def _may_look_below(self, iteration: Iteration) -> bool:
        """Whether the first resolution may do, if one order less calibrates its estimate."""
        if self._calibration.history or iteration.is_calibrated or iteration.is_blind:
            return False
        is_offered = all(assessment.offers_lower_order for assessment in iteration.assessments)
        return is_offered and iteration.statistic.discretisation.least < iteration.allowed

    def _summary(self, iteration: Iteration) -> Estimate:
        statistic = iteration.statistic
        discrete = self._store.discrete
        parts = self._parts(iteration)
        value, error = self.statistic.confined(statistic.value, sum(parts.values()))
        return Estimate(
            value=value,
            error=error,
            parts=parts,
            is_trusted=iteration.is_calibrated and statistic.is_trusted,
            magnitude=max(statistic.scale, statistic.discretisation.magnitude),
            outcome=statistic.outcome,
            obstacle=None if iteration.is_blind else self._obstacle(iteration, parts),
            lacks=" ".join(each.lacks for each in iteration.assessments if each.lacks) or None,
            is_iterative=discrete.is_iterative or self._has_large_enrichment(),
        )

    def _parts(self, iteration: Iteration) -> dict[str, float]:
        """The error by source, as the history shows it."""
        statistic = iteration.statistic
        if not iteration.sources:
            return {PARAMETER: float(iteration.error)}
        solver = self._store.equation.solver_source
        sizes = [source.error.error for source in iteration.sources.values()]
        if solver is not None:
            shown = self._by_source(statistic.discretisation)
            sizes = [part.error for part in shown]
        parts = {
            name: np.inf if source.assessment.is_blind else float(size)
            for (name, source), size in zip(iteration.sources.items(), sizes, strict=True)
        }
        parts[PARAMETER] = statistic.error
        if solver is not None:
            parts[solver] = iteration.unsolved
        return parts

    def _obstacle(self, iteration: Iteration, parts: dict[str, float]) -> str | None:
        """Why going on is pointless, if it is."""
        discretisation = iteration.statistic.discretisation
        # While a hidden layer decides the goal, what the points show of it means little.
        if iteration.statistic.obstacle and discretisation.layers <= iteration.allowed:
            return iteration.statistic.obstacle
        for assessment in iteration.assessments:
            if assessment.obstacle:
                return assessment.obstacle
        is_rounding = iteration.allowed <= iteration.error <= 4 * discretisation.noise
        if is_rounding and not iteration.remedies:
            return ROUNDING
        if _has_stalled(self._errors, iteration.error, STALL):
            name = max([PARAMETER, *iteration.sources], key=parts.__getitem__)
            source = iteration.sources.get(name)
            advice = source.assessment.advice if source else "Loosen the tolerance."
            return (
                f"The error has not halved in {STALL} iterations, and most of it is {name} error. "
                f"{advice}"
            )
        return None

    def _source_errors(self, iteration: Iteration) -> dict[str, SourceError]:
        return {
            name: SourceError(
                size=source.error.error,
                noise=source.error.noise,
                is_trusted=(
                    source.assessment.is_calibrated and not source.error.layers > iteration.allowed
                ),
                can_refine=not source.assessment.is_exhausted,
            )
            for name, source in iteration.sources.items()
        }

    def _rule_error(self, iteration: Iteration) -> RuleError:
        statistic = iteration.statistic
        has_stalled = _has_stalled(self._errors_here, iteration.error, ROUGH_STALL)
        is_large = self._has_large_enrichment()
        # An interface that moves through the cells leaves a ripple, which more points only trace.
        may_ripple = self._goal.has_rough_functionals
        prefers_points = (statistic.is_on_grid or is_large) and not may_ripple
        return RuleError(
            size=statistic.error,
            is_trusted=statistic.is_trusted,
            share=statistic.balance.share,
            lead=statistic.balance.lead,
            affordable=statistic.balance.affordable if prefers_points else 0.0,
            is_dear=statistic.is_on_grid and is_large,
            sees_resolution=has_stalled and may_ripple,
        )

    def _aim(self, iteration: Iteration, source: Source, target: float) -> Aim:
        size = source.error.error
        most = 1.0 if source.assessment.is_calibrated else CALIBRATING
        return Aim(
            target=target,
            reduction=min(target / size if size else 1.0, most),
            has_stalled=self._calibration.has_stalled(iteration.statistic.readings),
        )

    def _has_large_enrichment(self) -> bool:
        return bool(self._directions) and self._store.discrete.enriched().is_large


def _has_stalled(errors: Sequence[float], present: float, steps: int) -> bool:
    """Whether the last so many errors, and the present one, are over half of those just before."""
    earlier = errors[:-steps]
    return bool(earlier) and min(present, *errors[-steps:]) > min(earlier[-5:]) / 2
