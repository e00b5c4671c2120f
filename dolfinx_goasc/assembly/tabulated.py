"""The back end that evaluates an integral's graphs with NumPy, and compiles nothing."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..arrays import Array
from ..elements.sites import State
from ..expressions.graph import Node
from ..expressions.lowering import Terms
from ..model.forms import Integral
from .kernel import Kernel
from .pattern import Numbering, scatter
from .quadrature import Accuracy, Patch, interface_moves, patches


class Tabulated:
    """A ``BackEnd`` for an integral that has graphs. Nothing in it is collective."""

    def __init__(self, integral: Integral, numbering: Numbering, accuracy: Accuracy) -> None:
        self.integral = integral
        self._numbering = numbering
        self._accuracy = accuracy
        self._terms = integral.terms or {}
        self._moves = interface_moves(integral, numbering.space.level, accuracy)
        self._products = None if self._moves else _products(self._terms)
        self._kept: list[tuple[Kernel, np.ndarray]] | None = None
        if numbering.is_by_pairs:
            numbering.pairs.update(tuple(s.component for s in slots) for slots in self._terms)
        self.takes_batches = not self._moves
        self.factors = None if self._products is None else list(self._products)

    def add_terms(self, state: State, rows: Mapping[Node, Array]) -> None:
        """Add each w of Σ c(y) w to the row of its c."""
        for patch in self._patches(state):
            places = None
            for factor, terms in (self._products or {}).items():
                kernel = self._kernel(patch, terms)
                if places is None or self._numbering.is_by_pairs:
                    places = self._places(kernel)
                scatter(rows[factor], places, self._entries(kernel, state))

    def add(self, state: State, entries: Array) -> None:
        """Add the whole integral. Its kernels are kept, with their tables, unless its cuts move."""
        kernels = (self._kernel(patch, self._terms) for patch in self._patches(state))
        placed = ((kernel, self._places(kernel)) for kernel in kernels)
        if self._kept is None and not self._moves:
            self._kept = list(placed)
        for kernel, places in self._kept or placed:
            scatter(entries, places, self._entries(kernel, state))

    def tensors(self, state: State) -> Iterator[tuple[np.ndarray, Array]]:
        """The cells of each patch, and their element tensors."""
        for patch in self._patches(state):
            yield patch.cells, self._kernel(patch, self._terms)(state)

    def _patches(self, state: State) -> Iterator[Patch]:
        return patches(self.integral, self._numbering.space, self._accuracy, state)

    def _places(self, kernel: Kernel) -> np.ndarray:
        if self._numbering.is_by_pairs:
            return self._numbering.pattern.of_pairs(kernel.patch.cells, kernel.blocks)
        return self._numbering.of_cells(kernel.patch.cells)

    def _entries(self, kernel: Kernel, state: State) -> Array:
        return kernel.coupled(state) if self._numbering.is_by_pairs else kernel(state)

    def _kernel(self, patch: Patch, terms: Terms) -> Kernel:
        return Kernel(self._numbering.space, patch, terms, self._numbering.rank)


def _products(terms: Terms) -> dict[Node, Terms] | None:
    """The terms as Σ c(y) × (terms free of y), if they are such a sum."""
    result: dict[Node, Terms] = {}
    for slots, node in terms.items():
        if node.products is None:
            return None
        for factor, weight in node.products.items():
            result.setdefault(factor, {})[slots] = weight
    return result
