"""A form on one space, assembled for any parameters by two back ends.

Either back end takes one integral at a time. If that is a sum of few terms c(y) w, with no
parameter in w, the terms are assembled once and stored. Any other is assembled on each call.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..elements.sites import State
from ..elements.space import Space
from ..expressions.graph import Node
from ..expressions.lowering import Terms
from ..model.forms import Integral
from .affine import MAX_STORED
from .compiled import Compiled
from .compiler import Compiler
from .pattern import Numbering, Pattern
from .quadrature import Accuracy
from .stored import BackEnd, StoredSum
from .tabulated import Tabulated


class Assembler:
    """A form of rank 0, 1 or 2. Construction is collective over the run's ranks; calls are not.

    A call gives this rank's share: of a functional by local cell, of a load by local dof, or of
    a matrix by entry of its ``pattern``. Integrals without a graph go to DOLFINx, and so do all
    others unless ``tabulate`` is set.

    Attributes:
        factors: The c(y), if the whole form is a stored sum of terms c(y) w; otherwise ``None``.
            They are the same on all ranks.
        repeated: The parts that are not stored.
        is_symmetric: Whether the graphs show a matrix to be so. It may be, if they do not.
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
        self._to_store = []
        self.repeated = []
        for part in parts:
            if part.factors is None or len(self._factors.keys() | part.factors) > MAX_STORED:
                self.repeated.append(part)
            else:
                self._to_store.append(part)
                self._factors |= dict.fromkeys(part.factors)
        self.factors = None if self.repeated else list(self._factors)
        self._stored: StoredSum | None = None
        self.is_symmetric = rank == 2 and all(_is_mirrored(part.terms) for part in integrals)

    def __call__(self, state: State) -> Array:
        """The form's (..., entries), at a point or at each of a batch."""
        with np.errstate(all="ignore"):  # overflow is reported later, with its cause
            entries = self.stored(state)(state.y)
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

    def stored(self, state: State) -> StoredSum:
        """What can be stored. It is assembled at the first ``state`` that is given."""
        if self._stored is None:
            first = next(state.samples()) if state.batch else state
            self._stored = StoredSum(self._numbering.size, self._to_store, first)
            self._to_store = []
        return self._stored


def _is_mirrored(terms: Terms | None) -> bool:
    """Whether each weight stays the same when the trial and test functions change places."""
    plain = {
        tuple((s.component, s.derivative) for s in slots): w for slots, w in (terms or {}).items()
    }
    return terms is not None and all(plain.get(slots[::-1]) == w for slots, w in plain.items())
