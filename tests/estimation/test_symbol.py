"""The roots of a system's symbol."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from dolfinx_goasc.estimation.symbol import exponents

SEEDS = st.integers(0, 2**32 - 1)


def nonzero_roots(constant, linear, quadratic):
    (roots,) = exponents(np.stack([constant, linear, quadratic], axis=-1)[None])
    return roots[roots != 0]


def distance(first, second):
    """The largest relative distance from a number in either set to the other set."""
    gaps = np.abs(first[:, None] / second - 1)
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max())


@settings(max_examples=40, deadline=None, derandomize=True)
@given(SEEDS, st.integers(1, 5), st.floats(-8, 8))
def test_they_are_the_eigenvalues_of_the_companion_pencil_in_any_units(seed, size, exponent):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    a, b, c = rng.normal(size=(3, size, size))
    zero, one = np.zeros_like(a), np.eye(size)
    expected = linalg.eigvals(np.block([[zero, one], [-a, -b]]), linalg.block_diag(one, c))
    scales = np.outer(*10.0 ** rng.uniform(-10, 10, (2, size)))
    roots = nonzero_roots(scales * a, scales * b * unit, scales * c * unit**2)
    assert len(roots) == 2 * size
    assert distance(roots * unit, expected) < 1e-7


@settings(max_examples=40, deadline=None, derandomize=True)
@given(SEEDS, st.floats(-3, 6))
def test_curl_curl_has_its_wavenumber_and_no_root_from_its_kernel(seed, exponent):
    normal, wavenumber = np.random.default_rng(seed).normal(size=3), 10.0**exponent
    across = np.eye(3) - np.outer(normal, normal) / (normal @ normal)
    roots = nonzero_roots(-(wavenumber**2) * np.eye(3), np.zeros((3, 3)), -across)
    assert len(roots) == 4
    assert distance(roots, wavenumber * np.array([1j, -1j])) < 1e-6


@pytest.mark.parametrize("drag", [0.0, 1e8])
def test_flow_has_a_layer_only_with_a_drag(drag):
    gradient = np.zeros((3, 3))
    gradient[2, :2] = gradient[:2, 2] = np.cos(0.7), np.sin(0.7)
    velocity = np.diag([1.0, 1.0, 0.0])
    roots = nonzero_roots(drag * velocity, gradient, -velocity)
    assert np.allclose(np.sort(roots), [-1e4, 1e4] if drag else [])
