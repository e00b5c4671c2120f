"""Forms on one space, assembled for any parameters at the least cost that their graphs allow.

There are three paths. A sum of few terms θ(y) w(x) is assembled term by term, once. Any other
graph has its weights evaluated from tables. An integral without a graph goes to DOLFINx.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..model.graph import Node
from ..model.lowering import Terms
from ..model.model import Integral
from ..sparse_grid.polynomials import Array
from .compiled import Compiled, Compiler
from .kernel import Kernel
from .quadrature import Accuracy, Patch, interface_moves, patches
from .sites import State, parameter_functions
from .space import Space

MAX_STORED = 16  # beyond this many terms, summing stored matrices is no faster than assembling

Part = Callable[[State], Array]


class Pattern:
    """The sparsity of a local matrix: that of the owned cells, and any further couplings."""

    def __init__(self, space: Space, couplings: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._dofs = dofs = space.dofs[: space.level.owned].astype(np.int32)
        starts = np.arange(len(dofs) + 1) * (space.bs * dofs.shape[2])
        incidence = sparse.csr_array(
            (np.ones(dofs.size, bool), dofs.ravel(), starts), shape=(len(dofs), space.size)
        )
        matrix = incidence.T.tocsr() @ incidence
        for rows, columns in couplings:
            matrix += sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), matrix.shape)
        matrix.sort_indices()
        self.indices, self.indptr, self.shape = matrix.indices, matrix.indptr, matrix.shape

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """The matrix with these entries."""
        return sparse.csr_array((entries, self.indices, self.indptr), shape=self.shape)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these couplings stand among the entries."""
        numbered = self.matrix(np.arange(len(self.indices)))
        return numbered[rows, columns] if len(rows) else np.empty(0, dtype=int)

    @cached_property
    def by_cell(self) -> np.ndarray:
        """The places of each owned cell's tensor, in a kernel's order."""
        dofs = self._dofs
        rows, columns = np.broadcast_arrays(dofs[:, :, None, :, None], dofs[:, None, :, None, :])
        return self.places(rows.ravel(), columns.ravel()).reshape(rows.shape)


class Assembler:
    """A form of rank 0, 1 or 2. Construction is collective over the run's ranks; calls are not.

    A call gives this rank's share: of a functional by local cell, of a load by local dof, or of
    a matrix by entry of its ``pattern``.
    """

    def __init__(
        self,
        integrals: Sequence[Integral],
        rank: int,
        space: Space,
        accuracy: Accuracy,
        compiler: Compiler,
    ) -> None:
        self._rank, self._space, self._accuracy = rank, space, accuracy
        self._lowered = [part for part in integrals if part.terms]
        self._compiled = [
            Compiled(compiler, part, space, accuracy, rank)
            for part in integrals
            if part.terms is None
        ]
        self._parts: list[Part] | None = None

    def __call__(self, state: State) -> Array:
        """The form's entries."""
        with np.errstate(all="ignore"):  # overflow is reported later, with its cause
            if self._parts is None:
                self._parts = self._prepare(state)
            moving = [part for part in self._lowered if interface_moves(part)]
            parts = self._parts + [p for part in moving for p in self._kernels(part, state)]
            values = [part(state) for part in parts] or [np.zeros(self._size)]
            return sum(values[1:], values[0])

    @cached_property
    def pattern(self) -> Pattern:
        """The sparsity of a form of rank 2."""
        return Pattern(self._space, [part.couplings() for part in self._compiled])

    @property
    def _size(self) -> int:
        if self._rank == 2:
            return len(self.pattern.indices)
        return self._space.size if self._rank else len(self._space.nodes)

    def _prepare(self, state: State) -> list[Part]:
        parts: list[Part] = list(self._compiled)
        if self._rank == 2:
            places = [self.pattern.places(*part.couplings()) for part in self._compiled]
            parts = [
                partial(_scatter, *pair, self._size) for pair in zip(parts, places, strict=True)
            ]
        stored: dict[Node, Array] = {}
        for integral in self._lowered:
            if interface_moves(integral):
                continue
            products = _products(integral.terms or {})
            if products is None or len(stored | products) > MAX_STORED:
                parts += self._kernels(integral, state)
                continue
            for patch in patches(integral, self._space, self._accuracy, state):
                for factor, terms in products.items():
                    stored[factor] = stored.get(factor, 0) + self._kernel(patch, terms)(state)
        if stored:
            factors, table = parameter_functions(list(stored)), np.array(list(stored.values()))
            parts.append(lambda state: factors(state.y) @ table)
        return parts

    def _kernels(self, integral: Integral, state: State) -> list[Part]:
        found = patches(integral, self._space, self._accuracy, state)
        return [self._kernel(patch, integral.terms or {}) for patch in found]

    def _kernel(self, patch: Patch, terms: Terms) -> Part:
        places = patch.cells
        if self._rank:
            places = self.pattern.by_cell if self._rank == 2 else self._space.dofs
            if len(patch.cells) != len(places) or patch.pieces is not None:
                places = places[patch.cells]
        kernel = Kernel(self._space, patch, terms, self._rank)
        return partial(_scatter, kernel, places.ravel(), self._size)


def _scatter(part: Part, places: np.ndarray, size: int, state: State) -> Array:
    return np.bincount(places, part(state).ravel(), size).astype(float, copy=False)


def _products(terms: Terms) -> dict[Node, Terms] | None:
    """The terms as Σ θ(y) × (terms free of y), if they are such a sum."""
    result: dict[Node, Terms] = {}
    for slots, node in terms.items():
        if node.products is None:
            return None
        for factor, weight in node.products.items():
            result.setdefault(factor, {})[slots] = weight
    return result
