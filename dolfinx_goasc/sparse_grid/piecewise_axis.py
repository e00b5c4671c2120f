"""An axis that is cut into pieces, each with its own map, nodes and polynomials."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .laws import SCORES, Law
from .nodes import Axis
from .pieces import MAX_NODES, Piece, pieces
from .piecewise import Map, Piecewise

SPARSE = 0.01  # a density this far below that of the heaviest part is no place for the centre


class PiecewiseAxis:
    """Level 0 is the centre alone, and level l has 2 l + 1 nodes in each piece, or all its atoms.

    Args:
        parts: The pieces, in order.

    Attributes:
        numbering: The (2, nodes) piece of each node, and its place there.
    """

    def __init__(self, parts: Sequence[Piece]) -> None:
        self.pieces = parts
        self.law = parts[0].law
        self.centre = parts[0].centre
        first = next((k for k, piece in enumerate(parts) if piece.holds_centre), -1)
        order = sorted(
            (max((j + 1) // 2, 1), k, j)
            for k, piece in enumerate(parts)
            for j in range(k == first, piece.size)
        )
        table = np.array([(0, first, 0), *order]).T
        self._level_of = table[0]
        self.numbering = table[1:]
        self._levels: dict[int, tuple[Array, Array, Array]] = {}

    @classmethod
    def first(cls, law: Law, kinks: Iterable[float] = ()) -> "PiecewiseAxis":
        """The axis that is cut at the law's gaps and at these values."""
        return cls(pieces(law, np.unique([-np.inf, *law.gaps, *kinks, np.inf]), _centre(law)))

    def state(self) -> list[Any]:
        """The centre and the pieces, as JSON data."""
        rows = ([p.low, p.high, p.map.origin, p.map.power, p.frozen] for p in self.pieces)
        return [self.centre, *rows]

    @classmethod
    def restored(cls, law: Law, state: list[Any]) -> "PiecewiseAxis":
        """The axis that gave this state."""
        centre, *rows = state
        return cls(
            [
                replace(Piece.of(law, low, high, centre), map=Map(origin, power), frozen=frozen)
                for low, high, origin, power, frozen in rows
            ]
        )

    def size(self, level: int) -> int:
        """The number of nodes up to this level."""
        return int(np.searchsorted(self._level_of, level, side="right"))

    def has(self, level: int) -> bool:
        """Whether the level exists, and brings nodes to each piece that is not complete."""
        room = min((p.size for p in self.pieces if not p.is_finite), default=MAX_NODES)
        return bool(level <= self._level_of[-1] and 2 * level < room)

    def completes(self, level: int) -> bool:
        """Whether this level holds every value of the variable."""
        return level >= self._level_of[-1] and all(piece.is_finite for piece in self.pieces)

    def label(self, number: int) -> str:
        """What stands for a node in the key of a point: its value, to the last bit."""
        return float(self._values[number]).hex()

    def values(self, level: int) -> Array:
        """The nodes up to this level, in the variable's own units."""
        return self._values[: self.size(level)]

    nodes = values  # it has no other reference variable

    def hierarchy(self, level: int) -> tuple[Array, Array]:
        """As ``Axis.hierarchy``."""
        return self._maps(level)[:2]

    def by_piece(self, level: int) -> tuple[Array, np.ndarray]:
        """The map from surpluses to each piece's coefficients times its mass, and their pieces."""
        return self._maps(level)[2], np.maximum(self.numbering[0, : self.size(level)], 0)

    @cached_property
    def functions(self) -> Piecewise:
        """Its orthonormal functions."""
        law = self.law
        total = sum(piece.mass for piece in self.pieces)
        if law.atoms is not None:
            table = [np.repeat(law.atoms.steps, 2), np.repeat(law.atoms.values, 2)[1:-1]]
        else:
            jumps = np.add.outer(law.scores(law.gaps), [-1e-7, 1e-7])
            scores = np.union1d(SCORES[np.abs(SCORES) < 8], jumps[np.isfinite(jumps)])
            table = [scores, law.quantiles(scores)]
        quantiles = np.array(table)[:, np.isfinite(table[1])]
        parts = [piece.local(total) for piece in self.pieces]
        return Piecewise(law.low, law.high, quantiles, parts, self.numbering)

    @cached_property
    def _values(self) -> Array:
        return np.array([self.centre, *(self.pieces[k].nodes[j] for k, j in self.numbering.T[1:])])

    def _maps(self, level: int) -> tuple[Array, Array, Array]:
        if level not in self._levels:
            old = self.size(level - 1)
            size = self.size(level)
            surplus = np.eye(size)[old:]
            (spectrum, local) = np.zeros((2, size, size - old))
            for k, piece in enumerate(self.pieces):
                rows = np.flatnonzero(self.numbering[0, :size] == k)
                if not len(new := rows[rows >= old] - old):
                    continue
                misfits, coefficients = piece.hierarchy(len(rows) - len(new), len(rows))
                mass = self.functions.pieces[k].mass
                surplus[np.ix_(new, rows)] = misfits
                local[np.ix_(rows, new)] = mass * coefficients
                spectrum[np.ix_(rows[1:], new)] = np.sqrt(mass) * coefficients[1:]
                spectrum[:, new] += np.outer(self.functions.steps[:size, k], mass * coefficients[0])
            if level == 1:  # the level below is one constant on all pieces
                surplus[:, 0] = -1
            self._levels[level] = surplus, spectrum, local
        return self._levels[level]


def _centre(law: Law) -> float:
    """That of the plain axis, unless the variable does not go there."""
    if law.discrete:
        return law.median
    centre = float(Axis(law).values(0)[0])
    if not len(law.gaps):
        return centre
    y, w = law.measure()
    part = np.searchsorted(law.gaps, y)
    inside = part == np.argmax(np.bincount(part, w).round(9))
    middle = y[inside][np.searchsorted(np.cumsum(w[inside]), 0.499 * w[inside].sum())]
    here, there = law.distribution.pdf(np.array([centre, middle]))
    return centre if here > SPARSE * there else float(middle)
