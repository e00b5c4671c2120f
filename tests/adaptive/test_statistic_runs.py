"""Spreads and tails of a PDE's goal, on meshes that are too coarse to begin with."""

import numpy as np
import pytest
import ufl
from cases import diffusion, symbols
from dolfinx import fem, mesh
from scipy import stats
from small_problems import SAG, WORLD, assembled, assert_covers, sagging, solve
from ufl import dx

import dolfinx_goasc as goasc
from dolfinx_goasc import integral, probability

TAIL_MEAN = SAG.mean() * stats.norm.sf(stats.norm.ppf(0.95) - 0.5) / 0.05
# What is asked of the sag, its true value, the tolerance, and how the result names it.
ASKED = {
    "variance": (goasc.variance, SAG.var(), 1e-2, "variance"),
    "std": (goasc.std, SAG.std(), 1e-3, "standard deviation"),
    "rare": (lambda q: probability(q > SAG.isf(1e-6)), 1e-6, 0.1, "probability"),
    "low": (lambda q: probability(SAG.ppf(0.01) >= q), 0.01, 0.05, "probability"),
    "likely": (lambda q: probability(q < SAG.ppf(0.9)), 0.9, 1e-2, "probability"),
    "quantile": (lambda q: goasc.quantile(q, 0.999), SAG.ppf(0.999), 1e-2, "0.999 quantile"),
    "tail mean": (lambda q: goasc.tail_mean(q, 0.95), TAIL_MEAN, 1e-2, "0.95 tail mean"),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", ASKED)
@pytest.mark.both_layouts
def test_the_bar_covers_the_mesh_and_the_parameters(name):
    (problem, sag), (ask, exact, rtol, label) = sagging(), ASKED[name]
    result = solve(problem, ask(sag), rtol=rtol)
    assert_covers(result, exact)
    assert str(result).startswith(f"{label} = ") and result.solves < 1000
    assert all(abs(record.value - exact) <= record.error for record in result.history)
    # The surrogate and the fields are still those of the sag itself.
    assert result.surrogate([1.2, 0.9]) == pytest.approx(0.9 / 1.2 / 12, rel=0.02)
    assert assembled(result.solution.mean(result.degree) * dx) == pytest.approx(
        SAG.mean(), rel=0.03
    )
    assert result.points.shape == (result.history[-1].points, 2)


def test_a_common_shift_of_the_goal_costs_a_spread_no_mesh():
    msh = mesh.create_unit_interval(WORLD, 4)
    u, v, _ = symbols(msh, 1)
    load = goasc.RandomVariable(msh, stats.norm(1, 1e-3))
    problem = diffusion(1.0, u, v, load * v * dx)
    result = solve(problem, goasc.std(problem.u * dx), rtol=1e-2)
    assert_covers(result, 1e-3 / 12)
    assert result.history[-1].dofs // result.history[-1].points < 40  # 1e-5 of the mean takes 300


def test_the_spread_of_a_rough_goal_is_sampled():
    msh = mesh.create_unit_interval(WORLD, 2)
    u, v, _ = symbols(msh, 1)
    y = goasc.RandomVariable(msh, stats.norm(), size=6)
    problem = diffusion(1.0, u, v, abs(sum(y[i] for i in range(6))) * v * dx)
    result = solve(problem, goasc.variance(problem.u * dx), rtol=3e-2)
    assert_covers(result, 6 * (1 - 2 / np.pi) / 144)
    assert result.history[-1].rule == "sampling"
    assert assembled(result.solution.mean(result.degree) * dx) == pytest.approx(
        np.sqrt(12 / np.pi) / 12, 0.03
    )


def test_a_way_to_fail_that_the_first_mesh_hides():
    """On two cells the energy of the wave is far too small, and its event all but impossible."""
    msh = mesh.create_unit_interval(WORLD, 2)
    u, v, x = symbols(msh, 1)
    a, b = (goasc.RandomVariable(msh, stats.lognorm(0.1)) for _ in range(2))
    problem = diffusion(1.0, u, v, (a + b * 400 * ufl.sin(4 * np.pi * x[0])) * v * dx)
    sag = integral(problem.u * dx)
    wave = integral(problem.u.dx(0) ** 2 * dx) - a**2 / 12
    limits = np.exp(0.3) / 12, (100 * np.exp(0.28) / np.pi) ** 2 / 2
    result = solve(problem, probability(ufl.Or(sag > limits[0], wave > limits[1])), rtol=0.1)
    assert_covers(result, 1 - stats.norm.cdf(3) * stats.norm.cdf(2.8))


@pytest.mark.parametrize("name", ["either", "alone", "spread"])
def test_an_integral_that_vanishes_on_the_first_mesh(name):
    msh = mesh.create_unit_interval(WORLD, 4)
    u, v, x = symbols(msh, 2)
    y, wave = goasc.RandomVariable(msh, stats.norm(), size=2), ufl.sin(16 * np.pi * x[0])
    problem = diffusion(1.0, u, v, (12 * y[0] + y[1] * (16 * np.pi) ** 2 * wave) * v * dx)
    first, second = integral(problem.u * dx), integral(2 * problem.u * wave * dx)  # these are y
    goal, exact = {
        "either": (
            probability(ufl.Or(first > 3, second > 2.5)),
            1 - np.prod(stats.norm.cdf([3, 2.5])),
        ),
        "alone": (probability(second > 2.5), stats.norm.sf(2.5)),
        "spread": (goasc.std(ufl.max_value(first, second)), np.sqrt(1 - 1 / np.pi)),
    }[name]
    assert_covers(solve(problem, goal, rtol=0.1), exact)


def test_a_tie_counts_as_its_comparison_says():
    msh = mesh.create_unit_interval(WORLD, 2)
    u, v, _ = symbols(msh, 2)
    count = goasc.RandomVariable(msh, stats.randint(1, 5))
    problem = diffusion(1.0, u, v, count * v * dx)
    sags = integral(problem.u * dx) > 1.5 / 12
    events = {"ge": count >= 3, "gt": count > 3, "eq": ufl.eq(count, 2), "not": ufl.Not(count < 3)}
    goals = {name: probability(ufl.And(sags, event)) for name, event in events.items()}
    results = solve(problem, goals, rtol=0.02)
    for name, exact in {"ge": 0.5, "gt": 0.25, "eq": 0.25, "not": 0.5}.items():
        assert_covers(results[name], exact)


def test_an_event_that_cannot_happen_is_bounded_and_never_zero_for_sure():
    problem, sag = sagging(degree=2, laws=[stats.uniform(1, 1)] * 2)
    with pytest.warns(RuntimeWarning, match="No solve comes near the event.*atol"):
        assert not solve(problem, probability(sag > 0.2), rtol=0.1).converged
    never, always = (solve(problem, probability(c), atol=1e-6) for c in (sag > 0.2, sag < 0.2))
    assert never.converged and 0 < never.error == never.value < 1e-6
    assert always.converged and always.error > 0 and always.value + always.error == 1


def test_a_goal_that_does_not_vary():
    problem, sag = sagging(degree=2)
    k, load = (c for form in (problem.a, problem.L) for c in form.constants())
    fixed = sag * k / load
    with pytest.warns(RuntimeWarning, match="variance cannot be told from zero.*atol"):
        assert 0 <= solve(problem, goasc.variance(fixed)).value < 1e-20
    results = solve(problem, {"std": goasc.std(fixed), "q": goasc.quantile(fixed, 0.9)}, atol=1e-4)
    assert_covers(results["std"], 0)
    assert_covers(results["q"], 1 / 12)


@pytest.mark.parametrize(
    "law, ask, words",
    [
        (stats.t(2), goasc.variance, "variance does not seem to exist"),
        (stats.cauchy(), lambda q: goasc.tail_mean(q, 0.9), "mean does not seem to exist"),
    ],
)
def test_a_statistic_that_does_not_exist_is_not_reported(law, ask, words):
    problem, sag = sagging(degree=2, laws=[stats.uniform(1, 1), law])
    with pytest.warns(RuntimeWarning, match=words):
        assert not solve(problem, ask(sag), rtol=0.5).converged


def test_a_cauchy_load_has_quantiles():
    problem, sag = sagging(degree=2, laws=[stats.randint(1, 3), stats.cauchy()])
    exact = 1 / np.sqrt(2) / 12  # atan(t) + atan(2 t) is then a right angle
    assert_covers(solve(problem, goasc.quantile(sag, 0.75), rtol=1e-2), exact)


@pytest.mark.parametrize("name", ["variance", "quantile", "rare"])
def test_a_caveat_is_in_the_statistics_own_units(name):
    """Interpolation on 8 cells lowers the load by a factor, which is known."""
    msh = mesh.create_unit_interval(WORLD, 8)
    u, v, _ = symbols(msh, 2)
    k, load = (goasc.RandomVariable(msh, stats.lognorm(s)) for s in (0.3, 0.4))
    shape = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    shape.interpolate(lambda x: np.pi**3 / 24 * np.sin(np.pi * x[0]))
    problem, (ask, exact, *_) = diffusion(k, u, v, load * shape * v * dx), ASKED[name]
    with pytest.warns(UserWarning, match='caveat "data"'):
        result = solve(
            problem, ask(integral(problem.u * dx)), rtol=0.05 if name == "rare" else 3e-3
        )
    assert 0.5 < result.caveats["data"] / abs(result.value - exact) < 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    "ask, error, words",
    [
        (lambda q: goasc.quantile(q, 1), ValueError, "between 0 and 1"),
        (lambda q: goasc.tail_mean(q, float("nan")), ValueError, "between 0 and 1"),
        (lambda q: goasc.quantile(q, 1e-12), ValueError, "at least 1e-08"),
        (lambda q: goasc.quantile(q, "0.5"), TypeError, "must be a number"),
        (lambda q: goasc.std(goasc.variance(q)), TypeError, "variance is one number"),
        (lambda q: goasc.variance(q > 1), TypeError, "probability"),
        (lambda q: probability(q), TypeError, "takes a UFL condition"),
        (lambda q: probability(q == 1), TypeError, "ufl.eq"),
        (lambda q: probability(ufl.SpatialCoordinate(q.ufl_domain())[0] > q), ValueError, "space"),
    ],
)
@pytest.mark.both_layouts
def test_a_bad_statistic_is_refused(ask, error, words):
    with pytest.raises(error, match=words):
        ask(sagging()[1])


def test_what_needs_a_mean_or_a_variable_says_so():
    problem, sag = sagging(laws=[stats.uniform(1, 1)] * 2)
    with pytest.raises(ValueError, match="BPRS is for a mean"):
        solve(problem, goasc.std(sag), method=goasc.BPRS())
    with pytest.raises(ValueError, match="for a mean, and this result is a variance"):
        goasc.certify(solve(problem, goasc.variance(sag), rtol=0.5))
    u, v, _ = symbols(mesh.create_unit_interval(WORLD, 2), 1)
    fixed = diffusion(1.0, u, v, v * dx)
    with pytest.raises(ValueError, match="no random variable"):
        solve(fixed, goasc.variance(fixed.u * dx))
