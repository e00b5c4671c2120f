"""UFL in which a cell of a fitted mesh can be told on which side of an interface it lies.

Between a curve and its chord, a comparison's true outcome is not that of the cell's side. Each
fixed comparison therefore gets a flag per cell: 1 if it is to hold, -1 if not, and 0 for the truth.

With the true coefficient, the sliver of a stiff material between chord and arc would stiffen the
whole cell, and the error would grow with the contrast.
"""

from functools import reduce

import basix.ufl
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..expressions.graph import COMPARISONS, Node, X
from ..model.model import Model

PARTIAL = classes.Sqrt, classes.Ln, classes.Power, classes.Acos, classes.Asin


def with_flags(integrand: Expr, model: Model) -> tuple[Expr, ufl.Coefficient | None, list[Node]]:
    """The new integrand, the function that holds the flags, and each component's comparison.

    The integrand must have a graph, and its derivatives must be expanded.
    """
    parts = list(unique_post_traversal(integrand))
    nodes = {e: model.lowering.scalar(e) for e in parts if isinstance(e, classes.BinaryCondition)}
    nodes = {e: node for e, node in nodes.items() if node.op in COMPARISONS and node.depends == X}
    if not (tests := list(dict.fromkeys(nodes.values()))):
        return integrand, None, []
    element = basix.ufl.element("DG", model.mesh.basix_cell(), 0, shape=(len(tests),))
    flags = ufl.Coefficient(ufl.FunctionSpace(model.mesh.ufl_domain(), element))

    new: dict[Expr, Expr] = {}
    for expr in parts:
        operands = [new.get(operand, operand) for operand in expr.ufl_operands]
        if expr in nodes:
            flag = flags[tests.index(nodes[expr])]
            new[expr] = ufl.Or(flag > 0.5, ufl.And(flag > -0.5, expr))
        elif any(operand in new for operand in expr.ufl_operands):
            if isinstance(expr, classes.Conditional):
                operands[0] = _where_defined(expr.ufl_operands[0], *operands)
            new[expr] = expr._ufl_expr_reconstruct_(*operands)
    return new[integrand], flags, tests


def _where_defined(true: Expr, flagged: Expr, first: Expr, second: Expr) -> Expr:
    """The flagged condition, but the true one where the flagged branch has no value.

    A branch need not have one beyond its curve, as the root of r - R has not.
    """
    if (defined := _is_defined(first)) is not None:
        flagged = ufl.And(flagged, ufl.Or(defined, true))
    if (defined := _is_defined(second)) is not None:
        flagged = ufl.Or(flagged, ufl.And(ufl.Not(defined), true))
    return flagged


def _is_defined(branch: Expr) -> Expr | None:
    partial = (e for e in unique_post_traversal(branch) if isinstance(e, PARTIAL))
    tests = [abs(e) < 1e300 for e in partial if not _is_whole_power(e)]
    return reduce(ufl.And, tests) if tests else None


def _is_whole_power(expr: Expr) -> bool:
    return isinstance(expr, classes.Power) and isinstance(expr.ufl_operands[1], classes.IntValue)
