"""Whether one more degree or a finer mesh is the cheaper way to the tolerance."""

from mpi4py import MPI

import numpy as np

from ...elements.space import Space
from ...parallel import total
from ...sparse_grid.polynomials import Array
from ...spatial.routes import is_large
from .mesh_error import MeshError

HIGHEST = {1: 4, 2: 4, 3: 3}  # by dimension; the enriched space has one more
SINGULAR = 0.4  # of a singular vertex's indicator: what one more degree leaves
WASTE = 3.0  # cells that refinement adds for each that an ideal mesh would
FEW = 200  # vertices that take no time at any degree, so the user's element may as well stay
STUBBORN = 0.5  # a higher degree is no help if this share of the indicators would not fall
# Indicators are counted by their logarithms, which any partition does alike.
BINS = np.logspace(-14, 0, 14 * 8 + 1)


def pays(space: Space, mesh: MeshError, reduction: float) -> bool:
    """Whether one more degree should leave this share of the error for less work. Collective."""
    p = space.degree
    dim = space.level.dim
    whole = total(space.comm, mesh.by_vertex.sum())
    # For the last degree the rules and the floor grow fast, and a small space has little to gain.
    last = p + 1 == HIGHEST[dim]
    if p >= HIGHEST[dim] or (last and not is_large(space, {})):
        return False
    if mesh.stubborn > STUBBORN or not 0 < whole < np.inf:
        return False
    shares = mesh.by_vertex / whole
    left = shares * SINGULAR * mesh.change.slowness(p)
    here, above = (
        _vertices(own, reduction, 2 * degree / dim, space.comm)
        for own, degree in ((shares, p), (left, p + 1))
    )
    dearer = ((p + 2 + dim) / (p + 2)) ** 2 * (2 if last else 1)  # by an enriched cell's entries
    return here > max(dearer * above, FEW)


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
