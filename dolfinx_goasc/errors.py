"""The ways in which a run can end early."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

LAW_ADVICE = "Use a bounded or positive law, such as stats.truncnorm or stats.lognorm."
FROZEN_ADVICE = (
    "Interpolating a variable into a fem.Function, putting it into a fem.Constant or an array, or "
    "reading its value, freezes it. To keep it random, write the variable itself in the forms, "
    "conditions or goal, with ufl.as_vector for a vector."
)
MEMORY_ADVICE = "Spread the mesh over more memory, loosen the tolerance, or set max_dofs."


class SolveError(RuntimeError):
    """A sample could not be solved. Raised on every rank.

    Attributes:
        result: The result of the last finished iteration, or ``None`` if there is none. For a dict
            of goals it is a dict.

    Example:
        >>> insulated = goasc.Problem(a, L)
        >>> try:
        ...     goasc.solve(insulated, insulated.u * dx, progress=False)
        ... except goasc.SolveError as error:
        ...     print("singular" in str(error), error.result)
        True None
    """

    result: Any = None


class NewtonError(SolveError):
    """Newton's method failed, also with continuation. A finer mesh may yet have a solution."""


class IllConditionedError(SolveError):
    """Rounding error left no sure digits in the solution for one load."""


class NotRefinableError(ValueError):
    """The problem means something on the user's own mesh and space only."""

    def __str__(self) -> str:
        words = super().__str__()
        if "\n" in words:  # it ends in code that mends the problem
            return words
        return f"{words} Or pass refine=False, to take the mesh and the space as they are."


class ExhaustedError(Exception):
    """The run cannot go on. The message says why."""


def attach_result(error: BaseException, result: Any) -> None:
    """Make a result the ``result`` of an error of any class, even of a frozen one."""
    with suppress(AttributeError):  # the class has a read-only property of that name
        object.__setattr__(error, "result", result)


@contextmanager
def memory_reported() -> Iterator[None]:
    """Turn a failed allocation into a ``SolveError``, which can carry the last result."""
    try:
        yield
    except MemoryError as error:
        words = str(error).rstrip(".") or "an allocation failed"
        raise SolveError(f"Memory ran out: {words}. {MEMORY_ADVICE}") from error
