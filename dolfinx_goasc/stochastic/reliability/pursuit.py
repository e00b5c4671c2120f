"""Solves that follow up the largest misfits, and the ways to fail that the fit does not know.

A point on the flank of a resonance, or at the rim of a window, is far from failing, but the fit
misses it. Its misfit grows many times over on the way to the peak. At a kink or a jump it does not.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ..sequences import Points
from ..sizes import spread
from .checks import MAX_SCORE
from .locating import Located
from .mixture import points_at

SURPRISE = 0.03  # of a functional's spread: a smaller misfit is usual in a smooth fit
SURPRISE_IF_EMPTY = 0.003  # if no failure is predicted, a weak peak would be the whole answer
RARITY = 0.25  # a point's weight counts by this power, since polynomials are worst far out
STARTS = 3  # in a round; one may stand at a jump, and one draw a direction along the peak
# A step tries both ways along a random line, from this length in normal scores down by halves. One
# trial then lies three times nearer to a peak within that reach.
LONGEST, HALVINGS = 0.4, 8
GROWTH = 1.5  # of the misfit in a step, or the pursuit ends: half of what a simple pole gives
STEPS = 8  # at most, in which such a pole's misfit grows thousands of times
# The distances, in normal scores, at which a predicted failure explains a solved one; and the
# predictions, which are spread over all those scales to meet a thin sheet too.
NEARBY, NEIGHBOURS = (1e-4, 0.3), 512
MOST_STRAYS = 16  # of the unpredicted failures, the heaviest that are looked at

Solve = Callable[[Points], Array]


def pursued(
    located: Located,
    plain: Array,
    scores: Array,
    values: Array,
    misfits: Array,
    solve: Solve,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The scores and functionals of further solves, near the worst of some solved points.

    These have (n, M) ``scores``, and (n, functionals) ``values`` and ``misfits``. The functionals
    at ``plain`` points of the laws give the sizes.
    """
    pool = located.pool
    spreads = np.array(
        [spread(a) or spread(b) or np.inf for a, b in zip(plain.T, values.T, strict=True)]
    )
    spreads[np.setdiff1d(np.arange(len(spreads)), located.predictor.used)] = np.inf
    sizes = np.hypot(spreads, located.correct(values - misfits) - np.median(plain, axis=0))
    surprises = np.abs(misfits / sizes).max(axis=1)
    ranks = surprises
    least = SURPRISE_IF_EMPTY
    if np.any(pool.values > pool.level):
        ranks = surprises * np.minimum(located.search.mixture.weights(scores), 1) ** RARITY
        least = SURPRISE
    new_scores = [scores[:0]]
    new_values = [values[:0]]
    for start in np.argsort(-ranks, kind="stable")[: min(STARTS, np.sum(ranks > least))]:
        place = scores[start]
        surprise = surprises[start]
        longest = LONGEST
        may_retry = False  # a misfit that has grown gets a second line, as one may miss the peak
        for _ in range(STEPS):
            lengths = np.outer([1, -1], longest / 2 ** np.arange(HALVINGS)).ravel()
            moves = np.outer(lengths, rng.standard_normal(len(place)))
            points = points_at(pool.points.laws, np.clip(place + moves, -MAX_SCORE, MAX_SCORE))
            new_scores.append(points.scores)
            new_values.append(solve(points))
            corrected = located.correct(new_values[-1])
            predicted = located.predict(points)
            true, fitted = (pool.tail.values(points.y, j) for j in (corrected, predicted))
            if np.any((true > pool.level) & (fitted <= pool.level)):
                break
            misses = np.abs((corrected - predicted) / sizes[start]).max(axis=1)
            best = int(np.argmax(misses := np.where(true >= fitted, misses, 0)))
            has_grown = misses[best] >= GROWTH * surprise
            if not (has_grown or may_retry):
                break
            may_retry = has_grown
            if misses[best] > surprise:
                place = points.scores[best]
                surprise = misses[best]
                longest = min(2 * abs(lengths[best]), LONGEST)
    return np.vstack(new_scores), np.vstack(new_values)


def stray_mass(located: Located, scores: Array, values: Array, rng: np.random.Generator) -> float:
    """The largest weighted excess among solved failures with no predicted failure near them."""
    pool = located.pool
    points = points_at(located.pool.points.laws, scores)
    true = pool.tail.values(points.y, located.correct(values))
    weights = located.search.mixture.weights(scores)
    if not (located.predictor.has_networks and np.any(pool.values > pool.level)):
        # No fit has tried to follow this way to fail, so it may reach from here into the bulk.
        weights = np.maximum(weights, 1)
    masses = weights * pool.tail.excess(true, pool.level)
    masses[pool.tail.values(points.y, located.predict(points)) > pool.level] = 0
    lengths = np.geomspace(*NEARBY, NEIGHBOURS)[:, None]
    for row in np.argsort(-masses, kind="stable")[: min(MOST_STRAYS, np.count_nonzero(masses))]:
        moves = lengths * rng.standard_normal((NEIGHBOURS, scores.shape[1]))
        if not (located.values(scores[row] + moves) > pool.level).any():
            return float(masses[row])
    return 0.0
