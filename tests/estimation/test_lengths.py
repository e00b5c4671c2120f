"""Waves and layers that the first mesh does not show."""

import warnings

from mpi4py import MPI

import basix.ufl
import lengths
import numpy as np
import pytest
import ufl
from cases import mean_of, symbols
from dolfinx import fem, mesh
from scipy import integrate, stats
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_goasc as goasc

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
THIN = stats.uniform(5e-5, 1e-4)  # the width of a layer
GLASS = stats.uniform(1.49, 0.02)


def solve(problem, goal, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run did not converge")
        return goasc.solve(problem, goal, progress=False, **options)


def holds(problem, goal, exact, **options):
    result = solve(problem, goal, **options)
    assert result.converged, result.reason
    assert abs(result.value - exact) <= result.error
    return result


def slab(wavenumber, law=GLASS):
    """A wave meets glass, as its real and imaginary parts. The goal is the transmitted power."""
    msh = mesh.create_unit_interval(COMM, 8)
    u, v, x = symbols(msh, 1, (2,))
    index = ufl.conditional(abs(x[0] - 0.5) < 0.2, goasc.RandomVariable(msh, law), 1.0)
    a = (inner(grad(u), grad(v)) - (wavenumber * index) ** 2 * inner(u, v)) * dx
    a += wavenumber * (u[1] * v[0] - u[0] * v[1]) * ds
    problem = goasc.Problem(a, -2 * wavenumber * (1 - x[0]) * v[1] * ds)
    return problem, goasc.integral(x[0] * inner(problem.u, problem.u) * ds)


def airy(wavenumber, index):
    return 1 / (1 + ((index - 1 / index) / 2 * np.sin(0.4 * index * wavenumber)) ** 2)


def nitsche(u, v):
    n, h = (
        ufl.FacetNormal(v.ufl_function_space().mesh),
        ufl.CellDiameter(v.ufl_function_space().mesh),
    )
    return (20 / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds


def weakly_held(msh, width=THIN):
    """A reaction layer under Nitsche's terms. Each unit of boundary takes its width from ∫u."""
    u, v, _ = symbols(msh, 2)
    width = fem.Constant(msh, width) if np.isscalar(width) else goasc.RandomVariable(msh, width)
    a = (width**2 * inner(grad(u), grad(v)) + u * v) * dx + width**2 * nitsche(u, v)
    return goasc.Problem(a, v * dx)


def interval():
    return mesh.create_unit_interval(COMM, 8)


@pytest.mark.spread
def test_a_wave_that_no_cell_carries_is_not_reflected_whole():
    problem, transmitted = slab(120)
    exact = 1 - mean_of(lambda index: airy(120, index), GLASS)
    result = holds(problem, 1 - transmitted, exact, rtol=1e-2)
    assert result.history[0].error == np.inf


@pytest.mark.slow
def test_a_wave_is_resolved_for_every_statistic_and_under_atol():
    problem, transmitted = slab(120)
    powers = airy(120, GLASS.ppf((np.arange(20_000) + 0.5) / 20_000))
    goals = {"spread": goasc.std(transmitted), "risk": goasc.probability(transmitted < 0.96)}
    results = solve(problem, goals, atol={"spread": 2e-3, "risk": 2e-2})
    for result, exact in zip(results.values(), (powers.std(), np.mean(powers < 0.96)), strict=True):
        assert result.converged
        assert abs(result.value - exact) <= result.error


@pytest.mark.parametrize("rtol", [1e-2, 1e-3])
@pytest.mark.both_layouts
def test_cells_of_half_a_wavelength_hide_no_error(rtol):
    """In such cells the wave may be odd, so that one more degree, which is even, adds nothing."""
    msh = mesh.create_unit_interval(COMM, 4)
    u, v, _ = symbols(msh, 1)
    a = (u.dx(0) * v.dx(0) - 105**2 * u * v) * dx
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)])
    holds(problem, problem.u * dx, (2 * np.tan(105 / 2) / 105 - 1) / 105**2, rtol=rtol)


@pytest.mark.spread
def test_the_first_mesh_is_tried_at_wavenumbers_from_the_whole_law():
    msh = interval()
    u, v, _ = symbols(msh, 3)
    wavenumber = goasc.RandomVariable(msh, stats.lognorm(0.5, scale=14))  # 3% are too high
    a = (u.dx(0) * v.dx(0) - wavenumber**2 * u * v) * dx
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)])
    assert "waves of length" in solve(problem, problem.u * dx, max_iterations=1).reason


@pytest.mark.slow
def test_a_run_that_cannot_afford_a_wave_names_it(shared_path):
    problem, transmitted = slab(200 * np.pi, stats.uniform(2, 1e-4))
    options = {"checkpoint": shared_path / "run", "atol": 0.05}
    result = solve(problem, transmitted, max_dofs=500, **options)
    assert not result.converged
    assert result.error == np.inf
    assert "max_dofs" in result.reason
    assert "waves of length 0.005," in result.reason
    resumed = holds(problem, transmitted, airy(200 * np.pi, 2.00005), **options)
    assert "waves" not in resumed.reason


def test_a_run_that_cannot_afford_a_layer_names_it():
    problem = weakly_held(mesh.create_unit_square(COMM, 2, 2), 1e-6)
    result = solve(problem, (1 - problem.u) * dx, max_dofs=500)
    assert not result.converged
    assert "layer of width 1e-06" in result.reason
    assert abs(result.value - 4e-6) <= result.error


@pytest.mark.parametrize("width", [1e-3, 1e-4])
@pytest.mark.both_layouts
def test_a_layer_within_the_tolerance_is_in_the_bar_and_is_not_resolved(width):
    problem = weakly_held(mesh.create_unit_square(COMM, 8, 8), width)
    result = holds(problem, problem.u * dx, 1 - 4 * width + 16 * width**2 / np.pi, rtol=10 * width)
    assert len(result.history) == 1


@pytest.mark.spread
def test_a_thin_length_without_a_layer_costs_nothing():
    msh = mesh.create_unit_square(COMM, 4, 4)
    u, v, x = symbols(msh, 2)
    problem = goasc.Problem((1e-8 * inner(grad(u), grad(v)) + u * v) * dx, ufl.exp(x[0]) * v * dx)
    result = holds(problem, problem.u * x[0] * dx, 1 - 1e-8 * (np.e - 1), rtol=1e-6)
    assert result.history[-1].dofs < 1000


@pytest.mark.parametrize(
    ("statistic", "exact", "atol"),
    [
        (lambda goal: goal, 2e-4, 1e-5),
        (goasc.std, 2e-4 / np.sqrt(12), 1e-5),
        (lambda goal: goasc.quantile(goal, 0.9), 2.8e-4, 1e-4),
        (lambda goal: ufl.max_value(goal - 2e-5, 0), 1.8e-4, 1e-5),
    ],
    ids=["mean", "spread", "quantile", "excess"],
)
@pytest.mark.both_layouts
def test_a_layer_under_nitsches_terms_is_found(statistic, exact, atol):
    problem = weakly_held(interval())
    holds(problem, statistic(goasc.integral((1 - problem.u) * dx)), exact, atol=atol)


@pytest.mark.parametrize("highest", [4e-3, 2e-2])
@pytest.mark.both_layouts
@pytest.mark.slow
def test_a_layer_moves_a_step_that_is_flat_at_the_enriched_points(highest):
    problem = weakly_held(msh := interval())
    limit = goasc.RandomVariable(msh, stats.uniform(0, highest))
    goal = ufl.conditional(goasc.integral((1 - problem.u) * dx) > limit, 1, 0)
    holds(problem, goal, 2e-4 / highest, atol=4e-5 / highest)


@pytest.mark.long
def test_a_layer_of_a_nonlinear_reaction_is_found():
    _, v, _ = symbols(interval(), 2)
    u = fem.Function(v.ufl_function_space())
    u.x.array[:] = 1
    F = (1e-8 * u.dx(0) * v.dx(0) + (u**3 - 1) * v) * dx + 1e-8 * nitsche(u, v)
    deficit = integrate.quad(lambda w: np.sqrt(2 / (w * w + 2 * w + 3)), 0, 1)[0]
    holds(goasc.NonlinearProblem(F, u), (1 - u) * dx, 2e-4 * deficit, atol=2e-5)


@pytest.mark.long
@pytest.mark.spread
def test_a_layer_under_the_natural_condition_of_a_mixed_form_is_in_the_bar():
    msh = mesh.create_unit_square(COMM, 4, 4)
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    space = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (flux, u), (tau, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = (1e8 * dot(flux, tau) - u * div(tau) + div(flux) * v + u * v) * dx
    problem = goasc.Problem(a, v * dx)
    holds(problem, problem.u[2] * dx, 1 - 4e-4 + 16e-8 / np.pi, rtol=1e-2)


@pytest.mark.spread
def test_whole_periods_of_a_load_do_not_cancel_in_both_spaces():
    u, v, x = symbols(interval(), 1)
    wave = ufl.sin(32 * np.pi * x[0])
    problem = goasc.Problem(u.dx(0) * v.dx(0) * dx, 1e3 * wave * v * dx, [goasc.Dirichlet(1.0)])
    holds(problem, problem.u * (1 + wave) * dx, 1 + 500 / (32 * np.pi) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("seed", [10, 11, 32])
@pytest.mark.both_layouts
def test_seeded_layers(seed):
    problem, goal, exact, tolerance, *_ = lengths.seeded_problem(seed, COMM)
    holds(problem, goal, exact, **tolerance)
