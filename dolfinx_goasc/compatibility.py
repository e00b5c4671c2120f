"""The calls that differ between versions of DOLFINx and UFL, or that reach below their public API.

Each is written for the tested version. To follow a new one, start here.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, graph, la
from dolfinx import mesh as meshes
from ufl.corealg.dag_traverser import DAGTraverser

CppConstant = cpp.fem.Constant_float64
CppFunction = cpp.fem.Function_float64

# Takes a graph, and gives the ranks of each node, owner first, as a flat array and its offsets.
Partition = Callable[["CellGraph"], tuple[np.ndarray, np.ndarray]]


def cpp_object(wrapper: Any) -> Any:
    """The C++ object behind a Python one, or the object itself if it wraps none.

    Attributes such as ``MeshTags.topology`` and ``DirichletBC.g`` give C++ objects in 0.11, and
    another version may wrap them.
    """
    return getattr(wrapper, "_cpp_object", wrapper)


def set_cpp_object(wrapper: Any, new: Any) -> None:
    """Put another C++ constant or function behind a Python one, or behind a UFL symbol."""
    wrapper._cpp_object = new
    if isinstance(wrapper, fem.Function):
        wrapper._x = la.Vector(new.x)


def geometry_dofmap(mesh: meshes.Mesh) -> np.ndarray:
    """Each local cell's rows of ``mesh.geometry.x``, as (cells, nodes)."""
    return mesh.geometry.dofmaps[0]  # 0.11 deprecates ``dofmap``


def geometry_degree(mesh: meshes.Mesh) -> int:
    """The degree of the map from the reference cell."""
    return mesh.geometry.cmaps[0].degree  # 0.11 deprecates ``cmap``


class CellGraph:
    """What DOLFINx hands to a partitioner: this rank's cells, and those across their facets.

    Attributes:
        neighbours, offsets: Cell i touches the global cells
            ``neighbours[offsets[i]:offsets[i + 1]]``.
    """

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments
        self.neighbours, self.offsets = arguments[2].array, arguments[2].offsets

    def balanced(self) -> tuple[np.ndarray, np.ndarray]:
        """The partition by DOLFINx's own partitioner. Collective over the new mesh's ranks."""
        ranks = graph.partitioner()(*self._arguments)
        return np.array(ranks.array), np.array(ranks.offsets)


def create_mesh(
    comm: MPI.Intracomm,
    cells: np.ndarray,
    domain: ufl.Mesh,
    x: np.ndarray,
    ghosted: bool,
    partition: Partition,
) -> meshes.Mesh:
    """A mesh of simplices that is distributed by ``partition``. Collective over ``comm``."""

    def ranks(*arguments: Any) -> Any:
        lists = partition(CellGraph(*arguments))
        return cpp.graph.AdjacencyList_int32(*(part.astype(np.int32) for part in lists))

    mode = meshes.GhostMode.shared_facet if ghosted else meshes.GhostMode.none
    links = None if x.shape[1] >= cells.shape[1] else 2  # a curve or surface may have branches
    options: dict[str, Any]
    if comm.size == 1:
        options = {}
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
