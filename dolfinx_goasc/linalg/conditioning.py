"""Tells an ill-conditioned operator from a singular one, and solves with it accurately.

The entries of the matrix A are rounded. That can change the solution x of A x = b by a share of
about ε |z|ᵀ|A| |x| / |zᵀb|, where Aᵀz = b. No scaling of the unknowns changes this figure. If it
nears one, the matrix cannot show whether the operator is singular, but its action still can.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..assembly.pattern import absolute_product
from ..elements.space import Space
from ..parallel import total
from .failures import Failure, SolverError
from .residuals import EPSILON
from .solver import RTOL

DOUBTFUL = 0.5  # of that share: singular matrices measured 1.9 and more
PURIFICATIONS = 2
IMPURE = 1e-10  # of the matrix's rounding error: the energy that a computed null vector may keep
MOST_STEPS = 30  # of refinement; a step or two go to each mode that rounding has spoilt
PATIENCE = 4  # steps without a smaller correction, after which only rounding error is left
UNSOLVED = 1e-2  # of the solution: if a larger correction is left, the solve has failed
SINGULAR = Failure("it takes a field that is not zero to mere rounding error", singular=True)


class MatrixFree(Protocol):
    """An operator's action, which loses far less to rounding than a product with its matrix."""

    def __call__(self, field: Array, transpose: bool = False) -> Array:
        """The load a(field, .), or a(., field)."""

    def rounding_error(self, u: Array, z: Array) -> float:
        """What rounding can do to a(u, z)."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditioning:
    """A matrix that a solver is set up for. The methods are collective over the space's ranks.

    Attributes:
        space, matrix: The local dofs, and this rank's share of the matrix.
        is_symmetric: Whether it is known to be.
        solve: Solves for a load, with the matrix or with its transpose.
        action: Gives the operator's action, if it has one.
    """

    space: Space
    matrix: sparse.csr_array
    is_symmetric: bool
    solve: Callable[[Array, bool], Array]
    action: Callable[[], MatrixFree] | None

    def is_spoilt(self, load: Array, x: Array, transpose: bool) -> bool:
        """Whether rounding may have changed the matrix's weakest mode by half.

        ``x`` solves for ``load`` with a large residual. The correction for that residual is the
        weakest mode. If it is as large as x, the factors have spoilt the mode. They do so to a
        constant pressure, on whose rows the matrix itself has no entries to round.

        Raises:
            SolverError: If the operator is singular.
        """
        space = self.space
        residual = load - (self.matrix.T if transpose else self.matrix) @ x
        right = self.solve(residual, False)
        left = right if self.is_symmetric else self.solve(residual, True)
        of_matrix = EPSILON * space.pair(absolute_product(self.matrix, right), np.abs(left))
        converges = self._size(left if transpose else right) < DOUBTFUL * self._size(x)
        if converges and of_matrix < DOUBTFUL * abs(space.pair(residual, left)):
            return False
        if self.action is None:
            raise SolverError(SINGULAR)
        action = self.action()
        for _ in range(PURIFICATIONS):  # take out the modes that the matrix's rounding has mixed in
            right = right - self.solve(action(right), False)
            left = left - self.solve(action(left, True), True)
        energy = space.pair(action(right), left)
        if abs(energy) > action.rounding_error(right, left) + IMPURE * of_matrix:
            return True
        raise SolverError(SINGULAR)

    def refined(self, load: Array, x: Array, transpose: bool) -> tuple[Array, float]:
        """Correct a solution by the action's residuals, until only their rounding is left.

        Where the corrections fall slowly, Galerkin's method in their span finds the modes that the
        matrix has wrong.

        Returns:
            The solution, and the share of it that is left in doubt.

        Raises:
            SolverError: If the corrections stay large.
        """
        assert self.action is not None
        action = self.action()
        directions = []
        images = []
        sizes = [self._size(x)]
        while len(sizes) <= MOST_STEPS and np.argmin(sizes) >= len(sizes) - PATIENCE:
            residual = load - action(x, transpose)
            step = self.solve(residual, transpose)
            sizes.append(self._size(step))
            if sizes[-1] <= RTOL * self._size(x):
                return x + step, 0.0
            if sizes[-1] < sizes[-2] / 10:
                x = x + step
                continue
            directions.append(step / sizes[-1])
            images.append(action(directions[-1], transpose))
            products = np.array(directions) @ np.array([*images, residual]).T
            products = total(self.space.comm, products)
            x = x + np.linalg.lstsq(products[:, :-1], products[:, -1], 1e-10)[0] @ directions
        in_doubt = sizes[-1] / self._size(x)
        if not in_doubt < UNSOLVED:
            words = f"iterative refinement left corrections of {in_doubt:.1g} times the solution"
            raise SolverError(Failure(words, ill_conditioned=True))
        return x, in_doubt

    def _size(self, field: Array) -> float:
        """A field's largest absolute value."""
        return float(total(self.space.comm, np.abs(field).max(initial=0), MPI.MAX))
