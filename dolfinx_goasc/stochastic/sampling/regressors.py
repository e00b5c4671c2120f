"""The functions of one variable, or of one feature, whose products make up a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...sparse_grid import SparseGrid
from ...sparse_grid.basis import Basis
from ...sparse_grid.indices import Index
from ...sparse_grid.piecewise import Piecewise
from ...sparse_grid.polynomials import Polynomials
from ..sequences import Points

LEVELS = 6  # of an axis, so a plain one goes up to degree 12
LOW = 3  # functions that most variables do not go beyond
FEATURE_DEGREE = 6  # a feature's law is known only from the points
OVERSHOOT = 0.5  # of a feature's fitted range: beyond this only its linear term goes on


@dataclass(frozen=True, eq=False)
class Regressor:
    """Functions that are about orthonormal, the first of them 1.

    Attributes:
        table: Gives the first k as (k, n), from n points, their (features, n) features, and k.
        count: How many there are.
    """

    table: Callable[[Points, Array, int], Array]
    count: int


class Variables(list[Regressor]):
    """The orthonormal functions of a grid's axes, which know each law's gaps and kinks."""

    def __init__(self, grid: SparseGrid) -> None:
        self._laws = grid.basis.laws
        alike = dict[Polynomials, list[int]]()
        for m, (axis, law) in enumerate(zip(grid.axes, self._laws, strict=True)):
            if isinstance(law, Piecewise):
                self.append(Regressor(partial(_piecewise, law, m), axis.size(LEVELS)))
            else:
                (columns := alike.setdefault(law.polynomials, [])).append(m)
                table = partial(_plain, law.polynomials, columns, m)
                self.append(Regressor(table, axis.size(LEVELS)))

    def tables(self, points: Points, most: int | None = None) -> list[Array]:
        """Each variable's (functions, n) values, of at most so many functions."""
        return [
            regressor.table(points, points.weights, min(regressor.count, most or regressor.count))
            for regressor in self
        ]

    def basis(self, terms: Sequence[Index]) -> Basis:
        """The products with these degrees."""
        pairs = np.array([pair for term in terms for pair in term], dtype=int).reshape(-1, 2)
        starts = np.cumsum([0, *map(len, terms)])
        shape = (len(terms), len(self))
        return Basis(self._laws, sparse.csr_array((pairs[:, 1], pairs[:, 0], starts), shape=shape))


def of_features(features: Array, weights: Array) -> list[Regressor]:
    """Each of the (features, n) rows that varies, and its logarithm, orthonormal at the points."""
    regressors = []
    for k, row in enumerate(features):
        if not np.isfinite(row).all() or np.ptp(row) <= 1e-9 * np.abs(row).max():
            continue
        distinct = len(np.unique(row))
        links: list[Callable[[Array], Array]] = [np.asarray, np.log]
        for link in links[: 1 + bool(row.min() > 0 and distinct > 2)]:
            values = link(row)
            count = min(distinct, FEATURE_DEGREE + 1)
            low, high = widened_range(values, OVERSHOOT)
            if link is np.log:  # it runs off near 0, where the goal as a rule does nothing special
                low = values.min()
            with np.errstate(all="ignore"):
                t = (values - low) / (high - low)
                basis = Polynomials.of_measure(t, weights / weights.sum(), count)
            count = 1 + int(np.cumprod(basis.b[: count - 1] > 1e-9).sum())
            regressors.append(Regressor(partial(_feature, basis, k, link, (low, high)), count))
    return regressors


def widened_range(values: Array, overshoot: float) -> tuple[float, float]:
    """The ends to which a polynomial that was fitted to or in these values is clipped."""
    room = overshoot * np.ptp(values)
    return values.min() - room, values.max() + room


def _plain(
    polynomials: Polynomials, columns: list[int], m: int, points: Points, _: Array, count: int
) -> Array:
    if count > LOW:
        return polynomials(np.ascontiguousarray(points.t[:, m]), count)
    if polynomials not in points.tables:  # for all variables at once, and for all fits
        values = polynomials(points.t.T[columns].ravel(), LOW).reshape(LOW, len(columns), -1)
        points.tables[polynomials] = dict(zip(columns, values.swapaxes(0, 1), strict=True))
    return points.tables[polynomials][m][:count]


def _piecewise(functions: Piecewise, m: int, points: Points, _: Array, count: int) -> Array:
    return functions(points.y[:, m], count)


def _feature(
    polynomials: Polynomials,
    k: int,
    link: Callable[[Array], Array],
    ends: tuple[float, float],
    _: Points,
    features: Array,
    count: int,
) -> Array:
    with np.errstate(all="ignore"):
        t = (link(features[k]) - ends[0]) / (ends[1] - ends[0])
    t[~np.isfinite(t)] = 0
    table = polynomials(np.clip(t, 0, 1), count)
    table[1:2] = (t - polynomials.a[0]) / polynomials.b[0]
    return table
