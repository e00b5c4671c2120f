"""Solves with a singular operator A, whose null vectors N the user has named.

With C the loads of their L2 products, the system is A u + C λ = b and Cᵀu = 0. The multiplier λ
vanishes if the load balances. The solver sees A with one dof pinned for each vector, and the rest
is a small dense problem. So nothing is assumed of symmetry, or of N lying in the space.
"""

from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from ..arrays import Array
from ..assembly.pattern import absolute_product
from ..elements.space import Space
from ..parallel import total
from ..topology import anywhere
from .solver import RTOL

ROUNDING = 1e-12  # of |A| |N|: a smaller A N is none
DEPENDENT = 1e-8  # of a vector's largest entry: what must be left of it beside the others


class NullSpace:
    """Construction and the methods are collective over the mesh's ranks.

    Args:
        space, fixed: The local dofs, and flags on the Dirichlet ones.
        vectors, products: The user's vectors as (k, local dofs) fields, and their L2 loads.

    Attributes:
        vectors, products: The (k, local dofs) fields N, and loads C.
        scales: Each of N over the user's vector.
        pins: Flags on k dofs, on which the vectors are independent.
    """

    def __init__(self, space: Space, fixed: np.ndarray, vectors: Array, products: Array) -> None:
        self.space = space
        self.fixed = fixed
        sizes = total(space.comm, np.abs(vectors)[:, : space.owned].sum(axis=1))
        if not np.all((sizes > 0) & (sizes < np.inf)):
            raise ValueError("An entry of nullspace is zero, or is not finite on the mesh.")
        self.scales = space.size_global / sizes
        self.vectors = self.scales[:, None] * vectors
        if anywhere(space.level.mesh, np.abs(self.vectors[:, fixed]) > DEPENDENT):
            raise ValueError(
                "An entry of nullspace does not vanish where a Dirichlet condition fixes the "
                "unknown, so it is no null vector. Leave out the entry or the condition."
            )
        self.vectors[:, fixed] = 0
        self.pins = self._choose_pins()
        self.products = np.linalg.solve(self.pairs(self.vectors, products).T, products)  # CᵀN = I

    def orthogonal(self, field: Array) -> Array:
        """The field less its part in the null space."""
        return field - self.pairs(self.products, field) @ self.vectors

    def unbalanced(self, residual: Array) -> Array:
        """The part C λ of a load."""
        return np.asarray(self.pairs(self.vectors, residual) @ self.products)

    def pairs(self, first: Array, second: Array) -> Array:
        """The products of some loads with some fields, or the other way round."""
        return np.asarray(total(self.space.comm, first @ second.T))

    def _choose_pins(self) -> np.ndarray:
        """Choose by a pivoted QR, at vertices if that can be, since multigrid keeps those."""
        space = self.space
        count = len(self.vectors)
        weights = np.full(space.size, 1e-3)
        weights[space.dofs[:, :, space.places.max(axis=1) > 1 - 1e-12]] = 1
        owned = (self.vectors * weights)[:, : space.owned]
        best = linalg.qr(owned, mode="r", pivoting=True)[1][:count] if space.owned else []
        candidates = space.comm.allgather((owned[:, best], space.global_dofs[best]))
        columns, numbers = (np.hstack(part) for part in zip(*candidates, strict=True))
        triangle, order = linalg.qr(columns, mode="r", pivoting=True)
        pivots = np.abs(triangle.diagonal())
        if len(pivots) < count or pivots[-1] < 1e-3 * DEPENDENT * pivots[0]:
            raise ValueError("The entries of nullspace are not independent. Leave one out.")
        return np.isin(space.global_dofs, numbers[order[:count]])


class Pinned(Protocol):
    """The operator A, with a solver that holds the pins."""

    def matrix(self) -> sparse.csr_array:
        """This rank's share of A."""

    def times(self, field: Array, transpose: bool = False) -> Array:
        """The product of A, or of its transpose, with a field."""

    def iterated(self, load: Array, transpose: bool, rtol: float) -> Array:
        """The field that vanishes at the pins, and balances a load at all other free dofs."""


class Bordered:
    """What one matrix adds to that. Construction and calls are collective over the mesh's ranks.

    Attributes:
        right, left: The fields that have N's values at the pins, and that A, or its transpose,
            takes to zero at all other dofs. They are N itself, if A is as the user says.
    """

    def __init__(self, null: NullSpace, operator: Pinned) -> None:
        self._null = null
        self._responses: dict[bool, Array] = {}  # the solutions for the loads C, by ``transpose``
        self.right = self._extended(operator, transpose=False)
        self.left = self._extended(operator, transpose=True)
        self._is_exact = self.right is null.vectors or self.left is null.vectors
        images = np.array([operator.times(vector) for vector in self.right])
        self._energies = null.pairs(self.left, images)

    def solve(self, operator: Pinned, load: Array, transpose: bool, rtol: float) -> Array:
        """The field u. The ``operator`` is the one that this was made for."""
        null = self._null
        right = self.left if transpose else self.right
        left = self.right if transpose else self.left
        weights = null.pairs(left, null.products)
        multipliers = np.linalg.solve(weights, null.pairs(left, load))
        u = operator.iterated(load - multipliers @ null.products, transpose, rtol)
        directions = right
        if not self._is_exact:
            # Each field of ``right`` leaves a force at the pins, which further multipliers balance.
            if transpose not in self._responses:
                fields = [operator.iterated(product, transpose, RTOL) for product in null.products]
                self._responses[transpose] = np.array(fields)
            further = np.linalg.solve(weights, self._energies.T if transpose else self._energies)
            directions = right + further.T @ self._responses[transpose]
        spans = null.pairs(null.products, directions)
        return u - np.linalg.solve(spans, null.pairs(null.products, u)) @ directions

    def _extended(self, operator: Pinned, transpose: bool) -> Array:
        space = self._null.space
        vectors = self._null.vectors
        free = ~self._null.fixed
        images = [operator.times(vector, transpose) for vector in vectors]
        sizes = [absolute_product(operator.matrix(), vector).sum() for vector in vectors]
        forces = [np.abs(space.summed(image) * free)[: space.owned].sum() for image in images]
        forces, sizes = total(space.comm, np.array([forces, sizes]))
        if np.all(np.less_equal(forces, np.multiply(ROUNDING, sizes))):
            return vectors
        return vectors - np.array([operator.iterated(image, transpose, RTOL) for image in images])
