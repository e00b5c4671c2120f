"""Quadrature in space: each cell is subdivided, and has one of a sequence of rules."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ..arrays import Array
from ..elements.rules import simplex_rule
from .quadrature_block import QuadratureBlock
from .subdivision import Subdivision

# By dimension and rule index: degrees beyond those that square a flux. Each step is long enough to
# cut an error by well over half.
EXTRA_DEGREES = {2: (0, 4, 10, 20, 36), 3: (0, 3, 8, 16)}
# A cell that may have more pieces than this gains only so many degrees per rule: they are small.
FEW_PIECES, SMALL_PIECE_DEGREES = 8, 3
BLOCK_POINTS = 1024  # points whose values for a batch of parameters stay in the cache
GROUP_PIECES = 2048  # pieces whose enclosures are computed together


class CompositeRule:
    """Blocks of quadrature points on a subdivision. It needs no communication.

    Args:
        subdivision: The pieces.
        degree: That of the fluxes.
        rule_indices: Each owned cell's index into ``EXTRA_DEGREES``.
    """

    def __init__(self, subdivision: Subdivision, degree: int, rule_indices: np.ndarray) -> None:
        self._subdivision = subdivision
        self._degree = degree
        self._rule_indices = rule_indices
        self._blocks: list[QuadratureBlock] = []

    def __call__(self, y: Array) -> Iterator[tuple[slice, QuadratureBlock]]:
        """Each block, with those of the (batch, M) parameters for which its cuts are right."""
        if self._subdivision.moves:
            for rows in (slice(i, i + 1) for i in range(len(y))):
                yield from ((rows, block) for block in self._build(y[rows]))
        else:
            self._blocks = self._blocks or list(self._build(y[:1]))
            yield from ((slice(None), block) for block in self._blocks)

    def size(self, y: Array) -> int:
        """The number of local points at one (M,) parameter value."""
        return sum(block.weights.size for _, block in self(y[None]))

    def _build(self, y: Array) -> Iterator[QuadratureBlock]:
        for pieces in self._subdivision(y):
            rule_indices = self._rule_indices[pieces.cells]
            counts = np.bincount(pieces.cells)[pieces.cells]
            extra_degrees = np.array(EXTRA_DEGREES[pieces.level.dim])
            small = np.minimum(counts, self._subdivision.max_pieces[pieces.cells]) > FEW_PIECES
            extras = np.where(
                small, SMALL_PIECE_DEGREES * rule_indices, extra_degrees[rule_indices]
            )
            for extra, whole in product(np.unique(extras).tolist(), (True, False)):
                simplex = simplex_rule(pieces.shapes.shape[1] - 1, 2 * self._degree + extra)
                rows = np.flatnonzero((extras == extra) & ((counts == 1) == whole))
                step = max(BLOCK_POINTS // len(simplex.weights), 1)
                for first in range(0, len(rows), GROUP_PIECES):
                    group = pieces.subset(rows[first : first + GROUP_PIECES])
                    for start in range(0, len(group.cells), step):
                        yield QuadratureBlock(
                            group, simplex, self._degree, slice(start, start + step)
                        )
