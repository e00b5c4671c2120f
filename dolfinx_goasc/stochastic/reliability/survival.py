"""The sampled mass above each of many levels, from which a tail statistic is read."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..sampling.terms import STUDENT
from ..sequences import REPLICATES, Points
from ..statistic import PROBABILITY, QUANTILE
from .pool import Tail

# On Student's interval, which is often the whole bar here. It then fails once in 10,000 times.
WIDER = 1.3
OCTAVES, PER_OCTAVE = (-46, 8), 48  # the levels' distances from the first guess, over its scale


@dataclass(frozen=True, eq=False)
class Reading:
    """A statistic, its error, its level, and whether the error spans values that are not taken."""

    value: float
    error: float
    level: float
    gap: bool = False


class Survival:
    """Sums by replicate and by level. Their size does not depend on the number of samples.

    Attributes:
        sums: The (2, replicates, bins) weights, and weights times values, between the levels.
    """

    def __init__(self, tail: Tail, guess: float, scale: float) -> None:
        self._tail = tail
        self._guess = guess
        steps = scale * 2 ** np.arange(*OCTAVES, 1 / PER_OCTAVE)
        steps = steps[:0] if tail.kind == PROBABILITY else steps
        self._offsets = np.concatenate([-steps[::-1], [0], steps])
        self.sums = np.zeros((2, REPLICATES, len(self._offsets) + 1))

    def add(self, points: Points, values: Array, factor: float) -> None:
        """Count the limit state at some points, with their weights times a factor."""
        offsets = values - self._guess
        weights = factor * points.weights
        bins = points.streams * self.sums.shape[2] + np.searchsorted(self._offsets, offsets)
        for sums, terms in zip(self.sums, (weights, weights * offsets), strict=True):
            sums += np.bincount(bins, terms, sums.size).reshape(sums.shape)

    def read(self, unseen: float) -> Reading:
        """The statistic. ``unseen`` is the bar's further term, for the mean of its influence.

        A quantile's interval holds the levels above which the mass may be the one asked for.
        """
        masses, moments = np.cumsum(self.sums[:, :, :0:-1], axis=2)[:, :, ::-1]
        (mass, scatter) = _with_interval(masses)
        tail = self._tail
        offsets = self._offsets
        if tail.kind == PROBABILITY:
            return Reading(float(mass[0]), float(scatter[0] + unseen), 0.0)
        bar = scatter + unseen if tail.kind == QUANTILE else scatter
        below = np.flatnonzero(mass - bar > tail.mass)
        above = np.flatnonzero(mass + bar < tail.mass)
        if not (len(below) and len(above)):
            return Reading(self._guess, np.inf, self._guess)
        # The true mass falls with the level, so each certain level settles all that lie past it.
        first = max(min(below[-1], above[0] - 1), 0)
        last = max(above[0], below[-1] + 1)
        last = min(last, len(offsets) - 1)
        k = first + int(np.argmax(mass[first : last + 1] <= tail.mass))
        width = max(offsets[k] - offsets[first], offsets[last] - offsets[k])
        level = self._guess + float(offsets[k])
        if tail.kind == QUANTILE:
            changes = offsets[first + np.flatnonzero(np.diff(mass[first : last + 1]))]
            gap = np.diff(changes).max(initial=0) > 0.9 * (offsets[last] - offsets[first])
            return Reading(level, float(width), level, bool(gap))
        # The level plus the mean excess over the mass is least at the quantile, so is flat there.
        excess, scatter = _with_interval(moments[:, k] - offsets[k] * masses[:, k])
        error = scatter + unseen + width * min(abs(mass[k] - tail.mass) + bar[k], 1)
        return Reading(level + float(excess / tail.mass), float(error / tail.mass), level)


def _with_interval(means: Array) -> tuple[Array, Array]:
    return means.mean(axis=0), WIDER * STUDENT * means.std(axis=0, ddof=1) / np.sqrt(REPLICATES)
