"""The one error that a run can end in."""

from typing import Any


class SolveError(RuntimeError):
    """A sample could not be solved. Raised on every rank.

    Attributes:
        result: The result of the last finished iteration, or ``None`` if there is none.
    """

    result: Any = None
