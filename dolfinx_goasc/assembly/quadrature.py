"""Where and how finely an integral is evaluated."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..arrays import Array
from ..bases.cellwise import shape_functions
from ..elements.pieces import degree_in_space
from ..elements.rules import Rule, lopsided_rule, simplex_rule
from ..elements.sites import Sites, State, by_cell
from ..elements.space import Space
from ..expressions import graph
from ..expressions.graph import Node, U, X, Y
from ..interfaces.cutting import Cutter
from ..meshes.level import Level
from ..meshes.simplices import barycentric_gradients, opposite, volumes
from ..model.forms import Integral
from .balls import BUMP_DEGREE, factors, near_ball, pieces_of_segment, rim_of

MAX_DEGREE = 30  # of basix's rules on triangles
PATCH_SIZE = 2**19  # numbers in a patch's work arrays: bounds their memory, at no cost in time


@dataclass(frozen=True)
class Accuracy:
    """How the rules of one discretisation are chosen.

    An integrand that is a polynomial in x gets an exact rule. Any other gets UFL's estimate of
    its degree, but at most twice the element's degree plus ``margin``.

    Attributes:
        margin: See above.
        extra: Degrees added to that, and to a degree that the user has set. Such rules check
            others, so on intervals they are lopsided.
        halvings: How often the pieces along an interface are halved before they are cut.
        fitted: Whether each cell of a fitted mesh takes the branch of its own side throughout.
        most: A limit on the degree of any rule that each sample has to apply anew.
    """

    margin: int = 4
    extra: int = 0
    halvings: int = 0
    fitted: bool = False
    most: int | None = None


@lru_cache(256)
def reference_table(element: Any, rule: Rule) -> Array:
    """A scalar UFL element's values and reference derivatives at a rule, as (1 + dim, k, n)."""
    return shape_functions(element.basix_element, rule.positions, 1)


class Patch(Sites):
    """One rule on a batch of simplices: whole cells, or the ``pieces`` of cut ones.

    A piece is treated as a cell of its own, on which the basis of its cell is re-expanded.
    """

    def __init__(
        self,
        level: Level,
        cells: np.ndarray,
        rule: Rule,
        facet: int | None = None,
        pieces: Array | None = None,
        fitted: bool = False,
    ) -> None:
        positions = rule.positions if pieces is None else rule.positions @ pieces
        super().__init__(level, cells, positions, facet, fitted)
        self.rule = rule
        self.pieces = pieces
        self._key = (rule, facet, fitted, cells.tobytes()) if pieces is None else None
        self._expansions: dict[Any, Array] = {}

    @cached_property
    def gradients(self) -> Array:
        """The gradients of each simplex's barycentric coordinates."""
        return barycentric_gradients(self._simplices)

    @cached_property
    def measures(self) -> Array:
        """The measure of each simplex, or of its facet."""
        if self.facet is None:
            return volumes(self._simplices)
        inward = self.gradients[:, opposite(self.level.dim)[self.facet]]
        return self.level.dim * volumes(self._simplices) * np.linalg.norm(inward, axis=1)

    def expansion(self, space: Space) -> Array:
        """The (pieces, n, n) values of a cell's basis (columns) at its piece's nodes (rows)."""
        assert self.pieces is not None
        if space.element not in self._expansions:
            element = space.element.basix_element
            nodes = space.node_positions @ self.pieces
            self._expansions[space.element] = shape_functions(element, nodes)[0]
        return self._expansions[space.element]

    def on_cells(self, tensors: Array, space: Space, rank: int) -> Array:
        """The (..., simplices, blocks, n ** rank) Lagrange tensors, in the cells' own bases."""
        n = space.element.dim
        count = space.components
        if self.pieces is not None and rank == 1:
            tensors = tensors @ self.expansion(space)
        elif self.pieces is not None and rank == 2:
            expansion = self.expansion(space)[:, None]
            square = tensors.reshape(*tensors.shape[:-1], n, n) @ expansion
            tensors = (expansion.mT @ square).reshape(tensors.shape)
        if space.is_lagrange or rank == 0:
            return tensors
        shapes = space.shapes(self.cells).reshape(len(self.cells), count * n, -1)
        cells = tensors.shape[:-2]
        if rank == 1:
            return tensors.reshape(*cells, 1, -1) @ shapes
        square = tensors.reshape(*cells, count, count, n, n).swapaxes(-3, -2)
        return (shapes.mT @ square.reshape(*cells, count * n, -1) @ shapes).reshape(*cells, 1, -1)

    def solution(self, state: State, component: int, derivative: int) -> Array:
        """A component of each field (``derivative`` 0), or its derivative along an axis."""
        assert state.space is not None and state.u is not None
        local = state.space.nodal(state.u, self.cells, component)
        if self.pieces is not None:
            local = by_cell(self.expansion(state.space), local)
        table = reference_table(state.space.element, self.rule)
        if not derivative:
            return local @ table[0].T
        along = self.gradients[:, 1:, derivative - 1]
        if state.u.ndim > 1:  # the chain rule then costs less on the table than on the fields
            points = slice(1 if state.space.degree == 1 else None)
            return by_cell(np.tensordot(along, table[1:, points], 1), local)
        chain = along[:, :, None] * local[:, None]
        table = table[1:].transpose(0, 2, 1).reshape(-1, self.shape[1])
        return chain.reshape(len(local), len(table)) @ table

    def subset(self, rows: np.ndarray) -> "Patch":
        """The patch of some of the simplices."""
        pieces = None if self.pieces is None else self.pieces[rows]
        return Patch(self.level, self.cells[rows], self.rule, self.facet, pieces, self.fitted)

    @cached_property
    def _simplices(self) -> Array:
        corners = self.level.corners[self.cells]
        return corners if self.pieces is None else self.pieces @ (corners - corners[:, :1])


def is_literal(integral: Integral, accuracy: Accuracy) -> bool:
    """Whether the rule is just the one that the user set. The richer space measures its error."""
    return "quadrature_degree" in integral.metadata and not accuracy.extra


def chosen_degree(integral: Integral, space: Space, accuracy: Accuracy) -> int:
    """The user's degree of a rule, raised in step with the run's degree; -1 if there is none."""
    if (chosen := integral.metadata.get("quadrature_degree", -1)) < 0:
        return -1
    raised = space.degree - bool(accuracy.extra) - space.level.model.degree
    return int(max(chosen, min(chosen + 2 * raised, MAX_DEGREE - accuracy.extra)))


def rule_degree(integral: Integral, space: Space, accuracy: Accuracy) -> int:
    """The degree of an integral's rule."""
    terms = (integral.parent or integral).terms or {}

    degrees = space.degree, max(space.degree - 1, 0)  # of a function and of its derivative
    data = tuple(f.element.degree for f in space.level.data)

    def highest(excess: float) -> float:
        inner = {node: _degree_in_x(node, space.degree, data, excess) for node in terms.values()}
        outer = {slots: sum(degrees[bool(s.derivative)] for s in slots) for slots in terms}
        return max((inner[node] + outer[slots] for slots, node in terms.items()), default=0)

    ceiling = 2 * space.degree + accuracy.margin
    if (degree := highest(np.inf)) > 2 * ceiling:
        degree = min(highest(2), ceiling) + accuracy.extra
        if accuracy.fitted and space.level.dim == 1 and rim_of(integral, space.level):
            degree = max(degree, BUMP_DEGREE + accuracy.extra)
    if (chosen := chosen_degree(integral, space, accuracy)) >= 0:
        degree = max(chosen + accuracy.extra, degree) if accuracy.extra else chosen
    else:
        degree = min(degree, MAX_DEGREE)
    if accuracy.most is not None and any(n.depends & Y and not n.products for n in terms.values()):
        degree = min(degree, accuracy.most)
    return int(degree)


@lru_cache(256)
def _degree_in_x(node: Node, unknown: int, data: tuple[int, ...], excess: float) -> float:
    """A graph's degree, given those of the unknown and the data functions."""

    def of_leaf(leaf: Node) -> float:
        if leaf.op == "u":
            return max(unknown - bool(leaf.value[1]), 0)
        if leaf.op == "data":
            return max(data[leaf.value[0]] - bool(leaf.value[2]), 0)
        if leaf.op == "formula":  # like a function of x that is no polynomial
            return 2 + excess
        return leaf.op == "x"

    return graph.degree(node, of_leaf, excess)


def interfaces(integral: Integral, level: Level, accuracy: Accuracy) -> list[Node]:
    """The switches at which an integrand's cells must be cut, inner ones first."""
    if is_literal(integral, accuracy):
        return []
    nodes = ((integral.parent or integral).terms or {}).values()
    if accuracy.fitted and level.fit:
        return list(level.fit.interfaces.to_cut(nodes))
    in_space = [s for node in nodes for s in reversed(node.switches) if s.depends & X]
    return list(dict.fromkeys(in_space))


def interface_moves(integral: Integral, level: Level, accuracy: Accuracy) -> bool:
    """Whether the cuts depend on the parameters or the solution."""
    return any(switch.depends & (Y | U) for switch in interfaces(integral, level, accuracy))


def halvings_for(switches: list[Node], level: Level, halvings: int) -> int:
    """The halvings before a cut. A flat interface is followed exactly without any."""
    return halvings * any(
        s.depends & U or s.switches or degree_in_space(s, level) > 1 for s in switches
    )


def patches(integral: Integral, space: Space, accuracy: Accuracy, state: State) -> Iterator[Patch]:
    """Patches that cover an integral's owned cells or facets, less those where it vanishes."""
    level = space.level
    degree = rule_degree(integral, space, accuracy)
    literal = is_literal(integral, accuracy)
    switches = interfaces(integral, level, accuracy)
    halvings = halvings_for(switches, level, accuracy.halvings)
    fitted = accuracy.fitted
    rim = rim_of(integral, level)
    is_segment = fitted and level.corners.shape[2] == 1
    for facet, cells in cells_by_facet(integral, level):
        if rim is not None:
            cells = near_ball(rim, level, cells)
        if accuracy.extra:
            rule = lopsided_rule(level.dim, degree, facet)
        else:
            rule = simplex_rule(level.dim, degree, facet, literal)
        if rim is not None and is_segment and facet is None and switches == [graph.switch(rim)]:
            owners, pieces = pieces_of_segment(rim, level, cells)
            if len(owners):
                yield Patch(level, owners, rule, None, pieces, fitted)
            continue
        cut = level.dim > 1 or facet is None
        step = max(
            PATCH_SIZE // max(len(rule.weights) * 8, (space.components * space.element.dim) ** 2), 1
        )
        for start in range(0, len(cells), step):
            whole = cells[start : start + step]
            all_patches = []
            if switches and cut:
                cutter = Cutter(level, facet, switches, state)
                if (crossed := cutter.crossed(whole)).any():
                    owners, pieces = cutter.pieces(whole[crossed], halvings)
                    for k in range(0, len(owners), step):
                        rows = slice(k, k + step)
                        all_patches.append(
                            Patch(level, owners[rows], rule, facet, pieces[rows], fitted)
                        )
                whole = whole[~crossed]
            if len(whole):
                all_patches.append(Patch(level, whole, rule, facet, None, fitted))
            for patch in all_patches:
                if len((patch := _support(patch, integral, state)).cells):
                    yield patch


def cells_by_facet(integral: Integral, level: Level) -> list[tuple[int | None, np.ndarray]]:
    """The integral's owned cells; for one over facets, those with each local facet in it."""
    if integral.kind == "cell":
        return [(None, level.cells(integral.region))]
    flags = level.facets(integral.region)[: level.owned]
    return [(facet, np.flatnonzero(column)) for facet, column in enumerate(flags.T)]


def _support(patch: Patch, integral: Integral, state: State) -> Patch:
    """The patch without the simplices on which a window in every term vanishes."""
    windows = set()
    for node in (integral.terms or {}).values():
        windows.add(
            graph.multiply(*(f for f in factors(node) if f.op == "where" and f.depends == X))
        )
    if graph.ONE in windows:
        return patch
    keep = np.zeros(len(patch.cells), dtype=bool)
    for values in patch.values(list(windows), state):
        keep |= np.any(values != 0, axis=1)
    return patch if keep.all() else patch.subset(keep)
