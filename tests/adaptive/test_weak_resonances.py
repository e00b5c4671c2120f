"""Resonances that the load barely excites, so that no first point shows a peak."""

import numpy as np
import pytest
from plain_functions import mean
from scipy import stats
from small_problems import WORLD, solve
from ufl import dx
from weak_resonances import resonant_problem

from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.grid.axes import start_grid
from dolfinx_goasc.stochastic.integrand import Branches, PlainFunction
from dolfinx_goasc.stochastic.outline import Features, Outline
from dolfinx_goasc.stochastic.reliability.training import Training
from dolfinx_goasc.stochastic.resonances import scan
from dolfinx_goasc.stochastic.sampling.levels import PlainLevel

NORMAL = Law(stats.norm())
WAVENUMBER = Features((0,), lambda y: 10 + y[:1])


def weak_peak(place, width):
    """A peak of height 3 on a sloping background of about 1."""
    return lambda y: 1 + 0.05 * y[:, 0] + 3 / (1 + ((y[:, 0] - place) / width) ** 2)


def assert_holds(result, exact):
    assert result.converged
    assert abs(result.value - exact) <= result.error


@pytest.mark.parametrize("place", [-4.1, 0.37, 2.6])
def test_a_scan_finds_a_pole_that_makes_no_peak_among_its_first_points(place):
    found = scan([NORMAL], WAVENUMBER, PlainFunction(weak_peak(place, 0.01)))
    assert found.poles == pytest.approx([10 + place + 0.01j])
    ((low, high),) = found.bands
    assert 10 + place - 0.5 < low < 10 + place < high < 10 + place + 0.5


def test_points_are_moved_onto_a_resonance_whose_level_sets_are_curved():
    wavenumber = Features((0, 1), lambda y: (10 + y[0] + y[1] + 0.1 * y[0] ** 2)[None])

    def energy(y):
        return 1 / ((wavenumber.function(y.T)[0] - 12) ** 2 + 0.02**2)

    found = scan([NORMAL] * 3, wavenumber, PlainFunction(energy))
    moved = found.moved_onto(0, np.random.default_rng(0).standard_normal((64, 3)))
    assert found.in_bands(moved).mean() > 0.95


def test_the_points_of_a_fit_follow_a_resonance_that_moves_with_the_mesh():
    training = Training(start_grid([NORMAL] * 2, Branches()), Outline(wavenumber=WAVENUMBER))
    for place in (1.0, 1.05):
        response = weak_peak(place, 0.01)
        level = PlainLevel(f"peak at {place}", 1.0, PlainFunction(response).evaluated)
        training.move(level)
        training.find_resonances(PlainFunction(response))
        y = training.points.y
        assert training.values[:, 0] == pytest.approx(response(y))
        assert np.sum(np.abs(y[:, 0] - place) < 0.02) >= 4


def test_a_bounded_variable_is_scanned_too():
    place, width = 0.23, 0.004
    outline = Outline(wavenumber=WAVENUMBER)
    result = mean(weak_peak(place, width), [Law(stats.uniform(-1, 2))], rtol=1e-2, outline=outline)
    angles = np.arctan((np.array([-1, 1]) - place) / width)
    assert_holds(result, 1 + 3 * width * np.ptp(angles) / 2)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [1, 8, 30], ids=["under atol", "quantile", "coarse first mesh"])
@pytest.mark.both_layouts
@pytest.mark.slow
def test_a_tail_of_a_weak_resonance(seed):
    problem, goal, exact, tolerances, *_ = resonant_problem(seed, WORLD)
    assert_holds(solve(problem, goal, **tolerances), exact)


@pytest.mark.slow
def test_the_fit_follows_a_goal_that_changes_sign_on_the_peak():
    """Without the pole's line shapes, this takes 20,000 solves."""
    problem, goal, exact, tolerances, *_ = resonant_problem(17, WORLD)
    result = solve(problem, goal, **tolerances)
    assert_holds(result, exact)
    assert result.solves < 3000


@pytest.mark.slow
def test_a_mean_samples_the_narrow_core_of_an_oblique_resonance():
    problem, goal, exact, tolerances, *_ = resonant_problem(1029, WORLD)
    assert_holds(solve(problem, goal, **tolerances), exact)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_resonant_tail_goes_on_from_a_checkpoint_beside_another_goal(shared_path):
    problem, goal, exact, *_ = resonant_problem(20, WORLD)
    goals = {"tail": goal, "deflection": problem.u[0] * dx}
    options = {"rtol": 0.1, "checkpoint": shared_path / "run"}
    with pytest.warns(RuntimeWarning, match="did not converge"):
        solve(problem, goals, max_iterations=1, **options)
    assert_holds(solve(problem, goals, **options)["tail"], exact)
