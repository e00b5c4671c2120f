"""Forecasts of time, so that a run does not begin what it cannot end near ``max_seconds``.

An unfinished iteration is lost, but so is one that was refused and would have fitted. So each
forecast errs on the short side, and a finer one follows: for a mesh, then before each solve.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

from ..clock import Clock, Forecast, at_no_cost
from ..errors import ExhaustedError
from ..parallel import Layout, total
from ..results.progress import Progress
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


@dataclass(frozen=True, kw_only=True)
class _Search:
    """A search that is under way. The last two attributes are as for ``Clock.search``."""

    began: float
    progress: Callable[[], str]
    purpose: str


class Deadline(Clock):
    """Times a run's tasks, and raises ``ExhaustedError`` before work that the budget cannot pay.

    Between tasks all ranks decide together. Within a batch each group decides, and
    ``Layout.map`` raises its error on the others.

    Before there is a result, only a *search* is given up, since nothing bounds its length: the
    survey, or one nonlinear solve. It must itself have lasted ``SEARCH`` seconds. So compiling does
    not count, and the first iteration of a small problem always ends.

    Attributes:
        budget, progress: The run's limits, and its display.
        active: Whether any work may be refused: only while there is a result to fall back on.
    """

    def __init__(self, layout: Layout, budget: Budget, progress: Progress | None = None) -> None:
        self.budget = budget
        self.progress = progress or Progress(enabled=False)
        self.active = False
        self._layout = layout
        self._began = time.perf_counter()
        self._in_task = False
        self._search: _Search | None = None
        self._costs: list[Cost] = []
        self._times: list[float] = []  # of this iteration's tasks
        self._paces: dict[str, Pace] = {}
        self._earlier_paces: dict[str, Pace] = {}
        self._growth = 1.0

    def begin(self) -> None:
        """Count the run's time from now."""
        self._began = time.perf_counter()

    def seconds(self) -> float:
        """The time since the run began. Collective over the run's ranks."""
        return float(total(self._layout.world, time.perf_counter() - self._began, MPI.MAX))

    def finish_iteration(self, dofs: int) -> None:
        """Note what an iteration with so many dofs took. Collective over the run's ranks."""
        if not self._costs or dofs != self._costs[-1].dofs:
            times = [sum(self._times), max(self._times, default=0.0)]
            seconds, longest = total(self._layout.world, times, MPI.MAX)
            self._costs.append(Cost(dofs=dofs, seconds=seconds, longest=longest))
        self.active = True
        self._times = []

    def admit_resolution(self, dofs: int) -> None:
        """Refuse a new resolution that would take too long. Collective over the run's ranks."""
        self._require(self._layout.world, "the next mesh", mesh_seconds(self._costs, dofs))
        self._earlier_paces = self._paces
        self._paces = {}
        self._growth = _growth(self._costs[-1].dofs, dofs)

    def permit(self, what: str, forecast: Forecast = at_no_cost) -> None:
        """Refuse a step within a task or a search, if it would not fit."""
        if self.active and self._in_task:
            seconds, size = forecast()
            self.budget.require_memory(what, size)
            self._require(self._layout.group, what, seconds)
        self._continue_search(forecast)

    @contextmanager
    def task(self, kind: str, left: int) -> Iterator[None]:
        """Time one task, unless all that are left would take too long."""
        pace = self._paces.get(kind, Pace())
        needed = batch_seconds(left, pace, self._earlier_paces.get(kind, Pace()), self._growth)
        self._require(self._layout.group, "the next solves", needed)
        self._continue_search(at_no_cost)
        start = time.perf_counter()
        self._in_task = True
        try:
            yield
        finally:
            self._in_task = False
        self._times.append(time.perf_counter() - start)
        self._paces[kind] = pace.after(self._times[-1])

    @contextmanager
    def watch(self, kind: str, count: int, left: int, done: int) -> Iterator[None]:
        """As ``task``, for one of ``count`` items of ``Layout.map``. It moves the display's bar."""
        with self.task(kind, left):
            yield
        self.progress.bar(done, count)

    @contextmanager
    def search(self, progress: Callable[[], str], purpose: str) -> Iterator[None]:
        """The context of one search, unless it lies within another or there is a result."""
        if self._costs or self._search is not None:
            yield
            return
        self._search = _Search(began=time.perf_counter(), progress=progress, purpose=purpose)
        try:
            yield
        finally:
            self._search = None

    def _continue_search(self, forecast: Forecast) -> None:
        """Show a search that is under way, and refuse a step that would end too late."""
        search = self._search
        if search is None:
            return
        self.progress.search(search.progress(), time.perf_counter() - search.began)
        allowed = self.budget.max_seconds
        if allowed is None:
            return
        end = time.perf_counter() + forecast()[0]
        spans = [end - self._began, end - search.began]
        in_run, in_search = total(self._layout.group, spans, MPI.MAX)
        if in_run > OVERRUN * allowed and in_search > SEARCH:
            raise ExhaustedError(
                f"The budget max_seconds={allowed:g} is too short for {search.purpose}"
            )

    def _require(self, comm: MPI.Intracomm, what: str, needed: float) -> None:
        if self.active and self.budget.max_seconds is not None:
            now, needed = total(comm, [time.perf_counter() - self._began, needed], MPI.MAX)
            self.budget.require_time(what, now, needed)
