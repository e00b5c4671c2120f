"""What a quadrature rule may overlook on a simplex, bounded by interval arithmetic.

A rule can be trusted where the data are *tame*: each condition is decided, and the argument of
each function stays within a span over which that function has no narrow feature. Any other data
are split into a tame function and a bounded deviation. Arrays broadcast to (pieces, batch).
"""

from collections import Counter
from functools import cache, lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..elements.pieces import BERNSTEIN, Pieces, bernstein, exponents
from ..elements.rules import Rule, simplex_rule
from ..expressions import graph
from ..expressions.graph import COMPARISONS, ZERO, Node, X
from ..expressions.intervals import TAME_DEGREE, Interval, enclose, is_tame, slope
from ..sparse_grid.polynomials import Array
from .blocks import ROUNDING, Block
from .diffusion import Field, minus
from .enclosures import inside

FLAT_SPAN = 3.0  # of the t in a bump exp(-1 / t): it then spans as much as a tame Gaussian does
STRAIGHT = 1 / 16  # of its range: a switch that bends less has no extremum in a piece


class Enclosure(NamedTuple):
    """Bounds of a function, which is within ``gap`` of a tame one but on ``share`` of a piece."""

    low: Any
    high: Any
    gap: Any = 0.0
    share: Any = 0.0


class Linear(NamedTuple):
    """A function is within ``bend`` of the linear one with these (corners, ...) values."""

    corners: Array
    bend: Any


class Survey:
    """Enclosures on some pieces, at the (batch, M) parameters. It needs no communication."""

    def __init__(self, pieces: Pieces, y: Array) -> None:
        self.pieces, self._y = pieces, y
        self._degrees = tuple(f.element.degree for f in pieces.level.data)
        self._blocks: dict[int, Block] = {}
        self._polynomials: dict[Node, tuple[Interval, Linear]] = {}
        self._known: dict[Node, Enclosure] = {}
        self._linear: dict[Node, Linear] = {}

    def __call__(self, field: Field) -> Enclosure:
        """A field's (pieces, batch) enclosure. It is infinite where the field may be."""
        pieces, sums = self.pieces, np.zeros((4, len(self.pieces.cells), len(self._y)))
        with np.errstate(all="ignore"):
            for region, node in field:
                flags = inside(pieces.level, region, pieces.facet)[pieces.cells, None]
                for row, part in zip(sums, self._enclosure(node), strict=True):
                    row += np.where(flags, part, 0)
        return Enclosure(sums[0], sums[1], sums[2], np.minimum(sums[3], 1))

    def estimated(self, field: Field) -> Enclosure:
        """The same, but finite: a part with a pole counts as tame, with its sampled range."""
        return _Sampled(self)(field)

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
                found = Enclosure(*[np.asarray(value, dtype=float)] * 2)
            elif not node.args:
                found = Enclosure(*self._polynomial(node)[0])
            else:
                low, high, gap, share = self._operation(node)
                if node.op == "add" and _degree(node, self._degrees) <= BERNSTEIN:
                    tight = self._polynomial(node)[0]
                    low, high = np.fmax(low, tight[0]), np.fmin(high, tight[1])
                varies = high != low
                found = Enclosure(low, high, np.fmin(gap, np.abs(high - low)), share * varies)
            self._known[node] = found
        return self._known[node]

    def _operation(self, node: Node) -> Enclosure:
        if node.op in COMPARISONS:
            low, high, share = self._sign(minus(*node.args))
            # Where a switch only touches zero, it does so on a set without measure.
            low, high = (
                np.where((low == 0) & (high > 0), high, low),
                np.where((high == 0) & (low < 0), low, high),
            )
            return Enclosure(*enclose(node.op, (low, high), (0.0, 0.0)), 0.0, share)
        if node.op == "where":
            return self._conditional(node)
        args = [self._enclosure(arg) for arg in node.args]
        ranges, share = [arg[:2] for arg in args], np.asarray(sum(arg.share for arg in args))
        gap = np.asarray(sum(arg.gap for arg in args))
        if node.op == "multiply":  # as a square, x * x is seen to be positive
            counts = Counter(node.args).items()
            ranges = [enclose("power", self._enclosure(a)[:2], (n, n)) for a, n in counts]
            if np.any(gap):
                gap = reduce(_times, [(_largest(arg), arg.gap) for arg in args])[1]
        elif node.op in ("abs", "min", "max"):
            gap = gap + self._kink(node)
        elif node.op not in ("add", "&&", "||", "!"):
            if node.op == "atan2":  # it jumps where its first argument changes sign
                low, high, _ = self._sign(node.args[0])
                tiny = np.finfo(float).tiny
                low, high = (
                    np.where(low == 0, tiny, low),
                    np.where(high == 0, np.where(low < 0, -tiny, tiny), high),
                )
                ranges[0] = low, high
            degree = _degree(node, self._degrees)
            tame = degree <= TAME_DEGREE or is_tame(node.op, *ranges)
            if np.any(gap):
                fixed = not any(arg.depends & X for arg in node.args[1:])
                steepest = _largest(slope(node.op, *ranges)) if fixed else np.inf
                gap = _product(gap, steepest)
            gap = np.where(tame, gap, np.inf)
        return Enclosure(*enclose(node.op, *ranges), gap, share)

    def _conditional(self, node: Node) -> Enclosure:
        if (t := _flat_argument(node)) is not None:
            low, high, gap, share = self._enclosure(t)
            gap = np.where(high - low <= FLAT_SPAN, gap, np.inf)
            low, high = (np.exp(-1 / np.maximum(end, 1e-300)) for end in (low, high))
            return Enclosure(low, high, gap, share)
        test = self._enclosure(node.args[0])
        first, second = (self._branch(node.args[0], node.args[1 + k], k == 0) for k in range(2))
        gap, share = (
            np.maximum(np.where(test.high, a, 0), np.where(test.low, 0, b))
            for a, b in zip(first[2:], second[2:], strict=True)
        )
        bounds = enclose("where", test[:2], first[:2], second[:2])
        return Enclosure(*bounds, gap, share + test.share)

    def _branch(self, test: Node, node: Node, holds: bool) -> Enclosure:
        """A branch, where it is taken. This bounds conditional(t > 1, 1 / t, 0)."""
        if test.op not in ("<", "<=", ">", ">=") or not test.depends & node.depends & X:
            return self._enclosure(node)
        small, large = test.args if test.op.startswith("<") == holds else test.args[::-1]
        a, b = self._enclosure(small), self._enclosure(large)
        within = Survey(self.pieces, self._y)
        within._blocks, within._polynomials = self._blocks, self._polynomials
        if small.depends & X:
            within._known[small] = a._replace(high=np.clip(b.high, a.low, a.high))
        if large.depends & X:
            within._known[large] = b._replace(low=np.clip(a.low, b.low, b.high))
        return within._enclosure(node)

    def _sign(self, switch: Node) -> tuple[Array, Array, Array]:
        """A switch's bounds, and the largest share of a piece that has the rarer sign."""
        (low, high, _, _), (corners, bend) = self._enclosure(switch), self._linearised(switch)
        least, most = corners.min(axis=0), corners.max(axis=0)
        low, high = np.fmax(low, least - bend), np.fmin(high, most + bend)
        # Rounding is forgiven only where it moves the interface little. At an extremum of the
        # switch it could stand for a layer as thick as its square root.
        noise = np.where(bend <= STRAIGHT * (most - least), ROUNDING * self._size(switch), 0)
        low, high = (
            np.where((low >= -noise) & (high > noise), np.maximum(low, 0), low),
            np.where((high <= noise) & (low < -noise), np.minimum(high, 0), high),
        )
        # The rarer sign is confined to a slab along one facet, of this relative thickness.
        thickness = (bend + np.minimum(-least, most)) / (most - least)
        share = np.fmin((self.pieces.shapes.shape[1] - 1) * np.abs(thickness), 1)
        return low, high, np.where((low >= 0) | (high <= 0), 0, share)

    def _kink(self, node: Node) -> Array:
        """How far abs, min or max can be from its commoner branch."""
        low, high, _ = self._sign(_switch(node))
        return np.maximum(np.minimum(-low, high), 0) * (2 if node.op == "abs" else 1)

    def _linearised(self, node: Node) -> Linear:
        if node not in self._linear:
            low, high, _, _ = self._enclosure(node)
            corners, bend = self._linear_rule(node)
            lost = ~np.isfinite(bend + corners.sum(axis=0))
            self._linear[node] = Linear(
                np.where(lost, (low + high) / 2, corners), np.where(lost, (high - low) / 2, bend)
            )
        return self._linear[node]

    def _linear_rule(self, node: Node) -> Linear:
        if not node.depends & X:
            return Linear(np.reshape(self._enclosure(node).low, (1, 1, -1)), 0.0)
        if not node.args or _degree(node, self._degrees) <= BERNSTEIN:
            return self._polynomial(node)[1]
        if node.op == "where":
            test, (a, b) = self._enclosure(node.args[0]), map(self._linearised, node.args[1:])
            bend = np.where(test.low, a.bend, np.where(test.high, np.inf, b.bend))
            return Linear(np.where(test.low, a.corners, b.corners), bend)
        args = [self._linearised(arg) for arg in node.args]
        if node.op == "multiply":
            return reduce(_linear_product, args)
        corners = graph.OPERATIONS[node.op](*(arg.corners for arg in args))
        bend = np.asarray(sum(arg.bend for arg in args))
        if node.op in ("abs", "min", "max"):
            bend = bend + self._kink(node)
        elif node.op != "add":
            if any(arg.depends & X for arg in node.args[1:]):
                return Linear(corners, np.inf)
            ranges = [self._enclosure(arg)[:2] for arg in node.args]
            low, high = slopes = slope(node.op, *ranges)
            bend = _largest(slopes) * bend + (high - low) * np.ptp(args[0].corners, axis=0) / 4
        return Linear(corners, bend)

    def _polynomial(self, node: Node) -> tuple[Interval, Linear]:
        """Both kinds of bound, from the Bernstein coefficients."""
        if node not in self._polynomials:
            degree = max(int(_degree(node, self._degrees)), 1)
            rule, to_coefficients, vertices = _lattice(self.pieces.shapes.shape[1], degree)
            if degree not in self._blocks:
                self._blocks[degree] = Block(self.pieces, rule)
            values = self._blocks[degree].data([(None, node)], self._y, {}).transpose(1, 0, 2)
            offsets = np.tensordot(to_coefficients, values - values[0], 1)  # a constant stays exact
            bend = np.abs(offsets - np.tensordot(rule.positions, offsets[vertices], 1)).max(axis=0)
            bend *= 1 - len(vertices) ** (1.0 - degree)  # the corners' polynomials take the rest
            noise = ROUNDING * np.abs(offsets).max(axis=0) * degree * (degree - 1)
            bounds = (
                values[0] + offsets.min(axis=0) - noise,
                values[0] + offsets.max(axis=0) + noise,
            )
            self._polynomials[node] = (
                bounds,
                Linear(values[vertices], (bend + noise) * (degree > 1)),
            )
        return self._polynomials[node]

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


class _Sampled(Survey):
    """Keeps a singularity from hiding the narrow features that stand beside it in a formula."""

    def __init__(self, proven: Survey) -> None:
        super().__init__(proven.pieces, proven._y)
        self._proven, self._polynomials = proven, proven._polynomials

    def _enclosure(self, node: Node) -> Enclosure:
        found = self._proven._enclosure(node)
        if np.isfinite(found.high - found.low).all():
            return found
        if node not in self._known:
            rule = simplex_rule(self.pieces.shapes.shape[1] - 1, 4)
            values = Block(self.pieces, rule).data([(None, node)], self._y, {})
            values = np.nan_to_num(values, posinf=0, neginf=0) + np.zeros((1, 1, 1))
            others = [Enclosure(values.min(axis=1), values.max(axis=1))]
            if node.op != "where":  # a branch must not be sampled where it is not taken
                others.insert(0, super()._enclosure(node))
            for other in others:
                kept = np.isfinite(found.high - found.low)
                found = Enclosure(*map(partial(np.where, kept), found, other))
            self._known[node] = found
        return self._known[node]


def _flat_argument(node: Node) -> Node | None:
    """The t of conditional(t > 0, exp(-1 / t), 0). This is smooth, and its slope is below one."""
    test, minus_one = node.args[0], graph.number(-1)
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
    """The size and the gap of a product, from those of its factors."""
    return _product(a[0], b[0]), _product(a[0], b[1]) + _product(a[1], b[0])


def _linear_product(a: Linear, b: Linear) -> Linear:
    sizes = [np.abs(part.corners).max(axis=0) for part in (a, b)]
    # The product of two linear functions differs from its interpolant by a covariance.
    bend = np.ptp(a.corners, axis=0) * np.ptp(b.corners, axis=0) / 4
    return Linear(a.corners * b.corners, bend + sizes[0] * b.bend + (sizes[1] + b.bend) * a.bend)


@cache
def _lattice(corners: int, degree: int) -> tuple[Rule, Array, np.ndarray]:
    """Points, the map from a polynomial's values there to its coefficients, and the corners."""
    points = exponents(corners, degree) / degree
    inverse = np.linalg.inv(bernstein(degree, points))
    return Rule(points, np.ones(len(points))), inverse, points.argmax(axis=0)


@lru_cache(4096)
def _degree(node: Node, data: tuple[int, ...]) -> float:
    """The degree in x, given those of the data functions; infinite if there is a branch in x."""
    if any(switch.depends & X for switch in node.switches):
        return np.inf

    def of_leaf(leaf: Node) -> int:
        if leaf.op == "data":
            return max(data[leaf.value[0]] - bool(leaf.value[2]), 0)
        return leaf.op == "x"

    return graph.degree(node, of_leaf)


def is_polynomial(field: Field, pieces: Pieces) -> bool:
    """Whether a field is tame on any simplex, so that it needs no survey."""
    data = tuple(f.element.degree for f in pieces.level.data)
    return all(_degree(node, data) <= TAME_DEGREE for _, node in field)
