"""Direct solvers on one rank, for many small matrices of one sparsity.

None of them reports a failure. Its answer is then wrong, which the caller sees in the residual.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..sparse_grid.polynomials import Array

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
        entries = places.tocoo()

        def width(order: np.ndarray) -> int:
            position = np.argsort(order)
            return int(np.abs(position[entries.row] - position[entries.col]).max())

        # On a regular mesh, a sweep along an axis often beats Cuthill and McKee.
        x = np.round(coordinates / (np.ptp(coordinates, axis=0).max() or 1), 9)
        orders = [np.lexsort(np.roll(x.T, k, axis=0)) for k in range(x.shape[1])]
        self._order = min([*orders, reverse_cuthill_mckee(places, False)], key=width)
        self._position = np.argsort(self._order)
        self.width = w = width(self._order)
        i, j = self._position[entries.row], self._position[entries.col]
        # For each kind of matrix: a band's rows, the entries that it takes, and where they go.
        self._layouts = {
            True: (w + 1, entries.data[i >= j], (j * w + i)[i >= j]),
            False: (3 * w + 1, entries.data, j * 3 * w + 2 * w + i),
        }

    def solve(self, entries: Array, loads: Array, symmetric: bool) -> Array:
        """The (n, free dofs) solutions. If ``symmetric``, the matrices must be positive too."""
        (rows, sources, targets), w = self._layouts[symmetric], self.width
        x, size = loads.take(self._order, axis=1), len(self._order)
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
    """PETSc's own Cholesky and LU, which do not pivot. ``places`` is as for ``Banded``."""

    def __init__(self, places: sparse.csr_array) -> None:
        # The matrix borrows these arrays, so new entries need not be inserted one by one.
        self._sources, self._entries = places.data, np.ones(places.nnz)
        self._csr = (
            *(a.astype(PETSc.IntType) for a in (places.indptr, places.indices)),
            self._entries,
        )
        self._matrix = PETSc.Mat().createAIJWithArrays(
            places.shape, self._csr, comm=PETSc.COMM_SELF
        )
        self._x, self._b = self._matrix.createVecs()
        self._factors: dict[bool, Any] = {}

    def solve(self, entries: Array, loads: Array, symmetric: bool) -> Array:
        """The (n, free dofs) solutions."""
        if symmetric not in self._factors:
            self._factors[symmetric] = pc = PETSc.PC().create(PETSc.COMM_SELF)
            pc.setOperators(self._matrix)
            pc.setType("cholesky" if symmetric else "lu")
            pc.setFactorOrdering("qmd")
        x = np.zeros_like(loads)
        for k, values in enumerate(entries):
            unit = max(values.max(), -values.min()) or 1.0  # PETSc's pivot thresholds are absolute
            np.multiply(values.take(self._sources), 1 / unit, out=self._entries)
            with suppress(PETSc.Error):
                self._matrix.assemble()  # which marks the factor as out of date
                self._b.array[:] = loads[k] / unit
                self._factors[symmetric].apply(self._b, self._x)
                x[k] = self._x.array_r
        return x

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in (*self._factors.values(), self._matrix, self._x, self._b):
            item.destroy()
