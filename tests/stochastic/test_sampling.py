"""The sampling rule and the choice of rule, on plain functions with known means."""

import functions
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_functions import mean
from scipy import special, stats

from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.grid.axes import start_grid
from dolfinx_goasc.stochastic.integrand import Branches
from dolfinx_goasc.stochastic.outline import Features, Outline
from dolfinx_goasc.stochastic.sampling import strata
from dolfinx_goasc.stochastic.sampling.levels import Blend, PlainLevel
from dolfinx_goasc.stochastic.sampling.regression import combination, fit, products
from dolfinx_goasc.stochastic.sampling.regressors import Variables
from dolfinx_goasc.stochastic.sampling.sampler import Sampler
from dolfinx_goasc.stochastic.sampling.steepness import Steepness
from dolfinx_goasc.stochastic.sampling.terms import Term, bar, has_mean, planned
from dolfinx_goasc.stochastic.sequences import ALL, TRAINING, Sequences, joined

UNIT, NORMAL = Law(stats.uniform()), Law(stats.norm())
quick = settings(max_examples=10, derandomize=True, deadline=None)


def axes(laws):
    return start_grid(laws, Branches())


def assert_holds(found, exact, rule=None):
    assert found.converged and abs(found.value - exact) <= found.error
    assert rule in (None, found.rule)


@quick
@given(st.integers(1, 20), st.integers(0, 7))
def test_a_point_does_not_depend_on_how_it_is_reached(dim, power):
    whole, pieces = Sequences([NORMAL] * dim), Sequences([NORMAL] * dim)
    points, n = whole([3], 0, 2 ** (power + 1)), 2**power
    later = pieces([3], n, 2 * n)
    again = joined([pieces([3], 0, n), later])
    assert np.array_equal(points.scores, again.scores) and np.array_equal(points.ids, again.ids)
    # Each variable meets each of as many equally likely intervals once.
    cells = np.sort(np.floor(2 * n * special.ndtr(points.scores)), axis=0)
    assert (cells == np.arange(2 * n)[:, None]).all()


@quick
@given(st.integers(2, 12), st.integers(0, 2**32))
def test_a_sparse_polynomial_is_recovered(dim, seed):
    laws, rng = [UNIT] * dim, np.random.default_rng(seed)
    tables = Variables(axes(laws)).tables(Sequences(laws, seed)([0], 0, 256))
    a, b = sorted(rng.choice(dim, 2, replace=False).tolist())
    terms = [(), ((a, 1),), ((b, 5),), ((a, 1), (b, 1)), ((a, 1), (b, 2))]
    coefficients = rng.uniform(0.5, 2, len(terms))
    values = coefficients @ products(tables, terms, 256)
    found = fit(tables, values, np.ones(256))
    by_term = dict(zip(found.terms, found.coefficients, strict=True))
    assert [by_term[term] for term in terms] == pytest.approx(coefficients)
    assert combination(dict(enumerate(tables)), found, 256) == pytest.approx(values)


def test_noise_is_not_fitted():
    laws, noise = [UNIT] * 10, np.random.default_rng(0).standard_normal(512)
    found = fit(Variables(axes(laws)).tables(Sequences(laws)([0], 0, 512)), noise, np.ones(512))
    assert len(found.terms) <= 2 and found.misfits.std() == pytest.approx(1, rel=0.1)


def test_the_strata_sample_a_rare_event_often_and_without_bias():
    def event(y):
        return y[:1] + y[2:3] > 5 * np.sqrt(2)

    sequences = Sequences([NORMAL] * 4)
    found = strata.Strata(sequences, strata.of_features([Features((0, 2), event)]))
    points = joined(list(found.points(ALL, 0, 256)))
    hits = event(points.y.T)[0]
    assert hits.sum() > 300 and points.weights.sum() == pytest.approx(4096, rel=1e-5)
    assert points.weights @ hits / 4096 == pytest.approx(special.ndtr(-5), rel=0.2)
    assert np.array_equal(found.numbered(points.ids[::-7]).scores, points.scores[::-7])


def test_a_biased_cheap_level_takes_the_bulk_and_leaves_no_bias():
    def level(error):
        return lambda y: (np.abs(y.sum(axis=1)) * (1 + error) + error * np.cos(y[:, 0]))[:, None]

    laws, exact = [NORMAL] * 4, 2 * np.sqrt(2 / np.pi)
    useless = PlainLevel("useless", 10, lambda y: y[:, :1])
    cheap, fine = PlainLevel("cheap", 20, level(0.2)), PlainLevel("fine", 5000, level(0))
    sampler = Sampler(axes(laws), Outline())
    sampler.choose([useless, cheap, fine], lambda _: 0.02)
    while (found := sampler.measure()).error > 0.02:
        sampler.grow(found, 0.02)
    assert sampler.chain == [cheap, fine] and len(cheap.ids) > 10 * len(fine.ids)
    assert abs(found.value - exact) <= found.error
    assert found.variance == pytest.approx(4 - exact**2, rel=0.05)


def test_a_blend_finds_a_geometric_mean():
    estimates = np.exp(np.random.default_rng(0).standard_normal((32, 2)))
    blend = Blend.fitted(estimates, -3 * np.sqrt(estimates[:, 0] / estimates[:, 1]), np.ones(32))
    assert blend(np.array([[900.0, 4.0]])) == pytest.approx(-45)


def test_the_bar_is_students_interval_and_the_unseen_part():
    points = Sequences([NORMAL])(ALL, 0, 4)
    term, values = Term(4, 1.0), np.random.default_rng(0).random(64)
    term.add(points, values)
    means = values.reshape(16, 4).mean(axis=1)
    low, high = stats.ttest_1samp(means, 0).confidence_interval(0.999)
    assert bar([term]) == pytest.approx(
        (high - low) / 2 + 3 * np.abs(values - means.mean()).max() / 64
    )
    costly = Term(4, 1000.0, term.sums, term.low, term.high)
    cheap_count, costly_count = planned([term, costly], bar([term]) / 10)
    assert cheap_count >= 16 * costly_count > 64


@pytest.mark.parametrize(("law", "exists"), [(stats.cauchy, False), (stats.pareto(2), True)])
def test_the_tail_of_the_samples_tells_whether_a_mean_exists(law, exists):
    assert has_mean(np.abs(law.rvs(size=4096, random_state=0)), np.ones(4096), 4096) == exists


def test_a_step_answers_to_a_tiny_shift_by_its_density():
    points = Sequences([NORMAL])([TRAINING], 0, 8192).weighted(1 / 8192)
    step = Steepness(lambda _, functionals: 5.0 * (functionals[0] > 1), points, points.y)
    assert step.mean(np.array([1e-9])) == pytest.approx(5e-9 * stats.norm.pdf(1), rel=0.02)
    assert 8192 * step.largest(np.array([1e-9])) == pytest.approx(5)


@pytest.mark.parametrize("seed", range(15))
def test_the_families_of_the_benchmark_are_covered(seed):
    build = functions.FAMILIES[list(functions.FAMILIES)[seed % 5]][seed // 5]
    own = build(np.random.default_rng(seed), 4)
    found = mean(own.function, own.laws, rtol=0.05, rule="sampling", **own.keywords)
    assert_holds(found, own.exact)


def test_a_weak_field_stays_on_the_grid_and_a_strong_one_is_sampled():
    for sizes, rule in [(0.2 / np.arange(1, 31) ** 2, "grid"), (np.full(30, 0.2), "sampling")]:
        found = mean(lambda y, a=sizes: np.exp(y @ a), [NORMAL] * 30, rtol=1e-2)
        assert_holds(found, np.exp(sizes @ sizes / 2), rule)
        assert found.solves < 1000


def test_a_feature_makes_a_jump_across_the_axes_cheap():
    own = [Features((0, 1, 2), lambda y: 1.0 * (y.sum(axis=0, keepdims=True) > 2))]
    keywords = {"branches": Branches(True), "outline": Outline(inputs=own, watched=own)}
    found = mean(lambda y: 1 + 3.0 * (y.sum(axis=1) > 2), [NORMAL] * 3, rtol=3e-3, **keywords)
    assert_holds(found, 1 + 3 * special.ndtr(-2 / np.sqrt(3)), "sampling")
    assert found.solves < 1000


def test_a_smooth_step_that_no_node_meets_is_found():
    def outer(_, functionals):
        return 1 + 50 * (1 + special.erf((functionals[0] - 4.5) / 0.01))

    def function(y):
        return np.column_stack([outer(y, [y.sum(axis=1)]), y.sum(axis=1)])

    exact = 1 + 100 * special.ndtr(-4.5 / np.sqrt(2 + 0.01**2 / 2))
    assert mean(lambda y: function(y)[:, 0], [NORMAL] * 2, rtol=1e-2).value == pytest.approx(1)
    found = mean(function, [NORMAL] * 2, rtol=1e-2, outline=Outline(outer, steep=True))
    assert_holds(found, exact)


def test_a_hidden_branch_in_a_tail_is_searched_for():
    keywords = {"branches": Branches(True), "outline": Outline(hidden=(0, 1, 2))}
    found = mean(
        lambda y: 9 + y[:, 0] + 500 * (y.sum(axis=1) > 5.5), [NORMAL] * 3, rtol=0.03, **keywords
    )
    assert_holds(found, 9 + 500 * special.ndtr(-5.5 / np.sqrt(3)))


@pytest.mark.parametrize("seed", range(4))
def test_a_good_control_does_not_hide_a_tail(seed):
    """The control fits all solved points well, and the tail beyond them holds 1% of the mean."""
    laws = [Law(stats.t(5)), UNIT]
    options = {"rtol": 3e-3, "rule": "sampling", "seed": seed, "max_solves": 2000}
    found = mean(lambda y: (1 + y[:, 0] ** 2) / (1 + y[:, 1]), laws, **options)
    assert abs(found.value - 8 / 3 * np.log(2)) <= found.error


@pytest.mark.parametrize("seed", [4000737, 4004577])
def test_a_control_does_not_run_off_where_a_feature_nears_zero(seed):
    assert functions.run(seed)[2] >= 1


def test_a_rare_excess_whose_few_test_points_are_too_low():
    assert functions.run(3003997)[2] >= 1


def test_a_jump_that_all_sequences_pass_on_one_side():
    """Each sequence has one of its 16 points in the interval that holds the jump."""
    points = Sequences([UNIT])(ALL, 0, 16)
    edge, term = points.y[points.y > 0.5].min() * (1 - 1e-9), Term(16, 1.0)
    term.add(points, 1.0 * (points.y[:, 0] < edge))
    assert not term.means.std() and bar([term]) == pytest.approx(6 / 256) and edge - 0.5 < 6 / 256


def test_a_flat_goal_and_a_quotient_without_a_mean_do_not_converge():
    flat = mean(lambda y: 1 + 0 * y[:, 0], [NORMAL] * 2, rtol=0.1, rule="sampling")
    assert not flat.converged and flat.error == np.inf
    laws = [NORMAL, Law(stats.norm(0.1))]  # the goal must be finite at the medians
    ratio = mean(lambda y: 1e3 + y[:, 0] / y[:, 1], laws, rtol=0.5, rule="sampling")
    assert not ratio.converged
