"""The function that turns indicators into a bar, on sequences whose true errors are known."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_goasc.adaptive.calibration import Calibration
from dolfinx_goasc.adaptive.error_bar import error_bar
from dolfinx_goasc.adaptive.evidence import Design, gather_evidence
from dolfinx_goasc.equations.protocols import PointError


def evidence(indicators, left):
    """That of one point whose enriched goal is off from 1 by ``left``."""
    shares = np.full(2, indicators / 2)
    error = PointError.smooth(functionals=np.ones(1), goal=1 + left, shares=shares, noise=1e-15)
    return gather_evidence({(): error}, [Design([()], np.ones(1))], MPI.COMM_SELF)


def after(sizes, worth):
    """The bar on the last of some resolutions, if the true error is ``worth`` times the size."""
    calibration = Calibration()
    for size in sizes[:-1]:
        calibration.history.append(evidence(size, worth * size).readings)
    return error_bar(evidence(sizes[-1], worth * sizes[-1]), calibration)


@pytest.mark.parametrize("worth", [0.1, 1, 30])
@pytest.mark.parametrize("fall", [1.6, 4])
def test_the_history_shows_what_the_indicators_are_worth(worth, fall):
    sizes = 1e-2 / fall ** np.arange(4)
    bar = after(sizes, worth)
    assert bar.is_calibrated and 1.5 < bar.error / (worth * sizes[-1]) < 3


@pytest.mark.parametrize("sizes", [[1e-3], [2e-3, 1e-3], [1e-2, 9e-4, 1e-3]], ids=str)
def test_no_history_or_a_small_fall_or_a_last_rise_calibrates_nothing(sizes):
    assert not after(sizes, 0.1).is_calibrated


def test_indicators_at_rounding_need_no_history():
    bar = after([1e-15], 0)
    assert bar.is_calibrated and 1e-15 < bar.error < 1e-14


def test_a_goal_that_does_not_move_keeps_a_floor():
    assert 1e-4 < after([1e-2, 1e-3], 0).error < 1e-3


@pytest.mark.parametrize("term", ["sampling_error", "shift", "layers", "noise"])
def test_each_further_term_is_covered(term):
    assert error_bar(replace(evidence(1e-6, 0), **{term: 1e-2}), Calibration()).error >= 1e-2
