"""A test of the grid where its points may have met nothing: at rare events and hidden branches."""

import numpy as np

from ...arrays import Array
from ..integrand import Integrand
from ..outline import Outline, WindowFormula
from ..sampling import strata
from ..sampling.terms import UNSEEN
from ..sequences import TRAINING, Points, Sequences, joined
from ..windows import CORE, narrow_window
from .control import RESOLVED, ParameterError
from .margin import MISFIT
from .mass_check import NODES
from .random_points import evaluate

HITS = 6  # points that are solved in each event
RARE = 8.0  # on their mean misfit: so few weighted points have been three times too low
POOL = 2**14  # points that look for events; each check pays for them
SEARCH = 256  # points that look for a hidden branch: as many as sampling has at least


def misses_window(sequences: Sequences, formula: WindowFormula, measured: ParameterError) -> bool:
    """Whether a window is narrow, and has too few of the grid's points in its core."""
    grid = measured.full
    fit = measured.coefficients[:, 1:]

    def logarithm(points: Points) -> Array:
        return formula.logarithm(points.y.T, evaluate(grid.basis, fit, points).T)

    if (window := narrow_window(logarithm, sequences)) is None:
        return False
    at_nodes = formula.logarithm(grid.points.T, (grid.basis(grid.points).T @ fit).T)
    return bool(np.sum(at_nodes > window.peak - CORE) < NODES)


def unseen_error(
    sequences: Sequences, outline: Outline, measured: ParameterError, integrand: Integrand
) -> float:
    """What the interpolant misses where a signal lies far outside its range on the grid.

    Where no signal shows a branch, it is looked for everywhere, and more often in the tails.
    """
    grid = measured.full
    fit = measured.coefficients

    def interpolated(points: Points) -> Array:
        rows = np.array_split(np.arange(len(points)), 1 + len(points) * len(fit) // 2**21)
        return np.concatenate([grid.basis(points.y[block]).T @ fit for block in rows])

    def goal(points: Points) -> Array:
        return outline.outer(points.y.T, interpolated(points)[:, 1:].T)

    def solved(name: str, points: Points) -> Array:
        keys = [(name, number) for number in points.ids.tolist()]
        integrand.solve(dict(zip(keys, points.y, strict=True)))
        return integrand.outputs(keys)[:, 0]

    def misfits(name: str, points: Points) -> Array:
        return points.weights * np.abs(solved(name, points) - interpolated(points)[:, 0])

    seen = Points(sequences.laws, np.arange(len(grid)), grid.points, np.ones(len(grid)))
    vars(seen)["y"] = grid.points  # these signals need no scores
    moving = strata.of_features([feature for feature in outline.watched if feature.moves])
    if strata.Strata(sequences, moving, seen, POOL).events:
        return np.inf  # the mesh error there is unknown too, and only sampling looks at that
    fixed = [feature for feature in outline.watched if not (feature.heavy or feature.moves)]
    error = 0.0
    signals = strata.of_features(fixed)
    if outline.steep:
        signals.append(strata.of_goal(goal, len(grid.axes)))
    if signals:
        events = strata.Strata(sequences, signals, seen, POOL)
        count = 2 ** int(np.ceil(np.log2(max(events.least(HITS), 1))))
        if parts := list(events.rare([TRAINING], 0, count)):
            error += RARE * misfits("rare", joined(parts)).sum() / count
    if outline.hidden:
        tails = strata.Strata(sequences, strata.of_tails(outline.hidden), pool=POOL)
        points = joined(list(tails.points([TRAINING], 0, SEARCH)))
        sizes = misfits("hidden", points)
        goals = solved("hidden", points)
        if sizes.sum() > RESOLVED * points.weights @ np.abs(goals - np.median(goals)):
            return np.inf  # the grid has not seen how the goal varies: these may be a peak's flanks
        error += (MISFIT * sizes.sum() + UNSEEN * sizes.max()) / SEARCH
    return float(error)
