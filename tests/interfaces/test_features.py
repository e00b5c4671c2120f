"""Features that lie between all points of the first mesh, against closed forms."""

import numpy as np
import pytest
import ufl
from cases import side, symbols
from dolfinx import fem
from features import narrow_problem
from scipy import stats
from small_problems import WORLD, assert_covers, cell_count, resistance, solve, unit_box
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.equations.finite_elements import meshes


@pytest.mark.parametrize(
    "seed", [2, 6, 9, 11, 16, 21, 24, 25, 43, 56, 59, 65, 73, 87, 181, 10027, 30030]
)
def test_a_seeded_narrow_feature_is_found(seed):
    problem, goal, exact, rtol, _ = narrow_problem(seed)
    assert_covers(solve(problem, goal, rtol=rtol), exact)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [3, 41])
@pytest.mark.both_layouts
def test_it_is_found_on_any_ranks(seed):
    problem, goal, exact, rtol, _ = narrow_problem(seed, WORLD)
    assert_covers(solve(problem, goal, rtol=rtol), exact)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_a_hot_spot_between_the_nodes():
    """With the other sides insulated, the mean of u is the mean of its boundary values."""
    msh = unit_box(2, 4)
    u, v, x = symbols(msh, 2)
    peak = goasc.RandomVariable(msh, stats.uniform(2, 2))
    spot = 1 + peak * ufl.max_value(0, 1 - ((x[0] - 0.335) / 0.0125) ** 2)
    zero, bcs = fem.Constant(msh, 0.0) * v * dx, [goasc.Dirichlet(spot, side(msh, 1, 1))]
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, zero, bcs)
    assert_covers(solve(problem, problem.u * dx), 1.05)


@pytest.mark.filterwarnings("ignore:The run did not converge")
@pytest.mark.parametrize(
    "coefficient",
    [
        lambda x: 1 / (x[0] + 1e-10),
        lambda x: 1 / ufl.sqrt(x[0] ** 2 + 1e-20),
        lambda x: 1 + 1 / x[0],
        lambda x: ufl.exp(3 * ufl.sin(4 * x[0] * x[1])),
        lambda x: 2 + ufl.sin(300 * x[0]),
        lambda x: 1 + ufl.sqrt(inner(x, x)),
    ],
)
def test_what_the_estimate_sees_by_itself_is_left_to_it(coefficient):
    result = solve(*resistance(unit_box(2, 4), 1, coefficient), max_iterations=1)
    assert cell_count(result.mesh) == 32


def test_a_deep_smooth_dip_is_resolved_in_its_reciprocal():
    """Where 1 / k steps from 1 to 300, k itself changes by under 1% of its range."""

    def step(x):
        return (1 - ufl.tanh((ufl.sqrt((x[0] - 0.437) ** 2) - 0.003) / 0.001)) / 2

    problem, goal = resistance(unit_box(1), 3, lambda x: 1 / (1 + 300 * step(x)))
    assert_covers(solve(problem, goal), 1 + 0.3 * np.log(1 + np.exp(6)))


def ridge(width):
    def coefficient(x):
        return 1 / (1 + ufl.exp(-(((x[0] - 0.437) / width) ** 2)) / width)

    return resistance(unit_box(2), 3, coefficient)


def test_a_survey_keeps_the_budgets_and_claims_nothing_until_it_is_done():
    with pytest.warns(RuntimeWarning, match="max_dofs"):
        result = solve(*ridge(1.5e-3), max_dofs=25_000)
    assert result.error == np.inf


def test_a_feature_past_the_limit_is_named(monkeypatch):
    monkeypatch.setattr(meshes, "SURVEY", 100)
    monkeypatch.setattr(meshes, "FIRST_SURVEY", 100)
    with pytest.warns(RuntimeWarning, match=r"feature near \(0\.4\d*, .*error is unknown"):
        assert solve(*ridge(1e-5)).error == np.inf


def test_a_survey_in_two_parts_converges(monkeypatch):
    monkeypatch.setattr(meshes, "FIRST_SURVEY", 10)
    result = solve(*ridge(0.01), rtol=1e-2)
    assert result.history[0].error == np.inf
    assert_covers(result, 1 + np.sqrt(np.pi))
