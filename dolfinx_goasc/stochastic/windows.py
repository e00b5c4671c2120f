"""Narrow windows, such as a likelihood: where they lie, and points that fall under them.

A *window* is a peak that a formula shows. Its logarithm is cheap, and rises towards the peak even
where the window itself underflows. So the cross-entropy method can climb it: fit a normal density
to the highest of some points, draw new points from that, and repeat. The densities of all these
*stages* together cover the window on every scale, from its flanks to its core.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..arrays import Array
from .outline import WindowFormula
from .sequences import STREAMS, TRAINING, VIEWS, Points, Sequences, joined

POOL = 2**12  # points of one stage
HIGHEST = 1 / 8  # the share of them to which the next stage is fitted: 512, enough for 64 variables
MOST_VARIABLES = 64  # a stage moves only the leading ones, as a series has its largest terms first
MOST_STAGES = 12  # which reach a probability of 8^-12, about 1e-11
WIDER = 1.3  # a stage is this much wider than its points, so that no weight at its rim is large
CORE = 1.0  # the core is where the window's logarithm is within this of its peak
RIM = 4.0  # and it ends here: within this, a Gaussian in two variables has 98% of its mass
AT_PEAK = 12  # so many points in the core show that there is a peak, and no pole
LEAST_RISE = 0.2  # of the logarithm in a stage; on a ring, for one, a normal density gets no closer
NARROW = 1 / 12  # of its peak: under a smaller mean, the grid's dozen check points expect no hit
NEGLIGIBLE = 1e-6  # of the mean of the window's square: a higher part that holds less is left out
MAX_SCORE = 13.0  # few quantile functions work further out


@dataclass(frozen=True, eq=False)
class Stage:
    """A normal density of the first D scores.

    It has a (D,) ``centre``, and (D,) ``widths`` along the columns of the (D, D) ``directions``.
    The narrowest comes first, since a Sobol' sequence is most even in its first coordinates.
    """

    centre: Array
    widths: Array
    directions: Array

    @classmethod
    def fitted(cls, scores: Array, weights: Array) -> "Stage":
        """The density of weighted (n, D) scores. A width that may be 1 but for chance is 1."""
        weights = weights / weights.sum()
        centre = weights @ scores
        variances, directions = np.linalg.eigh((weights * (scores - centre).T) @ (scores - centre))
        widths = np.sqrt(np.maximum(variances, 1e-20))
        chance = 1.5 * np.sqrt(len(centre) * (weights @ weights))  # by Marchenko and Pastur's law
        widths = np.where(np.abs(widths - 1) > chance, WIDER * widths, 1.0)
        return cls(centre=centre, widths=widths, directions=directions)

    def moved(self, points: Points) -> Points:
        """Points of this density from plain ones. Their numbers only name their sequences."""
        scores = points.scores.copy()
        count = len(self.centre)
        scores[:, :count] = self.centre + (self.widths * scores[:, :count]) @ self.directions.T
        ids = points.streams + STREAMS * (VIEWS - 1)
        return Points(points.laws, ids, np.clip(scores, -MAX_SCORE, MAX_SCORE), points.weights)

    def ratio(self, points: Points) -> Array:
        """This density over that of the laws."""
        scores = points.scores[:, : len(self.centre)]
        local = (scores - self.centre) @ (self.directions / self.widths)
        logs = np.sum(scores**2 - local**2, axis=1) / 2 - np.log(self.widths).sum()
        return np.exp(np.minimum(logs, 300))


@dataclass(frozen=True, eq=False)
class Window:
    """A narrow window.

    Attributes:
        logarithm: Gives its logarithm at some points.
        peak: The largest that was found.
        stages: The densities that lead there.
        core: Points around the peak.
    """

    logarithm: Callable[[Points], Array]
    peak: float
    stages: list[Stage]
    core: Points

    def covers(self, points: Points) -> Array:
        """1 at the points that lie under it, and 0 at the others."""
        return (self.logarithm(points) > self.peak - RIM).astype(float)


def narrow_windows(
    formulas: Sequence[WindowFormula], predict: Callable[[Points], Array], sequences: Sequences
) -> list[Window]:
    """The formulas that are narrow, where ``predict`` gives the (n, functionals) values."""

    def logarithm(formula: WindowFormula, points: Points) -> Array:
        return formula.logarithm(points.y.T, predict(points).T)

    windows = (narrow_window(partial(logarithm, formula), sequences) for formula in formulas)
    return [window for window in windows if window is not None]


def narrow_window(logarithm: Callable[[Points], Array], sequences: Sequences) -> Window | None:
    """Climb a window. There is none if it is wide, or has no peak."""
    plain = sequences([TRAINING], 0, POOL)
    stages = list[Stage]()
    points = plain
    level = -np.inf
    square = -np.inf
    while True:
        logs = np.nan_to_num(logarithm(points), nan=-1e300, neginf=-1e300, posinf=1e300)
        order = np.argsort(-logs, kind="stable")
        highest = order[: int(HIGHEST * POOL)]
        peak = logs[order[0]]
        if not stages and np.exp(logs - peak).mean() > NARROW:
            return None
        weights = 1 / stages[-1].ratio(points)[highest] if stages else np.ones(len(highest))
        part = special.logsumexp(2 * logs[highest], b=weights)
        square = max(square, part)
        rise = logs[highest[-1]] - level
        level = logs[highest[-1]]
        is_negligible = part < square + np.log(NEGLIGIBLE)
        if is_negligible or peak - level <= CORE or rise < LEAST_RISE or len(stages) == MOST_STAGES:
            break
        stages.append(Stage.fitted(points.scores[highest, :MOST_VARIABLES], weights))
        points = stages[-1].moved(plain)
    if not stages or not (is_negligible or peak - logs[order[AT_PEAK]] <= CORE):
        return None
    return Window(logarithm=logarithm, peak=float(peak), stages=stages, core=points.taking(highest))


class Focus:
    """Points under some windows. With the ordinary points they sample the laws without bias.

    Each stage has as many points as there are ordinary ones. All are weighted by the density of the
    laws over the sum of all densities, which is the balance heuristic.
    """

    def __init__(self, windows: Sequence[Window], sequences: Sequences) -> None:
        self.stages = [stage for window in windows for stage in window.stages]
        self._sequences = sequences

    def weighted(self, points: Points) -> Points:
        """Ordinary points, or those of a stage, with their share of the weight."""
        if not self.stages:
            return points
        return points.weighted(1 / (1 + sum(stage.ratio(points) for stage in self.stages)))

    def pool(self, ordinary: Points, count: int) -> Points:
        """Points whose weights sum to about 1, from ``ordinary`` ones that stand for ``count``."""
        parts = [self.weighted(ordinary), *self.points([TRAINING], count)]
        return joined(parts).weighted(1 / count)

    def points(self, streams: Sequence[int], count: int) -> Iterator[Points]:
        """Blocks of the stages' weighted points, for the first ``count`` of these sequences."""
        step = self._sequences.step(len(streams))
        for first in range(0, count if self.stages else 0, step):
            plain = self._sequences(streams, first, min(first + step, count))
            for stage in self.stages:
                yield self.weighted(stage.moved(plain))
