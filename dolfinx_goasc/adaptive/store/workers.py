"""The groups of ranks that solve, under the run's deadline."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...arrays import STRICT
from ...equations.protocols import Goal
from ...parallel import Layout
from ..deadline import Deadline


class Workers:
    """The groups of ranks that share out the solves. Collective over the run's ranks.

    Attributes:
        solves: The run's count of solved points.
        rtol_by_goal: The solver's tolerance that each goal can bear.
        loosest_rtol: The largest that has been used at the present resolution.
    """

    def __init__(self, layout: Layout, deadline: Deadline) -> None:
        self.layout = layout
        self.solves = 0
        self.rtol_by_goal: dict[Goal, float] = {}
        self.loosest_rtol = 0.0
        self._deadline = deadline

    def rtol(self) -> float:
        """The solver's tolerance for the solves that come next."""
        rtol = min(self.rtol_by_goal.values(), default=STRICT)
        self.loosest_rtol = max(self.loosest_rtol, rtol)
        return rtol

    def map(self, task: Callable[[Any], Any], items: Sequence[Any], kind: str = "") -> list[Any]:
        """As ``Layout.map``. Tasks of one ``kind`` take about the same time."""
        kind = kind or getattr(task, "__qualname__", "")
        return self.layout.map(task, items, partial(self._deadline.watch, kind, len(items)))

    def batches(
        self, task: Callable[[np.ndarray], Any], count: int, size: int, ranks: int, kind: str
    ) -> list[Any]:
        """A task's answers for equal batches of ``count`` rows, as many for each group.

        Args:
            task: It is given the rows of one batch.
            count: The number of rows.
            size: The most in a batch.
            ranks: The size of a group. An earlier resolution may lie on smaller ones.
            kind: As for ``map``.
        """
        with self.layout.arranged(ranks):
            return self.map(task, self.layout.shares(count, size), kind)
