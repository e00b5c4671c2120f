"""The largest input that is taken. Beyond it a run would end late, out of memory or of stack."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ufl.core.expr import Expr

MOST_VARIABLES = 100_000  # a hundred times the longest series in the benchmarks
MOST_GOALS = 5_000  # and as many integrals: a sample holds each, so memory grows as the square
MOST_DEPTH = 500  # above the 330 nested products that Python's default stack can lower
FRAMES = 20  # of Python's stack for each level: up to five, for a second derivative's four levels


def require_few_variables(count: int) -> None:
    """Refuse too many scalar random variables."""
    if count > MOST_VARIABLES:
        raise ValueError(
            f"There are {count:,} random variables, and the limit is {MOST_VARIABLES:,}. Describe "
            "a field by its leading modes, as karhunen_loeve does."
        )


def require_few_goals(count: int, what: str = "goals") -> None:
    """Refuse too many goals, or too many integrals in them."""
    if count > MOST_GOALS:
        raise ValueError(
            f"There are {count:,} {what}, and the limit is {MOST_GOALS:,}. Share them among "
            "several runs, or read many values from result.solution."
        )


def require_shallow(root: Expr) -> None:
    """Refuse an expression that is nested too deeply. Its long sums must be balanced already."""
    depths: dict[int, int] = {}
    stack = [root]
    while stack:
        operands = stack[-1].ufl_operands
        if pending := [operand for operand in operands if id(operand) not in depths]:
            stack += pending
            continue
        depths[id(stack.pop())] = max((1 + depths[id(operand)] for operand in operands), default=0)
    if depths[id(root)] > MOST_DEPTH:
        raise ValueError(
            f"An expression is nested {depths[id(root)]:,} operations deep, and the limit is "
            f"{MOST_DEPTH}. A sum may be of any length, so write a table as a sum of conditionals, "
            "or give a function of position by formula(V, function)."
        )


@contextmanager
def deep_stack() -> Iterator[None]:
    """Let UFL and the graphs recurse through any expression that is within the limit."""
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(before + FRAMES * MOST_DEPTH)
    try:
        yield
    finally:
        sys.setrecursionlimit(before)
