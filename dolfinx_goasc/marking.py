"""Bulk marking, also of indicators that are spread over ranks, with no gathering of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array

TIE = 1e-6  # indicators this close count as equal, so that rounding does not choose among them

Sum = Callable[[Any], Any]  # adds an array over the ranks; the default serves one rank


def bulk(indicators: Array, fraction: float, summed: Sum = np.asarray) -> np.ndarray:
    """Flags on the fewest indicators, and their ties, that hold ``fraction`` of the sum.

    This is Dörfler's criterion. Each rank passes the indicators that it owns.
    """
    whole, count = summed(np.array([indicators.sum(dtype=float), indicators.size]))
    # Those below this add up to less than may be left unmarked, so they need no sorting.
    least = 0.99 * (1 - fraction) * whole / (count or 1)
    values = np.sort(indicators[indicators >= least]).astype(float)
    tails = np.append(np.cumsum(values[::-1])[::-1], 0)
    return _above(indicators, values, tails, fraction * whole, summed)


def largest(indicators: Array, count: int, summed: Sum = np.asarray) -> np.ndarray:
    """Flags on the ``count`` largest indicators, and their ties."""
    values = np.sort(indicators, axis=None).astype(float)
    return _above(indicators, values, np.arange(len(values), -1.0, -1), count, summed)


def _above(
    indicators: Array, values: Array, tails: Array, needed: float, summed: Sum
) -> np.ndarray:
    """Flags above the highest threshold whose tails add up to ``needed``."""
    if needed <= 0:
        return np.zeros(indicators.shape, dtype=bool)
    # Positive floats are ordered as their bit patterns are, so 63 bisections are exact.
    low = 0
    high = int(np.float64(np.inf).view(np.int64))
    patterns = values.view(np.int64)
    while high - low > 1:
        middle = (low + high) // 2
        enough = summed(tails[patterns.searchsorted(middle)]) >= needed
        low, high = (middle, high) if enough else (low, middle)
    return (indicators >= np.int64(low).view(np.float64) * (1 - TIE)) & (indicators > 0)
