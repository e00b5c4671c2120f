"""The enriched solves at one resolution, which a run's goals share."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...equations.protocols import Combination, Discrete, Goal, Output, PointError
from ...errors import SolveError
from ...parallel import Scattered, total
from .samples import Solved
from .workers import Workers

Key = tuple[bytes, Hashable]  # of a point and an output


class PointErrors:
    """The enriched solves at one resolution. Collective over the run's ranks.

    Attributes:
        means: The goals whose means are asked at this resolution. They mostly want the same
            points, so each gets its dual from the matrix that another has had factored.
    """

    def __init__(self, discrete: Discrete, workers: Workers) -> None:
        self.means: list[Goal] = []
        self._discrete = discrete
        self._workers = workers
        self._known: dict[Key, PointError] = {}
        self._lower: Discrete | None = None
        self._lowered: set[Key] = set()

    def __call__(self, wanted: Sequence[tuple[Solved, Output]]) -> list[PointError]:
        """The error of each output at its point."""
        asked = {_key(point, output): (point, output) for point, output in wanted}
        self._enrich([pair for key, pair in asked.items() if key not in self._known])
        if self._lower is not None:
            self._enrich_below([pair for key, pair in asked.items() if key not in self._lowered])
        return [self._known[_key(point, output)] for point, output in wanted]

    def look_below(self) -> bool:
        """From now on, enrich one order less too. Say whether that is new."""
        if self._lower is not None:
            return False
        self._lower = self._discrete.lower_order()
        return True

    def close(self) -> None:
        """Free the lower order's solvers."""
        if self._lower is not None:
            self._lower.close()

    def _enrich(self, missing: Sequence[tuple[Solved, Output]]) -> None:
        if not missing:
            return
        enrichment = self._discrete.enriched()
        rtol = self._workers.rtol()
        states = Scattered(self._workers.layout.across, [point.state for point, _ in missing])
        tasks = [
            (point, state, self.means if output in self.means else [output])
            for (point, output), state in zip(missing, states, strict=True)
        ]

        def estimate(task: tuple[Solved, Array, Sequence[Output]]) -> list[PointError]:
            point, state, outputs = task
            return enrichment.estimate(point.y, state, outputs, rtol)

        answers = self._workers.map(estimate, tasks)
        for (point, _, outputs), errors in zip(tasks, answers, strict=True):
            for output, error in zip(outputs, errors, strict=True):
                self._known[_key(point, output)] = error
        self._workers.solves += len(tasks)

    def _enrich_below(self, missing: Sequence[tuple[Solved, Output]]) -> None:
        lower = self._lower
        assert lower is not None
        enrichment = lower.enriched()
        rtol = self._workers.rtol()

        def read(task: tuple[Solved, Output]) -> Array:
            point, output = task
            try:
                (state,), _ = lower.solve(point.y[None], rtol)
                (error,) = enrichment.estimate(point.y, state, [output], rtol)
            except SolveError:  # a lower order may have no solution
                return np.full(2, np.nan)
            return np.array([error.goal, total(enrichment.comm, error.indicators.sum())])

        for (point, output), below in zip(missing, self._workers.map(read, missing), strict=True):
            key = _key(point, output)
            self._known[key] = replace(self._known[key], below=below)
            self._lowered.add(key)
        self._workers.solves += len(missing)


def _key(point: Solved, output: Output) -> Key:
    name = output.factors.tobytes() if isinstance(output, Combination) else output
    return point.y.tobytes(), name
