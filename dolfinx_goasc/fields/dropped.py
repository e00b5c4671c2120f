"""What a Karhunen-Loève expansion leaves out, in the form that a run needs to size its effect."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..model.variables import RandomVariable
from .covariance import ROUND_OFF, Covariance, Spectrum

FEWEST = 4  # next modes for each dimension
NODES = 4096  # at which all modes are held at a time
SPARE = 16  # beyond as many as were kept: each next mode costs two back-substitutions


@dataclass(frozen=True, eq=False)
class Dropped:
    """The dropped terms of a field whose kept terms are modes · (variable - centre) / spread.

    Attributes:
        std: The standard deviation, by which ``values`` are to be multiplied.
        lengths: The correlation length along each axis.
        values: At the modes' local nodes, (nodes, next modes + 1): the next modes, and then the
            standard deviation of all later ones.
    """

    variable: RandomVariable
    centre: float
    spread: float
    std: float
    lengths: Array
    values: Array


class Modes(fem.Function):
    """The kept modes of a field. A form holds only this function, so it must know the rest."""

    dropped: Dropped


def continuation(covariance: Covariance, spectrum: Spectrum, dim: int) -> Array:
    """The coefficients of the kept modes and of the next ones, as in ``Spectrum``.

    The next modes reach about twice the last kept wave number. They need only be rough, so a few
    steps of subspace iteration find them. All are scaled by Nyström's own eigenvalues: then their
    squares sum to at most the variance, and to all of it if the covariance has no other modes.
    """
    root = np.sqrt(spectrum.weights)[:, None]
    kept = len(spectrum.eigenvalues)

    def image(vectors: Array) -> Array:
        return root * covariance.apply(spectrum.points, spectrum.points, root * vectors)

    known = np.linalg.qr(spectrum.coefficients / root)[0]
    count = int(np.clip((2**dim - 1) * kept, FEWEST * dim, kept + SPARE))
    basis = np.random.default_rng(0).standard_normal((len(root), count + FEWEST))
    for _ in range(2):
        basis = np.linalg.qr(np.hstack([known, image(basis)]))[0][:, kept:]
    basis = np.hstack([known, basis])
    values, vectors = np.linalg.eigh(basis.T @ image(basis))
    real = np.flatnonzero(values > 100 * ROUND_OFF * spectrum.total)[::-1][: kept + count]
    return root * basis @ (vectors[:, real] / np.sqrt(values[real]))


def nodal(
    covariance: Covariance, spectrum: Spectrum, further: Array, x: Array
) -> tuple[Array, Array]:
    """The kept modes and ``Dropped.values`` at (n, dim) points, for a standard deviation of one.

    ``further`` comes from ``continuation``. Both share one pass over the costly covariances.
    """
    size = len(spectrum.eigenvalues)
    coefficients = np.hstack([spectrum.coefficients, further])
    kept = np.empty((len(x), size))
    dropped = np.empty((len(x), further[:, size:].shape[1] + 1), np.float32)
    for start in range(0, len(x), NODES):
        rows = slice(start, start + NODES)
        kept[rows], modes = np.hsplit(
            covariance.apply(x[rows], spectrum.points, coefficients), [size]
        )
        whole = covariance.variance(x[rows])
        rest = whole - np.sum(modes**2, axis=1)
        dropped[rows, :-1] = modes[:, size:]
        dropped[rows, -1] = np.sqrt(np.where(rest > 1e-10 * whole, rest, 0))
    return kept, dropped
