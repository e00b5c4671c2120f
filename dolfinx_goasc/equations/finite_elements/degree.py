"""Whether one more degree or a finer mesh is the cheaper way to the tolerance."""

from mpi4py import MPI

import numpy as np

from ...arrays import Array
from ...elements.space import Space
from ...estimation.spectrum import slowness_of
from ...linalg.choice import is_large
from ...parallel import total
from ..protocols import DiscretisationError

HIGHEST = {1: 4, 2: 4, 3: 3}  # by dimension; the enriched space has one more
SINGULAR = 0.4  # of a singular vertex's indicator: what one more degree leaves
WASTE = 3.0  # cells that refinement adds for each that an ideal mesh would
FEW = 200  # vertices that take no time at any degree, so the user's element may as well stay
NONSMOOTH = 0.5  # a higher degree is no help if this share of the indicators would not fall
# Indicators are counted by their logarithms, which any partition does alike.
BINS = np.logspace(-14, 0, 14 * 8 + 1)


def pays(space: Space, error: DiscretisationError, reduction: float) -> bool:
    """Whether one more degree should leave this share of the error for less work. Collective."""
    p = space.degree
    dim = space.level.dim
    whole = total(space.comm, error.indicators.sum())
    # For the last degree the rules and the floor grow fast, and a small space has little to gain.
    is_last = p + 1 == HIGHEST[dim]
    if p >= HIGHEST[dim] or (is_last and not is_large(space)):
        return False
    if error.nonsmooth_share > NONSMOOTH or not 0 < whole < np.inf:
        return False
    shares = error.indicators / whole
    left = shares * SINGULAR * slowness_of(error.saturation, p)
    at_this_degree = _vertices(shares, reduction, 2 * p / dim, space.comm)
    at_next_degree = _vertices(left, reduction, 2 * (p + 1) / dim, space.comm)
    dearer = ((p + 2 + dim) / (p + 2)) ** 2 * (2 if is_last else 1)  # by an enriched cell's entries
    return at_this_degree > max(dearer * at_next_degree, FEW)


def _vertices(indicators: Array, target: float, rate: float, comm: MPI.Intracomm) -> float:
    """About the least size of a refinement whose indicators sum to the target.

    A vertex whose cells are each split into n keeps n^-rate of its indicator. It is cheapest to
    leave the same error in every cell that is split.
    """
    bins = np.searchsorted(BINS[:-1], indicators)
    counts = total(comm, np.bincount(bins, minlength=len(BINS)).astype(float))
    each = np.logspace(0, -30, 301)[:, None]
    splits = np.maximum(BINS / each, 1) ** (1 / (1 + rate))
    enough = (BINS * splits**-rate) @ counts <= target
    return float(((1 + WASTE * (splits - 1)) @ counts)[np.argmax(enough) if enough.any() else -1])
