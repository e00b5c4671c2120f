"""Bounds of a graph on simplices. Sampling could miss a dip; these cannot."""

from functools import cache, partial
from itertools import product
from math import factorial

import numpy as np

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import Node, Y
from ..expressions.intervals import Interval, enclose, operands
from ..meshes.level import Level
from ..meshes.simplices import opposite, split_edges
from .sites import Sites, State

BERNSTEIN = 4  # polynomials up to this degree are bounded whole, by their Bernstein coefficients


class Pieces:
    """Simplices within local cells, or within one local ``facet`` of each.

    Attributes:
        shapes: The (n, corners, vertices) barycentric coordinates of their corners.
    """

    def __init__(
        self, level: Level, cells: np.ndarray, shapes: Array, facet: int | None = None
    ) -> None:
        self.level = level
        self.cells = cells
        self.shapes = shapes
        self.facet = facet
        self._fixed: dict[Node, Interval] = {}

    @classmethod
    def whole(
        cls, level: Level, cells: np.ndarray | None = None, facet: int | None = None
    ) -> "Pieces":
        """The cells themselves, by default all owned ones; or one facet of each."""
        cells = np.arange(level.owned) if cells is None else cells
        corners = np.eye(level.dim + 1)
        if facet is not None:
            corners = np.delete(corners, opposite(level.dim)[facet], axis=0)
        return cls(level, cells, np.tile(corners, (len(cells), 1, 1)), facet)

    @property
    def dim(self) -> int:
        """The pieces' own dimension."""
        return int(self.shapes.shape[1] - 1)

    def subset(self, rows: np.ndarray) -> "Pieces":
        """Some of the pieces."""
        return Pieces(self.level, self.cells[rows], self.shapes[rows], self.facet)

    def centres(self) -> "Pieces":
        """The pieces, each shrunk to a point."""
        points = np.broadcast_to(self.shapes.mean(axis=1, keepdims=True), self.shapes.shape)
        return Pieces(self.level, self.cells, points, self.facet)

    def bisected(self, rows: np.ndarray) -> "Pieces":
        """All pieces, after halving the longest edge of some. The new halves go last."""
        a, b = np.triu_indices(self.shapes.shape[1], 1)
        corners = self.shapes[rows] @ self.level.corners[self.cells[rows]]
        longest = np.linalg.norm(corners[:, a] - corners[:, b], axis=2).argmax(axis=1)
        shapes = split_edges(self.shapes, rows, a[longest], b[longest], 0.5)
        return Pieces(self.level, np.append(self.cells, self.cells[rows]), shapes, self.facet)

    def tangents(self) -> Array:
        """The (pieces, gdim, gdim) projections onto the pieces' own planes."""
        corners = self.shapes @ self.level.corners[self.cells]
        frames = np.linalg.qr((corners[:, 1:] - corners[:, :1]).mT).Q
        return frames @ frames.mT

    def values(self, node: Node, positions: Array, y: Array) -> Array:
        """A graph's (pieces, k) values at (k, corners) barycentric positions in each piece."""
        sites = Sites(self.level, self.cells, positions @ self.shapes, self.facet)
        return np.broadcast_to(sites.values([node], State(y))[0], sites.shape)

    def bounds(self, node: Node, low: Array, high: Array) -> Array:
        """A graph's (2, pieces) bounds, for parameters between two (M,) corners."""
        ends = self.enclose(node, low[None], high[None], {})
        return np.array([np.broadcast_to(end, (len(self.cells), 1))[:, 0] for end in ends])

    def enclose(self, node: Node, low: Array, high: Array, known: dict[Node, Interval]) -> Interval:
        """Both bounds of a graph, which broadcast to (pieces, boxes).

        Args:
            node: A graph that is free of the solution.
            low: The (boxes, M) lower corners of boxes of parameters.
            high: Their upper corners.
            known: Shares work between calls with the same boxes.
        """
        if node.op == "number":
            return node.value, node.value
        if node.op == "y":
            return low[:, node.value], high[:, node.value]
        memo = known if node.depends & Y else self._fixed
        if node not in memo:
            degree = np.inf if node.depends & Y else degree_in_space(node, self.level)
            polynomial = degree <= BERNSTEIN and not node.switches
            if not node.args or (polynomial and degree <= 1):
                # A formula has no bounds, and those of an interpolant stand in.
                memo[node] = self._polynomial(node, int(min(degree, BERNSTEIN)))
            else:
                bounds = partial(self.enclose, low=low, high=high, known=known)
                memo[node] = enclose(node.op, *operands(node, bounds))
            if node.args and polynomial and degree > 1:
                # These are tighter as a rule, but do not know that a square is positive.
                least, most = self._polynomial(node, int(degree))
                memo[node] = np.maximum(least, memo[node][0]), np.minimum(most, memo[node][1])
        return memo[node]

    def _polynomial(self, node: Node, degree: int) -> Interval:
        lattice, to_coefficients = bernstein_lattice(self.shapes.shape[1], max(degree, 1))
        coefficients = self.values(node, lattice, np.empty(0)) @ to_coefficients
        return coefficients.min(axis=1, keepdims=True), coefficients.max(axis=1, keepdims=True)


def degree_in_space(node: Node, level: Level) -> float:
    """The polynomial degree on a cell, branch by branch; infinite if there is none."""

    def of_leaf(leaf: Node) -> float:
        if leaf.op == "data":
            return max(level.data[leaf.value[0]].element.degree - bool(leaf.value[2]), 0)
        return np.inf if leaf.op == "formula" else leaf.op == "x"

    return graph.degree(node, of_leaf)


@cache
def exponents(vertices: int, degree: int) -> np.ndarray:
    """The multi-indices of this total degree, in lexicographic order."""
    return np.array([a for a in product(range(degree + 1), repeat=vertices) if sum(a) == degree])


def bernstein(degree: int, positions: Array) -> Array:
    """The Bernstein polynomials at (k, vertices) positions, in the order of ``exponents``."""
    powers = exponents(positions.shape[1], degree)
    counts = [factorial(degree) / np.prod([factorial(a) for a in row]) for row in powers]
    return np.array(counts) * np.prod(positions[:, None] ** powers, axis=2)


@cache
def bernstein_lattice(corners: int, degree: int) -> tuple[Array, Array]:
    """Barycentric points, and the map from a polynomial's values there to its coefficients."""
    points = exponents(corners, degree) / degree
    return points, np.linalg.inv(bernstein(degree, points)).T
