"""Quadrature in space: each cell has a rung on a ladder of ever finer rules."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..model import graph
from ..model.graph import Node, X, Y
from ..sparse_grid.polynomials import Array
from ..spatial.bounds import Pieces, degree_in_space
from ..spatial.cutting import SLIVER, Cutter
from ..spatial.level import Level
from ..spatial.quadrature import Patch, simplex_rule
from ..spatial.sites import SERIES, State
from .diffusion import Diffusion, Field
from .elements import Cells, legendre
from .enclosures import has_value_in_cells, inside

# By dimension and rung: degrees beyond those that square a flux, and halvings of the pieces
# along a curved interface. Each step is long enough to cut an error by well over half.
DEGREES = {2: (0, 4, 10, 20, 36), 3: (0, 3, 8, 16)}
HALVINGS = {2: (0, 2, 3, 5, 7), 3: (0, 1, 2, 3)}
HALVED_DEGREES = 3  # per rung, on halved pieces, which are small and many
HIDDEN = {2: 3, 3: 1}  # further halvings, to find an interface that the cutter's lattice misses
BLOCK = 1024  # points whose values for a batch of parameters stay in the cache


class Block:
    """A patch of quadrature points. Values have shape (simplices, k, batch), or broadcast to it.

    Args:
        patch: The points.
        degree: That of the expansions which are evaluated here.
    """

    def __init__(self, patch: Patch, degree: int) -> None:
        self.patch, self.cells, self.facet, self._degree = patch, patch.cells, patch.facet, degree
        self._fixed: dict[Node, Array] = {}
        self._modes: dict[Node, Array] = {}
        self._masks: dict[int, np.ndarray] = {}

    @cached_property
    def weights(self) -> Array:
        """The (simplices, 1, k) weights."""
        return self.patch.measures[:, None, None] * self.patch.rule.weights

    @cached_property
    def basis(self) -> Array:
        """The expansions' basis, as (k, polynomials), or with a first axis for cut pieces."""
        return legendre(self._degree, self.patch.positions)

    def values(self, expansion: Array) -> Array:
        """The (simplices, components, k, batch) values of an expansion on all owned cells."""
        return self.basis[..., None, :, :] @ expansion[self.cells]

    def integral(self, values: Array) -> Array:
        """The (simplices, batch) integrals."""
        return (self.weights @ values)[:, 0]

    def moments(self, values: Any) -> Array:
        """The (simplices, polynomials, batch or 1) integrals against the expansions' basis."""
        return self.basis.mT @ (self.weights.mT * values)

    def data(self, field: Field, y: Array, known: dict[Node, Any]) -> Any:
        """A field at the (batch, M) parameters. ``known`` shares work between calls at these."""
        terms = []
        for region, node in field:
            with np.errstate(all="ignore"):  # a branch that is not taken may overflow
                values = self._value(node, y, known)
            if region is not None:
                if region not in self._masks:
                    self._masks[region] = inside(self.patch.level, region, self.facet)[self.cells]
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
        return np.broadcast_to(self.patch.values([node], State(np.empty(0)))[0], self.patch.shape)


class Cover:
    """Blocks that cover the owned cells and their boundary facets, cut along all interfaces.

    Args:
        problem, cells: What is integrated, and where.
        rungs: Each owned cell's place on the ladder.
    """

    def __init__(self, problem: Diffusion, cells: Cells, rungs: np.ndarray) -> None:
        self._cells, self._level, self._rungs = cells, cells.level, rungs
        self._switches = [
            [s for s in problem.switches(on) if s.depends & X] for on in (False, True)
        ]
        self._moves = any(s.depends & Y for switches in self._switches for s in switches)
        self._on_facets = any(problem.fields(on_facets=True))
        self._blocks: list[Block] = []

    def __call__(self, y: Array) -> Iterator[tuple[slice, Block]]:
        """Each block, with those of the (batch, M) parameters for which its cuts are right."""
        if self._moves:
            for i, point in enumerate(y):
                yield from ((slice(i, i + 1), block) for block in self._build(point))
        else:
            self._blocks = self._blocks or list(self._build(y[0]))
            yield from ((slice(None), block) for block in self._blocks)

    def size(self, y: Array) -> int:
        """The number of local points at one (M,) parameter value."""
        return sum(block.weights.size for _, block in self(y[None]))

    def _build(self, y: Array) -> Iterator[Block]:
        level = self._level
        for rung in np.unique(self._rungs):
            chosen = self._rungs == rung
            yield from self._cut(np.flatnonzero(chosen), None, self._switches[0], rung, y)
            # Without boundary data, the fluxes' dofs on Neumann sides are exactly zero.
            for facet in range(level.dim + 1) if self._on_facets else ():
                cells = np.flatnonzero(chosen & level.facets(None)[: level.owned, facet])
                yield from self._cut(cells, facet, self._switches[1], rung, y)

    def _cut(
        self, cells: np.ndarray, facet: int | None, switches: list[Node], rung: int, y: Array
    ) -> Iterator[Block]:
        level, extra = self._level, DEGREES[self._level.dim][rung]
        if switches and len(cells):
            cutter, halvings = _WaryCutter(level, facet, switches, State(y)), HALVINGS[level.dim]
            cut = cutter.crossed(cells)
            seen = Cutter(level, facet, switches, State(y)).crossed(cells)
            curved = _WaryCutter(level, facet, _curved(switches, level), State(y)).crossed(cells)
            for flags, count, degrees in (
                (cut & ~curved, 0, extra),
                (curved & seen, halvings[rung], HALVED_DEGREES * rung),
                (curved & ~seen, halvings[rung] + HIDDEN[level.dim], HALVED_DEGREES * rung),
            ):
                if flags.any():
                    yield from self._chunks(*cutter.pieces(cells[flags], count), facet, degrees)
            cells = cells[~cut]
        yield from self._chunks(cells, None, facet, extra)

    def _chunks(
        self, cells: np.ndarray, pieces: Array | None, facet: int | None, extra: int
    ) -> Iterator[Block]:
        degree = self._cells.degree
        rule = simplex_rule(self._level.dim, int(2 * degree + extra), facet)
        step = max(BLOCK // len(rule.weights), 1)
        for rows in (slice(start, start + step) for start in range(0, len(cells), step)):
            shapes = None if pieces is None else pieces[rows]
            yield Block(Patch(self._level, cells[rows], rule, facet, shapes), degree)


class _WaryCutter(Cutter):
    """Also follows a curved interface that slips between the points of the cutter's lattice."""

    def crossed(self, cells: np.ndarray, pieces: Array | None = None) -> np.ndarray:
        """Whether some switch may take both signs in each cell or piece."""
        flags, y = super().crossed(cells, pieces), self.state.y[None]
        shapes = Pieces.whole(self.level).shapes[cells] if pieces is None else pieces.copy()
        if self.facet is not None:  # collapse each simplex onto its facet
            shapes[:, self.facet] = shapes[:, self.facet - 1]
        simplices = Pieces(self.level, cells, shapes)
        for switch in filter(has_value_in_cells, _curved(self.switches, self.level)):
            low, high = simplices.enclose(switch, y, y, {})
            flags |= (np.minimum(-low, high) > SLIVER * (high - low))[:, 0]
        return flags


def _curved(switches: list[Node], level: Level) -> list[Node]:
    return [switch for switch in switches if degree_in_space(switch, level) > 1]
