"""The entry point: check the assumptions, and evaluate the bound."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..assembly.quadrature import Accuracy
from ..equations.linear.discretisation import LinearDiscretisation
from ..expressions import graph
from ..meshes.refinement import users_level
from ..model.limits import deep_stack
from ..model.model import Model
from ..parallel import Layout
from ..results.origin import Origin
from ..results.packing import FOR_A_RUN, make_room
from ..results.result import Result
from ..sparse_grid import Axis, SparseGrid
from ..stochastic.statistic import MEAN
from .assumptions import require_exact_boundary, require_positive
from .bound_terms import BoundTerms, half_width, widening
from .bracket import Bracket
from .diffusion import Diffusion
from .expectation import expectation
from .friedrichs import friedrichs
from .lower_bounds import LowerBounds
from .point_plan import plan_points
from .recognition import boundary_values, recognise
from .refusal import refusal
from .residuals import Residuals
from .rule_refinement import refine_rule
from .sobol_points import SobolPoints


@deep_stack()
def certify(result: Result) -> Bracket:
    """Bounds on the expected goal, with no saturation assumption. Collective over the run's ranks.

    It covers scalar diffusion on triangles or tetrahedra, with Dirichlet and Neumann sides and a
    linear goal. The mesh and parameter errors are bounded together, by fluxes in equilibrium. The
    one step that is not rigorous is the quadrature of explicit functions: it is refined until it
    settles, and its estimated error is added to the width, with a bound on what lies between its
    points.

    Args:
        result: From ``solve``, by either method, converged or not. A loaded result has no forms:
            resume it with ``checkpoint=``, and certify that.

    Raises:
        ValueError: If the theory does not cover the result. The message names the term.

    Example:
        >>> bounds = goasc.certify(result)
        >>> bounds.lower <= 0.02436014 <= bounds.upper  # c ln 2
        True
    """
    if not isinstance(result, Result):
        raise TypeError(f"certify takes the result of solve, not {type(result).__name__}.")
    if result._statistic.kind != MEAN:
        raise refusal(f"the bound is for a mean, and this result is a {result._statistic.kind}.")
    make_room(result._comm, FOR_A_RUN)
    if (origin := result._origin()) is None and result._handover.beyond_bounds:
        raise refusal(f"the bound does not cover {result._handover.beyond_bounds}.")
    if origin is None:
        raise refusal(
            "it was loaded from a file, which does not hold the forms. Resume from the file with "
            "solve(problem, goal, checkpoint=path), and certify what that returns."
        )
    if names := origin.context.model.parameters.correlated:
        raise refusal(f"the bound needs independent variables, and {names} are correlated.")
    problem = recognise(origin.context.model)
    parameters = origin.context.model.parameters
    for name, law in zip(parameters.names, parameters.laws, strict=True):
        if law.discrete:
            raise refusal(
                f"the law of {name} is discrete. Certify a run for each of its values, and "
                "average the bounds."
            )
    layout = Layout(origin.context.model.mesh.comm, result._comm)
    try:
        layout.arrange(origin.space.comm.size)
        with threadpool_limits(1):
            return _bounds(result, origin, problem, layout)
    finally:
        layout.close()


def _bounds(result: Result, origin: Origin, problem: Diffusion, layout: Layout) -> Bracket:
    level = origin.space.level
    grid = origin.grid
    require_positive(problem, level)
    data = problem.data() + boundary_values(level.model)
    sobol = SobolPoints(grid, [datum.node for datum in data])
    plan = plan_points(data, level, sobol)
    residuals = prepare(result, problem, layout, plan.pilot.y)
    require_exact_boundary(residuals, sobol(0, plan.count).y)

    rule, in_space = refine_rule(residuals, plan.pilot, plan.typical)
    integrand = partial(residuals, rule)
    terms, in_parameters = expectation(integrand, residuals.grid, sobol, plan.count)
    named = BoundTerms(*terms)
    proven = half_width(terms)
    product = math.sqrt(named.primal) * math.sqrt(named.dual) / 2
    quadrature = widening(terms, in_space + in_parameters)
    parts = {"residuals": product, "data": proven - product, "quadrature": quadrature}
    half = proven + quadrature
    centre = float(named.centre)
    return layout.world.bcast(Bracket(centre - half, centre + half, parts))


def prepare(result: Result, problem: Diffusion, layout: Layout, y: Array) -> Residuals:
    """The run's samples with their duals, and the constants of the bound, tuned at ``y``."""
    origin = result._origin()
    assert origin is not None
    space = origin.space
    primals = origin.fields
    context = replace(origin.context, layout=layout)
    grid = _with_boundary_variables(origin.grid, context.model)
    if grid.axes is not origin.grid.axes:
        primals = primals[:0]  # they belong to other nodes
    discretisation = LinearDiscretisation(context, space, Accuracy())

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
    k_min = LowerBounds(space.level, problem.coefficient, y)
    return Residuals(problem, layout, space, grid, fields, k_min, constant)


def _with_boundary_variables(grid: SparseGrid, model: Model) -> SparseGrid:
    """The grid, made to hold affine Dirichlet values. A run may not have reached them yet."""
    values = graph.walk(condition.values[0] for condition in model.conditions)
    needed = sorted(((node.value, 1),) for node in values if node.op == "y")
    # Pieces under a logarithm do not hold the variable itself; a plain axis may.
    axes = list(grid.axes)
    for ((m, _),) in filter(grid.is_piecewise, needed):
        if any(piece.frozen or piece.map.power != 1 for piece in axes[m].pieces):
            axes[m] = Axis(axes[m].law)
    if axes != list(grid.axes):
        grid = SparseGrid(axes, [i for i in grid.indices if all(axes[m].has(k) for m, k in i)])
    return grid.on(grid.indices + [index for index in needed if index not in grid.rows])
