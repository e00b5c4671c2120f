"""What a quadrature rule may overlook on a simplex, bounded by interval arithmetic.

A rule can be trusted where the data are *resolved*: each condition is decided, and the argument of
each function stays within a span over which that function has no narrow feature. Any other data
are split into a resolved function and a bounded deviation. Arrays broadcast to (pieces, batch).
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..elements.pieces import BERNSTEIN, Pieces
from ..expressions import graph
from ..expressions.graph import COMPARISONS, ZERO, Node, X
from ..expressions.intervals import RESOLVED_DEGREE, enclose, is_resolved, operands, slope
from .bernstein import BernsteinBounds, LinearEnclosure, linear_product
from .diffusion import DataFunction
from .graph_queries import minus
from .quadrature_block import ROUNDING
from .support import inside

FLAT_SPAN = 3.0  # of the t in a bump exp(-1 / t): it then spans as much as a resolved Gaussian
NEARLY_LINEAR = 1 / 16  # of its range: a switch that bends less has no extremum in a piece


class Enclosure(NamedTuple):
    """What is proven of a function on each piece.

    Attributes:
        low, high: Its bounds.
        deviation: How far it can be from a resolved function, outside the minority's part.
        minority: The largest share of the piece on which a condition takes its rarer value.
    """

    low: Any
    high: Any
    deviation: Any = 0.0
    minority: Any = 0.0


class Enclosures:
    """Enclosures on some pieces, at the (batch, M) parameters. It needs no communication."""

    def __init__(self, pieces: Pieces, y: Array, bernstein: BernsteinBounds | None = None) -> None:
        self.pieces = pieces
        self._y = y
        self._bernstein = bernstein or BernsteinBounds(pieces, y)
        self._known: dict[Node, Enclosure] = {}
        self._linear: dict[Node, LinearEnclosure] = {}

    def __call__(self, function: DataFunction) -> Enclosure:
        """A function's (pieces, batch) enclosure. It is infinite where the function may be."""
        pieces = self.pieces
        sums = np.zeros((4, len(self.pieces.cells), len(self._y)))
        with np.errstate(all="ignore"):
            for region, node in function:
                flags = inside(pieces.level, region, pieces.facet)[pieces.cells, None]
                for row, part in zip(sums, self._enclosure(node), strict=True):
                    row += np.where(flags, part, 0)
        return Enclosure(sums[0], sums[1], sums[2], np.minimum(sums[3], 1))

    def at_corners(self, switch: Node) -> Array:
        """The (pieces, corners) values at the first parameters, with zero for mere rounding."""
        with np.errstate(all="ignore"):
            values = self._linearised(switch).corners
            values = np.where(np.abs(values) > ROUNDING * self._size(switch), values, 0)
        shape = self.pieces.shapes.shape[1], len(self.pieces.cells), len(self._y)
        return np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), shape)[:, :, 0].T

    def _enclosure(self, node: Node) -> Enclosure:
        if node not in self._known:
            if not node.depends & X:
                value = graph.evaluate(node, {}, lambda leaf: self._y[:, leaf.value])
                enclosure = Enclosure(*[np.asarray(value, dtype=float)] * 2)
            elif not node.args:
                enclosure = Enclosure(*self._bernstein(node)[0])
            else:
                low, high, deviation, minority = self._operation(node)
                if node.op == "add" and self._bernstein.degree(node) <= BERNSTEIN:
                    tight = self._bernstein(node)[0]
                    low = np.fmax(low, tight[0])
                    high = np.fmin(high, tight[1])
                varies = high != low
                enclosure = Enclosure(
                    low, high, np.fmin(deviation, np.abs(high - low)), minority * varies
                )
            self._known[node] = enclosure
        return self._known[node]

    def _operation(self, node: Node) -> Enclosure:
        if node.op in COMPARISONS:
            low, high, minority = self._sign(minus(*node.args))
            # Where a switch only touches zero, it does so on a set without measure.
            low, high = (
                np.where((low == 0) & (high > 0), high, low),
                np.where((high == 0) & (low < 0), low, high),
            )
            return Enclosure(*enclose(node.op, (low, high), (0.0, 0.0)), 0.0, minority)
        if node.op == "where":
            return self._conditional(node)
        args = [self._enclosure(arg) for arg in node.args]
        ranges = operands(node, lambda arg: self._enclosure(arg)[:2])
        minority = np.asarray(sum(arg.minority for arg in args))
        deviation = np.asarray(sum(arg.deviation for arg in args))
        if node.op == "multiply":
            if np.any(deviation):
                deviation = reduce(_times, [(_largest(arg), arg.deviation) for arg in args])[1]
        elif node.op in ("abs", "min", "max"):
            deviation = deviation + self._kink(node)
        elif node.op not in ("add", "&&", "||", "!"):
            if node.op == "atan2":  # it jumps where its first argument changes sign
                low, high, _ = self._sign(node.args[0])
                tiny = np.finfo(float).tiny
                low, high = (
                    np.where(low == 0, tiny, low),
                    np.where(high == 0, np.where(low < 0, -tiny, tiny), high),
                )
                ranges[0] = low, high
            degree = self._bernstein.degree(node)
            resolved = degree <= RESOLVED_DEGREE or is_resolved(node.op, *ranges)
            if np.any(deviation):
                fixed = not any(arg.depends & X for arg in node.args[1:])
                steepest = _largest(slope(node.op, *ranges)) if fixed else np.inf
                deviation = _product(deviation, steepest)
            deviation = np.where(resolved, deviation, np.inf)
        return Enclosure(*enclose(node.op, *ranges), deviation, minority)

    def _conditional(self, node: Node) -> Enclosure:
        if (t := _flat_argument(node)) is not None:
            low, high, deviation, minority = self._enclosure(t)
            deviation = np.where(high - low <= FLAT_SPAN, deviation, np.inf)
            low, high = (np.exp(-1 / np.maximum(end, 1e-300)) for end in (low, high))
            return Enclosure(low, high, deviation, minority)
        test = self._enclosure(node.args[0])
        first, second = (self._branch(node.args[0], node.args[1 + k], k == 0) for k in range(2))
        deviation, minority = (
            np.maximum(np.where(test.high, a, 0), np.where(test.low, 0, b))
            for a, b in zip(first[2:], second[2:], strict=True)
        )
        bounds = enclose("where", test[:2], first[:2], second[:2])
        return Enclosure(*bounds, deviation, minority + test.minority)

    def _branch(self, test: Node, node: Node, holds: bool) -> Enclosure:
        """A branch, where it is taken. This bounds conditional(t > 1, 1 / t, 0)."""
        if test.op not in ("<", "<=", ">", ">=") or not test.depends & node.depends & X:
            return self._enclosure(node)
        small, large = test.args if test.op.startswith("<") == holds else test.args[::-1]
        a = self._enclosure(small)
        b = self._enclosure(large)
        within = Enclosures(self.pieces, self._y, self._bernstein)
        if small.depends & X:
            within._known[small] = a._replace(high=np.clip(b.high, a.low, a.high))
        if large.depends & X:
            within._known[large] = b._replace(low=np.clip(a.low, b.low, b.high))
        return within._enclosure(node)

    def _sign(self, switch: Node) -> tuple[Array, Array, Array]:
        """A switch's bounds, and the largest share of a piece that has the rarer sign."""
        low, high, _, _ = self._enclosure(switch)
        corners, nonlinearity = self._linearised(switch)
        least = corners.min(axis=0)
        most = corners.max(axis=0)
        low = np.fmax(low, least - nonlinearity)
        high = np.fmin(high, most + nonlinearity)
        # Rounding is forgiven only where it moves the interface little. At an extremum of the
        # switch it could stand for a layer as thick as its square root.
        noise = np.where(
            nonlinearity <= NEARLY_LINEAR * (most - least), ROUNDING * self._size(switch), 0
        )
        low, high = (
            np.where((low >= -noise) & (high > noise), np.maximum(low, 0), low),
            np.where((high <= noise) & (low < -noise), np.minimum(high, 0), high),
        )
        # The rarer sign is confined to a slab along one facet, of this relative thickness.
        thickness = (nonlinearity + np.minimum(-least, most)) / (most - least)
        minority = np.fmin((self.pieces.shapes.shape[1] - 1) * np.abs(thickness), 1)
        return low, high, np.where((low >= 0) | (high <= 0), 0, minority)

    def _kink(self, node: Node) -> Array:
        """How far abs, min or max can be from its commoner branch."""
        low, high, _ = self._sign(_switch(node))
        return np.maximum(np.minimum(-low, high), 0) * (2 if node.op == "abs" else 1)

    def _linearised(self, node: Node) -> LinearEnclosure:
        if node not in self._linear:
            low, high, _, _ = self._enclosure(node)
            corners, nonlinearity = self._linear_rule(node)
            lost = ~np.isfinite(nonlinearity + corners.sum(axis=0))
            self._linear[node] = LinearEnclosure(
                np.where(lost, (low + high) / 2, corners),
                np.where(lost, (high - low) / 2, nonlinearity),
            )
        return self._linear[node]

    def _linear_rule(self, node: Node) -> LinearEnclosure:
        if not node.depends & X:
            return LinearEnclosure(np.reshape(self._enclosure(node).low, (1, 1, -1)), 0.0)
        if not node.args or self._bernstein.degree(node) <= BERNSTEIN:
            return self._bernstein(node)[1]
        if node.op == "where":
            test = self._enclosure(node.args[0])
            (a, b) = map(self._linearised, node.args[1:])
            nonlinearity = np.where(
                test.low, a.nonlinearity, np.where(test.high, np.inf, b.nonlinearity)
            )
            return LinearEnclosure(np.where(test.low, a.corners, b.corners), nonlinearity)
        args = [self._linearised(arg) for arg in node.args]
        if node.op == "multiply":
            return reduce(linear_product, args)
        corners = graph.OPERATIONS[node.op](*(arg.corners for arg in args))
        nonlinearity = np.asarray(sum(arg.nonlinearity for arg in args))
        if node.op in ("abs", "min", "max"):
            nonlinearity = nonlinearity + self._kink(node)
        elif node.op != "add":
            if any(arg.depends & X for arg in node.args[1:]):
                return LinearEnclosure(corners, np.inf)
            ranges = [self._enclosure(arg)[:2] for arg in node.args]
            low, high = slopes = slope(node.op, *ranges)
            nonlinearity = (
                _largest(slopes) * nonlinearity + (high - low) * np.ptp(args[0].corners, axis=0) / 4
            )
        return LinearEnclosure(corners, nonlinearity)

    def _size(self, node: Node) -> Any:
        """What a value would be if nothing in it cancelled: the scale of its rounding error."""
        if node.op == "x":
            corners = self.pieces.level.corners[self.pieces.cells, :, node.value]
            return np.abs(corners).max(axis=1, keepdims=True)
        if node.op in ("add", "abs", "min", "max"):
            return sum(map(self._size, node.args))
        if node.op == "multiply":
            return reduce(np.multiply, map(self._size, node.args))
        return np.nan_to_num(_largest(self._enclosure(node)), posinf=0)


def _flat_argument(node: Node) -> Node | None:
    """The t of conditional(t > 0, exp(-1 / t), 0). This is smooth, and its slope is below one."""
    test = node.args[0]
    minus_one = graph.number(-1)
    if test.op != ">" or test.args[1] != ZERO:
        return None
    rise = graph.apply(
        "exp", graph.multiply(minus_one, graph.apply("power", test.args[0], minus_one))
    )
    return test.args[0] if node.args[1:] == (rise, ZERO) else None


def _switch(node: Node) -> Node:
    return minus(node.args[0], node.args[1] if node.args[1:] else ZERO)


def _largest(bounds: Any) -> Any:
    return np.maximum(np.abs(bounds[0]), np.abs(bounds[1]))


def _product(a: Any, b: Any) -> Any:
    """With zero times infinity as zero."""
    return np.where((a == 0) | (b == 0), 0, a * b)


def _times(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
    """The size and the deviation of a product, from those of its factors."""
    return _product(a[0], b[0]), _product(a[0], b[1]) + _product(a[1], b[0])
