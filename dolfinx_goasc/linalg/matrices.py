"""This rank's share of an operator as a PETSc matrix, with the Dirichlet dofs uncoupled.

A fixed dof keeps its own diagonal entry, which has the right sign and size, unless it has none.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Array
from ..assembly.pattern import Pattern
from ..elements.space import Space
from ..parallel import total


class Assembled:
    """The shares are summed, as a factorisation needs. Collective over the mesh's ranks."""

    def __init__(self, space: Space, pattern: Pattern, fixed: np.ndarray) -> None:
        numbers = space.global_dofs.astype(PETSc.IntType)
        rows = np.repeat(numbers, np.diff(pattern.indptr))
        rows[_dropped(pattern, fixed)] = -1
        self.petsc = from_list(space, space, rows, numbers[pattern.indices])
        dofs, places = pattern.diagonal
        self._held = places[fixed[dofs]]

    def fill(self, entries: Array, unit: float) -> None:
        """Take these entries, in this unit."""
        entries = entries / unit
        entries[self._held[entries[self._held] == 0]] = 1
        self.petsc.setValuesCOO(entries)


class Unassembled:
    """Each rank keeps its share, which costs no set-up. Collective over the mesh's ranks.

    Attributes:
        local: That share. PETSc borrows its arrays.
    """

    def __init__(self, space: Space, pattern: Pattern, fixed: np.ndarray) -> None:
        self._dropped = _dropped(pattern, fixed)
        self.local = pattern.matrix(np.ones(len(pattern.indices)))
        self.petsc = unsummed(space, space, self.local)

    def fill(self, entries: Array, unit: float) -> None:
        """Take these entries, in this unit."""
        np.divide(entries, unit, out=self.local.data)
        self.local.data[self._dropped] = 0
        self.petsc.assemble()


class Scales:
    """The sizes of a matrix, from this rank's share of its diagonal. Collective over the mesh.

    Attributes:
        unit: The diagonal's mean size, with its sign. PETSc's pivot thresholds are absolute.
    """

    def __init__(self, space: Space, share: Array) -> None:
        self._space = space
        self._share = share
        self._diagonal: Array | None = None
        size, trace = total(space.comm, [np.abs(self._share).sum(), self._share.sum()])
        self.unit = float(np.copysign(size, trace)) / space.size_global or 1.0

    def diagonal(self) -> Array:
        """The sizes of the whole matrix's diagonal entries, in that unit."""
        if self._diagonal is None:
            self._diagonal = np.abs(self._space.summed(self._share / self.unit))
        return self._diagonal


def from_list(target: Space, source: Space, rows: np.ndarray, columns: np.ndarray) -> Any:
    """A PETSc matrix that takes its entries as a list, at these global rows and columns."""
    matrix = PETSc.Mat().create(target.comm)
    matrix.setSizes([(target.owned, None), (source.owned, None)], bsize=target.bs)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    return matrix


def summed(target: Space, source: Space, share: sparse.sparray) -> Any:
    """The PETSc matrix that is the sum of the ranks' local ones."""
    entries = share.tocoo()
    rows = target.global_dofs[entries.row]
    columns = source.global_dofs[entries.col]
    matrix = from_list(target, source, rows, columns)
    _by_plain_rows(matrix)
    matrix.setValuesCOO(entries.data)
    return matrix


def unsummed(target: Space, source: Space, share: sparse.csr_array) -> Any:
    """A PETSc matrix that borrows a share with sorted rows. It cannot be factored."""
    local = borrowing(share, share.data)
    _by_plain_rows(local)
    rows, columns = (
        PETSc.LGMap().create(space.global_dofs.astype(PETSc.IntType), comm=space.comm)
        for space in (target, source)
    )
    sizes = [(target.owned, None), (source.owned, None)]
    matrix = PETSc.Mat().createIS(
        sizes, 1, rows, rows if source is target else columns, target.comm
    )
    matrix.setISLocalMat(local)
    matrix.assemble()
    for item in (local, rows, columns):
        item.destroy()
    return matrix


def borrowing(pattern: sparse.csr_array, entries: Array) -> Any:
    """A PETSc matrix on one rank that shares these entries, so new ones need not be inserted."""
    indices = (np.asarray(part, PETSc.IntType) for part in (pattern.indptr, pattern.indices))
    return PETSc.Mat().createAIJWithArrays(pattern.shape, (*indices, entries), comm=PETSc.COMM_SELF)


def _by_plain_rows(matrix: Any) -> None:
    """PETSc's product by groups of like rows measured 1.5 times slower, once out of the cache."""
    matrix.setOption(PETSc.Mat.Option.USE_INODES, False)


def _dropped(pattern: Pattern, fixed: np.ndarray) -> np.ndarray:
    flags = np.repeat(fixed, np.diff(pattern.indptr)) | fixed[pattern.indices]
    flags[pattern.diagonal[1]] = False
    return np.flatnonzero(flags)
