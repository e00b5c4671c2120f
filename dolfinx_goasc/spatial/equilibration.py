"""The solver for spaces whose parts have units of their own.

A stiffness of 1e11 beside a conductivity of 50 would hide one equation's residual behind the
other's rounding error, and make a sound matrix seem singular.
"""

import numpy as np
from scipy import sparse

from ..copies import altered
from ..sparse_grid.polynomials import Array
from .matrices import Scales
from .solver import ACCURACY, Solver

LOOSEST = 1e-8  # of the residual: an error's norm says little of a saddle point's small parts


class Equilibrated(Solver):
    """It solves with D A D, whose diagonal is one. A row without a diagonal has norm one."""

    _given: sparse.csr_array | None = None

    def use(self, matrix: sparse.csr_array, scales: Scales) -> None:
        """Make this local matrix the operator."""
        if matrix is self._given:
            return
        space = self._space
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        sizes = scales.diagonal * abs(scales.unit)
        for _ in space.parts[1:]:  # a multiplier takes its unit from what it constrains
            squares = matrix.data**2 / np.where(sizes > 0, sizes, np.inf)[matrix.indices]
            sizes = np.where(sizes > 0, sizes, space.summed(np.bincount(rows, squares, space.size)))
        self._given = matrix
        self._factors = np.where(sizes > 0, sizes, abs(scales.unit)) ** -0.5
        entries = matrix.data * self._factors[rows] * self._factors[matrix.indices]
        super().use(
            altered(matrix, data=entries), Scales(space, self._pattern.on_diagonal(entries))
        )

    def solve(
        self,
        load: Array,
        transpose: bool = False,
        accuracy: float = ACCURACY,
        guess: Array | None = None,
        sure: bool = True,
    ) -> Array:
        """As ``Solver.solve``. An old factor converges fast, so it goes far, and needs no guess."""
        accuracy = min(accuracy, LOOSEST)
        return self._factors * super().solve(self._factors * load, transpose, accuracy, None, sure)

    def random_load(self) -> Array:
        """One that is of the same size in all parts."""
        return super().random_load() / self._factors
