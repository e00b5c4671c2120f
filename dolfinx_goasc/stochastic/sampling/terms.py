"""The sum over sampled terms, its bar, and how to spend the next samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from ...arrays import Array
from ..sequences import REPLICATES, Points

STUDENT = float(stats.t.isf(0.0005, REPLICATES - 1))  # the 99.9% interval
UNSEEN = 3.0  # N samples miss a set of probability 3 / N one time in twenty
# At a jump in one variable, each sequence has one point in the interval that holds it. All fall on
# one side, and so show no scatter, yet err by over this many jumps / N, once in 25,000 times.
JUMP = 6.0
LARGEST = 12  # so many largest samples of a Cauchy law lie within a factor 2 once in 2,000 times
AIM = 0.85  # of the target
RATE = 0.6  # the scatter is forecast to fall as N to this power; plain Monte Carlo has 0.5


@dataclass(eq=False)
class Term:
    """The samples of one summand.

    Attributes:
        count: The length of each sequence.
        cost: Roughly the microseconds of a sample.
        sums: By sequence, the weighted sums of the summand, of its like for the goal's square, and
            of the part of it that lies beyond all solved goals.
        low, high: The least and the largest weighted value.
        floor: A least size for ``unseen``.
    """

    count: int
    cost: float
    sums: Array = field(default_factory=lambda: np.zeros((3, REPLICATES)))
    low: float = np.inf
    high: float = -np.inf
    floor: float = 0.0

    def add(self, points: Points, values: Array, *others: Array) -> None:
        """Count the summand at some points, and the further rows of ``sums``."""
        for row, summand in zip(self.sums, (values, *others), strict=False):
            row += np.bincount(points.streams, points.weights * summand, REPLICATES)
        weighted = points.weights * values
        self.low = min(self.low, weighted.min())
        self.high = max(self.high, weighted.max())

    def merge(self, other: "Term") -> None:
        """Count the samples of other sequences."""
        self.sums += other.sums
        self.low = min(self.low, other.low)
        self.high = max(self.high, other.high)

    @property
    def means(self) -> Array:
        """The mean by each sequence."""
        return np.asarray(self.sums[0] / self.count)

    @property
    def unseen(self) -> float:
        """What a set that no sample met could add, if it is no worse than the worst one met."""
        mean = self.means.mean()
        largest = max(self.high - mean, mean - self.low)
        samples = REPLICATES * self.count
        jump = JUMP * (self.high - self.low) / samples - interval(self.means)
        return float(max(UNSEEN * largest / samples, jump, self.floor))


def interval(means: Array) -> float:
    """The half-width of Student's interval from each sequence's mean."""
    return float(STUDENT * means.std(ddof=1) / np.sqrt(REPLICATES))


def bar(terms: Sequence[Term]) -> float:
    """The error of the terms' sum. They share their points, so their scatter is taken together."""
    return interval(np.sum([t.means for t in terms], axis=0)) + sum(t.unseen for t in terms)


def planned(terms: Sequence[Term], target: float, growth: float = np.inf) -> list[int]:
    """The counts that should meet the target, unless the cost first passes this many times today's.

    The term that gains most for its cost is doubled, again and again.
    """
    scatter, unseen = np.array([(interval(t.means), t.unseen) for t in terms]).T
    costs = np.array([t.cost * t.count for t in terms])
    factors = np.ones(len(terms))
    together = interval(np.sum([t.means for t in terms], axis=0)) / (np.linalg.norm(scatter) or 1)

    def error(factors: Array) -> float:
        return float(together * np.linalg.norm(scatter / factors**RATE) + np.sum(unseen / factors))

    while factors.max() < 2**30:
        gains = [error(factors) - error(factors * (1 + row)) for row in np.eye(len(terms))]
        best = np.argmax(gains / (costs * factors))
        added = costs @ (factors - 1)
        # A margin is worth having, lest the step fall just short; but not at any price.
        enough = target * (1 if costs[best] * factors[best] > added else AIM)
        if factors.max() > 1 and (error(factors) <= enough or added >= (growth - 1) * costs.sum()):
            break
        factors[best] *= 2
    return [term.count * int(factor) for term, factor in zip(terms, factors, strict=True)]


def has_mean(deviations: Array, weights: Array, count: int) -> bool:
    """Whether the largest deviations of ``count`` samples fall off fast enough for a mean to exist.

    They do if they crowd below a bound, or by Hill's estimate of the tail's exponent, less three
    of its standard errors.
    """
    largest = np.sort(deviations)[-LARGEST:]
    top = np.sort((weights * deviations)[weights * deviations > 0])[-int(2 * np.sqrt(count)) - 1 :]
    if largest[-1] < 2 * largest[0] or len(top) < 2:
        return True
    return bool(np.log(top[1:] / top[0]).mean() * (1 + 3 / np.sqrt(len(top))) < 1)
