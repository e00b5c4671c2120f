"""A sample that cannot be solved ends the run on every rank, and the error names its cause."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import UNIFORM, diffusion, side, symbols
from dolfinx import fem, mesh
from scipy import stats
from small_problems import TORSION_MEAN, WORLD, assert_covers, solve, torsion
from ufl import dx, grad, inner

import dolfinx_goasc as goasc

pytestmark = pytest.mark.parallel
LAYOUTS = [WORLD] if WORLD.size == 1 else [WORLD, MPI.COMM_SELF]


def run(coefficient, law, comm=WORLD, degree=2, size=3, **options):
    msh = mesh.create_unit_square(comm, 2, 2)
    u, v, x = symbols(msh, degree)
    y = goasc.RandomVariable(msh, law, size, "y")
    problem = diffusion(coefficient(y, x), u, v, v * dx)
    return solve(problem, problem.u * dx, comm=WORLD, **options)


def named_point(error):
    return np.array([float(v) for v in re.findall(r"y\[\d\] = ([-+.\de]*\d)", str(error.value))])


@pytest.mark.three_ranks
@pytest.mark.parametrize("comm", LAYOUTS)
@pytest.mark.parametrize(
    ("coefficient", "law", "where"),
    [
        pytest.param(lambda y, x: y[0], stats.uniform(-1, 4), 0, id="end"),
        pytest.param(lambda y, x: y[1], stats.uniform(0, 1), 0, id="zero at the end"),
        pytest.param(lambda y, x: 1 + 0.2 * y[2], stats.norm(), 0, id="tail"),
        pytest.param(lambda y, x: 1 + 0.34 * (y[0] - y[1] + y[2]), UNIFORM, 0, id="corner"),
        pytest.param(lambda y, x: 1 + 1.02 * y[0] * y[1] * y[2], UNIFORM, 0, id="product"),
        pytest.param(lambda y, x: 1 + 0.25 * (y[0] + y[1] + y[2]) / 1.6, stats.norm(), 0, id="sum"),
        pytest.param(lambda y, x: 1 + 1.02 * y[0] * x[0] * x[1], UNIFORM, 1, id="at a vertex"),
    ],
)
@pytest.mark.both_layouts
def test_a_sign_change_names_a_point_where_it_happens(coefficient, law, where, comm):
    with pytest.raises(goasc.SolveError, match=r"changes sign.*bounded or positive law") as error:
        run(coefficient, law, comm)
    y = named_point(error)
    assert coefficient(y, [where] * 2) <= 0 < law.pdf(y).min()
    assert error.value.result is None


def test_a_coefficient_that_only_comes_close_to_zero_is_solved():
    result = run(lambda y, x: 1 + 0.3 * (y[0] - y[1] + y[2]), UNIFORM, MPI.COMM_SELF, rtol=1e-2)
    assert result.converged


def test_a_sign_change_beside_a_compiled_term():
    msh = mesh.create_unit_square(WORLD, 2, 2)
    u, v, _ = symbols(msh, 1)
    k = goasc.RandomVariable(msh, stats.norm(1, 0.3), name="k")
    a = (k * inner(grad(u), grad(v)) + ufl.CellDiameter(msh) * u * v) * dx
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0)])
    with pytest.raises(goasc.SolveError, match=r"changes sign.* k = -"):
        solve(problem, problem.u * dx)


@pytest.mark.parametrize("comm", LAYOUTS)
@pytest.mark.parametrize(
    ("coefficient", "law"),
    [
        (lambda y, x: ufl.exp(800 * y[0]), UNIFORM),
        (lambda y, x: ufl.exp(y[0] * x[0]), stats.cauchy()),
        (lambda y, x: ufl.exp(ufl.exp(2 * y[0])), stats.norm()),
        (lambda y, x: ufl.sqrt(y[0]), stats.norm(1, 0.3)),
    ],
)
@pytest.mark.both_layouts
def test_overflow(coefficient, law, comm):
    with pytest.raises(goasc.SolveError, match=r"y\[0\] = .*bounded or positive law") as error:
        run(coefficient, law, comm, size=1)
    assert error.value.result is None


def test_a_deterministic_sign_change_gets_no_advice_on_laws():
    with pytest.raises(goasc.SolveError, match="changes sign") as error:
        run(lambda y, x: x[0] - 0.3, UNIFORM)
    assert "law" not in str(error.value)


@pytest.mark.three_ranks
@pytest.mark.parametrize("comm", LAYOUTS)
def test_the_error_carries_the_last_good_result(comm):
    """The goal is undefined in a gap that the first nodes miss."""
    msh = mesh.create_unit_square(comm, 2, 2)
    u, v, _ = symbols(msh, 1)
    y, records = goasc.RandomVariable(msh, UNIFORM, name="y"), []
    problem = diffusion(1 + 0.9 * y, u, v, v * dx)
    goal = ufl.sqrt((y + 0.9) * (y + 0.95)) * goasc.integral(problem.u * dx)
    with pytest.raises(goasc.SolveError, match=r"at y = -0\.92") as error:
        solve(problem, goal, rtol=1e-4, method=goasc.BPRS(), comm=WORLD, callback=records.append)
    result = error.value.result
    assert not result.converged and result.reason == str(error.value)
    assert result.history == records and np.isfinite(result.value)
    assert np.isfinite(result.solution.mean().x.array).all()


@pytest.mark.parametrize("method", [None, goasc.BPRS()])
@pytest.mark.parametrize("load", [lambda x: 1, lambda x: x[0] - 0.5, lambda x: 0])
@pytest.mark.parametrize(
    "build",
    [
        lambda: mesh.create_unit_interval(WORLD, 4),
        lambda: mesh.create_unit_square(WORLD, 4, 4),
        lambda: mesh.create_unit_cube(WORLD, 7, 7, 7),
    ],
)
@pytest.mark.both_layouts
def test_pure_neumann(build, load, method):
    msh = build()
    u, v, x = symbols(msh, 1)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, load(x) * v * dx(msh))
    with pytest.raises(goasc.SolveError, match=r"singular.*Neumann") as error:
        solve(problem, problem.u**2 * dx, method=method)
    assert error.value.result is None


def plate(*supports):
    """Uniaxial tension of one unit with no lateral contraction, on (axis, component) rollers."""
    msh = mesh.create_unit_square(WORLD, 3, 3)
    u, v, _ = symbols(msh, 2, (2,))
    bcs = [goasc.Dirichlet(0.0, side(msh, axis, 0), component) for axis, component in supports]
    problem = goasc.Problem(inner(ufl.sym(grad(u)), grad(v)) * dx, v[0].dx(0) * dx, bcs)
    return problem, problem.u[0] * dx


@pytest.mark.parametrize("supports", [[], [(0, 0)], [(0, 1), (1, 0)]], ids=["all", "slide", "turn"])
@pytest.mark.both_layouts
def test_a_free_rigid_motion(supports):
    with pytest.raises(goasc.SolveError, match=r"singular.*rigid motion"):
        solve(*plate(*supports))


@pytest.mark.spread
def test_enough_rollers_hold_a_plate():
    assert_covers(solve(*plate((0, 0), (1, 1))), 0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumsp"}, "locate solver type mumsp"),
        ({"ksp_type": "cg", "pc_type": "none", "ksp_norm_type": "l3"}, "Unknown option.*l3"),
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "DIVERGED_MAX_IT.* 2 iterations"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "jacobi left a relative residual"),
    ],
    ids=["package", "option", "iterations", "residual"],
)
@pytest.mark.both_layouts
def test_a_failing_solver_is_not_taken_for_a_singular_operator(options, words):
    with pytest.raises(goasc.SolveError, match=f"solver failed.*{words}.*petsc_options") as error:
        solve(*torsion(), petsc_options=options)
    assert "singular" not in str(error.value)


@pytest.mark.spread
def test_a_factorisation_that_runs_out_of_memory():
    """MUMPS is allowed one megabyte."""
    with pytest.raises(goasc.SolveError, match=r"Memory ran out.*INFOG\(1\) = -19"):
        solve(*torsion(cells=48), petsc_options={"mat_mumps_icntl_23": 1})


@pytest.mark.three_ranks
@pytest.mark.spread
def test_an_allocation_that_fails_on_one_rank_leaves_the_last_result():
    def allocate(record):
        np.empty(2**59 * (WORLD.rank == WORLD.size - 1))

    with pytest.raises(goasc.SolveError, match=r"Memory ran out: Unable to allocate") as error:
        solve(*torsion(), callback=allocate)
    assert abs(error.value.result.value - TORSION_MEAN) <= error.value.result.error


def test_a_denormal_dual_load():
    problem, _ = torsion()
    weight = fem.Constant(problem.u.function_space.mesh, 1e-307)
    result = solve(problem, weight * problem.u * dx, atol=1e-311)
    assert result.converged
    assert result.value / 1e-307 == pytest.approx(TORSION_MEAN, abs=1e-4)


@pytest.mark.parametrize("budget", [{"max_iterations": 2}, {"max_dofs": 500}, {"max_seconds": 0}])
@pytest.mark.both_layouts
def test_a_spent_budget_returns_a_result_with_a_warning(budget):
    with pytest.warns(RuntimeWarning, match=next(iter(budget))):
        result = solve(*torsion(), rtol=1e-9, **budget)
    assert not result.converged and np.isfinite([result.value, result.error]).all()
