"""Orthonormal functions that are polynomials piece by piece, held as plain numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .polynomials import Polynomials


@dataclass(frozen=True)
class Map:
    """A piece's variable t: a power of the distance from an origin, or for power 0 its logarithm.

    For power 1 the distance keeps its sign, and the origin may lie inside the piece.
    """

    origin: float = 0.0
    power: float = 1.0

    def __call__(self, y: Array) -> Array:
        """The values of t."""
        if self.power == 1:
            return y - self.origin
        distance = np.abs(y - self.origin)
        with np.errstate(divide="ignore", over="ignore"):
            return distance**self.power if self.power else np.log(distance)


@dataclass(frozen=True, eq=False)
class Local:
    """The polynomials of one piece, in (t - shift) / scale.

    Attributes:
        edge: The piece holds the values above the last piece's edge, up to this one.
        mass: Its probability.
        first, last: The range of its values. Outside it the polynomials are held constant.
    """

    edge: float
    mass: float
    first: float
    last: float
    shift: float
    scale: float
    map: Map
    polynomials: Polynomials

    def __call__(self, y: Array, count: int) -> Array:
        """The (count, len(y)) values, orthonormal under the law given the piece."""
        t = self.map(np.clip(y, self.first, self.last))
        return self.polynomials((t - self.shift) / self.scale, count)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """The orthonormal functions of a piecewise axis, one for each node. The first is 1.

    A piece's later nodes stand for its own polynomials, which vanish elsewhere. Its first node
    stands for a step: its contrast with the pieces that are numbered before it.

    Attributes:
        low, high: The law's support.
        quantiles: Normal scores and the law's values there, (2, n), to be joined by lines.
        numbering: The (2, nodes) piece and degree of each. A centre in no piece has piece -1.
    """

    low: float
    high: float
    quantiles: Array
    pieces: Sequence[Local]
    numbering: np.ndarray

    def __call__(self, y: Array, count: int) -> Array:
        """Values of the first ``count`` functions, of shape (count, len(y))."""
        where = np.searchsorted([piece.edge for piece in self.pieces[:-1]], y)
        values = self.steps[:count, where]
        (pieces, degrees) = self.numbering[:, :count]
        for k, piece in enumerate(self.pieces):
            if len(rows := np.flatnonzero((pieces == k) & (degrees > 0))):
                columns = np.flatnonzero(where == k)
                local = piece(y[columns], len(rows) + 1)[1:]
                values[np.ix_(rows, columns)] = local / np.sqrt(piece.mass)
        return values

    @cached_property
    def steps(self) -> Array:
        """The (nodes, pieces) means of the functions on each piece."""
        pieces, degrees = self.numbering
        steps = np.zeros((len(pieces), len(self.pieces)))
        before = 0.0
        earlier = list[int]()
        for node in np.flatnonzero((degrees == 0) & (pieces >= 0)):
            mass = self.pieces[k := pieces[node]].mass
            if earlier:
                steps[node, earlier] = -np.sqrt(mass / before / (before + mass))
                steps[node, k] = np.sqrt(before / mass / (before + mass))
            before = before + mass
            earlier = [*earlier, k]
        steps[0] = 1
        return steps
