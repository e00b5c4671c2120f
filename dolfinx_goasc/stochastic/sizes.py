"""Robust sizes, to which errors are relative."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array

Scales = Callable[[Array], Array]  # from (n, functionals) values to their sizes


def spread(values: Array) -> float:
    """About the standard deviation of some values, unmoved by a few; 0 if it is rounding."""
    low, high = np.quantile(values, [0.16, 0.84])
    sizes = (high - low) / 2, np.ptp(values) / 2
    return float(next((size for size in sizes if size > 1e-12 * max(abs(low), abs(high))), 0))


def scales_like(typical: Array, least: Array | float = 0.0) -> Scales:
    """A functional's size is its absolute value; with its spread, if it may pass through zero."""
    signed = np.ptp(np.sign(typical), axis=0) > 0
    floors = np.zeros(typical.shape[1]) + least
    floors[signed] += [spread(column) for column in typical.T[signed]]
    floors += 1e-9 * np.median(np.abs(typical), axis=0) + 1e-150
    return lambda values: np.hypot(values, floors)
