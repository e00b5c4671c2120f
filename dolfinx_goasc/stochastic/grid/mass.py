"""Points where the mass of a function lies, which a few random points would miss."""

from collections.abc import Hashable
from hashlib import blake2b

import numpy as np

from ...arrays import Array
from ...sparse_grid import SparseGrid
from ..sequences import Points
from .random_points import RandomPoints

POOL = 1024  # plain points of a pool, and as many between the nodes
DEEP = 3  # the level from which an axis may have nodes on a peak
MAX_SCORE = 6.0  # a law's range ends here, at a tail of 1e-9


def pool_between_nodes(grid: SparseGrid, seed: int) -> Points:
    """Points whose weights sum to about 1, and that show all that the grid has resolved.

    Half are plain. Each of the others has one variable between two neighbouring nodes of its axis,
    and all such gaps get equally many, so that a narrow or distant peak has its share.
    """
    laws = [axis.law for axis in grid.axes]
    rng = np.random.default_rng([seed, POOL])
    edges = _node_scores(grid)
    count = POOL // max(len(edges), 1)
    scores = rng.standard_normal((POOL + count * len(edges), len(laws)))
    for k, (m, nodes) in enumerate(edges.items()):
        places = (np.arange(count) + rng.random(count)) / count
        scores[k * count : (k + 1) * count, m] = np.interp(
            places, np.linspace(0, 1, len(nodes)), nodes
        )
    expected = np.full(len(scores), float(POOL))  # points for each unit of probability
    for m, nodes in edges.items():
        gaps = np.concatenate([[np.inf], np.diff(nodes), [np.inf]])
        density = count / (len(nodes) - 1) / gaps[np.searchsorted(nodes, scores[:, m])]
        expected += density * np.sqrt(2 * np.pi) * np.exp(scores[:, m] ** 2 / 2)
    return Points(laws, np.arange(len(scores)), scores, 1 / expected)


def kurtosis(pool: Points, deviations: Array) -> float:
    """The mass of the deviations' square lies on a set whose probability is about 1 over this."""
    squares = (deviations / (np.abs(deviations).max() or 1)) ** 2
    return float(pool.weights @ squares**2 / ((pool.weights @ squares) ** 2 or 1))


def in_proportion(pool: Points, sizes: Array, count: int, beside: int = 0) -> RandomPoints:
    """Up to ``count`` points of a pool, drawn in proportion to their weights times their ``sizes``.

    Their weights make a sum over them an estimate of a mean under the laws. If they stand
    ``beside`` so many plain points, they count only for the part that they sample better.
    """
    density = sizes / (pool.weights @ sizes)
    order = np.argsort(density, kind="stable")  # so that the draws are spread over all heights
    steps = np.cumsum((pool.weights * density)[order])
    draws = order[np.searchsorted(steps, (np.arange(count) + 0.5) / count * steps[-1])]
    rows, repeats = np.unique(draws, return_counts=True)
    points = pool.taking(rows)
    names = (blake2b(scores.tobytes(), digest_size=8).hexdigest() for scores in points.scores)
    keys: list[Hashable] = [("mass", name) for name in names]
    return RandomPoints(keys, points.y, points.t, repeats / (beside + count * density[rows]))


def _node_scores(grid: SparseGrid) -> dict[int, Array]:
    """By variable, the increasing normal scores of the nodes of each deep or piecewise axis."""
    levels: dict[int, int] = {}
    for m, level in (pair for index in grid.rows for pair in index):
        levels[m] = max(levels.get(m, 0), level)
    edges = {}
    for m, level in sorted(levels.items()):
        axis = grid.axes[m]
        if (level >= DEEP or m in grid.piecewise) and not axis.law.discrete:
            scores = np.clip(axis.law.scores(axis.values(level)), -MAX_SCORE, MAX_SCORE)
            edges[m] = np.union1d(scores, [-1.0, 1.0])
    return edges
