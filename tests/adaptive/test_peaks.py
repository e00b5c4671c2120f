"""Goals whose mass lies where the first points do not: resonances, windows, loads that vanish."""

from mpi4py import MPI

import numpy as np
import pytest
import resonances
import ufl
from dolfinx import fem, mesh
from plain_functions import mean
from scipy import special, stats
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.grid import mass
from dolfinx_goasc.stochastic.grid.axes import start_grid
from dolfinx_goasc.stochastic.integrand import Branches
from dolfinx_goasc.stochastic.outline import Features, Outline, WindowFormula
from dolfinx_goasc.stochastic.sequences import TRAINING, Sequences
from dolfinx_goasc.stochastic.windows import Focus, narrow_window

NORMAL = Law(stats.norm())


def gaussian_mean(centres, width):
    """That of exp(-|z - centres|² / (2 width²)) for standard normal z."""
    return np.prod(width * np.sqrt(2 * np.pi) * stats.norm(0, np.hypot(1, width)).pdf(centres))


def resonance_mean(place, damping, spread):
    """That of 1 / ((z - place)² + η²) for a lognormal η, by Voigt's profile."""
    scores, weights = special.roots_hermitenorm(15)
    widths = damping * np.exp(spread * scores)
    return np.average(np.pi / widths * special.voigt_profile(place, 1, widths), weights=weights)


def assert_holds(result, exact):
    assert result.converged
    assert abs(result.value - exact) <= result.error


def rods(cells, degree, count):
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    space = fem.functionspace(msh, ("Lagrange", degree, (count,)))
    return msh, ufl.TrialFunction(space), ufl.TestFunction(space)


def loaded_rods(degree, count, loads_of, law, variables):
    """Rods with fixed ends, each of whose means is its load."""
    msh, u, v = rods(4, degree, count)
    loads = ufl.as_vector(loads_of(goasc.RandomVariable(msh, law, size=variables)))
    a, held = inner(grad(u), grad(v)) * dx, goasc.Dirichlet((0.0,) * count)
    problem = goasc.Problem(a, 12 * inner(loads, v) * dx, [held])
    return problem, [goasc.integral(problem.u[i] * dx) for i in range(count)]


def test_a_pool_between_the_nodes_has_the_moments_of_the_laws():
    grid = start_grid([NORMAL] * 2, Branches()).on([(), *(((0, k),) for k in range(1, 7))])
    pool = mass.pool_between_nodes(grid, 0)
    assert pool.weights @ pool.y**2 == pytest.approx([1, 1], rel=0.1)
    assert pool.weights @ (pool.y[:, 0] > 4.5) == pytest.approx(stats.norm.sf(4.5), rel=0.2)
    drawn = mass.in_proportion(pool, np.exp(pool.y[:, 0]), 12)
    assert drawn.weights @ np.exp(drawn.y[:, 0]) == pytest.approx(np.exp(0.5), rel=0.1)


@pytest.mark.parametrize("variables", [4, 40])
def test_a_focus_integrates_a_window_of_probability_1e_8(variables):
    centres, sequences = np.array([1.5, -1.0, 0.5, 1.0]), Sequences([NORMAL] * variables)
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((variables, 4)))[0]

    def logarithm(points):
        return -np.sum((points.y @ mixing - centres) ** 2, axis=1) / (2 * 0.02**2)

    focus = Focus([narrow_window(logarithm, sequences)], sequences)
    pool = focus.pool(sequences([TRAINING], 0, 4096), 4096)
    exact = gaussian_mean(centres, 0.02)
    assert pool.weights @ np.exp(logarithm(pool)) == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize(
    "logarithm", [lambda p: -(p.y[:, 0] ** 2), lambda p: -np.log((p.y[:, 0] - 0.3) ** 2)]
)
def test_neither_a_wide_window_nor_a_pole_is_a_narrow_window(logarithm):
    assert narrow_window(logarithm, Sequences([NORMAL] * 2)) is None


def test_a_window_on_a_background_is_found_though_no_solve_differs():
    centres = np.array([2.0, -1.0, 1.0])

    def logarithm(_, functionals):
        return -np.sum((functionals.T - centres) ** 2, axis=1) / (2 * 0.01**2)

    def outer(y, functionals):
        return 1e-7 + np.exp(logarithm(y, functionals))

    outline = Outline(outer, steep=True, windows=[WindowFormula((0, 1, 2), logarithm)])
    result = mean(
        lambda y: np.column_stack([outer(y.T, y.T), y]), [NORMAL] * 3, rtol=1e-2, outline=outline
    )
    assert_holds(result, 1e-7 + gaussian_mean(centres, 0.01))
    assert result.solves < 2000


def test_the_flank_of_a_peak_that_no_formula_shows_is_not_trusted_under_atol():
    centres = np.array([0.9, -0.6, 0.4])
    result = mean(
        lambda y: np.exp(-np.sum((y - centres) ** 2, axis=1) / 0.02),
        [NORMAL] * 3,
        atol=1e-4,
        max_solves=300,
    )
    assert not result.converged or abs(result.value - gaussian_mean(centres, 0.1)) <= result.error


def test_the_control_of_a_hidden_window_does_not_overshoot_for_ever():
    centres, mixing = np.array([-1.1, -0.3]), np.linalg.qr(np.vander(np.arange(8.0), 2))[0]
    outline = Outline(hidden=tuple(range(8)), gated=True, hides_window=True)
    result = mean(
        lambda y: np.exp(-np.sum((y @ mixing - centres) ** 2, axis=1) / (2 * 0.35**2)),
        [NORMAL] * 8,
        rtol=0.1,
        outline=outline,
        max_solves=30_000,
    )
    assert_holds(result, gaussian_mean(centres, 0.35))


def test_a_damping_that_matters_only_on_a_peak_is_checked_there():
    def energy(y):
        return 1 / ((y[:, 0] - 2.4) ** 2 + (0.05 * np.exp(0.4 * y[:, 1])) ** 2)

    assert_holds(mean(energy, [NORMAL] * 2, rtol=2e-2), resonance_mean(2.4, 0.05, 0.4))


@pytest.mark.parametrize("direction", [(1.0,), (0.6, 0.8)])
def test_a_resonance_far_out_in_a_tail_is_found(direction):
    count = len(direction)
    wavenumber = Features(tuple(range(count)), lambda y: (10 + y[:count].T @ direction)[None])

    def energy(y):
        return 1 / ((y[:, :count] @ direction - 4.4) ** 2 + (0.02 * np.exp(0.2 * y[:, -1])) ** 2)

    outline = Outline(wavenumber=wavenumber)
    result = mean(energy, [NORMAL] * (count + 1), rtol=5e-2, outline=outline)
    assert_holds(result, resonance_mean(4.4, 0.02, 0.2))


@pytest.mark.parallel
def test_an_operator_shows_its_wavenumber():
    """With free ends, u is constant. The resonance at k² = 0 lies 4.4 deviations out."""
    msh, u, v = rods(2, 2, 2)
    k2 = goasc.RandomVariable(msh, stats.norm(0.44, 0.1))
    damping = goasc.RandomVariable(msh, stats.lognorm(0.2, scale=0.002))
    a = inner(grad(u), grad(v)) - k2 * inner(u, v) + damping * (u[0] * v[1] - u[1] * v[0])
    problem = goasc.Problem(a * dx, 0.1 * v[0] * dx)
    result = goasc.solve(problem, inner(problem.u, problem.u) * dx, rtol=5e-2, progress=False)
    assert_holds(result, resonance_mean(4.4, 0.02, 0.2))


@pytest.mark.parallel
def test_a_likelihood_and_its_spread_on_a_mesh_that_must_be_refined():
    centres = np.array([0.9, -0.6])
    problem, means = loaded_rods(1, 2, lambda y: [y[0], y[1]], stats.norm(), 2)
    misfit = sum((reading - c) ** 2 for reading, c in zip(means, centres.tolist(), strict=True))
    likelihood = ufl.exp(-misfit / (2 * 0.03**2))
    goals = {"mean": likelihood, "variance": goasc.variance(likelihood)}
    results = goasc.solve(problem, goals, rtol=0.1, atol=1e-5, progress=False)
    first, second = gaussian_mean(centres, 0.03), gaussian_mean(centres, 0.03 / np.sqrt(2))
    assert_holds(results["mean"], first)
    assert_holds(results["variance"], second - first**2)


@pytest.mark.parallel
@pytest.mark.parametrize("variables", [2, 4])
@pytest.mark.both_layouts
def test_a_product_of_loads_that_vanish_at_their_medians(variables):
    """No point of a small grid has a load, so none shows the mesh's error."""
    problem, (reading,) = loaded_rods(
        1, 1, lambda y: [np.prod([y[m] for m in range(variables)])], stats.uniform(-1, 2), variables
    )
    assert_holds(goasc.solve(problem, reading**2, rtol=1e-2, progress=False), 3.0**-variables)


@pytest.mark.parallel
@pytest.mark.spread
def test_an_exact_mesh_is_recognised_though_the_load_vanishes_at_the_centre():
    def loads(y):
        return [np.prod([(abs(4 * y[m] - 2) + a) / (1 + a) for m, a in enumerate(slack)])]

    slack = 0, 0.5, 3, 9, 99, 99
    problem, (reading,) = loaded_rods(2, 1, loads, stats.uniform(), len(slack))
    assert_holds(goasc.solve(problem, reading, rtol=1e-2, max_iterations=6, progress=False), 1)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_the_surrogate_s_error_is_within_ten_times_the_true_one(rtol):
    problem, (reading,) = loaded_rods(
        2, 1, lambda y: [(1 + y[0]) * (1 / y[1] + 1 / y[2])], stats.lognorm(0.4), 3
    )
    surrogate = goasc.solve(problem, reading, rtol=rtol, progress=False).surrogate
    y = stats.lognorm(0.4).rvs((3, 20_000), random_state=0)
    true = np.sqrt(np.mean((surrogate(y.T) - (1 + y[0]) * (1 / y[1] + 1 / y[2])) ** 2))
    assert true <= surrogate.error <= 10 * true


def test_a_spread_whose_bar_ends_at_zero_is_checked_for_resonances_too():
    """That halves the bar, which then meets atol before the mean of squares does."""
    _, case, _, exact, tolerances = resonances.drawn(1037)
    problem, goal = case.posed(MPI.COMM_SELF)
    result = goasc.solve(problem, goasc.variance(goal), progress=False, **tolerances)
    assert result.converged
    assert abs(result.value - exact) <= result.error


@pytest.mark.parametrize("seed", [3082, 4040], ids=["the grid stalls", "the rules take turns"])
@pytest.mark.slow
def test_a_run_goes_on_by_sampling_where_the_grid_does_not_resolve_a_peak(seed):
    _, case, name, exact, tolerances = resonances.drawn(seed)
    problem, goal = case.posed(MPI.COMM_SELF)
    asked = goal if name == "mean" else getattr(goasc, name)(goal)
    assert_holds(goasc.solve(problem, asked, progress=False, **tolerances), exact)


@pytest.mark.slow
def test_sampling_is_not_blamed_for_the_stall_of_the_grid_before_it():
    _, case, _, _, tolerances = resonances.drawn(4062)
    problem, goal = case.posed(MPI.COMM_SELF)
    with pytest.warns(RuntimeWarning, match="max_iterations"):
        goasc.solve(problem, goasc.std(goal), max_iterations=56, progress=False, **tolerances)
