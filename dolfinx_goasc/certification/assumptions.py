"""The assumptions that the forms' structure does not settle. All checks are collective."""

from mpi4py import MPI

import numpy as np

from ..model import graph
from ..model.entities import anywhere
from ..model.graph import ZERO, Node, X, Y
from ..parallel import total
from ..sparse_grid.polynomials import Array
from ..spatial.bounds import Pieces
from ..spatial.cutting import Cutter
from ..spatial.level import Level
from ..spatial.quadrature import Patch, Rule, simplex_rule
from ..spatial.sites import State
from .cover import Block
from .diffusion import Diffusion, Field, refusal
from .enclosures import exceeds, has_value_in_cells, lower
from .expectation import FIRST, LAST
from .residuals import ROUND_OFF, Residuals, batches
from .sampling import REACH, REPLICATES, Sampler

HITS = 32  # random points that a branch needs before the replicates' spread can speak for it
CELLS = 64  # searched at once for a branch


def require_positive(problem: Diffusion, level: Level) -> None:
    """Refuse a coefficient that is not proven positive, bar the very ends of the laws' supports."""
    k, laws = problem.coefficient, level.model.parameters.laws
    proven = exceeds(level, k, laws, 0.0, np.inf) and exceeds(level, k, laws, 1e-300, REACH)
    if anywhere(level.mesh, not proven):
        raise refusal(
            "the coefficient could not be proven positive everywhere, for all values that the "
            "random variables can take. Use bounded or positive laws, or write it as an exp."
        )


def points_for_branches(problem: Diffusion, level: Level, sampler: Sampler) -> int:
    """The number of random points that sees every branch of the data often enough.

    A branch that interval arithmetic cannot rule out, and that quadrature would miss, is refused.
    """
    count = FIRST
    for switch, name in (problem.switches(False) | problem.switches(True)).items():
        if not has_value_in_cells(switch):
            continue
        for side in switch, graph.multiply(graph.number(-1), switch):
            while not (seen := _seen(side, level, sampler(0, count).y)) and switch.depends & Y:
                if count >= LAST or _ruled_out(side, level, sampler):
                    break
                count *= 2
            if not (seen or _ruled_out(side, level, sampler)):
                raise refusal(
                    f"{name} has a branch (of a conditional, abs, min or max) that is taken too "
                    "rarely, or in too small a region, for quadrature to find it. Refine the "
                    "first mesh there, or remove the branch if it is never taken."
                )
    return count


def _seen(side: Node, level: Level, y: Array) -> bool:
    """Whether enough parameters make ``side`` negative where the cutter looks for interfaces."""
    if not side.depends & X:
        with np.errstate(all="ignore"):
            values = graph.evaluate(side, {}, lambda leaf: y[:, leaf.value])
        return bool(not side.depends or np.sum(values < 0) >= HITS)
    y, needed = (y, HITS) if side.depends & Y else (y[:1], 1)
    lattice = Cutter(level, None, [], State(y[0])).lattice
    rule, hits = Rule(lattice, np.ones(len(lattice))), 0
    groups = np.split(np.arange(level.owned), range(CELLS, level.owned, CELLS))
    blocks = [Block(Patch(level, cells, rule), 0) for cells in groups if len(cells)]
    for rows in batches(len(y)):
        found = np.zeros(len(y[rows]), dtype=bool)
        for block in blocks:
            found |= np.any(block.data([(None, side)], y[rows], {}) < 0, axis=(0, 1))
        if (hits := hits + total(level.comm, found, MPI.MAX).sum()) >= needed:
            return True
    return False


def _ruled_out(side: Node, level: Level, sampler: Sampler) -> bool:
    """Whether ``side`` is proven never to be negative, up to its own rounding error."""
    field: Field = [(None, side)]
    y = sampler(0, REPLICATES).y[:1]
    typical = np.abs(lower(Pieces.whole(level).centres(), field, y, y))
    scale = total(level.comm, typical[np.isfinite(typical)].max(initial=0), MPI.MAX)
    laws = level.model.parameters.laws
    return not anywhere(level.mesh, not exceeds(level, field, laws, -ROUND_OFF * scale, REACH))


def require_exact_boundary(residuals: Residuals, y: Array) -> None:
    """Refuse unless the interpolant meets the Dirichlet values, at the (n, M) parameters."""
    level, degree = residuals.space.level, residuals.cells.degree
    if all(condition.values[0] == ZERO for condition in level.model.conditions):
        return
    checks, taken = [], np.zeros((level.owned, level.dim + 1), dtype=bool)
    for condition in reversed(level.model.conditions):
        value, facets = condition.values[0], level.facets(condition.region)[: level.owned] & ~taken
        if any(switch.depends & Y for switch in value.switches):
            raise refusal("a Dirichlet value has a kink or a jump in the random variables.")
        taken |= facets
        switches = [s for s in reversed(value.switches) if s.depends & X]
        for facet in np.flatnonzero(facets.any(axis=0)).tolist():
            cutter = Cutter(level, facet, switches, State(y[0]))
            cells, pieces = cutter.pieces(np.flatnonzero(facets[:, facet]), 0)
            rule = simplex_rule(level.dim, 2 * degree + 8, facet)
            checks.append((Block(Patch(level, cells, rule, facet, pieces), degree), value))

    lagrange, samples = residuals.lagrange(y), residuals.fields[0]
    # An interpolant is known no better than the sum of its terms' sizes allows.
    sizes = total(level.comm, np.abs(samples).max(axis=0, initial=0), MPI.MAX) @ np.abs(lagrange)
    missed = False
    for rows in batches(len(y)):
        u = residuals.cells.field(residuals.space, samples @ lagrange[:, rows])[:, :1]
        for block, value in checks:
            gap = block.values(u)[:, 0] - block.data([(None, value)], y[rows], {})
            missed |= not np.all(np.abs(gap) <= ROUND_OFF * sizes[rows])
    if anywhere(level.mesh, missed):
        raise refusal(
            "the solution does not meet a Dirichlet value exactly. The values must be continuous, "
            f"of degree at most {residuals.space.degree} on each facet, and polynomials in the "
            "random variables that the grid reproduces. Or subtract a function that has these "
            "values from the unknown, which moves them into the load."
        )
