"""One variable as a rising function of its normal score, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..sparse_grid.basis import Marginal, to_reference
from ..sparse_grid.laws import HERMITE, SCORES, Law

MIDDLE = len(SCORES) // 2
FAR = 6.0  # the score of a tail of 1e-9, which stands for a support's end
ABRUPT = 2.0  # a rise this many times the next is a jump or a kink; smooth laws stay near 1
NEGLIGIBLE = 1e-6  # of the law's spread: a smaller rise may be rounding error
GAPS = 8  # the most jumps of one variable that a rule is told of


@dataclass(frozen=True, eq=False)
class ScoreMap:
    """A correlated variable's law. The way back to the scores needs only what a file holds.

    Attributes:
        low, high: The support.
        table: The quantiles at ``SCORES``.
        law: Gives the exact quantiles; ``None`` if this was read from a file.
    """

    low: float
    high: float
    table: Array
    law: Law | None = None

    def values(self, scores: Array) -> Array:
        """The variable at these scores. For a normal law the map is affine."""
        if self._normal is not None:
            return self._normal[0] + self._normal[1] * scores
        assert self.law is not None
        # A score sums several nodes, and so may lie where the law's quantiles overflow.
        return self.law.quantiles(np.clip(scores, *SCORES[self._finite][[0, -1]]))

    def scores(self, y: Array) -> tuple[Array, Array]:
        """The least and the greatest score that give each value. They differ if it is discrete."""
        if self._normal is not None:
            return ((y - self._normal[0]) / self._normal[1],) * 2
        if self.discrete:
            table = np.maximum.accumulate(self.table[self._finite])
            first = self._finite.start
            y = np.clip(y, table[0], table[-1])
            left = np.searchsorted(table, y)
            right = np.searchsorted(table, y, side="right")
            return SCORES[first + left], SCORES[first + right - 1]
        line = Marginal(-np.inf, np.inf, self._stretched(self.table), HERMITE)
        scores = to_reference(line, self._stretched(y))
        return (np.where(y <= self.low, -FAR, np.where(y >= self.high, FAR, scores)),) * 2

    @cached_property
    def discrete(self) -> bool:
        """Whether single values hold enough mass to repeat in the middle of the table."""
        return bool(np.any(np.diff(self.table[np.abs(SCORES) <= 2]) == 0))

    @cached_property
    def gaps(self) -> list[float]:
        """A value within each of the map's largest jumps and sharpest bends."""
        table = self.table[self._finite][np.abs(SCORES[self._finite]) <= FAR]
        rises = np.diff(table)
        beside = np.minimum(np.append(rises[1:], np.inf), np.append(np.inf, rises[:-1]))
        spread = np.ptp(self.table[np.abs(SCORES) <= 1])
        steps = np.flatnonzero(rises > ABRUPT * beside + NEGLIGIBLE * spread)
        # Among equal jumps, as of a count, the likeliest matter most.
        steps = steps[np.lexsort((np.abs(steps - len(rises) / 2), -rises[steps]))[:GAPS]]
        return sorted((table[steps] + rises[steps] / 2).tolist())

    @cached_property
    def _normal(self) -> tuple[float, float] | None:
        """The mean and standard deviation, if the law is normal."""
        if not np.isfinite(self.table).all():
            return None
        mean = self.table[MIDDLE]
        std = (self.table[-1] - self.table[0]) / np.ptp(SCORES)
        misfit = np.abs(self.table - (mean + std * SCORES)).max()
        return (mean, std) if misfit <= 1e-12 * std + 4 * np.spacing(abs(mean)) else None

    @cached_property
    def _finite(self) -> slice:
        """The entries around the median that are all finite."""
        bad = np.flatnonzero(~np.isfinite(self.table))
        return slice(
            bad[bad < MIDDLE].max(initial=-1) + 1, bad[bad > MIDDLE].min(initial=len(SCORES))
        )

    def _stretched(self, y: Array) -> Array:
        """The support mapped onto the whole line, because quantiles crowd at its ends."""
        sides = [(end, sign) for end, sign in ((self.low, 1), (self.high, -1)) if np.isfinite(end)]
        with np.errstate(divide="ignore"):
            terms = [sign * np.log(np.maximum(sign * (y - end), 0)) for end, sign in sides]
        return np.sum(terms, axis=0) if terms else y
