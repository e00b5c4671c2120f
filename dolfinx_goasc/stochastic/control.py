"""The control variate: each functional as a polynomial in the variables and the features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..sparse_grid.polynomials import Array, Polynomials
from .outline import Features
from .regression import Fit, fit, products
from .sequences import Points

DEGREE = 12  # the highest in one variable
FEATURE_DEGREE = 6  # a feature's law is known only from the points
MOST_FEATURES = 16
BLOCK = 4096  # points whose products fit the cache
OVERSHOOT = 0.5  # of the range of the fitted values, by which a prediction may leave that range


@dataclass(frozen=True, eq=False)
class Regressor:
    """A variable of the polynomials: its values at some points, and its basis up to a degree."""

    values: Callable[[Points, Array], Array]
    polynomials: Polynomials
    degree: int


def of_variables(points: Points) -> list[Regressor]:
    """The laws' reference variables, to no higher degree than the points can tell apart."""
    found = []
    for m, law in enumerate(points.laws):
        distinct = len(np.unique(points.t[:256, m]))
        found.append(Regressor(partial(_reference, m), law.polynomials, min(distinct - 1, DEGREE)))
    return found


def tables(regressors: Sequence[Regressor], points: Points, features: Array) -> list[Array]:
    """Each regressor's (degrees, n) polynomials."""
    return [r.polynomials(r.values(points, features), r.degree + 1) for r in regressors]


class Control:
    """A fit of (n, functionals) values, or of how they differ from those of a ``lower`` level.

    A functional that keeps its sign may be fitted by its logarithm, if that leaves less.

    Attributes:
        misfits: The (n, functionals) leave-one-out misfits.
    """

    def __init__(
        self, points: Points, values: Array, inputs: Sequence[Features], lower: Array | None = None
    ) -> None:
        self._inputs = inputs[:MOST_FEATURES]
        features = self._features(points, lower)
        self._regressors = _of_features(features, points.weights) + of_variables(points)
        known = tables(self._regressors, points, features)
        self._parts = [
            _best_link(known, column, points.weights, None if lower is None else lower[:, j])
            for j, column in enumerate(values.T)
        ]
        self.misfits = np.column_stack([part.misfits for part in self._parts])
        self._degrees: dict[int, int] = {}
        for m, degree in (pair for part in self._parts for t in part.fit.terms for pair in t):
            self._degrees[m] = max(self._degrees.get(m, 0), degree)

    @property
    def terms(self) -> int:
        """The number of terms in all."""
        return sum(len(part.fit.terms) for part in self._parts)

    def __call__(self, points: Points, lower: Array | None = None) -> Array:
        """The (n, functionals) predictions, given the lower level's values if it was fitted so."""
        features, values = self._features(points, lower), np.empty((len(points), len(self._parts)))
        variables = {m: self._regressors[m].values(points, features) for m in self._degrees}
        for start in range(0, len(points), BLOCK):
            rows = slice(start, start + BLOCK)
            known = {
                m: self._regressors[m].polynomials(variables[m][rows], degree + 1)
                for m, degree in self._degrees.items()
            }
            for j, part in enumerate(self._parts):
                polynomial = part.fit.coefficients @ products(known, part.fit.terms, len(values[rows]))
                values[rows, j] = part.link(polynomial, None if lower is None else lower[rows, j])
        return values

    def _features(self, points: Points, lower: Array | None) -> Array:
        rows = [np.empty((0, len(points))) if lower is None else lower.T]
        return np.vstack(rows + [own.function(points.y.T) for own in self._inputs])[:MOST_FEATURES]


@dataclass(frozen=True, eq=False)
class _Link:
    """From a polynomial, clipped to a range, to a functional: a term, or a factor's logarithm."""

    ends: tuple[float, float]
    sign: float = 0.0

    def __call__(self, polynomial: Array, lower: Array | None) -> Array:
        values = np.clip(polynomial, *self.ends)
        if self.sign:
            return (self.sign if lower is None else lower) * np.exp(values)
        return values if lower is None else lower + values


@dataclass(frozen=True, eq=False)
class _Part:
    fit: Fit
    link: _Link
    misfits: Array


def _best_link(known: list[Array], values: Array, weights: Array, lower: Array | None) -> _Part:
    def part(targets: Array, scales: Array, link: _Link) -> _Part:
        found = fit(known, targets, scales)
        return _Part(found, link, values - link(targets - found.misfits, lower))

    changes, sign = values if lower is None else values - lower, float(np.sign(values[0]))
    options = [part(changes, weights, _Link(_ends(changes)))]
    if (np.sign(values) == sign).all() and sign and (lower is None or (sign * lower > 0).all()):
        logs = np.log(np.abs(values)) - (0 if lower is None else np.log(np.abs(lower)))
        (low, high), sizes = _ends(logs), np.sqrt(np.abs(values) / np.abs(values).max())
        options.append(part(logs, weights * sizes, _Link((low, min(high, logs.max() + 5)), sign)))
    return min(options, key=lambda option: float(np.linalg.norm(weights * option.misfits)))


def _ends(values: Array) -> tuple[float, float]:
    room = OVERSHOOT * np.ptp(values)
    return values.min() - room, values.max() + room


def _of_features(features: Array, weights: Array) -> list[Regressor]:
    """Each feature that varies, and its logarithm, with polynomials that suit these points."""
    found = []
    for k, row in enumerate(features):
        if not np.isfinite(row).all() or np.ptp(row) <= 1e-9 * np.abs(row).max():
            continue
        distinct = len(np.unique(row))
        for link in [np.asarray] + [np.log] * bool(row.min() > 0 and distinct > 2):
            values, degree = link(row), min(distinct - 1, FEATURE_DEGREE)
            low, high = _ends(values)
            scaled = partial(_scaled, k, link, low, high)
            with np.errstate(all="ignore"):
                basis = Polynomials.of_measure(
                    (values - low) / (high - low), weights / weights.sum(), degree + 1
                )
            found.append(Regressor(scaled, basis, int(np.cumprod(basis.b[:degree] > 1e-9).sum())))
    return found


def _scaled(
    k: int, link: Callable[[Array], Array], low: float, high: float, _: Points, features: Array
) -> Array:
    with np.errstate(all="ignore"):
        return np.clip(np.nan_to_num((link(features[k]) - low) / (high - low)), 0, 1)


def _reference(m: int, points: Points, _: Array) -> Array:
    return points.t[:, m]
