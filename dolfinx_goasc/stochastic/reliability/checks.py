"""The check points: which are solved, and what their misfits leave open."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..sampling.strata import Strata
from ..sampling.terms import UNSEEN
from ..sequences import REPLICATES, STREAMS, Points
from ..statistic import TAIL_MEAN
from .mixture import WIDE
from .pool import RESOLVED, Pool
from .search import LEAST

EXPLORING = 0.25  # the share of the check points that do not go by the fit
MAX_SCORE = 6.0  # these stay within the range over which a coefficient is checked
NEGLIGIBLE = 1e-3  # and one that stands for less than this share of the tail is not worth a solve
# Of the rest: near the level, the same by weight, and in the tail. A tail mean needs all of that.
SHARES, TAIL_SHARES = (0.3, 0.55, 0.15), (0.15, 0.15, 0.7)
# Networks smear a jump alike, so they are wrong beside it and yet agree. With them, this share
# goes to points that are near the level set in the variables, however far in value.
BORDER = 0.35
TYPICAL = 0.7  # the quantile of absolute misfits that stands for their deviation
OUTLYING = 3.0  # a misfit this many times the typical one is an outlier
BAND = 4.0  # in expected misfits from the level: the points whose misfits count as typical


@dataclass(frozen=True, eq=False)
class Misfits:
    """What is expected of a fit at a pool's points.

    Attributes:
        typical: Each functional's relative misfit.
        local: The (n, functionals) absolute amounts by which its networks disagree.
        bordering: For each point, the share of some near ones that the fit puts across the level.
    """

    typical: Array
    local: Array
    bordering: Array

    def margins(self, pool: Pool) -> Array | float:
        """How far the disagreement can move the limit state towards the level."""
        return pool.reach(self.local / pool.sizes) if self.local.any() else 0.0


@dataclass(frozen=True, eq=False)
class Checks:
    """Points that are drawn from a pool.

    Attributes:
        misfits: Those that are expected.
        chances: The probability of each of the pool's points in one draw.
        near: Flags on those near the level set.
        rows, repeats: Those that were drawn, and how often.
    """

    pool: Pool
    misfits: Misfits
    chances: Array
    near: np.ndarray
    rows: np.ndarray
    repeats: np.ndarray

    @classmethod
    def drawn(
        cls, pool: Pool, misfits: Misfits, strata: Strata, count: int, rng: np.random.Generator
    ) -> "Checks":
        """Most lie where a misfit would change the statistic. The others test that belief."""
        weights = pool.points.weights
        (wide, _) = pool.widened(misfits.typical, max(2 * count, RESOLVED))
        distances = np.minimum(pool.distances(wide, misfits.margins(pool)), 1e30)
        # This falls about as the root of the chance that a normal misfit crosses the level.
        urgencies = (1 + distances**2 / 8) ** -4
        near = distances < BAND
        # Under a poor fit, the weights alone would send all points into the bulk. And a polynomial
        # may swing far past the level where the goal does not.
        parts = [urgencies, urgencies * weights, weights * (pool.values > pool.level)]
        shares = SHARES
        if pool.tail.kind == TAIL_MEAN:
            parts[2] = parts[2] * sum(pool.envelope(wide))
            shares = TAIL_SHARES
        masses = np.dot(shares, [part / (part.sum() or 1) for part in parts])
        if (border := weights * misfits.bordering).any():
            masses = (1 - BORDER) * masses + BORDER * border / border.sum()
        if not (near.any() and masses.any()):
            near = pool.nearest(max(2 * count, RESOLVED))
            masses = weights * (near | (pool.values > pool.level))
        chances = (1 - EXPLORING) * masses / masses.sum() + EXPLORING * _exploring(pool, strata)
        order = rng.permutation(len(chances))
        ends = np.cumsum(chances[order])
        places = np.searchsorted(ends, ends[-1] * (np.arange(count) + rng.random()) / count)
        # A point counts once, or the replicates would agree for no other reason than to share it.
        places, repeats = np.unique(places, return_counts=True)
        return cls(
            pool=pool,
            misfits=misfits,
            chances=chances / ends[-1],
            near=near,
            rows=order[places],
            repeats=repeats,
        )

    @property
    def points(self) -> Points:
        """The points, dealt out to the replicates, with the weights that undo their choice."""
        points = self.pool.points.taking(self.rows)
        ids = STREAMS + np.arange(len(points)) % REPLICATES
        weights = self.repeats * points.weights / self.chances[self.rows]
        return Points(points.laws, ids, points.scores, weights)

    def unseen(self, solved: Array, count: int, pools: int) -> float:
        """What ``count`` points of such ``pools`` could all miss, given these ones' functionals.

        The misfits say how likely each of the pool's points is to be on the wrong side. Of those,
        the ones that are drawn most seldom could hold this much before ``UNSEEN`` are expected.
        An outlying misfit is put down to its place, and is followed up there.
        """
        pool = self.pool
        tail = self.pool.tail
        ratios = np.sort(self._ratios(solved))
        ratios = np.minimum(ratios, OUTLYING * np.quantile(ratios, TYPICAL))
        wide, factor = pool.widened(ratios[-1] * self.misfits.typical)
        distances = pool.distances(wide, self.misfits.margins(pool))
        rows = np.flatnonzero(distances <= 1)
        larger = len(ratios) - np.searchsorted(ratios, distances[rows] * ratios[-1])
        wrong = np.minimum((larger / 2 + 1) / len(ratios), 1) / factor
        masses = wrong * pool.points.weights[rows]
        hits = wrong * np.minimum(count * self.chances[rows], pools)
        if tail.kind == TAIL_MEAN:  # its excess is off by about the misfit, not by 1
            down, up = pool.envelope(ratios.mean() * self.misfits.typical)
            masses = masses * (down + up)[rows] / 2 + 1e-300
        order = np.argsort(hits / masses, kind="stable")
        hits, masses = (np.append(0, np.cumsum(terms[order])) for terms in (hits, masses))
        return float(np.interp(UNSEEN, hits, masses))

    def _ratios(self, solved: Array) -> Array:
        """The misfits near the level set over the expected ones, in the functionals that count."""
        pool = self.pool
        rows = self.rows
        errors = (
            np.abs(solved - pool.functionals[rows])
            / (pool.sizes * self.misfits.typical + self.misfits.local)[rows]
        )
        effects = np.abs(pool.changes(self.misfits.typical)[:, rows]).sum(axis=0) + 1e-300
        ratios = np.sum(effects / effects.sum(axis=1, keepdims=True) * errors, axis=1)
        return ratios[self.near[rows]] if self.near[rows].any() else ratios


def _exploring(pool: Pool, strata: Strata) -> Array:
    """Chances that are equal within the wide component, and within each rare event."""
    weights = pool.points.weights
    scores = pool.points.scores
    least = NEGLIGIBLE * max(float(weights @ (pool.values > pool.level)), LEAST) / len(weights)
    groups = 1 + strata.stratum(pool.points)
    fit = (weights > least) & (np.abs(scores).max(axis=1) < MAX_SCORE)
    fit &= (groups > 0) | (pool.components <= WIDE)
    # The laws themselves have mass where the wide component has none.
    chances = fit * np.where(groups > 0, 1.0, np.where(pool.components == WIDE, 1.0, 0.25))
    sums = np.bincount(groups, chances)
    return np.asarray(chances / np.where(sums > 0, sums, 1)[groups] / np.count_nonzero(sums))
