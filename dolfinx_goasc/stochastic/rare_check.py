"""A test of the grid where its points may have met nothing: at rare events and hidden branches."""

import numpy as np

from ..sparse_grid.polynomials import Array
from . import strata
from .grid_control import ParameterError
from .integrand import Integrand
from .margin import MISFIT
from .outline import Outline
from .sequences import TRAINING, Points, Sequences, joined
from .terms import UNSEEN

HITS = 6  # points that are solved in each event
RARE = 8.0  # on their mean misfit: so few weighted points have been three times too low
POOL = 2**14  # points that look for events; each check pays for them
SEARCH = 256  # points that look for a hidden branch: as many as sampling has at least


def unseen_error(
    sequences: Sequences, outline: Outline, found: ParameterError, integrand: Integrand
) -> float:
    """What the interpolant misses where a signal lies far outside its range on the grid.

    Where no signal shows a branch, it is looked for everywhere, and more often in the tails.
    """
    grid, fit = found.full, found.coefficients

    def interpolated(points: Points) -> Array:
        rows = np.array_split(np.arange(len(points)), 1 + len(points) * len(fit) // 2**21)
        return np.concatenate([grid.basis(points.y[own]).T @ fit for own in rows])

    def goal(points: Points) -> Array:
        return outline.outer(points.y.T, interpolated(points)[:, 1:].T)

    def misfits(name: str, parts: list[Points]) -> Array:
        points = joined(parts)
        keys = [(name, number) for number in points.ids.tolist()]
        integrand.solve(dict(zip(keys, points.y, strict=True)))
        return points.weights * np.abs(integrand.outputs(keys)[:, 0] - interpolated(points)[:, 0])

    seen = Points(sequences.laws, np.arange(len(grid)), grid.points, np.ones(len(grid)))
    vars(seen)["y"] = grid.points  # these signals need no scores
    moving = strata.of_features([own for own in outline.watched if own.moves])
    if strata.Strata(sequences, moving, seen, POOL).events:
        return np.inf  # the mesh error there is unknown too, and only sampling looks at that
    fixed = [own for own in outline.watched if not (own.heavy or own.moves)]
    error, signals = 0.0, strata.of_features(fixed)
    if signals := signals + [strata.of_goal(goal, len(grid.axes))] * outline.steep:
        events = strata.Strata(sequences, signals, seen, POOL)
        count = 2 ** int(np.ceil(np.log2(max(events.least(HITS), 1))))
        if parts := list(events.rare([TRAINING], 0, count)):
            error += RARE * misfits("rare", parts).sum() / count
    if outline.hidden:
        tails = strata.Strata(sequences, strata.of_tails(outline.hidden), pool=POOL)
        sizes = misfits("hidden", list(tails.points([TRAINING], 0, SEARCH)))
        error += (MISFIT * sizes.sum() + UNSEEN * sizes.max()) / SEARCH
    return float(error)
