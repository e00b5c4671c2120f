"""A mesh that follows the fixed interfaces, made anew from each mesh of a run.

The run refines a *background* mesh, whose cells keep their shape. Each edge that a surface crosses
is then split at the crossing. A flat surface is followed exactly, and a curved one by chords.
"""

from copy import copy
from typing import Any

import numpy as np

from ..arrays import Array
from ..elements.pieces import Pieces, degree_in_space
from ..elements.rules import simplex_rule
from ..elements.sites import Sites, State
from ..elements.space import lagrange
from ..expressions import graph
from ..expressions.graph import COMPARISONS, Node
from ..expressions.signs import sign_of, surfaces
from ..meshes.level import Fit, Level
from ..meshes.refinement import SMALLEST, as_arrays, rebuilt
from ..parallel import Layout, allgather, fetch
from ..topology import anywhere
from .classification import Interfaces
from .cutting import SLIVER, roots

NEAR = 0.5  # a curve may pass through a cell whose values come within this share of their range
LEVEL_OFFSET = 0.07  # 1/8 for a facet as large as its cell; this is what balances spheres
NO_PARAMETERS = np.empty(0)


def fitted(background: Level, interfaces: Interfaces, layout: Layout) -> Level:
    """The level on which the samples are solved. Collective over the run's ranks."""
    if not (interfaces.fitted or interfaces.cut):
        return background
    smooth = {s for signs in interfaces.followed.values() for s in surfaces(signs)}
    splitter = _Splitter(background)
    first = {}
    curved = []
    for surface in interfaces.fitted:
        # In two dimensions more chords are cheap, and a corner of one stays on its curve.
        if background.dim == 3 and surface in smooth and degree_in_space(surface, background) > 1:
            splitter.offsets[surface] = _bulge(background, surface)
        values = splitter.at_vertices(surface)
        first[surface] = _snapped(values, _ranges(values), SLIVER)
        # A flat surface that passes too near a vertex to be split there is missed by a gap too.
        missed = anywhere(
            background.mesh, first[surface] != _snapped(values, _ranges(values), 1e-13)
        )
        has_data = any(node.op == "data" for node in graph.walk([surface]))  # for the caveat
        if surface in smooth and (missed or has_data or degree_in_space(surface, background) > 1):
            curved.append(surface)
    spans = {
        sign_of(s): _span(first[s], NEAR * (s in curved or s in interfaces.kinks)) for s in smooth
    }
    relevant = interfaces.relevant(background, spans)
    for surface in interfaces.fitted:
        splitter.follow(surface, first.pop(surface), relevant[surface], surface in curved)

    sides = splitter.sides()
    known: dict[Node, Any] = {sign_of(surface): sides[surface] for surface in smooth}
    tests = [node for node in interfaces.followed if node.op in COMPARISONS]
    tables: list[Any] = [splitter.parents + background.first_cell, splitter.shapes]
    for test in tests:
        sign = graph.evaluate(interfaces.followed[test], known, lambda leaf: None)
        tables.append(np.broadcast_to(COMPARISONS[test.op](sign, 0), len(splitter.parents)))
    tables += [np.isin(splitter.points, splitter.lying_on[surface]) for surface in curved]

    level = copy(background)
    if is_split := len(splitter.new) > 0:
        last = background.comm.rank == background.comm.size - 1
        x = np.vstack([splitter.x, splitter.new[: len(splitter.new) * last]])
        ancestors = background.ancestors[splitter.parents]
        level = rebuilt(background.model, layout, x, splitter.points, ancestors)
        tables = fetch(level.comm, tables, level.mesh.topology.original_cell_index[: level.owned])
    parents, shapes, *flags = tables
    level.fit = Fit(
        background if is_split else None,
        parents,
        shapes,
        dict(zip(tests, flags, strict=False)),
        dict(zip(curved, flags[len(tests) :], strict=True)),
        interfaces,
        max((share for s, share in splitter.misses.items() if s not in smooth), default=0.0),
    )
    return level


def unfitted(level: Level) -> Level:
    """A fitted mesh as a background of its own."""
    plain = copy(level)
    plain.fit = None
    return plain


def _bulge(level: Level, surface: Node) -> Array:
    """About how far a function lies below zero on flat facets whose corners are zeros of it.

    Following the function less this, the facets lie on both sides of the surface, and their gaps
    mostly cancel. It is continuous, and the same for parallel surfaces, which keep their distance.

    Returns:
        Its values at the (owned cells, vertices). Collective over the mesh's ranks.
    """
    state = State(NO_PARAMETERS)
    corners = level.corners[: level.owned]
    centres = Sites(level, np.arange(level.owned), simplex_rule(level.dim, 0).positions)
    a, b = np.triu_indices(level.dim + 1, 1)
    with np.errstate(all="ignore"):
        normals = centres.slope(surface, state)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        steps = (corners[:, a] - corners[:, b]) / 10
        steps -= (steps @ normals.mT) * normals
        shifts = np.split(np.hstack([steps, -steps]), 2 * len(a), axis=1)
        ends = np.mean([centres.shifted(s).values([surface], state)[0] for s in shifts], axis=0)
        # The mean of eᵀ H e over the edges' tangential parts e, with H the Hessian.
        bends = 200 * (ends - centres.values([surface], state)[0])
    bends = np.where(np.isfinite(bends), bends, 0)
    space = lagrange(level, 1)
    nodes = space.nodes[: level.owned]
    sums, counts = np.zeros((2, space.size))
    np.add.at(sums, nodes, bends)
    np.add.at(counts, nodes, 1)
    return LEVEL_OFFSET * space.summed(sums)[nodes] / space.summed(counts)[nodes]


def _span(values: Array, near: float) -> tuple[Array, Array]:
    """The least and greatest sign that a function may have in each cell."""
    low = values.min(axis=1)
    high = values.max(axis=1)
    below = low < near * (high - low)
    above = -high < near * (high - low)
    return np.where(below, -1, np.sign(high)), np.where(above, 1, np.sign(low))


class _Splitter:
    """The owned cells of a mesh, as they are split along one surface after another. Collective.

    Attributes:
        x: This rank's slice of the background's points.
        new: The further points, which follow those in the numbering. All ranks have them all.
        points: The (cells, vertices) global point numbers.
        parents, shapes: Each cell's background cell, and its vertices' coordinates in that.
        lying_on: For each curved surface, the numbers of the points on its chords.
        offsets: For some surfaces, what is taken off them at the background's (cells, vertices).
        misses: For each surface, the largest share of a cell by which it passes a vertex of this
            rank that stands in for it.
    """

    def __init__(self, level: Level) -> None:
        self._level = level
        (self.x, self.points) = as_arrays(level.mesh)
        self._count = level.mesh.geometry.index_map().size_global
        self.new = self.x[:0]
        self.parents = np.arange(level.owned)
        self.shapes = Pieces.whole(level).shapes
        self.offsets: dict[Node, Array] = {}
        self.lying_on: dict[Node, np.ndarray] = {}
        self.misses: dict[Node, float] = {}
        self._edges = np.transpose(np.triu_indices(level.dim + 1, 1))
        self._passes: list[tuple[Node, np.ndarray, np.ndarray]] = []

    def at_vertices(self, surface: Node, rows: Any = slice(None)) -> Array:
        """A function at some cells' vertices."""
        return self._values(surface, rows, np.eye(self._level.dim + 1))

    def follow(self, surface: Node, first: Array, relevant: np.ndarray, curved: bool) -> None:
        """Split along a surface, given its values on the background, in the relevant cells."""
        rows = np.flatnonzero(relevant[self.parents])
        values = first[self.parents]
        exact = self.at_vertices(surface, rows)
        ranges = _ranges(values[rows])
        values[rows] = _snapped(exact, ranges, SLIVER)
        with np.errstate(all="ignore"):
            self.misses[surface] = _largest_sliver(np.abs(exact) / ranges[:, None])
        if curved:
            touched = np.unique(self.points[rows][values[rows] == 0])
            self.lying_on[surface] = np.unique(np.hstack(self._level.comm.allgather(touched)))
        origin: np.ndarray = np.arange(len(values))
        start = self._count + len(self.new)
        if len((crossings := self._crossings(surface, rows, values))[0]):
            ends, t, x = crossings
            numbers = start + np.arange(len(t))
            self.new = np.vstack([self.new, x])
            for other, known in self.lying_on.items():
                inside = np.isin(ends, known).all(axis=1) | (other == surface)
                self.lying_on[other] = np.append(known, numbers[inside])
            origin, values = self._split(ends, t, start, values)
        sides = np.sign(values.sum(axis=1)).astype(np.int8)
        flat = np.flatnonzero(sides == 0)  # all vertices lie on the surface
        centre = np.full((1, values.shape[1]), 1 / values.shape[1])
        sides[flat] = np.sign(np.nan_to_num(self._values(surface, flat, centre)[:, 0]))
        self._passes.append((surface, sides, origin))

    def sides(self) -> dict[Node, np.ndarray]:
        """Each surface's sign on each cell."""
        rows = np.arange(len(self.parents))
        by_node = {}
        for surface, sides, origin in reversed(self._passes):
            by_node[surface] = sides[rows]
            rows = origin[rows]
        return by_node

    def _values(self, surface: Node, rows: Any, positions: Array) -> Array:
        pieces = Pieces(self._level, self.parents[rows], self.shapes[rows])
        return self._on(pieces, surface, positions)

    def _on(self, pieces: Pieces, surface: Node, positions: Array) -> Array:
        values = pieces.values(surface, positions, NO_PARAMETERS)
        if surface not in self.offsets:
            return values
        offsets = pieces.shapes @ self.offsets[surface][pieces.cells, :, None]
        return values - (positions @ offsets)[:, :, 0]

    def _crossings(self, surface: Node, rows: np.ndarray, values: Array) -> tuple[Array, ...]:
        """All ranks' crossed edges in the order of splitting: ends, fraction, crossing point."""
        level = self._level
        cells, edges = np.nonzero(np.sign(values[rows])[:, self._edges].prod(axis=2) < 0)
        if not anywhere(level.mesh, len(cells) > 0):
            return (cells,)
        cells = rows[cells, None]
        local = self._edges[edges]
        local = np.take_along_axis(local, self.points[cells, local].argsort(axis=1), axis=1)
        ends, once = np.unique(self.points[cells, local], axis=0, return_index=True)
        cells = cells[once]
        local = local[once]
        segments = Pieces(level, self.parents[cells[:, 0]], self.shapes[cells, local])

        def along(t: Array) -> Array:
            positions = np.column_stack([1 - t, t])[:, None]
            return self._on(segments, surface, positions)[:, 0]

        t = roots(along, values[cells, local])
        corners = level.corners[segments.cells]
        # Measured from a vertex of the edge's face, a coordinate that is constant on it is exact.
        base = corners[np.arange(len(t)), segments.shapes.sum(axis=1).argmax(axis=1), None]
        a, b = np.moveaxis(segments.shapes @ (corners - base), 1, 0)
        x = base[:, 0] + a + t[:, None] * (b - a)
        share = np.minimum(t, 1 - t)
        apart = share * np.linalg.norm(b - a, axis=1) > SMALLEST * np.abs(x).max(axis=1)
        keep = apart & (share > SLIVER)
        self.misses[surface] = max(self.misses[surface], _largest_sliver(share))
        parts = allgather(level.comm, (ends[keep], t[keep], x[keep]))
        ends, t, x = map(np.concatenate, zip(*parts, strict=True))
        once = np.unique(ends, axis=0, return_index=True)[1]
        # Taking the most central crossing first avoids angles near 180 degrees. Ties go by
        # position, which does not depend on the ranks.
        order = once[np.lexsort([*x[once].astype(np.float32).T, abs(t[once] - 0.5).round(6)])]
        return ends[order], t[order], x[order]

    def _split(self, ends: np.ndarray, t: Array, start: int, values: Array) -> tuple[Array, Array]:
        """Split each cell's listed edges in turn, so that neighbours match.

        Returns:
            For each cell, the one that it came from, and the values at its vertices.
        """
        keys = ends @ [start + len(t), 1]
        order = np.argsort(keys)
        keys = keys[order]
        origin: np.ndarray = np.arange(len(values))
        rows = np.flatnonzero(np.isin(self.points, ends).sum(axis=1) > 1)
        while len(rows):
            edge_keys = np.sort(self.points[rows][:, self._edges], axis=2) @ [start + len(t), 1]
            place = np.searchsorted(keys, edge_keys).clip(max=len(keys) - 1)
            turn = np.where(keys[place] == edge_keys, order[place], len(keys))
            rows = rows[turn.min(axis=1) < len(keys)]
            turn = turn[turn.min(axis=1) < len(keys)]
            k = turn.min(axis=1)
            (a, b) = self._edges[turn.argmin(axis=1)].T
            share = np.where(self.points[rows, a] == ends[k, 0], t[k], 1 - t[k])[:, None]
            position = (1 - share) * self.shapes[rows, a] + share * self.shapes[rows, b]
            added = len(origin) + np.arange(len(rows))
            tables: list[Any] = [self.points, self.shapes, self.parents, origin, values]
            tables = [np.concatenate([table, table[rows]]) for table in tables]
            self.points, self.shapes, self.parents, origin, values = tables
            for table, new in ((self.points, start + k), (self.shapes, position), (values, 0)):
                table[rows, a] = table[added, b] = new
            rows = np.append(rows, added)
        return origin, values


def _snapped(values: Array, scales: Array, share: float) -> Array:
    """The values, with zero for those below a share of their row's scale."""
    return np.where(np.abs(values) > share * scales[:, None], values, 0)


def _largest_sliver(shares: Array) -> float:
    return float(shares[shares <= SLIVER].max(initial=0))


def _ranges(values: Array) -> Array:
    """The range of each row's finite values."""
    return np.ptp(np.where(np.isfinite(values), values, 0), axis=1)
