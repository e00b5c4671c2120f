from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_goasc.marking import bulk, largest

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.three_ranks
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 60), st.floats(0.01, 0.99), st.integers(-200, 200))
def test_marking_across_ranks_equals_sorting_on_one(count, fraction, exponent):
    values = np.random.default_rng(count).lognormal(0, 2, count) * 10.0**exponent
    order = np.argsort(-values)
    needed = np.searchsorted(np.cumsum(values[order]), fraction * values.sum()) + 1
    expected, mine = np.isin(np.arange(count), order[:needed]), slice(WORLD.rank, None, WORLD.size)
    assert np.array_equal(bulk(values[mine], fraction, WORLD.allreduce), expected[mine])
    assert np.array_equal(largest(values[mine], needed, WORLD.allreduce), expected[mine])


def test_ties_are_marked_together_and_zeros_never():
    assert bulk(np.array([1, 1 + 1e-12, 0.1]), 0.3).tolist() == [True, True, False]
    assert bulk(np.array([0.0, 2.0]), 1.0).tolist() == [False, True]
    assert not bulk(np.zeros(3), 0.5).any()
