"""Where the entries of a form stand in its array."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..elements.space import Space
from ..sparse_grid.polynomials import Array

LONG_ROW = 1000  # values per sample from which a call for each costs less than their joint index


class Numbering:
    """A functional has an entry per local cell, a load per local dof, and a matrix per coupling."""

    def __init__(self, space: Space, rank: int) -> None:
        self.space, self.rank = space, rank
        self._couplings: list[tuple[np.ndarray, np.ndarray]] = []

    def couple(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Make room for these entries of a matrix. This must precede any use of the pattern."""
        self._couplings.append((rows, columns))

    @cached_property
    def pattern(self) -> "Pattern":
        """The sparsity of a matrix."""
        return Pattern(self.space, vars(self).pop("_couplings"))

    @property
    def size(self) -> int:
        """The number of entries."""
        if self.rank == 2:
            return len(self.pattern.indices)
        return self.space.size if self.rank else len(self.space.nodes)

    def of_cells(self, cells: np.ndarray) -> np.ndarray:
        """The places of these cells' tensors, in a kernel's order."""
        if self.rank == 2:
            return self.pattern.of_cells(cells)
        return self.space.dofs[cells].ravel() if self.rank else cells


class Pattern:
    """The sparsity of a local matrix: that of the owned cells, and any further couplings."""

    def __init__(self, space: Space, couplings: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._dofs = dofs = space.dofs[: space.level.owned].astype(np.int32)
        starts = np.arange(len(dofs) + 1, dtype=np.int32) * (space.bs * dofs.shape[2])
        incidence = sparse.csr_array(
            (np.ones(dofs.size, bool), dofs.ravel(), starts), shape=(len(dofs), space.size)
        )
        matrix = incidence.T.tocsr() @ incidence
        for rows, columns in couplings:
            matrix += sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), matrix.shape)
        matrix.sort_indices()
        self.indices, self.indptr, self.shape = matrix.indices, matrix.indptr, matrix.shape
        self._numbered = self.matrix(np.arange(len(self.indices), dtype=self.indptr.dtype))

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """The matrix with these entries."""
        return sparse.csr_array((entries, self.indices, self.indptr), shape=self.shape)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these couplings stand among the entries."""
        return self._numbered[rows, columns] if len(rows) else np.empty(0, dtype=int)

    def of_cells(self, cells: np.ndarray) -> np.ndarray:
        """The places of these cells' tensors, in a kernel's order."""
        dofs = self._dofs[cells]
        # SciPy bisects only when it is asked for much of a matrix, so take out these rows first.
        used, local = np.unique(dofs, return_inverse=True)
        rows, columns = np.broadcast_arrays(local[:, :, None, :, None], dofs[:, None, :, None, :])
        return self._numbered[used][rows.ravel(), columns.ravel()].astype(np.intp)


def scatter(entries: Array, places: np.ndarray, values: Array) -> None:
    """Add (..., places) values, in any shape, to contiguous (..., size) entries."""
    if entries.ndim == 1:
        np.add.at(entries, places, values.ravel())
    elif len(places) >= LONG_ROW:
        for row, own in zip(entries, values.reshape(len(entries), len(places)), strict=True):
            np.add.at(row, places, own)
    else:
        starts = entries.shape[1] * np.arange(len(entries))[:, None]
        np.add.at(entries.reshape(-1), (starts + places).ravel(), values.ravel())
