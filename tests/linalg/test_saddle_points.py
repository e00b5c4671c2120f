"""The field split, against factorisations and closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import tutorials
import ufl
from cases import side
from dolfinx import fem, mesh
from saddle_points import early_splits
from scipy import stats
from small_problems import assert_covers, solve
from ufl import div, dot, dx, grad, inner, sym
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.linalg import saddle_points
from dolfinx_goasc.linalg.recycling import Recycling

pytestmark = pytest.mark.parallel

WORLD = MPI.COMM_WORLD
LAW = stats.uniform(1, 1)
WALLS = [goasc.Dirichlet((0.0, 0.0), component=0)]
TAYLOR_HOOD = ("P", 2, (2,)), ("P", 1, None)


def symbols(cells, parts=TAYLOR_HOOD):
    msh = mesh.create_unit_square(WORLD, cells, cells)
    x = ufl.SpatialCoordinate(msh)
    force = ufl.as_vector((ufl.sin(3 * x[1]), x[0] ** 2))
    return *tutorials.mixed(msh, *parts), goasc.RandomVariable(msh, LAW), x, force


def space_of(part):
    return ufl.algorithms.extract_arguments(part)[0].ufl_function_space()


def flow(cells, viscosity=lambda k, x: 1 + k * x[0], wind=0.0):
    (u, p), (v, q), k, x, force = symbols(cells)
    a = viscosity(k, x) * inner(grad(u), grad(v)) + wind * dot(u.dx(0), v) - p * div(v) + q * div(u)
    return goasc.Problem(a * dx, dot(force, v) * dx, WALLS, nullspace=[(0, 0, 1)])


def rubber(cells):
    """In pascals, and with the pressure first."""
    (p, u), (q, v), k, _, force = symbols(cells, TAYLOR_HOOD[::-1])
    a = 2e9 * k * inner(sym(grad(u)), sym(grad(v))) + p * div(v) + q * div(u) - p * q / 1e14
    held = goasc.Dirichlet((0.0, 0.0), side(space_of(p).mesh, 0, 0), component=1)
    return goasc.Problem(a * dx, dot(force, v) * dx, [held])


def seepage(cells):
    (s, p), (t, q), k, x, _ = symbols(cells, [("RT", 1, None), ("DG", 0, None)])
    return goasc.Problem((1e12 * dot(s, t) / (k + x[0]) + p * div(t) + q * div(s)) * dx, q * dx)


def warm_solid(cells):
    """No saddle point: its scalar has a Laplacian of its own."""
    (u, T), (v, q), k, _, _ = symbols(cells)
    a = inner(sym(grad(u)), sym(grad(v))) - T * div(v) + k * dot(grad(T), grad(q))
    return goasc.Problem(a * dx, q * dx, [*WALLS, goasc.Dirichlet(0.0, component=1)])


CASES = {
    "stokes": flow,
    "oseen": lambda cells: flow(cells, wind=30.0),
    "two fluids": lambda cells: flow(cells, lambda k, x: ufl.conditional(x[0] > 0.5, 1e4 * k, 1)),
    "rubber": rubber,
    "seepage": seepage,
    "warm solid": warm_solid,
}


def solutions(problem, points=(1.2, 1.9)):
    """The primal and a transposed solution at some points; and the iterations, if any."""
    fields, counts = [], []
    with discretised(problem, inner(problem.u, problem.u) * dx) as forms:
        for y in points:
            system = forms.system(np.array([y]))
            fields.append(system.primal())
            solver = forms.solvers.linear()
            iterates = isinstance(solver, saddle_points.SaddleSolver) and solver._direct is None
            counts.append(solver.iterations if iterates else None)
            fields.append(system.solve(system.load, transpose=True))
        return fields, counts, forms.space


@pytest.mark.both_layouts
@pytest.mark.parametrize("name", CASES)
def test_it_gives_the_factorisations_answer_in_as_few_iterations_on_any_mesh(name):
    problem = CASES[name](8)
    expected, counts, space = solutions(problem)
    assert counts == [None, None]
    with early_splits():
        fields, (coarse, _), _ = solutions(problem)
        _, (fine,), _ = solutions(CASES[name](32), [1.2])
    for field, truth in zip(fields, expected, strict=True):
        for part in space.parts:
            dofs = space.nodes[:, part.dofs]
            size = WORLD.allreduce(np.abs(truth[dofs]).max(initial=0), MPI.MAX)
            np.testing.assert_allclose(field[dofs], truth[dofs], atol=1e-6 * size + 1e-20)
    assert 0 < fine <= min(2.2 * coarse, 130)  # at 16 times the dofs


def test_a_stiff_inclusion_needs_no_factorisation():
    """GMRES ends before the true residual is small, and must go on from there."""

    def viscosity(k, x):
        is_inside = ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25)
        return ufl.conditional(is_inside, 1e6 * k, 1)

    with early_splits():
        _, counts, _ = solutions(flow(16, viscosity))
    assert None not in counts


def test_a_factorisation_takes_over_if_the_iteration_fails(monkeypatch):
    expected, _, _ = solutions(flow(6))
    monkeypatch.setattr(saddle_points, "MOST_ITERATIONS", 3)
    with early_splits():
        fields, counts, _ = solutions(flow(6))
    assert counts == [None, None]
    np.testing.assert_allclose(fields, expected, atol=1e-9)


def test_an_enclosed_flow_without_its_null_space_is_named_singular():
    free = flow(6)
    problem = goasc.Problem(free.a, free.L, WALLS)
    with early_splits(), pytest.raises(goasc.SolveError, match="pressure of an enclosed flow"):
        solve(problem, problem.u[0] ** 2 * dx)


def test_later_samples_start_from_the_earlier_ones():
    with early_splits():
        _, counts, _ = solutions(flow(8), np.linspace(1, 2, 12))
    assert counts[-1] <= counts[0] / 3


def test_the_guess_has_the_least_residual():
    rng = np.random.default_rng(0)
    matrix, earlier, side = rng.normal(size=(9, 9)), rng.normal(size=(3, 9)), rng.normal(size=9)
    recycling = Recycling(MPI.COMM_SELF)
    for solution in [*earlier, earlier.sum(axis=0)]:
        recycling.add(solution)
    best = np.linalg.lstsq(matrix @ earlier.T, side)[0] @ earlier
    np.testing.assert_allclose(recycling.guess(side, matrix.__matmul__), best)


def test_a_fine_first_mesh_of_a_mixed_space_is_not_refined():
    problem, goal, exact = tutorials.duct(WORLD, 16, dim=2)
    with early_splits():
        result = solve(problem, goal, rtol=1e-4)
    assert_covers(result, exact)
    assert len({record.dofs // record.points for record in result.history}) == 1


def test_the_dual_corrects_what_a_loose_enriched_solve_leaves():
    problem = flow(8)
    goal = problem.u[0] * ufl.SpatialCoordinate(problem.u.function_space.mesh)[1] * dx
    with pytest.warns(RuntimeWarning):
        expected = solve(problem, goal, rtol=1e-9, max_iterations=1)
        with early_splits():
            result = solve(problem, goal, rtol=1e-9, max_iterations=1)
    assert abs(result.value - expected.value) < 1e-4 * expected.history[0].parts["mesh"]


def test_navier_stokes():
    """The flow of a rigid rotation, whose pressure is k² r² / 2."""
    _, (v, q), k, x, _ = symbols(6)
    w = fem.Function(space_of(q))
    u, p = ufl.split(w)
    F = (inner(grad(u), grad(v)) / 5 + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    turning = goasc.Dirichlet(k * ufl.as_vector((-x[1], x[0])), component=0)
    problem = goasc.NonlinearProblem(F, w, [turning], nullspace=[(0, 0, 1)])
    with early_splits():
        result = solve(problem, p * x[0] * dx, rtol=1e-3)
    assert_covers(result, 7 / 3 / 24)
