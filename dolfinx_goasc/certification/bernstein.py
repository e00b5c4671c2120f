"""Bounds of the polynomial parts of a graph on simplices, from their Bernstein coefficients."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..elements.pieces import Pieces, bernstein_lattice
from ..elements.rules import Rule
from ..expressions import graph
from ..expressions.graph import Node, X
from ..expressions.intervals import RESOLVED_DEGREE, Interval
from .diffusion import DataFunction
from .quadrature_block import ROUNDING, QuadratureBlock


class LinearEnclosure(NamedTuple):
    """A function is within ``nonlinearity`` of the linear one with these (corners, ...) values."""

    corners: Array
    nonlinearity: Any


class BernsteinBounds:
    """Bounds of polynomials on some pieces, at (batch, M) parameters. It needs no communication."""

    def __init__(self, pieces: Pieces, y: Array) -> None:
        self.pieces = pieces
        self._y = y
        self._degrees = tuple(f.element.degree for f in pieces.level.data)
        self._blocks: dict[int, QuadratureBlock] = {}
        self._known: dict[Node, tuple[Interval, LinearEnclosure]] = {}

    def degree(self, node: Node) -> float:
        """A graph's degree in x; infinite if it is no polynomial."""
        return _degree(node, self._degrees)

    def __call__(self, node: Node) -> tuple[Interval, LinearEnclosure]:
        """A polynomial's (pieces, batch) range, and its distance from a linear function."""
        if node not in self._known:
            degree = max(int(self.degree(node)), 1)
            rule, to_coefficients, vertices = _lattice(self.pieces.shapes.shape[1], degree)
            if degree not in self._blocks:
                self._blocks[degree] = QuadratureBlock(self.pieces, rule)
            values = self._blocks[degree].data([(None, node)], self._y, {}).transpose(1, 0, 2)
            offsets = np.tensordot(to_coefficients, values - values[0], 1)  # a constant stays exact
            linear = np.tensordot(rule.positions, offsets[vertices], 1)
            nonlinearity = np.abs(offsets - linear).max(axis=0)
            # The corners' polynomials take the rest.
            nonlinearity *= 1 - len(vertices) ** (1.0 - degree)
            noise = ROUNDING * np.abs(offsets).max(axis=0) * degree * (degree - 1)
            low = values[0] + offsets.min(axis=0)
            high = values[0] + offsets.max(axis=0)
            self._known[node] = (
                (low - noise, high + noise),
                LinearEnclosure(values[vertices], (nonlinearity + noise) * (degree > 1)),
            )
        return self._known[node]


def linear_product(a: LinearEnclosure, b: LinearEnclosure) -> LinearEnclosure:
    """The enclosure of the product of two functions."""
    sizes = [np.abs(part.corners).max(axis=0) for part in (a, b)]
    # The product of two linear functions differs from its interpolant by a covariance.
    nonlinearity = np.ptp(a.corners, axis=0) * np.ptp(b.corners, axis=0) / 4
    return LinearEnclosure(
        a.corners * b.corners,
        nonlinearity + sizes[0] * b.nonlinearity + (sizes[1] + b.nonlinearity) * a.nonlinearity,
    )


@cache
def _lattice(corners: int, degree: int) -> tuple[Rule, Array, np.ndarray]:
    """Points, the map from a polynomial's values there to its coefficients, and the corners."""
    points, to_coefficients = bernstein_lattice(corners, degree)
    return Rule(points, np.ones(len(points))), to_coefficients.T, points.argmax(axis=0)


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


def is_polynomial(function: DataFunction, pieces: Pieces) -> bool:
    """Whether a function is a polynomial of low degree, and so is resolved on any simplex."""
    data = tuple(f.element.degree for f in pieces.level.data)
    return all(_degree(node, data) <= RESOLVED_DEGREE for _, node in function)
