"""The entry point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from ..assembly.quadrature import Accuracy
from ..expressions import graph
from ..meshes.refinement import users_level
from ..model.model import Model
from ..parallel import Layout
from ..results.result import Origin, Result
from ..sparse_grid import SparseGrid
from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import Discretisation
from .assumptions import require_exact_boundary, require_positive
from .branches import plan
from .diffusion import Diffusion, boundary_values, recognise, refusal
from .enclosures import Floor
from .expectation import expectation
from .fluxes import friedrichs
from .residuals import Residuals, Terms, half_width, widening
from .sampling import Sampler
from .settling import settle


@dataclass(frozen=True, repr=False)
class Bracket:
    """Two numbers between which the expected goal lies. Every rank holds the same.

    Attributes:
        lower, upper: The bounds.
        parts: The shares of the half-width. ``"residuals"`` is the error of the mesh and the grid,
            and ``"data"`` is for what the fluxes cannot balance, with round-off. Both are proven.
            ``"quadrature"`` is the estimated error of evaluating the bound.
    """

    lower: float
    upper: float
    parts: Mapping[str, float]

    def __repr__(self) -> str:
        half = (self.upper - self.lower) / 2
        if not half > 0:
            return f"{self.lower!r} <= E[Q] <= {self.upper!r}"
        # Two digits of the half-width are shown, and the ends are rounded outward.
        last = math.floor(math.log10(half)) - 1
        ends = math.floor(self.lower / 10.0**last), math.ceil(self.upper / 10.0**last)
        lower, upper = (
            f"{end * 10.0**last:.{max(-last, 0)}f}"
            if -12 <= last <= 3
            else f"{Decimal(end).scaleb(last):e}"
            for end in ends
        )
        share = self.parts["quadrature"] / half
        return (
            f"{lower} <= E[Q] <= {upper} "
            f"(half-width {half:.2g}, of which {share:.0%} is estimated quadrature error)"
        )


def certify(result: Result) -> Bracket:
    """Bounds on the expected goal, with no saturation assumption. Collective over the run's ranks.

    It covers scalar diffusion on triangles or tetrahedra, with Dirichlet and Neumann sides and a
    linear goal. The mesh and parameter errors are bounded together, by fluxes in equilibrium. The
    one step that is not rigorous is the quadrature of explicit functions: it is refined until it
    settles, and its estimated error is added to the width, with a bound on what lies between its
    points.

    Args:
        result: From ``solve``, by either method, converged or not.

    Raises:
        ValueError: If the theory does not cover the result. The message names the term.
    """
    if not isinstance(result, Result):
        raise TypeError(f"certify takes the result of solve, not {type(result).__name__}.")
    if (origin := result._origin) is None:
        raise refusal(
            "it was loaded from a file, which does not hold the forms. Resume from the file with "
            "solve(problem, goal, checkpoint=path), and certify what that returns."
        )
    problem = recognise(origin.context.model)
    layout = Layout(origin.context.model.mesh.comm, result._comm)
    try:
        with threadpool_limits(1):
            return _bracket(result, origin, problem, layout)
    finally:
        layout.close()


def _bracket(result: Result, origin: Origin, problem: Diffusion, layout: Layout) -> Bracket:
    level, grid = origin.space.level, origin.grid
    require_positive(problem, level)
    data = problem.data() + boundary_values(level.model)
    sampler = Sampler(grid, [datum.node for datum in data])
    where = plan(data, level, sampler)
    residuals = prepare(result, problem, layout, where.pilot.y)
    require_exact_boundary(residuals, sampler(0, where.count).y)

    cover, in_space = settle(residuals, where.pilot, where.typical)
    integrand = partial(residuals, cover)
    terms, in_parameters = expectation(integrand, residuals.grid, sampler, where.count)
    named, proven = Terms(*terms), half_width(terms)
    product = math.sqrt(named.primal) * math.sqrt(named.dual) / 2
    quadrature = widening(terms, in_space + in_parameters)
    parts = {"residuals": product, "data": proven - product, "quadrature": quadrature}
    half, centre = proven + quadrature, float(named.centre)
    return layout.world.bcast(Bracket(centre - half, centre + half, parts))


def prepare(result: Result, problem: Diffusion, layout: Layout, y: Array) -> Residuals:
    """The run's samples with their duals, and the constants of the bound, tuned at ``y``."""
    assert result._origin is not None
    space, primals = result._origin.space, result.solution._fields
    context = replace(result._origin.context, layout=layout)
    grid = _with_boundary_variables(result._origin.grid, context.model)
    discretisation = Discretisation(context, space, Accuracy())

    def sample(i: int) -> Array:
        system = discretisation.system(grid.points[i])
        u = primals[i] if i < len(primals) else system.primal()
        return np.array([u, system.dual(u)])

    try:
        fields = np.stack(layout.map(sample, range(len(grid))), axis=2)
    finally:
        discretisation.close()
    if not np.isfinite(constant := friedrichs(users_level(context.model, layout))):
        raise refusal("a part of the domain has no Dirichlet facet.")
    floor = Floor(space.level, problem.coefficient, y)
    return Residuals(problem, layout, space, grid, fields, floor, constant)


def _with_boundary_variables(grid: SparseGrid, model: Model) -> SparseGrid:
    """The grid, made to hold affine Dirichlet values. A run may not have reached them yet."""
    values = graph.walk(condition.values[0] for condition in model.conditions)
    needed = sorted(((node.value, 1),) for node in values if node.op == "y")
    return grid.on(grid.indices + [index for index in needed if index not in grid.rows])
