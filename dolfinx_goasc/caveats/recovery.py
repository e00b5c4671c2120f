"""A polynomial of higher degree for each simplex, fitted to the nodes around it.

Both a mesh's boundary and a data function are piecewise polynomials that may stand for something
smooth. What the fit adds to its own interpolant estimates what was lost. A *stencil* is the set
of nodes of one fit. Nothing here is parallel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import sparse

from ..arrays import Array

BATCH = 2**17  # numbers in the design matrices of one batch of fits, which then stay in the cache
RIDGE = 1e-13, 1e-10, 1e-8  # on the old degrees and each new one: of equal fits the lowest wins


def incidence(members: np.ndarray, count: int) -> sparse.csr_array:
    """The (rows, count) flags of a table of numbers, in which negative ones are skipped."""
    rows, columns = np.nonzero(members >= 0)
    entries = np.ones(len(rows), bool), (rows, members[rows, columns])
    return sparse.csr_array(entries, shape=(len(members), count))


def padded_batches(
    stencils: sparse.csr_array, width: int
) -> Iterator[tuple[np.ndarray, np.ndarray, Array]]:
    """Rows that are not empty, with their (rows, k) members and the mask of those that are real."""
    lengths = np.diff(stencils.indptr)
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    while len(order):
        longest = lengths[order[0]]
        rows, order = np.split(order, [max(BATCH // (longest * width), 1)])
        mask = np.arange(longest) < lengths[rows, None]
        yield rows, stencils.indices[stencils.indptr[rows, None] + mask * np.arange(longest)], mask


def tangent_frames(simplices: Array) -> Array:
    """Orthonormal (n, gdim, dim) tangents of (n, dim + 1, gdim) simplices."""
    return np.linalg.qr((simplices[:, 1:] - simplices[:, :1]).mT)[0]


@cache
def _powers(dim: int, degree: int) -> np.ndarray:
    """The (terms, dim) powers of the monomials up to a degree, the lower degrees first."""
    powers = (p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree)
    return np.array(sorted(powers, key=sum))


def monomials(t: Array, degree: int) -> Array:
    """The (n, terms, k) monomials at (n, k, dim) points."""
    powers = _powers(t.shape[2], degree).tolist()
    values = np.empty((len(powers), *t.shape[:2]))
    axes = np.moveaxis(t, 2, 0).copy()
    values[0] = 1
    for row, power in enumerate(powers[1:], start=1):
        axis = next(i for i, p in enumerate(power) if p)
        lower = [p - (i == axis) for i, p in enumerate(power)]
        np.multiply(values[powers.index(lower)], axes[axis], out=values[row])
    return values.transpose(1, 0, 2)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Polynomials on n stencils, each less the best one of the old degree.

    Attributes:
        before, after: The root-mean-square misfits of the old degree and of the new one.
    """

    degree: int
    centre: Array
    axes: Array
    coefficients: Array
    before: Array
    after: Array

    def __call__(self, t: Array) -> Array:
        """The (n, k, components) values at (n, k, dim) points."""
        return monomials((t - self.centre) @ self.axes, self.degree).mT @ self.coefficients


def least_squares(t: Array, values: Array, mask: Array, old: int, new: int) -> LeastSquares:
    """Least squares through (n, k, components) values at the (n, k, dim) points in ``mask``."""
    counts = mask.sum(axis=1)
    real = mask[:, :, None]
    centre = mask[:, None].astype(float) @ t / counts[:, None, None]
    t = (t - centre) * real
    # In a stencil's principal axes, stretched cells are as good as any. It may lack an axis.
    spreads, axes = np.linalg.eigh(t.mT @ t / counts[:, None, None])
    flat = spreads <= 1e-12 * spreads[:, -1:]
    axes = axes * np.where(flat, 0, 0.5 / np.sqrt(np.where(flat, 1, spreads)))[:, None]
    design = np.multiply(monomials(t @ axes, new), mask[:, None], order="C")
    gram = design @ design.mT
    degrees = _powers(t.shape[2], new).sum(axis=1)
    ridge = np.array(RIDGE)[np.clip(degrees - old, 0, 2)] * 4.0 ** -np.maximum(degrees - 3, 0)
    gram += counts[:, None, None] * np.diag(ridge)

    low = int(np.sum(degrees <= old))
    left = (values - values[:, :1]) * real
    inverse = np.linalg.inv(gram[:, :low, :low])
    for _ in range(2):  # the second pass removes the rounding error of the normal equations
        left = left - design[:, :low].mT @ (inverse @ (design[:, :low] @ left))
    before = np.sqrt(np.einsum("nkc,nkc->n", left, left) / counts)
    if new == old:
        return LeastSquares(
            new, centre, axes, np.zeros((len(t), low, left.shape[2])), before, before
        )
    coefficients = np.linalg.solve(gram, design @ left)
    left -= design.mT @ coefficients
    after = np.sqrt(np.einsum("nkc,nkc->n", left, left) / counts)
    return LeastSquares(new, centre, axes, coefficients, before, after)
