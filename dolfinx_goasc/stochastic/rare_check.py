"""A test of the grid at the rare events that the formulas show and that its points have not met."""

import numpy as np

from ..sparse_grid import SparseGrid
from ..sparse_grid.polynomials import Array
from . import strata
from .grid_control import MISFIT
from .integrand import Integrand
from .outline import Outline
from .sequences import TRAINING, Points, Sequences, joined

HITS = 6  # points that are solved in each event
POOL = 2**14  # points that look for events; each check pays for them


def unseen_error(
    sequences: Sequences, outline: Outline, grid: SparseGrid, fit: Array, integrand: Integrand
) -> float:
    """What the interpolant misses where a signal lies far outside its range on the grid.

    Args:
        sequences: In the grid's variables.
        outline: What the formulas show.
        grid, fit: The solved points, and the (points, outputs) coefficients of their interpolant.
        integrand: The present one.
    """

    def interpolated(points: Points) -> Array:
        blocks = np.array_split(points.y, 1 + len(points) * len(fit) // 2**21)
        return np.concatenate([grid.basis(y).T @ fit for y in blocks])

    def goal(points: Points) -> Array:
        return outline.outer(points.y.T, interpolated(points)[:, 1:].T)

    signals = [own for own in strata.of_features(outline) if not own.heavy]
    signals += [strata.of_goal(goal, len(grid.axes))] * outline.steep
    if not signals:
        return 0.0
    seen = Points(sequences.laws, np.arange(len(grid)), grid.points, np.ones(len(grid)))
    vars(seen)["y"] = grid.points  # signals of the formulas need no scores
    found = strata.Strata(sequences, signals, seen, POOL)
    count = 2 ** int(np.ceil(np.log2(max(found.least(HITS), 1))))
    if not (parts := list(found.rare([TRAINING], 0, count))):
        return 0.0
    points = joined(parts)
    keys = [("rare", number) for number in points.ids.tolist()]
    integrand.solve(dict(zip(keys, points.y, strict=True)))
    misfits = integrand.outputs(keys)[:, 0] - interpolated(points)[:, 0]
    return float(MISFIT * points.weights @ np.abs(misfits) / count)
