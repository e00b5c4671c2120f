"""Options as users paste them from DOLFINx's demos and tutorials."""

import numpy as np
import pytest
import ufl
from cases import mean_of, side, symbols
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy import stats
from small_problems import WORLD, assert_covers, solve, unit_box
from ufl import dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc

pytestmark = pytest.mark.parallel
WIND = stats.uniform(5, 10)
LU = {"ksp_type": "preonly", "pc_type": "lu"}
PASTED = {
    "mumps": LU | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1},
    "superlu_dist": LU | {"pc_factor_mat_solver_type": "superlu_dist"},
    "hypre": {"ksp_type": "gmres", "pc_type": "hypre", "pc_hypre_type": "boomeramg"},
    "gamg": {"ksp_type": "bcgs", "pc_type": "gamg", "mg_levels_pc_type": "jacobi"},
    "bjacobi": {"ksp_type": "fgmres", "pc_type": "bjacobi", "ksp_error_if_not_converged": True},
    "sor": {"ksp_type": "bcgs", "pc_type": "sor"},
    "ilu": {"ksp_type": "gmres", "pc_type": "ilu"},
}


def windy(degree=2):
    """-Δu + b ∂u/∂x = 1 between two walls. The goal ∫ x u is not even, so its dual shows."""
    msh = unit_box(2, 4)
    u, v, x = symbols(msh, degree)
    a = (inner(grad(u), grad(v)) + goasc.RandomVariable(msh, WIND) * u.dx(0) * v) * dx
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0, side(msh, 0, end)) for end in (0, 1)])
    return problem, x[0] * problem.u * dx


def moment(b):
    return (1 / 3 - (np.exp(b) * (b - 1) / b**2 + 1 / b**2 - 0.5) / np.expm1(b)) / b


def pasted(name):
    if name in ("mumps", "superlu_dist", "hypre") and not PETSc.Sys.hasExternalPackage(name):
        pytest.skip(f"This PETSc has no {name}.")
    if name == "ilu" and WORLD.size > 1:
        pytest.skip("PETSc's ILU is for one rank.")
    return PASTED[name]


@pytest.mark.parametrize("name", PASTED)
@pytest.mark.both_layouts
def test_each_solver_gives_the_dual_of_an_unsymmetric_problem(name):
    options = pasted(name)  # a skip must not free a mesh, which would leave mpi4py locked
    with discretised(*windy(), petsc_options=options) as forms:
        for y in np.array([[6.0], [14.0]]):
            system, u = forms.solved(y)
            (goal,) = forms.functionals(y, u)
            assert goal == pytest.approx(moment(y[0]), rel=2e-2)
            assert forms.space.pair(system.load, system.dual(u)) == pytest.approx(goal, rel=1e-7)


@pytest.mark.parametrize("name", ["superlu_dist", "hypre"])
@pytest.mark.both_layouts
def test_a_run_with_a_solver_that_cannot_transpose(name):
    options = pasted(name)
    assert_covers(solve(*windy(), petsc_options=options), mean_of(moment, WIND))


def test_the_transpose_of_a_multiple_of_the_last_matrix():
    u, v, x = symbols(msh := unit_box(1, 8), 2)
    k = goasc.RandomVariable(msh, WIND)
    problem = goasc.Problem(k * u.dx(0) * (v.dx(0) + 3 * v) * dx, v * dx, [goasc.Dirichlet(0.0)])
    with discretised(problem, x[0] * problem.u * dx, petsc_options=PASTED["sor"]) as forms:
        for y in np.array([[8.0], [2.0]]):
            system, u = forms.solved(y)
            response = forms.space.pair(system.load, system.dual(u))
            assert response == pytest.approx(moment(3) / y[0], rel=1e-3)


@pytest.mark.parametrize("loose", [{"ksp_rtol": 1e-2}, {"ksp_atol": 1e-2}])
@pytest.mark.both_layouts
def test_a_loose_tolerance_does_not_loosen_the_bar(loose):
    options = {"ksp_type": "gmres", "pc_type": "bjacobi"} | loose
    assert_covers(solve(*windy(3), rtol=1e-5, petsc_options=options), mean_of(moment, WIND))


@pytest.mark.spread
def test_options_that_choose_no_solver_change_nothing():
    options = {"mat_mumps_icntl_4": 0, "ksp_rtol": 0.1, "ksp_error_if_not_converged": True}
    plain, given = (solve(*windy(), petsc_options=each) for each in (None, options))
    assert (given.value, given.error) == (plain.value, plain.error)
    u, v, _ = symbols(mesh.create_unit_cube(WORLD, 7, 7, 7), 2)
    problem = goasc.Problem(u * v * dx, v * dx)
    with discretised(problem, problem.u * dx, petsc_options=options) as forms:
        assert forms.is_large


@pytest.mark.parametrize("name", ["mumps", "superlu_dist"])
@pytest.mark.both_layouts
def test_a_singular_operator_is_refused_with_the_users_solver(name):
    u, v, _ = symbols(unit_box(2, 3), 2)
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, v * dx)
    with pytest.raises(goasc.SolveError, match="singular"):
        solve(problem, problem.u**2 * dx, petsc_options=pasted(name))


@pytest.mark.spread
def test_newtons_method_with_a_solver_that_cannot_transpose():
    """With w = u + u² / 2, the equation is that of ``windy``."""
    V = fem.functionspace(msh := unit_box(1, 4), ("P", 2))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    F = ((1 + u) * u.dx(0) * (v.dx(0) + goasc.RandomVariable(msh, WIND) * v) - v) * dx
    problem = goasc.NonlinearProblem(F, u, [goasc.Dirichlet(0.0)])
    options = pasted("superlu_dist") | {"snes_linesearch_type": "none", "snes_atol": 1e-6}
    result = solve(problem, x[0] * (u + u**2 / 2) * dx, petsc_options=options)
    assert_covers(result, mean_of(moment, WIND))


@pytest.mark.skipif(WORLD.size == 1, reason="It needs several ranks.")
def test_options_that_differ_between_ranks_are_refused_on_all():
    with pytest.raises(ValueError, match="different values of petsc_options"):
        solve(*windy(), petsc_options=LU if WORLD.rank else None)
