"""Quadrature in space: each cell is tiled by pieces, and has a rung on a ladder of rules."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ..elements.pieces import Pieces
from ..elements.rules import simplex_rule
from ..expressions.graph import X, Y
from ..meshes.level import Level
from ..sparse_grid.polynomials import Array
from .blocks import Block
from .diffusion import Diffusion, switches
from .partition import partition

# By dimension and rung: degrees beyond those that square a flux. Each step is long enough to cut an
# error by well over half.
DEGREES = {2: (0, 4, 10, 20, 36), 3: (0, 3, 8, 16)}
FEW = 8  # pieces. A cell that may have more gains only SMALL_DEGREES per rung: they are small.
SMALL_DEGREES = 3
BLOCK = 1024  # points whose values for a batch of parameters stay in the cache
GROUP = 2048  # pieces that are surveyed together


class Tiling:
    """Pieces that tile the owned cells and their boundary facets, cut along all interfaces.

    Args:
        problem, level: What is integrated, and where.
        budgets: The number of pieces into which each owned cell or facet may be bisected.
        y: (n, M) typical parameters, which the pieces suit unless an interface ``moves``.
    """

    def __init__(self, problem: Diffusion, level: Level, budgets: np.ndarray, y: Array) -> None:
        self._level, self.budgets = level, budgets
        self._fields = [[field for _, field in problem.fields(on)] for on in (False, True)]
        self.moves = any(s.depends == X | Y for d in problem.data() for s in switches(d.node))
        self._fixed = [] if self.moves else self._build(y)

    def __call__(self, y: Array) -> list[Pieces]:
        """Those of the cells and of each local facet, at (1, M) parameters."""
        return self._build(y) if self.moves else self._fixed

    def _build(self, y: Array) -> list[Pieces]:
        level, (in_cells, on_facets) = self._level, self._fields
        found = [partition(Pieces.whole(level), in_cells, y, self.budgets)]
        # Without boundary data, the fluxes' dofs on Neumann sides are exactly zero.
        for facet, flags in enumerate(level.facets(None)[: level.owned].T if on_facets else ()):
            whole = Pieces.whole(level, np.flatnonzero(flags), facet)
            found.append(partition(whole, on_facets, y, self.budgets))
        return found


class Cover:
    """Blocks of quadrature points on a tiling.

    Args:
        tiling: The pieces.
        degree: That of the fluxes.
        rungs: Each owned cell's place on the ladder.
    """

    def __init__(self, tiling: Tiling, degree: int, rungs: np.ndarray) -> None:
        self._tiling, self._degree, self._rungs = tiling, degree, rungs
        self._blocks: list[Block] = []

    def __call__(self, y: Array) -> Iterator[tuple[slice, Block]]:
        """Each block, with those of the (batch, M) parameters for which its cuts are right."""
        if self._tiling.moves:
            for rows in (slice(i, i + 1) for i in range(len(y))):
                yield from ((rows, block) for block in self._build(y[rows]))
        else:
            self._blocks = self._blocks or list(self._build(y[:1]))
            yield from ((slice(None), block) for block in self._blocks)

    def size(self, y: Array) -> int:
        """The number of local points at one (M,) parameter value."""
        return sum(block.weights.size for _, block in self(y[None]))

    def _build(self, y: Array) -> Iterator[Block]:
        for pieces in self._tiling(y):
            rungs, counts = self._rungs[pieces.cells], np.bincount(pieces.cells)[pieces.cells]
            ladder = np.array(DEGREES[pieces.level.dim])
            small = np.minimum(counts, self._tiling.budgets[pieces.cells]) > FEW
            extras = np.where(small, SMALL_DEGREES * rungs, ladder[rungs])
            for extra, whole in product(np.unique(extras).tolist(), (True, False)):
                rule = simplex_rule(pieces.shapes.shape[1] - 1, 2 * self._degree + extra)
                rows = np.flatnonzero((extras == extra) & ((counts == 1) == whole))
                step = max(BLOCK // len(rule.weights), 1)
                for first in range(0, len(rows), GROUP):
                    group = pieces.subset(rows[first : first + GROUP])
                    for start in range(0, len(group.cells), step):
                        yield Block(group, rule, self._degree, slice(start, start + step))
