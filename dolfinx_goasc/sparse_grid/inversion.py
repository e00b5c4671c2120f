"""A fast quantile function, from a law's distribution function and density."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array

TOLERANCE = 1e-8  # in the normal score, before the last halving, which gains a factor of 16
NARROW = 1e-10  # an interval of scores that holds too little mass to be worth halving
HALVINGS, MAX_KNOTS = 60, 50_000  # end the refinement where a distribution function is noisy

Function = Callable[[Array], Array]


class Inverse:
    """The variable as a monotone piecewise cubic in its normal score.

    Args:
        scores, density: The normal scores and the density at values of the variable.
        start: Values between which the law hides nothing.
    """

    def __init__(self, scores: Function, density: Function, start: Array) -> None:
        self._scores = scores
        self._density = density
        knots = self._knots(np.unique(start[np.isfinite(start)]))
        knots = knots[:, np.isfinite(knots[1])]
        left = knots[:, :-1]
        right = knots[:, 1:]
        by_round = [knots]
        for _ in range(HALVINGS):
            by_round.append(middle := self._knots((left[0] + right[0]) / 2))
            miss = np.abs(_cubic(_coefficients(left, right), middle[1]) - middle[0])
            slope = np.minimum(middle[2], (right[0] - left[0]) / (right[1] - left[1] + 1e-300))
            poor = miss > TOLERANCE * slope + 4 * np.spacing(np.abs(middle[0]))
            poor &= right[1] - left[1] > NARROW
            if not poor.any() or sum(part.shape[1] for part in by_round) > MAX_KNOTS:
                break
            left = np.hstack([left[:, poor], middle[:, poor]])
            right = np.hstack([middle[:, poor], right[:, poor]])
        knots = np.hstack(by_round)
        knots = knots[:, np.unique(knots[0], return_index=True)[1]]
        knots[1] = np.maximum.accumulate(knots[1])
        self._y, self._s = knots[:2]
        self._table = _coefficients(knots[:, :-1], knots[:, 1:])

    def __call__(self, scores: Array, polished: bool = False) -> Array:
        """The quantiles. Two Newton steps on the law itself take ``polished`` ones to round-off."""
        k = np.searchsorted(self._s[1:-1], scores)
        y = _cubic(self._table.take(k, axis=1), scores)
        for _ in range(2 * polished):
            _, s, slope = self._knots(y)
            step = np.nan_to_num((scores - s) * slope, posinf=0, neginf=0)
            y = np.clip(y + step, self._y[k], self._y[k + 1])
        return y

    def _knots(self, y: Array) -> Array:
        """The values, their scores, and the slopes of the quantile function."""
        s = self._scores(y)
        slope = np.exp(-s * s / 2) / np.sqrt(2 * np.pi) / self._density(y)
        return np.array([y, s, np.nan_to_num(slope, nan=np.inf, posinf=np.inf)])


def _coefficients(left: Array, right: Array) -> Array:
    """Hermite's cubics, with the slopes limited so that they are monotone."""
    rise = right[0] - left[0]
    width = np.maximum(right[1] - left[1], 1e-300)
    a = np.minimum(left[2] * width, 3 * rise)
    b = np.minimum(right[2] * width, 3 * rise)
    return np.array([left[1], width, left[0], a, 3 * rise - 2 * a - b, a + b - 2 * rise])


def _cubic(coefficients: Array, scores: Array) -> Array:
    start, width, c0, c1, c2, c3 = coefficients
    x = np.clip((scores - start) / width, 0, 1)
    return c0 + x * (c1 + x * (c2 + x * c3))
