"""Ways to fail that only the solves show: kinks, jumps, peaks, and what a poor mesh hides."""

import numpy as np
import pytest
import ufl
from cases import symbols
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_functions import tail_statistic
from scipy import optimize, special, stats
from small_problems import WORLD, assert_covers, solve
from ufl import dot, dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.errors import SolveError
from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.outline import Outline
from dolfinx_goasc.stochastic.reliability.limit_state import LimitState
from dolfinx_goasc.stochastic.reliability.network import Network
from dolfinx_goasc.stochastic.reliability.search import Search
from dolfinx_goasc.stochastic.statistic import PROBABILITY, QUANTILE, TAIL_MEAN, Statistic

NORMAL, CHANCE = Law(stats.norm()), Statistic(PROBABILITY)
sf = stats.norm.sf


def asked(function, count, statistic=CHANCE, limit=0.0, hidden=True, **options):
    """A statistic of a function of normal variables, less a limit."""
    outline = Outline(hidden=tuple(range(count)) if hidden else ())
    state = LimitState(lambda y, functionals: functionals[0] - limit)
    return tail_statistic(function, [NORMAL] * count, statistic, state, outline=outline, **options)


def larger(y):
    return y.max(axis=1)


# The function, its variables, the statistic, the truth, and the relative tolerance.
KINKED = {
    # RP111 of TNO's reliability benchmarks. A product of normals has the density K0 / π.
    "four corners": (
        lambda y: np.abs(y[:, 0] * y[:, 1]) - 12.5,
        2,
        CHANCE,
        1 - 2 / np.pi * special.iti0k0(12.5)[1],
        0.1,
    ),
    "a jump in the bulk": (
        lambda y: y[:, 0] - np.where(y[:, 1] > 0.5, 4.0, 6.0),
        2,
        CHANCE,
        sf(0.5) * sf(4) + sf(-0.5) * sf(6),
        0.1,
    ),
    "a quantile": (larger, 2, Statistic(QUANTILE, sf(-4) ** 2), 4.0, 1e-2),
    "a tail mean": (
        larger,
        2,
        Statistic(TAIL_MEAN, sf(-4) ** 2),
        stats.norm.expect(lambda z: 2 * z * sf(-z), lb=4) / (1 - sf(-4) ** 2),
        1e-2,
    ),
}


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_or_a_jump_costs_far_fewer_solves_than_the_odds_against_the_event(name):
    *arguments, exact, rtol = KINKED[name]
    answer = asked(*arguments, rtol=rtol, max_solves=3000)
    assert answer.converged and abs(answer.value - exact) <= answer.error


def test_a_way_to_fail_that_leads_only_far_out_in_an_oblique_direction():
    def goal(y):
        oblique = y[:, 1:].sum(axis=1) / 7**0.5
        return np.maximum(y[:, 0] - 4.5, 10 * (oblique - 4.5))

    answer = asked(goal, 8, rtol=0.3)
    assert answer.converged and abs(answer.value - 2 * sf(4.5)) <= answer.error


def test_the_problem_need_not_be_solvable_far_beyond_the_event():
    def goal(y):
        if np.any(y.sum(axis=1) < -6 * 8**0.5):
            raise SolveError("The coefficient is negative.")
        return y.sum(axis=1) / 8**0.5 - 4.5

    answer = asked(goal, 8, rtol=0.1)
    assert answer.converged and abs(answer.value - sf(4.5)) <= answer.error


@pytest.mark.parametrize(("count", "centre"), [(2, -0.4), (3, 1.1), (4, -1.2)])
def test_a_weak_resonance_on_a_slope_is_not_ruled_out_before_a_solve_has_met_it(count, centre):
    def amplitude(s):
        return s + 0.1 / np.hypot(s - centre, 1e-3)

    def goal(y):
        return amplitude(y.sum(axis=1) / count**0.5)

    ends = (optimize.brentq(lambda s: amplitude(s) - 20, centre, centre + d) for d in (-1, 1))
    exact = np.subtract(*map(sf, ends))
    answer = asked(goal, count, limit=20, hidden=False, atol=exact / 2, max_solves=1)
    assert abs(answer.value - exact) <= answer.error


def test_the_mixture_covers_a_region_in_which_only_a_rival_fit_fails():
    """The region lies behind a jump, so it has no design point."""

    def fit(scores):
        return scores[:, 0] - 4.0

    def rival(scores):
        return np.maximum(fit(scores), scores[:, 1] - 4.1 + 5.0 * (scores[:, 1] > 3.8))

    def excess(values, level):
        return 1.0 * (values > level)

    found = Search(fit, [], 8, [], excess, np.random.default_rng(0), rival)(0.0)
    assert found.mixture.weights(4.2 * np.eye(8)[[1]]) < 100 * sf(3.8)


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_a_networks_jacobian_is_its_derivative(seed, count):
    rng = np.random.default_rng(seed)
    network = Network.random(count, rng)
    network = network.moved(rng.normal(size=len(network.coefficients)))
    inputs, weights = rng.normal(size=(count, 7)), rng.uniform(size=7)
    step = 1e-6 * rng.normal(size=len(network.coefficients))
    change = weights * (network.moved(step)(inputs) - network.moved(-step)(inputs)) / 2
    assert step @ network.jacobian(inputs, weights) == pytest.approx(change, rel=1e-5, abs=1e-11)


@pytest.mark.parallel
def test_a_series_system_with_its_minimum_inside_the_integral():
    """RP33 of TNO's reliability benchmarks, beside a quantile that shares its solves."""
    msh = mesh.create_unit_interval(WORLD, 4)
    u, v, _ = symbols(msh, 2, (2,))
    y = goasc.RandomVariable(msh, stats.norm(), size=3)
    loads = 12 * ufl.as_vector((27**0.5 - y[0] - y[1] - y[2], 3 - y[2]))
    bcs = [goasc.Dirichlet((0.0, 0.0))]
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, dot(loads, v) * dx, bcs)
    margin = goasc.integral(ufl.min_value(*problem.u) * dx)
    both = stats.norm.expect(lambda z: sf((27**0.5 - z) / 2**0.5), lb=3)
    exact = 2 * sf(3) - both
    goals = {"risk": goasc.probability(margin < 0), "least": goasc.quantile(1 + margin, exact)}
    results = solve(problem, goals, rtol=0.1)
    assert_covers(results["risk"], exact)
    assert_covers(results["least"], 1.0)
    assert results["risk"].solves < 3000


@pytest.mark.parallel
def test_an_event_in_layers_that_the_mesh_hides_beside_one_that_it_shows():
    """The integral of 1 - u is 2 ε tanh(1 / 2ε), and a coarse mesh has none below its own size."""
    msh = mesh.create_unit_interval(WORLD, 8)
    u, v, _ = symbols(msh, 2)
    law = stats.lognorm(1.0, scale=0.01)
    width = goasc.RandomVariable(msh, law)
    a = (width**2 * u.dx(0) * v.dx(0) + u * v) * dx
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)])
    deficit = goasc.integral((1 - problem.u) * dx)
    thin, thick = (2 * w * np.tanh(0.5 / w) for w in (law.ppf(0.01), law.isf(0.01)))
    result = solve(problem, goasc.probability(ufl.Or(deficit < thin, deficit > thick)), rtol=0.2)
    assert_covers(result, 0.02)
