"""A discretisation as a level of the sampling rule, and the cheap ones that a run keeps."""

from collections.abc import Callable

import numpy as np

from ...errors import SolveError
from ...meshes.level import Level as Mesh
from ...sparse_grid.polynomials import Array
from ...spatial.batches import MICROSECONDS, Batches
from ...spatial.discretisation import Discretisation, outer
from ...spatial.ellipticity import Ellipticity
from ...spatial.first_order import FirstOrder
from ...stochastic.levels import Blend, Level
from ...stochastic.sequences import Points

UNSOLVED = " unsolved"  # after the name of the level that it stands for
TRIALS = 4  # stored samples that are solved again before the others are believed
SAME = 1e-7  # of a functional's size: an iterative solver's error, with a margin
SLACKS = 2  # or on a large space, this many times the run's slack


class CheapLevelError(Exception):
    """A cheap level cannot be solved, as a low degree may not be. Its argument is its name."""


class Solved(Level):
    """A level whose points the groups share out in batches. Collective over the run's ranks.

    Attributes:
        on_fields: Set on the finest level. It is told the points, (n, local dofs) fields and
            (goals, n) goals that this group finds. Only there is a failure the user's.
        unsolved: Its cheaper stand-in, once that is made.
    """

    def __init__(self, name: str, discretisation: Discretisation, ellipticity: Ellipticity) -> None:
        self.discretisation = discretisation
        self._ellipticity = ellipticity
        self.on_fields: Callable[[Points, Array, Array], None] | None = None
        self.unsolved: Unsolved | None = None
        super().__init__(name, self._batches.cost)

    @property
    def _batches(self) -> Batches:
        return Batches.of(self.discretisation, self._ellipticity)

    @property
    def mesh(self) -> Mesh:
        """The mesh before any fitting, which is what a checkpoint holds."""
        return self.discretisation.space.level.background

    def solve(self, points: Points) -> Array:
        """The (n, functionals) values."""
        self.discretisation.context.layout.solves += len(points)
        try:
            return _shared(self.discretisation, self._batch, points, self._batches.size, self.name)
        except SolveError:
            if self.on_fields is None:
                raise CheapLevelError(self.name) from None
            raise

    def restore(self, ids: np.ndarray, values: Array, trials: Points) -> bool:
        """Take up stored samples, if those among ``trials`` come out the same. Say if they did.

        A fitted mesh may be split differently on another number of ranks.
        """
        trials = trials.taking(np.flatnonzero(np.isin(trials.ids, ids))[:TRIALS])
        listener = self.on_fields
        self.on_fields = self.on_fields and (lambda *_: None)
        stored = values[np.searchsorted(ids, trials.ids)]
        margin = SLACKS * (self.discretisation.is_large or self.discretisation.model.is_nonlinear)
        same = len(trials) and np.all(
            np.abs(self.solve(trials) - stored)
            <= max(SAME, margin * self.discretisation.context.precision.slack)
            * np.abs(stored).max(axis=0)
        )
        self.on_fields = listener
        if same:
            self.ids = ids
            self.values = values
        return bool(same)

    def close(self) -> None:
        """Free the solvers. A later solve makes new ones."""
        self.discretisation.close()

    def _batch(self, points: Points) -> Array:
        forms = self.discretisation
        y = forms.model.parameters.coupled(points.y)
        fields, functionals = self._batches(y)
        if self.on_fields is not None:
            goals = np.empty((len(forms.model.goals), len(y)))
            for row, goal in zip(goals, forms.model.goals.values(), strict=True):
                row[:] = outer(goal.outer, y.T, functionals.T)
                for k in np.flatnonzero(~np.isfinite(row)):  # raises, with the cause
                    forms.asking(forms.context.asking(goal)).goal(y[k], functionals[k])
            if (plain := points.plain).any():
                self.on_fields(points.taking(plain), fields[plain], goals[:, plain])
        return functionals


class Unsolved(Level):
    """A level that needs no solve: a fit of another level's functionals to two estimates.

    One is the first-order estimate at the point, and the other that at its mirror image. For a
    lognormal coefficient these are weighted means of it and of its reciprocal, between which the
    effective coefficient lies. Collective over the run's ranks.
    """

    def __init__(self, parent: Solved, centre: Array, pilot: Points) -> None:
        self._forms = parent.discretisation
        try:
            self._estimate = FirstOrder(self._forms, centre)
        except SolveError:
            raise CheapLevelError(parent.name) from None
        super().__init__(parent.name + UNSOLVED, 2 * self._estimate.cost)
        estimates = self._estimates(pilot)
        values = parent(pilot)
        self._blends = [
            Blend.fitted(estimates[:, :, j], own, pilot.weights) for j, own in enumerate(values.T)
        ]

    def solve(self, points: Points) -> Array:
        """The (n, functionals) values."""
        estimates = self._estimates(points)
        return np.column_stack([own(estimates[:, :, j]) for j, own in enumerate(self._blends)])

    def _estimates(self, points: Points) -> Array:
        """The (n, 2, functionals) estimates."""

        def both(own: Points) -> Array:
            mirrored = Points(own.laws, own.ids, -own.scores, own.weights)
            y = map(self._forms.model.parameters.coupled, (own.y, mirrored.y))
            return np.stack(list(map(self._estimate, y)), axis=1)

        with np.errstate(all="ignore"):
            found = _shared(self._forms, both, points, int(MICROSECONDS / self.cost) + 1, self.name)
        if not np.isfinite(found).all():
            raise CheapLevelError(self.name)
        return found


def _shared(
    forms: Discretisation, task: Callable[[Points], Array], points: Points, size: int, name: str
) -> Array:
    """A task's rows for all points, from equal batches of at most this size for each group."""
    layout = forms.context.layout
    with layout.arranged(forms.space.comm.size):  # an earlier mesh may lie on smaller groups
        batches = [points.taking(rows) for rows in layout.shares(len(points), size)]
        return np.concatenate(layout.map(task, batches, f"level {name}"))
