"""The goal as a polynomial in the parameters."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..sparse_grid.basis import Basis, draw
from ..sparse_grid.polynomials import Array

CHUNK = 2**20  # numbers in one block of an evaluation, which bounds its memory
ROUNDING = 1e-12  # a standard deviation this small beside the mean is taken for rounding error


@dataclass(frozen=True)
class SobolIndices:
    """Each variable's share of the variance, alone and with all its interactions."""

    first_order: Array
    total_order: Array


class Surrogate:
    """The goal as a function of the parameters. It needs no solves and no communication.

    Only the mean of the goal carries the run's error bar. Values, variance and Sobol indices are
    as good as ``error`` says.

    Attributes:
        error: The estimated root-mean-square error of its values, from the parameters alone.
    """

    def __init__(
        self, basis: Basis, coefficients: Array, error: float, names: Sequence[str]
    ) -> None:
        self._basis, self._coefficients, self._names = basis, coefficients, names
        self.error = float(error)

    def __call__(self, points: Any) -> Array:
        """The goal at (n, M) points in the variables' own units, as (n,); or at one (M,) point."""
        y = checked_points(points, self._basis, self._names)
        values = self._values(np.atleast_2d(y))
        return values if y.ndim == 2 else values[0]

    def mean(self) -> float:
        """The surrogate's mean."""
        return float(self._coefficients[0])

    def variance(self) -> float:
        """The surrogate's variance."""
        return float(np.sum(self._coefficients[1:] ** 2))

    def sample(self, n: int, rng: Any = None) -> Array:
        """``n`` values at random parameters. ``rng`` is a seed or a NumPy generator."""
        rng, laws, values = np.random.default_rng(rng), self._basis.laws, np.empty(n)
        step = max(CHUNK // max(len(laws), 1), 1)
        for start in range(0, n, step):
            y = rng.standard_normal((min(step, n - start), len(laws)))
            for m, law in enumerate(laws):
                y[:, m] = draw(law, y[:, m])
            values[start : start + step] = self._values(y)
        return values

    def sobol(self) -> SobolIndices:
        """The Sobol indices. All are zero if the goal does not vary."""
        involves = sparse.csr_array(self._basis.degrees > 0).astype(float)
        varies = self.variance() > (ROUNDING * self.mean()) ** 2
        shares = self._coefficients**2 / (self.variance() if varies else np.inf)
        alone = np.diff(involves.indptr) == 1
        return SobolIndices(involves.T @ (shares * alone), involves.T @ shares)

    def _values(self, y: Array) -> Array:
        values, step = np.empty(len(y)), max(CHUNK // max(len(self._coefficients), y.shape[1]), 1)
        for start in range(0, len(y), step):
            values[start : start + step] = self._coefficients @ self._basis(y[start : start + step])
        return values


def checked_points(points: Any, basis: Basis, names: Sequence[str]) -> Array:
    """The points as an array, with a warning if any lies outside the laws' support."""
    y = np.asarray(points, dtype=float)
    if y.ndim not in (1, 2) or y.shape[-1] != len(names):
        raise ValueError(
            f"A point has one value for each of the {len(names)} parameters, along the last "
            f"axis; this array has shape {y.shape}."
        )
    if y.size:
        low, high = np.atleast_2d(y).min(axis=0), np.atleast_2d(y).max(axis=0)
        if not np.isfinite([low, high]).all():
            raise ValueError("The points hold NaN or infinite values.")
        outside = [
            name
            for name, law, a, b in zip(names, basis.laws, low, high, strict=True)
            if a < law.low - 1e-14 * abs(law.low) or b > law.high + 1e-14 * abs(law.high)
        ]
        if outside:
            warnings.warn(
                f"Points lie outside the support of {', '.join(outside[:5])}. The values there "
                "are extrapolated, and can be far off.",
                stacklevel=3,
            )
    return y
