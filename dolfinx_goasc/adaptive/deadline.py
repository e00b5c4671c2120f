"""Forecasts of time, so that a run does not begin what it cannot end near ``max_seconds``.

An unfinished iteration is lost, but so is one that was refused and would have fitted. So each
forecast errs on the short side, and a finer one follows: for a mesh, then before each solve.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from mpi4py import MPI

from ..errors import ExhaustedError
from ..parallel import Forecast, Layout, total
from .stopping import OVERRUN, Budget

OVERHEAD = 2_000  # dofs that take about as long as the fixed costs of a solve
SECOND = 0.5  # a mesh's second task of a kind over its first, which also sets up for the rest
# Seconds that a search before the first result gets in any case. Small problems take a hundredth.
SEARCH = 3.0


@dataclass(frozen=True)
class Cost:
    """The first iteration on a mesh: its dofs, and the seconds of all its tasks and the longest."""

    dofs: int
    seconds: float
    longest: float


def mesh_seconds(costs: Sequence[Cost], dofs: int) -> float:
    """The time of an iteration on a new mesh, from the one or two meshes before.

    All tasks together grow at least as the dofs do. The longest, an enriched solve that nothing
    can interrupt, grows by the power that it has shown, between 1 and the 2 of a factorisation.
    """
    last = costs[-1]
    power = 1.0
    if len(costs) > 1 and last.dofs > costs[-2].dofs and min(last.longest, costs[-2].longest) > 0:
        power = math.log(last.longest / costs[-2].longest, _growth(costs[-2].dofs, last.dofs))
    growth = _growth(last.dofs, dofs)
    return max(last.seconds * growth, last.longest * growth ** min(max(power, 1), 2))


@dataclass(frozen=True)
class Pace:
    """The tasks of one kind on one mesh: their number, and the first and the least seconds."""

    count: int = 0
    first: float = 0.0
    fastest: float = 0.0

    def after(self, seconds: float) -> "Pace":
        """With one more task."""
        if not self.count:
            return Pace(1, seconds, seconds)
        return Pace(self.count + 1, self.first, min(self.fastest, seconds))

    def seconds(self, tasks: int) -> float:
        """The time of this many more."""
        return self.fastest * (tasks if self.count > 1 else SECOND * min(tasks, 1))


def batch_seconds(tasks: int, here: Pace, before: Pace, growth: float) -> float:
    """The time of some tasks, by their pace on this mesh or else on the one before."""
    return (
        here.seconds(tasks) if here.count else growth * (before.first + before.seconds(tasks - 1))
    )


def _growth(before: int, after: int) -> float:
    return (after + OVERHEAD) / (before + OVERHEAD)


class Deadline:
    """Times a run's tasks, and raises ``ExhaustedError`` before work that the budget cannot pay.

    Between tasks all ranks decide together. Within a batch each group decides, and
    ``Layout.map`` raises its error on the others.

    Before there is a result, only a *search* is given up, since nothing bounds its length: the
    survey, or one nonlinear solve. It must itself have lasted ``SEARCH`` seconds. So compiling does
    not count, and the first iteration of a small problem always ends.

    Args:
        layout, budget: The run's.
        nonlinear: Whether each task is a search.
        on_search: Told at each step of a search how long that has lasted.

    Attributes:
        active: Whether any work may be refused: only while there is a result to fall back on.
    """

    def __init__(
        self,
        layout: Layout,
        budget: Budget,
        nonlinear: bool = False,
        on_search: Callable[[float], None] = lambda seconds: None,
    ) -> None:
        self._layout = layout
        self._budget = budget
        self._began = time.perf_counter()
        self.active = False
        self._in_task = False
        self._nonlinear = nonlinear
        self._on_search = on_search
        self._search_began: float | None = None
        self._costs: list[Cost] = []
        self._times: list[float] = []  # of this iteration's tasks
        self._paces: dict[str, Pace] = {}
        self._earlier_paces: dict[str, Pace] = {}
        self._growth = 1.0
        layout.around_task = self._task
        layout.permit = self._permit

    def seconds(self) -> float:
        """The time since the run began. Collective over the run's ranks."""
        return float(total(self._layout.world, time.perf_counter() - self._began, MPI.MAX))

    def finish_iteration(self, dofs: int) -> None:
        """Note what an iteration on a mesh of this size took. Collective over the run's ranks."""
        if not self._costs or dofs != self._costs[-1].dofs:
            own = [sum(self._times), max(self._times, default=0.0)]
            self._costs.append(Cost(dofs, *total(self._layout.world, own, MPI.MAX)))
        self.active = True
        self._times = []

    def admit_mesh(self, dofs: int) -> None:
        """Refuse a new mesh that would take too long. Collective over the run's ranks."""
        self._require(self._layout.world, "the next mesh", mesh_seconds(self._costs, dofs))
        self._paces, self._earlier_paces = {}, self._paces
        self._growth = _growth(self._costs[-1].dofs, dofs)

    @contextmanager
    def search(self) -> Iterator[None]:
        """The context of one search, unless it lies within another or there is a result."""
        if self._costs or self._search_began is not None:
            yield
            return
        self._search_began = time.perf_counter()
        try:
            yield
        finally:
            self._search_began = None

    @contextmanager
    def _task(self, kind: str, left: int) -> Iterator[None]:
        pace = self._paces.get(kind, Pace())
        before = self._earlier_paces.get(kind, Pace())
        needed = batch_seconds(left, pace, before, self._growth)
        self._require(self._layout.group, "the next solves", needed)
        self._continue_search(lambda: (0.0, 0.0))
        start = time.perf_counter()
        self._in_task = True
        try:
            with self.search() if self._nonlinear else nullcontext():
                yield
        finally:
            self._in_task = False
        self._times.append(time.perf_counter() - start)
        self._paces[kind] = pace.after(self._times[-1])

    def _permit(self, what: str, forecast: Forecast) -> None:
        if self.active and self._in_task:
            seconds, size = forecast()
            self._budget.require_memory(what, size)
            self._require(self._layout.group, what, seconds)
        self._continue_search(forecast)

    def _continue_search(self, forecast: Forecast) -> None:
        """Show a search that is under way, and refuse a step that would end too late."""
        if self._search_began is None:
            return
        self._on_search(time.perf_counter() - self._search_began)
        if (allowed := self._budget.max_seconds) is None:
            return
        end = time.perf_counter() + forecast()[0]
        spans = [end - self._began, end - self._search_began]
        in_run, in_search = total(self._layout.group, spans, MPI.MAX)
        if in_run > OVERRUN * allowed and in_search > SEARCH:
            raise ExhaustedError(
                f"The budget max_seconds={allowed:g} is too short for Newton's method to find a "
                "first solution. Allow more time, or start from a better guess or a coarser mesh."
            )

    def _require(self, comm: MPI.Intracomm, what: str, needed: float) -> None:
        if self.active and self._budget.max_seconds is not None:
            now, needed = total(comm, [time.perf_counter() - self._began, needed], MPI.MAX)
            self._budget.require_time(what, now, needed)
