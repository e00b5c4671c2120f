"""The richer solution of a nonlinear problem."""

from collections.abc import Sequence

from ...arrays import Array
from ...estimation.enrichment import Enrichment
from ...estimation.point_error import PointError
from ...model.forms import Goal
from .discretisation import NonlinearDiscretisation

TIGHTER = 0.1  # of the samples' rtol: that of Newton's method in the richer space


class NonlinearEnrichment(Enrichment):
    """With the Jacobian halfway between the two solutions, only cubic terms are missed."""

    rich: NonlinearDiscretisation
    matrices = 4

    def __call__(self, y: Array, u: Array, goals: Sequence[Goal], rtol: float) -> list[PointError]:
        """The error of each goal at ``y``, where the coarser solution, found to ``rtol``, is u."""
        embedded = self._embed(u)
        richer = self.rich.solution_near(y, embedded, TIGHTER * rtol)
        system = self.rich.system(y, around=(embedded + richer) / 2, at=embedded)
        step = self._step(system, u, self._left_of(self.coarse.load(y, u)), richer)
        return [self._error(step, goal) for goal in goals]
