"""The rule for a tail statistic: fit, search, integrate the fit, and correct it with solves.

Let g be the limit state, ĝ its fit, and ψ the indicator of the tail, or for a tail mean the excess
over the level. Then E[ψ(g)] = E[ψ(ĝ)] + E[ψ(g) - ψ(ĝ)]. The first term needs no solves, and the
second is zero away from the level set. Its points are new to the fit, which learns from them only
in the next round.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import special

from ...errors import ExhaustedError
from ...sparse_grid.laws import rough_quantiles
from ...sparse_grid.polynomials import Array
from ..control import Control
from ..correction import NO_CORRECTION, Correction
from ..sampling import GROWTH, MOST, MOST_DENSE, MOST_FLAT, Map, prediction_cost
from ..sequences import ALL, REPLICATES, Points, split
from ..sizes import Scales, spread
from ..statistic import PROBABILITY, QUANTILE, TAIL_MEAN, Statistic
from ..terms import UNSEEN, Term, bar, has_mean, planned
from .checks import MAX_SCORE, TYPICAL, Checks
from .limit_state import LimitState
from .mixture import PLAIN, Mixture, points_at
from .pool import RESOLVED, SMALLEST, Pool, Tail
from .search import LEAST, MOST_NUMBERS, Found, Search
from .survival import Survival
from .training import Training

# The least length of each sequence: without solves, with them, and if a branch is hidden.
LEAST_DENSE, LEAST_CHECKS, LEAST_HIDDEN = 1024, 2, 16
POOL, BATCH = 2**14, 2**10  # points of a pool, and the most that are drawn from one
BEYOND = 0.75, 2.0  # scores past the tail's start, where a way to fail may still count; a tail mean
AXES, SHELL = 24, 64  # the most variables whose axes are explored, and points between the axes
# In the fit, a point at the level counts this many times more than one in the bulk. With 100, the
# polynomial swings across the level where it has few points.
FOCUS = 12.0
OVERHEAD = 2e5  # microseconds of a round's fit and search

Predict = Callable[[Points], Array]


@dataclass
class State:
    """What a round starts from.

    Attributes:
        round: Its number, which seeds it.
        dense, checks: The lengths of the sequences without and with solves.
        level, misfit: Where the tail began in the last round, and the relative misfit there.
    """

    round: int = 0
    dense: int = LEAST_DENSE
    checks: int = LEAST_CHECKS
    level: float | None = None
    misfit: float = 1.0


@dataclass(frozen=True, eq=False)
class Located:
    """The fit, and where its tail lies.

    Attributes:
        sign: -1 if the tail is that of the negated limit state, since that is the rarer one.
        predict: The corrected functionals, at any points.
        misfits: The (training points, functionals) leave-one-out misfits.
        expected: Each functional's typical relative misfit near the level set.
        cost: Roughly the microseconds of a prediction.
    """

    pool: Pool
    search: Found
    sign: float
    predict: Predict
    correct: Correction
    misfits: Array
    expected: Array
    cost: float


@dataclass(frozen=True, eq=False)
class TailValue:
    """What a round says.

    Attributes:
        value, error, level: The statistic, its bar, and where its tail begins.
        terms: The means without and with solves.
        scores, solved: The check points, and their functionals.
        empty: Whether no point, predicted or solved, lies in the event.
        gap: Whether a quantile's bar spans values that the goal does not take.
        heavy: Whether a tail mean may not exist.
    """

    value: float
    error: float
    level: float
    located: Located
    terms: list[Term]
    scores: Array = field(repr=False)
    solved: Array = field(repr=False)
    empty: bool
    gap: bool
    heavy: bool


class TailRule:
    """Rounds for one statistic of a limit state. ``share`` is as for ``Sampler``."""

    def __init__(
        self,
        statistic: Statistic,
        limit_state: LimitState,
        training: Training,
        share: Map = lambda task, items: list(map(task, items)),
        seed: int = 0,
    ) -> None:
        self._statistic, self._limit_state, self._training = statistic, limit_state, training
        self._share, self._seed = share, seed
        self._least = LEAST_HIDDEN if training.outline.hidden else LEAST_CHECKS
        self.state = State(checks=self._least)
        self._fitted: tuple[Array, Control, Array] | None = None

    def locate(self, correct: Correction = NO_CORRECTION) -> Located:
        """Fit the functionals, and find the tail. Where none was solved so far out, do that."""
        training = self._training
        while True:
            located, radius = self._located(correct)
            radius = min(radius + BEYOND[self._statistic.kind == TAIL_MEAN], MAX_SCORE)
            if radius <= training.explored:
                return located
            training.explored = min(radius + 0.5, MAX_SCORE)
            points = self._far_points(located, training.explored)
            training.add(points.scores, training.level.solve(points))

    def measure(self, located: Located) -> TailValue:
        """Solve new check points, and estimate."""
        pool, tail, state = located.pool, located.pool.tail, self.state
        scale = max(spread(pool.values[pool.components == PLAIN]), abs(pool.level)) or 1.0
        # The levels are closest around the guess, and the last round's is better than the pool's.
        guess = pool.level if state.level is None else located.sign * state.level
        blank = partial(Survival, tail, guess, scale)
        survival, dense = blank(), Term(state.dense, located.cost)
        step = int(np.clip(2**16 // state.dense, 1, REPLICATES // 2))
        task = partial(self._predicted, located, blank)
        for sums, term in self._share(task, [ALL[k : k + step] for k in ALL[::step]]):
            survival.sums += sums
            dense.merge(term)
        if tail.kind != TAIL_MEAN:
            dense.floor = located.search.unseen(REPLICATES * state.dense)
        checks, scores, solved = self._checked(located, survival)

        if empty := tail.kind == PROBABILITY and bool(
            max(dense.high, checks.high, dense.floor) <= 0
        ):
            # Only the solves speak for the points that come nearest.
            nearest = pool.points.weights @ pool.nearest(RESOLVED)
            checks.floor = max(checks.floor, UNSEEN * nearest / len(scores), LEAST)
        reading = survival.read(dense.unseen + checks.unseen)
        value = located.sign * reading.value + (tail.kind == PROBABILITY and located.sign < 0)
        heavy = tail.kind == TAIL_MEAN and not has_mean(
            tail.excess(pool.values, pool.level), pool.points.weights, len(pool.values)
        )
        found = [dense, checks], scores, solved, empty, reading.gap, heavy
        return TailValue(float(value), reading.error, located.sign * reading.level, located, *found)

    def learn(self, last: TailValue) -> None:
        """Begin the next round, with the last one's check points in the training."""
        self._training.add(last.scores, last.solved)
        self.state.round += 1
        self.state.level, self.state.misfit = last.level, float(last.located.expected.max())

    def grow(self, last: TailValue, target: float) -> None:
        """Raise the counts towards the target, after ``learn``."""
        terms, state = last.terms, self.state
        if last.empty and (last.error <= 2 * LEAST or state.checks >= MOST_FLAT):
            raise ExhaustedError(_no_event(last))
        aim = bar(terms) * np.clip(target / (last.error or np.inf), 1e-9, 1)
        cost = REPLICATES * sum(term.cost * term.count for term in terms)
        counts = planned(terms, aim, max(GROWTH, OVERHEAD / cost))
        # A better fit lowers the second term by more than its count does, so that is not forecast.
        hopeless = planned(terms, aim)[0] > 64 * MOST_DENSE < 2**14 * counts[0]
        hopeless |= last.gap and state.checks >= MOST_FLAT // 4
        if hopeless or counts[0] > MOST_DENSE or counts[1] > MOST:
            raise ExhaustedError(_too_many(last))
        state.dense, state.checks = counts[0], min(counts[1], 4 * state.checks)
        self._training.renew(last.located.expected.max() / 3, REPLICATES * state.checks)

    def relax(self) -> None:
        """Lower the counts for a new level. The fit that they paid for stays."""
        self.state.checks = max(self.state.checks // 4, self._least)
        self.state.dense = max(self.state.dense // 4, LEAST_DENSE)

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, self.state.round, *purpose])

    def _fit(self) -> tuple[Control, Array]:
        """The fit and its weights. It is kept while the points stay the same."""
        training, level, kind = self._training, self.state.level, self._statistic.kind
        if self._fitted and self._fitted[0] is training.values:
            return self._fitted[1:]
        state, y, plain = self._limit_state, training.points.y, training.plain
        if kind == PROBABILITY:
            state, level = state.normalised(y[plain], training.values[plain]), 0.0
        seen = np.nan_to_num(state(y, training.values))
        if level is None:
            level = float(np.quantile(seen[plain], self._statistic.p or 0))
        bulk = max(abs(level - float(np.median(seen[plain]))), spread(seen[plain])) or 1
        weights = 1 / (1 + FOCUS * np.abs(seen - level) / bulk)
        weights /= np.hypot(1, training.errors / self.state.misfit)
        self._fitted = training.values, training.fit(weights), weights
        return self._fitted[1:]

    def _located(self, correct: Correction) -> tuple[Located, float]:
        training, laws, kind = self._training, self._training.laws, self._statistic.kind
        values, plain = correct(training.values), training.plain
        y, state = points_at(laws, training.scores[plain]).y, self._limit_state
        if kind == PROBABILITY:
            state = state.normalised(y, values[plain])
        middle, mass = (
            float(np.median(np.nan_to_num(state(y, values[plain])))),
            1 - (self._statistic.p or 0),
        )
        (control, weights), scales = self._fit(), correct.scales(training.values[plain])

        def predict(points: Points) -> Array:
            return correct(control(points))

        def of_scores(function: LimitState, scores: Array) -> Array:
            with rough_quantiles():  # the search only shapes the mixture
                points = points_at(laws, scores)
                return replace(tail, state=function).values(points.y, predict(points))

        sign = -1.0 if {PROBABILITY: middle > 0, QUANTILE: mass > 0.5}.get(kind) else 1.0
        if sign < 0:
            state, mass = state.negated(), 1 - mass
        tail, rng = Tail(kind, state, mass, sign * middle), self._rng(0)
        ways = [partial(of_scores, way) for way in state.ways if len(state.ways) > 1]
        search = Search(
            partial(of_scores, state), ways, len(laws), training.events, tail.excess, rng
        )
        found = search(0.0) if kind == PROBABILITY else search(np.inf, mass)
        pool = self._pool(tail, found.mixture, predict, scales, rng)
        if kind != PROBABILITY and mass < 0.1 and np.mean(pool.values > pool.level) < 0.1:
            # The search found more mass than the simulation that gave it its level.
            found = search(pool.level)
            pool = self._pool(tail, found.mixture, predict, scales, rng)
        above = pool.points.weights @ (pool.values > pool.level)
        radius = max(float(-special.ndtri(min(above, 0.5))), 2.0) if above else found.radius

        relative = np.abs(control.misfits) / scales(values)
        expected = np.quantile(relative, TYPICAL, 0, method="inverted_cdf", weights=weights**2)
        misfits = control.misfits, np.maximum(expected, SMALLEST)
        cost = prediction_cost([control], len(laws))
        return Located(pool, found, sign, predict, correct, *misfits, cost), radius

    def _pool(
        self,
        tail: Tail,
        mixture: Mixture,
        predict: Predict,
        scales: Scales,
        rng: np.random.Generator,
    ) -> Pool:
        laws = self._training.laws
        size = int(np.clip(2 * MOST_NUMBERS // len(laws), 4 * BATCH, POOL))
        points, components = (
            mixture.drawn(laws, size, rng),
            mixture.components(np.arange(size), size),
        )
        return Pool(tail, points, predict(points), scales, components)

    def _far_points(self, located: Located, radius: float) -> Points:
        """Both ends of the axes that matter most, and points between them that are as unlikely."""
        laws, count, tail = self._training.laws, len(self._training.laws), located.pool.tail
        ends = points_at(laws, radius * np.vstack([np.eye(count), -np.eye(count)]))
        values = tail.values(ends.y, located.predict(ends)).reshape(2, count)
        effects = np.abs(values - tail.otherwise).max(axis=0).astype(np.float32)
        axes = np.argsort(-effects, kind="stable")[:AXES]
        shell = self._training.sequences([REPLICATES + 1], 0, SHELL).scores[: 8 * (count - 1)]
        shell *= np.sqrt(radius**2 + count - 1) / np.linalg.norm(shell, axis=1, keepdims=True)
        shell = np.clip(shell, -radius, radius)
        return points_at(laws, np.vstack([ends.scores[axes], -ends.scores[axes], shell]))

    def _predicted(
        self, located: Located, blank: Callable[[], Survival], streams: range
    ) -> tuple[Array, Term]:
        """The part of the first term that some sequences give, as sums by level and as a term."""
        sequences, count, pool = self._training.sequences, self.state.dense, located.pool
        survival, term, step = blank(), Term(count, 0.0), sequences.step(len(streams))
        for start in range(0, count, step):
            plain, mixture = (
                sequences(streams, start, min(start + step, count)),
                located.search.mixture,
            )
            scores = mixture.scores(plain.scores, mixture.components(split(plain.ids)[2], count))
            points = replace(points_at(plain.laws, scores, mixture.weights(scores)), ids=plain.ids)
            values = pool.tail.values(points.y, located.predict(points))
            survival.add(points, values, 1 / count)
            term.add(points, pool.tail.excess(values, pool.level))
        return survival.sums, term

    def _checked(self, located: Located, survival: Survival) -> tuple[Term, Array, Array]:
        """The second term, which is also added to ``survival``; its points; their functionals."""
        training, tail, level = self._training, located.pool.tail, located.pool.level
        term = Term(self.state.checks, 1.5 * training.level.cost)
        count, pool, scores, solved = REPLICATES * term.count, located.pool, [], []
        rough = bool(training.outline.hidden) or not all(f.heavy for f in training.outline.watched)
        for batch in range(-(-count // BATCH)):
            rng = self._rng(1, batch)
            if batch:
                pool = self._pool(tail, located.search.mixture, located.predict, pool.scales, rng)
            checks = Checks.drawn(pool, located.expected, training.strata, min(count, BATCH), rng)
            points = checks.points
            scores.append(points.scores)
            solved.append(training.level.solve(points))
            corrected = located.correct(solved[-1])
            old, new = pool.values[checks.rows], tail.values(points.y, corrected)
            survival.add(points, new, 1 / term.count)
            survival.add(points, old, -1 / term.count)
            term.add(points, tail.excess(new, level) - tail.excess(old, level))
            term.floor = max(term.floor, checks.unseen(corrected, count, rough))
        return term, np.vstack(scores), np.vstack(solved)


def _no_event(last: TailValue) -> str:
    which = "event" if last.located.sign > 0 else "opposite event"
    return (
        f"No solve comes near the {which}, so only a bound on its probability is known: "
        f"{last.error:.1e}. Give an atol above that."
    )


def _too_many(last: TailValue) -> str:
    if last.heavy:
        return "The goal's tail is so heavy that its mean may not exist. Bound the laws."
    if last.gap:
        return (
            "The goal takes no values within the error bar, and the probability below that gap "
            "cannot be told from p. The quantile is one of its ends. Move p a little."
        )
    return "The tolerance would need more samples than a run may draw. Loosen it."
