"""Questions on the topology of any DOLFINx mesh, with the same answer under any partition."""

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from .compatibility import geometry_degree, has_simplices


def owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_entities(mesh: Mesh, dim: int) -> np.ndarray:
    """The entities of each local cell (owned, then ghost), in reference order. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    count = mesh.ufl_cell().num_sub_entities(dim)
    return np.asarray(topology.connectivity(topology.dim, dim).array).reshape(-1, count)


def shared_mask(mesh: Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """Which local entities any rank has listed. Collective."""
    mesh.topology.create_entities(dim)
    marks = la.vector(mesh.topology.index_map(dim))
    marks.array[entities] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0


def exterior_mask(mesh: Mesh) -> np.ndarray:
    """Which local facets lie on the boundary. Collective."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    # On intervals without ghosts, DOLFINx's own list holds the vertices between the ranks too.
    cells = la.vector(mesh.topology.index_map(dim))
    sides = cell_entities(mesh, dim)
    cells.array[:] = np.bincount(sides[: owned_cells(mesh)].ravel(), minlength=len(cells.array))
    cells.scatter_reverse(la.InsertMode.add)
    cells.scatter_forward()
    return cells.array == 1


def anywhere(mesh: Mesh, flags: np.ndarray | bool) -> bool:
    """Whether a flag is set on any rank of the mesh. Collective."""
    is_here = bool(np.any(flags))
    comm = mesh.comm
    return is_here if comm.size == 1 else bool(comm.allreduce(is_here, MPI.LOR))


def has_one_kind_of_facet(mesh: Mesh) -> bool:
    """Whether the cells are no prisms or pyramids, whose facets DOLFINx's forms do not take."""
    return mesh.topology.cell_name() not in ("prism", "pyramid")


def require_facets(mesh: Mesh, what: str) -> None:
    """Raise ``ValueError`` for prisms and pyramids."""
    if not has_one_kind_of_facet(mesh):
        raise ValueError(
            f"{what} needs facets, and DOLFINx has none on a mesh of {mesh.topology.cell_name()}s. "
            "Use dx, and fem.dirichletbc with fem.locate_dofs_geometrical."
        )


def has_straight_simplices(mesh: Mesh) -> bool:
    """Whether the cells are intervals, triangles or tetrahedra, with a geometry of degree 1."""
    return has_simplices(mesh) and geometry_degree(mesh) == 1
