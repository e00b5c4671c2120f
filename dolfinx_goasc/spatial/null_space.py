"""Solves with a singular operator A, whose null vectors N the user has named.

With C the loads of their L2 products, the system is A u + C λ = b and Cᵀu = 0. The multiplier λ
vanishes if the load balances. The solver sees A with one dof pinned for each vector, and the rest
is a small dense problem. So nothing is assumed of symmetry, or of N lying in the space.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from ..assembly.assembler import Assembler
from ..assembly.pattern import absolute_product
from ..elements.sites import Sites, State
from ..elements.space import Space
from ..parallel import total
from ..sparse_grid.polynomials import Array
from ..topology import anywhere
from .solver import ACCURACY

if TYPE_CHECKING:
    from .system import System

ROUNDING = 1e-12  # of |A| |N|: a smaller A N is none
DEPENDENT = 1e-8  # of a vector's largest entry: what must be left of it beside the others


class NullSpace:
    """Construction and the methods are collective over the mesh's ranks.

    Attributes:
        vectors, products: The (k, local dofs) fields N, and loads C.
        scales: Each of N over the user's vector.
        pins: Flags on k dofs, on which the vectors are independent.
    """

    def __init__(self, space: Space, products: Sequence[Assembler], fixed: np.ndarray) -> None:
        level = space.level
        self._space = space
        state = State(level.model.parameters.medians)
        sites = Sites(level, np.arange(len(level.corners)), space.node_positions)
        vectors = []
        for vector in level.model.nullspace:
            found = sites.values(list(vector.values.values()), state)
            values = np.stack([np.broadcast_to(own, sites.shape) for own in found], axis=2)
            vectors.append(space.interpolated(values))
        sizes = total(space.comm, np.abs(vectors)[:, : space.owned].sum(axis=1))
        if not np.all((sizes > 0) & (sizes < np.inf)):
            raise ValueError("An entry of nullspace is zero, or is not finite on the mesh.")
        self.scales = space.size_global / sizes
        self.vectors = self.scales[:, None] * vectors
        if anywhere(level.mesh, np.abs(self.vectors[:, fixed]) > DEPENDENT):
            raise ValueError(
                "An entry of nullspace does not vanish where a Dirichlet condition fixes the "
                "unknown, so it is no null vector. Leave out the entry or the condition."
            )
        self.vectors[:, fixed] = 0
        self.pins = self._pins()
        loads = np.array([form(state) for form in products])
        self.products = np.linalg.solve(self.pairs(self.vectors, loads).T, loads)  # so CᵀN = I

    def orthogonal(self, field: Array) -> Array:
        """The field less its part in the null space."""
        return field - self.pairs(self.products, field) @ self.vectors

    def unbalanced(self, residual: Array) -> Array:
        """The part C λ of a load."""
        return np.asarray(self.pairs(self.vectors, residual) @ self.products)

    def pairs(self, first: Array, second: Array) -> Array:
        """The products of some loads with some fields, or the other way round."""
        return np.asarray(total(self._space.comm, first @ second.T))

    def _pins(self) -> np.ndarray:
        """Chosen by a pivoted QR, at vertices if that can be, since multigrid keeps those."""
        space = self._space
        count = len(self.vectors)
        weights = np.full(space.size, 1e-3)
        weights[space.dofs[:, :, space.places.max(axis=1) > 1 - 1e-12]] = 1
        own = (self.vectors * weights)[:, : space.owned]
        best = linalg.qr(own, mode="r", pivoting=True)[1][:count] if space.owned else []
        found = space.comm.allgather((own[:, best], space.global_dofs[best]))
        columns, numbers = (np.hstack(part) for part in zip(*found, strict=True))
        triangle, order = linalg.qr(columns, mode="r", pivoting=True)
        pivots = np.abs(triangle.diagonal())
        if len(pivots) < count or pivots[-1] < 1e-3 * DEPENDENT * pivots[0]:
            raise ValueError("The entries of nullspace are not independent. Leave one out.")
        return np.isin(space.global_dofs, numbers[order[:count]])


class Bordered:
    """What one matrix adds to that. Construction and calls are collective over the mesh's ranks.

    Attributes:
        right, left: The fields that have N's values at the pins, and that A, or its transpose,
            takes to zero at all other dofs. They are N itself, if A is as the user says.
    """

    def __init__(self, system: System) -> None:
        null = system.discretisation.null_space
        assert null is not None
        self._null = null
        self._responses = dict[bool, Array]()
        self.right, self.left = (self._extended(system, transpose) for transpose in (False, True))
        self._is_exact = self.right is null.vectors or self.left is null.vectors
        images = np.array([system.times(own) for own in self.right])
        self._energies = null.pairs(self.left, images) * (not self._is_exact)

    def __call__(self, system: System, load: Array, transpose: bool, accuracy: float) -> Array:
        """The field u. The ``system`` is the one that this was made for."""
        null = self._null
        (right, left) = (self.right, self.left)[:: -1 if transpose else 1]
        weights = null.pairs(left, null.products)
        imbalance = null.pairs(left, load)
        multipliers = np.linalg.solve(weights, imbalance)
        u = system.iterated(load - multipliers @ null.products, transpose, accuracy)
        spans = null.pairs(null.products, right)
        offsets = null.pairs(null.products, u)
        if self._is_exact:
            return u - np.linalg.solve(spans, offsets) @ right
        # Each field of ``right`` leaves a force at the pins, which further multipliers balance.
        if transpose not in self._responses:
            found = [system.iterated(own, transpose, ACCURACY) for own in null.products]
            self._responses[transpose] = np.array(found)
        further = np.linalg.solve(weights, self._energies.T if transpose else self._energies)
        directions = right + further.T @ self._responses[transpose]
        return u - np.linalg.solve(null.pairs(null.products, directions), offsets) @ directions

    def _extended(self, system: System, transpose: bool) -> Array:
        forms = system.discretisation
        vectors = self._null.vectors
        space = forms.space
        free = ~forms.constraints.fixed
        images = [system.times(own, transpose) for own in vectors]
        sizes = [absolute_product(system.matrix, own).sum() for own in vectors]
        left = [np.abs(space.summed(own) * free)[: space.owned].sum() for own in images]
        if np.all(np.less_equal(*total(space.comm, np.array([left, sizes]) * [[1], [ROUNDING]]))):
            return vectors
        return vectors - np.array([system.iterated(own, transpose, ACCURACY) for own in images])
