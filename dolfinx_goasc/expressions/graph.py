"""Scalar expression graphs, which know what each of their parts depends on.

A form is lowered to one such graph for each pair of test and trial derivatives. The graphs tell
what can be tabulated once per mesh, what is a polynomial, and where an integrand switches branch.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, reduce
from hashlib import blake2b
from typing import Any

import numpy as np
from scipy import special

X, Y, U = 1, 2, 4  # a node may depend on position, on the parameters and on the solution
LEAVES = {"y": Y, "u": X | U, "integral": U}
LEAVES |= dict.fromkeys(["x", "normal", "size", "data", "formula"], X)
COMPARISONS = {
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
BRANCHES = "abs", "min", "max", *COMPARISONS
SIGMOIDS = "tanh", "erf", "atan"  # smooth steps: with the branches, they make a function flat
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: reduce(np.add, terms),
    "multiply": lambda *factors: reduce(np.multiply, factors),
    "power": np.power,
    "abs": np.abs,
    "min": np.fmin,  # as in C, which passes over an operand that is not a number
    "max": np.fmax,
    "where": np.where,
    "&&": np.logical_and,
    "||": np.logical_or,
    "!": np.logical_not,
    "ln": np.log,
    "erf": special.erf,
    **{name: getattr(np, name) for name in "sqrt exp cos sin tan cosh sinh tanh".split()},
    **{name: getattr(np, "arc" + name[1:]) for name in "acos asin atan atan2".split()},
    **COMPARISONS,
}
MAX_PRODUCTS = 64  # a product of sums is multiplied out only if it gives no more terms than this


class Node:
    """A leaf with a ``value``, or an operation on ``args``. Equal structure makes equal nodes.

    Attributes:
        about: The graph whose sign a ``sign`` leaf stands for.
        depends: The flags X, Y and U.
        has_branches: Whether it holds a branch, or anything else that may not be smooth.
    """

    def __init__(
        self, op: str, args: tuple["Node", ...] = (), value: Any = None, about: "Node | None" = None
    ) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.about = about
        self.depends: int = LEAVES.get(op, 0)
        self.has_branches: bool = op in (*BRANCHES, "sign", "formula", "sqrt", "power")
        for arg in args:
            self.depends |= arg.depends
            self.has_branches |= arg.has_branches
        text = b"".join([f"{op}{value!r}".encode(), *(arg.key for arg in args)])
        self.key: bytes = blake2b(text, digest_size=16).digest()
        self._hash = int.from_bytes(self.key[:7], "big")

    def __hash__(self) -> int:
        """A hash of the structure, the same in every process."""
        return self._hash

    def __eq__(self, other: object) -> bool:
        """Whether the structure is the same."""
        return isinstance(other, Node) and self.key == other.key

    @cached_property
    def products(self) -> "dict[Node, Node] | None":
        """The node as a sum of c(y) w(x), given as ``{c: w}``; ``None`` if it is no such sum."""
        if self.depends & U:
            return None
        if not self.depends & Y:
            return {ONE: self}
        if self.op == "multiply":
            pairs = [(ONE, ONE)]
            for arg in self.args:
                parts = arg.products
                if parts is None or len(pairs) > 1 < len(parts) > MAX_PRODUCTS / len(pairs):
                    return None
                pairs = [
                    (multiply(s, t), multiply(v, w)) for s, v in pairs for t, w in parts.items()
                ]
            return collect(pairs)
        if not self.depends & X:
            return {self: ONE}
        if self.op == "add":
            pairs = []
            for arg in self.args:
                if arg.products is None:
                    return None
                pairs += arg.products.items()
            return collect(pairs)
        if self.op == "where" and not self.args[0].depends & Y:
            # Each w stays inside its branch, as it need not be a number outside.
            test = self.args[0]
            first = self.args[1].products
            second = self.args[2].products
            if first is not None and second is not None:
                return collect(
                    (t, apply("where", test, first.get(t, ZERO), second.get(t, ZERO)))
                    for t in first | second
                )
        return None

    @cached_property
    def switches(self) -> "tuple[Node, ...]":
        """The expressions at whose zeros this one changes branch."""
        return tuple(dict.fromkeys(switch(node) for node in walk([self]) if node.op in BRANCHES))


def number(value: float) -> Node:
    """A constant."""
    return Node("number", value=float(value) + 0.0)


ZERO, ONE = number(0), number(1)


def add(*terms: Node) -> Node:
    """The flattened sum."""
    return _gathered("add", terms, 0.0, sum)


def multiply(*factors: Node) -> Node:
    """The flattened product."""
    return ZERO if ZERO in factors else _gathered("multiply", factors, 1.0, np.prod)


def _gathered(op: str, operands: Iterable[Node], neutral: float, fold: Callable[..., Any]) -> Node:
    flat = [part for node in operands for part in (node.args if node.op == op else (node,))]
    constant = fold([node.value for node in flat if node.op == "number"])
    args = [node for node in flat if node.op != "number"]
    if constant != neutral or not args:
        args.append(number(constant))
    # Cheap factors first, then a fixed order, so that equal sums are equal nodes.
    args.sort(key=lambda node: (node.depends & X, node.depends, node.key))
    return args[0] if len(args) == 1 else Node(op, tuple(args))


def apply(op: str, *args: Node) -> Node:
    """Any other operation, folded if its operands are numbers."""
    if op == "where" and args[0].op == "number":
        return args[1] if args[0].value else args[2]
    if op == "where" and args[1] == args[2]:
        return args[1]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op](*(arg.value for arg in args)))
    return Node(op, args)


def switch(branch: Node) -> Node:
    """The expression at whose zeros one of the ``BRANCHES`` changes."""
    first, *second = branch.args
    return add(first, multiply(number(-1), *second)) if second else first


def substituted(node: Node, new: dict[Node, Node]) -> Node:
    """The graph with some nodes replaced. ``new`` lists them, and gathers the rest."""
    if node not in new and node.args:
        args = [substituted(arg, new) for arg in node.args]
        gathered = {"add": add, "multiply": multiply}.get(node.op)
        new[node] = gathered(*args) if gathered else apply(node.op, *args)
    return new.get(node, node)


def collect(pairs: Iterable[tuple[Any, Node]]) -> dict[Any, Node]:
    """The sum of the nodes under each key, without those that vanish."""
    groups: dict[Any, list[Node]] = {}
    for key, node in pairs:
        groups.setdefault(key, []).append(node)
    sums = {key: add(*nodes) if len(nodes) > 1 else nodes[0] for key, nodes in groups.items()}
    return {key: node for key, node in sums.items() if node != ZERO}


def walk(roots: Iterable[Node]) -> Iterator[Node]:
    """Each node under the roots, once."""
    stack = list(roots)
    seen = set()
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            stack += node.args
            yield node


def variables(node: Node) -> list[int]:
    """The parameters that a graph involves, in order."""
    return sorted(int(leaf.value) for leaf in walk([node]) if leaf.op == "y")


def degree(node: Node, of_leaf: Callable[[Node], float], excess: float = np.inf) -> float:
    """The polynomial degree, given that of each leaf, and branch by branch.

    What is no polynomial counts as its operand's degree plus ``excess``. UFL's heuristic for
    quadrature takes 2; the default gives an infinite degree.
    """
    return _degree(node, of_leaf, excess, {})


def _degree(
    node: Node, of_leaf: Callable[[Node], float], excess: float, known: dict[Node, float]
) -> float:
    for arg in node.args:
        if arg not in known:
            known[arg] = _degree(arg, of_leaf, excess, known)
    if not (inner := [known[arg] for arg in node.args]):
        return 0 if node.op == "number" else of_leaf(node)
    if node.op == "multiply":
        return sum(inner)
    if node.op in ("add", "abs", "min", "max") or max(inner) == 0:
        return max(inner)
    if node.op == "where":
        return max(inner[1:])
    if node.op == "power" and (exponent := node.args[1]).op == "number":
        if exponent.value > 0 and exponent.value.is_integer():
            return inner[0] * exponent.value
        if exponent.value == -1 and np.isfinite(excess):
            return inner[0]
    return max(inner) + excess


def evaluate(node: Node, known: dict[Node, Any], leaf: Callable[[Node], Any]) -> Any:
    """The node's value. ``leaf`` gives those of the leaves, and ``known`` gathers the rest."""
    if (value := known.get(node)) is None:
        if node.args:
            value = OPERATIONS[node.op](*[evaluate(arg, known, leaf) for arg in node.args])
        else:
            value = node.value if node.op == "number" else leaf(node)
        known[node] = value
    return value
