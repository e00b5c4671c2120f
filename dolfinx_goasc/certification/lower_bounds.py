"""Proven bounds of the data on each cell. Sampling could miss a dip; these cannot."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..arrays import Array
from ..elements.pieces import Pieces
from ..expressions import graph
from ..expressions.graph import X
from ..meshes.level import Level
from ..sparse_grid.laws import Law
from .diffusion import DataFunction
from .support import inside

BISECTIONS = 40  # in a search for a positive bound
MAX_PAIRS = 200_000  # of pieces and boxes of parameters, at which that search gives up
LOOSE = 0.25  # a piece is bisected if its bound is below this share of the value at its centre
LOOSE_BISECTIONS = 4  # few, because at a jump no bisection helps


def lower(pieces: Pieces, function: DataFunction, low: Array, high: Array) -> Array:
    """(pieces, boxes) lower bounds, for boxes of parameters with (boxes, M) corners."""
    bounds, known = np.zeros((len(pieces.cells), len(low))), {}  # type: ignore[var-annotated]
    for region, node in function if len(pieces.cells) else ():
        flags = inside(pieces.level, region, pieces.facet)[pieces.cells, None]
        bounds += np.where(flags, pieces.enclose(node, low, high, known)[0], 0)
    return bounds


class LowerBounds:
    """Lower bounds of a positive function on the owned cells. It needs no communication.

    Args:
        level, function: The mesh and the function.
        y: (n, M) typical parameters, at which the bounds are made reasonably tight.
    """

    def __init__(self, level: Level, function: DataFunction, y: Array) -> None:
        self._function = function
        pieces = Pieces.whole(level)
        for step in range(BISECTIONS):
            share = LOOSE if step < LOOSE_BISECTIONS else 0
            loose = lower(pieces, function, y, y) <= share * lower(pieces.centres(), function, y, y)
            rows = np.flatnonzero(loose.any(axis=1))
            if not 0 < len(rows) * len(y) < MAX_PAIRS:
                break
            pieces = pieces.bisected(rows)
        self._pieces = pieces

    def __call__(self, y: Array) -> Array:
        """The (cells, batch) bounds at (batch, M) parameters. One that fails is not positive."""
        pieces = self._pieces
        least = np.full((self._pieces.level.owned, len(y)), np.inf)
        for _ in range(BISECTIONS):
            bounds = lower(pieces, self._function, y, y)
            failed = (bounds <= 0).any(axis=1)
            np.minimum.at(least, pieces.cells[~failed], bounds[~failed])
            if not 0 < failed.sum() * len(y) < MAX_PAIRS:
                break
            pieces = pieces.subset(failed).bisected(np.arange(failed.sum()))
        return np.zeros_like(least) if failed.any() else least


def exceeds(
    pieces: Pieces, function: DataFunction, laws: Sequence[Law], bound: float, max_score: float
) -> bool:
    """Whether branch and bound proves ``function >= bound`` on the pieces.

    The parameters range over their quantiles for normal scores up to ``max_score``, which may
    be infinite.
    """
    nodes = list(graph.walk(node for _, node in function))
    variables = sorted(node.value for node in nodes if node.op == "y")
    in_space = any(node.depends & X for node in nodes)
    scores = np.tile([[[-max_score]], [[max_score]]], (1, 1, len(laws)))  # (ends, boxes, M)
    for step in range(BISECTIONS):
        ends = np.zeros(scores.shape)
        for m in variables:
            ends[:, :, m] = laws[m].quantiles(scores[:, :, m])
        failed = ~(lower(pieces, function, *ends) >= bound)
        if not failed.any():
            return True
        pieces = pieces.subset(failed.any(axis=1))
        scores = scores[:, failed.any(axis=0)]
        if len(pieces.cells) * scores.shape[1] > MAX_PAIRS:
            break
        if variables and (step % 2 or not in_space):
            m = variables[step // (1 + in_space) % len(variables)]
            left = scores.copy()
            right = scores.copy()
            left[1, :, m] = right[0, :, m] = special.ndtri(
                special.ndtr(scores[:, :, m]).mean(axis=0)
            )
            scores = np.concatenate([left, right], axis=1)
        elif in_space:
            pieces = pieces.bisected(np.arange(len(pieces.cells)))
    return False
