"""A mesh of the run, with the user's tags and data.

Only one integer per cell follows refinement: its ancestor in the first mesh. Tags and data are
looked up there, so they are exact on every mesh and under any partition.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..arrays import Array
from ..bases.cellwise import curved, positions, shape_functions, standing_alone
from ..compatibility import geometry_dofmap
from ..expressions.graph import Node
from ..model.model import Model
from ..parallel import fetch
from ..topology import cell_entities, exterior_mask, owned_cells
from .simplices import ROUNDING, barycentric, barycentric_gradients, diameters, opposite, rounding


@dataclass(frozen=True, eq=False)
class Data:
    """A data function on the ancestors: basix element, (ancestors, n) nodes, (nodes, bs) values."""

    element: Any
    nodes: np.ndarray
    values: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """How a mesh follows the interfaces. Arrays run over its owned cells.

    Attributes:
        background: The mesh that it was split from; ``None`` if no cell had to be split.
        parents, shapes: Each cell's global cell there, and its vertices' coordinates in that.
        outcomes: Whether each followed comparison holds in each cell.
        chords: For each curved surface, (cells, vertices) flags on the vertices of its chords.
        interfaces: The run's ``Interfaces``.
        miss: The largest share of a cell by which a surface that has no gap term is missed,
            because it passes too near a vertex.
    """

    background: "Level | None"
    parents: np.ndarray
    shapes: Array
    outcomes: dict[Node, np.ndarray]
    chords: dict[Node, np.ndarray]
    interfaces: Any
    miss: float


class Level:
    """A mesh that descends from the model's first mesh. Construction is collective over that.

    Args:
        model: Holds the first mesh, the regions and the data.
        mesh: Lies on the first mesh's ranks, or on one of some equal groups of them.
        ancestors: For each local cell (owned, then ghost), a global cell of the first mesh.

    Attributes:
        owned: The number of owned cells.
        corners: The (local cells, vertices, gdim) coordinates.
        slot: For each local cell, its row in ``first_corners`` and in each of ``data``.
        guess: Newton's first guess, for a nonlinear model.
        fit: Set if the mesh was fitted to interfaces.
        tables: Values at its sites that several forms share, for as long as one holds them.
    """

    def __init__(self, model: Model, mesh: Mesh, ancestors: np.ndarray) -> None:
        self.tables: WeakValueDictionary[Hashable, Array] = WeakValueDictionary()
        self.model = model
        self.mesh = mesh
        self.ancestors = ancestors
        # PETSc makes a communicator of its own for each new one, so a lasting one is better.
        lasting = {1: MPI.COMM_SELF, model.mesh.comm.size: model.mesh.comm}
        self.comm = lasting.get(mesh.comm.size, mesh.comm)
        self.dim = mesh.topology.dim
        self.owned = owned_cells(mesh)
        self.corners = corners(mesh)
        if not model.is_native:
            self._exterior = exterior_mask(mesh)[cell_entities(mesh, self.dim - 1)]

        needed, self.slot = np.unique(ancestors, return_inverse=True)
        tables = [corners(model.mesh)[: owned_cells(model.mesh)], *model.regions.masks]
        self.first_corners, *self._masks = fetch(model.mesh.comm, tables, needed)
        self.data = list(map(self.fetched, model.functions))
        self.guess = None if model.guess is None else self.fetched(model.guess)
        self.fit: Fit | None = None

    @property
    def background(self) -> "Level":
        """The mesh that is refined: this one, before it was split along interfaces."""
        return (self.fit and self.fit.background) or self

    @property
    def first_cell(self) -> int:
        """The global number of the first owned cell."""
        return int(self.mesh.topology.index_map(self.dim).local_range[0])

    @property
    def cell_count(self) -> int:
        """The global number of cells."""
        return int(self.mesh.topology.index_map(self.dim).size_global)

    @cached_property
    def diameters(self) -> Array:
        """The longest edge of each local cell."""
        return diameters(self.corners)

    @cached_property
    def first_diameters(self) -> Array:
        """The longest edge of each ancestor."""
        return diameters(self.first_corners)

    @property
    def thinness(self) -> float:
        """The greatest ratio of a thin local cell's coordinates to its least height."""
        gradients = barycentric_gradients(self.corners)
        parents = self.first_diameters[self.slot] if self.dim == 1 else self.diameters
        thin = np.linalg.norm(gradients, axis=2).max(axis=1) * parents > 20
        return float(rounding(self.corners, gradients)[thin].max(initial=0) / ROUNDING)

    @property
    def grading(self) -> float:
        """The smallest cell's diameter over the largest's. Collective."""
        ends = self.comm.allgather(
            (self.diameters.min(initial=np.inf), self.diameters.max(initial=0))
        )
        return float(min(low for low, _ in ends) / max(high for _, high in ends))

    @cached_property
    def first_gradients(self) -> Array:
        """The gradients of the ancestors' barycentric coordinates."""
        return barycentric_gradients(self.first_corners)

    def located(self, cells: np.ndarray | slice, positions: Array) -> Array:
        """The (cells, k, gdim) coordinates of (k, vertices) barycentric positions."""
        return positions @ self.corners[cells]

    def jacobians(self, cells: np.ndarray, points: Array) -> Array:
        """The (cells, 1, gdim, dim) Jacobians, which are the same at all reference points."""
        corners = self.corners[cells]
        return (corners[:, 1:] - corners[:, :1]).mT[:, None]

    def in_ancestor(self, cells: np.ndarray, x: Array) -> Array:
        """The barycentric coordinates of (cells, k, gdim) points in their cells' ancestors."""
        slot = self.slot[cells]
        return barycentric(self.first_corners[slot], self.first_gradients[slot], x)

    def cells(self, region: int | None) -> np.ndarray:
        """The owned cells in a region."""
        if region is None:
            return np.arange(self.owned)
        return np.flatnonzero(self._masks[region][self.slot[: self.owned], 0])

    def facets(self, region: int | None, interior: bool = False) -> np.ndarray:
        """A (local cells, facets) mask of a region; by default all exterior or interior facets."""
        if region is None:
            return self._exterior != interior
        marked = self._masks[region][self.slot]
        cells = np.flatnonzero(marked.any(axis=1))
        # The facet opposite a vertex is where that vertex's barycentric coordinate vanishes.
        position = np.abs(self.in_ancestor(cells, self.corners[cells]))
        noise = rounding(self.first_corners, self.first_gradients)[self.slot[cells]]
        touches = position <= np.minimum(noise, 1e-3 * position.max(axis=1))[:, None]
        across = opposite(self.dim)
        lies_in = (touches.sum(axis=1, keepdims=True) - touches == self.dim)[:, across][
            :, :, across
        ]
        mask = np.zeros_like(marked)
        mask[cells] = (lies_in & marked[cells, None]).any(axis=2)
        return mask

    def holds(self, region: int | None, facet: int | None = None) -> np.ndarray:
        """Which owned cells lie in a region, or have this local facet in it."""
        if facet is not None:
            return self.facets(region)[: self.owned, facet]
        flags = np.zeros(self.owned, dtype=bool)
        flags[self.cells(region)] = True
        return flags

    def placed(self, cells: np.ndarray, x: Array) -> Array:
        """Where (cells, k, gdim) points of these straight cells lie in the user's mesh."""
        if not self.model.is_mapped:
            return x
        displacement = self.data[-len(self.model.restatement.geometry)]
        return x + self.at(displacement, cells, x)

    @cached_property
    def image(self) -> Mesh:
        """The mesh with the user's geometry. It shares topology and dofs. Collective."""
        if (displacement := self.model.restatement.displacement) is None:
            return self.mesh

        def place(points: Array) -> Array:
            return self.placed(np.arange(len(self.corners)), positions(self.mesh, points))

        return curved(self.mesh, displacement.ufl_element().degree, place)

    def at(self, data: Data, cells: np.ndarray, x: Array) -> Array:
        """The (cells, k, components) values of some data at (cells, k, gdim) points."""
        table = shape_functions(data.element, self.in_ancestor(cells, x))[0]
        return np.asarray(table @ data.values[data.nodes[self.slot[cells]]])

    def fetched(self, f: Any) -> Data:
        """A Lagrange or DG function of the first mesh. Collective over that."""
        needed = np.unique(self.ancestors)
        f = standing_alone(f)
        space = f.function_space
        index_map = space.dofmap.index_map
        local = space.dofmap.list[: owned_cells(space.mesh)]
        numbers = index_map.local_to_global(local.ravel()).reshape(local.shape)
        (nodes,) = fetch(space.mesh.comm, [numbers], needed)
        unique, inverse = np.unique(nodes, return_inverse=True)
        owned = f.x.array.reshape(-1, space.dofmap.bs)[: index_map.size_local]
        (values,) = fetch(space.mesh.comm, [owned], unique)
        return Data(space.element.basix_element, inverse.reshape(nodes.shape), values)


def corners(mesh: Mesh) -> Array:
    """The (local cells, vertices, gdim) coordinates of a mesh."""
    return mesh.geometry.x[:, : mesh.geometry.dim][geometry_dofmap(mesh)]
