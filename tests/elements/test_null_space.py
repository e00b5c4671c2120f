"""Insulated bodies, free bodies and enclosed flows."""

import numpy as np
import pytest
import ufl
from cases import side, symbols
from dolfinx import fem, mesh
from scipy import stats
from small_problems import WORLD, assembled, assert_covers, mixed_space, solve, unit_box
from test_cells import annulus
from test_mixed_spaces import stokes
from ufl import div, dot, ds, dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc

pytestmark = pytest.mark.parallel
ONE_TO_TWO = stats.uniform(1, 1)


def insulated(source, nullspace=(1.0,), bcs=lambda msh: (), dim=2):
    msh = unit_box(dim)
    u, v, x = symbols(msh, 2)
    k = goasc.RandomVariable(msh, ONE_TO_TWO, name="k")
    problem = goasc.Problem(
        k * inner(grad(u), grad(v)) * dx, source(x, k) * v * dx, bcs(msh), nullspace
    )
    return problem, problem.u**2 * dx


def wave(x, k):
    return ufl.cos(np.pi * x[0])


def rigid_motions(x):
    if len(x) == 2:
        return [(1, 0), (0, 1), (-x[1], x[0])]
    return [*np.eye(3), *(ufl.cross(ufl.as_vector(axis), x) for axis in np.eye(3).tolist())]


@pytest.mark.three_ranks
@pytest.mark.spread
def test_an_insulated_body_has_no_mean(shared_path):
    problem, goal = insulated(wave)
    goals = {"mean": goal, "spread": goasc.std(goal)}
    solve(problem, goals, rtol=1e-2, checkpoint=shared_path / "a.goasc")
    results = solve(problem, goals, rtol=1e-4, checkpoint=shared_path / "a.goasc")
    assert_covers(results["mean"], 0.25 / np.pi**4)
    assert_covers(results["spread"], (7 / 24 - 1 / 4) ** 0.5 / 2 / np.pi**4)
    field = results["mean"].solution.mean(results["mean"].degree)
    assert abs(assembled(field * dx)) < 1e-13


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.both_layouts
def test_a_free_beam_in_pure_bending(dim):
    """With no lateral contraction, u = (x y, -x² / 2) / E, less its rigid motion."""
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    msh = create(WORLD, [(-2, -0.5, 0)[:dim], (2, 0.5, 1)[:dim]], (6, 2, 2)[:dim])
    (u, v, x), n = symbols(msh, 1, (dim,)), ufl.FacetNormal(msh)
    modulus = goasc.RandomVariable(msh, ONE_TO_TWO)
    a = modulus * inner(ufl.sym(grad(u)), grad(v)) * dx
    problem = goasc.Problem(a, x[1] * n[0] * v[0] * ds, nullspace=rigid_motions(x))
    result = solve(problem, dot(problem.u, problem.u) * dx, rtol=10.0 ** (2 * dim - 8))
    assert_covers(result, (16 / 3 / 12 + 64 / 45) / 2)


@pytest.mark.long
def test_a_rotation_need_not_lie_in_the_space():
    """Linear elements on curved cells do not hold it. A uniform tension stretches the ring."""
    msh = annulus()
    (u, v, x), n = symbols(msh, 1, (2,)), ufl.FacetNormal(msh)
    a = inner(ufl.sym(grad(u)), grad(v)) * dx
    problem = goasc.Problem(a, dot(n, v) * ds, nullspace=rigid_motions(x))
    area, moment = assembled(1 * dx(msh)), assembled(x[0] * dx)
    exact = assembled(dot(x, x) * dx) - 2 * moment**2 / area
    assert_covers(solve(problem, dot(problem.u, problem.u) * dx, rtol=1e-3, degree=1), exact)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("reaction", [0, 0.3])
@pytest.mark.both_layouts
def test_the_solve_is_that_of_the_bordered_matrix(reaction, transpose):
    """With a wind the left null vector is another, and with a reaction there is none."""
    msh = unit_box(2)
    u, v, x = symbols(msh, 2)
    a = (inner(grad(u), grad(v)) + 3 * x[1] * u.dx(0) * v + reaction * u * v) * dx
    problem = goasc.Problem(a, x[0] * v * dx, nullspace=[2.0])
    with discretised(problem, problem.u * dx) as forms:
        system, space, (weights,) = (
            forms.system(np.empty(0)),
            forms.space,
            forms.solvers.null_space().products,
        )
        field = system.solve(system.load, transpose)
        left = space.summed(system.load - system.times(field, transpose))
        assert space.pair(weights, field) == pytest.approx(0, abs=1e-13)
        multiplier = space.pair(system.load - system.times(field, transpose), np.ones(space.size))
        assert left == pytest.approx(multiplier * space.summed(weights), abs=1e-11)
        assert abs(multiplier) > 0.1


def enclosed(lid, nullspace):
    msh = unit_box(2)
    W, x = mixed_space(msh, ("P", 2, (2,)), ("P", 1)), ufl.SpatialCoordinate(msh)
    a = stokes(W, goasc.RandomVariable(msh, ONE_TO_TWO))
    problem = goasc.Problem(a, 0, [goasc.Dirichlet(lid(x), component=0)], nullspace)
    return problem, problem.u[2] ** 2 * dx


@pytest.mark.long
@pytest.mark.spread
def test_the_pressure_of_an_enclosed_flow():
    def poiseuille(x):
        return x[1] * (1 - x[1]), 0

    assert_covers(solve(*enclosed(poiseuille, [(0, 0, 1)]), rtol=1e-6), 7 / 3 / 3)
    with pytest.raises(goasc.SolveError, match=r"singular.*nullspace="):
        solve(*enclosed(poiseuille, []))
    with pytest.raises(ValueError, match=r"does not balance.*is -?0\.167"):
        solve(*enclosed(lambda x: (x[0] * x[1] * (1 - x[1]), 0), [(0, 0, 1)]))


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"source": lambda x, k: wave(x, k) + 0.25}, ValueError, r"does not balance.* is 0\.25,"),
        ({"source": lambda x, k: wave(x, k) + k - 1.5}, ValueError, "does not balance at k ="),
        ({"nullspace": [1.0, 2.0]}, ValueError, "not independent"),
        ({"nullspace": [0.0]}, ValueError, "is zero"),
        ({"nullspace": [(1.0, 0.0)]}, ValueError, "has shape"),
        ({"nullspace": 1.0}, TypeError, "is a list"),
        ({"nullspace": []}, goasc.SolveError, "singular.*nullspace="),
        ({"bcs": lambda m: [goasc.Dirichlet(0, side(m, 0, 0))]}, ValueError, "no null vector"),
    ],
)
@pytest.mark.both_layouts
def test_what_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        solve(*insulated(**{"source": wave} | options))


@pytest.mark.spread
def test_a_missing_rotation_is_singular():
    u, v, x = symbols(unit_box(2), 1, (2,))
    a = inner(ufl.sym(grad(u)), grad(v)) * dx
    problem = goasc.Problem(a, div(v) * dx, nullspace=rigid_motions(x)[:2])
    with pytest.raises(goasc.SolveError, match=r"singular.*all of its directions"):
        solve(problem, div(problem.u) * dx)


@pytest.mark.spread
def test_a_slight_imbalance_is_taken_out_and_named():
    with pytest.warns(UserWarning, match=r"does not balance.* is 0\.0001,"):
        result = solve(*insulated(lambda x, k: wave(x, k) + 1e-4), rtol=1e-4)
    assert_covers(result, 0.25 / np.pi**4)


@pytest.mark.filterwarnings("error")
def test_a_load_that_the_first_mesh_integrates_badly_is_not_refused():
    result = solve(*insulated(lambda x, k: ufl.cos(14 * np.pi * x[0]), dim=1), rtol=1e-3)
    assert_covers(result, 0.25 / (14 * np.pi) ** 4)


def test_a_pinned_point_is_sent_to_the_null_space():
    u, v, _ = symbols(unit_box(2), 1)
    V = u.ufl_function_space()
    pin = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] + x[1], 0))
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, 0, [fem.dirichletbc(0.0, pin, V)])
    with pytest.raises(ValueError, match=r"pinned point.*nullspace="):
        solve(problem, problem.u * dx)
    with pytest.raises(ValueError, match="BPRS does not cover an operator with a null space"):
        solve(*insulated(wave), method=goasc.BPRS())
