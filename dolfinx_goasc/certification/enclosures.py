"""Proven bounds of the data on each cell. Sampling could miss a dip; these cannot."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..elements.pieces import Pieces
from ..expressions import graph
from ..expressions.graph import X
from ..meshes.level import Level
from ..sparse_grid.laws import Law
from ..sparse_grid.polynomials import Array
from .diffusion import Datum, Field

BISECTIONS = 40  # in a search for a positive bound
PAIRS = 200_000  # of pieces and boxes of parameters, at which that search gives up
LOOSE = 0.25  # a piece is bisected if its bound is below this share of the value at its centre
LOOSE_BISECTIONS = 4  # few, because at a jump no bisection helps


def lower(pieces: Pieces, field: Field, low: Array, high: Array) -> Array:
    """(pieces, boxes) lower bounds, for boxes of parameters with (boxes, M) corners."""
    bounds, known = np.zeros((len(pieces.cells), len(low))), {}  # type: ignore[var-annotated]
    for region, node in field if len(pieces.cells) else ():
        flags = inside(pieces.level, region, pieces.facet)[pieces.cells, None]
        bounds += np.where(flags, pieces.enclose(node, low, high, known)[0], 0)
    return bounds


class Floor:
    """Lower bounds of a positive field on the owned cells. It needs no communication.

    Args:
        level, field: The mesh and the field.
        y: (n, M) typical parameters, at which the bounds are made reasonably tight.
    """

    def __init__(self, level: Level, field: Field, y: Array) -> None:
        self._field, pieces = field, Pieces.whole(level)
        for step in range(BISECTIONS):
            share = LOOSE if step < LOOSE_BISECTIONS else 0
            loose = lower(pieces, field, y, y) <= share * lower(pieces.centres(), field, y, y)
            rows = np.flatnonzero(loose.any(axis=1))
            if not 0 < len(rows) * len(y) < PAIRS:
                break
            pieces = pieces.bisected(rows)
        self._pieces = pieces

    def __call__(self, y: Array) -> Array:
        """The (cells, batch) bounds at (batch, M) parameters. One that fails is not positive."""
        pieces, floor = self._pieces, np.full((self._pieces.level.owned, len(y)), np.inf)
        for _ in range(BISECTIONS):
            bounds = lower(pieces, self._field, y, y)
            failed = (bounds <= 0).any(axis=1)
            np.minimum.at(floor, pieces.cells[~failed], bounds[~failed])
            if not 0 < failed.sum() * len(y) < PAIRS:
                break
            pieces = pieces.subset(failed).bisected(np.arange(failed.sum()))
        return np.zeros_like(floor) if failed.any() else floor


def exceeds(pieces: Pieces, field: Field, laws: Sequence[Law], bound: float, reach: float) -> bool:
    """Whether branch and bound proves ``field >= bound`` on the pieces.

    The parameters range over their quantiles for normal scores up to ``reach``, which may be
    infinite.
    """
    nodes = list(graph.walk(node for _, node in field))
    variables = sorted(node.value for node in nodes if node.op == "y")
    in_space = any(node.depends & X for node in nodes)
    scores = np.tile([[[-reach]], [[reach]]], (1, 1, len(laws)))  # (ends, boxes, M)
    for step in range(BISECTIONS):
        ends = np.zeros(scores.shape)
        for m in variables:
            ends[:, :, m] = laws[m].quantiles(scores[:, :, m])
        failed = ~(lower(pieces, field, *ends) >= bound)
        if not failed.any():
            return True
        pieces, scores = pieces.subset(failed.any(axis=1)), scores[:, failed.any(axis=0)]
        if len(pieces.cells) * scores.shape[1] > PAIRS:
            break
        if variables and (step % 2 or not in_space):
            m = variables[step // (1 + in_space) % len(variables)]
            left, right = scores.copy(), scores.copy()
            left[1, :, m] = right[0, :, m] = special.ndtri(
                special.ndtr(scores[:, :, m]).mean(axis=0)
            )
            scores = np.concatenate([left, right], axis=1)
        elif in_space:
            pieces = pieces.bisected(np.arange(len(pieces.cells)))
    return False


def support(level: Level, datum: Datum) -> list[Pieces]:
    """The owned cells on which a graph counts, or their facets: one entry for each local facet."""
    facets = list(range(level.dim + 1)) if datum.on_facets else [None]
    return [Pieces.whole(level, np.flatnonzero(inside(level, datum.region, f)), f) for f in facets]


def inside(level: Level, region: int | None, facet: int | None = None) -> np.ndarray:
    """Which owned cells lie in a region, or have this local facet in it."""
    if facet is not None:
        return level.facets(region)[: level.owned, facet]
    flags = np.zeros(level.owned, dtype=bool)
    flags[level.cells(region)] = True
    return flags
