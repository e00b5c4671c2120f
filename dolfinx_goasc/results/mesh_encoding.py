"""A result's mesh and solution as arrays that do not depend on the number of ranks, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from ..arrays import Array
from ..bases.cellwise import CellBasis, coordinate_element, curved
from ..bases.description import described, from_description
from ..compatibility import geometry_degree, geometry_dofmap, has_simplices
from ..meshes.refinement import as_arrays, from_arrays
from ..parallel import Layout, fetch, gather
from ..sparse_grid import storage
from ..stochastic.copula import Copula
from ..topology import owned_cells
from .archive import MESH, ON_A_MESH, Arrays, is_mesh
from .encoding import Stored, basis_of, triples_of, without_prefix
from .solution import Solution

SOLUTION = "solution_"  # before the names of the solution's laws


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredMesh:
    """The protocol ``Storable``, for a solution on one mesh.

    Attributes:
        split: The name of the user's cells, if they were split.
        is_refined: As in ``Handover``.
        straight: The points and cells, by ``as_arrays``, of the straight cells of which the
            result's cells are the images; or of those themselves.
        ancestors: For each owned cell, its global cell in the first mesh.
        first_centres: This rank's slice of the centres of the first mesh's cells.
        meshes: Its slices of the arrays of the further meshes: that which the last one was split
            from, and the cheap levels of sampling.
    """

    solution: Solution
    split: str | None
    is_refined: bool
    straight: tuple[Array, np.ndarray]
    ancestors: np.ndarray
    first_centres: Array
    meshes: Arrays

    def has_whole_arrays(self) -> bool:
        """Whether this is the mesh's first rank."""
        return bool(self.solution._mesh.comm.rank == 0)

    def encode(self) -> tuple[dict[str, Any], Arrays]:
        """Entries for the header, and arrays. Collective over the mesh's ranks."""
        solution = self.solution
        space = solution._space  # first, so that the mesh is unpacked
        mesh = solution._mesh
        comm = mesh.comm

        def gathered(part: np.ndarray) -> np.ndarray:
            return np.concatenate(gather(comm, part) or [part[:0]])

        nodes, owned_values, count = _numbered(space)
        fields = np.empty((len(solution._fields), count if comm.rank == 0 else 0))
        for row, local in zip(fields, solution._fields, strict=True):
            row[:] = gathered(owned_values(local))
        lagrange = solution._lagrange.tocoo()
        laws = storage.to_arrays(solution._basis.laws)
        x, cells = self.straight
        header = {
            "discretisation": ON_A_MESH,
            "element": described(space.ufl_element()),
            "users_element": described(solution._element),
            "geometry_degree": geometry_degree(mesh),
            "split": self.split,
            "cell": None if has_simplices(mesh) else mesh.topology.cell_name(),
            "refined": self.is_refined,
            "solution_terms": int(lagrange.shape[0]),
        }
        arrays = {
            "x": gathered(x),
            "cells": gathered(cells),
            "nodes": gathered(nodes),
            "fields": fields,
            **{SOLUTION + name: array for name, array in laws.items()},
            "solution_degrees": triples_of(solution._basis),
            "lagrange": np.array(lagrange.coords),
            "lagrange_values": lagrange.data,
            "ancestors": gathered(self.ancestors),
            "first_centres": gathered(self.first_centres),
            **{name: gathered(part) for name, part in self.meshes.items()},
        }
        if geometry_degree(mesh) > 1:
            variant = basix.LagrangeVariant.equispaced
            lattice = basix.ufl.element("P", mesh.basix_cell(), geometry_degree(mesh), variant)
            table = coordinate_element(mesh).tabulate(0, lattice.basix_element.points)[0, :, :, 0]
            places = mesh.geometry.x[geometry_dofmap(mesh)[: len(cells)], : mesh.geometry.dim]
            arrays["geometry"] = gathered(table.round(14) @ places)
        return header, arrays


def decode(stored: Stored, comm: MPI.Intracomm) -> StoredMesh:
    """A file's mesh and solution, spread over ``comm``. Collective over that."""
    header = stored.header
    arrays = stored.arrays
    layout = Layout(comm, comm)
    straight = from_arrays(layout, arrays["x"], arrays["cells"], cell=header["cell"])
    layout.close()
    mesh = straight
    if header["geometry_degree"] > 1:
        (places,) = fetch(comm, [arrays["geometry"]], mesh.topology.original_cell_index)
        mesh = curved(straight, header["geometry_degree"], lambda _: places)
    space = fem.functionspace(mesh, from_description(header["element"], mesh.basix_cell()))

    # Up to version 6, the solution had no laws of its own if they were the surrogate's.
    of_laws = without_prefix(SOLUTION, arrays) if SOLUTION + "law_of" in arrays else arrays
    count = len(arrays["fields"])
    terms = header.get("solution_terms", count)
    solution = Solution(
        space=space,
        fields=stored_fields(arrays, space, comm, mesh.topology.original_cell_index),
        basis=basis_of(storage.from_arrays(of_laws), arrays["solution_degrees"], terms),
        lagrange=sparse.csr_array((arrays["lagrange_values"], arrays["lagrange"]), (terms, count)),
        names=header["names"],
        copula=Copula.from_arrays(arrays),
        element=from_description(header["users_element"], mesh.basix_cell()),
    )
    stored_cells = mesh.topology.original_cell_index[: owned_cells(mesh)]
    (ancestors,) = fetch(comm, [arrays["ancestors"]], stored_cells)
    return StoredMesh(
        solution=solution,
        split=header["split"],
        is_refined=header["refined"],
        straight=copied_arrays(straight),
        ancestors=ancestors,
        first_centres=arrays["first_centres"],
        meshes={name: part for name, part in arrays.items() if is_mesh(name) and name not in MESH},
    )


def copied_arrays(mesh: Mesh) -> tuple[Array, np.ndarray]:
    """As ``as_arrays``, with no view that would keep the mesh alive."""
    x, cells = as_arrays(mesh)
    return x.copy(), cells


def stored_fields(
    arrays: Arrays, space: fem.FunctionSpace, comm: MPI.Intracomm, cells: np.ndarray
) -> list[Array]:
    """A file's fields, on a mesh whose local cells are these stored ones.

    Collective over the ranks that hold the arrays, ``comm``.
    """
    dofmap = space.dofmap
    # A cell keeps the order of its vertices, so its k-th node is the stored cell's k-th node.
    (nodes,) = fetch(comm, [arrays["nodes"]], cells)
    if _is_turned(space):
        basis = CellBasis(space)
        by_cell = fetch(comm, list(arrays["fields"]), nodes.ravel())
        return [basis.from_reference(values.reshape(nodes.shape)) for values in by_cell]
    stored = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=int)
    stored[dofmap.list] = nodes
    tables = [row.reshape(-1, dofmap.bs) for row in arrays["fields"]]
    return [values.ravel() for values in fetch(comm, tables, stored)]


def _is_turned(space: fem.FunctionSpace) -> bool:
    """Whether its dofs depend on how the mesh is numbered. Each cell then has its own in a file."""
    return bool(space.element.needs_dof_transformations)


def _numbered(space: fem.FunctionSpace) -> tuple[np.ndarray, Callable[[Array], Array], int]:
    """The owned cells' nodes; the map from a field to this rank's slice; and the whole length."""
    mesh = space.mesh
    owned = np.arange(owned_cells(mesh))
    if _is_turned(space):
        basis = CellBasis(space)
        width = basis.dofs.shape[1]
        cells = mesh.topology.index_map(mesh.topology.dim)
        nodes = width * (cells.local_range[0] + owned[:, None]) + np.arange(width)
        return nodes, lambda u: basis.on_reference(u, owned).ravel(), width * cells.size_global
    index_map = space.dofmap.index_map
    bs = space.dofmap.bs
    local = space.dofmap.list[owned]
    nodes = index_map.local_to_global(local.ravel()).reshape(local.shape)
    return nodes, lambda u: u[: bs * index_map.size_local], bs * index_map.size_global
