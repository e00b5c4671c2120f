"""From UFL to scalar graphs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr
from ufl.pullback import SymmetricPullback

from .graph import ONE, ZERO, Node, add, apply, collect, multiply, number
from .sums import summands


class Slot(NamedTuple):
    """A factor that is a test (0) or trial (1) function: its value (0) or an x-derivative."""

    argument: int
    component: int
    derivative: int


Terms = dict[tuple[Slot, ...], Node]
"""An integrand as a sum of weights, each times the product of its slots."""

NAMES = {
    classes.Power: "power",
    classes.Abs: "abs",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.Atan2: "atan2",
    classes.NotCondition: "!",
}
LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


class UnsupportedError(Exception):
    """The expression has no graph, and must be left to the form compiler."""


class Lowering:
    """Lowers the expressions of one problem. Constants that are not random become numbers.

    Args:
        columns: Numbers the ``y`` leaves: a constant's columns, or ``None`` if it is not random.
        unknown: The function that becomes the ``u`` leaves.
        functions: Numbers the ``data`` leaves.
        formulas: Numbers the ``formula`` leaves.
        integrals: Numbers the ``integral`` leaves.
    """

    def __init__(
        self,
        columns: Callable[[ufl.Constant], np.ndarray | None],
        unknown: ufl.Coefficient,
        functions: Sequence[ufl.Coefficient],
        formulas: Sequence[ufl.Coefficient],
        integrals: Sequence[ufl.Constant],
    ) -> None:
        self._columns = columns
        self._unknown = unknown
        self._functions = {f: k for k, f in enumerate(functions)}
        self._formulas = {f: k for k, f in enumerate(formulas)}
        self._integrals = {j: k for k, j in enumerate(integrals)}
        self._memo: dict[tuple[Expr, tuple[int, ...], tuple[int, ...]], Terms] = {}

    def terms(self, expr: Expr, component: tuple[int, ...] = ()) -> Terms:
        """One component of an expression."""
        return self._visit(expr, component, {})

    def scalar(self, expr: Expr, component: tuple[int, ...] = ()) -> Node:
        """One component of an expression that holds no test or trial function."""
        return _plain(self.terms(expr, component))

    def _visit(self, expr: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Terms:
        key = expr, component, tuple(bound[i] for i in expr.ufl_free_indices)
        if (terms := self._memo.get(key)) is None:
            terms = self._memo[key] = self._lower(expr, component, bound)
        return terms

    def _lower(self, expr: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Terms:
        operands = expr.ufl_operands

        def visit(operand: Expr, at: tuple[int, ...] = ()) -> Terms:
            return self._visit(operand, at, bound)

        match expr:
            case classes.Indexed():
                at = [
                    int(i) if isinstance(i, classes.FixedIndex) else bound[i.count()]
                    for i in operands[1]
                ]
                return visit(operands[0], tuple(at))
            case classes.ComponentTensor():
                names = [i.count() for i in operands[1]]
                return self._visit(
                    operands[0], (), bound | dict(zip(names, component, strict=True))
                )
            case classes.ListTensor():
                return visit(operands[component[0]], component[1:])
            case classes.IndexSum():
                name = operands[1][0].count()
                return _sum(
                    [
                        self._visit(operands[0], component, bound | {name: i})
                        for i in range(expr.dimension())
                    ]
                )
            case classes.Sum():
                return _sum([visit(term, component) for term in summands(expr)])
            case classes.Product():
                return _product(visit(operands[0]), visit(operands[1]))
            case classes.Division():
                inverse = apply("power", _plain(visit(operands[1])), number(-1))
                return _product(visit(operands[0], component), {(): inverse})
            case classes.Conditional():
                test = _plain(visit(operands[0]))
                first = visit(operands[1], component)
                second = visit(operands[2], component)
                return collect(
                    (slots, apply("where", test, first.get(slots, ZERO), second.get(slots, ZERO)))
                    for slots in first | second
                )
            case classes.Variable() | classes.Conj() | classes.Real():
                return visit(operands[0], component)
            case classes.Grad() if isinstance(operands[0], classes.FormArgument):
                return self._function(operands[0], component[:-1], 1 + component[-1])
            case classes.FormArgument():
                return self._function(expr, component, 0)
            case classes.Terminal():
                return collect([((), self._terminal(expr, component))])
            case classes.MathFunction() | classes.BinaryCondition():
                name = expr._name
            case _ if type(expr) in NAMES:
                name = NAMES[type(expr)]
            case _:
                # UFL expands only what it must: its passes are slow on a series of many terms.
                if (expanded := apply_derivatives(apply_algebra_lowering(expr))) == expr:
                    raise UnsupportedError(type(expr).__name__)
                return visit(expanded, component)
        return collect([((), apply(name, *(_plain(visit(o, component)) for o in operands)))])

    def _function(self, f: Expr, component: tuple[int, ...], derivative: int) -> Terms:
        if isinstance(f.ufl_element().pullback, SymmetricPullback) and f not in self._formulas:
            flat = f.ufl_element().pullback._symmetry[component]
        else:
            flat = int(np.ravel_multi_index(component, f.ufl_shape)) if component else 0
        if isinstance(f, classes.Argument):
            return {(Slot(f.number(), flat, derivative),): ONE}
        if f == self._unknown:
            return {(): Node("u", value=(flat, derivative))}
        if f in self._formulas:
            return {(): Node("formula", value=(self._formulas[f], flat, derivative))}
        if f not in self._functions:
            raise UnsupportedError(f"A function in {f.ufl_element()}")
        return {(): Node("data", value=(self._functions[f], flat, derivative))}

    def _terminal(self, expr: Expr, component: tuple[int, ...]) -> Node:
        match expr:
            case classes.Zero():
                return ZERO
            case classes.RealValue():
                return number(expr.value())
            case classes.Identity():
                return number(component[0] == component[1])
            case classes.SpatialCoordinate():
                return Node("x", value=component[0])
            case classes.FacetNormal():
                return Node("normal", value=component[0])
            case classes.Constant() if expr in self._integrals:
                return Node("integral", value=self._integrals[expr])
            case classes.Constant():
                if (columns := self._columns(expr)) is None:
                    return number(np.asarray(expr.value)[component])
                return Node("y", value=int(columns[component]))
        raise UnsupportedError(type(expr).__name__)


class Outlining(Lowering):
    """Lowers anything, roughly: enough to find an integrand's interfaces and weigh their errors.

    Second derivatives are dropped, and any other factor without a graph is a ``size`` leaf, which
    stands for a power of the cell's diameter.
    """

    def _lower(self, expr: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Terms:
        if isinstance(expr, classes.Restricted):
            return self._visit(expr.ufl_operands[0], component, bound)
        try:
            return super()._lower(expr, component, bound)
        except UnsupportedError:
            if isinstance(expr, classes.Grad):
                return {}
            return {(): Node("size", value=int(isinstance(expr, LENGTHS)))}


def _sum(parts: Sequence[Terms]) -> Terms:
    return collect(pair for part in parts for pair in part.items())


def _product(first: Terms, second: Terms) -> Terms:
    return collect(
        (tuple(sorted(s + t)), multiply(v, w)) for s, v in first.items() for t, w in second.items()
    )


def _plain(terms: Terms) -> Node:
    if any(terms):
        raise ValueError("A form is not linear in its test and trial functions.")
    return add(*terms.values())
