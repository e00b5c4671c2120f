"""Points in cells of any shape, at which the graphs of a native model are evaluated."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix
import numpy as np

from ..arrays import Array
from ..bases.cellwise import shape_functions
from ..compatibility import has_simplices
from ..meshes.level import Level
from .rules import simplex_rule
from .sites import Sites, State, by_cell


def sites_in(
    level: Level,
    cells: np.ndarray,
    positions: Array,
    facet: int | None = None,
    fitted: bool = False,
) -> Sites:
    """The sites at the same (k, 1 + dim) positions in some cells of any level."""
    kind = NativeSites if level.model.is_native else Sites
    return kind(level, cells, positions, facet, fitted)


def inner_positions(level: Level, degree: int) -> Array:
    """The (k, 1 + dim) positions of a quadrature rule in the level's cells."""
    if has_simplices(level.mesh):
        return simplex_rule(level.dim, degree, None, level.model.is_native).positions
    return as_positions(basix.make_quadrature(level.mesh.basix_cell(), degree)[0])


def as_positions(points: Array) -> Array:
    """Those of (k, dim) reference points."""
    return np.column_stack([1 - points.sum(axis=1), points])


class NativeSites(Sites):
    """The map from the reference cell may have another Jacobian at each point."""

    @cached_property
    def x(self) -> Array:
        """The (cells, k, gdim) coordinates."""
        return self.level.located(self.cells, self.positions)

    def solution(self, state: State, component: int, derivative: int) -> Array:
        """A component of one field (``derivative`` 0), or its derivative along an axis."""
        assert state.space is not None and state.u is not None
        table = self._shape_functions(state.space.element.basix_element, derivative)
        return by_cell(table, state.space.nodal(state.u, self.cells, component))

    @cached_property
    def _inverses(self) -> Array:
        points = np.ascontiguousarray(self.positions[:, 1:])
        return np.linalg.pinv(self.level.jacobians(self.cells, points))

    def _normal(self, axis: int) -> Array:
        reference = basix.cell.facet_outward_normals(self.level.mesh.basix_cell())[self.facet]
        outward = reference @ self._inverses
        return outward[:, :, axis] / np.linalg.norm(outward, axis=2)

    def _data(self, function: int, derivative: int) -> Callable[[Array], Array]:
        data = self.level.data[function]
        if (function, derivative) not in self._data_tables:
            self._data_tables[function, derivative] = self._shape_functions(
                data.element, derivative
            )
        table = self._data_tables[function, derivative]
        nodes = data.nodes[self.level.slot[self.cells]]
        return lambda values: by_cell(table, values.take(nodes, axis=-1))

    def _shape_functions(self, element: Any, derivative: int) -> Array:
        """Their (cells, k, n) values, or derivatives along an axis."""
        table = shape_functions(element, self.positions, min(derivative, 1))
        if derivative:
            return np.einsum("ckd,dkn->ckn", self._inverses[..., derivative - 1], table[1:])
        return np.broadcast_to(table[0], (len(self.cells), *table.shape[1:]))
