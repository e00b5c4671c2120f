"""The span of earlier solutions on one space, in which later ones lie almost wholly."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..assembly.assembler import Assembler
from ..elements.sites import State
from ..elements.space import Space
from ..parallel import total

# Fields in the basis. Unless the operator is a stored sum, each costs a product with each matrix.
MOST_AFFINE, MOST, LEAST = 96, 32, 8
NUMBERS = 2**24  # in a rank's basis, above the least size
HALVED = 16  # fields from which it pays to project only half of a symmetric matrix
NEW = 1e-8  # a field adds nothing if no more than this share of it lies outside the span


def capacity(dofs_per_rank: float, affine: bool = True) -> int:
    """The most fields that a basis holds."""
    return int(np.clip(NUMBERS / dofs_per_rank, LEAST, MOST_AFFINE if affine else MOST))


class Subspace:
    """An orthonormal basis of fields, for Galerkin's method. Collective over the mesh's ranks.

    It holds primal and dual solutions alike. A goal's error is then the product of their errors.

    Attributes:
        shortfall: By what factor the solver's rough errors have lately been too small.
    """

    def __init__(self, space: Space, operator: Assembler) -> None:
        self._space = space
        self._operator = operator
        most = capacity(space.size_global / space.comm.size, operator.factors is not None)
        self._basis = np.empty((most, space.size))
        self._count = 0
        self.shortfall = 1.0
        self._uses = np.zeros((most, most))  # the sum of c cᵀ over the solutions' coefficients
        # The operator's terms, or the last matrix; and this rank's share of their projections.
        self._terms: Sequence[sparse.csr_array] | None = None
        self._projected = np.empty((0, most, most))
        self._known = 0

    def __len__(self) -> int:
        """The number of fields."""
        return self._count

    def nearest(
        self, y: Array, matrix: sparse.csr_array | None, loads: Array, transpose: bool
    ) -> Array:
        """The Galerkin solutions for (..., dofs) loads. A stored sum needs no ``matrix``."""
        if not (k := self._count):
            return np.zeros_like(loads)
        basis = self._basis[:k]
        reduced = self._reduced(y, matrix)
        sides = total(self._space.comm, np.atleast_2d(loads) @ basis.T)
        with np.errstate(all="ignore"):
            try:
                coefficients = np.linalg.solve(reduced.T if transpose else reduced, sides.T).T
            except np.linalg.LinAlgError:  # as an indefinite operator's projection may be singular
                coefficients = 0 * sides
            coefficients[~np.isfinite(coefficients).all(axis=1)] = 0
            units = coefficients / (np.abs(coefficients).max(axis=1, keepdims=True) + 1e-300)
        self._uses[:k, :k] += units.T @ units
        return (coefficients @ basis).reshape(loads.shape)

    def add(self, field: Array) -> None:
        """Widen the span by a field that vanishes at the Dirichlet dofs."""
        comm = self._space.comm
        owned = slice(self._space.owned)
        if not 0 < (size := total(comm, np.abs(field[owned]).sum())) < np.inf:
            return
        if self._count == len(self._basis):
            self._compress()
        basis = self._basis[: self._count]
        field = field / size
        before = total(comm, field[owned] @ field[owned])
        for _ in range(2):
            field -= total(comm, basis[:, owned] @ field[owned]) @ basis
        if (after := total(comm, field[owned] @ field[owned])) > NEW**2 * before:
            self._basis[self._count] = field / np.sqrt(after)
            self._count += 1

    def _compress(self) -> None:
        """Keep the directions that the solutions so far have used most."""
        k = 3 * self._count // 4
        sizes, directions = self._space.comm.bcast(np.linalg.eigh(self._uses))
        kept = directions[:, -k:]
        self._basis[:k] = kept.T @ self._basis
        self._projected[:, :k, :k] = kept.T @ self._projected @ kept
        self._uses = np.diag(np.append(sizes[-k:], np.zeros(len(sizes) - k)))
        self._count, self._known = k, k if self._known == self._count else 0

    def _reduced(self, y: Array, matrix: sparse.csr_array | None) -> Array:
        """The projection of the operator."""
        operator = self._operator
        weights = np.ones(1)
        if operator.factors is not None:
            weights = operator.stored(State(y)).weights(y)
            if self._terms is None:
                self._take(operator.stored(State(y)).matrices(operator.pattern).terms)
        elif self._terms is None or self._terms[0] is not matrix:
            self._take([matrix])
        if self._known < (k := self._count):
            self._project()
        return np.asarray(
            total(self._space.comm, np.tensordot(weights, self._projected[:, :k, :k], 1))
        )

    def _project(self) -> None:
        """Extend each term's projection to the fields that have joined since."""
        assert self._terms is not None
        old = self._known
        k = self._count
        operator = self._operator
        basis = self._basis[:k]
        new = np.ascontiguousarray(self._basis[old:k].T)
        halved = operator.is_symmetric and operator.factors is None and not old and k > HALVED
        for term, projected in zip(self._terms, self._projected, strict=True):
            if halved:
                half = basis @ (operator.pattern.half(term.data) @ new)
                projected[:k, :k] = half + half.T
                continue
            projected[:k, old:k] = basis @ (term @ new)
            if operator.is_symmetric:
                projected[old:k, :old] = projected[:old, old:k].T
            elif old:
                projected[old:k, :old] = (basis[:old] @ (term.T @ new)).T
        self._known = k

    def _take(self, terms: Sequence[sparse.csr_array]) -> None:
        self._terms = terms
        self._known = 0
        self._projected = np.zeros((len(terms), *self._uses.shape))
