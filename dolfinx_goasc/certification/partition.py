"""Cells and facets are cut along interfaces, and bisected where the data are not tame."""

from itertools import combinations

import numpy as np

from ..elements.pieces import Pieces
from ..expressions.graph import X
from ..sparse_grid.polynomials import Array
from .blocks import measures
from .diffusion import Field, switches
from .survey import Survey, is_polynomial

BISECTIONS = 46  # per dimension: a piece may shrink to the rounding error of its cell
SINGULAR = 32  # the same near a pole, onto which no quadrature point may be rounded
BULK = 0.25  # a piece is bisected if it hides this share of what the worst one of its cell does
# By dimension: more pieces than meet at a point. While fewer in a cell have no bounds, they may
# be closing in on something small.
UNBOUNDED = {1: 8, 2: 24, 3: 100}


def partition(whole: Pieces, fields: list[Field], y: Array, budgets: np.ndarray) -> Pieces:
    """Simplices that tile cells or facets. It needs no communication.

    Args:
        whole: The cells or facets.
        fields: The data on them.
        y: (n, M) parameters to suit. Interfaces are cut where they lie at the first.
        budgets: For each owned cell, the number of pieces at which it is bisected no further.
    """
    fields = [field for field in fields if not is_polynomial(field, whole)]
    if not (fields and len(whole.cells)):
        return whole
    dim, pieces, count = whole.shapes.shape[1] - 1, whole, whole.level.owned
    hidden = _hidden(pieces, fields, y)
    for step in range(BISECTIONS * dim):
        cells, unbounded, worst = pieces.cells, hidden[:, -1] > 0, np.zeros((count, len(fields)))
        np.maximum.at(worst, cells, hidden[:, :-1])
        marked = (hidden[:, :-1] > BULK * worst[cells]).any(axis=1)
        marked &= np.bincount(cells)[cells] < budgets[cells]
        most = np.maximum(budgets[cells] / 4, UNBOUNDED[dim]) * (step < SINGULAR * dim)
        marked |= unbounded & (np.bincount(cells, unbounded)[cells] < most)
        if not len(rows := np.flatnonzero(marked)):
            break
        pieces, hidden = pieces.bisected(rows), np.vstack([hidden, hidden[rows]])
        rows = np.append(rows, np.arange(len(cells), len(hidden)))
        hidden[rows] = _hidden(pieces.subset(rows), fields, y)
    return _cut(pieces, fields, y)[0]


def _hidden(pieces: Pieces, fields: list[Field], y: Array) -> Array:
    """For each piece, once cut: the integral of each field's deviation from a tame function.

    A last column is positive if some field has no bounds there.
    """
    parts, parents = _cut(pieces, fields, y)
    survey, sizes = Survey(parts, y), measures(parts)
    sums = np.zeros((len(pieces.cells), len(fields) + 1))
    for column, field in enumerate(fields):
        with np.errstate(all="ignore"):
            low, high, gap, share = survey(field)
            if not (bounded := np.isfinite(high - low).all(axis=1)).all():
                low, high, gap, share = survey.estimated(field)
                sums[parents[~bounded], -1] = 1
            np.add.at(sums[:, column], parents, sizes * (gap + share * (high - low)).mean(axis=1))
    return sums


def _cut(pieces: Pieces, fields: list[Field], y: Array) -> tuple[Pieces, np.ndarray]:
    """The pieces, cut where each switch's linear interpolant vanishes, and the parent of each."""
    parents, survey = np.arange(len(pieces.cells)), Survey(pieces, y[:1])
    found = (s for field in fields for _, node in field for s in switches(node) if s.depends & X)
    for switch in dict.fromkeys(found):
        values, shapes, source = survey.at_corners(switch), pieces.shapes, np.arange(len(parents))
        for a, b in combinations(range(shapes.shape[1]), 2):
            rows = np.flatnonzero(np.sign(values[:, a]) * np.sign(values[:, b]) < 0)
            new, t = len(shapes) + np.arange(len(rows)), values[rows, a, None]
            t = t / (t - values[rows, b, None])
            shapes, values = np.vstack([shapes, shapes[rows]]), np.vstack([values, values[rows]])
            source = np.append(source, source[rows])
            shapes[rows, a] = shapes[new, b] = (1 - t) * shapes[rows, a] + t * shapes[rows, b]
            values[rows, a] = values[new, b] = 0
        if len(source) > len(parents):
            pieces = Pieces(pieces.level, pieces.cells[source], shapes, pieces.facet)
            parents, survey = parents[source], Survey(pieces, y[:1])
    return pieces, parents
