"""The facts on which the bounds rest: equilibrium, constants, enclosures and quadrature."""

from mpi4py import MPI

import cases
import numpy as np
import pytest
import ufl
from certify_problems import solve_quietly, square
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.certification.certify import prepare
from dolfinx_goasc.certification.composite_rule import CompositeRule
from dolfinx_goasc.certification.enclosures import Enclosures
from dolfinx_goasc.certification.equilibration import equilibrated_fluxes
from dolfinx_goasc.certification.expansions import legendre
from dolfinx_goasc.certification.expectation import MIN_POINTS, expectation
from dolfinx_goasc.certification.friedrichs import friedrichs
from dolfinx_goasc.certification.lower_bounds import LowerBounds
from dolfinx_goasc.certification.point_plan import plan_points
from dolfinx_goasc.certification.recognition import recognise
from dolfinx_goasc.certification.sobol_points import SobolPoints
from dolfinx_goasc.certification.subdivision import Subdivision
from dolfinx_goasc.elements.pieces import Pieces
from dolfinx_goasc.elements.rules import simplex_rule
from dolfinx_goasc.elements.sites import Sites, State
from dolfinx_goasc.expressions.graph import COMPARISONS, OPERATIONS
from dolfinx_goasc.expressions.intervals import enclose, slope
from dolfinx_goasc.meshes.refinement import users_level
from dolfinx_goasc.model.model import Model
from dolfinx_goasc.parallel import Layout
from dolfinx_goasc.sparse_grid import Axis, SparseGrid

WORLD = MPI.COMM_WORLD


@pytest.fixture
def layout():
    layout = Layout(WORLD, WORLD)
    yield layout
    layout.close()


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), (2, 3), pytest.param(3, 2, marks=pytest.mark.parallel)]
)
@pytest.mark.spread
def test_the_interpolated_flux_is_in_equilibrium_at_random_parameters(dim, degree, layout):
    msh = (
        mesh.create_unit_square(WORLD, 3, 3) if dim == 2 else mesh.create_unit_cube(WORLD, 2, 1, 1)
    )
    u, v, x = cases.symbols(msh, degree)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=2)

    def load(x):  # one degree more than the divergence can match
        return 1 + 5 * (x[0] - x[1] / 3) ** (degree + 1)

    a = ufl.exp(y[0] * x[0] + y[1] * x[1] ** 2) * inner(grad(u), grad(v)) * dx
    problem = goasc.Problem(a, load(x) * v * dx, bcs=[goasc.Dirichlet(0.0, cases.side(msh, 0, 0))])
    result = solve_quietly(problem, problem.u * dx, rtol=1e-8, max_iterations=1)
    points = np.random.default_rng(0).uniform(-1, 1, (5, 2))
    residuals = prepare(result, recognise(result._origin().context.model), layout, points)
    cells, level = residuals.cells, residuals.space.level
    ones = np.ones(level.owned, dtype=int)
    subdivision = Subdivision(residuals.problem, level, ones, points)
    rule = CompositeRule(subdivision, cells.degree, ones - 1)
    expansion = cells.flux(equilibrated_fluxes(residuals, rule)[0] @ residuals.lagrange(points))

    # The projection, by weighted least squares in monomials.
    rule, corners = simplex_rule(dim, 2 * degree + 2), level.corners[: level.owned]
    powers = [p for p in np.ndindex(*[degree + 1] * dim) if sum(p) <= degree]
    monomials, root = np.prod(rule.positions[:, None, 1:] ** powers, axis=2), np.sqrt(rule.weights)
    values = load((rule.positions @ corners).transpose(2, 0, 1))
    projected = (values * root) @ (monomials @ np.linalg.pinv(root[:, None] * monomials)).T
    divergence = legendre(degree + 1, rule.positions) @ expansion[:, 0]
    assert np.abs(divergence - projected[:, :, None]).max(initial=0) < 1e-11
    assert WORLD.allreduce(np.abs(values - projected).max(initial=0), MPI.MAX) > 1e-5
    assert WORLD.allreduce(np.ptp(expansion[:, 1:], axis=3).max(initial=0), MPI.MAX) > 1e-2

    # Green's formula holds only if the normal components are continuous, and zero on Neumann sides.
    test = fem.Function(result.solution._space)
    test.interpolate(lambda p: p[0] * np.sin(7 * p[0] + 5 * p[1] + 3 * p[2]))
    products = cells.volumes[:, None, None, None] * expansion
    products *= cells.field(residuals.space, test.x.array[:, None])
    assert np.abs(WORLD.allreduce(products.sum(axis=(0, 1, 2)))).max() < 1e-13


@pytest.mark.parametrize(("whole", "exact"), [(True, 1 / (np.sqrt(2) * np.pi)), (False, 2 / np.pi)])
def test_the_friedrichs_constant_is_an_upper_bound_within_a_factor_of_four(whole, exact, layout):
    msh, u, v, _ = square(degree=1, cells=8)
    bcs = [goasc.Dirichlet(0.0, None if whole else cases.side(msh, 0, 0))]
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, v * dx, bcs=bcs)
    assert exact < friedrichs(users_level(Model(problem, problem.u * dx), layout)) < 4 * exact


def test_the_lower_bound_lies_below_the_coefficient_and_near_it(layout):
    msh, u, v, x = square(degree=1)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=2)
    data = fem.Function(fem.functionspace(msh, ("Lagrange", 3)))
    data.interpolate(lambda p: np.sin(9 * p[0] * p[1]))
    dip = ufl.exp(-3000 * (x[0] - 0.37) ** 2)
    problem = cases.diffusion(ufl.exp(y[0] * data) * (1.1 - dip * y[1] ** 2), u, v, v * dx)
    model, rng = Model(problem, problem.u * dx), np.random.default_rng(1)
    level, k = users_level(model, layout), recognise(model).coefficient
    points = rng.uniform(-1, 1, (8, 2))
    sites = Sites(level, np.arange(level.owned), rng.dirichlet([0.5] * 3, 2000))
    least = np.array([sites.values([k[0][1]], State(p))[0].min(axis=1) for p in points]).T
    k_min = LowerBounds(level, k, points)(points)
    assert np.all(k_min <= least) and np.all(k_min > least / 4)


ARITY = dict.fromkeys(["add", "multiply", "power", "min", "max", "atan2", *COMPARISONS], 2)
ENDS = st.integers(-3, 3).map(float) | st.floats(-7, 7).map(lambda t: round(t, 3))


@pytest.mark.parametrize("op", sorted(set(OPERATIONS) - {"where", "&&", "||", "!"}))
@settings(max_examples=25, deadline=None, derandomize=True)
@given(ends=st.lists(ENDS, min_size=4, max_size=4), constant=st.booleans())
def test_an_enclosure_holds_every_value(op, ends, constant):
    boxes = [sorted(ends[:2]), [ends[2]] * 2 if constant else sorted(ends[2:])][: ARITY.get(op, 1)]
    with np.errstate(all="ignore"):
        grids = np.meshgrid(*(np.linspace(*box, 61) + 0.0 for box in boxes))
        values = OPERATIONS[op](*grids).astype(float)
    values = values[np.isfinite(values)]
    low, high = enclose(op, *(tuple(np.add(box, 0.0)) for box in boxes))
    slack = 1e-9 * (1 + np.abs(values))
    assert np.all((low <= values + slack) & (values - slack <= high))


INDICATORS = [
    lambda x, y: ufl.conditional(ufl.sqrt(x[0] ** 2 + x[1] ** 2) < 0.6 + y / 9, 1, 0),
    lambda x, y: ufl.conditional(ufl.sin(5 * x[0]) * ufl.exp(x[1]) > ufl.tanh(3 * x[1] - y), 1, 0),
    lambda x, y: ufl.conditional(abs(x[0] - 0.3) + ufl.max_value(x[1], 0.4) ** 3 < 0.5, 1, 0),
]


@pytest.mark.parametrize("indicator", INDICATORS)
def test_the_rarer_branch_takes_no_more_of_a_cell_than_its_share(indicator, layout):
    msh, u, v, x = square(degree=1, cells=12)
    f = indicator(x, goasc.RandomVariable(msh, cases.UNIFORM))
    problem = cases.diffusion(1.0, u, v, f * v * dx)
    model, y = Model(problem, problem.u * dx), np.array([[0.3]])
    cells, field = Pieces.whole(users_level(model, layout)), recognise(model).load.density
    positions = np.random.default_rng(2).dirichlet([1] * 3, 2000)
    taken = cells.values(field[0][1], positions, y[0]).mean(axis=1)
    share = Enclosures(cells, y)(field).minority[:, 0]
    assert np.all(np.minimum(taken, 1 - taken) <= 1.2 * share + 0.002 * (share > 0))
    assert WORLD.allreduce(np.sum(share == 0)) > 0.6 * 288


@pytest.mark.parametrize("op", "exp sin cos sinh cosh ln sqrt tanh erf atan".split())
def test_a_slope_holds_every_difference_quotient(op):
    for ends in (0.2, 0.9), (0.5, 4.0), *[(-1.0, 2.0)] * (op not in ("ln", "sqrt")):
        t, (low, high) = np.linspace(*ends, 50), slope(op, ends)
        quotients = np.diff(OPERATIONS[op](t)) / np.diff(t)
        assert low <= quotients.min() and quotients.max() <= high < np.inf


def test_the_rules_in_space_are_judged_in_a_rare_branch_too(layout):
    msh, u, v, _ = square(degree=1, cells=1)
    y = goasc.RandomVariable(msh, stats.uniform(0, 1), size=2)
    problem = cases.diffusion(1.0, u, v, cases.indicator(y[0] + y[1] > 1.95) * v * dx)
    model = Model(problem, problem.u * dx)
    data, grid = recognise(model).data(), SparseGrid([Axis(stats.uniform(0, 1))] * 2, [()])
    found = plan_points(data, users_level(model, layout), SobolPoints(grid, [d.node for d in data]))
    chance = np.average(found.pilot.y.sum(axis=1) > 1.95, weights=found.pilot.weights)
    assert chance > 0.05**2 / 2 / 4 and found.typical.sum(axis=1).max() > 1.95


def test_an_undecided_condition_encloses_both_branches():
    true, false, unknown = (1.0, 1.0), (0.0, 0.0), (0.0, 1.0)
    for test, expected in (true, (1, 2)), (false, (5, 6)), (unknown, (1, 6)):
        assert enclose("where", test, (1, 2), (5, 6)) == expected
        assert enclose("where", enclose("!", test), (5, 6), (1, 2)) == expected
    assert enclose("&&", unknown, false) == false and enclose("||", unknown, true) == true


def test_the_quadrature_finds_a_mean_that_lies_far_out_in_a_tail():
    """The square of a Hermite polynomial of degree 12 has most of its mass beyond 4 sigma."""
    axis = Axis(stats.norm())
    grid = SparseGrid([axis] * 4, [(), *(((0, level),) for level in range(1, 6))])

    def integrand(y):
        square = axis.law.polynomials(y[:, 0], 13)[12] ** 2
        centre = np.abs(y[:, 0] + y[:, 1]) + (y[:, 1] * y[:, 2] * y[:, 3]) ** 2
        return np.array([centre, square, square, *np.zeros((5, len(y)))])

    terms, errors = expectation(integrand, grid, SobolPoints(grid, []), MIN_POINTS)
    assert abs(terms[0] - (2 / np.sqrt(np.pi) + 1)) <= errors[0] < 0.1
    assert abs(terms[1] - 1) <= errors[1] < 0.3
