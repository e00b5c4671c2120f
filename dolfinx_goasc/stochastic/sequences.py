"""Scrambled Sobol' sequences. A point is known by a number, and is the same in every process."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..arrays import Array
from ..errors import ExhaustedError
from ..sparse_grid.laws import Law

REPLICATES = 16  # independent sequences, whose scatter gives the bar
ALL = range(REPLICATES)
TRAINING = REPLICATES  # one more, for all that is fitted or chosen
STREAMS, VIEWS = 32, 16  # room in a point's number for its sequence and its widening
BITS = 30
CHUNK = 2**18  # numbers in one block of points, whose tables then stay in the cache


@dataclass(frozen=True, eq=False)
class Points:
    """Weighted points.

    Attributes:
        laws: One for each of the M independent variables.
        ids: The (n,) numbers of the points.
        scores: Their (n, M) standard normal scores.
        weights: Their (n,) weights, which are 1 for plain sampling.
    """

    laws: Sequence[Law]
    ids: np.ndarray
    scores: Array
    weights: Array

    def __len__(self) -> int:
        """The number of points."""
        return len(self.ids)

    @cached_property
    def y(self) -> Array:
        """The (n, M) values of the variables."""
        return self._by_law(Law.quantiles)

    @cached_property
    def t(self) -> Array:
        """The (n, M) values of the laws' reference variables."""
        return self._by_law(Law.from_scores)

    @cached_property
    def tables(self) -> dict[Hashable, dict[int, Array]]:
        """Room for the values of functions of each variable, which several fits share."""
        return {}

    @property
    def streams(self) -> np.ndarray:
        """Each point's sequence."""
        return split(self.ids)[0]

    @property
    def plain(self) -> np.ndarray:
        """Flags on the points that follow the laws themselves."""
        return split(self.ids)[1] == 0

    def taking(self, rows: np.ndarray | slice) -> "Points":
        """Some of the points."""
        points = Points(self.laws, self.ids[rows], self.scores[rows], self.weights[rows])
        vars(points).update({name: vars(self)[name][rows] for name in {"y", "t"} & set(vars(self))})
        return points

    def weighted(self, factors: Array | float) -> "Points":
        """The same points, with their weights multiplied."""
        points = copy(self)  # with the values that it has computed
        vars(points)["weights"] = self.weights * factors
        return points

    def _by_law(self, function: Callable[[Law, Array], Array]) -> Array:
        if len(laws := set(self.laws)) == 1:
            return function(self.laws[0], self.scores)
        values = np.empty_like(self.scores)
        for law in laws:
            columns = np.flatnonzero([other is law for other in self.laws])
            values[:, columns] = function(law, self.scores[:, columns])
        return values


def split(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's sequence, its widening, and its place in the sequence."""
    return ids % STREAMS, ids // STREAMS % VIEWS, ids // (STREAMS * VIEWS)


def joined(parts: Sequence[Points]) -> Points:
    """All points of one or more parts."""
    columns = zip(*((part.ids, part.scores, part.weights) for part in parts), strict=True)
    return Points(parts[0].laws, *map(np.concatenate, columns))


class Sequences:
    """The sequences of one run, in its independent variables."""

    def __init__(self, laws: Sequence[Law], seed: int = 0) -> None:
        self.laws = laws
        self._seed = seed
        self._engines: dict[int, qmc.Sobol] = {}

    def __call__(self, streams: Sequence[int], start: int, stop: int, view: int = 0) -> Points:
        """A stretch of each of these sequences. ``view`` only goes into the points' numbers."""
        ids = np.add.outer(streams, STREAMS * (view + VIEWS * np.arange(start, stop))).ravel()
        uniform = np.vstack([self._stretch(stream, start, stop) for stream in streams])
        scores = special.ndtri(uniform + 2.0 ** -(BITS + 1))
        return Points(self.laws, ids, scores, np.ones(len(ids)))

    def step(self, streams: int) -> int:
        """The longest stretch, a power of two, that fits a block for this many sequences."""
        return 2 ** int(np.log2(max(CHUNK // (streams * np.clip(len(self.laws), 16, 128)), 1)))

    def _stretch(self, stream: int, start: int, stop: int) -> Array:
        if len(self.laws) > qmc.Sobol.MAXDIM:
            raise ExhaustedError(f"Sampling takes at most {qmc.Sobol.MAXDIM:,} variables.")
        if stream not in self._engines:
            rng = np.random.default_rng([self._seed, stream])
            self._engines[stream] = qmc.Sobol(len(self.laws), bits=BITS, rng=rng)
        engine = self._engines[stream]
        if engine.num_generated > start:
            engine.reset()
        if engine.num_generated < start:
            engine.fast_forward(start - engine.num_generated)
        return engine.random(stop - start)
