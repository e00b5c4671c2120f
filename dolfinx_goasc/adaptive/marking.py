"""Bulk marking across ranks, with no gathering of the indicators."""

from mpi4py import MPI

import numpy as np

from ..parallel import total
from ..sparse_grid.polynomials import Array

TIE = 1e-6  # indicators this close count as equal, so that rounding does not choose among them


def bulk(indicators: Array, fraction: float, comm: MPI.Intracomm = MPI.COMM_SELF) -> np.ndarray:
    """Flags on the fewest indicators, and their ties, that hold ``fraction`` of the sum.

    This is Dörfler's criterion. Each rank passes the indicators that it owns.
    """
    whole, count = total(comm, [indicators.sum(dtype=float), indicators.size])
    # Those below this add up to less than may be left unmarked, so they need no sorting.
    least = 0.99 * (1 - fraction) * whole / (count or 1)
    values = np.sort(indicators[indicators >= least]).astype(float)
    tails = np.append(np.cumsum(values[::-1])[::-1], 0)
    return _above(indicators, values, tails, fraction * whole, comm)


def largest(indicators: Array, count: int, comm: MPI.Intracomm = MPI.COMM_SELF) -> np.ndarray:
    """Flags on the ``count`` largest indicators, and their ties."""
    values = np.sort(indicators, axis=None).astype(float)
    return _above(indicators, values, np.arange(len(values), -1.0, -1), count, comm)


def _above(
    indicators: Array, values: Array, tails: Array, needed: float, comm: MPI.Intracomm
) -> np.ndarray:
    """Flags above the highest threshold whose tails add up to ``needed``."""
    if needed <= 0:
        return np.zeros(indicators.shape, dtype=bool)
    # Positive floats are ordered as their bit patterns are, so 63 bisections are exact.
    low, high = 0, int(np.float64(np.inf).view(np.int64))
    patterns = values.view(np.int64)
    while high - low > 1:
        middle = (low + high) // 2
        enough = total(comm, tails[patterns.searchsorted(middle)]) >= needed
        low, high = (middle, high) if enough else (low, middle)
    return (indicators >= np.int64(low).view(np.float64) * (1 - TIE)) & (indicators > 0)
