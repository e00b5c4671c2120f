"""The assumptions that the forms' structure does not guarantee. All checks are collective."""

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..elements.pieces import Pieces
from ..elements.rules import simplex_rule
from ..expressions.graph import ZERO, Y
from ..meshes.level import Level
from ..parallel import total
from ..topology import anywhere
from .bernstein import is_polynomial
from .bound_terms import ROUND_OFF
from .diffusion import DataFunction, Diffusion
from .enclosures import Enclosures
from .graph_queries import switches
from .importance_density import MAX_SCORE
from .lower_bounds import exceeds
from .quadrature_block import QuadratureBlock
from .refusal import refusal
from .residuals import BATCH, Residuals, batches
from .subdivision import subdivide

MAX_PIECES = 256  # into which a Dirichlet facet may be bisected, to show that it meets its value


def require_positive(problem: Diffusion, level: Level) -> None:
    """Refuse a coefficient that is not proven positive, bar the very ends of the laws' supports."""
    k = problem.coefficient
    laws = level.model.parameters.laws
    cells = Pieces.whole(level)
    proven = exceeds(cells, k, laws, 0.0, np.inf) and exceeds(cells, k, laws, 1e-300, MAX_SCORE)
    if anywhere(level.mesh, not proven):
        raise refusal(
            "the coefficient could not be proven positive everywhere, for all values that the "
            "random variables can take. Use bounded or positive laws, or write it as an exp."
        )


def require_exact_boundary(residuals: Residuals, y: Array) -> None:
    """Refuse unless the interpolant meets the Dirichlet values, at the (n, M) parameters.

    It is compared with them at points, on pieces where enclosures show that nothing lies between.
    """
    level = residuals.space.level
    degree = residuals.cells.degree
    if all(condition.values[0] == ZERO for condition in level.model.conditions):
        return
    if not any(condition.values[0].depends & Y for condition in level.model.conditions):
        y = y[:BATCH]
    checks = []
    taken = np.zeros((level.owned, level.dim + 1), dtype=bool)
    rule = simplex_rule(level.dim - 1, 2 * degree + 8)
    max_pieces = np.full(level.owned, MAX_PIECES)
    for condition in reversed(level.model.conditions):
        value: DataFunction = [(None, condition.values[0])]
        facets = level.facets(condition.region)[: level.owned] & ~taken
        if any(switch.depends & Y for switch in switches(condition.values[0])):
            raise refusal("a Dirichlet value has a kink or a jump in the random variables.")
        taken |= facets
        for facet in np.flatnonzero(facets.any(axis=0)).tolist():
            whole = Pieces.whole(level, np.flatnonzero(facets[:, facet]), facet)
            pieces = subdivide(whole, [value], y[:BATCH], max_pieces)
            checks.append((QuadratureBlock(pieces, rule, degree), value))

    lagrange = residuals.lagrange(y)
    samples = residuals.fields[0]
    # An interpolant is known no better than the sum of its terms' sizes allows.
    sizes = total(level.comm, np.abs(samples).max(axis=0, initial=0), MPI.MAX) @ np.abs(lagrange)
    missed = False
    for rows in batches(len(y)):
        u = residuals.cells.field(residuals.space, samples @ lagrange[:, rows])[:, :1]
        for block, value in checks:
            misfit = block.values(u)[:, 0] - block.data(value, y[rows], {})
            missed |= not np.all(np.abs(misfit) <= ROUND_OFF * sizes[rows])
            if not (missed or is_polynomial(value, block.pieces)):
                low, high, deviation, minority = Enclosures(block.pieces, y[rows])(value)
                missed |= not np.all(
                    np.where(minority > 0, high - low, deviation) <= ROUND_OFF * sizes[rows]
                )
    if anywhere(level.mesh, missed):
        raise refusal(
            "the solution does not meet a Dirichlet value exactly. The values must be continuous, "
            f"of degree at most {residuals.space.degree} on each facet, and polynomials in the "
            "random variables that the grid reproduces. Or subtract a function that has these "
            "values from the unknown, which moves them into the load."
        )
