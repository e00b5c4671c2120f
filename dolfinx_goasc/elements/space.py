"""A Lagrange space on one level, for work with plain arrays.

An array of local dofs (owned, then ghost) is one of two kinds. A *field* holds the true value
at each dof. A *load* holds this rank's share of a functional, to be summed over the ranks.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, la
from scipy import sparse

from ..meshes.level import Level
from ..meshes.simplices import barycentric, barycentric_gradients
from ..parallel import fetch, total
from ..sparse_grid.polynomials import Array

SKETCH = 128  # numbers, which give a norm to about 6%
MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


class Space:
    """Construction is collective over the mesh's ranks, and so are the methods.

    Attributes:
        element: The scalar UFL element.
        nodes: The (local cells, n) local nodes.
        dofs: The (local cells, components, n) local dofs.
        size, owned, size_global: Numbers of dofs.
    """

    def __init__(self, level: Level, element: Any) -> None:
        self.level, self.comm = level, level.comm
        self.dolfinx = fem.functionspace(level.mesh, element)
        self.element = element.sub_elements[0] if element.sub_elements else element
        self.degree = self.element.basix_element.degree
        dofmap = self.dolfinx.dofmap
        self.index_map, self.bs = dofmap.index_map, dofmap.bs
        self.nodes = dofmap.list.astype(np.intp)
        self.dofs = self.bs * self.nodes[:, None] + np.arange(self.bs)[:, None]
        self.owned = self.bs * self.index_map.size_local
        self.size = self.owned + self.bs * self.index_map.num_ghosts
        self.size_global = self.bs * self.index_map.size_global
        self._buffer = la.vector(self.index_map, self.bs) if self.comm.size > 1 else None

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
        return (self.bs * nodes[:, None] + np.arange(self.bs)).ravel()

    @cached_property
    def node_positions(self) -> Array:
        """The (n, vertices) barycentric coordinates of a cell's nodes."""
        points = self.element.basix_element.points
        return np.column_stack([1 - points.sum(axis=1), points])

    @cached_property
    def coordinates(self) -> Array:
        """The (local nodes, gdim) positions."""
        x = np.zeros((self.size // self.bs, self.level.corners.shape[2]))
        x[self.nodes] = self.node_positions @ self.level.corners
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
        keys = (keys[:, None] + MIXER * np.arange(1, self.bs + 1, dtype=np.uint64)).ravel()
        for _ in range(3):
            keys = (keys ^ keys >> 31) * MIXER
        bins = (keys >> 32) % min(SKETCH, self.size_global)
        return bins.astype(np.intp), 1 - 2.0 * (keys >> 63)


def carrier(source: Space, target: Space, cells: np.ndarray) -> Callable[[Array], Array]:
    """The map of fields to a copy of the mesh, whose local ``cells`` are these global ones.

    It is collective over the source's ranks, and so is this call.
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


def shape_functions(element: Any, positions: Array, derivatives: int = 0) -> Array:
    """A scalar basix element at (..., vertices) barycentric positions.

    Returns:
        An array of shape (d, ..., n): the values, and then any reference derivatives.
    """
    points = np.ascontiguousarray(positions[..., 1:]).reshape(-1, positions.shape[-1] - 1)
    table = element.tabulate(derivatives, points)
    return table.reshape(len(table), *positions.shape[:-1], element.dim)


def interpolation(
    source: Space, target: Space, parents: np.ndarray | None = None, components: int = 1
) -> sparse.csr_array:
    """The local matrix that evaluates a field of ``source`` at the nodes of ``target``.

    Args:
        source: The field's space.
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
        values = shape_functions(element, target.node_positions)[0][local]
    else:
        cells, x = parents[cells], target.coordinates[place >= 0, None]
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
