"""Points in simplices, at which data and fields are evaluated for a batch of parameters."""

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..elements.pieces import Pieces
from ..elements.rules import Rule
from ..elements.sites import SERIES, Sites, State
from ..expressions import graph
from ..expressions.graph import Node, X, Y
from .diffusion import DataFunction
from .expansions import legendre, simplex_measures
from .support import inside

ROUNDING = 8 * np.finfo(float).eps  # of a coordinate or a sum, relative to the size of its terms


class QuadratureBlock:
    """One rule on some pieces. Values have shape (pieces, k, batch), or broadcast to it.

    Args:
        group: Pieces of cells, or of facets.
        rule: In the barycentric coordinates of a piece.
        degree: That of the expansions which are evaluated here.
        rows: The pieces of the group that make up this block.
    """

    def __init__(
        self, group: Pieces, rule: Rule, degree: int = 0, rows: slice = slice(0, None)
    ) -> None:
        self.group = group
        self.rows = rows
        pieces = group.subset(np.arange(len(group.cells))[rows])
        self.pieces = pieces
        self.cells = pieces.cells
        self.facet = pieces.facet
        self._rule = rule
        self._degree = degree
        shapes = pieces.shapes
        alike = len(shapes) and (shapes == shapes[0]).all()  # whole cells share their tables
        positions = rule.positions @ (shapes[0] if alike else shapes)
        self._sites = _Sites(pieces.level, self.cells, positions, self.facet)
        self._fixed: dict[Node, Array] = {}
        self._modes: dict[Node, Array] = {}
        self._masks: dict[int, np.ndarray] = {}

    @cached_property
    def weights(self) -> Array:
        """The (pieces, 1, k) weights."""
        return measures(self.pieces)[:, None, None] * self._rule.weights

    @cached_property
    def rounding(self) -> Array:
        """The (pieces, 1) share of each piece that rounding of the coordinates leaves uncertain."""
        corners = self.pieces.shapes @ self.pieces.level.corners[self.cells]
        sides = sum(simplex_measures(np.delete(corners, i, 1)) for i in range(corners.shape[1]))
        uncertainty = ROUNDING * np.abs(corners).max(axis=(1, 2)) * sides
        return (uncertainty / np.maximum(measures(self.pieces), uncertainty + 1e-300))[:, None]

    @cached_property
    def basis(self) -> Array:
        """The expansions' basis, as (k, polynomials), or with a first axis for cut pieces."""
        return legendre(self._degree, self._sites.positions)

    def weight_of_slab(self, share: Array) -> Array:
        """The most that the rule gives to a slab along a facet, with this share of a piece."""
        positions = self._rule.positions
        weights = self._rule.weights
        thickness = share[..., None] / (positions.shape[1] - 1)
        return np.max([(column <= thickness) @ weights for column in positions.T], axis=0)

    def values(self, expansion: Array) -> Array:
        """The (pieces, components, k, batch) values of an expansion on all owned cells."""
        return self.basis[..., None, :, :] @ expansion[self.cells]

    def integral(self, values: Array) -> Array:
        """The (pieces, batch) integrals."""
        return (self.weights @ values)[:, 0]

    def moments(self, values: Any) -> Array:
        """The (pieces, polynomials, batch or 1) integrals against the expansions' basis."""
        return self.basis.mT @ (self.weights.mT * values)

    def data(self, function: DataFunction, y: Array, known: dict[Node, Any]) -> Any:
        """A function at the (batch, M) parameters. ``known`` shares work between calls at these."""
        terms = []
        for region, node in function:
            with np.errstate(all="ignore"):  # a branch that is not taken may overflow
                values = self._value(node, y, known)
            if region is not None:
                if region not in self._masks:
                    flags = inside(self.pieces.level, region, self.facet)
                    self._masks[region] = flags[self.cells]
                values = np.where(self._masks[region][:, None, None], values, 0)
            terms.append(values)
        return sum(terms[1:], terms[0]) if terms else 0.0

    def _value(self, node: Node, y: Array, known: dict[Node, Any]) -> Any:
        if not node.depends & X:
            return graph.evaluate(node, known, lambda leaf: y[:, leaf.value])
        if not node.depends & Y:
            if node not in self._fixed:
                self._fixed[node] = self._tabulated(node)[:, :, None]
            return self._fixed[node]
        if node not in known:
            if node.op == "add" and len(terms := node.products or {}) >= SERIES:
                if node not in self._modes:
                    self._modes[node] = np.stack(list(map(self._tabulated, terms.values())), -1)
                factors = [np.broadcast_to(self._value(f, y, known), len(y)) for f in terms]
                known[node] = self._modes[node] @ np.array(factors, dtype=float)
            else:
                args = [self._value(arg, y, known) for arg in node.args]
                known[node] = graph.OPERATIONS[node.op](*args)
        return known[node]

    def _tabulated(self, node: Node) -> Array:
        return np.broadcast_to(self._sites.values([node], State(np.empty(0)))[0], self._sites.shape)


class _Sites(Sites):
    @cached_property
    def x(self) -> Array:
        """Measured from a vertex of the facet, so that x[0] >= 1 holds all along x[0] = 1."""
        corners = self.level.corners[self.cells]
        origin = corners[:, [int(self.facet == 0)]]
        return origin + self.positions @ (corners - origin)


def measures(pieces: Pieces) -> Array:
    """The length, area or volume of each piece."""
    corners = pieces.level.corners[pieces.cells]
    shapes = pieces.shapes
    if pieces.facet is not None:
        corners = np.delete(corners, pieces.facet, 1)
        shapes = np.delete(shapes, pieces.facet, 2)
    return simplex_measures(corners) * np.abs(np.linalg.det(shapes))
