"""What a Karhunen-Loève expansion leaves out, in the form that a run needs to size its effect."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..sparse_grid.polynomials import Array
from .covariance import ROUND_OFF, Covariance, Spectrum
from .variables import RandomVariable

PROBES = 4  # sums into which the next modes are dealt; each costs a pair of solves at a point
FEWEST, MOST = 4, 96  # next modes


@dataclass(frozen=True, eq=False)
class Dropped:
    """The dropped terms of a field whose kept terms are modes · (variable - centre) / spread.

    Attributes:
        lengths: The correlation length along each axis.
        values: At the modes' local nodes, (nodes, PROBES + 1): sums of the next modes with random
            signs, and then the standard deviation of all later ones.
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
    count = int(np.clip((2**dim - 1) * kept, FEWEST * dim, MOST))
    basis = np.random.default_rng(0).standard_normal((len(root), count + FEWEST))
    for _ in range(2):
        basis = np.linalg.qr(np.hstack([known, image(basis)]))[0][:, kept:]
    basis = np.hstack([known, basis])
    values, vectors = np.linalg.eigh(basis.T @ image(basis))
    real = np.flatnonzero(values > 100 * ROUND_OFF * found.total)[::-1][: kept + count]
    return root * basis @ (vectors[:, real] / np.sqrt(values[real]))


def nodal(covariance: Covariance, found: Spectrum, coefficients: Array, x: Array) -> Array:
    """``Dropped.values`` at the (n, dim) points ``x``, for a standard deviation of one."""
    order = np.arange(coefficients.shape[1]) - len(found.eigenvalues)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(order)) * (order >= 0)
    sums = signs[:, None] * (order[:, None] % PROBES == np.arange(PROBES))
    values = np.empty((len(x), PROBES + 1))
    for start in range(0, len(x), 4096):  # all modes at all nodes could fill the memory
        rows = slice(start, start + 4096)
        modes, whole = (
            covariance.apply(x[rows], found.points, coefficients),
            covariance.variance(x[rows]),
        )
        rest = whole - np.sum(modes**2, axis=1)
        values[rows] = np.column_stack([modes @ sums, np.sqrt(rest * (rest > 1e-10 * whole) + 0.0)])
    return values
