"""A UFL integrand as a sum of terms c(y) w, in which no w holds a random variable."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..expressions import graph
from ..expressions.graph import ONE, Node, U, X, Y
from ..expressions.lowering import UnsupportedError
from ..expressions.sums import summands, tree_sum
from ..model.model import Model

MAX_STORED = 16  # beyond this many terms, summing stored matrices is no faster than assembling

Products = dict[Node, Expr]  # the w of each c


class _InseparableError(Exception):
    """The expression is no short sum of products."""


def separated(integrand: Expr, model: Model) -> Products | None:
    """The terms of an integrand whose derivatives are expanded; ``None`` if it is no such sum."""
    try:
        return _Separation(integrand, model).products(integrand)
    except (_InseparableError, UnsupportedError):
        return None


class _Separation:
    def __init__(self, integrand: Expr, model: Model) -> None:
        self._model = model
        self._known: dict[Expr, Products] = {}
        self._depends: dict[Expr, int] = {}
        for expr in unique_post_traversal(integrand):
            inner = (self._depends[operand] for operand in expr.ufl_operands)
            self._depends[expr] = reduce(or_, inner, self._of_leaf(expr))

    def products(self, expr: Expr) -> Products:
        if expr not in self._known:
            self._known[expr] = self._split(expr)
        return self._known[expr]

    def _of_leaf(self, expr: Expr) -> int:
        if isinstance(expr, classes.Constant):
            return Y * (expr in self._model.parameters)
        if isinstance(expr, classes.FormArgument | classes.GeometricQuantity):
            return U if expr == self._model.unknown else X
        return 0

    def _split(self, expr: Expr) -> Products:
        depends = self._depends[expr]
        operands = expr.ufl_operands
        if depends & U:
            raise _InseparableError
        if not depends & Y:
            return {ONE: expr}
        if not (depends & X or expr.ufl_shape or expr.ufl_free_indices):
            products = self._model.lowering.scalar(expr).products or {}
            return {factor: ufl.as_ufl(weight.value) for factor, weight in products.items()}
        match expr:
            case classes.Constant() if expr.ufl_shape[0] <= MAX_STORED:
                units = np.eye(expr.ufl_shape[0]).tolist()
                leaves = (self._model.lowering.scalar(entry) for entry in expr)
                return dict(zip(leaves, map(ufl.as_vector, units), strict=True))
            case classes.Sum():
                return _collected(p for term in summands(expr) for p in self.products(term).items())
            case classes.Product():
                first, second = (self.products(operand).items() for operand in operands)
                return _collected(
                    (graph.multiply(s, t), classes.Product(v, w))
                    for s, v in first
                    for t, w in second
                )
            case classes.Division() if len(divisor := self.products(operands[1])) == 1:
                ((t, w),) = divisor.items()
                inverse = graph.apply("power", t, graph.number(-1))
                pairs = self.products(operands[0]).items()
                return _collected((graph.multiply(s, inverse), v / w) for s, v in pairs)
            case classes.Variable():
                return self.products(operands[0])
            case classes.Conditional() if not self._depends[operands[0]] & Y:
                return self._linear(expr, [1, 2])
            case classes.ListTensor():
                return self._linear(expr, range(len(operands)))
            case (
                classes.Indexed()
                | classes.ComponentTensor()
                | classes.IndexSum()
                | classes.Restricted()
                | classes.Conj()
            ):
                return self._linear(expr, [0])
        raise _InseparableError

    def _linear(self, expr: Expr, places: Iterable[int]) -> Products:
        """The terms of an operator that is linear in the operands at these places."""
        operands = expr.ufl_operands
        parts = {k: self.products(operands[k]) for k in places}

        def term(factor: Node) -> Expr:
            chosen = (
                parts[k].get(factor, _zero_like(operand)) if k in parts else operand
                for k, operand in enumerate(operands)
            )
            return expr._ufl_expr_reconstruct_(*chosen)

        factors = dict.fromkeys(factor for part in parts.values() for factor in part)
        return _collected((factor, term(factor)) for factor in factors)


def _zero_like(expr: Expr) -> Expr:
    return classes.Zero(expr.ufl_shape, expr.ufl_free_indices, expr.ufl_index_dimensions)


def _collected(pairs: Iterable[tuple[Node, Expr]]) -> Products:
    groups: dict[Node, list[Expr]] = {}
    for factor, term in pairs:
        if not isinstance(term, classes.Zero):
            groups.setdefault(factor, []).append(term)
        if len(groups) > MAX_STORED:
            raise _InseparableError
    return {factor: tree_sum(terms) for factor, terms in groups.items()}
