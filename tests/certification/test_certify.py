"""The bounds hold known values, and each of their terms is needed for that."""

import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import cases
import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from cases import SQUARE_TORSION, UNIFORM
from certify_problems import manufactured, mapped_square, narrow, solve_quietly, square
from dolfinx import fem, mesh
from scipy import special, stats
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.certification import fluxes
from dolfinx_goasc.certification.bracket import Bracket

WORLD = MPI.COMM_WORLD


def certified(problem, goal, exact, iterations=1, **options):
    """The bounds after some iterations, which must hold the exact value."""
    options = {"atol": 1e-14, "max_iterations": iterations} | options
    bounds = goasc.certify(solve_quietly(problem, goal, **options))
    assert bounds.lower <= exact <= bounds.upper
    return bounds


def half_width(bounds):
    return (bounds.upper - bounds.lower) / 2


def distance(bounds, exact):
    return abs((bounds.upper + bounds.lower) / 2 - exact)


@pytest.mark.parametrize(
    ("name", "degree"),  # benchmarks/certified.py has the other cases
    [
        ("setup1", 3),
        ("setup2", 2),
        ("pure_interaction", 3),
        ("field_units", 3),
        ("lognormal_field", 3),
    ],
)
@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.both_layouts
def test_the_bounds_hold_from_the_first_iteration(name, degree):
    problem, goal, exact = cases.CASES[name](WORLD, degree)
    assert half_width(certified(problem, goal, exact, atol=None, rtol=1e-4)) < 0.15 * exact


def test_on_setup_1_it_is_about_as_narrow_as_the_estimate():
    problem, goal, exact = cases.setup1(WORLD)
    result = solve_quietly(problem, goal, rtol=1e-3)
    bounds = goasc.certify(result)
    assert result.converged and bounds.lower <= exact <= bounds.upper
    assert half_width(bounds) <= 3 * result.error
    assert sum(bounds.parts.values()) == pytest.approx(half_width(bounds))


def test_the_published_method_is_certified_too():
    problem, goal, exact = cases.setup1(WORLD, degree=1)
    assert half_width(certified(problem, goal, exact, 4, method=goasc.BPRS())) < 0.2 * exact


@pytest.mark.slow
def test_fifty_parameters():
    assert half_width(certified(*cases.fifty_parameters(WORLD))) < 1e-3


@pytest.mark.parametrize("seed", [0, 3, 6, 7, 11, 12, 14, 22])  # benchmarks/certified.py has 50
def test_manufactured_problems(seed):
    problem, goal, exact, options, _ = manufactured(WORLD, seed)
    certified(problem, goal, exact, **options | {"max_iterations": 1 + seed % 2})


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bound_is_attained_if_the_flux_is_exact(sign):
    """The flux is linear, so r is the error's own flux, and the value is one of the bounds."""
    msh, u, v, _ = square(degree=1)
    a = 3 * inner(grad(u), grad(v)) * dx
    problem = goasc.Problem(a, v * dx, bcs=[goasc.Dirichlet(0.0, cases.side(msh, 0, 0))])
    bounds = certified(problem, sign * problem.u * dx, sign / 9)
    end = bounds.upper if sign > 0 else bounds.lower
    assert abs(end - sign / 9) < 0.05 * half_width(bounds)


def test_an_exact_solution_gives_bounds_at_round_off():
    """Also: a random Dirichlet value, a Neumann load, and a goal with terms that lack u."""
    msh, u, v, x = square(degree=2)
    y = goasc.RandomVariable(msh, stats.norm(2, 1))
    right = cases.facet_measure(msh, cases.side(msh, 0, 1))
    load = -2 * v * dx + 2 * v * right(1)  # the solution is y + x²
    bcs = [goasc.Dirichlet(y, cases.side(msh, 0, 0))]
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, load, bcs=bcs)
    goal = y * goasc.integral((problem.u - x[1]) * dx) + goasc.integral(problem.u * right(1)) + y**2
    assert half_width(certified(problem, goal, (5 + 2 / 3 - 1) + 3 + 5)) < 1e-10


def oscillating_load():
    _, u, v, x = square(degree=1, cells=1)
    f = ufl.sin(6 * np.pi * x[0]) * ufl.sin(6 * np.pi * x[1])
    problem = cases.diffusion(0.01, u, v, f * v * dx)
    return problem, f * problem.u * dx, 100 / (4 * 72 * np.pi**2)


def oscillating_neumann_data():
    msh, u, v, x = square(degree=1, cells=1)
    g, right = ufl.cos(8 * np.pi * x[1]), cases.facet_measure(msh, cases.side(msh, 0, 1))
    bcs = [goasc.Dirichlet(0.0, cases.side(msh, 0, 0))]
    problem = goasc.Problem(0.01 * inner(grad(u), grad(v)) * dx, g * v * right(1), bcs=bcs)
    return problem, g * problem.u * right(1), 100 * np.tanh(8 * np.pi) / (16 * np.pi)


def load_that_vanishes_on_the_grid():
    msh, u, v, _ = square(degree=1, cells=4)
    y = goasc.RandomVariable(msh, UNIFORM, size=3)
    f = y[0] * y[1] * y[2]
    problem = cases.diffusion(0.01, u, v, f * v * dx)
    return problem, f * problem.u * dx, 100 * SQUARE_TORSION / 27


@pytest.mark.parametrize(
    "case", [oscillating_load, oscillating_neumann_data, load_that_vanishes_on_the_grid]
)
def test_data_that_the_fluxes_miss_are_not_dropped(case):
    problem, goal, exact = case()
    bounds = certified(problem, goal, exact)
    assert distance(bounds, exact) > 2 * bounds.parts["residuals"] + 1e-3 * exact


# A coefficient k(y), and the mean of 1 / k for uniform y.
ROUGH = {
    "kink": (lambda y: 1 + abs(y[0] - 0.3), (np.log(2.3) + np.log(1.7)) / 2),
    "oblique kink": (lambda y: 1 + abs(y[0] + y[1]), 1.5 * np.log(3) - 1),
    "narrow window": (
        lambda y: 1 - 0.9999 * cases.indicator(y[0] > 0.3, y[0] < 0.3001),
        1 + 0.00005 * 9999,
    ),
    "narrow peak": (
        lambda y: 1 / (1 + 1e4 * ufl.exp(-1e8 * (y[0] - 0.3) ** 2)),
        1 + np.sqrt(np.pi) / 2,
    ),
    "rare corner": (
        lambda y: 1 - 0.999 * cases.indicator(y[0] + y[1] > 1.95),
        1 + 999 * 0.05**2 / 8,
    ),
    "triple interaction": (
        lambda y: 1 + 0.9 * y[0] * y[1] * y[2],
        sum(0.81**n / (2 * n + 1) ** 3 for n in range(200)),
    ),
}


@pytest.mark.parametrize("name", ROUGH)
def test_rough_parameters_do_not_fool_the_quadrature(name):
    """The goal equals the load, so the proven bound is nearly attained at the upper end."""
    coefficient, factor = ROUGH[name]
    msh, u, v, _ = square(degree=3, cells=2)
    problem = cases.diffusion(coefficient(goasc.RandomVariable(msh, UNIFORM, size=3)), u, v, v * dx)
    bounds = certified(problem, problem.u * dx, factor * SQUARE_TORSION)
    spare = bounds.upper - factor * SQUARE_TORSION
    assert spare < 2 * bounds.parts["quadrature"] + 0.1 * bounds.parts["residuals"]


@pytest.mark.slow
def test_an_interface_that_moves_with_a_parameter():
    msh, u, v, x = square(degree=1, cells=1)
    k = ufl.conditional(x[0] < goasc.RandomVariable(msh, stats.uniform(0.2, 0.4)), 1, 2)
    right = cases.facet_measure(msh, cases.side(msh, 0, 1))
    bcs = [goasc.Dirichlet(0.0, cases.side(msh, 0, 0))]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, v * right(1), bcs=bcs)
    assert half_width(certified(problem, problem.u * right(1), 0.4 + 0.6 / 2)) < 0.05


@pytest.mark.parametrize(("radius", "degree"), [(0.2, 2), (0.0701, 3)])
@pytest.mark.slow
def test_a_round_window(radius, degree):
    """The smaller disc lies mostly in one cell, and only grazes others."""
    _, u, v, x = square(degree)
    wave = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    problem = cases.diffusion(1.0, u, v, 2 * np.pi**2 * wave * v * dx)
    window = cases.indicator((x[0] - 0.43) ** 2 + (x[1] - 0.328) ** 2 < radius**2)
    at_centre = np.sin(0.43 * np.pi) * np.sin(0.328 * np.pi)
    exact = at_centre * np.sqrt(2) * radius * special.j1(np.sqrt(2) * np.pi * radius)
    assert half_width(certified(problem, window * problem.u * dx, exact)) < 0.02 * exact


def test_a_narrow_boundary_window_between_all_lattice_points():
    """The window is the edge of a large disc. The solution is x, so only quadrature can fail."""
    msh, u, v, x = square(degree=1, cells=1)
    right = cases.facet_measure(msh, cases.side(msh, 0, 1))
    bcs = [goasc.Dirichlet(0.0, cases.side(msh, 0, 0))]
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, v * right(1), bcs=bcs)
    window = cases.indicator((x[0] - 0.7) ** 2 + (x[1] - 0.39) ** 2 < 0.3**2 + 0.004**2)
    assert half_width(certified(problem, window * problem.u * right(1), 0.008)) < 1e-4


@pytest.mark.parametrize(
    ("place", "profile", "centre", "width", "most"),
    [
        ("load spot", "Gaussian", 0.31, 1e-5, 1e-6),
        ("Neumann side", "rational", 0.31, 1e-6, 1e-6),
        ("goal side", "parabola", 0.31, 1e-6, 1e-6),
        ("load layer", "box", 0.25 + 1e-9, 1e-9, 1e-6),  # a sliver along a line of the mesh
        ("goal layer", "hat", 0.31, 1e-8, 1e-6),
        ("coefficient", "box", 0.31, 1e-9, 1.01e-3),  # the mesh misses all of its resistance
    ],
)
def test_a_feature_between_all_points_is_counted(place, profile, centre, width, most):
    problem, goal, exact = narrow(WORLD, place, profile, centre, width, mass=1e-3)
    assert half_width(certified(problem, goal, exact)) < most


def test_a_bound_that_is_attained_allows_for_the_rounding_of_a_thin_layer():
    for centre in 0.31, 0.37, 0.43, 0.59:
        certified(*narrow(WORLD, "coefficient", "box", centre, 1e-10))


@pytest.mark.parallel
@pytest.mark.spread
def test_a_tiny_disc():
    _, u, v, x = square(degree=1, cells=2)
    problem = cases.diffusion(1.0, u, v, v * dx)
    disc = 1e9 * cases.indicator((x[0] - 0.3931) ** 2 + (x[1] - 0.2987) ** 2 < 1e-10)
    bounds = certified(problem, (problem.u + disc) * dx, SQUARE_TORSION + np.pi / 10)
    assert half_width(bounds) < 0.03


def test_a_narrow_window_outside_the_goals_integrals():
    msh, u, v, _ = square(degree=1)
    y, problem = goasc.RandomVariable(msh, UNIFORM), cases.diffusion(1.0, u, v, v * dx)
    goal = goasc.integral(problem.u * dx) + 1e5 * cases.indicator(abs(y - 0.3) < 1e-6)
    assert half_width(certified(problem, goal, SQUARE_TORSION + 0.1)) < 0.02


@pytest.mark.parametrize("thickness", [1e-4, 1e-8])
def test_thin_cells_with_vertices_on_an_interface(thickness):
    """Three layers in series. The first interface is a rounding error away from the vertices."""
    lines = [0, 0.1 + 0.2, 0.3 + thickness, 0.7, 1]
    msh = mapped_square(
        lambda x: np.column_stack([np.interp(4 * x[:, 0], range(5), lines), x[:, 1]])
    )
    u, v, x = cases.symbols(msh, 2)
    k = ufl.conditional(x[0] < 0.3, 1, ufl.conditional(x[0] < lines[2], 0.01, 2))
    bcs = [goasc.Dirichlet(0.0, cases.side(msh, 0, 0))]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, v * dx, bcs=bcs)
    exact = -np.diff((1 - np.array([0, 0.3, lines[2], 1])) ** 3) @ [1, 100, 0.5] / 3
    assert half_width(certified(problem, problem.u * dx, exact)) < 1e-8


@pytest.mark.parametrize("tilt", [0.0, pytest.param(0.6, marks=pytest.mark.parallel)])
def test_a_flat_mesh_with_three_coordinates(tilt):
    """It has the bounds of the same problem in the plane. A normal load vector does no work."""
    axes = np.array([[1, 0, 0], [0, np.sqrt(1 - tilt**2), tilt]])
    widths = []
    for mapping in (lambda x: x), (lambda x: x @ axes + [0, 0, 5 * tilt]):
        u, v, x = cases.symbols(mapped_square(mapping), 2)
        load = v * dx + (inner(ufl.as_vector(np.cross(*axes)), grad(v)) * dx if len(x) == 3 else 0)
        problem = cases.diffusion(1.0, u, v, load)
        widths.append(half_width(certified(problem, problem.u * dx, SQUARE_TORSION)))
    assert widths[1] == pytest.approx(widths[0], rel=1e-6)


def test_a_dirichlet_condition_inside_the_domain():
    msh, u, v, _ = square(degree=2)
    wall = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.25))
    a = inner(grad(u), grad(v)) * dx
    problem = goasc.Problem(a, v * dx, bcs=[goasc.Dirichlet(0.0, wall)])
    assert half_width(certified(problem, problem.u * dx, (0.25**3 + 0.75**3) / 3)) < 1e-11


def test_a_goal_with_a_gradient_term_and_a_fem_condition():
    """The flow through two layers in series, as a volume integral."""
    msh, u, v, x = square(degree=1)
    y = goasc.RandomVariable(msh, stats.uniform(1, 1))
    k, space = ufl.conditional(x[0] < 0.5, y, 1), u.ufl_function_space()
    bcs = [
        fem.dirichletbc(
            float(p), fem.locate_dofs_topological(space, 1, cases.side(msh, 0, p)), space
        )
        for p in (0, 1)
    ]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, fem.Constant(msh, 0.0) * v * dx, bcs)
    assert half_width(certified(problem, k * problem.u.dx(0) * dx, 2 - 2 * np.log(1.5))) < 1e-4


def test_an_iterative_solver_gives_the_same_bounds(monkeypatch):
    problem, goal, exact = cases.field_units(WORLD)
    direct = certified(problem, goal, exact)
    monkeypatch.setitem(fluxes.DIRECT, 2, 0)
    assert half_width(certified(problem, goal, exact)) == pytest.approx(half_width(direct), 1e-3)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.spread
def test_both_layouts_give_the_serial_bounds():
    pairs = []
    for mesh_comm, comm in (MPI.COMM_SELF, MPI.COMM_SELF), (MPI.COMM_SELF, WORLD), (WORLD, WORLD):
        problem, goal, exact, options, _ = manufactured(mesh_comm, 11)
        pairs.append(certified(problem, goal, exact, **options | {"max_iterations": 1}, comm=comm))
        if WORLD.size == 1:
            break
    assert len({(b.lower, b.upper) for b in WORLD.allgather(pairs[-1])}) == 1
    for bounds in pairs:
        assert half_width(bounds) == pytest.approx(half_width(pairs[0]), rel=1e-2)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.spread
def test_ranks_may_own_no_cells():
    msh, u, v, _ = square(degree=1, cells=1)
    bcs = [goasc.Dirichlet(1.0, cases.side(msh, 0, 0))]
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, v * dx, bcs=bcs)
    certified(problem, problem.u * dx, 4 / 3)


def test_the_printed_ends_are_rounded_outward():
    parts = {"quadrature": 1e-6}
    assert repr(Bracket(0.12411989, 0.12413011, parts)).startswith("0.1241198 <= E[Q] <= 0.1241302")
    assert repr(Bracket(-99127.0, -98661.0, parts)).startswith("-99130 <= E[Q] <= -98660")


@pytest.mark.slow
def test_the_demo_closes_on_the_known_value(monkeypatch, shared_path):
    path = Path(__file__).parents[2] / "demos" / "certified_bounds.py"
    monkeypatch.setattr(sys, "argv", [path.name, "--rtol", "1e-2", "--output", str(shared_path)])
    script = runpy.run_path(str(path), run_name="__main__")
    plt.close("all")
    WORLD.barrier()
    pairs = script["bounds"]
    assert all(b.lower <= script["EXACT"] <= b.upper for b in pairs)
    assert half_width(pairs[-1]) < half_width(pairs[0]) / 2
    assert plt.imread(shared_path / "certified_bounds.png").std() > 0.05
