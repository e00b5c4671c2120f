"""What a Karhunen-Loève expansion leaves out, in the form that a run needs to size its effect."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..sparse_grid.polynomials import Array
from .covariance import ROUND_OFF, Covariance, Spectrum
from .variables import RandomVariable

FEWEST = 4  # next modes for each dimension
SPARE = 16  # beyond as many as were kept: each next mode costs two back-substitutions


@dataclass(frozen=True, eq=False)
class Dropped:
    """The dropped terms of a field whose kept terms are modes · (variable - centre) / spread.

    Attributes:
        lengths: The correlation length along each axis.
        values: At the modes' local nodes, (nodes, next modes + 1): the next modes, and then the
            standard deviation of all later ones.
    """

    variable: RandomVariable
    centre: float
    spread: float
    lengths: Array
    values: Array


class Modes(fem.Function):
    """The kept modes of a field. A form holds only this function, so it must know the rest."""

    dropped: Dropped


def continuation(covariance: Covariance, found: Spectrum, dim: int) -> Array:
    """The coefficients of the kept modes and of the next ones, as in ``Spectrum``.

    The next modes reach about twice the last kept wave number. They need only be rough, so a few
    steps of subspace iteration find them. All are scaled by Nyström's own eigenvalues: then their
    squares sum to at most the variance, and to all of it if the covariance has no other modes.
    """
    root, kept = np.sqrt(found.weights)[:, None], len(found.eigenvalues)

    def image(vectors: Array) -> Array:
        return root * covariance.apply(found.points, found.points, root * vectors)

    known = np.linalg.qr(found.coefficients / root)[0]
    count = int(np.clip((2**dim - 1) * kept, FEWEST * dim, kept + SPARE))
    basis = np.random.default_rng(0).standard_normal((len(root), count + FEWEST))
    for _ in range(2):
        basis = np.linalg.qr(np.hstack([known, image(basis)]))[0][:, kept:]
    basis = np.hstack([known, basis])
    values, vectors = np.linalg.eigh(basis.T @ image(basis))
    real = np.flatnonzero(values > 100 * ROUND_OFF * found.total)[::-1][: kept + count]
    return root * basis @ (vectors[:, real] / np.sqrt(values[real]))


def nodal(covariance: Covariance, found: Spectrum, coefficients: Array, x: Array) -> Array:
    """``Dropped.values`` at the (n, dim) points ``x``, for a standard deviation of one."""
    kept = min(len(found.eigenvalues), coefficients.shape[1])
    modes, whole = covariance.apply(x, found.points, coefficients), covariance.variance(x)
    rest = whole - np.sum(modes**2, axis=1)
    return np.column_stack([modes[:, kept:], np.sqrt(np.where(rest > 1e-10 * whole, rest, 0))])
