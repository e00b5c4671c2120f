"""The terms of a sum Σ c(y) w, which are assembled once."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..elements.sites import State, parameter_functions
from ..expressions.graph import Node
from ..model.model import Integral
from ..sparse_grid.polynomials import Array
from .pattern import Pattern

LONG = 2**17  # entries from which it pays to leave out a term's zeros,
SPARSE = 0.3  # if it has no more than this share of them, as one material of several has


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


class StoredSum:
    """This rank's share of some integrals that have factors. Nothing in it is collective.

    Attributes:
        weights: From (..., M) parameters to the (..., terms) values of the c.
    """

    def __init__(self, size: int, parts: Sequence[BackEnd], state: State) -> None:
        full: dict[Node, Array] = {}
        partial_terms: list[tuple[Node, np.ndarray, Array]] = []
        spare: list[Array] = []  # new memory costs more than a small region's assembly
        for part in parts:
            rows: dict[Node, Array] = defaultdict(lambda: spare.pop() if spare else np.zeros(size))
            part.add_terms(state, rows)
            while rows:
                factor, row = rows.popitem()
                # The factor of a branch that is taken nowhere need not be a number.
                if not (count := np.count_nonzero(flags := row != 0)):
                    continue
                if size >= LONG and count <= SPARSE * size:
                    places = np.flatnonzero(flags).astype(sparse.get_index_dtype(maxval=size))
                    partial_terms.append((factor, places, row[places]))
                    row[places] = 0
                    spare.append(row)
                else:
                    full[factor] = full[factor] + row if factor in full else row
        spare.clear()
        self.weights = parameter_functions([*full, *(factor for factor, _, _ in partial_terms)])
        self._partial = _as_columns(size, [own[1:] for own in partial_terms])
        self._table = np.empty((len(full), size))
        for row, factor in zip(self._table, list(full), strict=True):
            row[:] = full.pop(factor)

    def __call__(self, y: Array) -> Array:
        """The (..., entries) sum."""
        weights, count = self.weights(y), len(self._table)
        if self._partial is None:
            return np.dot(weights, self._table)
        entries = np.ascontiguousarray((self._partial @ weights[..., count:].T).T)
        if count:
            entries += np.dot(weights[..., :count], self._table)
        return entries

    def matrices(self, pattern: Pattern) -> list[sparse.csr_array]:
        """The w of a form of rank 2, in the order of the ``weights``."""
        found, partial = [], self._partial
        for row in self._table:
            found.append(matrix := pattern.matrix(row))
            matrix.data = row  # SciPy copies a view of a larger array
        for own in () if partial is None else map(slice, partial.indptr[:-1], partial.indptr[1:]):
            places, values = partial.indices[own], partial.data[own]
            starts = np.searchsorted(places, pattern.indptr).astype(pattern.indptr.dtype)
            found.append(sparse.csr_array((values, pattern.indices[places], starts), pattern.shape))
        return found


def _as_columns(size: int, terms: list[tuple[np.ndarray, Array]]) -> Any:
    """The sparse matrix with these places and values in its columns; ``None`` if there are none."""
    if not terms:
        return None
    places, values = zip(*terms, strict=True)
    starts = np.cumsum([0, *map(len, places)])
    kind = np.int32 if max(size, starts[-1]) < 2**31 else np.int64
    arrays = np.concatenate(values), np.concatenate(places, dtype=kind), starts.astype(kind)
    return sparse.csc_array(arrays, (size, len(terms)))
