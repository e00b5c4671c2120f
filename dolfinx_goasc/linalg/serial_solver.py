"""Many whole systems of one sparsity, solved on one rank and checked by their residuals."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..arrays import Array
from ..assembly.pattern import of_arrays
from .factorisations import Banded, Sparse
from .solver import RTOL

RESIDUAL = 100 * RTOL  # relative; what the ordinary solver accepts at its first attempt
SKEW = 1e-12  # of the largest entry: a smaller difference from the transpose is rounding
# A band is faster than a sparse factor up to this width over the root of the dofs, by dimension.
WIDE = {1: np.inf, 2: 1.6, 3: 12.0}
NARROW = 40  # and up to this width in any case
PIVOTING = 1.5  # a band's LU, which fills in, loses to a sparse one at widths so much smaller


class SerialSolver:
    """Nothing here is collective. A system that is not solved gets a field of NaN.

    Args:
        pattern: A matrix with the systems' sparsity, Dirichlet dofs included.
        fixed: The Dirichlet flags, not all set.
        coordinates: The (dofs, gdim) positions.
        dim: The dimension of the cells.
        symmetric: Whether the matrices are known to be so.
    """

    def __init__(
        self,
        pattern: sparse.csr_array,
        fixed: np.ndarray,
        coordinates: Array,
        dim: int,
        symmetric: bool,
    ) -> None:
        self._pattern = pattern
        self._free = np.flatnonzero(~fixed)
        self._places = self._matrix(np.arange(pattern.nnz))[self._free][:, self._free]
        self._diagonal = self._places.diagonal()
        self._coordinates = coordinates[self._free]
        self._widest = max(WIDE[dim] * len(self._free) ** 0.5, NARROW)
        self._symmetric = symmetric
        self._sparse = dict[bool, Sparse]()
        self._stack = pattern.indices, pattern.indptr

    def solve(self, entries: Array, loads: Array, boundary: Array) -> Array:
        """The (n, dofs) fields, for (n, entries) matrices, loads and Dirichlet values."""
        stack = self._stacked(entries)

        def times(fields: Array) -> Array:
            return (stack @ fields.ravel()).reshape(fields.shape)

        b = self._reduced(times, loads, boundary)
        x = np.full_like(loads, np.nan)
        pending = np.ones(len(b), dtype=bool)
        # The first matrix speaks for all. If it misleads, the residuals show that.
        is_symmetric = self._symmetric or self._seems_symmetric(entries[0])
        for symmetric in [True, False] if is_symmetric else [False]:
            rows = slice(None) if pending.all() else pending
            sign = -1 if entries[0, self._diagonal].sum() < 0 else 1
            signed = entries[rows] if sign > 0 else -entries[rows]
            x[rows] = self._padded(self._solved(signed, sign * b[rows], symmetric))
            if not (pending := self._wrong(times, x, b)).any():
                break
        x[pending] = np.nan
        return x + boundary

    def factored(self, entries: Array) -> Callable[[Array, Array], Array]:
        """For one matrix, the map from (n, dofs) loads and Dirichlet values to fields."""
        matrix = self._matrix(entries)
        try:
            factor = splu(matrix[self._free][:, self._free].tocsc(), "MMD_AT_PLUS_A", 0.1)
        except RuntimeError:  # a pivot is zero
            return lambda loads, boundary: np.full_like(loads, np.nan)

        def times(fields: Array) -> Array:
            return (matrix @ fields.T).T

        def solve(loads: Array, boundary: Array) -> Array:
            b = self._reduced(times, loads, boundary)
            x = self._padded(factor.solve(b.T).T)
            x[self._wrong(times, x, b)] = np.nan
            return x + boundary

        return solve

    def close(self) -> None:
        """Free the factors."""
        while self._sparse:
            self._sparse.popitem()[1].close()

    def _solved(self, entries: Array, loads: Array, symmetric: bool) -> Array:
        if self._banded.width * (1 if symmetric else PIVOTING) <= self._widest:
            return self._banded.solve(entries, loads, symmetric)
        if symmetric not in self._sparse:
            self._sparse[symmetric] = Sparse(self._places, symmetric)
        return self._sparse[symmetric].solve(entries, loads)

    @cached_property
    def _banded(self) -> Banded:
        return Banded(self._places, self._coordinates)

    @cached_property
    def _transposed(self) -> np.ndarray:
        return self._places.T.tocsr().data

    def _seems_symmetric(self, entries: Array) -> bool:
        free = entries[self._places.data]
        return bool(np.abs(free - entries[self._transposed]).max() <= SKEW * np.abs(free).max())

    def _matrix(self, entries: np.ndarray) -> sparse.csr_array:
        pattern = self._pattern
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)

    def _stacked(self, entries: Array) -> sparse.csr_array:
        """The block diagonal matrix of all samples."""
        pattern = self._pattern
        size = len(entries) * self._pattern.shape[0]
        if len(self._stack[1]) <= size:
            blocks = np.arange(len(entries), dtype=np.int32)[:, None]
            indices = (pattern.indices + pattern.shape[0] * blocks).ravel()
            starts = np.append(pattern.indptr[:1], pattern.indptr[1:] + pattern.nnz * blocks)
            self._stack = indices, starts
        indices, starts = self._stack
        return of_arrays(entries.ravel(), indices[: entries.size], starts[: size + 1], size)

    def _reduced(self, times: Callable[[Array], Array], loads: Array, boundary: Array) -> Array:
        """The (n, free dofs) right-hand sides."""
        return (loads - times(boundary) if boundary.any() else loads).take(self._free, axis=1)

    def _padded(self, x: Array) -> Array:
        fields = np.zeros((len(x), self._pattern.shape[0]))
        fields[:, self._free] = x
        return fields

    def _wrong(self, times: Callable[[Array], Array], x: Array, b: Array) -> np.ndarray:
        """Which samples leave too large a residual."""
        unit = np.abs(b).max(axis=1, keepdims=True) + np.finfo(float).tiny  # squares may underflow
        left = (times(x).take(self._free, axis=1) - b) / unit
        b = b / unit
        return ~(np.vecdot(left, left) <= RESIDUAL**2 * np.vecdot(b, b))
