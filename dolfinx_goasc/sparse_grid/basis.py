"""Multivariate orthonormal polynomials, held as plain numbers so that they can be stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ..arrays import Array
from .laws import SCORES, Law
from .piecewise import Piecewise
from .polynomials import Polynomials

STENCIL = 6  # table entries per inverse interpolation: near round-off for the usual laws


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
    table, scores = _increasing(_stretched(law, law.table))
    y = np.clip(_stretched(law, y), table[0], table[-1])
    right = np.clip(np.searchsorted(table, y), 1, len(table) - 1)
    first = np.clip(right - STENCIL // 2, 0, len(table) - STENCIL)
    # Local and in ratios: a global spline overflows on a table that spans hundreds of decades.
    t = np.zeros(np.shape(y))
    for j in range(STENCIL):
        others = (table[first + k] for k in range(STENCIL) if k != j)
        t += scores[first + j] * prod((y - other) / (table[first + j] - other) for other in others)
    return np.clip(t, scores[right - 1], scores[right])


def draw(law: Law | Marginal | Piecewise, scores: Array) -> Array:
    """The variable's values at standard normal ``scores``, from the quantile table."""
    if isinstance(law, Piecewise):
        return np.interp(scores, *law.quantiles)
    if isinstance(law, Law) and law.discrete:
        return law.quantiles(scores)
    table, known = _increasing(law.table)
    return np.interp(scores, known, table)


def _stretched(law: Law | Marginal, y: Array) -> Array:
    """A half-line mapped onto the whole line, because quantiles crowd at its end."""
    with np.errstate(divide="ignore"):
        if np.isfinite(law.low):
            return np.log(np.maximum(y - law.low, 0))
        return -np.log(np.maximum(law.high - y, 0)) if np.isfinite(law.high) else y


def _increasing(table: Array) -> tuple[Array, Array]:
    """The table without the far tails in which quantiles overflow, coincide or turn back."""
    table = np.where(np.isfinite(table), table, np.nan)
    middle = len(SCORES) // 2
    falls = np.diff(np.fmin.accumulate(table[middle::-1])) < 0
    rises = np.diff(np.fmax.accumulate(table[middle:])) > 0
    keep = np.concatenate([falls[::-1], [True], rises])
    return table[keep], SCORES[keep]


@dataclass(frozen=True, eq=False)
class Basis:
    """Products of orthonormal polynomials. The first is the constant.

    Attributes:
        laws: One per variable.
        degrees: The (n, M) degrees of each product in each variable.
    """

    laws: Sequence[Law | Marginal | Piecewise]
    degrees: sparse.csr_array

    def __call__(self, y: Array) -> Array:
        """Values at the (k, M) points ``y``, given in the variables' units, as (n, k)."""
        t = np.zeros(y.shape)
        for m, _, _ in self._factors:
            if not isinstance(law := self.laws[m], Piecewise):
                t[:, m] = to_reference(law, y[:, m])
        return self.at_reference(t, y)

    def at_reference(self, t: Array, y: Array | None = None) -> Array:
        """Values at (k, M) points that are given in the reference variables, as (n, k).

        A piecewise axis has no reference variable, and needs the same points in units, ``y``.
        """
        values = np.ones((self.degrees.shape[0], len(t)))
        for m, rows, degrees in self._factors:
            law = self.laws[m]
            count = degrees.max() + 1
            if not isinstance(law, Piecewise):
                values[rows] *= law.polynomials(t[:, m], count)[degrees]
            elif y is None:
                raise ValueError(f"Variable {m} has a piecewise axis, and needs points in units.")
            else:
                values[rows] *= law(y[:, m], count)[degrees]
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
