"""One goal's part in a run: its method, its history, and its last finished iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from ..arrays import Array
from ..equations.protocols import Demand, Expansion, Needs, Request, Resolution, SolvedGrid
from ..parallel import Scattered
from ..results.result import Record
from ..results.surrogate import Surrogate
from ..sparse_grid.grid import SparseGrid
from ..stochastic.choice import GRID, SAMPLING
from ..stochastic.copula import Copula
from .method import Estimate, Method
from .stopping import Budget, verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class Fields:
    """The solution at one resolution, which is built on demand; and its states on a grid."""

    resolution: Resolution
    expansion: Callable[[], Expansion]
    at_grid: Scattered

    @classmethod
    def on_grid(cls, resolution: Resolution, grid: SparseGrid, states: Scattered) -> "Fields":
        """The interpolant of the states at a grid's points."""

        def expansion() -> Expansion:
            lagrange = (grid.to_spectrum @ grid.to_surplus).tocsr()
            return Expansion(rows=states, basis=grid.basis, to_coefficients=lagrange)

        return cls(resolution=resolution, expansion=expansion, at_grid=states)


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """A finished iteration, from which a result can be built later.

    Attributes:
        grid: The indices that were solved.
        state: The method's, for a checkpoint.
        fields: ``None`` once the run has left this iteration's resolution behind.
        lacks: As in its ``Estimate``.
    """

    surrogate: Callable[[], Surrogate]
    points: Callable[[], Array]
    grid: SparseGrid
    state: dict[str, Any]
    fields: Fields | None
    lacks: str | None = None


@dataclass(eq=False)
class GoalRun:
    """A goal is open until it has a reason to end. It then waits while the others go on.

    Attributes:
        requests: What it asks of the resolution. It waits until that is done, too.
        is_waiting: Whether it had no part in the last iteration.
    """

    method: Method
    history: list[Record] = field(default_factory=list)
    last: Step | None = None
    requests: list[Request] = field(default_factory=list)
    is_waiting: bool = False
    converged: bool = False
    reason: str | None = None

    @property
    def is_open(self) -> bool:
        """Whether it goes on."""
        return self.reason is None

    def record(self, estimate: Estimate, resolution: Resolution, seconds: float) -> Record:
        """The history's row for an estimate."""
        sampled = estimate.outcome.sampled
        count = sampled.count if sampled else len(self.method.grid)
        return Record(
            value=estimate.value,
            error=estimate.error,
            dofs=resolution.dofs * count,
            points=count,
            seconds=seconds,
            parts=estimate.parts,
            rule=SAMPLING if sampled else GRID,
            goal=self.method.goal_name,
            degree=resolution.degree,
        )

    def finish(self, estimate: Estimate, resolution: Resolution) -> None:
        """Keep an iteration whose record is in the history, and see whether it ends the goal."""
        method = self.method
        outcome = estimate.outcome
        grid = method.grid.on(outcome.solved)
        if outcome.sampled is None:
            points: Callable[[], Array] = partial(_in_units, method.grid, method.parameters.copula)
            fields = Fields.on_grid(resolution, grid, method.states(grid))
        else:
            points = outcome.sampled.points
            centre = method.states(grid.on([()]))
            fields = Fields(resolution=resolution, expansion=outcome.sampled.sums, at_grid=centre)
        self.last = Step(
            surrogate=cache(outcome.surrogate),
            points=cache(points),
            grid=grid,
            state=method.state(),
            fields=fields,
            lacks=estimate.lacks,
        )
        self.is_waiting = False
        self.converged, self.reason = verdict(
            estimate, self.history[-1], method.tolerance, method.statistic
        )

    def rest(self, seconds: float, resolution: Resolution) -> None:
        """Repeat the last record, and let go of the fields if they are of another resolution."""
        assert self.last is not None
        self.is_waiting = True
        self.history = [*self.history, replace(self.history[-1], seconds=seconds)]
        if self.last.fields is not None and self.last.fields.resolution is not resolution:
            self.last = replace(self.last, fields=None)

    def solved_grid(self, resolution: Resolution) -> SolvedGrid:
        """Its last grid, with the states there if they are of this resolution."""
        assert self.last is not None
        fields = self.last.fields
        states = fields.at_grid if fields and fields.resolution is resolution else None
        return SolvedGrid(grid=self.last.grid, states=states)


def demand_of(goals: Sequence[GoalRun], budget: Budget) -> Demand:
    """What the next iteration of these goals will need, at any resolution."""

    def needs(resolution: Resolution) -> Needs:
        methods = [goal.method for goal in goals if goal.is_open] or [goal.method for goal in goals]
        footprint = max(method.footprint(resolution) for method in methods)
        points = max(method.points() for method in methods)
        return Needs(points=points, ranks=footprint / budget.max_bytes)

    return needs


def _in_units(grid: SparseGrid, copula: Copula) -> Array:
    return copula.to_units(grid.points)
