"""Fit the functionals, and find where the fit's tail lies."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ...arrays import Array
from ...errors import SolveError
from ...sparse_grid.laws import Law, rough_quantiles
from ..correction import Correction
from ..sequences import REPLICATES, Points
from ..sizes import Scales, spread
from ..statistic import PROBABILITY, QUANTILE, TAIL_MEAN, Statistic
from .checks import MAX_SCORE, TYPICAL, Misfits
from .limit_state import LimitState
from .mixture import Mixture, points_at
from .pool import RESOLVED, SMALLEST, Pool, Tail
from .predictor import MOST_VARIABLES, Predictor
from .search import MOST_NUMBERS, Found, Function, Search
from .training import Training

POOL, LEAST_POOL = 2**14, 2**12  # points of a pool; and in hundreds of variables
BEYOND = 0.75, 2.0  # scores past the tail's start, where a way to fail may still count; a tail mean
AXES, SHELL = 24, 64  # the most variables whose axes are explored, and points between the axes
# In the fit, a point at the level counts this many times more than one in the bulk. With 100, the
# polynomial swings across the level where it has few points.
FOCUS = 12.0
# Points on a far sphere: for each variable but one, at most, and those that are expected in any
# half-space at the tail's distance. Then all miss it once in 3,000 times.
FAR_POINTS, MOST_FAR_POINTS, FAR_HITS = 32, 256, 8
JITTER, JITTERS = (
    0.15,
    3,
)  # in normal scores, about the width of a smeared jump; pairs of such moves
RETREATS = 4  # radii that are tried for that sphere, if the problem cannot be solved on it

Predict = Callable[[Points], Array]


@dataclass(frozen=True, eq=False)
class Located:
    """The fit, and where its tail lies.

    Attributes:
        sign: -1 if the tail is that of the negated limit state, since that is the rarer one.
        predict: The corrected functionals, at any points.
        expected: Each functional's typical relative misfit near the level set.
        predictor: The fit, before its correction.
    """

    pool: Pool
    search: Found
    sign: float
    predict: Predict
    correct: Correction
    expected: Array
    predictor: Predictor

    def values(self, scores: Array) -> Array:
        """The predicted limit state at (n, M) scores, by the laws' rough quantiles."""
        with rough_quantiles():
            points = points_at(self.pool.points.laws, scores)
            return self.pool.tail.values(points.y, self.predict(points))

    def misfits_at(self, pool: Pool, rng: np.random.Generator) -> Misfits:
        """What to expect of the fit at a pool's points."""
        bordering = np.zeros(len(pool.points))
        scores = pool.points.scores
        if self.predictor.has_networks:
            moves = JITTER * rng.standard_normal((JITTERS, scores.shape[1]))
            for move in (*moves, *-moves):
                is_above = self.values(scores + move) > pool.level
                bordering += np.not_equal(is_above, pool.values > pool.level) / (2 * JITTERS)
        local = self.predictor.disagreement(pool.points)
        return Misfits(typical=self.expected, local=local, bordering=bordering)


class Locator:
    """For one statistic of a limit state."""

    def __init__(self, statistic: Statistic, limit_state: LimitState, training: Training) -> None:
        self._statistic = statistic
        self._limit_state = limit_state
        self._training = training
        self._fitted: tuple[Array, Predictor, Array] | None = None

    def __call__(
        self, correct: Correction, level: float | None, misfit: float, seed: list[int]
    ) -> Located:
        """Fit, and search. Where no point was solved as far out as the tail lies, do that first.

        ``level`` and ``misfit`` are the last round's, and weigh the fit's points.
        """
        training = self._training
        while True:
            fit = self._fit(level, misfit)
            rng = np.random.default_rng(seed)
            located, radius = self._located(*fit, correct, rng)
            radius = min(radius + BEYOND[self._statistic.kind == TAIL_MEAN], MAX_SCORE)
            if radius <= training.explored:
                return located
            training.explored = min(radius + 0.5, MAX_SCORE)
            points = self._far_points(located, training.explored)
            training.add(points.scores, training.level.solve(points))
            if training.outline.hidden and 1 < len(training.laws) <= MOST_VARIABLES:
                self._explore(radius)

    def _explore(self, radius: float) -> None:
        """Solve on a sphere so wide that each half-space at this distance holds some points.

        A hidden branch may lead only there, in any direction. In many variables, points that are
        merely as unlikely as the event reach far out in no given direction.
        """
        training = self._training
        count = len(self._training.laws)
        size = min(FAR_POINTS * (count - 1), MOST_FAR_POINTS)
        normals = training.sequences([REPLICATES + 2], 0, MOST_FAR_POINTS).scores[:size]
        directions = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        # On a sphere, a coordinate follows a beta law.
        cosine = 1 - 2 * special.betaincinv((count - 1) / 2, (count - 1) / 2, FAR_HITS / size)
        for reach in np.geomspace(radius / cosine, radius, RETREATS):
            points = points_at(training.laws, np.clip(reach * directions, -MAX_SCORE, MAX_SCORE))
            with suppress(SolveError):  # the problem need not be well posed so far out
                training.add(points.scores, training.level.solve(points))
                return

    def _fit(self, level: float | None, misfit: float) -> tuple[Predictor, Array]:
        """The fit and its weights. It is kept while the points stay the same."""
        training = self._training
        kind = self._statistic.kind
        if self._fitted and self._fitted[0] is training.values:
            return self._fitted[1:]
        state = self._limit_state
        y = training.points.y
        plain = training.plain
        if kind == PROBABILITY:
            state = state.normalised(y[plain], training.values[plain])
            level = 0.0
        seen = np.nan_to_num(state(y, training.values))
        if level is None:
            level = float(np.quantile(seen[plain], self._statistic.p or 0))
        bulk = max(abs(level - float(np.median(seen[plain]))), spread(seen[plain])) or 1
        weights = 1 / (1 + FOCUS * np.abs(seen - level) / bulk)
        weights /= np.hypot(1, training.errors / misfit)
        self._fitted = (
            training.values,
            Predictor(training, weights, self._limit_state.used),
            weights,
        )
        return self._fitted[1:]

    def _located(
        self, predictor: Predictor, weights: Array, correct: Correction, rng: np.random.Generator
    ) -> tuple[Located, float]:
        """What the search finds in a fit, and the tail's distance in normal scores."""
        training = self._training
        laws = self._training.laws
        kind = self._statistic.kind
        values = correct(training.values)
        scales = correct.scales(training.values[training.plain])
        tail, sign = self._rarer_tail(values)

        def predict(points: Points) -> Array:
            return correct(predictor(points))

        def of_scores(function: LimitState, scores: Array) -> Array:
            with rough_quantiles():  # the search only shapes the mixture
                points = points_at(laws, scores)
                return replace(tail, state=function).values(points.y, predict(points))

        def utmost(scores: Array) -> Array:
            """The limit state by the networks that put it highest."""
            with rough_quantiles():
                points = points_at(laws, scores)
                functionals = predict(points)
                steps = predictor.disagreement(points)
                rises = tail.state.changes(points.y, functionals, steps).max(axis=0, initial=0)
                return tail.values(points.y, functionals) + rises.sum(axis=1)

        whole = partial(of_scores, tail.state)
        ways = tail.state.ways
        parts: list[Function] = [partial(of_scores, way) for way in ways if len(ways) > 1]
        rival = utmost if predictor.has_networks else None
        search = Search(whole, parts, len(laws), training.starts, tail.excess, rng, rival)
        searched = search(0.0) if kind == PROBABILITY else search(np.inf, tail.mass)
        pool = pool_of(tail, searched.mixture, laws, predict, scales, rng)
        if kind != PROBABILITY and tail.mass < 0.1 and np.mean(pool.values > pool.level) < 0.1:
            # The search found more mass than the simulation that gave it its level.
            searched = search(pool.level)
            pool = pool_of(tail, searched.mixture, laws, predict, scales, rng)
        above = pool.points.weights @ (pool.values > pool.level)
        radius = max(float(-special.ndtri(min(above, 0.5))), 2.0) if above else searched.radius

        # A functional that passes through zero at the level is measured by its spread there.
        at_level = pool.functionals[pool.nearest(RESOLVED)]
        ends = [at_level.min(axis=0), at_level.max(axis=0)]
        scales = correct.scales(np.vstack([training.values[training.plain], *ends]))
        pool = replace(pool, scales=scales)
        relative = np.abs(predictor.misfits) / scales(values)
        expected = np.quantile(relative, TYPICAL, 0, method="inverted_cdf", weights=weights**2)
        located = Located(
            pool=pool,
            search=searched,
            sign=sign,
            predict=predict,
            correct=correct,
            expected=np.maximum(expected, SMALLEST),
            predictor=predictor,
        )
        return located, radius

    def _rarer_tail(self, values: Array) -> tuple[Tail, float]:
        """The tail to integrate, by the training's corrected values; -1 if it is the lower one."""
        training = self._training
        state = self._limit_state
        kind = self._statistic.kind
        y = points_at(training.laws, training.scores[training.plain]).y
        values = values[training.plain]
        if kind == PROBABILITY:
            state = state.normalised(y, values)
        middle = float(np.median(np.nan_to_num(state(y, values))))
        mass = 1 - (self._statistic.p or 0)
        if {PROBABILITY: middle > 0, QUANTILE: mass > 0.5}.get(kind):
            return Tail(kind, state.negated(), 1 - mass, -middle), -1.0
        return Tail(kind, state, mass, middle), 1.0

    def _far_points(self, located: Located, radius: float) -> Points:
        """Both ends of the axes that matter most, and points between them that are as unlikely."""
        laws = self._training.laws
        count = len(self._training.laws)
        tail = located.pool.tail
        ends = points_at(laws, radius * np.vstack([np.eye(count), -np.eye(count)]))
        values = tail.values(ends.y, located.predict(ends)).reshape(2, count)
        effects = np.abs(values - tail.otherwise).max(axis=0).astype(np.float32)
        axes = np.argsort(-effects, kind="stable")[:AXES]
        shell = self._training.sequences([REPLICATES + 1], 0, SHELL).scores[: 8 * (count - 1)]
        shell *= np.sqrt(radius**2 + count - 1) / np.linalg.norm(shell, axis=1, keepdims=True)
        shell = np.clip(shell, -radius, radius)
        return points_at(laws, np.vstack([ends.scores[axes], -ends.scores[axes], shell]))


def pool_of(
    tail: Tail,
    mixture: Mixture,
    laws: Sequence[Law],
    predict: Predict,
    scales: Scales,
    rng: np.random.Generator,
) -> Pool:
    """Random points of a mixture, with their predictions."""
    size = int(np.clip(2 * MOST_NUMBERS // len(laws), LEAST_POOL, POOL))
    points = mixture.drawn(laws, size, rng)
    return Pool(tail, points, predict(points), scales, mixture.components(np.arange(size), size))
