"""Where the entries of a form stand in its array."""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..copies import altered
from ..elements.space import Space

STRIP = 2**18  # entries that stay in the cache
LONG_ROW = 1000  # values per sample from which a call for each costs less than their joint index

Pair = tuple[int, ...]  # the components of a test and a trial function


class Numbering:
    """A functional has an entry per local cell, a load per local dof, and a matrix per coupling.

    Attributes:
        is_by_pairs: Whether a matrix holds only those ``pairs`` of components that its integrals
            have added. In a mixed space, about half of them vanish.
    """

    def __init__(self, space: Space, rank: int) -> None:
        self.space = space
        self.rank = rank
        self.is_by_pairs = rank == 2 and space.has_lagrange_parts and not space.is_lagrange
        self.pairs: set[Pair] = set()
        self._couplings: list[tuple[np.ndarray, np.ndarray]] = []

    def couple(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Make room for these entries of a matrix. This must precede any use of the pattern."""
        self._couplings.append((rows, columns))

    @cached_property
    def pattern(self) -> "Pattern":
        """The sparsity of a matrix."""
        pairs = self.pairs if self.is_by_pairs else None
        couplings = self._couplings
        del self._couplings  # frees their memory, and makes a later `couple` fail
        return Pattern(self.space, couplings, pairs)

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
    """The sparsity of a local matrix: that of the owned cells, and any further couplings.

    Two nodes couple in all their components. So the search for an entry is one for its block.
    If some ``pairs`` of components are given, only those couple in the cells, both ways.
    """

    def __init__(
        self,
        space: Space,
        couplings: list[tuple[np.ndarray, np.ndarray]],
        pairs: Collection[Pair] | None = None,
    ) -> None:
        self._nodes = nodes = space.nodes[: space.level.owned].astype(np.int32)
        self._bs = bs = space.bs
        if pairs is None:
            incidence = _incidence([nodes], space.size // bs)
            blocks = incidence.T.tocsr() @ incidence
        else:
            self._in_cell = [in_cell for in_cell, _ in space.by_component]
            blocks = _coupled([nodes[:, in_cell] for in_cell in self._in_cell], pairs, space.size)
        for rows, columns in couplings:
            where = rows // bs, columns // bs
            blocks += sparse.coo_array((np.ones(len(rows), bool), where), blocks.shape)
        blocks.sort_indices()
        whole = blocks
        if bs > 1:
            full = np.ones((blocks.nnz, bs, bs), bool), blocks.indices, blocks.indptr
            whole = sparse.bsr_array(full, shape=(space.size,) * 2).tocsr()
        self.indices = whole.indices
        self.indptr = whole.indptr
        self.shape = whole.shape
        self._blank = of_arrays(np.empty(0), self.indices, self.indptr, space.size)
        numbers = np.arange(blocks.nnz, dtype=blocks.indptr.dtype)
        numbers -= np.repeat(blocks.indptr[:-1], np.diff(blocks.indptr))
        self._in_row = sparse.csr_array((numbers, blocks.indices, blocks.indptr), blocks.shape)

    @cached_property
    def diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have entries, and where their diagonal ones stand."""
        rows = np.flatnonzero(np.diff(self.indptr))
        return rows, self.places(rows, rows)

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """The matrix with these entries, which it borrows."""
        return altered(self._blank, data=entries)

    def on_diagonal(self, entries: Array) -> Array:
        """The diagonal of the matrix with these entries."""
        values = np.zeros(self.shape[0])
        (rows, places) = self.diagonal
        values[rows] = entries[places]
        return values

    def part(self, places: np.ndarray, entries: Array) -> sparse.csr_array:
        """The same, for the entries at some rising places alone."""
        starts = np.searchsorted(places, self.indptr).astype(self.indptr.dtype)
        return of_arrays(entries, self.indices[places], starts, self.shape[1])

    def half(self, entries: Array) -> sparse.csr_array:
        """The upper triangle U of a symmetric matrix, with half its diagonal: A = U + Uᵀ."""
        places, upper = self._upper
        upper = altered(upper, data=entries.take(places))
        upper.data[upper.indptr[self.diagonal[0]]] /= 2
        return upper

    @cached_property
    def _upper(self) -> tuple[np.ndarray, sparse.csr_array]:
        rows = np.repeat(np.arange(self.shape[0], dtype=self.indices.dtype), np.diff(self.indptr))
        places = np.flatnonzero(self.indices >= rows)
        return places, self.part(places, np.ones(len(places), bool))

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these couplings stand among the entries."""
        if not len(rows):
            return np.empty(0, dtype=int)
        blocks = self._in_row[rows // self._bs, columns // self._bs]
        return self.indptr[rows] + self._bs * blocks + columns % self._bs

    def of_cells(self, cells: np.ndarray) -> np.ndarray:
        """The places of these cells' tensors, in a kernel's order."""
        nodes = self._nodes[cells]
        inner = np.arange(self._bs)
        # SciPy bisects only when it is asked for much of a matrix, so take out these rows first.
        used, local = np.unique(nodes, return_inverse=True)
        rows, columns = np.broadcast_arrays(local.astype(np.int32)[:, :, None], nodes[:, None])
        blocks = self._in_row[used][rows.ravel(), columns.ravel()].reshape(rows.shape)
        starts = self.indptr[self._bs * nodes[:, None] + inner[:, None]].astype(np.intp)
        firsts = starts[..., None] + self._bs * blocks[:, None]
        return (firsts[:, :, None] + inner[:, None, None] if self._bs > 1 else firsts).ravel()

    def of_pairs(self, cells: np.ndarray, pairs: Iterable[Pair]) -> np.ndarray:
        """The places of these blocks of the cells' tensors, as ``Kernel.coupled`` gives them."""
        nodes = self._nodes[cells]
        grids = [np.meshgrid(self._in_cell[i], self._in_cell[j], indexing="ij") for i, j in pairs]
        in_rows, in_columns = np.concatenate([np.reshape(grid, (2, -1)) for grid in grids], axis=1)
        used, local = np.unique(nodes, return_inverse=True)
        rows = local.astype(np.int32).take(in_rows, axis=1).ravel()
        in_row = self._in_row[used][rows, nodes.take(in_columns, axis=1).ravel()]
        return self.indptr[used].astype(np.intp)[rows] + in_row


def _incidence(groups: list[np.ndarray], size: int) -> sparse.csr_array:
    """Flags on the nodes of each cell, for one (cells, n) group after another."""
    counts = np.concatenate([np.full(len(nodes), nodes.shape[1]) for nodes in groups])
    nodes = np.concatenate([nodes.ravel() for nodes in groups])
    starts = np.append(0, np.cumsum(counts)).astype(np.int32)
    return sparse.csr_array((np.ones(len(nodes), bool), nodes, starts), shape=(len(counts), size))


def _coupled(
    by_component: list[np.ndarray], pairs: Collection[Pair], size: int
) -> sparse.csr_array:
    """Flags on the couplings of these pairs in the cells, and on the diagonal."""
    both_ways = {*pairs, *(pair[::-1] for pair in pairs)}
    partners = [
        np.hstack([nodes[:, :0], *(by_component[j] for k, j in sorted(both_ways) if k == i)])
        for i, nodes in enumerate(by_component)
    ]
    flags = _incidence(by_component, size).T.tocsr() @ _incidence(partners, size)
    flags.sort_indices()
    used = np.unique(np.hstack(by_component))
    return flags + sparse.csr_array((np.ones(len(used), bool), (used, used)), (size, size))


def absolute_product(matrix: sparse.csr_array, field: Array) -> Array:
    """|A| |u|, entry by entry, with no copy of the whole of a large matrix."""
    if matrix.nnz <= STRIP:
        return np.asarray(altered(matrix, data=np.abs(matrix.data)) @ np.abs(field))
    sizes = np.abs(field)
    ends = matrix.indptr
    products = [np.empty(0)]
    step = max(STRIP * len(field) // (matrix.nnz or 1), 1)
    for starts in (ends[k : k + step + 1] for k in range(0, len(ends) - 1, step)):
        entries_here = slice(starts[0], starts[-1])
        arrays = np.abs(matrix.data[entries_here]), matrix.indices[entries_here], starts - starts[0]
        products.append(of_arrays(*arrays, len(field)) @ sizes)
    return np.concatenate(products)


def of_arrays(
    entries: np.ndarray, indices: np.ndarray, starts: np.ndarray, columns: int
) -> sparse.csr_array:
    """A matrix of these very arrays. SciPy's constructor would copy a view of a larger one."""
    empty = sparse.csr_array((len(starts) - 1, columns))
    return altered(empty, data=entries, indices=indices, indptr=starts)


def scatter(entries: Array, places: np.ndarray, values: Array) -> None:
    """Add (..., places) values, in any shape, to contiguous (..., size) entries."""
    if entries.ndim == 1:
        np.add.at(entries, places, values.ravel())
    elif len(places) >= LONG_ROW:
        for row, of_row in zip(entries, values.reshape(len(entries), len(places)), strict=True):
            np.add.at(row, places, of_row)
    else:
        starts = entries.shape[1] * np.arange(len(entries))[:, None]
        np.add.at(entries.reshape(-1), (starts + places).ravel(), values.ravel())
