"""A mesh error that is a high power of a variable which hardly moves the goal."""

import high_powers
import numpy as np
import pytest
from scipy import stats
from small_problems import WORLD, assert_covers, solve

from dolfinx_goasc.sparse_grid.grid import first_grid
from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.grid.axes import NODES
from dolfinx_goasc.stochastic.grid.random_points import unit_pair


@pytest.mark.parallel
@pytest.mark.both_layouts
@pytest.mark.parametrize("seed", [91, 180, 8, 9])
def test_the_bar_holds(seed):
    problem, goal, exact, rtol, *_ = high_powers.build(seed, WORLD)
    assert_covers(solve(problem, goal, rtol=rtol), exact)


def test_the_unit_pair_has_the_mean_and_the_variance_of_each_variable():
    laws = [Law(stats.norm(m, 1 + m)) for m in range(5)]
    pair = unit_pair(first_grid(laws, NODES), mirror_from=0)
    assert pair.weights @ pair.y == pytest.approx(np.arange(5), abs=1e-12)
    assert pair.y.std(axis=0) == pytest.approx(1 + np.arange(5))
