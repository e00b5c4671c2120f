"""The sign of a switch, in terms of the signs of smooth functions.

The zeros of a switch need not be a smooth surface: |x| - c has two sheets, however close, and x y
has a crossing. Each sheet is the zero set of a smooth function, called a *surface* here. A mesh
can follow those one at a time.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial, reduce

from . import graph
from .graph import COMPARISONS, ONE, ZERO, Node, X, add, apply, multiply, number

MAX_VARIANTS = 2000  # a sum of n absolute values has 2ⁿ sheets

# Increasing functions, with their ranges.
INVERSES: dict[str, tuple[float, float, Callable[[float], float]]] = {
    "sqrt": (0, math.inf, lambda c: c * c),
    "exp": (0, math.inf, math.log),
    "tanh": (-1, 1, math.atanh),
}

Combination = dict[Node, float]  # Σ coefficient × node


class _TooManyError(Exception):
    pass


@lru_cache(4096)
def sign_graph(switch: Node) -> Node | None:
    """The switch's sign, as a graph whose leaves are ``sign`` nodes; ``None`` if too large."""
    try:
        return _Signs()(switch)
    except (_TooManyError, RecursionError):
        return None


def crease(node: Node) -> Node | None:
    """For a root of a sum of squares, which has a kink, a sign graph that is zero only there."""
    if not (node.op == "sqrt" or (node.op == "power" and not _whole(node.args[1]))):
        return None
    terms = _combination(node.args[0])
    roots = [root for root in map(_square_root, terms) if root and root.depends & X]
    if not 0 < len(roots) == len(terms) or any(root.switches for root in roots):
        return None
    signs = (apply("abs", _Signs()(root)) for root in roots)
    return reduce(partial(apply, "max"), signs) if min(terms.values()) > 0 else None


def sign_of(surface: Node) -> Node:
    """The leaf that stands for a surface's sign."""
    return Node("sign", value=surface.key, about=surface)


def surfaces(signs: Node) -> list[Node]:
    """The surfaces of a sign graph that vary in space."""
    candidates = (node.about for node in graph.walk([signs]) if node.about)
    return [surface for surface in candidates if surface.depends & X]


class _Signs:
    def __init__(self) -> None:
        self._known: dict[Node, Node] = {}

    def __call__(self, switch: Node) -> Node:
        if switch not in self._known:
            if len(self._known) > MAX_VARIANTS:
                raise _TooManyError
            self._known[switch] = self._sign(_combination(switch))
        return self._known[switch]

    def _sign(self, terms: Combination) -> Node:
        varying = sorted((node for node in terms if node != ONE), key=lambda node: node.key)
        if not varying:
            return number(_signum(terms.get(ONE, 0)))
        rules = self._product, self._extremum, self._inverse, self._branch, self._squares
        for rule in (*rules, self._angle):
            if any(node.depends & X for node in varying) and (sign := rule(terms)):
                return sign
        lead = terms[varying[0]]  # scaled, so that a surface is known however it was written
        surface = _sum({node: c / lead for node, c in terms.items()})
        return multiply(number(_signum(lead)), sign_of(surface))

    def _product(self, terms: Combination) -> Node | None:
        (node, c), *others = terms.items()
        if not others and node.op == "multiply":
            return multiply(number(_signum(c)), *map(self, node.args))
        if not others and node.op == "power" and (n := _whole(node.args[1])):
            return multiply(number(_signum(c)), *[self(node.args[0])] * (2 - n % 2))
        return None

    def _extremum(self, terms: Combination) -> Node | None:
        """The sign of max(a, b) + c is the greater of those of a + c and b + c."""
        for node, c in terms.items():
            if node.op in ("abs", "min", "max") and node.depends & X:
                rest = _sum({other: d for other, d in terms.items() if other != node})
                signs = [self(add(rest, multiply(number(c), a))) for a in _alternatives(node)]
                return apply("max" if (node.op != "min") == (c > 0) else "min", *signs)
        return None

    def _inverse(self, terms: Combination) -> Node | None:
        """The sign of f(a) - c is that of a - f⁻¹(c), if f increases."""
        node, *others = (node for node in terms if node != ONE)
        if others or node.op not in INVERSES:
            return None
        level = -terms.get(ONE, 0) / terms[node]
        (low, high, inverse) = INVERSES[node.op]
        if not low < level < high:
            return None if low == level else number(_signum(terms[node] * (low - level)))
        difference = add(node.args[0], number(-inverse(level)))
        return multiply(number(_signum(terms[node])), self(difference))

    def _branch(self, terms: Combination) -> Node | None:
        """Any other branch is decided first."""
        whole = _sum(terms)
        for node in graph.walk([whole]):
            if node.op in ("abs", "min", "max", "where") and node.depends & X:
                if node.op == "where":
                    test = self._condition(node.args[0])
                else:
                    test = apply("<" if node.op == "min" else ">", self(graph.switch(node)), ZERO)
                variants = (graph.substituted(whole, {node: a}) for a in _alternatives(node))
                return apply("where", test, *map(self, variants))
        return None

    def _condition(self, test: Node) -> Node:
        if test.op in COMPARISONS:
            return apply(test.op, self(graph.switch(test)), ZERO)
        return apply(test.op, *map(self._condition, test.args)) if test.args else test

    def _squares(self, terms: Combination) -> Node | None:
        """The sign of a² - b² is that of |a| - |b|."""
        roots = [_square_root(node) for node in terms]
        if len(terms) != 2 or math.prod(terms.values()) > 0 or not (roots[0] and roots[1]):
            return None
        factors = (math.copysign(math.sqrt(abs(c)), c) for c in terms.values())
        pairs = zip(factors, filter(None, roots), strict=True)
        return self(add(*(multiply(number(c), apply("abs", root)) for c, root in pairs)))

    def _angle(self, terms: Combination) -> Node | None:
        """A sector is bounded by two planes."""
        node, *others = (node for node in terms if node != ONE)
        if others or node.op != "atan2":
            return None
        (p, q) = node.args
        angle = -terms.get(ONE, 0) / terms[node]
        if abs(angle) >= math.pi:
            return number(_signum(-angle * terms[node]))
        ray = add(multiply(number(math.cos(angle)), p), multiply(number(-math.sin(angle)), q))
        sides = apply("min" if angle > 0 else "max", self(p), self(ray))
        return multiply(number(_signum(terms[node])), sides)


def _combination(node: Node) -> Combination:
    """The node with its sums opened and its numerical factors taken out."""
    stack, terms = [(node, 1.0)], {}  # type: ignore[var-annotated]
    while stack:
        node, c = stack.pop()
        numbers = [arg.value for arg in node.args if arg.op == "number"]
        if node.op == "add":
            stack += [(arg, c) for arg in node.args]
        elif node.op == "multiply" and numbers:
            stack.append((multiply(*(a for a in node.args if a.op != "number")), c * numbers[0]))
        elif node.op == "number":
            terms[ONE] = terms.get(ONE, 0) + c * node.value
        else:
            terms[node] = terms.get(node, 0) + c
    return {node: c for node, c in terms.items() if c}


def _sum(terms: Combination) -> Node:
    return add(*(multiply(number(c), node) for node, c in terms.items()))


def _alternatives(node: Node) -> tuple[Node, ...]:
    return (
        (node.args[0], multiply(number(-1), node.args[0])) if node.op == "abs" else node.args[-2:]
    )


def _square_root(node: Node) -> Node | None:
    if node == ONE:
        return ONE
    if node.op == "power" and (n := _whole(node.args[1])) > 0 and n % 2 == 0:
        return node.args[0] if n == 2 else apply("power", node.args[0], number(n // 2))
    if node.op == "multiply" and node.args[::2] == node.args[1::2]:
        return multiply(*node.args[::2])
    return None


def _whole(node: Node) -> int:
    """The node's value if that is an integer, and otherwise 0."""
    return int(node.value) if node.op == "number" and node.value.is_integer() else 0


def _signum(value: float) -> int:
    return (value > 0) - (value < 0)
