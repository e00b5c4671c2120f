"""Multivariate orthonormal polynomials, held as plain numbers so that they can be stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, sparse

from .laws import SCORES, Law
from .polynomials import Array, Polynomials


@dataclass(frozen=True, eq=False)
class Marginal:
    """The numbers that stand for a ``Law``: support, quantile table and recurrence."""

    low: float
    high: float
    table: Array
    polynomials: Polynomials

    @property
    def bounded(self) -> bool:
        """Whether the support is a finite interval."""
        return bool(np.isfinite(self.high - self.low))


def to_reference(law: Law | Marginal, y: Array) -> Array:
    """The reference values of ``y``. For an unbounded law this inverts the quantile table."""
    if law.bounded:
        return 2 * (y - law.low) / (law.high - law.low) - 1
    table, scores = _increasing(law)
    return interpolate.CubicSpline(table, scores)(np.clip(y, table[0], table[-1]))


def draw(law: Law | Marginal, scores: Array) -> Array:
    """The variable's values at standard normal ``scores``, from the quantile table."""
    table, known = _increasing(law)
    return np.interp(scores, known, table)


def _increasing(law: Law | Marginal) -> tuple[Array, Array]:
    """The table without the far tails in which quantiles overflow or coincide."""
    finite = np.isfinite(law.table)
    table, first = np.unique(law.table[finite], return_index=True)
    return table, SCORES[finite][first]


@dataclass(frozen=True, eq=False)
class Basis:
    """Products of orthonormal polynomials. The first is the constant.

    Attributes:
        laws: One per variable.
        degrees: The (n, M) degrees of each product in each variable.
    """

    laws: Sequence[Law | Marginal]
    degrees: sparse.csr_array

    def __call__(self, y: Array) -> Array:
        """Values at the (k, M) points ``y``, given in the variables' units, as (n, k)."""
        t = np.zeros(y.shape)
        for m, _, _ in self._factors:
            t[:, m] = to_reference(self.laws[m], y[:, m])
        return self.at_reference(t)

    def at_reference(self, t: Array) -> Array:
        """Values at (k, M) points that are given in the reference variables, as (n, k)."""
        values = np.ones((self.degrees.shape[0], len(t)))
        for m, rows, degrees in self._factors:
            values[rows] *= self.laws[m].polynomials(t[:, m], degrees.max() + 1)[degrees]
        return values

    @cached_property
    def _factors(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each variable in use: the products that hold it, and its degree in each."""
        by_variable = self.degrees.tocsc()
        spans = map(slice, by_variable.indptr[:-1], by_variable.indptr[1:])
        return [
            (m, by_variable.indices[span], by_variable.data[span])
            for m, span in enumerate(spans)
            if span.stop > span.start
        ]
