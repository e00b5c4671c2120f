"""Many weighted points with predicted functionals, and how a tail statistic answers to these."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ..sequences import Points
from ..sizes import Scales, spread
from ..statistic import PROBABILITY, QUANTILE, TAIL_MEAN
from .limit_state import LimitState

RESOLVED = 128  # points that a shift must carry over the level, for their count to mean something
WIDEST = 0.03  # of a functional's spread: a shift is widened to that end, but no further than this
SMALLEST = 1e-13  # relative shift that survives rounding


@dataclass(frozen=True, eq=False)
class Tail:
    """A statistic of the upper tail of a limit state.

    Attributes:
        mass: For a quantile or a tail mean, the probability above the level.
        otherwise: Stands in where a prediction has left the limit state's domain.
    """

    kind: str
    state: LimitState
    mass: float
    otherwise: float

    def values(self, y: Array, functionals: Array) -> Array:
        """The limit state at (n, M) points with (n, functionals) values."""
        values = self.state(y, functionals)
        return np.where(np.isfinite(values), values, self.otherwise)

    def excess(self, values: Array, level: float) -> Array:
        """The function whose mean decides the statistic: its influence, up to a factor."""
        if self.kind == TAIL_MEAN:
            return np.maximum(values - level, 0)
        return (values > level).astype(float)

    def level(self, values: Array, weights: Array) -> float:
        """Where the tail of some weighted values begins."""
        if self.kind == PROBABILITY:
            return 0.0
        order = np.argsort(-values, kind="stable")
        place = int(np.searchsorted(np.cumsum(weights[order]), self.mass))
        return float(values[order[min(place, len(order) - 1)]])

    def of(self, values: Array, weights: Array) -> float:
        """The statistic of some weighted values."""
        level = self.level(values, weights)
        if self.kind == QUANTILE:
            return level
        mean = float(weights @ self.excess(values, level))
        return mean if self.kind == PROBABILITY else level + mean / self.mass


@dataclass(frozen=True, eq=False)
class Pool:
    """Points whose weights sum to about 1. A *shift* is a relative one for each functional.

    Attributes:
        functionals: The (n, functionals) predictions.
        scales: Gives the sizes to which their shifts are relative.
        components: The part of the mixture from which each point was drawn.
    """

    tail: Tail
    points: Points
    functionals: Array
    scales: Scales
    components: np.ndarray

    @cached_property
    def values(self) -> Array:
        """The limit state at each point."""
        return self.tail.values(self.points.y, self.functionals)

    @cached_property
    def level(self) -> float:
        """Where the tail begins."""
        return self.tail.level(self.values, self.points.weights)

    @cached_property
    def sizes(self) -> Array:
        """The (n, functionals) sizes of the functionals."""
        return self.scales(self.functionals)

    def changes(self, shifts: Array) -> Array:
        """The (2, n, functionals) changes of the limit state, as each functional falls or rises."""
        steps = np.maximum(shifts, SMALLEST) * self.sizes
        return self.tail.state.changes(self.points.y, self.functionals, steps)

    def envelope(self, shifts: Array) -> tuple[Array, Array]:
        """How far these shifts can lower and raise the limit state at each point."""
        changes = self.changes(shifts)
        lowest = changes.min(axis=0, initial=0)
        highest = changes.max(axis=0, initial=0)
        return -lowest.sum(axis=1), highest.sum(axis=1)

    def reach(self, shifts: Array) -> Array:
        """How far these shifts can move the limit state towards the level, at each point."""
        return np.where(self.values > self.level, *self.envelope(shifts))

    def distances(self, shifts: Array, margins: Array | float = 0.0) -> Array:
        """How many times these shifts each point lies from the level; infinite if it is unmoved.

        Each point is first moved towards the level by its margin.
        """
        reach = self.reach(shifts)
        gaps = np.abs(self.values - self.level)
        with np.errstate(all="ignore"):
            distances = np.where(reach > 0, (gaps - margins) / reach, np.inf)
        return np.where(gaps < margins, 0.0, distances)

    def widened(self, shifts: Array, count: int = RESOLVED) -> tuple[Array, float]:
        """Shifts that carry about ``count`` points over the level, and the factor that it took."""
        shifts = np.maximum(shifts, SMALLEST)
        needed = np.partition(self.distances(shifts), count)[count]
        factor = max(min(needed, np.min(self._widest / shifts)), 1.0)
        return factor * shifts, float(factor)

    def moved(self, shifts: Array) -> float:
        """The most by which these shifts change the statistic."""
        wide, factor = self.widened(shifts)
        (down, up) = self.envelope(wide)
        weights = self.points.weights
        low, middle, high = (self.tail.of(self.values + step, weights) for step in (-down, 0, up))
        return max(high - middle, middle - low) / factor

    def nearest(self, count: int) -> np.ndarray:
        """Flags on the points whose values lie nearest to the level, and on their ties."""
        gaps = np.abs(self.values - self.level)
        return np.asarray(gaps <= np.partition(gaps, count)[count])

    @cached_property
    def _widest(self) -> Array:
        """No limit for a functional that does not vary."""
        plain = self.functionals[self.components == 0]
        relative = (plain - np.median(plain, axis=0)) / self.scales(plain)
        return WIDEST * np.array([spread(column) or 1 for column in relative.T])
