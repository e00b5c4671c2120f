"""A goal such as a probability is flat at most points, so its change is that of a mean."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import SIGMOIDS
from ..model.forms import outer
from ..model.model import Model
from ..results.result import Result
from ..results.surrogate import CHUNK
from ..sparse_grid.basis import draw
from ..spatial.discretisation import Discretisation

DRAWS = 4096  # points of the mean, which need no solves
DIFFERENCE_STEP = 0.5  # in standard deviations of the functionals
MAX_EXTRAPOLATION = 3.0  # of a change beyond the pair, in the pair's own half-width

MeanChange = Callable[[Array], float]
"""From a change of the goal's functionals to that of its mean."""


def has_steps(model: Model) -> bool:
    """Whether the model is random, and its goal has a step in the solution's functionals."""
    node = model.goal.outer
    steps = [*node.switches, *(n for n in graph.walk([node]) if n.op in SIGMOIDS)]
    return len(model.parameters) > 0 and any(n.depends & graph.U for n in steps)


def mean_changes(forms: Discretisation, result: Result, pair: Array) -> list[MeanChange]:
    """How the goal's mean over many points follows the functionals, for each of a (2, M) pair.

    The pair is in the independent variables. The functionals' changes at its two points are
    interpolated linearly in their values. Collective over the mesh's ranks.
    """
    origin = result._origin()
    assert origin is not None
    grid = origin.grid
    fields = origin.fields
    model = forms.model
    points = model.parameters.coupled(grid.points)
    fields = [*fields, *map(forms.solution, points[len(fields) :])]
    solved = [forms.functionals(y, u) for y, u in zip(points, fields, strict=True)]
    # A Latin hypercube, since differences of counts are noisy.
    scores = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    rng = np.random.default_rng(0)
    x = np.array([draw(law, rng.permutation(scores)) for law in model.parameters.independent])
    y = model.parameters.coupled(x.T).T
    coefficients = grid.coefficients(np.array(solved))
    blocks = np.array_split(x.T, 1 + DRAWS * len(grid) // CHUNK)
    values = np.hstack([coefficients.T @ grid.basis(block) for block in blocks])
    low, high = np.quantile(values, special.ndtr([-1, 1]), axis=1)
    widths = DIFFERENCE_STEP * (high - low) / 2 + 1e-6 * np.abs(values).max(axis=1) + 1e-300

    first, second = grid.basis(pair).T @ coefficients
    axis = (first - second) / 2 / widths
    offsets = (values.T - (first + second) / 2) / widths
    along = np.clip(
        offsets @ axis / (axis @ axis + DIFFERENCE_STEP), -MAX_EXTRAPOLATION, MAX_EXTRAPOLATION
    )

    def mean(shifts: Array) -> float:
        return float(np.nanmean(outer(model.goal.outer, y, values + shifts)))

    def change(shares: Array, step: Array) -> float:
        if not (size := np.max(np.abs(step) / widths)):
            return 0.0
        wide = step[:, None] / size
        slope = (mean(wide * shares / 2) - mean(-wide * shares / 2)) * size
        return float(slope + (mean(wide) - 2 * mean(0 * wide) + mean(-wide)) * size**2 / 2)

    return [partial(change, 1 + along), partial(change, 1 - along)]
