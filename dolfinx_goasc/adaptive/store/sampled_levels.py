"""A resolution as a level of the sampling rule, and a stand-in for it that needs no solves."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...equations.protocols import Approximation, Discrete, Goal, Parameters
from ...errors import SolveError
from ...stochastic.sampling.levels import Blend, Level
from ...stochastic.sequences import Points
from .field_moments import FieldMoments
from .samples import goal_values
from .workers import Workers

APPROXIMATE = " approximate"  # after the name of the level that it stands for
TRIALS = 4  # stored samples that are solved again before the others are believed
SAME = 1e-7  # of a functional's size: an iterative solver's error, with a margin
RTOLS = 2  # or where the solver stops short, this many times its tolerance
MICROSECONDS = 150_000  # of one batch of approximations, so that a deadline is met soon


class CheapLevelError(Exception):
    """A cheap level cannot be solved, as a low degree may not be. Its argument is its name."""


class SolvedLevel(Level):
    """A level whose points the groups share out in batches. Collective over the run's ranks."""

    def __init__(
        self, name: str, discrete: Discrete, parameters: Parameters, workers: Workers
    ) -> None:
        super().__init__(name, discrete.cost().microseconds)
        self.discrete = discrete
        self.parameters = parameters
        self.workers = workers
        self._goals: Sequence[Goal] = ()
        self._moments: FieldMoments | None = None
        self._approximation: ApproximateLevel | None = None

    def watch(self, goals: Sequence[Goal], moments: FieldMoments | None) -> None:
        """Add what this group solves to some sums, as the finest level does; or stop doing so."""
        self._goals = goals
        self._moments = moments

    def solve(self, points: Points) -> Array:
        """The (n, functionals) values."""
        return self._solve(points, self._moments)

    def approximation(self, centre: Array, pilot: Points) -> "ApproximateLevel | None":
        """A stand-in for this level that needs no solve, if the equation has one."""
        if self._approximation is None:
            try:
                rough = self.discrete.approximation(centre, self.workers.rtol())
            except SolveError:
                raise CheapLevelError(self.name) from None
            if rough is not None:
                self._approximation = ApproximateLevel(self, rough, pilot)
        return self._approximation

    def restore(self, ids: np.ndarray, values: Array, trials: Points) -> None:
        """Take up stored samples, if those among ``trials`` come out the same.

        A fitted mesh may be split differently on another number of ranks.
        """
        trials = trials.taking(np.flatnonzero(np.isin(trials.ids, ids))[:TRIALS])
        if not len(trials):
            return
        stored = values[np.searchsorted(ids, trials.ids)]
        rtol = max(SAME, RTOLS * self.workers.rtol()) if self.discrete.is_iterative else SAME
        if np.all(np.abs(self._solve(trials, None) - stored) <= rtol * np.abs(stored).max(axis=0)):
            self.ids = ids
            self.values = values

    def _solve(self, points: Points, moments: FieldMoments | None) -> Array:
        discrete = self.discrete
        rtol = self.workers.rtol()

        def solve(rows: np.ndarray) -> Array:
            batch = points.taking(rows)
            y = self.parameters.copula.to_units(batch.y)
            states, functionals = discrete.solve(y, rtol)
            if moments is not None:
                goals = [goal_values(goal, self.parameters, y, functionals) for goal in self._goals]
                if (plain := batch.plain).any():
                    shown = discrete.shown(states[plain])
                    moments.add(batch.taking(plain), shown, np.array(goals)[:, plain])
            return functionals

        self.workers.solves += len(points)
        size = discrete.cost().batch
        try:
            batches = self.workers.batches(
                solve, len(points), size, discrete.resolution.ranks, f"level {self.name}"
            )
        except SolveError:
            if self._moments is None:  # only on the finest level is a failure the user's
                raise CheapLevelError(self.name) from None
            raise
        return np.concatenate(batches)


class ApproximateLevel(Level):
    """A level that needs no solve: a fit of another level's functionals to two estimates.

    One is the first-order estimate at the point, and the other that at its mirror image. For a
    lognormal coefficient these are weighted means of it and of its reciprocal, between which the
    effective coefficient lies. Collective over the run's ranks.
    """

    def __init__(self, parent: SolvedLevel, approximation: Approximation, pilot: Points) -> None:
        super().__init__(parent.name + APPROXIMATE, 2 * approximation.cost)
        self._approximation = approximation
        self._copula = parent.parameters.copula
        self._workers = parent.workers
        self._ranks = parent.discrete.resolution.ranks
        estimates = self._estimates(pilot)
        self._blends = [
            Blend.fitted(estimates[:, :, j], values, pilot.weights)
            for j, values in enumerate(parent(pilot).T)
        ]

    def solve(self, points: Points) -> Array:
        """The (n, functionals) values."""
        estimates = self._estimates(points)
        return np.column_stack([blend(estimates[:, :, j]) for j, blend in enumerate(self._blends)])

    def _estimates(self, points: Points) -> Array:
        """The (n, 2, functionals) estimates."""

        def estimate(rows: np.ndarray) -> Array:
            batch = points.taking(rows)
            mirrored = Points(batch.laws, batch.ids, -batch.scores, batch.weights)
            both = [self._approximation(self._copula.to_units(p.y)) for p in (batch, mirrored)]
            return np.stack(both, axis=1)

        size = int(MICROSECONDS / self.cost) + 1
        with np.errstate(all="ignore"):
            batches = self._workers.batches(
                estimate, len(points), size, self._ranks, f"level {self.name}"
            )
        estimates = np.concatenate(batches)
        if not np.isfinite(estimates).all():
            raise CheapLevelError(self.name)
        return estimates
