"""The manual's recipes against closed forms, and the derivatives of nonlinear goals."""

import basix.ufl
import cases
import numpy as np
import pytest
import ufl
from cases import symbols
from certify_problems import mapped_square
from dolfinx import fem, mesh
from manual import ROOT, blocks
from numpy import cos, pi, sin
from scipy import integrate, special, stats
from small_problems import WORLD, assembled, assert_covers, solve

import dolfinx_goasc as goasc
from dolfinx_goasc.assembly.compiler import Compiler
from dolfinx_goasc.assembly.quadrature import Accuracy
from dolfinx_goasc.elements.space import Space
from dolfinx_goasc.equations.linear.discretisation import LinearDiscretisation
from dolfinx_goasc.meshes.refinement import first_level
from dolfinx_goasc.model.model import Model
from dolfinx_goasc.parallel import Layout
from dolfinx_goasc.spatial.context import Context


@pytest.fixture(scope="module")
def page():
    """The page's names. Its solution is u = 1 - x + sin(πx) (1 + cos(πy)) / k."""
    names = {}
    exec("\n".join(blocks(ROOT / "docs/guides/goals.md", "python")), names)
    return names


def over_k(function):
    return integrate.quad(function, 1, 2, epsabs=1e-13)[0]


def average(k):
    return 0.5 + 2 / pi * (1 + sin(0.3 * pi) / (0.3 * pi)) / k


def damping(wavenumber, radius):
    """The factor by which the bump in the plane scales a plane wave."""

    def moment(w):
        return integrate.quad(lambda r: r * np.exp(1 / (r * r - 1)) * special.j0(w * r), 0, 1)[0]

    return moment(wavenumber * radius) / moment(0)


def across(radius):
    return damping(pi, radius) + damping(np.sqrt(2) * pi, radius) * cos(0.4 * pi)


EXACT = {
    "average": average,
    "at_point": lambda k: 0.7 + sin(0.3 * pi) * across(0.01) / k,
    "slope_at_point": lambda k: -1 + pi * cos(0.3 * pi) * across(0.1) / k,
    "outflow": lambda k: k + pi,
    "energy": lambda k: (k + pi**2 / k) / 2,
    "compliance": lambda k: pi + pi**2 / k,
    "second_moment": lambda k: average(k) ** 2,
    "about_the_mean": lambda k: (average(k) - over_k(average)) ** 2,
    "exceedance": lambda k: stats.norm(1.3, 0.05).cdf(average(k)),
}


@pytest.mark.parametrize("name", EXACT)
def test_recipe(page, name):
    assert_covers(solve(page["problem"], page[name], rtol=1e-4), over_k(EXACT[name]))


def test_the_flux_with_a_nodal_weight(page):
    msh, u = page["msh"], page["u"]
    psi = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    psi.x.array[fem.locate_dofs_topological(psi.function_space, 1, page["outlet"])] = 1
    flux = (page["f"] * psi - page["k"] * ufl.inner(ufl.grad(u), ufl.grad(psi))) * ufl.dx
    assert_covers(solve(page["problem"], flux, rtol=1e-6), 1.5 + pi)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.both_layouts
def test_a_small_ball_in_a_coarse_mesh_has_unit_mass(dim):
    build = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    u, v, x = cases.symbols(build(WORLD, *[2] * dim), 1)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, 0, [goasc.Dirichlet(1 + x[0])])
    goal = goasc.point_value(problem.u, [0.31, 0.43, 0.6][:dim], 0.02)
    assert_covers(solve(problem, goal, rtol=1e-2), 1.31)


def mean_near(msh, point):
    """The average of 1 + x around the point, which is its value there."""
    u, v, x = cases.symbols(msh, 1)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, 0, [goasc.Dirichlet(1 + x[0])])
    return solve(problem, goasc.point_value(problem.u, point, 0.02), rtol=1e-2)


@pytest.mark.parametrize(
    ("height", "slope", "point"),
    [
        (0, 0, (0.31, 0.43, 0)),
        (7, 0, (0.31, 0.43)),
        pytest.param(7, 2, (0.31, 0.43, 7.86), marks=pytest.mark.parallel),
    ],
)
@pytest.mark.spread
def test_a_point_value_on_a_flat_mesh_with_three_coordinates(height, slope, point):
    msh = mapped_square(lambda x: np.column_stack([x, height + slope * x[:, 1]]), cells=2)
    assert_covers(mean_near(msh, point), 1.31)
    with pytest.raises(ValueError, match="off the mesh's plane"):
        mean_near(msh, (0.31, 0.43, 1.0))


def test_a_point_value_on_a_straight_line_and_not_on_a_curved_mesh():
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(3,)))
    mine = slice(None if WORLD.rank == 0 else 0)
    cells, x = np.arange(4)[:, None] + [0, 1], np.outer(np.linspace(0, 1, 5), [1, 2, 3])
    line = mesh.create_mesh(WORLD, cells[mine], domain, x[mine])
    assert_covers(mean_near(line, (0.31, 0.62, 0.93)), 1.31)
    with pytest.raises(ValueError, match="is curved"):
        mean_near(mapped_square(lambda x: np.column_stack([x, x[:, 0] ** 2])), (0.5, 0.5, 0.25))


def taylor_orders(problem, goal):
    """The orders of Q(u + hw) - Q(u) - h Q'(u) w: two if the derivative is right, else one."""
    model, layout = Model(problem, goal), Layout(WORLD, WORLD)
    space = Space(first_level(model, layout), model.space.ufl_element())
    forms = LinearDiscretisation(
        Context(model, layout, Compiler(model, WORLD), {}), space, Accuracy()
    )
    y = np.array([law.quantiles(np.array([0.4]))[0] for law in model.parameters.laws])
    u = forms.system(y).primal()
    w = WORLD.allreduce(abs(u).sum()) / space.size_global * (2 + sin(space.coordinates @ [3, 2]))
    slope = space.pair(forms.goal_derivative(y, u), w)
    steps = 1e-3 / 2.0 ** np.arange(4)
    start, *moved = (forms.goal(y, forms.functionals(y, u + h * w)) for h in [0, *steps])
    forms.close()
    layout.close()
    return -np.diff(np.log2(np.abs(np.array(moved) - start - steps * slope)))


@pytest.mark.parallel
@pytest.mark.parametrize("case", [cases.setup3, cases.setup4])
@pytest.mark.both_layouts
def test_derivative_of_a_published_goal(case):
    assert taylor_orders(*case(WORLD)[:2]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "goal",
    [
        "energy",
        "second_moment",
        "about_the_mean",
        "exceedance",
        "integral(u**2 * dx) / integral(k * u * ufl.ds)",
        "integral(u**8 * dx) ** (1 / 8)",
        "integral(at_point) ** 2 * k",
        "ufl.exp(u) * ufl.sqrt(1 + inner(grad(u), grad(u))) * ufl.ds",
    ],
)
def test_derivative_of_a_recipe(page, goal):
    assert taylor_orders(page["problem"], eval(goal, page)) == pytest.approx(2, abs=0.05)


def test_a_nonlinear_goal_has_the_value_that_dolfinx_assembles():
    problem, goal, _ = cases.setup4(WORLD, degree=1)
    with pytest.warns(RuntimeWarning):
        result = solve(problem, goal, method=goasc.BPRS(), max_iterations=1)
    problem.u.x.array[:] = result.solution(result.points[0]).x.array
    assert result.history[0].parts["uncorrected"] == pytest.approx(assembled(goal), rel=1e-10)


@pytest.mark.parametrize(("at", "radius"), [(0.3, 1e-3), (1 / 3, 0.2), (0.5, 0.5)])
def test_a_gauge_on_an_interval_needs_no_mesh_for_its_bump(at, radius):
    """Degree 2 holds the solution. Its slope is linear, so the bump must give it exactly."""
    u, v, _ = symbols(mesh.create_unit_interval(WORLD, 3), 2)
    problem = goasc.Problem(u.dx(0) * v.dx(0) * ufl.dx, 2 * v * ufl.dx, [goasc.Dirichlet(0.0)])
    result = solve(problem, goasc.point_value(1 + 3 * problem.u.dx(0), at, radius), rtol=1e-9)
    assert result.value == pytest.approx(4 - 6 * at, rel=1e-11) and len(result.history) == 1
