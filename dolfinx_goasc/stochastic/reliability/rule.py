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

from ...arrays import Array
from ...errors import ExhaustedError
from ..correction import NO_CORRECTION, Correction
from ..sampling.sampler import GROWTH, MOST, MOST_DENSE, MOST_FLAT, Map
from ..sampling.terms import UNSEEN, Term, bar, has_mean, planned
from ..sequences import ALL, REPLICATES, split
from ..sizes import spread
from ..statistic import PROBABILITY, TAIL_MEAN, Statistic
from .checks import EXPLORING, Checks
from .limit_state import LimitState
from .locating import Located, Locator, pool_of
from .mixture import PLAIN, points_at
from .pool import RESOLVED
from .pursuit import pursued, stray_mass
from .search import LEAST
from .survival import Survival
from .training import Training

LEAST_DENSE, LEAST_CHECKS = 1024, 2  # the least lengths of the sequences without and with solves
BATCH = 2**10  # the most check points that are drawn from one pool
OVERHEAD = 2e5  # microseconds of a round's fit and search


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


@dataclass(frozen=True, eq=False, kw_only=True)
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
        self._training = training
        self._locator = Locator(statistic, limit_state, training)
        self._share = share
        self._seed = seed
        self.state = State(dense=LEAST_DENSE, checks=LEAST_CHECKS)

    def locate(self, correct: Correction = NO_CORRECTION) -> Located:
        """Fit the functionals, and find the tail of their corrected values."""
        state = self.state
        return self._locator(correct, state.level, state.misfit, [self._seed, state.round, 0])

    def measure(self, located: Located) -> TailValue:
        """Solve new check points, and estimate."""
        pool = located.pool
        tail = located.pool.tail
        state = self.state
        scale = max(spread(pool.values[pool.components == PLAIN]), abs(pool.level)) or 1.0
        # The levels are closest around the guess, and the last round's is better than the pool's.
        guess = pool.level if state.level is None else located.sign * state.level
        new_survival = partial(Survival, tail, guess, scale)
        survival = new_survival()
        dense = Term(state.dense, located.predictor.cost)
        step = int(np.clip(2**16 // state.dense, 1, REPLICATES // 2))
        task = partial(self._predicted, located, new_survival)
        for sums, term in self._share(task, [ALL[k : k + step] for k in ALL[::step]]):
            survival.sums += sums
            dense.merge(term)
        if tail.kind != TAIL_MEAN:
            dense.floor = located.search.unseen(REPLICATES * state.dense)
        checks, scores, solved = self._checked(located, survival)
        scores, solved, stray = self._pursued(located, scores, solved)
        checks.floor = max(checks.floor, stray)

        empty = bool(tail.kind == PROBABILITY and max(dense.high, checks.high, dense.floor) <= 0)
        if empty:
            # Only the solves speak for the points that come nearest.
            nearest = pool.points.weights @ pool.nearest(RESOLVED)
            checks.floor = max(checks.floor, UNSEEN * nearest / (REPLICATES * state.checks), LEAST)
        reading = survival.read(dense.unseen + checks.unseen)
        value = located.sign * reading.value
        if tail.kind == PROBABILITY and located.sign < 0:  # the opposite event was the rare one
            value += 1
        heavy = tail.kind == TAIL_MEAN and not has_mean(
            tail.excess(pool.values, pool.level), pool.points.weights, len(pool.values)
        )
        return TailValue(
            value=float(value),
            error=reading.error,
            level=located.sign * reading.level,
            located=located,
            terms=[dense, checks],
            scores=scores,
            solved=solved,
            empty=empty,
            gap=reading.gap,
            heavy=heavy,
        )

    def learn(self, last: TailValue) -> None:
        """Begin the next round, with the last one's check points in the training."""
        self._training.add(last.scores, last.solved)
        self.state.round += 1
        self.state.level = last.level
        self.state.misfit = float(last.located.expected.max())

    def grow(self, last: TailValue, target: float) -> None:
        """Raise the counts towards the target, after ``learn``."""
        terms = last.terms
        state = self.state
        if last.empty and (last.error <= 2 * LEAST or state.checks >= MOST_FLAT):
            raise ExhaustedError(_no_event(last))
        aim = bar(terms) * np.clip(target / (last.error or np.inf), 1e-9, 1)
        cost = REPLICATES * sum(term.cost * term.count for term in terms)
        counts = planned(terms, aim, max(GROWTH, OVERHEAD / cost))
        # A better fit lowers the second term by more than its count does, so that is not forecast.
        hopeless = planned(terms, aim)[0] > 64 * MOST_DENSE and 256 * counts[0] > MOST_DENSE
        hopeless |= last.gap and state.checks >= MOST_FLAT // 4
        if hopeless or counts[0] > MOST_DENSE or counts[1] > MOST:
            raise ExhaustedError(_too_many(last))
        state.dense = counts[0]
        state.checks = min(counts[1], 4 * state.checks)
        self._training.renew(last.located.expected.max() / 3, REPLICATES * state.checks)

    def relax(self) -> None:
        """Lower the counts for a new level. The fit that they paid for stays."""
        self.state.checks = max(self.state.checks // 4, LEAST_CHECKS)
        self.state.dense = max(self.state.dense // 4, LEAST_DENSE)

    def _predicted(
        self, located: Located, new_survival: Callable[[], Survival], streams: range
    ) -> tuple[Array, Term]:
        """The part of the first term that some sequences give, as sums by level and as a term."""
        sequences = self._training.sequences
        count = self.state.dense
        pool = located.pool
        survival = new_survival()
        term = Term(count, 0.0)
        step = sequences.step(len(streams))
        mixture = located.search.mixture
        for start in range(0, count, step):
            plain = sequences(streams, start, min(start + step, count))
            scores = mixture.scores(plain.scores, mixture.components(split(plain.ids)[2], count))
            points = replace(points_at(plain.laws, scores, mixture.weights(scores)), ids=plain.ids)
            values = pool.tail.values(points.y, located.predict(points))
            survival.add(points, values, 1 / count)
            term.add(points, pool.tail.excess(values, pool.level))
        return survival.sums, term

    def _checked(self, located: Located, survival: Survival) -> tuple[Term, Array, Array]:
        """The second term, which is also added to ``survival``; its points; their functionals."""
        training = self._training
        tail = located.pool.tail
        level = located.pool.level
        term = Term(self.state.checks, 1.5 * training.level.cost)
        mixture = located.search.mixture
        count = REPLICATES * term.count
        pool = located.pool
        scores = []
        solved = []
        pools = -(-count // BATCH)
        for batch in range(pools):
            rng = np.random.default_rng([self._seed, self.state.round, 1, batch])
            if batch:
                pool = pool_of(tail, mixture, training.laws, located.predict, pool.scales, rng)
            misfits = located.misfits_at(pool, rng)
            checks = Checks.drawn(pool, misfits, training.strata, min(count, BATCH), rng)
            points = checks.points
            y = points.y  # found once here, and not by each batch of solves
            scores.append(points.scores)
            solved.append(training.level.solve(points))
            corrected = located.correct(solved[-1])
            old = pool.values[checks.rows]
            new = tail.values(y, corrected)
            survival.add(points, new, 1 / term.count)
            survival.add(points, old, -1 / term.count)
            term.add(points, tail.excess(new, level) - tail.excess(old, level))
            term.floor = max(term.floor, checks.unseen(corrected, count, pools))
        return term, np.vstack(scores), np.vstack(solved)

    def _pursued(
        self, located: Located, scores: Array, solved: Array
    ) -> tuple[Array, Array, float]:
        """The round's solves with those that follow up misfits, and the bar's floor for strays."""
        training = self._training
        rng = np.random.default_rng([self._seed, self.state.round, 2])
        current = training.errors == 0
        misfits = located.correct(solved) - located.predict(points_at(training.laws, scores))
        misfits = np.vstack([located.predictor.misfits[current], misfits])
        places = np.vstack([training.scores[current], scores])
        values = np.vstack([training.values[current], solved])
        plain = located.correct(training.values[training.plain])
        further = pursued(located, plain, places, values, misfits, training.level.solve, rng)
        places = np.vstack([places, further[0]])
        values = np.vstack([values, further[1]])
        new = slice(np.count_nonzero(current), None)
        exploring = EXPLORING * REPLICATES * self.state.checks
        floor = UNSEEN * stray_mass(located, places, values, rng) / exploring
        return places[new], values[new], floor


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
