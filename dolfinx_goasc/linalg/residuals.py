"""The vectors of one linear system, and what its residual says of an answer."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Array
from ..assembly.pattern import absolute_product
from ..elements.space import Space
from ..parallel import total

EPSILON = float(np.finfo(float).eps)
STABLE = 10.0  # on ε |A| |x|: sound factorisations left residuals of 0.1 to 0.7 times that


class Vectors:
    """PETSc's solution ``x``, right-hand side ``b`` and residual ``r``. Collective over the mesh.

    Args:
        space, fixed: The local dofs, and flags on the Dirichlet ones.
        matrix: A PETSc matrix on those.
    """

    def __init__(self, space: Space, fixed: np.ndarray, matrix: Any) -> None:
        self._space = space
        self._fixed = fixed
        self.x, self.b = matrix.createVecs()
        self.r = self.b.duplicate()

    def set_load(self, load: Array) -> float:
        """Make a load the right-hand side, over its size, which is returned."""
        free = np.where(self._fixed, 0, self._space.summed(load))
        self.b.array[:] = free[: self._space.owned]
        if size := self.b.norm(PETSc.NormType.INFINITY):
            self.b.array[:] /= size  # the reciprocal of a denormal size would overflow
        return float(size)

    def field(self) -> Array:
        """The solution, at all local dofs."""
        return self._space.field(self.x.array_r)

    def residual(self, matrix: Any, transpose: bool) -> float:
        """Put A x - b into its vector, and return its norm."""
        multiply = matrix.multTranspose if transpose else matrix.mult
        multiply(self.x, self.r)
        self.r.axpy(-1, self.b)
        return float(self.r.norm())

    def rounding(self, local: sparse.csr_array, unit: float, transpose: bool) -> float:
        """A residual far below this, which is about ε |A| |x|, no solver could leave."""
        space = self._space
        with np.errstate(all="ignore"):
            terms = absolute_product(local.T.tocsr() if transpose else local, self.field())
            terms = np.where(self._fixed, 0, space.summed(terms) / unit)[: space.owned]
            size = np.sqrt(total(space.comm, terms @ terms))
        return float(STABLE * EPSILON * size) if size < np.inf else 0.0

    def close(self) -> None:
        """Free them."""
        for vector in (self.x, self.b, self.r):
            vector.destroy()
