"""Solve, estimate, mark, refine."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..equations.protocols import Resolution
from ..errors import ExhaustedError
from ..results.packing import FOR_A_RUN, make_room
from .deadline import Deadline
from .goal_run import GoalRun, demand_of
from .method import Estimate
from .recorder import Recorder
from .store.store import Store

PATIENCE = 1000  # solves at one resolution, after which goals that need a finer one wait no longer


class Loop:
    """The iterations of one or more goals at one resolution. Collective over the run's ranks."""

    def __init__(
        self, store: Store, goals: Sequence[GoalRun], deadline: Deadline, recorder: Recorder
    ) -> None:
        self._store = store
        self._equation = store.equation
        self._goals = goals
        self._deadline = deadline
        self._recorder = recorder

    def iterate(self) -> None:
        """Go on until each goal has met its tolerance, or nothing more can be done for it."""
        while self._open():
            due = [goal for goal in self._open() if not goal.requests]
            estimates = self._solve_and_estimate(due)
            self._recorder.record(estimates)
            self._mark(due)
            self._refine()

    def start_goals(self) -> None:
        """Have the open goals go on at the store's resolution."""
        for goal in self._open():
            goal.requests = []
            goal.method.start()

    def leave_resolution(self) -> None:
        """Free the solvers that the store and the methods have made."""
        self._store.close()
        for goal in self._goals:
            goal.method.close()

    def _open(self) -> list[GoalRun]:
        return [goal for goal in self._goals if goal.is_open]

    def _solve_and_estimate(self, goals: Sequence[GoalRun]) -> dict[GoalRun, Estimate]:
        """The estimates of those goals that meet no limit on the way."""
        estimates = {}
        for goal in goals:
            with self._ending_at_a_limit([goal]):
                estimates[goal] = goal.method.estimate()
        return estimates

    def _mark(self, goals: Sequence[GoalRun]) -> None:
        """Let each goal that goes on add points, and ask for refinement."""
        make_room(self._equation.layout.world, FOR_A_RUN)
        for goal in goals:
            if goal.is_open:
                with self._ending_at_a_limit([goal]):
                    goal.requests = goal.method.mark()

    def _refine(self) -> None:
        """Go to the next resolution, unless some goal needs only points and can end at this one."""
        layout = self._equation.layout
        while waiting := [goal for goal in self._open() if goal.requests]:
            if len(waiting) < len(self._open()) and self._store.solves_here < PATIENCE:
                break
            group_size = layout.group.size
            with self._ending_at_a_limit(waiting):
                if self._try_to_refine(waiting):
                    return
            layout.arrange(group_size)  # the goals that are left may do with less
        self._admit(self._store.discrete.resolution)

    def _try_to_refine(self, waiting: Sequence[GoalRun]) -> bool:
        """Meet these goals' requests, unless that ends one of them. Say whether it was done."""
        present = self._store.discrete
        requests = [request for goal in waiting for request in goal.requests]
        demand = demand_of(self._goals, self._deadline.budget)
        resolution = self._equation.refined(present, requests, demand)
        self._admit(resolution)
        if not all(goal.is_open for goal in waiting):
            return False
        self._deadline.admit_resolution(resolution.dofs)
        self.leave_resolution()
        self._store.move_to(self._equation.discretise(resolution, present))
        self.start_goals()
        return True

    def _admit(self, resolution: Resolution) -> None:
        """End each goal whose next iteration would not fit at this resolution."""
        for goal in self._open():
            method = goal.method
            with self._ending_at_a_limit([goal]):
                self._deadline.budget.admit(
                    resolution, method.points(), method.footprint(resolution)
                )

    @contextmanager
    def _ending_at_a_limit(self, goals: Sequence[GoalRun]) -> Iterator[None]:
        """A limit that the block meets ends these goals at their last iteration, and no others."""
        try:
            yield
        except ExhaustedError as limit:
            if any(goal.last is None for goal in goals):
                raise
            reason = self._equation.layout.world.bcast(str(limit))  # each group has a clock
            for goal in goals:
                goal.reason = goal.reason or reason
