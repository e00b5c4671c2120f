"""What is kept of each finished iteration: the history, the checkpoint and the results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from ..equations.protocols import Resolution
from ..parallel import lasting
from ..results.handover import Handover, Resume
from ..results.result import Record, Result, save_together
from ..stochastic.choice import GRID
from .deadline import Deadline
from .goal_run import Fields, GoalRun
from .method import Estimate
from .store.store import Store, StoreCache

UNFINISHED = "The run had not ended."


class Recorder:
    """The writer of the history, the display and the checkpoint. Collective over the run's ranks.

    Attributes:
        path: That of the checkpoint, if there is one.
        fingerprint: That of the problem, which the run sets.
        earlier_seconds: The time that a resumed run had taken before.
    """

    def __init__(
        self,
        store: Store,
        goals: Sequence[GoalRun],
        deadline: Deadline,
        path: str | PathLike[str] | None,
        callback: Callable[[Record], Any] | None,
    ) -> None:
        self.path = path
        self.fingerprint = np.empty((0, 2))
        self.earlier_seconds = 0.0
        self._store = store
        self._goals = goals
        self._deadline = deadline
        self._callback = callback
        # These are of the last finished iteration.
        self._fields: Fields | None = None
        self._cache: StoreCache

    @property
    def has_result(self) -> bool:
        """Whether an iteration has been finished."""
        return self._fields is not None

    def record(self, estimates: Mapping[GoalRun, Estimate]) -> None:
        """Keep, store and show an iteration, and end the goals that it settles."""
        if not estimates:
            return
        resolution = self._store.discrete.resolution
        seconds = self._deadline.seconds()
        self._deadline.finish_iteration(resolution.dofs)
        now = self.earlier_seconds + seconds
        cache = self._store.cache()
        records = {goal: goal.record(estimates[goal], resolution, now) for goal in estimates}
        # The first pass after a resume only rebuilds the stored iteration, as a rule.
        is_new = self.has_result or not all(
            goal.history and _agree(records[goal], goal.history[-1], estimate.is_iterative)
            for goal, estimate in estimates.items()
        )
        for goal in self._goals:
            if goal in estimates:
                if is_new:
                    goal.history = [*goal.history, records[goal]]
                goal.finish(estimates[goal], resolution)
            elif is_new:
                goal.rest(now, resolution)
            goal.reason = goal.reason or self._deadline.budget.spent(len(goal.history), seconds)
        self._fields = self._best_fields(resolution)
        self._cache = cache

        if self.path is not None and is_new:
            save_together(self.results(), self.path)
        for goal in estimates:
            row = len(goal.history) - 1
            self._deadline.progress.row(row, goal.history[-1], goal.method.shares)
        if self._callback is not None and is_new:
            for goal in self._goals:
                self._callback(replace(goal.history[-1], parts=dict(goal.history[-1].parts)))

    def prefer_interpolant(self) -> None:
        """If only sampling has met the last resolution, solve a resting goal's grid there."""
        assert self._fields is not None
        resolution = self._store.discrete.resolution
        if self._fields.resolution is not resolution:  # no goal has finished at this one
            return
        on_grid = [goal for goal in self._goals if goal.history[-1].rule == GRID and goal.converged]
        if on_grid and not any(goal.last and goal.last.fields for goal in on_grid):
            method = max((goal.method for goal in on_grid), key=lambda method: len(method.grid))
            self._fields = Fields.on_grid(resolution, method.grid, method.states(method.grid))

    def results(self, failure: str | None = None) -> list[Result]:
        """The last finished iteration. A ``failure`` is the reason of each goal that was open."""
        assert self._fields is not None
        equation = self._store.equation
        resolution = self._fields.resolution
        grids = [goal.solved_grid(resolution) for goal in self._goals]
        handover = equation.hand_over(resolution, self._fields.expansion, grids, self._cache.levels)
        return [self._result(number, handover, failure) for number in range(len(self._goals))]

    def _result(self, number: int, handover: Handover, failure: str | None) -> Result:
        equation = self._store.equation
        goal = self._goals[number]
        step = goal.last
        assert step is not None
        has_ended = not goal.is_open and not (failure and len(self._goals) == 1)
        reason = (goal.reason if has_ended else failure) or UNFINISHED
        if step.lacks and not goal.converged:
            reason += f" {step.lacks}"
        cache = {
            "version": goal.method.cache_version,
            "method": step.state,
            "store": self._cache.state,
            "rests": goal.is_waiting,
        }
        resume = Resume(
            method=goal.method.name,
            fingerprint=self.fingerprint,
            cache=cache,
            tables=self._cache.tables,
        )
        return Result(
            value=goal.history[-1].value,
            error=goal.history[-1].error,
            converged=goal.converged and has_ended,
            reason=reason,
            history=list(goal.history),
            points=step.points(),
            names=list(equation.parameters.names),
            surrogate=step.surrogate(),
            solution=handover.solution,
            solves=self._store.workers.solves,
            _comm=lasting(equation.layout.world),
            _resume=resume,
            _handover=handover,
            _statistic=goal.method.statistic,
            _number=number,
        )

    def _best_fields(self, resolution: Resolution) -> Fields:
        """The largest grid's fields, since an interpolant is more exact than a few samples."""

        def grid_points(goal: GoalRun) -> int:
            return goal.history[-1].points if goal.history[-1].rule == GRID else 0

        ranked = sorted(self._goals, key=grid_points, reverse=True)
        kept = (goal.last.fields for goal in ranked if goal.last and goal.last.fields)
        return next(fields for fields in kept if fields.resolution is resolution)


def _agree(new: Record, stored: Record, is_iterative: bool) -> bool:
    """Whether two records are of the same iteration."""
    margin = (0.1 if is_iterative else 1e-6) * stored.error + 1e-12 * abs(stored.value)
    same_error = new.error == stored.error or abs(new.error - stored.error) <= margin
    return new.dofs == stored.dofs and same_error and abs(new.value - stored.value) <= margin
