"""Piecewise axes and heavy tails: on plain functions with known means, and in a few runs."""

import json
import pickle

import axes
import numpy as np
import pytest
import ufl
from cases import diffusion, symbols
from plain_functions import mean
from scipy import special, stats
from small_problems import WORLD, assert_covers, solve, torsion, unit_box

import dolfinx_goasc as goasc
from dolfinx_goasc.model.model import Model
from dolfinx_goasc.sparse_grid import SparseGrid, multi_index, storage
from dolfinx_goasc.sparse_grid.basis import Basis
from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.sparse_grid.piecewise_axis import PiecewiseAxis
from dolfinx_goasc.stochastic import tails
from dolfinx_goasc.stochastic.grid.axes import start_grid
from dolfinx_goasc.stochastic.integrand import Branches, PlainFunction
from dolfinx_goasc.structure.branches import branches_of

NORMAL = Law(stats.norm())
GAPPED = stats.rv_histogram(([1, 0, 1], [1, 2, 5, 6]), density=False)
SUPPLIERS = stats.rv_discrete(values=([1, 2.5, 10], [0.1, 0.6, 0.3]))
OVERLOAD = stats.Mixture([stats.Normal(mu=1), stats.Normal(mu=100)], weights=[0.9999, 1e-4])
# A law, a function, its mean, and its kinks.
KNOWN = {
    "decades": (stats.loguniform(1e-6, 1), lambda y: 1 / np.sqrt(y), 1998 / np.log(1e6), []),
    "overload": (OVERLOAD, lambda y: y * y, 2 + 1e-4 * 9999, []),
    "gapped": (GAPPED, lambda y: 1 / y, np.log(2.4) / 2, []),
    "counts": (stats.poisson(3), lambda y: 1 / (1 + y), -np.expm1(-3) / 3, []),
    "pareto": (stats.pareto(1.5), lambda y: y, 3, []),
    "student": (stats.t(3), np.abs, 2 * np.sqrt(3) / np.pi, [0.0]),
    "pole at zero": (stats.expon(), lambda y: y**-0.5, np.sqrt(np.pi), []),
    "near pole": (stats.uniform(), lambda y: 1 / (1e-4 + y), np.log(10_001), []),
    "steep": (stats.norm(), lambda y: special.ndtr(20 * y - 8), special.ndtr(-8 / 401**0.5), []),
    "jump at the centre": (stats.norm(), lambda y: 2 + np.sign(y) * y * y, 2, [0.0]),
    "rare": (stats.norm(), lambda y: 1 + 1e6 * (y > 5), 1 + 1e6 * special.ndtr(-5), [5.0]),
}


@pytest.mark.parametrize("name", KNOWN)
def test_one_awkward_variable_takes_a_few_hundred_solves(name):
    distribution, function, exact, kinks = KNOWN[name]
    found = mean(function, [Law(distribution)], rtol=1e-5, branches=Branches(kinks={0: kinks}))
    assert found.converged and abs(found.value - exact) <= found.error
    assert found.solves < 350


@pytest.mark.parametrize("kink", [0.0, 0.4])
def test_a_piecewise_axis_is_exact_on_piecewise_polynomials(kink):
    first = PiecewiseAxis.first(law := Law(stats.uniform(-1, 2)), [kink])
    axis = PiecewiseAxis.restored(law, json.loads(json.dumps(first.state())))
    grid = SparseGrid([axis], [multi_index([level]) for level in range(3)])
    y = np.linspace(-0.99, 0.99, 50)[:, None]
    values, expected = (np.where(p > kink, p**4, 1 + p)[:, 0] for p in (grid.points, y))
    coefficients = grid.coefficients(values)
    assert coefficients[0] == pytest.approx((1 - kink**5) / 10 + (1 + kink) ** 2 / 4, 1e-12)
    square = (1 - kink**9) / 18 + (1 + kink) ** 3 / 6
    assert coefficients @ coefficients == pytest.approx(square, 1e-12)
    stored = Basis(storage.from_arrays(storage.to_arrays(grid.basis.laws)), grid.basis.degrees)
    np.testing.assert_allclose(coefficients @ stored(y), expected, atol=1e-12)


def test_only_values_that_the_laws_take_are_solved():
    seen = []
    laws = [NORMAL] * 26 + [Law(SUPPLIERS), Law(GAPPED), Law(stats.geom(0.3))]
    found = mean(lambda y: seen.append(y) or y[:, -3:].prod(axis=1), laws, rtol=1e-3)
    assert found.converged and abs(found.value - 4.6 * 3.5 / 0.3) <= found.error
    supplier, gapped, count = np.vstack(seen)[:, -3:].T
    assert set(supplier) == {1, 2.5, 10} and not np.any(
        (gapped > 2) & (gapped < 5) | (count % 1 > 0)
    )


def test_what_happens_only_in_rare_pieces_is_found():
    def function(y):
        return 1 + 1e3 * (y[:, 0] > 3) * y[:, 2] ** 2 + 1e5 * (y[:, :2] > 3).all(axis=1)

    found = mean(function, [NORMAL] * 3, rtol=1e-3, branches=Branches(kinks={0: [3], 1: [3]}))
    p = special.ndtr(-3)
    assert found.converged and abs(found.value - (1 + 1e3 * p + 1e5 * p * p)) <= found.error


@pytest.mark.parametrize(
    ("distribution", "function"),
    [
        (stats.cauchy(), lambda y: 1 + 1e-6 * y[:, 1]),
        (stats.cauchy(), lambda y: 1 + y[:, 0] * y[:, 1]),
        (stats.pareto(1), lambda y: 1 + 1e-6 * y[:, 1]),
        (stats.t(2), lambda y: y[:, 1] ** 2),
        (stats.expon(), lambda y: 1 + 1e-6 / y[:, 1]),
    ],
)
def test_a_mean_that_does_not_exist_is_not_converged(distribution, function):
    laws = [NORMAL, Law(distribution)]
    found = mean(function, laws, rtol=0.5)
    assert not found.converged and found.error == np.inf


def test_the_remainder_bounds_a_tail_and_costs_ordinary_laws_nothing():
    integrand = PlainFunction(lambda y: y[:, 0])
    assert not tails.heavy_ends(NORMAL) + tails.heavy_ends(Law(stats.uniform()))
    true = 3 * 1e-6 ** (1 / 3)
    assert (
        true
        <= tails.probe(integrand, [Law(stats.pareto(1.5))], 0, 1, 1e-6).beyond(1e-6)
        <= 2.1 * true
    )


def rod(law, coefficient=lambda y: 1.0, load=lambda y: 1.0, **keywords):
    """The goal is load / coefficient, with no mesh error."""
    u, v, _ = symbols(msh := unit_box(1, 4), 2)
    y = goasc.RandomVariable(msh, law, name="y", **keywords)
    problem = diffusion(coefficient(y), u, v, load(y) * v * ufl.dx)
    return problem, 12 * problem.u * ufl.dx


def test_switches_in_one_variable_become_kinks():
    def load(y):
        narrow = ufl.conditional((y[1] - 0.3) ** 2 < 1e-12, 1e5, 1)
        steps = ufl.tanh(50 * (y[0] - 3)) + ufl.erf(y[0] - 2)
        return abs(ufl.max_value(y[0], 0) - 1) + steps + narrow + ufl.min_value(ufl.exp(y[2]), 1e3)

    branches = branches_of(Model(*rod(stats.norm(), load=load, size=3)))
    assert not branches.rough
    for m, expected in enumerate([[0, 1, 3], [0.3 - 1e-6, 0.3 + 1e-6], [np.log(1e3)]]):
        np.testing.assert_allclose(branches.kinks[m], expected, atol=1e-12)
    assert branches_of(Model(*rod(stats.norm(), load=lambda y: abs(y[0] - y[1]), size=2))).rough


@pytest.mark.parallel
@pytest.mark.spread
def test_a_fitted_axis_is_stored_and_resumed(shared_path):
    case = stats.pareto(2.5), lambda y: 1.0, lambda y: ufl.max_value(y, 2)
    whole = solve(*rod(*case), rtol=1e-4, checkpoint=shared_path / "run")
    assert_covers(whole, 2 + 2**-1.5 / 1.5)
    resumed = solve(*rod(*case), rtol=1e-4, checkpoint=shared_path / "run")
    assert resumed.history == whole.history
    loaded, y = goasc.load(shared_path / "run"), np.array([[1.2], [2.1], [40.0]])
    for surrogate in (loaded.surrogate, pickle.loads(pickle.dumps(whole.surrogate))):
        np.testing.assert_allclose(surrogate(y), np.maximum(y[:, 0], 2), rtol=1e-3)
    peak = WORLD.allreduce(loaded.solution([3.0]).x.array.max(initial=0), max)
    assert peak == pytest.approx(3 / 8, 1e-3)


def test_the_statistics_of_a_discrete_law():
    result = solve(*rod(SUPPLIERS, lambda y: y), rtol=1e-6)
    assert_covers(result, 0.37)
    assert result.surrogate.variance() == pytest.approx(0.1 + 0.096 + 0.003 - 0.37**2)
    assert set(result.surrogate.sample(200, 0).round(9)) == {1, 0.4, 0.1}


def test_a_run_says_that_the_mean_does_not_exist():
    with pytest.warns(RuntimeWarning, match="not seem to exist: far out in the law of y"):
        result = solve(*rod(stats.expon(), lambda y: y), rtol=0.5)
    assert not result.converged and len(result.history) == 1


CORRELATED = {"size": 2, "correlation": [[1, 0.8], [0.8, 1]]}


@pytest.mark.parametrize(
    ("law", "coefficient", "load", "keywords"),
    [
        (stats.expon(), lambda y: 1.0, lambda y: 1 + 1e-6 * ufl.exp(y), {}),
        (stats.norm(), lambda y: 1.0, lambda y: 1 + 1e-9 * ufl.exp(y**2 / 2), {}),
        (stats.gamma(2), lambda y: 1 / (1 + 1e-9 * 3**y), lambda y: 1.0, {}),
        (stats.cauchy(), lambda y: 1.0, lambda y: 1 + 1e-6 * y[1], CORRELATED),
        (stats.t(2), lambda y: 1.0, lambda y: 1 + 1e-6 * y[0] ** 2, CORRELATED),
        (stats.uniform(), lambda y: 1.0, lambda y: 1 + 1e-6 / abs(y - 0.3), {}),
        (stats.norm(3), lambda y: 1.0, lambda y: 1 + 1e-6 * y[0] / y[1], CORRELATED),
        (stats.norm(), lambda y: 1.0, lambda y: 1 + 1e-6 / (9 + sum(y)) ** 2, {"size": 9}),
    ],
)
def test_a_weak_term_without_a_mean_is_found(law, coefficient, load, keywords):
    with pytest.warns(RuntimeWarning, match="not seem to exist: .* the law of y"):
        result = solve(*rod(law, coefficient, load, **keywords), rtol=0.1)
    assert not result.converged and result.error == np.inf


@pytest.mark.parametrize(
    ("law", "load", "keywords", "exact"),
    [
        (stats.expon(), lambda y: ufl.exp(y / 4), {}, 4 / 3),
        (stats.expon(), lambda y: ufl.min_value(ufl.exp(y), 1e3), {}, 1 + np.log(1e3)),
        (stats.pareto(6), lambda y: y[1], CORRELATED, 1.2),
        (stats.uniform(-1, 3), lambda y: ufl.conditional(y > 1, 1 / y, 1), {}, (2 + np.log(2)) / 3),
    ],
)
def test_a_suspect_that_has_a_mean_converges(law, load, keywords, exact):
    assert_covers(solve(*rod(law, load=load, **keywords), rtol=1e-2), exact)


@pytest.mark.parallel
def test_a_run_with_a_suspect_is_resumed(shared_path):
    case = stats.expon(), lambda y: 1.0, lambda y: ufl.exp(y / 4)
    whole = solve(*rod(*case), rtol=1e-4)
    solve(*rod(*case), rtol=1e-2, checkpoint=shared_path / "run")
    resumed = solve(*rod(*case), rtol=1e-4, checkpoint=shared_path / "run")
    assert_covers(resumed, 4 / 3)
    assert resumed.value == pytest.approx(whole.value, rel=1e-4)


def test_a_surplus_that_is_small_by_accident():
    law = Law(stats.uniform(-1, 2))
    vanishing = np.poly(start_grid([law], Branches()).axes[0].nodes(2))
    hidden = np.polymul(vanishing, [0.004, 0])
    found = mean(lambda y: 1 + y + 1e-3 * y**3 + np.polyval(hidden, y), [law], rtol=1e-3)
    exact = 1 + np.diff(np.polyval(np.polyint(hidden), [-1, 1]))[0] / 2
    assert found.converged and abs(found.value - exact) <= found.error


@pytest.mark.parametrize("seed", [40653, 40878, 50376, 50321, 50895])
def test_what_lies_past_a_flat_or_a_slow_axis(seed):
    _, found, true, _ = axes.run(seed)
    assert found.converged and true <= found.error


@pytest.mark.parametrize("seed", [70408, 70867])
def test_a_young_grid_stays_if_sampling_is_dear(seed):
    _, found, true, _ = axes.run(seed)
    assert found.converged and true <= found.error and found.solves < 1000


def test_bprs_and_certify_refuse_a_discrete_law():
    problem, goal = torsion(degree=1, law=SUPPLIERS)
    with pytest.raises(ValueError, match="that of k is discrete"):
        solve(problem, goal, method=goasc.BPRS())
    with pytest.raises(ValueError, match="k is discrete"):
        goasc.certify(solve(problem, goal, rtol=0.3))
