"""Solves from earlier solutions, against direct ones. Small spaces are made to count as large."""

import cases
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from small_problems import WORLD, assert_covers, resistance, solve
from ufl import dx, grad, inner
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.adaptive.store.point_errors import PointErrors
from dolfinx_goasc.assembly import stored
from dolfinx_goasc.equations.linear import reduced
from dolfinx_goasc.equations.linear.enrichment import LinearEnrichment
from dolfinx_goasc.linalg import choice
from dolfinx_goasc.spatial import subspace

pytestmark = pytest.mark.parallel
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.fixture(params=["factor", "multigrid"])
def large(request, monkeypatch):
    for dim in (1, 2, 3):
        monkeypatch.setitem(choice.LARGE, dim, 50)
        monkeypatch.setitem(choice.SMALL, dim, 10)
        if request.param == "multigrid":
            monkeypatch.setitem(choice.LIMITS, dim, (300, 50))
    monkeypatch.setattr(stored, "LONG", 0)


def quarters(kind, degree=2):
    """Four materials, and a goal that is far from the load."""
    msh = mesh.create_unit_square(WORLD, 12, 12)
    u, v, x = cases.symbols(msh, degree)
    y = goasc.RandomVariable(msh, stats.lognorm(0.6), size=4)
    part = cases.cell_measure(msh, lambda x: 1 + (x[0] > 0.5) + 2 * (x[1] > 0.5))
    a = sum(y[i] * inner(grad(u), grad(v)) * part(i + 1) for i in range(4))
    a += {
        "advection": 8 * y[0] * u.dx(0) * v * dx,
        "indefinite": -(50 + y[1]) * y[0] * u * v * dx,
        "not affine": ufl.exp(ufl.sin(3 * y[2] * x[0])) * u * v * dx,
    }.get(kind, u * v * dx)
    held = goasc.Dirichlet(0.01 * y[3] * x[1], cases.side(msh, 0, 0))
    problem = goasc.Problem(a, v * part(1), [held])
    w = problem.u
    return problem, (w.dx(0) ** 2 if kind == "quadratic" else w) * part(4)


@pytest.fixture
def enriched_counts(monkeypatch):
    """How many points each call for enrichment has asked for."""
    counts = []
    point_errors = PointErrors.__call__

    def counted(errors, wanted):
        counts.append(len(wanted))
        return point_errors(errors, wanted)

    monkeypatch.setattr(PointErrors, "__call__", counted)
    return counts


def test_a_large_space_is_enriched_at_few_points(large, enriched_counts):
    """They are the centre and two pairs."""
    assert solve(*quarters("plain"), rtol=0.02).converged
    assert max(enriched_counts) <= 5


def test_an_exact_centre_is_not_taken_for_a_steep_error(large, enriched_counts):
    """With equal materials the solution is a parabola, which degree 2 holds."""
    msh = mesh.create_unit_square(WORLD, 8, 8)
    u, v, _ = cases.symbols(msh, 2)
    y = goasc.RandomVariable(msh, stats.uniform(0.5, 1), size=4)
    part = cases.cell_measure(msh, lambda x: 1 + (x[0] > 0.5) + 2 * (x[1] > 0.5))
    a = sum(y[i] * inner(grad(u), grad(v)) * part(i + 1) for i in range(4))
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0, cases.side(msh, 0, 0))])
    assert solve(problem, problem.u * dx, rtol=1e-3).converged
    assert max(enriched_counts) <= 5


def points(count):
    return np.exp(0.6 * np.random.default_rng(5).standard_normal((count, 4)))


@pytest.mark.parametrize("kind", ["plain", "advection", "indefinite", "not affine", "quadratic"])
@pytest.mark.both_layouts
def test_each_sample_is_within_the_solvers_tolerance(kind, large, monkeypatch):
    monkeypatch.setattr(subspace, "MOST_AFFINE", 48)  # so that the basis is compressed too
    (problem, goal), rtol, iterated = quarters(kind), 1e-5, []
    with discretised(problem, goal) as forms, discretised(problem, goal, 0, DIRECT) as exact:
        for y in points(70):
            u = exact.system(y).primal()
            before = forms.solvers.subspace()._basis[: len(forms.solvers.subspace())].sum()
            (found,) = forms.functionals(y, reduced.solution(forms.system(y), rtol))
            iterated.append(
                forms.solvers.subspace()._basis[: len(forms.solvers.subspace())].sum() != before
            )
            size = forms.space.pair(np.abs(exact.goal_derivative(y, u)), np.abs(u))
            assert abs(found - exact.functionals(y, u)[0]) <= rtol * size
    if kind == "plain":
        assert sum(iterated[:10]) == 10 and sum(iterated[-20:]) < 10


@pytest.mark.both_layouts
def test_the_terms_of_separate_materials_act_as_their_sum(large, monkeypatch):
    monkeypatch.setattr(stored, "SPARSE", 1)  # a material may fill most of a rank
    msh = mesh.create_unit_square(WORLD, 12, 12)
    u, v, _ = cases.symbols(msh, 2)
    y = goasc.RandomVariable(msh, stats.lognorm(0.6), size=4)
    part = cases.cell_measure(msh, lambda x: 1 + (x[0] > 0.5) + 2 * (x[1] > 0.5))
    a = sum(y[i] * (inner(grad(u), grad(v)) + 8 * u.dx(0) * v) * part(i + 1) for i in range(4))
    problem, (point,) = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)]), points(1)
    with discretised(problem, problem.u * dx) as forms:
        system, matrix = forms.system(point), forms.matrix(point)
        field = np.sin(np.arange(forms.space.size))
        assert system.diagonal() == pytest.approx(matrix.diagonal())
        assert system.times(field) == pytest.approx(matrix @ field)
        assert system.times(field, True) == pytest.approx(field @ matrix)
        assert system._matrix is None
        with pytest.raises(goasc.SolveError, match="The operator overflows"):
            forms.system(np.array([1, 1, 1e200, 1]))


@pytest.mark.parametrize("kind", ["anisotropic", "rubber"])
@pytest.mark.both_layouts
def test_the_solvers_tolerance_holds_where_multigrid_is_poor(kind, large):
    msh, vector = mesh.create_unit_cube(WORLD, 4, 4, 4), kind == "rubber"
    u, v, _ = cases.symbols(msh, 2, (3,) if vector else None)
    y = goasc.RandomVariable(msh, stats.lognorm(0.6), size=4)
    part = cases.cell_measure(msh, lambda x: 1 + (x[0] > 0.5) + 2 * (x[2] > 0.5))
    if vector:  # Poisson's ratio is 0.499
        form = inner(ufl.sym(grad(u)), grad(v)) + 250 * ufl.div(u) * ufl.div(v)
    else:
        form = u.dx(0) * v.dx(0) + 1e-3 * inner(grad(u), grad(v))
    held = goasc.Dirichlet((0.0, 0.0, 0.0) if vector else 0.0, cases.side(msh, 2, 0))
    a = sum(y[i] * form * part(i + 1) for i in range(4))
    problem = goasc.Problem(a, (v[0] if vector else v) * part(2), [held])
    goal, rtol = (problem.u[2] if vector else problem.u).dx(0) * part(3), 1e-5
    with discretised(problem, goal) as forms, discretised(problem, goal, 0, DIRECT) as exact:
        for y in points(40):
            u, found = exact.system(y).primal(), reduced.solution(forms.system(y), rtol)
            derivative = exact.goal_derivative(y, u)
            size = forms.space.pair(np.abs(derivative), np.abs(u))
            assert abs(forms.space.pair(derivative, found - u)) <= rtol * size


@pytest.mark.parametrize("kind", ["plain", "advection", "quadratic"])
@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.both_layouts
def test_a_rough_enriched_solve_gives_the_change_of_an_exact_one(kind, degree, large):
    problem, goal = quarters(kind, degree)
    with discretised(problem, goal) as forms, discretised(problem, goal, 0, DIRECT) as exact:
        rough, true = LinearEnrichment(forms), LinearEnrichment(exact)
        for y in points(4):
            u = exact.system(y).primal()
            (found,), (expected,) = (e(y, u, [e.coarse.model.goal], 1e-9) for e in (rough, true))
            size = WORLD.allreduce(expected.indicators.sum())
            assert abs(found.goal - expected.goal) < 0.01 * size
            assert (
                WORLD.allreduce(np.abs(found.indicators - expected.indicators).sum()) < 0.15 * size
            )
        rough.close()
        true.close()


def two_layers(dim, cells):
    """The goal is (1 / y₀ + 1 / y₁) / 2, and degree 1 is exact."""
    msh = [mesh.create_unit_square, mesh.create_unit_cube][dim - 2](WORLD, *[cells] * dim)
    y = goasc.RandomVariable(msh, stats.lognorm(0.3), size=2)
    return resistance(msh, 2, lambda x: ufl.conditional(x[0] < 0.5, y[0], y[1]))


@pytest.mark.both_layouts
def test_an_exact_space_is_recognised_through_the_solvers_errors(large):
    problem, goal = two_layers(2, 8)
    result = solve(problem, goal, rtol=1e-5)
    assert_covers(result, np.exp(0.045))
    assert result.mesh is problem.u.function_space.mesh


@pytest.mark.both_layouts
def test_a_spread_that_is_small_beside_the_goal(large):
    problem, goal = two_layers(2, 8)
    spread = np.sqrt((np.exp(0.18) - np.exp(0.09)) / 2)
    assert_covers(solve(problem, goasc.std(1e4 + goasc.integral(goal)), rtol=1e-3), spread)


@pytest.mark.both_layouts
def test_a_run_resumes_without_a_new_row(large, shared_path):
    first, again = (
        solve(*cases.setup1(WORLD, 2)[:2], rtol=3e-3, checkpoint=shared_path / "run")
        for _ in range(2)
    )
    assert_covers(again, cases.setup1(WORLD)[2])
    assert again.history == first.history


@pytest.mark.spread
def test_bprs_has_the_same_estimates_from_two_grids(monkeypatch):
    def run():
        problem, goal, _ = cases.setup1(WORLD, 1)
        return solve(problem, goal, atol=4e-3, method=goasc.BPRS()).history

    direct = run()
    monkeypatch.setitem(choice.LARGE, 2, 50)
    monkeypatch.setattr(choice, "LINEAR", 100)
    for own, expected in zip(run(), direct, strict=True):
        assert own.dofs == expected.dofs and own.parts == pytest.approx(expected.parts, rel=2e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.2, 5), min_size=4, max_size=4))
@pytest.mark.spread
def test_galerkins_solution_is_exact_for_a_field_in_the_span(values):
    y = np.array(values)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(choice.LARGE, 2, 50)
        patch.setattr(stored, "LONG", 0)
        with discretised(*quarters("advection", 1)) as forms:
            x, free = forms.space.coordinates, ~forms.constraints.fixed
            fields = [free * np.sin(k * x[:, 0] + y[0] * x[:, 1] ** k) for k in (1, 2, 3, 4)]
            for field in fields:
                forms.solvers.subspace().add(field)
            system, wanted = forms.system(y), y @ fields
            for transpose, matrix in enumerate((system.matrix(), system.matrix().T)):
                found = system.nearest(matrix @ wanted, bool(transpose))
                assert found == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("kind", ["plain", "advection", "not affine"])
@pytest.mark.both_layouts
def test_galerkins_solution_survives_a_compression(kind, large, monkeypatch):
    monkeypatch.setattr(subspace, "MOST_AFFINE", 24)
    monkeypatch.setattr(subspace, "MOST", 24)
    with discretised(*quarters(kind, 1)) as forms:
        x, free, span = forms.space.coordinates, ~forms.constraints.fixed, forms.solvers.subspace()
        system = forms.system(points(1)[0])
        for k in range(40):
            span.add(free * np.sin(k * x[:, 0] + k**1.5 * x[:, 1] ** 2 + 1))
            # A new matrix is projected at once, and an old one field by field.
            system = forms.system(points(k + 1)[k]) if k % 3 == 2 else system
            wanted = np.cos(np.arange(len(span))) @ span._basis[: len(span)]
            assert system.nearest(system.matrix() @ wanted) == pytest.approx(wanted, abs=1e-9)
        assert len(span) <= 24
