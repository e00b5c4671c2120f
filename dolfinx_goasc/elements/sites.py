"""Graphs evaluated at fixed points of a mesh, with all that is free of y and u tabulated once."""

from collections.abc import Callable, Hashable, Iterator
from copy import copy
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..bases.cellwise import shape_functions
from ..compatibility import cpp_object
from ..expressions import graph
from ..expressions.graph import Node, U, X, Y
from ..meshes.level import Level
from ..meshes.simplices import barycentric_gradients, opposite, rounding
from .space import Space

SERIES = 3  # from this many terms c(y) w(x) on, a sum is one matrix-vector product
LONG_SUM = 32  # and from this many on, also if its w are mere numbers
STEP = 1e-4  # of a difference, over the cell's size: leaves about eight digits


class State(NamedTuple):
    """What a graph may depend on beside position: parameters, and a field with its space.

    For a batch, ``y`` and ``u`` have a leading axis of samples. So has all that depends on them.
    If ``shared`` is given, forms keep their graphs' values in it, for others with the same sites.
    """

    y: Array
    u: Array | None = None
    space: Space | None = None
    shared: dict[Hashable, dict[Node, Any]] | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the leading axis, which is empty at a single point."""
        return self.y.shape[:-1]

    def samples(self) -> Iterator["State"]:
        """The single points of a batch."""
        for k, y in enumerate(self.y):
            yield State(y, None if self.u is None else self.u[k], self.space)


class Sites:
    """Points in some cells. Values have shape (cells, k), or one that broadcasts to it.

    Args:
        level: The mesh.
        cells: Local cells, which may repeat.
        positions: Barycentric coordinates, of shape (k, vertices) or (cells, k, vertices).
        facet: The local facet on which the points lie, if they do.
        fitted: Whether a comparison that the mesh follows has one outcome in each cell, which
            must then be owned. Between a curve and its chord, that is not the true outcome.
    """

    def __init__(
        self,
        level: Level,
        cells: np.ndarray,
        positions: Array,
        facet: int | None = None,
        fitted: bool = False,
    ) -> None:
        self.level = level
        self.cells = cells
        self.positions = positions
        self.facet = facet
        self.shape = (len(cells), positions.shape[-2])
        self.fitted = fitted
        self._outcomes = level.fit.outcomes if fitted and level.fit else {}
        self._key: Hashable = None  # if set, equal for equal sites on one level
        self._fixed: dict[Node, Any] = {}
        self._series: dict[Node, tuple[Callable[[Array], Array] | None, list[Node]]] = {}
        self._data_tables: dict[tuple[int, int], Array] = {}
        self._formulas: dict[int, Array] = {}

    @cached_property
    def x(self) -> Array:
        """The (cells, k, gdim) coordinates."""
        corners = self.level.corners[self.cells]
        positions = self.positions
        if self.facet is not None:  # so that a coordinate which is constant on it is exact
            on_facet = np.arange(self.level.dim + 1) != opposite(self.level.dim)[self.facet]
            corners = corners[:, on_facet]
            positions = positions[..., on_facet]
        if positions.ndim == 3:
            return corners[:, :1] + positions @ (corners - corners[:, :1])
        axes = np.moveaxis(corners, 2, 0).copy()  # one product per axis, which then lies contiguous
        return np.moveaxis(axes[:, :, :1] + (axes - axes[:, :, :1]) @ positions.T, 0, 2)

    @cached_property
    def cell_gradients(self) -> Array:
        """The gradients of the cells' barycentric coordinates."""
        return barycentric_gradients(self.level.corners[self.cells])

    @cached_property
    def normals(self) -> Array:
        """The (cells, gdim) outward normals. A component that is mere rounding error is zero."""
        assert self.facet is not None
        gradients = self.cell_gradients
        outward = -gradients[:, opposite(self.level.dim)[self.facet]]
        noise = rounding(self.level.corners[self.cells], gradients).max(axis=1, keepdims=True)
        sizes = np.abs(outward)
        outward[sizes <= np.minimum(noise, 1e-6) * sizes.max(axis=1, keepdims=True)] = 0
        return outward / np.linalg.norm(outward, axis=1, keepdims=True)

    def values(self, nodes: list[Node], state: State) -> list[Any]:
        """The values of some graphs."""
        known: dict[Node, Any] = {}
        if state.shared is not None and self._key is not None:
            known = state.shared.setdefault(self._key, known)
        with np.errstate(all="ignore"):  # a branch that is not taken may overflow
            values = [self._value(node, state, known) for node in nodes]
        if self._outcomes and not all(np.isfinite(v).all() for v in values):
            # Beyond its curve a branch may have no value, as the root of r - R has not.
            literal = self._moved(self.x).values(nodes, state)
            return [np.where(np.isfinite(v), v, w) for v, w in zip(values, literal, strict=True)]
        return values

    def slope(self, node: Node, state: State) -> Array:
        """The (cells, k, gdim) gradient of a graph in position alone, by differences."""
        axes = range(self.level.corners.shape[2])
        slopes = [self._difference(lambda s: s.values([node], state)[0], axis) for axis in axes]
        return np.stack(slopes, axis=2)

    def shifted(self, shift: Array) -> "Sites":
        """Sites that are moved by (cells, k, gdim), but keep their cells' sides and solution."""
        moved = self._moved(self.x + shift)
        moved._outcomes = self._outcomes
        return moved

    def solution(self, state: State, component: int, derivative: int) -> Array:
        """A component of one field (``derivative`` 0), or its derivative along an axis."""
        assert state.space is not None and state.u is not None
        table = shape_functions(
            state.space.element.basix_element, self.positions, min(derivative, 1)
        )
        local = state.space.nodal(state.u, self.cells, component)
        values = np.einsum(
            "r...kn,...n->r...k", table[:, None] if table.ndim == 3 else table, local
        )
        if not derivative:
            return values[0]
        return np.einsum("rck,cr->ck", values[1:], self.cell_gradients[:, 1:, derivative - 1])

    def _moved(self, x: Array) -> "Sites":
        """Sites at other coordinates, at which each comparison has its true outcome."""
        moved = copy(self)
        moved.x = x
        moved._outcomes = {}
        moved._key = None
        moved._fixed = {}
        moved._series = {}
        moved._data_tables = {}
        moved._formulas = {}
        return moved

    def _difference(self, function: Callable[["Sites"], Array], axis: int) -> Array:
        """A central difference along an axis; a one-sided one where the function ends."""
        reach = np.abs(self.x).max(axis=2)
        step = np.maximum(STEP * self.level.diameters[self.cells, None], STEP**2 * reach)
        shift = step[:, :, None] * np.eye(self.x.shape[2])[axis]
        ahead = function(self._moved(self.x + shift))
        behind = function(self._moved(self.x - shift))
        with np.errstate(invalid="ignore"):
            if np.isfinite(slope := (ahead - behind) / (2 * step)).all():
                return slope
            here = function(self._moved(self.x))
            one_sided = np.where(np.isfinite(ahead), ahead - here, here - behind) / step
        return np.where(np.isfinite(slope), slope, one_sided)

    def _formula(self, function: int) -> Array:
        """A formula's (components, cells, k) values."""
        if function not in self._formulas:
            formula = cpp_object(self.level.model.formulas[function]).formula
            values = formula(self.level.placed(self.cells, self.x).reshape(-1, self.x.shape[2]))
            self._formulas[function] = values.reshape(len(values), *self.shape)
        return self._formulas[function]

    @cached_property
    def _given(self) -> dict[Node, Any]:
        return {test: flags[self.cells, None] for test, flags in self._outcomes.items()}

    def _evaluate(self, node: Node, known: dict[Node, Any]) -> Any:
        """A graph that is free of y and u."""
        if node.has_branches and self._outcomes:
            known |= self._given
        return graph.evaluate(node, known, self._leaf)

    def _value(self, node: Node, state: State, known: dict[Node, Any]) -> Any:
        if not node.depends & (Y | U):
            if node not in self._fixed:
                self._fixed[node] = self._evaluate(node, {})
            return self._fixed[node]
        if node not in known:
            if node.op == "y":
                y = state.y
                known[node] = y[:, node.value, None, None] if state.batch else y[node.value]
            elif node.op == "u":
                known[node] = self.solution(state, *node.value)
            else:
                series, args = self._split(node) if node.op == "add" else (None, node.args)
                values = [self._value(arg, state, known) for arg in args]
                values += [series(state.y)] if series else []
                known[node] = graph.OPERATIONS[node.op](*values)
        return known[node]

    def _leaf(self, node: Node) -> Array:
        if node.op == "x":
            return self.x[:, :, node.value]
        if node.op == "normal":
            return self._normal(node.value)
        if node.op == "size":
            return self.level.diameters[self.cells, None] ** node.value
        function, component, derivative = node.value
        if node.op == "formula" and derivative:
            return self._difference(lambda s: s._formula(function)[component], derivative - 1)
        if node.op == "formula":
            return self._formula(function)[component]
        return self._data(function, derivative)(self.level.data[function].values[:, component])

    def _normal(self, axis: int) -> Array:
        return self.normals[:, axis, None]

    def _data(self, function: int, derivative: int) -> Callable[[Array], Array]:
        """The map from nodal values of a data function to its values here."""
        data = self.level.data[function]
        slot = self.level.slot[self.cells]
        if (function, derivative) not in self._data_tables:
            constant = data.element.degree == bool(derivative)
            positions = self.level.in_ancestor(self.cells, self.x[:, :1] if constant else self.x)
            gradients = self.level.first_gradients[slot]
            table = _physical(data.element, positions, gradients, derivative)
            self._data_tables[function, derivative] = table
        table = self._data_tables[function, derivative]
        nodes = data.nodes[slot]
        return lambda values: by_cell(table, values.take(nodes, axis=-1))

    def _split(self, node: Node) -> tuple[Callable[[Array], Array] | None, list[Node]]:
        """A sum as a series Σ c(y) w(x), and its other terms."""
        if node not in self._series:
            inside = [arg for arg in node.args if arg.depends & Y and arg.products is not None]
            terms = graph.collect(pair for arg in inside for pair in (arg.products or {}).items())
            if len(terms) >= (SERIES if node.depends & X else LONG_SUM):
                chosen = set(inside)
                self._series[node] = self._sum(terms), [a for a in node.args if a not in chosen]
            else:
                self._series[node] = None, list(node.args)
        return self._series[node]

    def _sum(self, terms: dict[Node, Node]) -> Callable[[Array], Array]:
        factors = parameter_functions(list(terms))
        modes = list(terms.values())
        shape = self.shape
        if all(w.op == "data" for w in modes) and len({w.value[::2] for w in modes}) == 1:
            # Components of one function are combined at its nodes, with no table per mode.
            function, _, derivative = modes[0].value
            values = self.level.data[function].values
            at_sites = self._data(function, derivative)
            columns = [w.value[1] for w in modes]

            def combined(y: Array) -> Array:
                weights = np.zeros((*y.shape[:-1], values.shape[1]))
                np.add.at(weights.T, columns, factors(y).T)
                return at_sites(weights @ values.T)

            return combined
        table = self._table(modes, shape if any(w.depends & X for w in modes) else (1, 1))
        return lambda y: _combination(factors(y), table)

    def _table(self, modes: list[Node], shape: tuple[int, int]) -> Array:
        """The (modes, *shape) values. The operator and the goal often have the same."""
        key = (self._key, *modes)
        tables = self.level.tables
        if self._key is not None and (kept := tables.get(key)) is not None:
            return kept
        table, known = np.empty((len(modes), *shape)), {}  # type: ignore[var-annotated]
        for row, mode in zip(table, modes, strict=True):
            row[:] = self._evaluate(mode, known)
            if len(known) > 32:  # neighbouring modes share factors, but all would fill memory
                known.clear()
        tables[key] = table
        return table


def parameter_functions(nodes: list[Node]) -> Callable[[Array], Array]:
    """The map from (..., M) parameters to the (..., nodes) values of graphs of them alone."""
    columns = np.array([node.value if node.op == "y" else 0 for node in nodes], dtype=int)
    others = [(k, node) for k, node in enumerate(nodes) if node.op != "y"]

    def values(y: Array) -> Array:
        result = y.take(columns, axis=-1) if y.size else np.empty((*y.shape[:-1], len(nodes)))
        known: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for k, node in others:
                result[..., k] = graph.evaluate(node, known, lambda leaf: y.T[leaf.value])
        return result

    return values


def by_cell(matrices: Array, vectors: Array) -> Array:
    """The (..., cells, k) products of (cells, k, n) matrices and (..., cells, n) vectors."""
    if vectors.ndim == 2:
        return np.einsum("ckn,cn->ck", matrices, vectors)
    products = np.empty((*vectors.shape[:2], matrices.shape[1]))
    np.matmul(vectors.swapaxes(0, 1), matrices.mT, out=products.swapaxes(0, 1))
    return products


def _combination(weights: Array, table: Array) -> Array:
    """Σ weight × row. A row of zeros, as from a branch that is not taken, takes any weight."""
    rows = table.reshape(len(table), prod(table.shape[1:]))
    if not np.isfinite(weights).all():
        weights = np.where(rows.any(axis=1), weights, 0)
    used = np.flatnonzero(weights if weights.ndim == 1 else weights.any(axis=0))
    if 4 * len(used) < len(rows):  # as at a grid point, where most centred variables are zero
        weights = weights[..., used]
        rows = rows[used]
    return (weights @ rows).reshape(weights.shape[:-1] + table.shape[1:])


def _physical(element: Any, positions: Array, gradients: Array, derivative: int) -> Array:
    """The (cells, k, n) shape functions, or their derivatives along a physical axis."""
    table = shape_functions(element, positions, min(derivative, 1))
    if not derivative:  # data that vanish on a facet then do so exactly
        return np.where(np.abs(table[0]) < 1e-14, 0, table[0])
    return sum(gradients[:, r, derivative - 1, None, None] * table[r] for r in range(1, len(table)))  # type: ignore[return-value]
