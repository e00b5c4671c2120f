"""A whole run: its start or its checkpoint, the loop, and what is left after an error."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from typing import Any

from ..equations.protocols import Equation
from ..errors import ExhaustedError, SolveError, attach_result, memory_reported
from ..results.packing import FOR_A_RESULT, make_room
from ..results.result import Record, Result, save_together
from . import checkpoints
from .deadline import Deadline
from .goal_run import GoalRun, demand_of
from .loop import Loop
from .method import Method
from .recorder import Recorder
from .store.store import Store


def _as_it_is(goal: GoalRun, result: Result) -> Result:
    return result


def run(
    store: Store,
    methods: Sequence[Method],
    deadline: Deadline,
    *,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Record], Any] | None = None,
    complete: Callable[[GoalRun, Result], Result] = _as_it_is,
    present: Callable[[list[Result]], Any] = list,
) -> list[Result]:
    """One result for each method's goal. Collective over the run's ranks.

    Args:
        store: A new one, of the equation that is to be solved.
        methods: One for each of its goals, all on that store.
        deadline: It holds the budget and the display.
        checkpoint: As for ``solve``.
        callback: Gets each record of the history.
        complete: Adds to a last result, before that is stored.
        present: Gives results the shape in which an exception carries them.
    """
    equation = store.equation
    goals = [GoalRun(method) for method in methods]
    recorder = Recorder(store, goals, deadline, checkpoint, callback)
    loop = Loop(store, goals, deadline, recorder)
    try:
        with memory_reported(), _first_result_needed():
            deadline.begin()
            _begin(store, goals, deadline, recorder)
            loop.start_goals()
            try:
                loop.iterate()
                with suppress(ExhaustedError):  # the sums over samples then stay
                    recorder.prefer_interpolant()
            finally:
                deadline.active = False
            equation.finish(store.discrete)
            results = list(map(complete, goals, recorder.results()))
            if checkpoint is not None:
                save_together(results, checkpoint)
        return results
    except BaseException as error:
        results = _salvaged(error, equation, recorder)
        attach_result(error, present(results) if results else None)
        if results and not isinstance(error, SolveError):
            error.add_note("The last finished iteration is this exception's .result.")
        if isinstance(error, KeyboardInterrupt):
            deadline.progress.close(results)
        raise
    finally:
        deadline.progress.close()
        loop.leave_resolution()
        equation.close()


def _begin(store: Store, goals: Sequence[GoalRun], deadline: Deadline, recorder: Recorder) -> None:
    """Go to the first resolution, or to the checkpoint's if there is one."""
    equation = store.equation
    method = goals[0].method
    demand = demand_of(goals, deadline.budget)
    recorder.fingerprint = equation.prepare(method.grid.centre, method.anchor, demand)
    stored = checkpoints.open_for(recorder.path, goals, recorder.fingerprint, equation.layout)
    if stored is None:
        store.move_to(equation.first(demand))
    else:
        checkpoints.resume(stored, store, goals, demand)
        recorder.earlier_seconds = goals[0].history[-1].seconds


@contextmanager
def _first_result_needed() -> Iterator[None]:
    """A limit that is met before there is a result leaves nothing to return."""
    try:
        yield
    except ExhaustedError as limit:
        raise SolveError(str(limit)) from None


def _salvaged(error: BaseException, equation: Equation, recorder: Recorder) -> list[Result]:
    """The last finished iteration after an error; nothing if there is none to be had."""
    # A result needs all ranks, and the error may have been raised on one alone.
    if not equation.layout.all_arrive():
        return []
    if isinstance(error, SolveError) and (cause := equation.explain(error)):
        error.args = (cause + str(error),)
    if not recorder.has_result:
        return []
    if isinstance(error, KeyboardInterrupt):
        reason = "The run was interrupted."
    elif isinstance(error, SolveError | OSError):
        reason = str(error)
    else:
        reason = f"The run was ended by {error!r}."
    try:
        make_room(equation.layout.world, FOR_A_RESULT)
        return recorder.results(reason)
    except Exception as second:  # such as no memory again: the first error says more
        error.add_note(f"The last result could not be built: {second!r}")
        return []
