"""The solver for spaces whose parts have units of their own.

A stiffness of 1e11 beside a conductivity of 50 would hide one equation's residual behind the
other's rounding error, and make a sound matrix seem singular.
"""

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..clock import Clock
from .choice import SolverChoice
from .matrices import Scales
from .solver import RTOL, Solver, Sparsity

LOOSEST = 1e-8  # of the residual: an error's norm says little of a saddle point's small parts


class Equilibrated(Solver):
    """It solves with D A D, whose diagonal is one. A row without a diagonal has norm one."""

    def __init__(self, sparsity: Sparsity, choice: SolverChoice, clock: Clock) -> None:
        super().__init__(sparsity, choice, clock)
        self._given: sparse.csr_array | None = None
        self._factors = np.ones(self._space.size)  # the diagonal of D

    def use(self, matrix: sparse.csr_array, scales: Scales) -> None:
        """Make this local matrix the operator."""
        if matrix is self._given:
            return
        space = self._space
        pattern = self._sparsity.pattern
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        sizes = scales.diagonal() * abs(scales.unit)
        for _ in space.parts[1:]:  # a multiplier takes its unit from what it constrains
            squares = matrix.data**2 / np.where(sizes > 0, sizes, np.inf)[matrix.indices]
            sizes = np.where(sizes > 0, sizes, space.summed(np.bincount(rows, squares, space.size)))
        self._given = matrix
        self._factors = np.where(sizes > 0, sizes, abs(scales.unit)) ** -0.5
        entries = matrix.data * self._factors[rows] * self._factors[matrix.indices]
        super().use(pattern.matrix(entries), Scales(space, pattern.on_diagonal(entries)))

    def solve(
        self,
        load: Array,
        transpose: bool = False,
        rtol: float = RTOL,
        guess: Array | None = None,
        sure: bool = True,
    ) -> Array:
        """As ``Solver.solve``. An old factor converges fast, so it goes far, and needs no guess."""
        scaled = super().solve(self._factors * load, transpose, min(rtol, LOOSEST), None, sure)
        return self._factors * scaled

    def random_load(self) -> Array:
        """A load that is of the same size in all parts."""
        return super().random_load() / self._factors
