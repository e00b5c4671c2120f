"""The choice between the grid and sampling, from a grid's errors alone."""

import numpy as np
import pytest

from dolfinx_goasc.stochastic.choice import GRID, SAMPLING, Choice


def rule_after(points, rate, misfit):
    """Of a grid in 30 variables, whose error falls at that rate and is still far too large."""
    choice, target = Choice(), 1e-4
    for count in np.geomspace(10, points, 20).astype(int):
        choice.record(int(count), count**-rate, np.ones(30), target, rough=False)
    choice.after_grid(misfit, target, cost=1000.0, rough=False)
    return choice.rule


@pytest.mark.parametrize(("points", "rule"), [(1500, GRID), (2500, SAMPLING)])
def test_sampling_is_tried_in_the_end_however_dear_it_is_forecast(points, rule):
    """That forecast is from the interpolant's misfit, of which a regression may leave far less."""
    assert rule_after(points, rate=0.6, misfit=10.0) == rule
