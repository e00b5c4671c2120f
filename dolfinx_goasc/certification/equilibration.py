"""The fluxes s and t at the grid's points, which balance the load and the goal.

The Lagrange polynomials sum to one. So for a deterministic load, the interpolated flux has the
projected load as its divergence at every y, and not only at the grid's points.
"""

import numpy as np

from ..arrays import Array
from .composite_rule import CompositeRule
from .fluxes import Equilibrator
from .residuals import Residuals, batches


def equilibrated_fluxes(residuals: Residuals, rule: CompositeRule) -> Array:
    """The (2, owned cells, dofs, points) primal and dual fluxes. Collective over the run's ranks.

    All are nearest to their targets in the energy of the central sample. That costs a little
    sharpness and no rigour, and one factorisation serves every point.
    """
    count = residuals.cells.element.values.shape[1]
    centre = residuals.grid.centre[None]
    metric = np.zeros((residuals.space.level.owned, count, count))
    for _, block in rule(centre):
        if block.facet is None:
            k = block.data(residuals.problem.coefficient, centre, {})
            np.add.at(metric, block.cells, block.moments(block.basis / k))
    equilibrator = Equilibrator(residuals.cells, metric)
    try:
        parts = residuals.layout.map(
            lambda rows: np.array([equilibrator(*d) for d in _moments(residuals, rule, rows)]),
            batches(len(residuals.grid)),
        )
    finally:
        equilibrator.close()
    return np.concatenate(parts, axis=3)


def _moments(
    residuals: Residuals, rule: CompositeRule, points: slice
) -> list[tuple[Array, Array, Array]]:
    """The arguments of the ``Equilibrator`` at some of the grid's points: primal, then dual."""
    problem = residuals.problem
    y = residuals.grid.points[points]
    level = residuals.space.level
    fields = [
        residuals.cells.field(residuals.space, field[:, points]) for field in residuals.fields
    ]
    # The components hold the divergence and then the target; the facets hold the outflow.
    inner = np.zeros((2, *fields[0].shape))
    outflow = np.zeros((2, level.owned, level.dim + 1, *fields[0].shape[2:]))
    for rows, block in rule(y):
        at, known = y[rows], {}  # type: ignore[var-annotated]
        for i, side in enumerate([problem.load, problem.goal]):
            if block.facet is not None:
                moments = block.moments(-block.data(side.trace, at, known))
                np.add.at(outflow[i, :, block.facet, :, rows], block.cells, moments)
                continue
            k = block.data(problem.coefficient, at, known)
            central = block.data(problem.coefficient, residuals.grid.centre[None], {})
            gradient = block.values(fields[i][:, 1:, :, rows])
            parts = [block.data(side.density, at, known)] + [
                (block.data(part, at, known) - k * gradient[:, axis]) / central
                for axis, part in enumerate(side.vector)
            ]
            for component, values in enumerate(parts):
                np.add.at(inner[i, :, component, :, rows], block.cells, block.moments(values))
    return [(inner[i, :, 1:], inner[i, :, 0], outflow[i]) for i in range(2)]
