"""A form on one space, assembled for any parameters by two back ends.

Either back end takes one integral at a time. If that is a sum of few terms c(y) w, with no
parameter in w, the terms are assembled once and stored. Any other is assembled on each call.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Protocol

import numpy as np

from ..elements.sites import State, parameter_functions
from ..elements.space import Space
from ..expressions.graph import Node
from ..model.model import Integral
from ..sparse_grid.polynomials import Array
from .affine import MAX_STORED
from .compiled import Compiled
from .compiler import Compiler
from .pattern import Numbering, Pattern
from .quadrature import Accuracy
from .tabulated import Tabulated


class BackEnd(Protocol):
    """One integral on one space. It adds this rank's share to arrays, in a ``Numbering``."""

    integral: Integral
    takes_batches: bool  # whether ``add`` takes a leading axis of samples

    @property
    def factors(self) -> Sequence[Node] | None:
        """The factors, if the integral is a sum of terms c(y) w; otherwise ``None``."""

    def add_terms(self, state: State, rows: Mapping[Node, Array]) -> None:
        """Add each w to the row of its c."""

    def add(self, state: State, entries: Array) -> None:
        """Add the whole integral."""


class Assembler:
    """A form of rank 0, 1 or 2. Construction is collective over the run's ranks; calls are not.

    A call gives this rank's share: of a functional by local cell, of a load by local dof, or of
    a matrix by entry of its ``pattern``. Integrals without a graph go to DOLFINx, and so do all
    others unless ``tabulate`` is set.

    Attributes:
        factors: The c(y), if the whole form is a stored sum of terms c(y) w; otherwise ``None``.
            They are the same on all ranks.
        repeated: The parts that are not stored.
    """

    def __init__(
        self,
        integrals: Sequence[Integral],
        rank: int,
        space: Space,
        accuracy: Accuracy,
        compiler: Compiler,
        tabulate: bool,
    ) -> None:
        self._numbering = numbering = Numbering(space, rank)
        parts: list[BackEnd] = [
            Tabulated(part, numbering, accuracy)
            if tabulate and part.terms
            else Compiled(part, numbering, accuracy, compiler)
            for part in integrals
            if part.terms != {}
        ]
        self._factors: dict[Node, None] = {}
        self._to_store, self.repeated = [], []
        for part in parts:
            if part.factors is None or len(self._factors.keys() | part.factors) > MAX_STORED:
                self.repeated.append(part)
            else:
                self._to_store.append(part)
                self._factors |= dict.fromkeys(part.factors)
        self.factors = None if self.repeated else list(self._factors)
        self._stored: Callable[[Array], Array] | None = None

    def __call__(self, state: State) -> Array:
        """The form's (..., entries), at a point or at each of a batch."""
        with np.errstate(all="ignore"):  # overflow is reported later, with its cause
            if self._stored is None:
                self._stored = self._store(next(state.samples()) if state.batch else state)
            entries = self._stored(state.y)
            for part in self.repeated:
                if part.takes_batches or not state.batch:
                    part.add(state, entries)
                else:
                    for sample, row in zip(state.samples(), entries, strict=True):
                        part.add(sample, row)
        return entries

    @property
    def pattern(self) -> Pattern:
        """The sparsity of a form of rank 2."""
        return self._numbering.pattern

    def _store(self, state: State) -> Callable[[Array], Array]:
        """The sum of what can be stored, as a function of y."""
        factors = self._factors
        table = np.zeros((len(factors), self._numbering.size))
        for part in self._to_store:
            part.add_terms(state, dict(zip(factors, table, strict=True)))
        self._to_store = []
        # The factor of a branch that is taken nowhere need not be a number.
        used = table.any(axis=1)
        weights = parameter_functions(list(compress(factors, used)))
        table = table if used.all() else table[used]
        return lambda y: np.dot(weights(y), table)
