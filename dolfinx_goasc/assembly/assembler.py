"""Forms on one space, assembled for any parameters at the least cost that their graphs allow.

There are three paths. A sum of few terms θ(y) w(x) is assembled term by term, once. Any other
graph has its weights evaluated from tables. An integral without a graph goes to DOLFINx.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import compress

import numpy as np

from ..elements.sites import State, parameter_functions
from ..elements.space import Space
from ..expressions.graph import Node
from ..expressions.lowering import Terms
from ..model.model import Integral
from ..sparse_grid.polynomials import Array
from .compiled import Compiled, Compiler
from .kernel import Kernel
from .pattern import Pattern
from .quadrature import Accuracy, Patch, interface_moves, patches

MAX_STORED = 16  # beyond this many terms, summing stored matrices is no faster than assembling

Part = Callable[[State, Array], None]  # adds its entries to the array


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
        self._moving = [
            p for p in integrals if p.terms and interface_moves(p, space.level, accuracy)
        ]
        self._fixed = [part for part in integrals if part.terms and part not in self._moving]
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
            entries = self._stored(state.y)
            for part in self._parts:
                part(state, entries)
            for integral in self._moving:
                for part in self._kernels(integral, state):
                    part(state, entries)
        return entries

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
        """Assemble what can be stored, and return the parts that are left for each call."""
        parts: list[Part] = []
        for compiled in self._compiled:
            places = (
                self.pattern.places(*compiled.couplings())
                if self._rank == 2
                else np.arange(self._size)
            )
            parts.append(partial(_scatter, compiled, places))
        separable: dict[Integral, dict[Node, Terms]] = {}
        rows: dict[Node, int] = {}
        for integral in self._fixed:
            products = _products(integral.terms or {})
            if products is None or len(rows.keys() | products) > MAX_STORED:
                parts += self._kernels(integral, state)
            else:
                separable[integral] = products
                for factor in products:
                    rows.setdefault(factor, len(rows))
        table = np.zeros((len(rows), self._size))
        for integral, products in separable.items():
            for patch in patches(integral, self._space, self._accuracy, state):
                places = self._places(patch)
                for factor, terms in products.items():
                    kernel = Kernel(self._space, patch, terms, self._rank)
                    _scatter(kernel, places, state, table[rows[factor]])
        # The factor of a branch that is taken nowhere need not be a number.
        used = table.any(axis=1)
        factors = parameter_functions(list(compress(rows, used)))
        table = table if used.all() else table[used]
        self._stored = lambda y: factors(y) @ table
        return parts

    def _kernels(self, integral: Integral, state: State) -> Iterator[Part]:
        for patch in patches(integral, self._space, self._accuracy, state):
            kernel = Kernel(self._space, patch, integral.terms or {}, self._rank)
            yield partial(_scatter, kernel, self._places(patch))

    def _places(self, patch: Patch) -> np.ndarray:
        if self._rank == 2:
            return self.pattern.of_cells(patch.cells)
        return self._space.dofs[patch.cells].ravel() if self._rank else patch.cells


def _scatter(
    values: Callable[[State], Array], places: np.ndarray, state: State, entries: Array
) -> None:
    np.add.at(entries, places, values(state).ravel())


def _products(terms: Terms) -> dict[Node, Terms] | None:
    """The terms as Σ θ(y) × (terms free of y), if they are such a sum."""
    result: dict[Node, Terms] = {}
    for slots, node in terms.items():
        if node.products is None:
            return None
        for factor, weight in node.products.items():
            result.setdefault(factor, {})[slots] = weight
    return result
