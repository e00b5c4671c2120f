"""The terms of a sum Σ c(y) w, which are assembled once."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..elements.sites import State, parameter_functions
from ..expressions.graph import Node
from ..model.forms import Integral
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
        length: The number of stored entries.
        weights: From (..., M) parameters to the (..., terms) values of the c.
    """

    def __init__(self, size: int, parts: Sequence[BackEnd], state: State) -> None:
        full: dict[Node, Array] = {}
        factors, places, values = list[Node](), list[np.ndarray](), list[Array]()  # of the others
        for factor, where, entries_of_term in _terms(size, parts, state):
            if where is None:
                full[factor] = full[factor] + entries_of_term if factor in full else entries_of_term
            else:
                factors.append(factor)
                places.append(where)
                values.append(entries_of_term)
        self.weights = parameter_functions([*full, *factors])
        self._partial = _as_columns(size, places, values) if factors else None
        rows = [full.pop(factor) for factor in list(full)]
        self._table = _joined(rows, float).reshape(-1, size) if rows else np.empty((0, size))
        self.length = self._table.size + (0 if self._partial is None else self._partial.nnz)
        self._matrices: Matrices | None = None

    def __call__(self, y: Array) -> Array:
        """The (..., entries) sum."""
        weights = self.weights(y)
        count = len(self._table)
        if self._partial is None:
            return np.dot(weights, self._table)
        entries = np.ascontiguousarray((self._partial @ weights[..., count:].T).T)
        if count:
            entries += np.dot(weights[..., :count], self._table)
        return entries

    def matrices(self, pattern: Pattern) -> "Matrices":
        """The w of a form of rank 2."""
        if self._matrices is None:
            of_terms = list(map(pattern.matrix, self._table))
            if (partial := self._partial) is not None:
                columns = map(slice, partial.indptr[:-1], partial.indptr[1:])
                of_terms += [
                    pattern.part(partial.indices[column], partial.data[column])
                    for column in columns
                ]
            self._matrices = Matrices(of_terms, pattern.shape[0], self.weights)
        return self._matrices


@dataclass(frozen=True, eq=False)
class Matrices:
    """The square ``terms`` w, which act as their sum does without being added up."""

    terms: list[sparse.csr_array]
    size: int
    weights: Callable[[Array], Array]

    def times(self, y: Array, field: Array, transpose: bool) -> Array:
        """The product of the sum at ``y``, or of its transpose, with a field."""
        product = np.zeros(self.size)
        with np.errstate(all="ignore"):
            for weight, term in zip(self.weights(y), self.terms, strict=True):
                product += weight * ((term.T if transpose else term) @ field)
        return product

    def diagonal(self, y: Array) -> Array:
        """That of the sum at ``y``."""
        with np.errstate(all="ignore"):
            return np.asarray(self.weights(y) @ self._diagonals)

    @cached_property
    def _diagonals(self) -> Array:
        return np.reshape([term.diagonal() for term in self.terms], (len(self.terms), self.size))


def _terms(
    size: int, parts: Sequence[BackEnd], state: State
) -> Iterator[tuple[Node, np.ndarray | None, Array]]:
    """Each c with its w: as all entries, or as the places and values of the few nonzero ones."""
    spare: list[Array] = []  # new memory can cost more than a small region's assembly
    for part in parts:
        rows: dict[Node, Array] = defaultdict(lambda: spare.pop() if spare else np.zeros(size))
        part.add_terms(state, rows)
        while rows:
            factor, row = rows.popitem()
            # The factor of a branch that is taken nowhere need not be a number.
            if not (count := np.count_nonzero(flags := row != 0)):
                continue
            if size < LONG or count > SPARSE * size:
                yield factor, None, row
                continue
            places = np.flatnonzero(flags)
            yield factor, places.astype(sparse.get_index_dtype(maxval=size)), row[places]
            row[places] = 0
            spare.append(row)


def _as_columns(size: int, places: list[np.ndarray], values: list[Array]) -> sparse.csc_array:
    """The sparse matrix with these places and values in its columns. The lists are emptied."""
    starts = np.cumsum([0, *map(len, places)])
    kind = sparse.get_index_dtype(maxval=max(size, starts[-1]))
    arrays = _joined(values, float), _joined(places, kind), starts.astype(kind)
    return sparse.csc_array(arrays, (size, len(starts) - 1))


def _joined(arrays: list[np.ndarray], kind: Any) -> np.ndarray:
    """The arrays in one. Each leaves the list once it is copied, so the whole is not held twice."""
    if len(arrays) == 1:
        return arrays.pop().astype(kind, copy=False)
    whole = np.empty(end := sum(map(len, arrays)), kind)
    while arrays:
        end -= len(last := arrays.pop())
        whole[end : end + len(last)] = last
    return whole
