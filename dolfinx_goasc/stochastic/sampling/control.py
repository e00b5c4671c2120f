"""The control variate: each functional as a polynomial in the variables and the features."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..outline import Features
from ..sequences import Points
from .regression import Fit, combination, fit
from .regressors import Regressor, of_features, widened_range

MOST_FEATURES = 16  # that a control takes from the formulas
TRIAL = 700  # points on which a fit and that of the logarithm are compared
# A prediction may leave the fitted range by this many times its width, and a logarithm by no more
# than this. Tighter limits would hide a tail, and none would let a polynomial's tail swamp all.
OVERSHOOT, MOST_LOG = 10.0, 5.0
ABOVE_PEAK = 1.0  # the same for a resonance, whose peak has training points of its own


class Control:
    """A fit of (n, functionals) values, or of how they differ from those of a ``lower`` level.

    A functional that keeps its sign may be fitted by its logarithm, if that leaves less. If it
    ``resonates`` it always is, and all points count alike. A fit that favoured the peaks would make
    peaks of its own among the small values. A ``confined`` fit keeps to the range of its values.
    That suits a window, whose floor and peak a polynomial overshoots however many points it has.

    Attributes:
        misfits: The (n, functionals) leave-one-out misfits.
    """

    def __init__(
        self,
        variables: Sequence[Regressor],
        inputs: Sequence[Features],
        points: Points,
        values: Array,
        lower: Array | None = None,
        resonates: bool = False,
        confined: bool = False,
    ) -> None:
        self._inputs = inputs[:MOST_FEATURES]
        features = self._features(points, lower)
        self._regressors = [*of_features(features, points.weights), *variables]
        tables = [
            regressor.table(points, features, regressor.count) for regressor in self._regressors
        ]
        overshoot = 0.0 if confined else OVERSHOOT
        lowers = [None] * values.shape[1] if lower is None else list(lower.T)
        self._parts = [
            _best_link(tables, column, points.weights, below, resonates, overshoot)
            for column, below in zip(values.T, lowers, strict=True)
        ]
        self.misfits = np.column_stack([part.misfits for part in self._parts])
        self._counts: dict[int, int] = {}
        for m, degree in (pair for part in self._parts for t in part.fit.terms for pair in t):
            self._counts[m] = max(self._counts.get(m, 0), degree + 1)

    @property
    def terms(self) -> int:
        """The number of terms in all."""
        return sum(len(part.fit.terms) for part in self._parts)

    def __call__(self, points: Points, lower: Array | None = None) -> Array:
        """The (n, functionals) predictions, given the lower level's values if it was fitted so."""
        features = self._features(points, lower)
        values = np.empty((len(points), len(self._parts)))
        tables = {
            m: self._regressors[m].table(points, features, k) for m, k in self._counts.items()
        }
        for j, part in enumerate(self._parts):
            polynomial = combination(tables, part.fit, len(points))
            values[:, j] = part.link(polynomial, None if lower is None else lower[:, j])
        return values

    def _features(self, points: Points, lower: Array | None) -> Array:
        rows = [np.empty((0, len(points))) if lower is None else lower.T]
        return np.vstack(rows + [feature.function(points.y.T) for feature in self._inputs])[
            :MOST_FEATURES
        ]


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


def _best_link(
    tables: list[Array],
    values: Array,
    weights: Array,
    lower: Array | None,
    resonates: bool,
    overshoot: float,
) -> _Part:
    changes = values if lower is None else values - lower
    sign = float(np.sign(values[0]))
    options = [(changes, weights, _Link(widened_range(changes, overshoot)))]
    if (sign * values > 0).all() and (lower is None or (sign * lower > 0).all()):
        logs = np.log(np.abs(values)) - (0 if lower is None else np.log(np.abs(lower)))
        (low, high) = widened_range(logs, overshoot)
        sizes = np.sqrt(np.abs(values) / np.abs(values).max())
        options.append(
            (logs, weights * sizes, _Link((low, min(high, logs.max() + MOST_LOG)), sign))
        )
        if resonates:
            options = [(logs, weights, _Link((low, logs.max() + ABOVE_PEAK), sign))]

    def part(targets: Array, scales: Array, link: _Link, rows: np.ndarray | slice) -> _Part:
        regression = fit([table[:, rows] for table in tables], targets[rows], scales[rows])
        fitted = link(targets[rows] - regression.misfits, None if lower is None else lower[rows])
        return _Part(regression, link, values[rows] - fitted)

    if resonates and len(options) == 1:
        return part(*options[0], slice(None))
    rows = np.sort(np.random.default_rng(0).permutation(len(values))[:TRIAL])
    trials = [part(*option, rows) for option in options]
    best = int(np.argmin([np.linalg.norm(weights[rows] * trial.misfits) for trial in trials]))
    return trials[best] if len(values) <= TRIAL else part(*options[best], slice(None))
