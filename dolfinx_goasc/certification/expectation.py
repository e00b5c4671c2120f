"""Quadrature in the parameters, refined until its error is a small part of the half-width."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..arrays import Array
from ..sparse_grid import SparseGrid, reduced_margin
from ..sparse_grid.indices import Index, parents
from .bound_terms import half_width, widening
from .refusal import refusal
from .sobol_points import REPLICATES, SobolPoints, WeightedPoints

MIN_POINTS, MAX_POINTS = 32 * REPLICATES, 1024 * REPLICATES  # the fewest and the most random points
MAX_CONTROL_POINTS = 4096  # points of the control variate's grid
STANDARD_ERRORS = 6.0  # Student's t with 15 degrees of freedom exceeds this once in 40,000
TOLERANCE = 0.2  # the error, as a share of the half-width, at which refinement stops
MAX_FAR_TAIL = 0.01  # the most that the far ends of the tails may hold, as such a share
GROWTH = 1.4  # of the control variate's grid, between two looks at its surpluses
CHUNK = 1024  # points at which a polynomial basis is held at once

Integrand = Callable[[Array], Array]
"""From (n, M) parameters to the (terms, n) values."""


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Orthonormal coefficients on a grid. The first is the mean."""

    grid: SparseGrid
    coefficients: Array

    def __call__(self, y: Array) -> Array:
        """The values at (n, M) parameters."""
        chunks = (y[start : start + CHUNK] for start in range(0, len(y), CHUNK))
        return np.concatenate([self.coefficients @ self.grid.basis(chunk) for chunk in chunks])


def expectation(
    integrand: Integrand, grid: SparseGrid, sobol: SobolPoints, count: int
) -> tuple[Array, Array]:
    """The terms' expectations and their estimated errors, from at least ``count`` points.

    The squares need one digit, which sampling gives. The centre needs many, so an interpolant is
    integrated exactly, and only the difference is sampled. An interpolant that misses a kink or
    an interaction therefore causes no bias, only a spread between the replicates.
    """
    if not grid.axes:
        terms = integrand(np.empty((1, 0)))[:, 0]
        return terms, np.zeros_like(terms)
    control = _ControlVariate(integrand, grid)
    candidates = [Interpolant(grid.on([()]), control.values[:1]), control.grown()]
    values = integrand(sobol(0, count).y)
    while True:
        points = sobol(0, count)
        # Interpolation can diverge on a rough function, so a new one must beat the best so far.
        outcomes = [(*_estimate(values, points, p), p) for p in candidates]
        terms, errors, best = min(outcomes, key=lambda outcome: outcome[1][0])
        allowed = TOLERANCE * half_width(terms)
        if widening(terms, errors) <= allowed or count >= MAX_POINTS:
            break
        candidates = [best]
        if errors[0] > allowed / 2 and len(control.grid) < MAX_CONTROL_POINTS:
            candidates.append(control.grown())
        values = np.hstack([values, integrand(sobol(count, 2 * count).y)])
        count *= 2

    far_tail = np.abs(values) @ (points.weights * points.far_tail) / count
    diverges = widening(terms, errors) - errors[0] > half_width(terms)
    if diverges or widening(terms, far_tail) > MAX_FAR_TAIL * half_width(terms):
        raise refusal(
            "the mean energy of the residuals does not settle, and may be infinite. The "
            "coefficient comes too near zero, or a law's tails are too heavy for the data."
        )
    return terms, errors + far_tail


def _estimate(values: Array, points: WeightedPoints, control: Interpolant) -> tuple[Array, Array]:
    weighted = values * points.weights
    weighted[0] = (values[0] - control(points.y)) * points.weights
    means = weighted.reshape(len(values), -1, REPLICATES).mean(axis=1)
    terms = means.mean(axis=1)
    terms[0] += control.coefficients[0]
    return terms, STANDARD_ERRORS * means.std(axis=1, ddof=1) / np.sqrt(REPLICATES)


class _ControlVariate:
    """The centre on a sparse grid: the run's at first, then grown where surpluses are large."""

    def __init__(self, integrand: Integrand, grid: SparseGrid) -> None:
        self._integrand = integrand
        self.grid = grid
        self.values = integrand(grid.points)[0]
        self._has = cache(lambda m, level: grid.axes[m].has(level))

    def grown(self) -> Interpolant:
        """The interpolant, after doubling the grid."""
        target = min(2 * max(len(self.grid), 8 * len(self.grid.axes)), MAX_CONTROL_POINTS)
        while len(self.grid) < target and (new := self._chosen()):
            self.grid = self.grid.on(self.grid.indices + new)
            added = self._integrand(self.grid.points[len(self.values) :])[0]
            self.values = np.append(self.values, added)
        return Interpolant(self.grid, self.grid.coefficients(self.values))

    def _chosen(self) -> list[Index]:
        grid = self.grid
        surpluses = grid.to_surplus @ self.values
        sizes = {
            index: np.log(np.linalg.norm(grid.block(index).to_spectrum @ surpluses[rows]) + 1e-300)
            for index, rows in grid.rows.items()
        }
        # An index inherits from its children, or a pure interaction would never be followed up.
        for index in reversed(grid.indices):
            for parent in parents(index):
                sizes[parent] = max(sizes[parent], sizes[index])
        margin = [
            index
            for index in reduced_margin(grid.indices, range(len(grid.axes)))
            if all(self._has(m, level) for m, level in index)
        ]
        margin.sort(key=lambda index: -np.mean([sizes[parent] for parent in parents(index)]))
        chosen = []
        size = len(grid)
        for index in margin:
            if size < GROWTH * len(grid):
                chosen.append(index)
                size += len(grid.block(index).new)
        return chosen
