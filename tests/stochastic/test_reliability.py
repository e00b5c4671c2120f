"""Probabilities, quantiles and tail means of plain functions, and the parts of their rule."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_functions import tail_statistic
from scipy import stats

from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.correction import Correction
from dolfinx_goasc.stochastic.reliability.limit_state import LimitState
from dolfinx_goasc.stochastic.reliability.mixture import Mixture
from dolfinx_goasc.stochastic.statistic import (
    PROBABILITY,
    QUANTILE,
    TAIL_MEAN,
    VARIANCE,
    Statistic,
)

NORMAL, UNIFORM, COUNT = Law(stats.norm()), Law(stats.uniform()), Law(stats.binom(5, 0.3))
CHANCE, GOAL = Statistic(PROBABILITY), LimitState(lambda y, functionals: functionals[0])
QUICK = settings(max_examples=25, deadline=None, derandomize=True, database=None)
score, sf = stats.norm.isf, stats.norm.sf


def above(limit, j=0):
    return LimitState(lambda y, functionals: functionals[j] - limit)


def lognormal(y):
    return np.exp(0.3 * y[:, 0] + 0.4 * y[:, 1])


# The function, its laws, the statistic, the limit state, the truth, and the relative tolerance.
CASES = {
    "one in a million": (lognormal, [NORMAL] * 2, CHANCE, above(np.exp(2.375)), sf(4.75), 0.02),
    "many variables": (lambda y: y.mean(1), [NORMAL] * 25, CHANCE, above(0.9), sf(4.5), 0.05),
    "all directions": (
        lambda y: (y**2).sum(1),
        [NORMAL] * 8,
        CHANCE,
        above(35),
        stats.chi2.sf(35, 8),
        0.05,
    ),
    "either of two": (
        lambda y: np.column_stack([y[:, 0], np.exp(2 * y[:, 1])]),
        [NORMAL] * 3,
        CHANCE,
        LimitState(parts=[above(4.2), above(np.exp(9.2), 1)]),
        1 - (1 - sf(4.2)) * (1 - sf(4.6)),
        0.02,
    ),
    "both of two": (
        lambda y: y,
        [NORMAL] * 2,
        CHANCE,
        LimitState(parts=[above(3), above(2, 1)], largest=False),
        sf(3) * sf(2),
        0.02,
    ),
    # Up to a score of 4 the second part lies far below the first, so no level leads to it.
    "a mode that shows only far out": (
        lambda y: np.maximum(y[:, 0], 4 + 5 * (y[:, 1] - 4.2)),
        [NORMAL] * 3,
        CHANCE,
        above(4),
        1 - (1 - sf(4)) * (1 - sf(4.2)),
        0.1,
    ),
    "a thin band in the bulk": (
        lambda y: y,
        [NORMAL],
        CHANCE,
        LimitState(parts=[above(4), LimitState(lambda y, j: 2e-4 - abs(j[0] - 1))]),
        sf(4) + 4e-4 * stats.norm.pdf(1),
        0.2,
    ),
    "a corner": (lambda y: y.sum(1), [UNIFORM] * 3, CHANCE, above(2.98), 0.02**3 / 6, 0.05),
    "nearly certain": (lognormal, [NORMAL] * 2, CHANCE, above(np.exp(-2)), sf(-4), 1e-6),
    "atoms": (lambda y: 1 / (1 + y), [COUNT], CHANCE, above(0.3), stats.binom.cdf(2, 5, 0.3), 1e-3),
    "a high quantile": (
        lognormal,
        [NORMAL] * 2,
        Statistic(QUANTILE, 0.999),
        GOAL,
        np.exp(score(1e-3) / 2),
        1e-3,
    ),
    "a low quantile": (
        lambda y: 1 / (1 + np.exp(y.sum(1) / 4)),
        [NORMAL] * 4,
        Statistic(QUANTILE, 1e-4),
        GOAL,
        1 / (1 + np.exp(score(1e-4) / 2)),
        1e-2,
    ),
    "a quantile at an atom": (
        lambda y: 1 / (1 + y),
        [COUNT],
        Statistic(QUANTILE, 0.6),
        GOAL,
        0.5,
        1e-9,
    ),
    "a tail mean": (
        lognormal,
        [NORMAL] * 2,
        Statistic(TAIL_MEAN, 0.95),
        GOAL,
        np.exp(0.125) * sf(score(0.05) - 0.5) / 0.05,
        1e-3,
    ),
    # The first fit lies well above this function in the tail, and is poor in the bulk too.
    "a tail mean that the fit overrates": (
        lambda y: 3 + np.arcsinh(y.sum(1)),
        [NORMAL] * 2,
        Statistic(TAIL_MEAN, 0.9999),
        GOAL,
        stats.norm.expect(lambda z: 3 + np.arcsinh(2**0.5 * z), lb=score(1e-4), conditional=True),
        1e-2,
    ),
    "a heavy tail's mean": (
        lambda y: y[:, 0],
        [Law(stats.pareto(1.8)), NORMAL],
        Statistic(TAIL_MEAN, 0.9),
        GOAL,
        10 ** (1 / 1.8) * 1.8 / 0.8,
        1e-2,
    ),
    # The top 10% are 5, 4 and 3 with their own masses, and the rest of it is the atom at 3.
    "a tail mean that splits an atom": (
        lambda y: y,
        [COUNT],
        Statistic(TAIL_MEAN, 0.9),
        GOAL,
        3 + (2 * 0.3**5 + 5 * 0.3**4 * 0.7) / 0.1,
        1e-2,
    ),
    "a goal that does not vary": (
        lambda y: 2 + 0 * y,
        [NORMAL],
        Statistic(TAIL_MEAN, 0.9),
        GOAL,
        2,
        1e-9,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bar_covers_a_known_statistic(name):
    *arguments, exact, rtol = CASES[name]
    found = tail_statistic(*arguments, rtol=rtol)
    assert found.converged and abs(found.value - exact) <= found.error <= rtol * found.value


def test_a_smooth_rare_event_takes_a_hundred_solves_or_so():
    assert tail_statistic(*CASES["one in a million"][:4], rtol=0.1).solves < 150


def test_an_impossible_event_has_a_bound_and_no_estimate():
    arguments = lambda y: y.sum(1), [UNIFORM] * 3, CHANCE, above(3.5)
    found = tail_statistic(*arguments, rtol=0.1)
    assert not found.converged and "No solve comes near" in found.reason
    found = tail_statistic(*arguments, atol=1e-7)
    assert found.converged and 0 < found.value == found.error < 1e-7


def test_a_quantile_in_a_gap_is_not_guessed():
    found = tail_statistic(
        lambda y: y, [Law(stats.bernoulli(0.5))], Statistic(QUANTILE, 0.5), GOAL, atol=0.1
    )
    assert not found.converged and found.value - found.error <= 0 and "gap" in found.reason


@QUICK
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_a_mixtures_weights_undo_its_shifts_and_widths(seed, count):
    rng = np.random.default_rng(seed)
    centres, widths = rng.normal(0, 2, (3, count)), rng.uniform(1, 1.5, (3, count))
    mixture = Mixture.around(centres, widths, rng.uniform(0.1, 1, 3), 3.0)
    points = mixture.drawn([NORMAL] * count, 2**14, rng)
    reach = np.linalg.norm(centres[0])
    terms = len(points) * points.weights * (points.scores @ centres[0] > reach**2)
    assert abs(terms.mean() - sf(reach)) < 4.5 * terms.std() / 2**7
    assert terms.std() < 10 * terms.mean() and len(points) * points.weights.max() <= 64 / 6


@QUICK
@given(st.integers(0, 10**6))
def test_a_negated_limit_state_is_positive_on_the_opposite_event(seed):
    values = np.random.default_rng(seed).normal(size=(50, 3)) * [1, 1e3, 1e-3]
    state = LimitState(
        parts=[above(0), LimitState(parts=[above(0, 1), above(0, 2)], largest=False)]
    )
    event = (values[:, 0] > 0) | ((values[:, 1] > 0) & (values[:, 2] > 0))
    assert np.array_equal(state.normalised(values, values)(values, values) > 0, event)
    assert np.array_equal(state.negated()(values, values) > 0, ~event)


@QUICK
@given(st.floats(-0.5, 0.5), st.floats(-3, 3))
def test_a_correction_recovers_an_affine_change(slope, offset):
    values = np.array([[1.0], [2.0], [4.0], [5.0]])
    correct = Correction.fitted(values, offset + slope * values, values)
    assert correct(np.array([[10.0]])) == pytest.approx(10 + offset + 10 * slope, abs=1e-6)


@QUICK
@given(
    st.floats(-0.5, 1.5), st.floats(0, 2), st.floats(0, 1), st.sampled_from([PROBABILITY, VARIANCE])
)
def test_an_interval_is_confined_and_loses_nothing_possible(value, error, truth, kind):
    middle, half = Statistic(kind).confined(value, error)
    assert middle - half >= 0 and (kind == VARIANCE or middle + half <= 1)
    assert abs(value - truth) > error or abs(middle - truth) <= half + 1e-15
