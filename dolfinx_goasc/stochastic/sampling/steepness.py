"""How a goal with a step or a peak answers to errors in its functionals.

The solved points may all lie on flat parts of such a goal, so this is found from the control.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ..sequences import Points

WIDTH = 0.03  # of a functional's spread: a shift that carries dozens of the points over a step
STEEPEST = 64  # points at which the largest change is looked for


class Steepness:
    """The goal around predicted (n, functionals) values, at points whose weights sum to about 1.

    It is probed on the scale of the ``typical`` functionals: by default those at the plain points.
    """

    def __init__(
        self,
        outer: Callable[[Array, Array], Array],
        points: Points,
        functionals: Array,
        typical: Array | None = None,
    ) -> None:
        self._outer = outer
        self._y = points.y.T
        self._weights = points.weights
        self.functionals = functionals
        self._least = self._least_shifts(functionals[points.plain] if typical is None else typical)

    def mean(self, shifts: Array) -> float:
        """The mean absolute change under shifts of either sign, by functional and maybe point."""
        total = 0.0
        unshifted = self._at(0, 0.0)
        for j, of_functional in enumerate(
            np.abs(np.broadcast_to(shifts, self.functionals.shape)).T
        ):
            # A small shift carries no point over a step, but acts in proportion to a wider one.
            scale = min(np.average(of_functional, weights=self._weights) / self._least[j], 1.0)
            if scale:
                changes = sum(
                    np.abs(self._at(j, k * of_functional / scale) - unshifted) for k in (-1, 1)
                )
                total += float(scale * self._weights @ changes / 2)
        return float(total)

    def largest(self, shifts: Array) -> float:
        """The largest change, times the point's weight, under a shift of each functional."""
        total = 0.0
        for j in np.flatnonzero(shifts).tolist():
            half = max(shifts[j], self._least[j])
            changes = self._weights * np.abs(self._at(j, half) - self._at(j, -half))
            rows = np.argsort(-changes, kind="stable")[:STEEPEST]
            middle = np.zeros(len(rows))
            while True:  # bisection closes in on a step
                low, mid, high = (self._at(j, middle + k * half, rows) for k in (-1, 0, 1))
                left = np.abs(mid - low)
                right = np.abs(high - mid)
                if half <= shifts[j]:
                    break
                half /= 2
                middle = middle + np.where(right > left, half, -half)
            total += np.max(self._weights[rows] * np.maximum(left, right))
        return float(total)

    def _at(self, j: int, shift: Array | float, rows: np.ndarray | slice = slice(None)) -> Array:
        functionals = self.functionals[rows].T.copy()
        functionals[j] += shift
        values = self._outer(self._y[:, rows], functionals)
        if not (finite := np.isfinite(values)).all():  # the shift has left a root's domain
            values = np.where(
                finite, values, self._outer(self._y[:, rows], self.functionals[rows].T)
            )
        return np.nan_to_num(values)

    @staticmethod
    def _least_shifts(functionals: Array) -> Array:
        low, high = np.quantile(functionals, [0.16, 0.84], axis=0)
        return (
            np.maximum(WIDTH * (high - low) / 2, 1e-12 * np.abs(functionals).max(axis=0)) + 1e-300
        )
