"""The functionals of all goals on one space. Each goal pays only for those that it holds.

One that is linear in u and free of the parameters is assembled once, as a vector. All such are then
evaluated together, by one sparse product.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..elements.sites import State
from ..elements.space import Space
from ..model.forms import Goal
from .assembler import Assembler
from .pattern import Numbering
from .quadrature import Accuracy
from .tabulated import Tabulated


@dataclass(frozen=True, eq=False, kw_only=True)
class _Vector:
    """A linear functional as (n, dofs per cell) ``tensors``, in n ``cells`` that may repeat."""

    cells: np.ndarray
    tensors: Array


class Functionals:
    """Calls give this rank's share, and are not collective.

    Args:
        goal: Has the functionals.
        forms, derivatives: Their assemblers, and those of their derivatives by u.
        space, accuracy, tabulate: As for those.
    """

    def __init__(
        self,
        goal: Goal,
        forms: Sequence[Assembler],
        derivatives: Sequence[Assembler],
        space: Space,
        accuracy: Accuracy,
        tabulate: bool,
    ) -> None:
        self._forms = forms
        self._derivatives = derivatives
        self._space = space
        self._accuracy = accuracy
        self._linear = {
            j: [part.as_load for part in form if part.as_load]
            for j, form in enumerate(goal.functionals)
            if tabulate and all(part.as_load for part in form)
        }

    def values(self, state: State, wanted: Sequence[int] | None = None) -> Array:
        """The (..., functionals) values. Those that are not ``wanted`` may be left at zero."""
        assert state.u is not None
        with np.errstate(all="ignore"):
            values = np.ascontiguousarray((self._matrix @ state.u.T).T)
        for j in range(len(self._forms)) if wanted is None else wanted:
            if j not in self._linear:
                values[..., j] = self._forms[j](state).sum(axis=-1)
        return values

    def by_cell(self, state: State, wanted: Sequence[int] | None = None) -> Array:
        """The (wanted, local cells) parts of some functionals, or of all."""
        assert state.u is not None
        wanted = range(len(self._forms)) if wanted is None else wanted
        parts = np.empty((len(wanted), len(self._space.nodes)))
        for row, j in zip(parts, wanted, strict=True):
            if (vector := self._vectors.get(j)) is None:
                row[:] = self._forms[j](state)
            else:
                local = state.u[self._dofs(vector.cells)]
                sums = np.einsum("cn,cn->c", vector.tensors, local)
                row[:] = np.bincount(vector.cells, sums, len(row))
        return parts

    def derivative(self, state: State, slopes: Array, wanted: Sequence[int]) -> Array:
        """The load Σ s J'(u) over some functionals J, with their ``slopes`` s."""
        load = np.zeros(self._space.size)
        matrix = self._matrix
        for j in wanted:
            if j in self._linear:
                entries = slice(matrix.indptr[j], matrix.indptr[j + 1])
                load[matrix.indices[entries]] += slopes[j] * matrix.data[entries]
            else:
                load += slopes[j] * self._derivatives[j](state)
        return load

    @cached_property
    def _vectors(self) -> dict[int, _Vector]:
        """The linear functionals, by their numbers."""
        numbering = Numbering(self._space, 1)
        state = State(np.empty(0))
        width = self._space.dofs.shape[1] * self._space.dofs.shape[2]
        vectors = {}
        for j, form in self._linear.items():
            cells = [np.empty(0, dtype=np.intp)]
            tensors = [np.empty((0, width))]
            for part in (part for part in form if part.terms):
                with np.errstate(all="ignore"):  # overflow is reported later, with its cause
                    for where, values in Tabulated(part, numbering, self._accuracy).tensors(state):
                        cells.append(where)
                        tensors.append(values.reshape(len(where), width))
            vectors[j] = _Vector(cells=np.concatenate(cells), tensors=np.concatenate(tensors))
        return vectors

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        """The (functionals, local dofs) vectors. The rows of the others are empty."""
        counts = np.zeros(len(self._forms), dtype=int)
        columns = [np.empty(0, dtype=np.intp)]
        entries = [np.empty(0)]
        for j, vector in self._vectors.items():
            load = np.bincount(self._dofs(vector.cells).ravel(), vector.tensors.ravel())
            columns.append(np.flatnonzero(load))
            entries.append(load[columns[-1]])
            counts[j] = len(columns[-1])
        arrays = np.concatenate(entries), np.concatenate(columns), np.append(0, np.cumsum(counts))
        return sparse.csr_array(arrays, shape=(len(counts), self._space.size))

    def _dofs(self, cells: np.ndarray) -> np.ndarray:
        """The (cells, dofs per cell) local dofs, in the order of a kernel's tensors."""
        dofs = self._space.dofs[cells]
        return dofs.reshape(len(cells), dofs.shape[1] * dofs.shape[2])
