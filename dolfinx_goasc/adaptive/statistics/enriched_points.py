"""Under sampling, the few points that get enriched solves. They lie where the goal's mass does."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...sparse_grid.laws import Law
from ...stochastic.grid.inactive import first_active
from ...stochastic.grid.random_points import RandomPoints
from ...stochastic.sampling.strata import Strata
from ...stochastic.sequences import TRAINING, Points, joined

CANDIDATES = 128  # ordinary points to choose from
MOST_RARE = 6  # events that get a point of their own; the others share one

Drawn = list[Any]  # JSON data: for each pair, a number, a weight, and the scores of both points


def drawn(strata: Strata, goal: Callable[[Points], Array], pairs: int, seed: int) -> Drawn:
    """Mirrored pairs, chosen in proportion to the size of the predicted ``goal`` plus its mean.

    Each rare event gets one point too, which is its own partner, and as a rule the same on each
    mesh.
    """
    points = joined(list(strata.points([TRAINING], 0, CANDIDATES)))
    points = points.taking(points.weights > 0)
    groups = np.minimum(strata.stratum(points), MOST_RARE)
    partners = points.scores.copy()
    partners[groups < 0, first_active(len(points.laws)) :] *= -1
    mirrored = Points(points.laws, points.ids, partners, points.weights)
    sizes = np.abs(goal(points)) + np.abs(goal(mirrored))
    sizes += np.average(sizes, weights=points.weights) or 1
    rng = np.random.default_rng(seed)
    chosen = []
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        count = pairs if group < 0 else 1
        masses = np.cumsum(points.weights[rows] * sizes[rows])
        places = (np.arange(count) + (rng.random() if group < 0 else 0.5)) / count
        for k in rows[np.searchsorted(masses, places * masses[-1])]:
            weight = masses[-1] / (sizes[k] * count * CANDIDATES)
            chosen.append(
                [int(points.ids[k]), weight, points.scores[k].tolist(), partners[k].tolist()]
            )
    return chosen


def as_batch(pairs: Drawn, laws: list[Law]) -> RandomPoints:
    """The first points of all pairs, and then their partners."""
    ids, weights, first, second = zip(*pairs, strict=True)
    points = Points(laws, np.tile(ids, 2), np.vstack([first, second]), np.tile(weights, 2) / 2)
    sides = [False] * len(ids) + [a != b for a, b in zip(first, second, strict=True)]
    keys: list[Any] = [("sample", k, side) for k, side in zip(2 * ids, sides, strict=True)]
    return RandomPoints(keys, points.y, points.t, points.weights)
