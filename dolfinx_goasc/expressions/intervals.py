"""Interval arithmetic on the operations of a graph. Rounding is not directed."""

from collections import Counter
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .graph import OPERATIONS, Node

Interval = tuple[Any, Any]
"""Lower and upper ends, as arrays. A condition's say whether it must hold, and whether it may."""

# The increasing functions, with their domains.
INCREASING = {
    **dict.fromkeys(["exp", "erf", "sinh", "tanh", "atan"], (-np.inf, np.inf)),
    **dict.fromkeys(["ln", "sqrt"], (0.0, np.inf)),
    "asin": (-1.0, 1.0),
}
_SIGMOID_SLOPES = {
    "tanh": lambda t: np.cosh(np.minimum(t, 300)) ** -2,
    "erf": lambda t: 2 / np.sqrt(np.pi) * np.exp(-t * t),
    "atan": lambda t: 1 / (1 + t * t),
}
# How far the operand of a resolved function may range: by a difference, or away from a singularity
# at zero by a factor. The lowest two rules of `certify` then disagree if the finer one is wrong.
SPAN, RATIO = 6.0, 8.0
RESOLVED_DEGREE = 16  # a polynomial of higher degree can be a spike


def enclose(op: str, *args: Interval) -> Interval:
    """An interval that holds the operation's value for all operands in theirs."""
    with np.errstate(all="ignore"):
        low, high = _enclose(op, *args)
    return np.fmax(low, -np.inf, dtype=float), np.fmin(high, np.inf, dtype=float)  # for any NaN


def operands(node: Node, bounds: Callable[[Node], Interval]) -> list[Interval]:
    """Those for ``enclose``. A repeated factor counts as a power, so a square is not negative."""
    if node.op != "multiply":
        return [bounds(arg) for arg in node.args]
    return [
        enclose("power", bounds(factor), (n, n)) if n > 1 else bounds(factor)
        for factor, n in Counter(node.args).items()
    ]


class Enclosures:
    """The map from a graph to its bounds, given those of its leaves. It keeps what it finds.

    A recursive closure would be a reference cycle, and would keep any mesh behind the leaves.
    """

    def __init__(self, of_leaf: Callable[[Node], Interval]) -> None:
        self._of_leaf = of_leaf
        self._known: dict[Node, Interval] = {}

    def __call__(self, node: Node) -> Interval:
        """The least and the greatest values, or wider bounds."""
        if not node.args:
            return (node.value, node.value) if node.op == "number" else self._of_leaf(node)
        if node not in self._known:
            self._known[node] = enclose(node.op, *operands(node, self))
        return self._known[node]


def _enclose(op: str, *args: Interval) -> Interval:
    low, high = args[0]
    function = OPERATIONS[op]
    match op:
        case "add" | "min" | "max" | "&&" | "||":
            return function(*(a[0] for a in args)), function(*(a[1] for a in args))
        case _ if op in INCREASING:
            return function(np.clip(low, *INCREASING[op])), function(np.clip(high, *INCREASING[op]))
        case "multiply":
            return reduce(_product, args)
        case "power":
            return _power(*args)
        case "abs":
            return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
        case "cosh":
            return tuple(map(np.cosh, _enclose("abs", args[0])))
        case "acos":
            return np.arccos(np.clip(high, -1, 1)), np.arccos(np.clip(low, -1, 1))
        case "sin":
            return _cosine(low - np.pi / 2, high - np.pi / 2)
        case "cos":
            return _cosine(low, high)
        case "tan":
            pole = _meets(low, high, np.pi / 2, np.pi)
            return np.where(pole, -np.inf, np.tan(low)), np.where(pole, np.inf, np.tan(high))
        case "atan2":
            corners = np.broadcast_arrays(*(np.arctan2(a, b) for a in args[0] for b in args[1]))
            cut = (low <= 0) & (high >= 0) & (args[1][0] <= 0)
            return np.where(cut, -np.pi, np.min(corners, 0)), np.where(
                cut, np.pi, np.max(corners, 0)
            )
        case "where":
            (a, b), (c, d) = args[1:]
            return (
                np.where(low, a, np.where(high, np.minimum(a, c), c)),
                np.where(low, b, np.where(high, np.maximum(b, d), d)),
            )
        case "!":
            return 1 - high, 1 - low
        case "<" | "<=":
            return function(high, args[1][0]), function(low, args[1][1])
        case ">" | ">=":
            return function(low, args[1][1]), function(high, args[1][0])
        case "==":
            return _enclose("&&", _enclose("<=", *args), _enclose(">=", *args))
        case "!=":
            return _enclose("||", _enclose("<", *args), _enclose(">", *args))
    return -np.inf, np.inf


def slope(op: str, argument: Interval, *others: Interval) -> Interval:
    """Bounds of a smooth function's derivative by its first operand; infinite if none are known."""
    minus = (-1.0, -1.0)
    (low, high) = argument
    match op:
        case "exp":
            return enclose("exp", argument)
        case "sin" | "sinh" | "cosh":
            return enclose({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[op], argument)
        case "cos":
            return enclose("multiply", minus, enclose("sin", argument))
        case "ln":
            return enclose("power", argument, minus)
        case "sqrt":
            return slope("power", argument, (0.5, 0.5))
        case "power":
            lowered = enclose("power", argument, (others[0][0] - 1, others[0][1] - 1))
            return enclose("multiply", others[0], lowered)
        case "tanh" | "erf" | "atan":  # their slopes fall with the distance from zero
            near, far = enclose("abs", argument)
            return _SIGMOID_SLOPES[op](far), _SIGMOID_SLOPES[op](near)
    return np.full(np.shape(low + high), -np.inf), np.inf


def is_resolved(op: str, argument: Interval, *others: Interval) -> Any:
    """Whether a smooth function has no feature that is narrow beside its operands' intervals."""
    with np.errstate(all="ignore"):
        (low, high) = argument
        (near, far) = enclose("abs", argument)
        match op:
            case "exp" | "sinh" | "cosh":
                return high - low <= SPAN
            case "sin" | "cos":
                return high - low <= 2 * SPAN
            case "tanh" | "erf":
                return high - low <= SPAN / 2
            case "atan":
                return high - low <= SPAN / 2 * np.maximum(near, 1)
            case "ln" | "sqrt":
                return far <= RATIO * near
            case "power":
                logarithm = enclose("multiply", enclose("ln", (near, far)), others[0])
                return (far <= RATIO * near) & is_resolved("exp", logarithm)
            case "asin" | "acos":
                return high - low <= RATIO * (1 - far)
            case "tan":
                return is_resolved("ln", enclose("cos", argument))
            case "atan2":
                angles = enclose(op, argument, *others)
                return angles[1] - angles[0] <= np.pi / 2
    return False


def _product(first: Interval, second: Interval) -> Interval:
    # Zero times an infinite end is NaN, which may be skipped: the other corners span the range.
    corners = [np.multiply(a, b) for a in first for b in second]
    return reduce(np.fmin, corners), reduce(np.fmax, corners)


def _power(base: Interval, exponent: Interval) -> Interval:
    n = exponent[0]
    if np.ndim(n) or n != exponent[1] or not float(n).is_integer():
        low, high = _enclose("exp", _product(_enclose("ln", base), exponent))
        # The logarithm misses the powers of a negative base at whole exponents, and 0 ** 0.
        unbounded = (base[0] < 0) & (np.floor(exponent[1]) >= n)
        unbounded = unbounded | (base[1] == 0) & (n <= 0) & (exponent[1] >= 0)
        return np.where(unbounded, -np.inf, low), np.where(unbounded, np.inf, high)
    low, high = (np.power(end, abs(n)) for end in (base if n % 2 else _enclose("abs", base)))
    if n >= 0:
        return low, high
    pole = (low < 0) & (high > 0)
    return np.where(pole | (high == 0), -np.inf, 1 / high), np.where(
        pole | (low == 0), np.inf, 1 / low
    )


def _cosine(low: Any, high: Any) -> Interval:
    a = np.cos(low)
    b = np.cos(high)
    return (
        np.where(_meets(low, high, np.pi, 2 * np.pi), -1, np.minimum(a, b)),
        np.where(_meets(low, high, 0, 2 * np.pi), 1, np.maximum(a, b)),
    )


def _meets(low: Any, high: Any, point: float, period: float) -> Any:
    """Whether the interval holds the point, up to whole periods."""
    return np.ceil((low - point) / period) <= np.floor((high - point) / period)
