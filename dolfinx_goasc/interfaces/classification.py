"""Which interfaces a model has, where they matter, and which of them a mesh can follow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..elements.pieces import Pieces, degree_in_space
from ..elements.rules import simplex_rule
from ..expressions import graph
from ..expressions.graph import COMPARISONS, ONE, ZERO, Node, U, X, Y
from ..expressions.intervals import Interval, enclose
from ..expressions.signs import crease, sign_graph, surfaces
from ..meshes.level import Level
from ..model.forms import Integral
from ..model.model import Model
from ..topology import anywhere
from .jumps import jump_levels

LOGIC = "where", "multiply", "&&", "||", "!"


@dataclass(frozen=True, eq=False)
class Place:
    """Graphs that are evaluated on one region: of cells, or of exterior or Dirichlet facets.

    Attributes:
        at_nodes: Whether they are interpolated, not integrated.
        leading: Those that are leading coefficients of the operator.
    """

    nodes: list[Node]
    region: int | None
    on_facets: bool
    at_nodes: bool = False
    leading: tuple[Node, ...] = ()

    def pieces(self, level: Level) -> Iterator[Pieces]:
        """The owned cells or facets of the region."""
        if not self.on_facets:
            yield Pieces.whole(level, level.cells(self.region))
            return
        for facet, flags in enumerate(level.facets(self.region)[: level.owned].T):
            yield Pieces.whole(level, np.flatnonzero(flags), facet)

    def mask(self, level: Level) -> np.ndarray:
        """Flags on the owned cells that lie in the region, or have a facet in it."""
        flags = np.zeros(level.owned, dtype=bool)
        for pieces in self.pieces(level):
            flags[pieces.cells] = True
        return flags


class Interfaces:
    """The branches that vary in space, in two classes. Construction is collective over the mesh.

    Attributes:
        places: All graphs of the model.
        followed: The sign graph of each branch whose surfaces are fixed, smooth and continuous
            from cell to cell. A fitted cell lies on one side of such a branch.
        cut: For any other branch, and for a formula that jumps, the functions at whose zeros
            quadrature must still cut the cells.
        kinks: The followed surfaces of ``abs``, ``min`` and ``max``.
        fitted: All functions whose zeros the mesh is split along: those of both that are fixed.
    """

    def __init__(self, level: Level) -> None:
        model = level.model
        self.places = _places(model)
        self.followed: dict[Node, Node] = {}
        self.cut: dict[Node, list[Node]] = {}
        self._loose: dict[Node, list[Node]] = {}
        nodes = list(graph.walk(node for place in self.places for node in place.nodes))
        for leaf in (node for node in nodes if node.op == "formula"):
            value = Node("formula", value=(*leaf.value[:2], 0))
            if value not in self.cut:
                levels = jump_levels(level, value)
                self.cut[value] = [graph.add(value, graph.number(-c)) for c in levels]
            self.cut[leaf] = self._loose[leaf] = self.cut[value]
        for node in nodes:
            if node.op in graph.BRANCHES and node.depends & X:
                self._classify(node, level)
            elif not node.depends & U and (signs := crease(node)) and self._is_plain(signs, level):
                if not node.depends & Y:
                    self.followed[node] = signs
                elif len(surfaces(signs)) == 1:  # a moving point is not worth its cuts
                    self.cut[node] = self._loose[node] = surfaces(signs)
        smooth = [s for signs in self.followed.values() for s in surfaces(signs)]
        rough = [s for of_node in self._loose.values() for s in of_node if not s.depends & Y]
        kinks = (signs for node, signs in self.followed.items() if node.op not in COMPARISONS)
        self.kinks = {s for signs in kinks for s in surfaces(signs)}
        self.fitted = list(dict.fromkeys(smooth + rough))

    def to_cut(self, nodes: Iterable[Node]) -> list[Node]:
        """What quadrature must cut in some graphs, inner branches first."""
        inside = reversed(list(graph.walk(nodes))) if self.cut else ()
        return list(dict.fromkeys(s for node in inside for s in self.cut.get(node, ())))

    def of(self, place: Place) -> list[Node]:
        """The surfaces in a place's graphs, fixed or moving."""
        level_sets = []
        for node in graph.walk(place.nodes):
            level_sets += surfaces(self.followed[node]) if node in self.followed else []
            level_sets += self._loose.get(node, [])
        return list(dict.fromkeys(level_sets))

    def relevant(self, level: Level, signs: dict[Node, Interval]) -> dict[Node, np.ndarray]:
        """For each fitted function, the owned cells in which its sign can change some graph.

        The plane of a box's side matters only along that side.

        Args:
            level: The mesh.
            signs: The least and greatest value of each ``sign`` leaf on the owned cells.
        """
        spans, seen = dict(signs), {}  # type: ignore[var-annotated]
        flags = {surface: np.zeros(level.owned, dtype=bool) for surface in self.fitted}
        stack = [(node, place.mask(level)) for place in self.places for node in place.nodes]
        while stack:
            node, mask = stack.pop()
            if not node.has_branches:
                continue
            low, high = self._span(node, spans)
            if not (mask := mask & (low != high) & ~seen.get(node, np.False_)).any():
                continue
            seen[node] = mask | seen.get(node, False)
            for surface in [node.about] if node.about else self._loose.get(node, ()):
                if surface in flags:
                    flags[surface] |= mask
            if node in self.followed:
                stack.append((self.followed[node], mask))
            if node.op == "where":
                must, may = self._span(node.args[0], spans)
                masks = mask, mask & (may > 0), mask & (must < 1)
                stack += zip(node.args, masks, strict=True)
            elif not (node in self.followed and node.op in COMPARISONS):
                stack += [(arg, mask) for arg in node.args]
        return flags

    def _span(self, node: Node, known: dict[Node, Interval]) -> Any:
        """Bounds that are equal where the sides of the surfaces alone decide a graph's value."""
        if node not in known:
            if node.op == "number":
                known[node] = node.value, node.value
            elif node in self.followed and node.op in COMPARISONS:
                known[node] = enclose(node.op, self._span(self.followed[node], known), (0, 0))
            elif node.has_branches and (node.op in LOGIC or not node.depends):
                known[node] = enclose(node.op, *(self._span(arg, known) for arg in node.args))
            else:
                known[node] = (0.0, 1.0) if node.op in (*COMPARISONS, *LOGIC[2:]) else (-1.0, 1.0)
        return known[node]

    def _classify(self, node: Node, level: Level) -> None:
        switch = graph.switch(node)
        leaves = [part for part in graph.walk([switch]) if not part.args]
        local = any(leaf.op in ("normal", "size") for leaf in leaves)
        if switch.depends & U or local or node in level.model.seamless:
            self.cut[node] = [switch]
            return
        signs = sign_graph(switch)
        if signs is None or not _is_number(switch, level):
            indicator = graph.apply("where", node, ONE, graph.number(-1))
            level_sets = [indicator if node.op in COMPARISONS else switch]
        elif switch.depends & Y or not self._is_plain(signs, level):
            level_sets = surfaces(signs)
        else:
            self.followed[node] = signs
            return
        self.cut[node] = self._loose[node] = level_sets

    def is_smooth(self, surface: Node) -> bool:
        """Whether a function has a gradient inside each cell."""
        parts = graph.walk([surface])
        return not any(p.op in COMPARISONS or (not p.args and self.cut.get(p)) for p in parts)

    def _is_plain(self, signs: Node, level: Level) -> bool:
        return all(self._is_continuous(surface, level) for surface in surfaces(signs))

    def _is_continuous(self, surface: Node, level: Level) -> bool:
        """Whether all cells around an edge find the same zeros on it."""
        broken = (
            leaf.value[2] or level.data[leaf.value[0]].element.discontinuous
            for leaf in graph.walk([surface])
            if leaf.op == "data"
        )
        if any(leaf.op in ("normal", "size") for leaf in graph.walk([surface])):
            return False
        return degree_in_space(surface, level) == 0 or (self.is_smooth(surface) and not any(broken))


def _places(model: Model) -> list[Place]:
    places = [
        Place(
            list(dict.fromkeys(_in_cells(part))),
            None if part.kind == "interior_facet" else part.region,
            part.kind == "exterior_facet",
            leading=tuple(
                node
                for slots, node in part.outline.items()
                if len(slots) == 2 and slots[0].derivative and slots[0][1:] == slots[1][1:]
            ),
        )
        for part in model.integrals
    ]
    for condition in model.conditions:
        values = [g for g in condition.values.values() if g != ZERO]
        places.append(Place(values, condition.region, on_facets=True, at_nodes=True))
    return [place for place in places if any(node.depends & X for node in place.nodes)]


def _in_cells(part: Integral) -> Iterator[Node]:
    """An integral's graphs. Those on interior facets are searched in cells, with no normal."""
    normals = (Node("normal", value=axis) for axis in range(3) if part.kind == "interior_facet")
    known = dict.fromkeys(normals, Node("size", value=0))
    return (graph.substituted(node, known) if known else node for node in part.outline.values())


def _is_number(surface: Node, level: Level) -> bool:
    """Whether a function has a value throughout the mesh, which the root of x - 1 has not."""
    if np.isfinite(degree_in_space(surface, level)):
        return True
    y = level.model.parameters.medians
    positions = np.vstack([np.eye(level.dim + 1), simplex_rule(level.dim, 4).positions])
    return not anywhere(level.mesh, np.isnan(Pieces.whole(level).values(surface, positions, y)))
