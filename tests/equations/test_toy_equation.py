"""An equation with no mesh and no DOLFINx, and two directions of its own, needs no package code."""

import numpy as np
import pytest
import toy_equation as toy
from scipy import stats
from small_problems import assert_covers

import dolfinx_goasc as goasc
from dolfinx_goasc.stochastic.statistic import PROBABILITY, QUANTILE, STD, Statistic

pytestmark = pytest.mark.parallel

MEAN = {None: Statistic()}
STATISTICS = {  # each with its true value
    "mean": (Statistic(), toy.END.mean()),
    "deviation": (Statistic(STD), toy.END.std()),
    "probability": (Statistic(PROBABILITY, limit=1.0), toy.END.sf(1.0)),
    "quantile": (Statistic(QUANTILE, p=0.99), toy.END.ppf(0.99)),
}


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
@pytest.mark.both_layouts
def test_a_mean_and_the_mean_solution(rtol):
    (result,) = toy.solve(MEAN, rtol)
    assert_covers(result, toy.END.mean())
    assert abs(result.history[0].value - toy.END.mean()) > 3 * result.error
    times, means = result.solution
    exact = np.exp(0.3 + 0.15**2 / 2 - times**3 + (0.2 * times**3) ** 2 / 2)
    assert means == pytest.approx(exact, rel=10 * rtol)


@pytest.mark.spread
def test_both_sources_of_error_are_in_the_bar_and_fall():
    (result,) = toy.solve(MEAN, 1e-5)
    first = result.history[0].parts
    last = result.history[-1].parts
    assert list(last) == ["time", "series", "parameter"]
    assert sum(last.values()) == pytest.approx(result.error)
    assert all(0 < last[source] < first[source] / 100 for source in last)


@pytest.mark.parametrize("name", ["probability", "deviation", "quantile"])
@pytest.mark.both_layouts
def test_another_statistic(name):
    statistic, exact = STATISTICS[name]
    (result,) = toy.solve({None: statistic}, 2e-2)
    assert_covers(result, exact)


@pytest.mark.spread
def test_several_statistics_in_one_run():
    results = toy.solve({name: statistic for name, (statistic, _) in STATISTICS.items()}, 2e-2)
    for result, (_, exact) in zip(results, STATISTICS.values(), strict=True):
        assert_covers(result, exact)


@pytest.mark.parametrize(("name", "rtol"), [("mean", 1e-5), ("probability", 2e-2)])
@pytest.mark.both_layouts
def test_a_run_resumes(name, rtol, shared_path):
    statistic, exact = STATISTICS[name]
    path = shared_path / "run"
    (short,) = toy.solve({None: statistic}, rtol, path, max_iterations=2)
    (resumed,) = toy.solve({None: statistic}, rtol, path)
    assert not short.converged and resumed.history[:2] == short.history
    assert_covers(resumed, exact)
    (again,) = toy.solve({None: statistic}, rtol, path)
    assert again.history == resumed.history


def test_load_says_that_such_a_file_holds_no_mesh(shared_path):
    toy.solve(MEAN, 1e-2, shared_path / "run")
    with pytest.raises(ValueError, match="no solution on a mesh, but 'steps'"):
        goasc.load(shared_path / "run")


@pytest.mark.parametrize("deviation", [0.15, 0.2, 0.25, 0.3])
@pytest.mark.slow
def test_an_error_that_lies_in_the_tails_of_one_variable(deviation, monkeypatch):
    """With a median of 0, the series is exact at the centre, and its error is a high power."""
    monkeypatch.setattr(toy, "START", stats.norm(0.02, deviation))
    for rtol in (1e-5, 1e-6, 1e-7):
        (result,) = toy.solve(MEAN, rtol)
        assert_covers(result, np.exp(-0.98 + (0.2**2 + deviation**2) / 2))
