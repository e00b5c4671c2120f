"""Cells and facets are cut along interfaces, and bisected where the data are not resolved."""

from itertools import combinations

import numpy as np

from ..arrays import Array
from ..elements.pieces import Pieces
from ..expressions.graph import X, Y
from ..meshes.level import Level
from ..meshes.simplices import split_edges
from .bernstein import is_polynomial
from .diffusion import DataFunction, Diffusion
from .enclosures import Enclosures
from .estimated_enclosures import EstimatedEnclosures
from .graph_queries import switches
from .quadrature_block import measures

BISECTIONS = 46  # per dimension: a piece may shrink to the rounding error of its cell
POLE_BISECTIONS = 32  # the same near a pole, onto which no quadrature point may be rounded
MARKED_SHARE = 0.25  # a piece is bisected if its deviation is this share of the largest in its cell
# By dimension: more pieces than meet at a point. While fewer in a cell have no bounds, they may
# be closing in on something small.
MAX_UNBOUNDED = {1: 8, 2: 24, 3: 100}


class Subdivision:
    """Pieces that tile the owned cells and their boundary facets, cut along all interfaces.

    Args:
        problem, level: What is integrated, and where.
        max_pieces: The number of pieces into which each owned cell or facet may be bisected.
        y: (n, M) typical parameters, which the pieces suit unless an interface ``moves``.
    """

    def __init__(self, problem: Diffusion, level: Level, max_pieces: np.ndarray, y: Array) -> None:
        self._level = level
        self.max_pieces = max_pieces
        self._functions = [
            [function for _, function in problem.functions(on)] for on in (False, True)
        ]
        self.moves = any(s.depends == X | Y for d in problem.data() for s in switches(d.node))
        self._fixed = [] if self.moves else self._build(y)

    def __call__(self, y: Array) -> list[Pieces]:
        """Those of the cells and of each local facet, at (1, M) parameters."""
        return self._build(y) if self.moves else self._fixed

    def _build(self, y: Array) -> list[Pieces]:
        level = self._level
        (in_cells, on_facets) = self._functions
        subdivided = [subdivide(Pieces.whole(level), in_cells, y, self.max_pieces)]
        # Without boundary data, the fluxes' dofs on Neumann sides are exactly zero.
        for facet, flags in enumerate(level.facets(None)[: level.owned].T if on_facets else ()):
            whole = Pieces.whole(level, np.flatnonzero(flags), facet)
            subdivided.append(subdivide(whole, on_facets, y, self.max_pieces))
        return subdivided


def subdivide(
    whole: Pieces, functions: list[DataFunction], y: Array, max_pieces: np.ndarray
) -> Pieces:
    """Simplices that tile cells or facets. It needs no communication.

    Args:
        whole: The cells or facets.
        functions: The data on them.
        y: (n, M) parameters to suit. Interfaces are cut where they lie at the first.
        max_pieces: For each owned cell, the number of pieces at which it is bisected no further.
    """
    functions = [function for function in functions if not is_polynomial(function, whole)]
    if not (functions and len(whole.cells)):
        return whole
    dim = whole.shapes.shape[1] - 1
    pieces = whole
    count = whole.level.owned
    deviations = _deviation_integrals(pieces, functions, y)
    for step in range(BISECTIONS * dim):
        cells = pieces.cells
        unbounded = deviations[:, -1] > 0
        worst = np.zeros((count, len(functions)))
        np.maximum.at(worst, cells, deviations[:, :-1])
        marked = (deviations[:, :-1] > MARKED_SHARE * worst[cells]).any(axis=1)
        marked &= np.bincount(cells)[cells] < max_pieces[cells]
        most = np.maximum(max_pieces[cells] / 4, MAX_UNBOUNDED[dim]) * (
            step < POLE_BISECTIONS * dim
        )
        marked |= unbounded & (np.bincount(cells, unbounded)[cells] < most)
        if not len(rows := np.flatnonzero(marked)):
            break
        pieces = pieces.bisected(rows)
        deviations = np.vstack([deviations, deviations[rows]])
        rows = np.append(rows, np.arange(len(cells), len(deviations)))
        deviations[rows] = _deviation_integrals(pieces.subset(rows), functions, y)
    return _cut(pieces, functions, y)[0]


def _deviation_integrals(pieces: Pieces, functions: list[DataFunction], y: Array) -> Array:
    """For each piece, once cut: the integral of each function's deviation from a resolved one.

    A last column is positive if some function has no bounds there.
    """
    parts, parents = _cut(pieces, functions, y)
    enclosures = Enclosures(parts, y)
    sizes = measures(parts)
    sums = np.zeros((len(pieces.cells), len(functions) + 1))
    for column, function in enumerate(functions):
        with np.errstate(all="ignore"):
            low, high, deviation, minority = enclosures(function)
            if not (bounded := np.isfinite(high - low).all(axis=1)).all():
                low, high, deviation, minority = EstimatedEnclosures(enclosures)(function)
                sums[parents[~bounded], -1] = 1
            np.add.at(
                sums[:, column], parents, sizes * (deviation + minority * (high - low)).mean(axis=1)
            )
    return sums


def _cut(pieces: Pieces, functions: list[DataFunction], y: Array) -> tuple[Pieces, np.ndarray]:
    """The pieces, cut where each switch's linear interpolant vanishes, and the parent of each."""
    parents = np.arange(len(pieces.cells))
    enclosures = Enclosures(pieces, y[:1])
    crossing = (
        s for function in functions for _, node in function for s in switches(node) if s.depends & X
    )
    for switch in dict.fromkeys(crossing):
        values = enclosures.at_corners(switch)
        shapes = pieces.shapes
        source = np.arange(len(parents))
        for a, b in combinations(range(shapes.shape[1]), 2):
            rows = np.flatnonzero(np.sign(values[:, a]) * np.sign(values[:, b]) < 0)
            new = len(shapes) + np.arange(len(rows))
            t = values[rows, a, None]
            t = t / (t - values[rows, b, None])
            shapes = split_edges(shapes, rows, a, b, t)
            values = np.vstack([values, values[rows]])
            source = np.append(source, source[rows])
            values[rows, a] = values[new, b] = 0
        if len(source) > len(parents):
            pieces = Pieces(pieces.level, pieces.cells[source], shapes, pieces.facet)
            parents = parents[source]
            enclosures = Enclosures(pieces, y[:1])
    return pieces, parents
