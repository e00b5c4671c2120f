"""The default method's promise: the error bar holds, or the run says that it did not converge."""

import contextlib
import gc

from mpi4py import MPI

import cases
import kinds
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from manufactured import gauss, manufactured
from scipy import stats
from traps import TRAPS
from ufl import dx, grad, inner

import dolfinx_goasc as goasc

WORLD = MPI.COMM_WORLD
TOLERANCES = {"threshold": 1e-2, "moving_interface": 1e-2}
TOLERANCES |= {"kink": 1e-5, "rounded_kink": 1e-4, "rare_branch": 1e-4}


def solve(problem, goal, **options):
    return goasc.solve(problem, goal, comm=WORLD, progress=False, **options)


def assert_holds(result, exact, rtol):
    assert result.converged, result.reason
    assert abs(result.value - exact) <= result.error <= rtol * abs(result.value)


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.spread
def test_the_cases_hold_with_a_sharp_bar():
    ratios = []
    for case in cases.CASES.values():
        problem, goal, exact = case(WORLD)
        for rtol in (1e-2, 1e-3):
            result = solve(problem, goal, rtol=rtol)
            assert_holds(result, exact, rtol)
            ratios.append(result.error / abs(result.value - exact))
    assert np.median(ratios) <= 10


@pytest.mark.parametrize("name", TRAPS)
def test_a_trap_does_not_fool_the_estimate(name):
    problem, goal, exact = TRAPS[name](WORLD)
    rtol = TOLERANCES.get(name, 1e-3)
    assert_holds(solve(problem, goal, rtol=rtol), exact, rtol)


# benchmarks/scorecard.py runs 200 seeds. Seed 36 is long, and reaches no code of its own.
@pytest.mark.parametrize("seed", [seed for seed in range(21, 41) if seed != 36])
def test_a_manufactured_problem_holds(seed):
    problem, goal, exact, rtol = manufactured(WORLD, seed)
    assert_holds(solve(problem, goal, rtol=rtol), exact, rtol)


@pytest.mark.parallel
@pytest.mark.not_alone
@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["spread", "grouped"])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("setup4", marks=pytest.mark.three_ranks),
        pytest.param("layered_wall", marks=pytest.mark.three_ranks),
        "elasticity",
        "unfitted_window",
    ],
)
@pytest.mark.both_layouts
def test_both_layouts_repeat_the_serial_run(name, comm):
    problem, goal, exact = cases.CASES[name](comm)
    result = solve(problem, goal, rtol=1e-3)
    assert_holds(result, exact, 1e-3)
    assert len(set(WORLD.allgather((result.value, result.error)))) == 1
    alone = goasc.solve(*cases.CASES[name](MPI.COMM_SELF)[:2], rtol=1e-3, progress=False)
    assert abs(result.value - alone.value) < 0.2 * alone.error


@pytest.mark.four_ranks
@pytest.mark.not_alone
@pytest.mark.spread
def test_groups_of_two_ranks_agree_with_one_rank():
    group = WORLD.Split(WORLD.rank // 2)
    problem, goal, exact = cases.setup4(group)
    result = solve(problem, goal, rtol=1e-4)
    assert_holds(result, exact, 1e-4)
    alone = goasc.solve(*cases.setup4(MPI.COMM_SELF)[:2], rtol=1e-4, progress=False)
    assert abs(result.value - alone.value) <= min(result.error, alone.error)
    group.Free()


def scaled_run(length=1.0, coefficient=1.0, load=1.0, goal=1.0):
    msh = cases.l_shape(WORLD)
    msh.geometry.x[:] *= length
    u, v, x = cases.symbols(msh, 2)
    y, s = goasc.RandomVariable(msh, cases.UNIFORM, size=2), x / length
    k = coefficient * ufl.exp(y[0] * s[0] / 2 + y[1] * ufl.sin(3 * s[1]) / 4)
    problem = cases.diffusion(k, u, v, load * v * dx)
    return solve(problem, goal * cases.indicator(s[0] > 0.3) * problem.u * dx, rtol=1e-4)


@pytest.fixture(scope="module")
def plain():
    return scaled_run()


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("what", "power"), [("length", 4), ("coefficient", -1), ("load", 1), ("goal", 1)]
)
def test_the_run_does_not_depend_on_the_units(what, power, factor, plain):
    scaled = scaled_run(**{what: factor})
    assert scaled.converged
    assert scaled.value / factor**power == pytest.approx(plain.value, abs=0.2 * plain.error)
    assert scaled.error / factor**power == pytest.approx(plain.error, rel=0.2)
    assert scaled.history[-1].dofs == pytest.approx(plain.history[-1].dofs, rel=0.2)


@pytest.mark.parametrize(("k", "paper"), [(1, 11.4e6), (2, 5.5e6), (3, 2.0e6), (4, 1.9e6)])
def test_the_papers_tolerance_takes_under_three_percent_of_its_dofs(k, paper):
    problem, goal, exact = cases.CASES[f"setup{k}"](WORLD)
    result = solve(problem, goal, atol=1e-5)
    assert result.converged
    assert abs(result.value - exact) <= result.error <= 1e-5
    assert result.history[-1].dofs < 0.03 * paper


def test_five_hundred_modes_in_a_plain_sum():
    problem, goal, exact = cases.many_modes(WORLD, 500)
    result = solve(problem, goal, rtol=1e-4)
    assert_holds(result, exact, 1e-4)
    assert result.points.shape[1] == 500
    assert len(result.solution._fields) < 500  # fewer solves than variables


@pytest.mark.parallel
@pytest.mark.spread
def test_a_problem_without_random_variables():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    u, v, _ = cases.symbols(msh, 2)
    problem = cases.diffusion(1, u, v, v * dx)
    result = solve(problem, problem.u * dx, rtol=1e-5)
    assert_holds(result, cases.SQUARE_TORSION, 1e-5)
    assert result.points.shape == (1, 0)


@pytest.mark.parametrize(
    ("cause", "method"),
    [
        pytest.param("odd in y", None, marks=pytest.mark.parallel, id="y-default"),
        pytest.param("odd in x", None, marks=pytest.mark.parallel, id="x-default"),
        pytest.param("odd in y", goasc.BPRS(), marks=pytest.mark.parallel, id="y-BPRS"),
        pytest.param("odd in x", goasc.BPRS(), id="x-BPRS"),
    ],
)
@pytest.mark.both_layouts
@pytest.mark.slow
def test_a_zero_mean_ends_soon_and_asks_for_atol(cause, method):
    msh = mesh.create_unit_square(WORLD, 4, 4)
    u, v, x = cases.symbols(msh, 1 if method else 2)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=2)
    problem = cases.diffusion(
        2 + y[0], u, v, (y[1] if cause == "odd in y" else x[0] - 0.5) * v * dx
    )
    with pytest.warns(RuntimeWarning, match="Give atol"):
        result = solve(problem, problem.u * dx, rtol=1e-3, method=method)
    assert result.history[-1].dofs < 300_000
    absolute = solve(problem, problem.u * dx, atol=1e-3, method=method)
    assert absolute.converged
    assert abs(absolute.value) <= 1e-3


@pytest.mark.parametrize("rtol", [0.3, 1e-2])
@pytest.mark.parametrize("power", [6, 8])
def test_an_unbounded_goal_is_never_reported_as_converged(power, rtol):
    """The gradient grows as r^(-1/3) at the corner, so its sixth power just fails to integrate."""
    msh = cases.l_shape(WORLD)
    u, v, _ = cases.symbols(msh, 2)
    problem = cases.diffusion(goasc.RandomVariable(msh, stats.uniform(1, 0.1)), u, v, v * dx)
    goal = inner(grad(problem.u), grad(problem.u)) ** (power // 2) * dx
    with pytest.warns(RuntimeWarning, match="unbounded on H1"):
        assert not solve(problem, goal, rtol=rtol).converged


@pytest.mark.parallel
@pytest.mark.parametrize("rtol", [1e-4, 5e-5, 1e-5])
@pytest.mark.both_layouts
def test_a_singularity_under_smooth_error_is_covered(rtol):
    """The first refinement removes the wave's error, and says nothing of the corner's."""
    msh = cases.l_shape(WORLD)
    u, v, x = cases.symbols(msh, 3)
    angle = ufl.atan2(x[1] - x[0], x[0] + x[1]) + 3 * np.pi / 4
    corner, wave = inner(x, x) ** (1 / 6) * ufl.sin(angle / 3), 2 - ufl.sin(5 * (x[0] + x[1]))
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
    middles = mesh.compute_midpoints(msh, 1, facets)
    held = facets[(np.abs(middles[:, 1]) > 1e-9) | (middles[:, 0] > 0)]
    a, load = (inner(grad(w), grad(v)) * dx for w in (u, wave))
    problem = goasc.Problem(a, load, [goasc.Dirichlet(wave + 0.04 * corner, held)])

    t, w = gauss(np.linspace(-np.pi / 2, np.pi, 7), 16)
    reach = 1 / np.maximum(np.abs(np.cos(t)), np.abs(np.sin(t)))
    of_corner = w @ (np.sin(t / 3 + np.pi / 6) * reach ** (7 / 3)) * 3 / 7
    of_wave = 6 - (2 * np.sin(5) - np.sin(10)) / 25
    assert_holds(solve(problem, problem.u * dx, rtol=rtol), of_wave + 0.04 * of_corner, rtol)


def test_a_smooth_solution_is_not_charged_for_the_error_that_enrichment_removes():
    """Degree 1 alone errs by about the integral of h^2 f / 12."""
    msh = mesh.create_unit_interval(WORLD, 8)
    u, v, x = cases.symbols(msh, 1)
    problem = cases.diffusion(1, u, v, ufl.exp(x[0]) * v * dx)
    result = solve(problem, problem.u * dx, rtol=1e-5)
    assert_holds(result, (3 - np.e) / 2, 1e-5)
    cells = result.history[-1].dofs - 1
    assert result.error < 0.5 * (np.e - 1) / (12 * cells**2)


def checkerboard(contrast, centre):
    """The conductance of a 2 x 2 checkerboard is the geometric mean of its two materials."""
    msh = mesh.create_unit_square(WORLD, 2, 2)
    msh.geometry.x[:, :2] += centre - 0.5
    u, v, x = cases.symbols(msh, 2)
    k = ufl.conditional((x[0] - centre) * (x[1] - centre) > 0, contrast, 1.0)
    bcs = [goasc.Dirichlet(p, cases.side(msh, 0, centre - 0.5 + p)) for p in (0.0, 1.0)]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, fem.Constant(msh, 0.0) * v * dx, bcs)
    return problem, k * inner(grad(problem.u), grad(problem.u)) * dx


def test_a_singularity_that_floating_point_cannot_resolve_is_named():
    """The error falls as h^(2a), with a = 4 atan(contrast^-1/2) / pi: to 89% in a halving."""
    with pytest.warns(RuntimeWarning, match=r"at \(0.5, 0.5\).*floating point.*to the origin"):
        result = solve(*checkerboard(250.0, 0.5), rtol=1e-3)
    assert "unbounded" not in result.reason
    assert abs(result.value - np.sqrt(250)) <= result.error


def test_the_same_singularity_is_resolved_at_the_origin():
    assert_holds(solve(*checkerboard(100.0, 0.0), rtol=1e-3), 10.0, 1e-3)


def test_a_coefficient_may_vanish_where_its_density_does():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    u, v, _ = cases.symbols(msh, 2)
    problem = cases.diffusion(goasc.RandomVariable(msh, stats.beta(8, 3)), u, v, v * dx)
    assert_holds(solve(problem, problem.u * dx), cases.SQUARE_TORSION * 10 / 7, 1e-3)


def test_a_mean_that_does_not_exist_is_never_reported_as_converged():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    u, v, _ = cases.symbols(msh, 2)
    problem = cases.diffusion(goasc.RandomVariable(msh, stats.expon()), u, v, v * dx)
    with pytest.warns(RuntimeWarning, match="heavy tail"):
        assert not solve(problem, problem.u * dx, rtol=0.1).converged


def test_a_tolerance_below_rounding_error_ends_the_run():
    problem, goal, exact = cases.layered_wall(WORLD)
    with pytest.warns(RuntimeWarning, match="rounding"):
        result = solve(problem, goal, rtol=1e-16)
    assert abs(result.value - exact) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize(
    "budget", [{"max_iterations": 2}, {"max_dofs": 3000}, {"max_seconds": 0}], ids=str
)
@pytest.mark.both_layouts
def test_a_spent_budget_returns_the_last_result(budget):
    problem, goal, exact = cases.setup1(WORLD)
    with pytest.warns(RuntimeWarning, match=next(iter(budget))):
        result = solve(problem, goal, rtol=1e-7, **budget)
    assert not result.converged
    assert result.history[-1].dofs <= 3000
    assert abs(result.value - exact) <= result.error == result.history[-1].error


def test_a_weak_variable_that_holds_the_error_is_not_passed_over():
    """The fourth variable of setup 1 decays fastest, so little of the remainder is put on it."""
    problem, goal, exact = cases.setup1(WORLD)
    result = solve(problem, goal, rtol=1e-4)
    assert_holds(result, exact, 1e-4)
    errors = np.array([step.error for step in result.history])
    assert np.all(errors[6:] < errors[:-6] / 2)


def reacting_cube(comm, degree):
    """The problem of `cases.cube`, whose exact value takes longer to sum than a short run."""
    msh = mesh.create_unit_cube(comm, 4, 4, 4)
    u, v, _ = cases.symbols(msh, degree)
    k, c = (goasc.RandomVariable(msh, law) for law in (stats.uniform(0.5, 1), stats.uniform(0, 20)))
    a = (k * inner(grad(u), grad(v)) + c * u * v) * dx
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)])
    return problem, problem.u * dx


def free_communicators():
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 5000:  # MPICH has 2,048
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.filterwarnings("ignore:The run did not converge")
@pytest.mark.parametrize("method", [None, goasc.BPRS()], ids=["default", "BPRS"])
@pytest.mark.parametrize("case", [cases.setup3, reacting_cube])
def test_a_run_gives_back_its_communicators(case, method):
    def run():
        solve(*case(WORLD, 1 if method else 2)[:2], method=method, max_iterations=2)
        gc.collect()
        return free_communicators()

    assert run() == run()


@pytest.mark.parametrize(
    ("kind", "seed"), [("quadrilaterals", 100), ("null space", 102), ("nonlinear", 102)]
)
def test_other_kinds_of_problem_are_covered_and_freed(kind, seed):
    problem, goal, exact, rtol = kinds.manufactured(WORLD, kind, seed)
    gc.collect()
    gc.disable()
    try:
        before = sum(isinstance(item, mesh.Mesh) for item in gc.get_objects())
        result = solve(problem, goal, rtol=rtol)
        assert result.converged and abs(result.value - exact) <= result.error
        del result
        assert sum(isinstance(item, mesh.Mesh) for item in gc.get_objects()) == before
    finally:
        gc.enable()


@pytest.mark.parametrize("case", [cases.unfitted_window, TRAPS["rough_field"]])
def test_refined_meshes_are_freed_without_the_garbage_collector(case):
    problem, goal, _ = case(WORLD)
    gc.collect()
    gc.disable()
    try:
        before = sum(isinstance(item, mesh.Mesh) for item in gc.get_objects())
        solve(problem, goal)
        assert sum(isinstance(item, mesh.Mesh) for item in gc.get_objects()) == before
    finally:
        gc.enable()
