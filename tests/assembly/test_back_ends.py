"""The DOLFINx back end against the tabulated one, and runs with ``assembly="dolfinx"``."""

from collections import Counter

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from random_forms import Expressions, random_mesh
from scipy import stats
from small_problems import TORSION_MEAN, assert_covers, resistance, solve, torsion, unit_box
from ufl import conditional, ds, dx, grad, inner
from ufl.algorithms import expand_derivatives, extract_type
from workbench import discretised

import dolfinx_goasc as goasc
from dolfinx_goasc.assembly.affine import MAX_STORED, separated
from dolfinx_goasc.assembly.kernel import Kernel
from dolfinx_goasc.model.model import Model


def arrays(problem, goal, points, **options):
    """All that a run assembles, at each of some points, for one field."""
    field = np.cos(np.arange(len(problem.u.x.array)))
    with discretised(problem, goal, **options) as forms:
        return [
            np.r_[
                forms.matrix(y) @ field,
                forms.load(y),
                forms.by_cell(y, field).ravel(),
                forms.goal_derivative(y, field),
            ]
            for y in np.array(points)
        ]


def assert_same_arrays(problem, goal, points, **options):
    auto, dolfinx = (
        arrays(problem, goal, points, assembly=way, **options) for way in ("auto", "dolfinx")
    )
    assert np.isfinite(auto).all()
    np.testing.assert_allclose(dolfinx, auto, rtol=1e-9, atol=1e-11)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize(("dim", "shape"), [(1, None), (2, (2,)), (3, None)])
@pytest.mark.both_layouts
def test_the_back_ends_agree_on_cut_cells_and_facets(dim, shape):
    """The operator has a fixed curved cut and is affine. The load's cut moves."""
    msh = unit_box(dim, 2 if dim == 3 else 5)
    u, v, x = cases.symbols(msh, 1 if dim == 3 else 2, shape)
    y, w = goasc.RandomVariable(msh, cases.UNIFORM, size=2), x if shape else x[0]
    k = conditional(inner(x, x) < 0.41, 3 + y[0], ufl.exp(y[1]) * (1 + x[0]))
    load = conditional(x[0] < 0.5 + 0.3 * y[0], inner(w, v), 0) * (ds if dim > 1 else dx)
    problem = goasc.Problem(k * (inner(grad(u), grad(v)) + inner(u.dx(0), v)) * dx, load)
    goal = k * inner(problem.u, problem.u) * dx
    assert_same_arrays(problem, goal, [[0.3, -0.6], [-0.9, 0.2]], halvings=1)


def test_the_back_ends_agree_on_data_formulas_and_a_long_series():
    msh = unit_box(2)
    u, v, x = cases.symbols(msh, 2)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=18)
    data = fem.Function(u.ufl_function_space())
    data.interpolate(lambda p: 2 + np.sin(3 * p[0] + p[1]))
    f = goasc.formula(u.ufl_function_space(), lambda p: np.exp(p[0] * p[1]))
    k = data + sum(y[j] * x[0] ** (j % 3) / (j + 2) ** 2 for j in range(18))
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, ufl.sin(y[0] * f) * v * dx)
    assert_same_arrays(problem, f * problem.u * dx, [np.cos(np.arange(18)), np.zeros(18)])


@settings(max_examples=2, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_the_back_ends_agree_on_random_affine_forms(seed):
    """The terms are separated in UFL by one back end, and in graphs by the other."""
    rng = np.random.default_rng(seed)
    msh = random_mesh(rng, 2, 2)
    draw, (u, v, _) = Expressions(rng, msh), cases.symbols(msh, 1, (2,))
    y = draw.y
    draw.leaves = [leaf for leaf in draw.leaves if y not in extract_type(leaf, type(y))]
    scale = ufl.as_matrix([[draw(1) * y[0], y[1] * y[2]], [draw(1), ufl.exp(y[1]) * draw(2)]])
    a = inner(scale * grad(u) / (2 + y[2]), grad(v)) * dx(degree=2)
    load = inner(ufl.as_vector([y[0] + draw(1, True), y[2]]), v) * (1 + y[1]) * ds(degree=2)
    problem = goasc.Problem(a, load)
    assert_same_arrays(problem, problem.u[0] * dx, rng.uniform(-1, 1, (2, 3)))
    model = Model(problem, problem.u[0] * dx)
    assert all(
        separated(expand_derivatives(*p.integrands), model) for p in model.operator + model.load
    )


def test_a_branch_that_is_taken_nowhere_may_fail_in_a_form_too_long_to_store():
    msh = unit_box(1)
    u, v, x = cases.symbols(msh, 1)
    y = goasc.RandomVariable(msh, cases.UNIFORM, size=MAX_STORED)
    series = sum(y[j] * x[0] ** j for j in range(MAX_STORED))
    guarded = conditional(x[0] > 2, ufl.ln(y[0]), y[0] ** 2)
    problem = goasc.Problem(u * v * dx, series * v * dx + guarded * v * ds)
    assert_same_arrays(problem, problem.u * dx, [np.full(MAX_STORED, -0.5)])


@pytest.mark.parallel
@pytest.mark.parametrize("method", [None, goasc.BPRS()], ids=["default", "BPRS"])
@pytest.mark.both_layouts
def test_a_run_takes_the_same_steps_with_either_back_end(method):
    options, degree = {"rtol": 2e-2, "method": method}, 2 if method is None else 1
    auto, dolfinx = (
        solve(*torsion(degree=degree), assembly=way, **options) for way in ("auto", "dolfinx")
    )
    assert dolfinx.converged
    for ours, theirs in zip(dolfinx.history, auto.history, strict=True):
        assert (ours.value, ours.error) == pytest.approx((theirs.value, theirs.error), 1e-8)


def test_a_branch_that_has_no_value_past_its_curve_is_covered():
    """The cap of a half sphere of radius 0.3, integrated against u = x."""
    msh = unit_box(2, 5)
    problem, _ = resistance(msh, 2, lambda x: 1)
    x = ufl.SpatialCoordinate(msh)
    height = 0.09 - (x[0] - 0.47) ** 2 - (x[1] - 0.52) ** 2
    goal = conditional(height > 0, ufl.sqrt(height), 0) * problem.u * dx
    result = solve(problem, goal, rtol=1e-2, assembly="dolfinx")
    assert_covers(result, 0.47 * 2 / 3 * np.pi * 0.3**3)


def test_a_formula_that_jumps_is_fitted():
    msh = unit_box(2)
    k = goasc.formula(fem.functionspace(msh, ("DG", 0)), lambda x: np.where(x[0] < 0.27, 1, 0.01))
    assert_covers(solve(*resistance(msh, 2, lambda x: k), assembly="dolfinx"), 73.27)


@pytest.fixture
def calls(monkeypatch):
    """How often the real compiler and assemblers are called."""
    counts = Counter()

    def count(owner, name):
        function = getattr(owner, name)

        def counted(*args, **keywords):
            counts[name] += 1
            return function(*args, **keywords)

        monkeypatch.setattr(owner, name, counted)

    count(fem, "compile_form")
    count(fem, "assemble_matrix")
    count(Kernel, "__call__")
    return counts


def test_forms_compile_once_per_run_and_affine_terms_are_assembled_once_per_mesh(calls):
    seen = []
    result = solve(
        *torsion(law=stats.uniform(0.2, 1)),
        rtol=1e-4,
        assembly="dolfinx",
        degree=2,
        callback=lambda record: seen.append(calls["compile_form"]),
    )
    assert_covers(result, cases.SQUARE_TORSION * np.log(6))
    meshes = len({record.dofs // record.points for record in result.history})
    assert min(meshes, len(result.points)) > 2
    assert seen[0] == seen[-1] > 0
    assert calls["assemble_matrix"] == 2 * meshes  # one term, in the user's space and the richer
    assert calls["__call__"] == 3  # the fingerprint tabulates operator, load and goal, once


def test_the_tabulated_back_end_compiles_nothing(calls):
    assert_covers(solve(*torsion(), rtol=1e-2), TORSION_MEAN)
    assert set(calls) == {"__call__"}


def test_a_checkpoint_resumes_with_the_other_back_end(tmp_path):
    first = solve(*torsion(), rtol=1e-2, checkpoint=tmp_path / "run", assembly="dolfinx")
    second = solve(*torsion(), rtol=1e-4, checkpoint=tmp_path / "run")
    assert_covers(second, TORSION_MEAN)
    assert second.history[: len(first.history)] == first.history


@pytest.mark.parametrize("assembly", ["ffcx", None, True])
def test_an_unknown_back_end_is_refused(assembly):
    with pytest.raises(ValueError, match='assembly must be "auto" or "dolfinx"'):
        solve(*torsion(), assembly=assembly)
