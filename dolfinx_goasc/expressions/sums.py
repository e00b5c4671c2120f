"""Long UFL sums, such as a random field's series, which would overflow UFL's recursion."""

from collections.abc import Sequence

from ufl import classes
from ufl.core.expr import Expr


def balanced(root: Expr) -> Expr:
    """The expression with its long sums as balanced trees, on which UFL's recursion is shallow."""
    done: dict[int, Expr] = {}
    stack = [root]
    while stack:
        expr = stack[-1]
        operands = summands(expr) if isinstance(expr, classes.Sum) else expr.ufl_operands
        if pending := [operand for operand in operands if id(operand) not in done]:
            stack += pending
            continue
        stack.pop()
        new = [done[id(operand)] for operand in operands]
        same = all(a is b for a, b in zip(new, operands, strict=True))
        if same and len(new) <= 8:
            done[id(expr)] = expr
        elif isinstance(expr, classes.Sum):
            done[id(expr)] = tree_sum(new)
        else:
            done[id(expr)] = expr if same else expr._ufl_expr_reconstruct_(*new)
    return done[id(root)]


def tree_sum(terms: Sequence[Expr]) -> Expr:
    """The sum of the terms, as a balanced tree."""
    half = len(terms) // 2
    return tree_sum(terms[:half]) + tree_sum(terms[half:]) if half else terms[0]


def summands(expr: Expr) -> list[Expr]:
    """The terms of a sum, however it is nested."""
    stack = [expr]
    terms = []
    seen = set()
    while stack:
        # A sum that occurs twice stays whole, or repeated doubling would blow up.
        if isinstance(top := stack.pop(), classes.Sum) and id(top) not in seen:
            seen.add(id(top))
            stack += top.ufl_operands
        else:
            terms.append(top)
    return terms
