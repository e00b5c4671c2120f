"""A finite element space on one level, for work with plain arrays.

An array of local dofs (owned, then ghost) is one of two kinds. A *field* holds the true value
at each dof. A *load* holds this rank's share of a functional, to be summed over the ranks.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, la
from scipy import sparse

from ..arrays import Array
from ..bases.cellwise import CellBasis, shape_functions
from ..bases.parts import Part, has_lagrange_parts, is_continuous_lagrange, parts
from ..meshes.level import Data, Level
from ..meshes.simplices import barycentric, barycentric_gradients
from ..parallel import fetch, total

SKETCH = 128  # numbers, which give a norm to about 6%
MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


class Space:
    """Construction is collective over the mesh's ranks, and so are the methods.

    In a continuous Lagrange space, a node has a dof for each component. In any other space, each
    dof counts as a node of its own, and ``nodal`` gives a field's values.

    Attributes:
        element: A scalar UFL element, Lagrange or DG, that holds each of the ``components``.
        nodes: The (local cells, n) local nodes.
        dofs: The (local cells, bs, n) local dofs.
        size, owned, size_global: Numbers of dofs.
    """

    def __init__(self, level: Level, element: Any) -> None:
        self.level = level
        self.comm = level.comm
        users = level.model.space
        is_users = level.model.is_native and element == users.ufl_element()
        self.dolfinx = users if is_users else fem.functionspace(level.mesh, element)
        self.parts = parts(element)
        self.is_lagrange = is_continuous_lagrange(element)
        self.has_lagrange_parts = has_lagrange_parts(element)
        self.degree = int(element.degree)
        self.components = self.parts[-1].components.stop
        dofmap = self.dolfinx.dofmap
        self.index_map = dofmap.index_map
        self._block = dofmap.index_map_bs
        if self.is_lagrange:
            self.element = element.sub_elements[0] if element.sub_elements else element
            self.bs = dofmap.bs
            self.nodes = dofmap.list.astype(np.intp)
        else:
            self.element = basix.ufl.element("DG", element.cell_type, self.degree)
            self.bs = 1
            self.nodes = self.basis.dofs
        self.dofs = self.bs * self.nodes[:, None] + np.arange(self.bs)[:, None]
        self.owned = self._block * self.index_map.size_local
        self.size = self.owned + self._block * self.index_map.num_ghosts
        self.size_global = self._block * self.index_map.size_global
        self._buffer = la.vector(self.index_map, self._block) if self.comm.size > 1 else None

    @cached_property
    def basis(self) -> CellBasis:
        """The space cell by cell."""
        return CellBasis(self.dolfinx)

    def of_cells(self, cells: np.ndarray) -> np.ndarray:
        """These cells' local dofs, in DOLFINx's order."""
        return self.dofs[cells].swapaxes(1, 2).reshape(len(cells), self.bs * self.nodes.shape[1])

    def nodal(self, fields: Array, cells: np.ndarray, component: int) -> Array:
        """The (..., cells, n) values of (..., dofs) fields at the nodes of ``element``."""
        if self.is_lagrange:
            return fields.take(self.dofs[cells, component], axis=-1)
        if self.has_lagrange_parts:
            in_cell, table = self.by_component[component]
            return fields.take(self.nodes[cells][:, in_cell], axis=-1) @ table.T
        part = next(each for each in self.parts if component in each.components)
        local = fields.reshape(-1, self.size).T[self.nodes[cells]]
        values = self.values(local, cells, [part])[:, component - part.first_component]
        return np.moveaxis(values, 2, 0).reshape(*fields.shape[:-1], *values.shape[:2])

    @cached_property
    def by_component(self) -> list[tuple[np.ndarray, Array]]:
        """If the parts are Lagrange: a cell's m dofs, and their (n, m) values at those nodes."""
        points = self.element.basix_element.points
        tables = [part.element.tabulate(0, points)[0, :, :, 0] for part in self.parts]
        return [
            (in_cell, np.where(np.abs(table) < 1e-13, 0, table))
            for part, table in zip(self.parts, tables, strict=True)
            for in_cell in part.dofs
        ]

    def values(self, local: Array, cells: np.ndarray, only: Sequence[Part] = ()) -> Array:
        """As ``CellBasis.values``, at the nodes of ``element``. Not collective."""
        points = self.element.basix_element.points
        return self.basis.values(local, cells, points, self.jacobians(cells), only)

    def shapes(self, cells: np.ndarray) -> Array:
        """Those (cells, components, n, dofs per cell) values of each cell's basis functions."""
        units = np.eye(self.basis.dofs.shape[1])
        if self.has_lagrange_parts:
            same = np.array([table @ units[in_cell] for in_cell, table in self.by_component])
            return np.broadcast_to(same, (len(cells), *same.shape))
        return self.values(np.broadcast_to(units, (len(cells), *units.shape)), cells)

    def interpolated(self, values: Array) -> Array:
        """The field with these (local cells, n, components) values at the nodes of ``element``."""
        cells = np.arange(len(values))
        field = np.zeros(self.size)
        known = cells, self.element.basix_element, self.jacobians(cells)
        field[self.basis.dofs] = self.basis.interpolated(values.mT[..., None], *known)[..., 0]
        return self.field(field)

    def of_data(self, data: Data) -> Array:
        """The interpolant of a function of the first mesh."""
        cells = np.arange(len(self.nodes))
        x = self.node_positions @ self.level.corners
        return self.interpolated(self.level.at(data, cells, x))

    def first_guess(self) -> Array | None:
        """Newton's, if the problem is nonlinear."""
        level = self.level
        if level.model.is_native and level.model.is_nonlinear:
            return self.field(level.model.unknown.x.array)
        return None if level.guess is None else self.of_data(level.guess)

    def jacobians(self, cells: np.ndarray) -> Array:
        """Those of the cells, at the nodes of ``element``."""
        return self.level.jacobians(cells, self.element.basix_element.points)

    def summed(self, load: Array) -> Array:
        """A load's entries, summed over the ranks, at every local dof."""
        if self._buffer is None:
            return load
        self._buffer.array[:] = load
        self._buffer.scatter_reverse(la.InsertMode.add)
        self._buffer.scatter_forward()
        return np.array(self._buffer.array)

    def field(self, values: Array) -> Array:
        """The field that has these values at the owned dofs, which come first."""
        if self._buffer is None:
            return np.array(values)
        self._buffer.array[: self.owned] = values[: self.owned]
        self._buffer.scatter_forward()
        return np.array(self._buffer.array)

    def pair(self, load: Array, field: Array) -> float:
        """A load applied to a field."""
        return float(total(self.comm, load @ field))

    @cached_property
    def global_dofs(self) -> np.ndarray:
        """The global number of each local dof."""
        nodes = np.append(np.arange(*self.index_map.local_range), self.index_map.ghosts)
        return (self._block * nodes[:, None] + np.arange(self._block)).ravel()

    @cached_property
    def node_positions(self) -> Array:
        """The (n, vertices) barycentric coordinates of the nodes of ``element``."""
        points = self.element.basix_element.points
        return np.column_stack([1 - points.sum(axis=1), points])

    @cached_property
    def places(self) -> Array:
        """The same for ``nodes``. A moment stands in the middle of its edge, face or cell."""
        if self.is_lagrange:
            return self.node_positions
        points = np.vstack([np.repeat(part.points, part.blocks, axis=0) for part in self.parts])
        return np.column_stack([1 - points.sum(axis=1), points])

    @cached_property
    def coordinates(self) -> Array:
        """The (local nodes, gdim) positions."""
        x = np.zeros((self.size // self.bs, self.level.corners.shape[2]))
        x[self.nodes] = self.level.located(slice(None), self.places)
        return x

    def sketch(self, field: Array) -> Array:
        """A few sums with random signs, whose inner products are about those of the fields."""
        bins, signs = self._hashes
        count = min(SKETCH, self.size_global)
        return np.asarray(total(self.comm, np.bincount(bins, signs * field[: self.owned], count)))

    @cached_property
    def _hashes(self) -> tuple[np.ndarray, Array]:
        """A bin and a sign for each owned dof, from its position, so that all partitions agree."""
        x = self.coordinates
        ends = [-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
        below, above = total(self.comm, np.array(ends), MPI.MAX)
        cells = (x[: self.owned // self.bs] + below) * (2**20 / np.max(above + below)) + 0.3
        keys = cells.astype(np.uint64) @ (2 ** (21 * np.arange(x.shape[1]))).astype(np.uint64)
        if not self.is_lagrange:  # several parts have a dof at one place
            blocks = [
                part.first_component + np.arange(part.dofs.size) % part.blocks
                for part in self.parts
            ]
            kinds = np.zeros(self.size, np.uint64)
            kinds[self.nodes] = np.concatenate(blocks)
            keys += MIXER * kinds[: self.owned]
        keys = (keys[:, None] + MIXER * np.arange(1, self.bs + 1, dtype=np.uint64)).ravel()
        for _ in range(3):
            keys = (keys ^ keys >> 31) * MIXER
        bins = (keys >> 32) % min(SKETCH, self.size_global)
        return bins.astype(np.intp), 1 - 2.0 * (keys >> 63)


def carrier(source: Space, target: Space, cells: np.ndarray) -> Callable[[Array], Array]:
    """The map of fields to a copy of the mesh, whose local ``cells`` are these global ones.

    All parts must be Lagrange or DG. It is collective over the source's ranks, and so is this call.
    """
    # A cell keeps the order of its vertices, so its k-th node is the other's k-th node.
    numbers = source.global_dofs[source.dofs[: source.level.owned]]
    wanted = np.zeros(target.size, dtype=int)
    wanted[target.dofs] = fetch(source.comm, [numbers], cells)[0]
    return lambda field: fetch(source.comm, [field[: source.owned]], wanted)[0]


def lagrange(level: Level, degree: int, shape: tuple[int, ...] = ()) -> Space:
    """The continuous space of this degree and value shape."""
    return Space(level, _element(level.mesh.basix_cell(), degree, shape))


@cache
def _element(cell: Any, degree: int, shape: tuple[int, ...]) -> Any:
    return basix.ufl.element("Lagrange", cell, degree, shape=shape or None)


def interpolation(
    source: Space, target: Space, parents: np.ndarray | None = None, components: int = 1
) -> sparse.csr_array:
    """The local matrix that evaluates a field of ``source`` at the nodes of ``target``.

    Args:
        source: The field's space, which is Lagrange.
        target: A space on the same level, unless ``parents`` is given.
        parents: For each owned cell of the target's mesh, its local parent in the source's.
        components: The block size of the fields.

    Returns:
        The matrix. A node that lies in no owned cell may have an empty row.
    """
    count = len(target.nodes) if parents is None else len(parents)
    place = np.full(target.size // target.bs, -1)
    place[target.nodes[:count].ravel()] = np.arange(target.nodes[:count].size)
    cells, local = np.divmod(place[place >= 0], target.nodes.shape[1])
    element = source.element.basix_element
    if parents is None:
        values = shape_functions(element, target.places)[0][local]
    else:
        cells = parents[cells]
        x = target.coordinates[place >= 0, None]
        simplices = source.level.corners
        positions = barycentric(simplices[cells], barycentric_gradients(simplices)[cells], x)
        values = shape_functions(element, positions[:, 0])[0]
    values[np.abs(values) < 1e-9] = 0
    # With longer indices, a product would first convert those of the other matrix.
    kind = sparse.get_index_dtype(maxval=components * max(values.size, source.size))
    starts = np.append(0, np.cumsum(place >= 0)).astype(kind) * element.dim
    matrix = sparse.csr_array(
        (values.ravel(), source.nodes[cells].ravel().astype(kind), starts),
        shape=(len(place), source.size // source.bs),
    )
    matrix.eliminate_zeros()
    return sparse.kron(matrix, sparse.eye_array(components), "csr") if components > 1 else matrix
