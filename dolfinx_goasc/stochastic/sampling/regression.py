"""A sparse polynomial from scattered values, by least squares with forward selection.

Each round screens the products of a term so far with one or two more degrees of any variable, and
takes from the best of them those that are significant and lower the leave-one-out error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from ...arrays import Array
from ...sparse_grid.indices import Index, shifted

MOST_TERMS = 400  # beyond this the fit costs more than the solves that it saves
POINTS_PER_TERM = 3  # of a fit, at least
PAIRED = 64  # leading variables whose products are tried even if they do nothing alone
SHORT_LIST = 96  # candidates of one round that are orthogonalised
SIGNIFICANT = 2.0  # times log(candidates): the squared t statistic that noise alone reaches
WORTHWHILE = 0.3  # the fit ends once its error falls more slowly than this power of its terms
FEW = 20  # terms that cost nothing to speak of
ROUNDING = 1e-13  # of the values: a residual this small is not fitted further

Tables = Sequence[Array]  # for each variable, its (degrees, n) polynomials; the first is 1


@dataclass(frozen=True, eq=False)
class Fit:
    """Terms by their degrees, the first of them constant, and the (n,) leave-one-out misfits."""

    terms: list[Index]
    coefficients: Array
    misfits: Array


def products(tables: Tables, terms: Sequence[Index], count: int) -> Array:
    """The (terms, count) values of some terms."""
    values = np.ones((len(terms), count))
    for row, term in zip(values, terms, strict=True):
        for m, degree in term:
            row *= tables[m][degree]
    return values


def combination(tables: Mapping[int, Array], regression: Fit, count: int) -> Array:
    """A fit's values at ``count`` points. Terms that differ in their last factor share the rest."""
    values = np.full(count, regression.coefficients[0])
    groups = dict[Index, Array]()
    for term, coefficient in zip(regression.terms[1:], regression.coefficients[1:], strict=True):
        (m, degree) = term[-1]
        rest = term[:-1]
        if rest not in groups:
            groups[rest] = np.zeros(count) if rest else values
        blas.daxpy(tables[m][degree], groups[rest], a=coefficient)
    for rest, partial_sum in groups.items():
        for m, degree in rest:
            partial_sum *= tables[m][degree]
        values += partial_sum if rest else 0
    return values


def fit(tables: Tables, values: Array, scales: Array, enough: float = 0.0) -> Fit:
    """The polynomial for (n,) values, whose misfits count as multiplied by ``scales``.

    No more terms are added once the root mean square of these products is down to ``enough``.
    """
    state = _Selection(values * scales, scales, enough * np.sqrt(len(values)))
    singles = [(m, k) for m, table in enumerate(tables) for k in range(1, len(table))]
    rows = np.vstack([table[1:] for table in tables])
    while state.has_room:
        candidates, screened = _short_list(tables, singles, rows, state, scales)
        columns = products(tables, candidates, len(values)) * scales
        before = state.left_out
        known = len(state.terms)
        state.take(candidates, columns, SIGNIFICANT * np.log(screened + 2))
        if state.left_out >= before * ((known + FEW) / (len(state.terms) + FEW)) ** WORTHWHILE:
            # Each of many like terms may be too small to be significant alone.
            blocks = ([(pair,) for pair in singles if pair[1] == k] for k in (1, 2))
            if not any(state.take_all(terms, tables, scales) for terms in blocks):
                break
    basis = state.basis[: len(state.terms)]
    columns = products(tables, state.terms, len(values))
    triangle = basis @ (columns * scales).T
    coefficients = linalg.solve_triangular(triangle, basis @ (values * scales))
    misfits = (values - coefficients @ columns) / np.maximum(1 - state.leverage, 1e-6)
    return Fit(state.terms, coefficients, misfits)


class _Selection:
    """The terms so far, an orthonormal basis of their columns, and what these leave."""

    def __init__(self, values: Array, constant: Array, enough: float) -> None:
        self.terms: list[Index] = [()]
        self.basis = np.empty((min(MOST_TERMS, len(values) // POINTS_PER_TERM + 1), len(values)))
        self.basis[0] = first = constant / np.linalg.norm(constant)
        self.residual = values - (first @ values) * first
        self.leverage = first**2
        self._floor = max(ROUNDING * float(np.linalg.norm(values)), enough)

    @property
    def has_room(self) -> bool:
        return len(self.terms) < len(self.basis) and bool(
            np.linalg.norm(self.residual) > self._floor
        )

    @property
    def left_out(self) -> float:
        return _left_out(self.residual, self.leverage)

    def take(self, candidates: list[Index], columns: Array, threshold: float) -> None:
        """Add the best of the (candidates, n) columns one by one."""
        before = len(self.terms)
        sizes = np.einsum("ij,ij->i", columns, columns)
        columns -= (columns @ self.basis[:before].T) @ self.basis[:before]
        gram = columns @ columns.T
        overlaps = columns @ self.residual
        untried = np.ones(len(columns), dtype=bool)
        while self.has_room and (untried := untried & (gram.diagonal() > 1e-10 * sizes)).any():
            gains = untried * overlaps**2 / np.where(untried, gram.diagonal(), 1)
            best = int(np.argmax(gains >= gains.max() * (1 - 1e-6)))  # rounding breaks no ties
            freedom = len(self.residual) - len(self.terms)
            if gains[best] * freedom <= threshold * (self.residual @ self.residual - gains[best]):
                break
            untried[best] = False
            if self._add(candidates[best], columns[best]):
                factors = gram[best] / gram[best, best]
                overlaps = overlaps - factors * overlaps[best]
                gram = gram - np.outer(factors, gram[best])

    def take_all(self, block: Sequence[Index], tables: Tables, scales: Array) -> bool:
        """Add these terms together, if that is worthwhile. Say whether it was."""
        known = len(self.terms)
        terms = [term for term in block if term not in self.terms]
        if not terms or known + len(terms) > len(self.basis) or not self.has_room:
            return False
        columns = products(tables, terms, len(scales)) * scales
        sizes = np.linalg.norm(columns, axis=1)
        columns -= (columns @ self.basis[:known].T) @ self.basis[:known]
        new, triangle = np.linalg.qr(columns.T)
        residual = self.residual - new @ (self.residual @ new)
        leverage = self.leverage + np.einsum("ij,ij->i", new, new)
        needed = ((known + FEW) / (known + len(terms) + FEW)) ** WORTHWHILE
        apart = (np.abs(triangle.diagonal()) > 1e-5 * sizes).all()
        if not (apart and _left_out(residual, leverage) < needed * self.left_out):
            return False
        self.basis[known : known + len(terms)] = new.T
        self.terms = self.terms + terms
        self.residual = residual
        self.leverage = leverage
        return True

    def _add(self, term: Index, column: Array) -> bool:
        basis = self.basis[: len(self.terms)]
        column = column - (basis @ column) @ basis
        column /= np.linalg.norm(column)
        residual = self.residual - (column @ self.residual) * column
        leverage = self.leverage + column**2
        if not _left_out(residual, leverage) < self.left_out:
            return False
        self.basis[len(self.terms)] = column
        self.residual = residual
        self.leverage = leverage
        self.terms.append(term)
        return True


def _left_out(residual: Array, leverage: Array) -> float:
    return float(np.linalg.norm(residual / np.maximum(1 - leverage, 1e-6)))


def _short_list(
    tables: Tables, singles: list[tuple[int, int]], rows: Array, state: _Selection, scales: Array
) -> tuple[list[Index], int]:
    """The new terms that correlate best with the residual, and how many were screened."""
    leading = [(pair,) for pair in singles if pair[0] < PAIRED and pair[1] == 1]
    parents = list(dict.fromkeys([*state.terms, *leading]))
    columns = products(tables, parents, len(scales)) * scales
    known = set(state.terms)
    steps = [k for k, (_, degree) in enumerate(singles) if degree <= 2]
    alone = _gains(columns[:1], rows, state)
    paired = _gains(columns[1:], rows[steps], state)
    gains = np.append(alone, paired)
    candidates = dict[Index, None]()
    best = np.flatnonzero(gains >= np.quantile(gains, max(1 - 4 * SHORT_LIST / len(gains), 0)))
    for place in best[np.argsort(-gains[best], kind="stable")][: 4 * SHORT_LIST].tolist():
        if place < len(singles):
            parent = 0
            (m, degree) = singles[place]
        else:
            parent, step = divmod(place - len(singles), len(steps))
            parent = parent + 1
            (m, degree) = singles[steps[step]]
        term = shifted(parents[parent], m, degree)
        if dict(term)[m] < len(tables[m]) and term not in known:
            candidates[term] = None
        if len(candidates) == SHORT_LIST:
            break
    return list(candidates), gains.size


def _gains(columns: Array, rows: Array, state: _Selection) -> Array:
    """For the product of each column and each row, the share of the residual along it."""
    overlaps = (columns * (state.residual / np.linalg.norm(state.residual))) @ rows.T
    gains = overlaps**2 / ((columns * columns) @ (rows * rows).T + 1e-300)
    return gains.astype(np.float32)  # so that rounding does not order equal ones
