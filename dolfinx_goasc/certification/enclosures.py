"""Proven bounds of the data on each cell. Sampling could miss a dip; these cannot."""

from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from ..model import graph
from ..model.graph import Node, X, Y
from ..sparse_grid.laws import Law
from ..sparse_grid.polynomials import Array
from ..spatial.level import Level
from ..spatial.sites import Sites, State
from .diffusion import Field
from .elements import bernstein, exponents
from .intervals import Interval, enclose

BERNSTEIN = 4  # polynomials up to this degree are bounded whole, by their Bernstein coefficients
BISECTIONS = 40  # in a search for a positive bound
PAIRS = 200_000  # of pieces and boxes of parameters, at which that search gives up
LOOSE = 0.25  # a piece is bisected if its bound is below this share of the value at its centre
LOOSE_BISECTIONS = 4  # few, because at a jump no bisection helps


class Pieces:
    """Simplices within owned cells, given by (n, vertices, vertices) barycentric coordinates."""

    def __init__(self, level: Level, cells: np.ndarray, shapes: Array) -> None:
        self.level, self.cells, self.shapes = level, cells, shapes
        self._fixed: dict[Node, Interval] = {}

    @classmethod
    def whole(cls, level: Level) -> "Pieces":
        """The owned cells themselves."""
        return cls(
            level, np.arange(level.owned), np.tile(np.eye(level.dim + 1), (level.owned, 1, 1))
        )

    def subset(self, rows: np.ndarray) -> "Pieces":
        """Some of the pieces."""
        return Pieces(self.level, self.cells[rows], self.shapes[rows])

    def centres(self) -> "Pieces":
        """The pieces, each shrunk to a point."""
        points = np.broadcast_to(self.shapes.mean(axis=1, keepdims=True), self.shapes.shape)
        return Pieces(self.level, self.cells, points)

    def bisected(self, rows: np.ndarray) -> "Pieces":
        """All pieces, after halving the longest edge of some."""
        a, b = np.triu_indices(self.level.dim + 1, 1)
        corners = self.shapes[rows] @ self.level.corners[self.cells[rows]]
        longest = np.linalg.norm(corners[:, a] - corners[:, b], axis=2).argmax(axis=1)
        a, b, added = a[longest], b[longest], len(self.cells) + np.arange(len(rows))
        shapes = np.concatenate([self.shapes, self.shapes[rows]])
        shapes[rows, a] = shapes[added, b] = (shapes[rows, a] + shapes[rows, b]) / 2
        return Pieces(self.level, np.append(self.cells, self.cells[rows]), shapes)

    def lower(self, field: Field, low: Array, high: Array) -> Array:
        """(pieces, boxes) lower bounds, for boxes of parameters with (boxes, M) corners."""
        bounds, known = np.zeros((len(self.cells), len(low))), {}  # type: ignore[var-annotated]
        for region, node in field if len(self.cells) else ():
            flags = inside(self.level, region)[self.cells, None]
            bounds += np.where(flags, self.enclose(node, low, high, known)[0], 0)
        return bounds

    def enclose(self, node: Node, low: Array, high: Array, known: dict[Node, Interval]) -> Interval:
        """Both bounds of a graph. ``known`` shares work between calls with the same boxes."""
        if node.op == "number":
            return node.value, node.value
        if node.op == "y":
            return low[:, node.value], high[:, node.value]
        memo = known if node.depends & Y else self._fixed
        if node not in memo:
            degree = np.inf if node.depends & Y else degree_in_space(node, self.level)
            if not node.args or (degree <= BERNSTEIN and not node.switches):
                memo[node] = self._polynomial(node, int(degree))
            elif node.op == "multiply":
                # As a square, y * y is seen to be positive.
                factors = [
                    (self.enclose(arg, low, high, known), n)
                    for arg, n in Counter(node.args).items()
                ]
                powers = [enclose("power", f, (n, n)) if n > 1 else f for f, n in factors]
                memo[node] = enclose("multiply", *powers)
            else:
                args = [self.enclose(arg, low, high, known) for arg in node.args]
                memo[node] = enclose(node.op, *args)
        return memo[node]

    def _polynomial(self, node: Node, degree: int) -> Interval:
        lattice, to_coefficients = _lattice(self.level.dim, max(degree, 1))
        sites = Sites(self.level, self.cells, lattice @ self.shapes)
        values = np.broadcast_to(sites.values([node], State(np.empty(0)))[0], sites.shape)
        coefficients = values @ to_coefficients
        return coefficients.min(axis=1, keepdims=True), coefficients.max(axis=1, keepdims=True)


class Floor:
    """Lower bounds of a positive field on the owned cells. It needs no communication.

    Args:
        level, field: The mesh and the field.
        y: (n, M) typical parameters, at which the bounds are made reasonably tight.
    """

    def __init__(self, level: Level, field: Field, y: Array) -> None:
        self._field, pieces = field, Pieces.whole(level)
        for step in range(BISECTIONS):
            share = LOOSE if step < LOOSE_BISECTIONS else 0
            loose = pieces.lower(field, y, y) <= share * pieces.centres().lower(field, y, y)
            rows = np.flatnonzero(loose.any(axis=1))
            if not 0 < len(rows) * len(y) < PAIRS:
                break
            pieces = pieces.bisected(rows)
        self._pieces = pieces

    def __call__(self, y: Array) -> Array:
        """The (cells, batch) bounds at (batch, M) parameters. One that fails is not positive."""
        pieces, floor = self._pieces, np.full((self._pieces.level.owned, len(y)), np.inf)
        for _ in range(BISECTIONS):
            bounds = pieces.lower(self._field, y, y)
            failed = (bounds <= 0).any(axis=1)
            np.minimum.at(floor, pieces.cells[~failed], bounds[~failed])
            if not 0 < failed.sum() * len(y) < PAIRS:
                break
            pieces = pieces.subset(failed).bisected(np.arange(failed.sum()))
        return np.zeros_like(floor) if failed.any() else floor


def exceeds(level: Level, field: Field, laws: Sequence[Law], bound: float, reach: float) -> bool:
    """Whether branch and bound proves ``field >= bound`` on the owned cells.

    The parameters range over their quantiles for normal scores up to ``reach``, which may be
    infinite.
    """
    nodes = list(graph.walk(node for _, node in field))
    variables = sorted(node.value for node in nodes if node.op == "y")
    in_space, pieces = any(node.depends & X for node in nodes), Pieces.whole(level)
    scores = np.tile([[[-reach]], [[reach]]], (1, 1, len(laws)))  # (ends, boxes, M)
    for step in range(BISECTIONS):
        ends = np.zeros(scores.shape)
        for m in variables:
            ends[:, :, m] = laws[m].quantiles(scores[:, :, m])
        failed = ~(pieces.lower(field, *ends) >= bound)
        if not failed.any():
            return True
        pieces, scores = pieces.subset(failed.any(axis=1)), scores[:, failed.any(axis=0)]
        if len(pieces.cells) * scores.shape[1] > PAIRS:
            break
        if variables and (step % 2 or not in_space):
            m = variables[step // (1 + in_space) % len(variables)]
            left, right = scores.copy(), scores.copy()
            left[1, :, m] = right[0, :, m] = special.ndtri(
                special.ndtr(scores[:, :, m]).mean(axis=0)
            )
            scores = np.concatenate([left, right], axis=1)
        elif in_space:
            pieces = pieces.bisected(np.arange(len(pieces.cells)))
    return False


def inside(level: Level, region: int | None, facet: int | None = None) -> np.ndarray:
    """Which owned cells lie in a region, or have this local facet in it."""
    if facet is not None:
        return level.facets(region)[: level.owned, facet]
    flags = np.zeros(level.owned, dtype=bool)
    flags[level.cells(region)] = True
    return flags


def has_value_in_cells(node: Node) -> bool:
    """Whether a graph is free of facet normals, which ``Pieces`` cannot enclose."""
    return all(part.op != "normal" for part in graph.walk([node]))


def degree_in_space(node: Node, level: Level) -> float:
    """The polynomial degree on a cell, branch by branch; infinite if there is none."""

    def of_leaf(leaf: Node) -> int:
        if leaf.op == "data":
            return max(level.data[leaf.value[0]].element.degree - bool(leaf.value[2]), 0)
        return leaf.op == "x"

    return graph.degree(node, of_leaf)


@cache
def _lattice(dim: int, degree: int) -> tuple[Array, Array]:
    """Barycentric points, and the map from a polynomial's values there to its coefficients."""
    points = exponents(dim + 1, degree) / degree
    return points, np.linalg.inv(bernstein(degree, points)).T
