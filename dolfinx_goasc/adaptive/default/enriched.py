"""The enriched solves on one mesh, which a run's goals share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...elements.space import Space
from ...errors import SolveError
from ...expressions.graph import Node
from ...model.forms import Goal
from ...parallel import Scattered, total
from ...sparse_grid.polynomials import Array
from ...spatial.change import Change
from ...spatial.discretisation import Discretisation
from ...spatial.enrichment import Enrichment
from ..samples import Sample

Task = tuple[Sample, Sequence[Goal]]


class Enriched:
    """Construction and calls are collective over the run's ranks.

    Args:
        forms: The mesh's discretisation.
        means: The goals whose means are asked on it. They mostly want the same points, so each
            gets its dual from the matrix that another has had factored.
    """

    def __init__(self, forms: Discretisation, means: Sequence[Goal]) -> None:
        self.enrichment = Enrichment(forms)
        self._means = means
        self._layout = forms.context.layout
        self._known = dict[tuple[bytes, Node], Change]()
        self._lower: Enrichment | None = None
        self._lowered = set[tuple[bytes, Node]]()

    def __call__(self, wanted: Sequence[tuple[Sample, Goal]]) -> list[Change]:
        """The change of each goal at its sample."""
        asked = {(sample.y.tobytes(), goal.outer): (sample, goal) for sample, goal in wanted}
        missing = [own for key, own in asked.items() if key not in self._known]
        fields = Scattered(self._layout.across, [sample.u for sample, _ in missing])
        tasks = [
            (replace(sample, u=u), self._means if goal in self._means else [goal])
            for (sample, goal), u in zip(missing, fields, strict=True)
        ]
        for (sample, goals), changes in zip(
            tasks, self._layout.map(self._solve, tasks), strict=True
        ):
            for goal, change in zip(goals, changes, strict=True):
                self._known[sample.y.tobytes(), goal.outer] = change
        lower = {key: own for key, own in asked.items() if self._lower and key not in self._lowered}
        for key, below in zip(lower, self._layout.map(self._below, [*lower.values()]), strict=True):
            self._known[key] = replace(self._known[key], below=below)
        self._lowered |= lower.keys()
        self._layout.solves += len(tasks) + len(lower)
        return [self._known[sample.y.tobytes(), goal.outer] for sample, goal in wanted]

    def look_below(self) -> bool:
        """From now on, enrich one degree less too. Say whether that is new."""
        if new := self._lower is None:
            forms = self.enrichment.coarse
            lower = Space(forms.space.level, forms.model.element(forms.space.degree - 1))
            self._lower = Enrichment(Discretisation(forms.context, lower, forms.accuracy), forms)
        return new

    def close(self) -> None:
        """Free the solvers that are not the samples' own."""
        self.enrichment.close()
        if self._lower is not None:
            self._lower.coarse.close()

    def _solve(self, task: Task) -> list[Change]:
        sample, goals = task
        assert sample.u is not None
        return self.enrichment(sample.y, sample.u, goals)

    def _below(self, task: tuple[Sample, Goal]) -> Array:
        (sample, goal) = task
        lower = self._lower
        assert lower is not None
        try:
            (change,) = lower(sample.y, lower.coarse.solution(sample.y), [goal])
        except SolveError:  # a lower degree may have no solution
            return np.full(2, np.nan)
        return np.array([change.goal, total(lower.vertices.comm, change.by_vertex.sum())])
