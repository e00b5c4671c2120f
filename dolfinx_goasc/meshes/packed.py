"""A mesh as plain arrays, which hold no MPI communicator, and back with the same numbering.

Only DOLFINx's C++ constructors keep a numbering. They are the same in 0.10 and 0.11.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import CellType, Mesh

from ..arrays import Array
from ..bases.cellwise import cell_dofs
from ..compatibility import cpp_object, geometry_dofmap


@dataclass(frozen=True, eq=False, kw_only=True)
class PackedIndexMap:
    """This rank's part of a DOLFINx ``IndexMap``, under the same names."""

    local_range: tuple[int, int]
    size_global: int
    ghosts: np.ndarray
    owners: np.ndarray

    @classmethod
    def of(cls, given: Any) -> "PackedIndexMap":
        """A copy, made without communication."""
        return cls(
            local_range=tuple(given.local_range),
            size_global=given.size_global,
            ghosts=np.array(given.ghosts),
            owners=np.array(given.owners),
        )

    @property
    def size_local(self) -> int:
        """The number of owned indices."""
        return self.local_range[1] - self.local_range[0]

    @property
    def num_ghosts(self) -> int:
        """The number of the others."""
        return len(self.ghosts)

    def local_to_global(self, local: np.ndarray) -> np.ndarray:
        """The global numbers of some local ones."""
        return np.append(np.arange(*self.local_range), self.ghosts)[local]

    def unpack(self, comm: MPI.Intracomm) -> Any:
        """The ``IndexMap``. Collective over ``comm``."""
        sources = np.unique(self.owners).astype(np.int32)
        wanted = comm.alltoall([rank in sources for rank in range(comm.size)])
        # The sources come first, though the binding calls the pair ``dest_src``.
        ranks = [sources, np.flatnonzero(wanted).astype(np.int32)]
        return cpp.common.IndexMap(comm, self.size_local, ranks, self.ghosts, self.owners)


@dataclass(frozen=True, eq=False, kw_only=True)
class PackedMesh:
    """This rank's part of a mesh. Its arrays are copies, since a view keeps the mesh alive.

    Attributes:
        comm: Has the mesh's ranks, and outlasts it.
        entities: The index map of each dimension that has just one.
        cells: The (local cells, vertices) local vertices.
        points, x, dofmap, input_global_indices: The geometry.
        element, cmap: Its element in UFL and in DOLFINx.
    """

    comm: MPI.Intracomm
    name: str
    cell_type: CellType
    entities: dict[int, PackedIndexMap]
    cells: np.ndarray
    original_cell_index: np.ndarray
    points: PackedIndexMap
    x: Array
    dofmap: np.ndarray
    input_global_indices: np.ndarray
    element: Any
    cmap: Any

    @classmethod
    def of(cls, mesh: Mesh, comm: MPI.Intracomm) -> "PackedMesh":
        """A copy, made without communication."""
        topology = mesh.topology
        geometry = mesh.geometry
        maps = {dim: topology.index_maps(dim) for dim in range(topology.dim + 1)}
        vertices = topology.connectivity(topology.dim, 0).array
        element = mesh.ufl_domain().ufl_coordinate_element()
        return cls(
            comm=comm,
            name=mesh.name,
            cell_type=topology.cell_type,
            entities={dim: PackedIndexMap.of(maps[dim][0]) for dim in maps if len(maps[dim]) == 1},
            cells=np.array(vertices).reshape(-1, len(basix.geometry(mesh.basix_cell()))),
            original_cell_index=np.array(topology.original_cell_index),
            points=PackedIndexMap.of(geometry.index_map()),
            x=np.array(geometry.x),
            dofmap=np.array(geometry_dofmap(mesh)),
            input_global_indices=np.array(geometry.input_global_indices),
            element=element,
            cmap=fem.coordinate_element(element.basix_element),
        )

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return max(self.entities)

    @property
    def gdim(self) -> int:
        """The number of coordinates."""
        return int(self.element.reference_value_shape[0])

    def unpack(self) -> Mesh:
        """The mesh, with each cell, vertex and point where it was. Collective over ``comm``."""
        topology = cpp.mesh.Topology(
            self.cell_type,
            self.entities[0].unpack(self.comm),
            self.entities[self.dim].unpack(self.comm),
            cpp.graph.AdjacencyList_int32(self.cells),
            self.original_cell_index,
        )
        geometry = cpp.mesh.Geometry_float64(
            self.points.unpack(self.comm),
            self.dofmap,
            cpp_object(self.cmap),
            np.ascontiguousarray(self.x[:, : self.gdim]),
            self.input_global_indices,
        )
        mesh = Mesh(cpp.mesh.Mesh_float64(self.comm, topology, geometry), ufl.Mesh(self.element))
        mesh.name = self.name
        for dim in self.entities:
            mesh.topology.create_connectivity(dim, self.dim)
        return mesh


def former_dofs(space: fem.FunctionSpace, former: np.ndarray) -> np.ndarray:
    """For each local dof, its number in the same space on the mesh before that was packed.

    ``former`` holds the ``cell_dofs`` of then.
    """
    numbers = np.empty(former.max(initial=-1) + 1, dtype=np.intp)
    numbers[cell_dofs(space)] = former
    return numbers
