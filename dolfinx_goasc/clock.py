"""How work that may take long tells the run what it is about to do."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

Forecast = Callable[[], tuple[float, float]]
"""Gives the seconds and the bytes per rank of some work. It is called only if they matter."""


def at_no_cost() -> tuple[float, float]:
    """The forecast of a step that is too short to count."""
    return 0.0, 0.0


class Clock:
    """This one allows everything. A run's ``Deadline`` raises ``ExhaustedError`` to refuse."""

    def permit(self, what: str, forecast: Forecast = at_no_cost) -> None:
        """Ask whether the step ``what`` may begin. Collective over one group of ranks."""

    def task(self, kind: str, left: int) -> AbstractContextManager[None]:
        """The context of one task, of which this group has ``left`` of this ``kind`` to do."""
        return nullcontext()

    def search(self, progress: Callable[[], str], purpose: str) -> AbstractContextManager[None]:
        """The context of work whose length nothing bounds.

        Args:
            progress: Says how far it has come.
            purpose: It ends the sentence "The budget is too short for".
        """
        return nullcontext()
