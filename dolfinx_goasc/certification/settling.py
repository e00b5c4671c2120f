"""Quadrature in space, refined cell by cell until its error is a small part of the bracket."""

import numpy as np

from ..model.entities import anywhere
from ..parallel import total
from ..sparse_grid.polynomials import Array
from .cover import DEGREES, Cover
from .diffusion import refusal
from .residuals import Residuals, batches, half_width, widening
from .sampling import Points

SETTLED = 0.05  # the error, as a share of the half-width, at which refinement stops
SAFETY = 2.0  # the finer rule is used, and its error is taken as this many times the last change
CONVERGING = 0.25  # the least fall of an error that has not settled, over the whole ladder
MAX_POINTS = 2_000_000  # per rank, beyond which no rule is refined


def settle(residuals: Residuals, pilot: Points) -> tuple[Cover, Array]:
    """A cover, and the estimated errors of the terms on it. Collective over the run's ranks.

    It leaves ``residuals`` with fluxes that balance the data under that cover's rules.
    """
    level, problem, cells = residuals.space.level, residuals.problem, residuals.cells
    rungs, top, history = np.zeros(level.owned, dtype=int), len(DEGREES[level.dim]) - 1, []
    while True:
        coarse, fine = Cover(problem, cells, rungs), Cover(problem, cells, rungs + 1)
        residuals.equilibrate(fine)
        terms, by_cell = _compare(residuals, coarse, fine, pilot)
        errors = total(level.comm, by_cell.sum(axis=1))
        history.append(widening(terms, errors))
        if history[-1] <= (allowed := SETTLED * half_width(terms)):
            return fine, errors
        matters = [widening(terms, one) > allowed / len(terms) for one in np.diag(errors)]
        large = by_cell > errors[:, None] / (2 * level.cell_count)
        marked = large[matters].any(axis=0) & (rungs + 1 < top)
        full = anywhere(level.mesh, fine.size(pilot.y[0]) > MAX_POINTS)
        if full or len(history) > top or not anywhere(level.mesh, marked):
            break
        rungs = rungs + marked
    converging = history[-1] <= CONVERGING * max(history)
    if not (converging or (full and history[-1] <= half_width(terms))):
        raise refusal(
            "the integrals over the cells do not settle. The coefficient, the load or the goal "
            "is singular, or varies far faster than the mesh. Solve to a tighter tolerance."
        )
    return fine, errors


def _compare(
    residuals: Residuals, coarse: Cover, fine: Cover, pilot: Points
) -> tuple[Array, Array]:
    """Rough expectations of the terms, and of their errors on each owned cell."""
    lagrange, weights = residuals.lagrange(pilot.y), pilot.weights / pilot.weights.sum()

    def task(rows: slice) -> Array:
        old, new = (residuals.by_cell(c, pilot.y[rows], lagrange[:, rows]) for c in (coarse, fine))
        return np.array([new, SAFETY * np.abs(new - old)]) @ weights[rows]

    values, errors = np.sum(residuals.layout.map(task, batches(len(weights))), axis=0)
    return total(residuals.space.comm, values.sum(axis=1)), errors
