"""The enriched solves on one mesh, which a run's goals share."""

from collections.abc import Sequence

from ...expressions.graph import Node
from ...model.model import Goal
from ...spatial.discretisation import Discretisation
from ...spatial.enrichment import Change, Enrichment
from ..samples import Sample


class Enriched:
    """Construction and calls are collective over the run's ranks.

    Args:
        forms: The mesh's discretisation.
        means: The goals whose means are asked on it. They mostly want the same points, so each
            gets its dual from the matrix that another has had factored.
    """

    def __init__(self, forms: Discretisation, means: Sequence[Goal]) -> None:
        self.enrichment, self._means = Enrichment(forms), means
        self._layout, self._known = forms.context.layout, dict[tuple[bytes, Node], Change]()

    def __call__(self, wanted: Sequence[tuple[Sample, Goal]]) -> list[Change]:
        """The change of each goal at its sample."""
        keys = [(sample.y.tobytes(), goal.outer) for sample, goal in wanted]
        missing = {
            key: own for key, own in zip(keys, wanted, strict=True) if key not in self._known
        }
        tasks = [
            (own, self._means if goal in self._means else [goal]) for own, goal in missing.values()
        ]
        for (sample, goals), changes in zip(
            tasks, self._layout.map(self._solve, tasks), strict=True
        ):
            for goal, change in zip(goals, changes, strict=True):
                self._known[sample.y.tobytes(), goal.outer] = change
        self._layout.solves += len(tasks)
        return [self._known[key] for key in keys]

    def _solve(self, task: tuple[Sample, Sequence[Goal]]) -> list[Change]:
        sample, goals = task
        return self.enrichment(sample.y, sample.u, goals)
