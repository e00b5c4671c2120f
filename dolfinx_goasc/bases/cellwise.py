"""From the dofs of any space to its values in each cell, and back. Nothing here is collective.

An array of local dofs has shape (cells, dofs per cell, m), for m fields at once. Values have shape
(cells, components, k, m), at k reference points. Jacobians there broadcast to (cells, k, d, d).
"""

from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..arrays import Array
from ..compatibility import geometry_dofmap, interpolate_geometry
from .parts import Part, is_supported, parts
from .relatives import with_nodes

CHUNK = 2**22  # numbers in a work array


class CellBasis:
    """A DOLFINx space, cell by cell. Construction is collective over the mesh's ranks.

    DOLFINx turns the dofs of an edge or a face so that neighbours agree on them. That is undone
    here, so the result does not depend on how the mesh is numbered.

    Attributes:
        dofs: The (local cells, dofs per cell) local dofs.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.parts = parts(space.ufl_element())
        self.dofs = cell_dofs(space)
        self._turns: list[Array] = []
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()
            codes = space.mesh.topology.get_cell_permutation_info()
            codes, self._kinds = np.unique(codes, return_inverse=True)
            self._turns = [self._turn(int(code)) for code in codes]

    def values(
        self,
        local: Array,
        cells: np.ndarray,
        points: Array,
        jacobians: Array,
        only: Sequence[Part] = (),
    ) -> Array:
        """The values of local dofs at (k, dim) points, in all parts or ``only`` in some."""
        local = self._turned(local, cells, self._turns)
        by_part = []
        for part in only or self.parts:
            table = part.element.tabulate(0, points)[0].transpose(2, 0, 1)
            table[np.abs(table) < 1e-13] = 0  # so that a boundary value of zero stays so
            of_part = table @ local[:, part.dofs][:, :, None]
            of_part = of_part.reshape(len(local), len(part.components), *of_part.shape[3:])
            by_part.append(_applied(part.piola(jacobians), of_part) if part.is_piola else of_part)
        return np.concatenate(by_part, axis=1)

    def interpolated(self, values: Array, cells: np.ndarray, nodal: Any, jacobians: Array) -> Array:
        """The local dofs of a function with these values at a scalar basix element's nodes."""
        local = np.empty((len(values), self.dofs.shape[1], values.shape[3]))
        for part in self.parts:
            table = nodal.tabulate(0, part.element.points)[0, :, :, 0]
            local[:, part.dofs] = _moments(part, values[:, part.components], jacobians, table)
        return self._turned(local, cells, list(map(np.linalg.inv, self._turns)))

    def functionals(
        self, part: Part, cells: np.ndarray, points: np.ndarray, jacobians: Array
    ) -> Array:
        """One block's (cells, n, components * k) map from values at k of its points to dofs."""
        size = part.element.value_size
        count = len(points)
        units = np.eye(size * count).reshape(1, size, count, -1)
        table = np.eye(len(part.element.points))[:, points]
        local = np.zeros((len(cells), self.dofs.shape[1], size * count))
        local[:, part.dofs[0]] = _moments(part, units, jacobians, table)[:, 0]
        return self._turned(local, cells, list(map(np.linalg.inv, self._turns)))[:, part.dofs[0]]

    def on_reference(self, field: Array, cells: np.ndarray) -> Array:
        """A field's (cells, dofs per cell) dofs, as those of the reference cell."""
        return self._turned(field[self.dofs[cells], None], cells, self._turns)[:, :, 0]

    def from_reference(self, local: Array) -> Array:
        """The field that has these in all local cells."""
        cells = np.arange(len(local))
        field = np.zeros(self.dofs.max(initial=-1) + 1)
        turns = list(map(np.linalg.inv, self._turns))
        field[self.dofs] = self._turned(local[:, :, None], cells, turns)[:, :, 0]
        return field

    def _turn(self, code: int) -> Array:
        """From a cell's dofs to those of the reference cell. The dofmap holds mere permutations."""
        whole = np.eye(self.dofs.shape[1])
        for part in self.parts:
            if not part.element.dof_transformations_are_permutations:
                of_part = np.eye(part.element.dim)
                part.element.T_apply(of_part.reshape(-1), len(of_part), code)
                whole[part.dofs[:, :, None], part.dofs[:, None]] = of_part.T
        return whole

    def _turned(self, local: Array, cells: np.ndarray, turns: list[Array]) -> Array:
        local = local.copy() if turns else local
        for kind, turn in enumerate(turns):
            rows = self._kinds[cells] == kind
            local[rows] = turn @ local[rows]
        return local


class Conversion:
    """The interpolation of fields from one space into another on the same mesh, or a copy of it.

    A copy shares the topology, and ``mesh`` is the one whose geometry counts. Construction is
    collective over its ranks.
    """

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace, mesh: Mesh) -> None:
        self._source = CellBasis(source)
        self._target = CellBasis(target)
        index_map = target.dofmap.index_map
        self._size = target.dofmap.bs * (index_map.size_local + index_map.num_ghosts)
        self._nodal = holding(source.ufl_element())
        needed = any(part.is_piola for part in self._source.parts + self._target.parts)
        self._jacobians = jacobians(mesh, self._nodal.points if needed else self._nodal.points[:0])

    def __call__(self, field: Array) -> Array:
        """The target's local field."""
        result = np.zeros(self._size)
        count = len(self._source.dofs)
        for cells in chunks(count, 9 * self._nodal.dim):
            local = field[self._source.dofs[cells], None]
            of_cells = self._jacobians[cells]
            values = self._source.values(local, cells, self._nodal.points, of_cells)
            local = self._target.interpolated(values, cells, self._nodal, of_cells)
            result[self._target.dofs[cells]] = local[:, :, 0]
        return result


def is_convertible(space: fem.FunctionSpace) -> bool:
    """Whether a ``CellBasis`` knows its values. Only a run with ``refine=False`` has others."""
    element = space.ufl_element()
    is_embedded = space.mesh.geometry.dim > space.mesh.topology.dim
    return is_supported(element) and not (is_embedded and any(p.is_piola for p in parts(element)))


def nodal_element(space: fem.FunctionSpace, element: Any) -> Any:
    """The element ``with_nodes``, if the space's fields can be converted to that."""
    return with_nodes(element) if is_convertible(space) else element


def standing_alone(f: fem.Function) -> fem.Function:
    """The function, or for a part ``f.sub(i)`` a copy with dofs of its own. Collective.

    In DOLFINx 0.11, ``collapse`` scrambles the edges of a vector part from degree 3 on.
    """
    if not len(f.function_space.component()):
        return f
    copy = fem.Function(fem.functionspace(f.function_space.mesh, f.ufl_element()), name=f.name)
    copy.x.array[cell_dofs(copy.function_space)] = f.x.array[cell_dofs(f.function_space)]
    return copy


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """The (local cells, dofs per cell) local dofs."""
    nodes = space.dofmap.list.astype(np.intp)
    bs = space.dofmap.bs
    return (bs * nodes[:, :, None] + np.arange(bs)).reshape(len(nodes), nodes.shape[1] * bs)


def shape_functions(element: Any, positions: Array, derivatives: int = 0) -> Array:
    """A scalar basix element at (..., vertices) barycentric positions.

    Returns:
        An array of shape (d, ..., n): the values, and then any reference derivatives.
    """
    points = np.ascontiguousarray(positions[..., 1:]).reshape(-1, positions.shape[-1] - 1)
    table = element.tabulate(derivatives, points)
    return table.reshape(len(table), *positions.shape[:-1], element.dim)


def holding(element: Any) -> Any:
    """The scalar basix DG element that holds each component of a UFL element."""
    return basix.ufl.element("DG", element.cell_type, element.degree).basix_element


def jacobians(mesh: Mesh, points: Array) -> Array:
    """The (local cells, k, gdim, dim) Jacobians of any mesh at (k, dim) reference points."""
    x = mesh.geometry.x[:, : mesh.geometry.dim][geometry_dofmap(mesh)]
    table = coordinate_element(mesh).tabulate(1, points)[1:, :, :, 0]
    return np.einsum("dkn,cng->ckgd", table, x - x[:, :1], optimize=True)


def positions(mesh: Mesh, points: Array) -> Array:
    """The (local cells, k, gdim) positions of (k, dim) reference points in any mesh."""
    x = mesh.geometry.x[:, : mesh.geometry.dim][geometry_dofmap(mesh)]
    return x[:, :1] + coordinate_element(mesh).tabulate(0, points)[0, :, :, 0] @ (x - x[:, :1])


def curved(straight: Mesh, degree: int, place: Callable[[Array], Array]) -> Mesh:
    """The same cells with a geometry of this degree. Collective over the mesh's ranks.

    ``place`` gives the (local cells, k, gdim) positions of (k, dim) reference points.
    """
    mesh = interpolate_geometry(straight, degree)
    points = coordinate_element(mesh).points
    mesh.geometry.x[geometry_dofmap(mesh), : mesh.geometry.dim] = place(points)
    return mesh


def coordinate_element(mesh: Mesh) -> Any:
    """The scalar basix element of a mesh's geometry."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def chunks(count: int, numbers: int) -> list[np.ndarray]:
    """The rows of at least one batch of cells, each of which takes so many numbers."""
    return np.array_split(np.arange(count), 1 + count * numbers // CHUNK)


def _applied(matrices: Array, values: Array) -> Array:
    return (matrices @ values.swapaxes(1, 2)).swapaxes(1, 2)


def _moments(part: Part, values: Array, jacobians: Array, table: Array) -> Array:
    """A part's (cells, blocks, n, m) reference dofs. ``table`` leads to its element's points."""
    element = part.element
    if part.is_piola:
        values = _applied(np.linalg.inv(part.piola(jacobians)), values)
    matrix = element.interpolation_matrix.reshape(element.dim, element.value_size, -1) @ table
    matrix[np.abs(matrix) < 1e-12] = 0  # so that a trace of zero stays so
    cells, components, count, m = values.shape
    size = element.value_size
    return matrix.reshape(element.dim, -1) @ values.reshape(
        cells, components // size, size * count, m
    )
