"""Direct solvers on one rank, for many small matrices of one sparsity.

None of them reports a failure. Its answer is then wrong, which the caller sees in the residual.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arrays import Array
from .matrices import borrowing

CACHED = 2**15  # numbers in the bands that are filled together, and then stay in the cache


class Banded:
    """LAPACK's banded Cholesky and pivoted LU.

    Args:
        places: The matrix of the free dofs, which holds each entry's place in a sample's array.
        coordinates: The (free dofs, gdim) positions.

    Attributes:
        width: The number of diagonals on either side of the main one.
    """

    def __init__(self, places: sparse.csr_array, coordinates: Array) -> None:
        self._entries = entries = places.tocoo()

        def width(order: np.ndarray) -> int:
            position = np.argsort(order)
            return int(np.abs(position[entries.row] - position[entries.col]).max())

        # On a regular mesh, a sweep along an axis often beats Cuthill and McKee.
        x = np.round(coordinates / (np.ptp(coordinates, axis=0).max() or 1), 9)
        orders = [np.lexsort(np.roll(x.T, k, axis=0)) for k in range(x.shape[1])]
        self._order = min([*orders, reverse_cuthill_mckee(places, False)], key=width)
        self._position = np.argsort(self._order)
        self.width = width(self._order)

    @cached_property
    def _layouts(self) -> dict[bool, tuple[int, np.ndarray, np.ndarray]]:
        """For each kind of matrix: a band's rows, the entries that it takes, and where they go."""
        entries = self._entries
        w = self.width
        i = self._position[entries.row]
        j = self._position[entries.col]
        return {
            True: (w + 1, entries.data[i >= j], (j * w + i)[i >= j]),
            False: (3 * w + 1, entries.data, j * 3 * w + 2 * w + i),
        }

    def solve(self, entries: Array, loads: Array, symmetric: bool) -> Array:
        """The (n, free dofs) solutions. If ``symmetric``, the matrices must be positive too."""
        (rows, sources, targets) = self._layouts[symmetric]
        w = self.width
        x = loads.take(self._order, axis=1)
        size = len(self._order)
        step = max(CACHED // (rows * size), 1)
        bands = np.empty((min(step, len(x)), size, rows))
        targets = (targets + bands[0].size * np.arange(len(bands))[:, None]).ravel()
        for start in range(0, len(x), step):
            values = entries[start : start + step].take(sources, axis=1).ravel()
            bands.fill(0)
            bands.ravel()[targets[: len(values)]] = values
            for band, b in zip(bands.mT, x[start : start + step], strict=False):
                if symmetric:
                    lapack.dpbsv(band, b, lower=1, overwrite_ab=1, overwrite_b=1)
                else:
                    lapack.dgbsv(w, w, band, b, overwrite_ab=1, overwrite_b=1)
        return x.take(self._position, axis=1)


class Sparse:
    """PETSc's own Cholesky or LU, which do not pivot. ``places`` is as for ``Banded``.

    The matrix is put in the order of minimum degree here, once, and not by each factorisation.
    """

    def __init__(self, places: sparse.csr_array, symmetric: bool) -> None:
        whole = borrowing(places, np.ones(places.nnz))
        rows, columns = whole.getOrdering("qmd")
        self._order = rows.getIndices()
        for item in (rows, columns, whole):
            item.destroy()
        places = places[self._order][:, self._order]
        places = sparse.triu(places, format="csr") if symmetric else places
        places.sort_indices()
        self._sources = places.data
        self._entries = np.ones(places.nnz)
        self._diagonal = places.diagonal()
        self._matrix = borrowing(places, self._entries)
        self._x, self._b = self._matrix.createVecs()
        self._factor = PETSc.PC().create(PETSc.COMM_SELF)
        self._factor.setOperators(self._matrix)
        self._factor.setType("cholesky" if symmetric else "lu")
        self._factor.setFactorOrdering("natural")

    def solve(self, entries: Array, loads: Array) -> Array:
        """The (n, free dofs) solutions."""
        x = np.zeros_like(loads)
        for values, load, solution in zip(entries, loads, x, strict=True):
            # PETSc's pivot thresholds are absolute.
            unit = np.abs(values.take(self._diagonal)).max() or 1.0
            np.multiply(values.take(self._sources), 1 / unit, out=self._entries)
            with suppress(PETSc.Error):
                self._matrix.assemble()  # which marks the factor as out of date
                self._b.array[:] = load.take(self._order) / unit
                self._factor.apply(self._b, self._x)
                solution[self._order] = self._x.array_r
        return x

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in (self._factor, self._matrix, self._x, self._b):
            item.destroy()
