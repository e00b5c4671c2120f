"""The calls that differ between versions of DOLFINx and UFL, or that reach below their public API.

Each is written for the tested versions, 0.10 and 0.11. To follow a new one, start here.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, la
from dolfinx import mesh as meshes
from ufl.corealg.dag_traverser import DAGTraverser

BEFORE_0_11 = not hasattr(meshes.Geometry, "cmaps")
# The most cells that may meet in a facet, where there is no limit. 0.10 takes only an integer.
ANY_NUMBER_OF_LINKS = np.iinfo(np.int32).max if BEFORE_0_11 else None

VTK_LINEAR = {
    "interval": 3,
    "triangle": 5,
    "quadrilateral": 9,
    "tetrahedron": 10,
    "hexahedron": 12,
    "prism": 13,
    "pyramid": 14,
}

CppConstant = cpp.fem.Constant_float64
CppFunction = cpp.fem.Function_float64

# Takes a graph, and gives the ranks of each node, owner first, as a flat array and its offsets.
Partition = Callable[["CellGraph"], tuple[np.ndarray, np.ndarray]]


def cpp_object(wrapper: Any) -> Any:
    """The C++ object behind a Python one, or the object itself if it wraps none.

    Attributes such as ``MeshTags.topology`` and ``DirichletBC.g`` give C++ objects up to 0.11, and
    a later version may wrap them.
    """
    return getattr(wrapper, "_cpp_object", wrapper)


def set_cpp_object(wrapper: Any, new: Any) -> None:
    """Put another C++ constant or function behind a Python one, or behind a UFL symbol."""
    wrapper._cpp_object = new
    if isinstance(wrapper, fem.Function):
        wrapper._x = la.Vector(new.x)


def geometry_dofmap(mesh: meshes.Mesh) -> np.ndarray:
    """Each local cell's rows of ``mesh.geometry.x``, as (cells, nodes)."""
    return mesh.geometry.dofmap if BEFORE_0_11 else mesh.geometry.dofmaps[0]


def geometry_degree(mesh: meshes.Mesh) -> int:
    """The degree of the map from the reference cell."""
    return (mesh.geometry.cmap if BEFORE_0_11 else mesh.geometry.cmaps[0]).degree


def interpolate_geometry(mesh: meshes.Mesh, degree: int) -> meshes.Mesh:
    """A mesh with the same topology, and a geometry of this degree. Collective over its ranks."""
    variant = basix.LagrangeVariant.equispaced  # as mesh generators and VTK have it
    cmap = fem.coordinate_element(mesh.topology.cell_type, degree, int(variant))
    if not BEFORE_0_11:
        return fem.interpolate_geometry(mesh, cmap)
    # The nodes of a geometry are numbered and shared as the dofs of a Lagrange space are.
    gdim = mesh.geometry.dim
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, variant, shape=(gdim,))
    space = fem.functionspace(mesh, element)
    nodes = space.dofmap.index_map
    x = space.tabulate_dof_coordinates()[:, :gdim].copy()
    numbers = nodes.local_to_global(np.arange(len(x), dtype=np.int32))
    geometry = cpp.mesh.Geometry_float64(nodes, space.dofmap.list, cpp_object(cmap), x, numbers)
    new = cpp.mesh.Mesh_float64(mesh.comm, cpp_object(mesh.topology), geometry)
    return meshes.Mesh(new, ufl.Mesh(element))


def has_simplices(mesh: meshes.Mesh) -> bool:
    """Whether the cells are intervals, triangles or tetrahedra."""
    cell = mesh.ufl_cell()
    return cell.is_simplex() if BEFORE_0_11 else cell.is_simplex


def is_real_element(element: Any) -> bool:
    """Whether a UFL element stands for one number on the whole mesh."""
    return element.family_name == "real"  # 0.10 has no ``is_real``


def vtk_cells(space: fem.FunctionSpace) -> tuple[np.ndarray, int]:
    """A Lagrange space's (owned cells, n) nodes in VTK's order, and VTK's number for its cells.

    ``dolfinx.plot.vtk_mesh`` lacks prisms and pyramids of degree 1.
    """
    topology = space.mesh.topology
    nodes = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    nodes = nodes[:, np.argsort(cpp.io.perm_vtk(topology.cell_type, nodes.shape[1]))]
    if space.ufl_element().degree == 1:
        return nodes, VTK_LINEAR[topology.cell_name()]
    return nodes, int(cpp.io.get_vtk_cell_type(topology.cell_type, topology.dim))


class CellGraph:
    """What DOLFINx hands to a partitioner: this rank's cells, and those across their facets.

    Each method is a ``Partition``, and is collective over the new mesh's ranks.
    """

    def __init__(self, comm: MPI.Intracomm, parts: int, adjacency: Any, ghosted: bool) -> None:
        self._comm = comm
        self._parts = parts
        self._adjacency = adjacency
        self._ghosted = ghosted
        self._count = len(adjacency.offsets) - 1

    def balanced(self) -> tuple[np.ndarray, np.ndarray]:
        """The partition by DOLFINx's own partitioner, if the graph is one that all builds take."""
        # ParMETIS fails on a rank whose cells have no neighbours, and leaves the others waiting.
        is_isolated = self._count > 0 and self._adjacency.offsets[-1] == 0
        if self._comm.allreduce(is_isolated, MPI.LOR):
            return self.in_place()
        ranks = graph.partitioner()(self._comm, self._parts, self._adjacency, self._ghosted)
        return np.array(ranks.array), np.array(ranks.offsets)

    def in_place(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell stays on its rank. With ghosts, its neighbours' ranks get a copy."""
        rank = self._comm.rank
        count = self._count
        if not self._ghosted:
            return np.full(count, rank), np.arange(count + 1)
        ends = np.cumsum(self._comm.allgather(count))
        ranks = np.searchsorted(ends, self._adjacency.array, "right")
        cells = np.repeat(np.arange(count), np.diff(self._adjacency.offsets))
        copies = np.unique(np.column_stack([cells, ranks])[ranks != rank], axis=0)
        places = np.searchsorted(copies[:, 0], np.arange(count + 1))
        return np.insert(copies[:, 1], places[:-1], rank), places + np.arange(count + 1)


def create_mesh(
    comm: MPI.Intracomm,
    cells: np.ndarray,
    domain: ufl.Mesh,
    x: np.ndarray,
    ghosted: bool,
    partition: Partition,
) -> meshes.Mesh:
    """A mesh that is distributed by ``partition``. Collective over ``comm``."""

    def ranks(*arguments: Any) -> Any:
        lists = partition(CellGraph(*arguments))
        return cpp.graph.AdjacencyList_int32(*(part.astype(np.int32) for part in lists))

    mode = meshes.GhostMode.shared_facet if ghosted else meshes.GhostMode.none
    dim = basix.geometry(domain.ufl_coordinate_element().cell_type).shape[1]
    may_branch = x.shape[1] > dim  # a curve or a surface in space
    links = ANY_NUMBER_OF_LINKS if may_branch else 2
    options: dict[str, Any]
    if comm.size == 1:
        options = {}
    elif BEFORE_0_11:
        options = {"partitioner": meshes.create_cell_partitioner(ranks, mode)}
    elif hasattr(meshes, "create_cell_partitioner"):
        options = {"partitioner": meshes.create_cell_partitioner(ranks, mode, links)}
    else:  # after 0.11, by the migration guide in DOLFINx's pull request 4403; not yet run
        options = {"partitioner": ranks, "ghost_mode": mode}
    return meshes.create_mesh(comm, cells, domain, x, max_facet_to_cell_links=links, **options)


def refine(
    mesh: meshes.Mesh, edges: np.ndarray | None, ghosted: bool
) -> tuple[meshes.Mesh, np.ndarray]:
    """The refined mesh, with each cell on its parent's rank, and the parents. Collective."""
    options = {} if ghosted else {"partitioner": None}
    return meshes.refine(mesh, edges, **options)[:2]


def release_ufl_traversers() -> None:
    """Let go of the expressions that UFL has worked on, and so of their meshes.

    In early releases of Python 3.13, ``functools.singledispatchmethod`` keeps alive every object
    that it was called on. Each run would then hold its first mesh's MPI communicators for good,
    and MUMPS crashes when there are none left.
    """
    classes = [DAGTraverser]
    for cls in classes:
        classes += cls.__subclasses__()
        for method in vars(cls).values():
            getattr(method, "_method_cache", {}).clear()
