"""What a result says beyond the mean, against closed forms."""

import pickle
import re
import tracemalloc
import warnings

import cases
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from small_problems import WORLD, assert_covers, nodal_values, solve, torsion
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.results.result import with_error


def product_problem(laws, degree=2):
    """-Δu = 2 (a, a b) / k with u = 0 at x = 0 and 1, so u = (a, a b) x (1 - x) / k."""
    msh = mesh.create_unit_square(WORLD, 3, 2)
    u, v, _ = cases.symbols(msh, degree, (2,))
    k, a, b = (goasc.RandomVariable(msh, law, name=n) for law, n in zip(laws, "kab", strict=True))
    bcs = [goasc.Dirichlet(0, cases.side(msh, 0, end)) for end in (0, 1)]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, 2 * a * (v[0] + b * v[1]) * dx, bcs)
    return problem, 6 * problem.u[1] * dx


LAWS = {
    "bounded": (stats.uniform(1, 1), stats.beta(2, 5, 1, 3), stats.triang(0.2, 0, 2)),
    "unbounded": (stats.lognorm(0.2), stats.norm(2, 0.5), stats.gamma(9, scale=0.1)),
}


@pytest.fixture(scope="module", params=LAWS)
def product(request):
    """The result, and the first and second moments of the factors 1 / k, a and b."""
    k, a, b = laws = LAWS[request.param]
    moments = [[k.expect(lambda t, p=p: t**-p), a.moment(p), b.moment(p)] for p in (1, 2)]
    return solve(*product_problem(laws), rtol=1e-7), *np.array(moments), laws


@pytest.mark.parallel
@pytest.mark.both_layouts
def test_mean_variance_and_sobol_indices(product):
    result, first, second, _ = product
    variance, share = second.prod() - first.prod() ** 2, second - first**2
    assert_covers(result, first.prod())
    assert result.surrogate.mean() == pytest.approx(first.prod(), abs=result.error)
    assert result.surrogate.variance() == pytest.approx(variance, rel=1e-5)
    sobol = result.surrogate.sobol()
    assert sobol.first_order == pytest.approx(share * (first.prod() / first) ** 2 / variance, 1e-5)
    assert sobol.total_order == pytest.approx(share * second.prod() / second / variance, 1e-5)


@pytest.mark.parallel
@pytest.mark.both_layouts
def test_fields(product):
    result, first, second, laws = product
    x, mean = nodal_values(result.solution.mean())
    shape = (x[:, :1] * (1 - x[:, :1])).repeat(2, axis=1)
    first, second = np.cumprod(first)[1:], np.cumprod(second)[1:]
    assert mean == pytest.approx(shape * first, abs=1e-6)
    variance = nodal_values(result.solution.variance())[1]
    assert variance == pytest.approx(shape**2 * (second - first**2), abs=1e-6)
    k, a, b = point = [law.ppf(0.3) for law in laws]
    field = nodal_values(result.solution(point))[1]
    assert field == pytest.approx(shape * [a / k, a * b / k], abs=1e-5)


def test_values_are_as_good_as_the_surrogate_says(product):
    result, _, _, laws = product
    k, a, b = y = np.array([law.rvs(5000, random_state=m) for m, law in enumerate(laws)])
    misfit = np.sqrt(np.mean((result.surrogate(y.T) - a * b / k) ** 2))
    assert misfit <= 2 * result.surrogate.error < 1e-3
    assert result.surrogate(y[:, 0]) == pytest.approx(result.surrogate(y.T)[0], rel=1e-13)


def test_samples_follow_the_goals_law(product):
    result, _, _, laws = product
    k, a, b = (law.rvs(20_000, random_state=m) for m, law in enumerate(laws))
    samples = result.surrogate.sample(20_000, rng=7)
    assert stats.ks_2samp(samples, a * b / k).pvalue > 1e-3
    assert np.array_equal(samples, result.surrogate.sample(20_000, np.random.default_rng(7)))
    assert result.surrogate.sample(0).shape == result.surrogate(np.empty((0, 3))).shape == (0,)


def test_a_surrogate_can_be_pickled(product):
    result = product[0]
    copy = pickle.loads(pickle.dumps(result.surrogate))
    assert np.array_equal(copy(result.points), result.surrogate(result.points))


def test_the_ishigami_function():
    msh = mesh.create_unit_interval(WORLD, 2)
    u, v, _ = cases.symbols(msh, 1)
    y = goasc.RandomVariable(msh, stats.uniform(-np.pi, 2 * np.pi), 3)
    g = ufl.sin(y[0]) * (1 + 0.1 * y[2] ** 4) + 7 * ufl.sin(y[1]) ** 2
    problem = goasc.Problem(u.dx(0) * v.dx(0) * dx, 0, [goasc.Dirichlet(g)])
    result = solve(problem, problem.u * dx, rtol=1e-6)
    assert_covers(result, 3.5)
    one, two, mixed = (1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    sobol, variance = result.surrogate.sobol(), one + two + mixed
    assert result.surrogate.variance() == pytest.approx(variance, rel=1e-3)
    assert sobol.first_order == pytest.approx(np.array([one, two, 0]) / variance, abs=1e-3)
    assert sobol.total_order == pytest.approx(np.array([one + mixed, two, mixed]) / variance, 1e-3)


def test_no_parameters():
    u, v, _ = cases.symbols(mesh.create_unit_square(WORLD, 4, 4), 2)
    problem = cases.diffusion(1, u, v, v * dx)
    result = solve(problem, problem.u * dx)
    assert_covers(result, cases.SQUARE_TORSION)
    assert result.points.shape == (1, 0) and result.surrogate.sobol().total_order.shape == (0,)
    assert result.surrogate.variance() == 0 and not result.solution.variance().x.array.any()
    assert result.surrogate.sample(2) == pytest.approx([result.value] * 2)
    assert np.array_equal(result.solution([]).x.array, result.solution.mean().x.array)


def test_a_goal_that_does_not_vary_has_no_sobol_indices():
    """The flux balances the load whatever k is, so only rounding error varies."""
    u, v, x = cases.symbols(msh := mesh.create_unit_interval(WORLD, 7), 2)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    problem = cases.diffusion(k, u, v, v * dx)
    result = solve(problem, k * problem.u * x[0] * dx)
    assert not result.surrogate.sobol().total_order.any()


def test_a_million_points_take_little_memory():
    surrogate = solve(*cases.setup4(WORLD)[:2], atol=1e-5).surrogate
    y = np.random.default_rng(0).uniform(-1, 1, (10**6, 10))
    tracemalloc.start()
    values = surrogate(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * values.nbytes < y.nbytes
    assert abs(values.mean() - surrogate.mean()) < 4e-3 * np.sqrt(surrogate.variance())
    assert values.var() == pytest.approx(surrogate.variance(), rel=1e-2)


def test_points_are_checked():
    result = solve(
        *product_problem([stats.lognorm(0.2), stats.uniform(0, 1), stats.norm()]), atol=1e-2
    )
    for function in (result.surrogate, result.solution):
        with warnings.catch_warnings(action="error"):
            function([0.5, 1.0, -3.0])
        for point, name in [([-1, 0.5, 0], "k"), ([1, 1.01, 0], "a")]:
            with pytest.warns(UserWarning, match=f"outside the support of {name}\\.") as caught:
                function(point)
            assert caught[0].filename == __file__
        with pytest.raises(ValueError, match="each of the 3 parameters"):
            function([1, 0.5])
        with pytest.raises(ValueError, match="NaN"):
            function([1, np.nan, 0])


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.124120702, 3.21e-5, "0.124121 +- 0.000033"),
        (-2.5, 0.1, "-2.50 +- 0.10"),
        (1.23456, 0.0999, "1.23 +- 0.10"),
        (123456.7, 150, "(1.2346 +- 0.0015)e+05"),
        (3.14159e-12, 2e-15, "(3.1416 +- 0.0020)e-12"),
        (-1e-9, 0.5, "0.00 +- 0.50"),
        (0.5, 0, "0.5 +- 0"),
        (0.5, np.inf, "0.5 +- inf"),
    ],
)
def test_rounding(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e3, 1e3), st.floats(1e-9, 1e3), st.integers(-250, 250))
def test_rounding_never_shrinks_the_error(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    parts = re.fullmatch(r"\(?(\S+) \+- ([\d.]+)\)?(e.*)?", with_error(value, error))
    shown, bar = (float(parts[k] + (parts[3] or "")) for k in (1, 2))
    assert 0.999 * error <= bar <= 1.101 * error and abs(shown - value) <= 0.051 * bar


def test_the_summary():
    result = solve(*torsion())
    assert str(result).startswith(f"E[Q] = {with_error(result.value, result.error)} (converged)")
    assert str(result).count("\n") == 2 and "1 parameter," in str(result)
