"""The goal as a polynomial in the parameters."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..sparse_grid.basis import Basis, draw
from ..sparse_grid.laws import SCORES
from ..stochastic.copula import INDEPENDENT, Copula

CHUNK = 2**20  # numbers in one block of an evaluation, which bounds its memory
ROUNDING = 1e-12  # a standard deviation this small beside the mean is taken for rounding error


@dataclass(frozen=True)
class SobolIndices:
    """Each variable's share of the variance, alone and with all its interactions.

    Attributes:
        first_order, total_order: One entry for each variable.
        groups: The columns of each group of correlated variables. Their shares cannot be told
            apart, so each member has the index of its whole group. Count it once in a sum.

    Example:
        >>> shares = result.surrogate.sobol()
        >>> shares.first_order.round(3), shares.total_order.round(3), shares.groups
        (array([1.]), array([1.]), ())
    """

    first_order: Array
    total_order: Array
    groups: tuple[tuple[int, ...], ...] = ()


class Surrogate:
    """The goal as a function of the parameters. It needs no solves and no communication.

    Only the statistic that was asked for carries the run's error bar. The surrogate's values,
    variance and Sobol indices are as good as ``error`` says.

    On the grid it is a polynomial that interpolates the goal, in pieces where a law has gaps or the
    goal kinks. Under sampling it is a least-squares fit, which smooths any jump across the axes.
    It can be pickled, and evaluates in blocks. A point outside a law's support gives a warning.

    Attributes:
        error: The estimated root-mean-square error of its values, from the parameters alone.

    Example:
        >>> surrogate = result.surrogate
        >>> surrogate([[1.0], [2.0]]).round(3)  # c / k
        array([0.035, 0.018])
        >>> round(surrogate.mean(), 4), round(surrogate.variance() ** 0.5, 4)
        (0.0244, 0.0049)
        >>> surrogate.error < 1e-4
        True
        >>> round(float(np.median(surrogate.sample(100_000, rng=0))), 3)
        0.023
    """

    _copula = INDEPENDENT  # for the pickles of releases that had none

    def __init__(
        self,
        basis: Basis,
        coefficients: Array,
        error: float,
        names: Sequence[str],
        copula: Copula = INDEPENDENT,
    ) -> None:
        self._basis = basis
        self._coefficients = coefficients
        self._names = names
        self._copula = copula
        self.error = float(error)

    def __call__(self, points: Any) -> Array:
        """The goal at (n, M) points in the variables' own units, as (n,); or at one (M,) point."""
        y = independent_points(points, self._basis, self._names, self._copula)
        values = self._values(np.atleast_2d(y))
        return values if y.ndim == 2 else values[0]

    def mean(self) -> float:
        """The surrogate's mean, which has no bar of its own.

        On the grid it uses the margin's points too. Under sampling it equals the result's value, if
        the mean was asked for.
        """
        return float(self._coefficients[0])

    def variance(self) -> float:
        """The surrogate's variance."""
        return float(np.sum(self._coefficients[1:] ** 2))

    def sample(self, n: int, rng: Any = None) -> Array:
        """``n`` values at random parameters. ``rng`` is a seed or a NumPy generator."""
        rng = np.random.default_rng(rng)
        laws = self._basis.laws
        values = np.empty(n)
        step = max(CHUNK // max(len(laws), 1), 1)
        for start in range(0, n, step):
            y = rng.standard_normal((min(step, n - start), len(laws)))
            for m, law in enumerate(laws):
                y[:, m] = draw(law, y[:, m])
            values[start : start + step] = self._values(y)
        return values

    def sobol(self) -> SobolIndices:
        """The Sobol indices. Correlated variables count as one. All are zero for a fixed goal."""
        groups = tuple(tuple(group.columns.tolist()) for group in self._copula.groups)
        columns = np.arange(len(self._names))
        leader = np.arange(len(self._names))
        for group in groups:
            leader[list(group)] = group[0]
        merged = sparse.csr_array((np.ones(len(columns)), (columns, leader)), (len(columns),) * 2)
        involves = sparse.csr_array(self._basis.degrees @ merged > 0).astype(float)
        varies = self.variance() > (ROUNDING * self.mean()) ** 2
        shares = self._coefficients**2 / (self.variance() if varies else np.inf)
        alone = np.diff(involves.indptr) == 1
        first_order = involves.T @ (shares * alone)
        total_order = involves.T @ shares
        return SobolIndices(first_order[leader], total_order[leader], groups)

    def _values(self, y: Array) -> Array:
        values = np.empty(len(y))
        step = max(CHUNK // max(len(self._coefficients), y.shape[1]), 1)
        for start in range(0, len(y), step):
            values[start : start + step] = self._coefficients @ self._basis(y[start : start + step])
        return values


def independent_points(points: Any, basis: Basis, names: Sequence[str], copula: Copula) -> Array:
    """The user's points in the basis's variables, with a warning if the law rules any out."""
    y = np.asarray(points, dtype=float)
    if y.ndim not in (1, 2) or y.shape[-1] != len(names):
        raise ValueError(
            f"A point has one value for each of the {len(names)} parameters, along the last "
            f"axis; this array has shape {y.shape}."
        )
    if not y.size:
        return y
    low = np.atleast_2d(y).min(axis=0)
    high = np.atleast_2d(y).max(axis=0)
    if not np.isfinite([low, high]).all():
        raise ValueError("The points hold NaN or infinite values.")
    laws = [copula.marginals.get(m, law) for m, law in enumerate(basis.laws)]
    outside = [
        name
        for name, law, a, b in zip(names, laws, low, high, strict=True)
        if a < law.low - 1e-14 * abs(law.low) or b > law.high + 1e-14 * abs(law.high)
    ]
    x = copula.from_units(y)
    where = "outside the support of"
    if not outside:
        far = (g.columns for g in copula.groups if np.abs(x[..., g.columns]).max() > SCORES[-1])
        outside = [names[m] for columns in far for m in columns]
        where = "far from all that is likely under the correlation of"
    if outside:
        warnings.warn(
            f"Points lie {where} {', '.join(outside[:5])}. The values there are extrapolated, and "
            "can be far off.",
            stacklevel=3,
        )
    return x
