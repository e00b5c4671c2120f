"""A result as arrays that do not depend on the number of ranks, and back."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from ..bases.cellwise import curved
from ..bases.description import described, from_description
from ..compatibility import geometry_degree, geometry_dofmap
from ..meshes.refinement import as_arrays, from_arrays
from ..parallel import Layout, bcast, fetch, gather
from ..sparse_grid import storage
from ..sparse_grid.basis import Basis
from ..sparse_grid.polynomials import Array
from ..stochastic.copula import Copula
from ..topology import owned_cells
from .archive import MESH, Arrays, is_mesh
from .solution import Solution
from .surrogate import Surrogate

SPREAD = "nodes", "fields", "first_centres", "geometry"  # read by one rank only, as the meshes are
TABLE = "sampled_"  # before the names of a sampling run's tables
SOLUTION = "solution_"  # before those of the solution's laws, if they are not the surrogate's


@dataclass(frozen=True, eq=False)
class Resume:
    """What a run needs, beside its result, to go on.

    Attributes:
        method: The method's name and the settings that its grid depends on.
        memory: The method's own state, as JSON data.
        fingerprint: Numbers that identify the problem and the goal.
        ancestors: For each owned cell, its global cell in the first mesh.
        first_centres: This rank's slice of the centres of the first mesh's cells.
        meshes: Its slices of the arrays of the further meshes: that which the last one was split
            from, and the cheap levels of sampling.
        tables: The samples of those levels, the same on every rank.
        straight: The points and cells, by ``as_arrays``, of the simplices of which the result's
            cells are the images; or of those themselves.
    """

    method: str
    memory: dict[str, Any]
    fingerprint: Array
    ancestors: np.ndarray
    first_centres: Array
    meshes: Arrays
    tables: Arrays
    straight: tuple[Array, np.ndarray]


def encode(results: Sequence[Any]) -> tuple[dict[str, Any], Arrays]:
    """The header and arrays of a run's results, whole on the mesh's rank 0. Collective over it."""
    result = results[0]
    own = [_of_goal(own, _prefix(k)) for k, own in enumerate(results)]
    solution = result.solution
    surrogate = result.surrogate
    resume = result._resume
    space = solution._space  # first, so that the mesh is unpacked
    comm = result.mesh.comm

    def gathered(part: np.ndarray) -> np.ndarray:
        parts = gather(comm, part)
        return np.concatenate(parts or [part[:0]])

    index_map = space.dofmap.index_map
    local = space.dofmap.list[: owned_cells(result.mesh)]
    bs = space.dofmap.bs
    (x, cells) = resume.straight
    geometry = result.mesh.geometry
    places = geometry.x[geometry_dofmap(result.mesh)[: len(cells)], : geometry.dim]
    fields = np.empty((len(solution._fields), bs * index_map.size_global * (comm.rank == 0)))
    for row, field in zip(fields, solution._fields, strict=True):
        row[:] = gathered(field[: bs * index_map.size_local])
    lagrange = solution._lagrange.tocoo()
    laws = storage.to_arrays(solution._basis.laws)
    apart = list(solution._basis.laws) != list(surrogate._basis.laws)
    header = own[0][0] | {
        "others": [header for header, _ in own[1:]],
        "names": result.names,
        "element": described(space.ufl_element()),
        "users_element": described(solution._element),
        "geometry_degree": geometry_degree(result.mesh),
        "split": result._split,
        "solution_terms": int(lagrange.shape[0]),
        "solves": result.solves,
        "method": resume.method,
    }
    return header, {
        "x": gathered(x),
        "cells": gathered(cells),
        **({} if geometry_degree(result.mesh) == 1 else {"geometry": gathered(places)}),
        "nodes": gathered(index_map.local_to_global(local.ravel()).reshape(local.shape)),
        "fields": fields,
        **{name: array for _, arrays in own for name, array in arrays.items()},
        **{SOLUTION + name: array for name, array in laws.items() if apart},
        **surrogate._copula.to_arrays(),
        "solution_degrees": _triples(solution._basis.degrees),
        "lagrange": np.array(lagrange.coords),
        "lagrange_values": lagrange.data,
        "ancestors": gathered(resume.ancestors),
        "first_centres": gathered(resume.first_centres),
        "fingerprint": resume.fingerprint,
        **{name: gathered(part) for name, part in resume.meshes.items()},
        **{TABLE + name: table for name, table in resume.tables.items()},
    }


def _of_goal(result: Any, prefix: str) -> tuple[dict[str, Any], Arrays]:
    """The part of a file that differs between the goals of one run."""
    surrogate = result.surrogate
    header = {
        "converged": result.converged,
        "reason": result.reason,
        "statistic": asdict(result._statistic),
        "caveats": dict(result.caveats),
        "history": [asdict(record) for record in result.history],
        "surrogate_error": surrogate.error,
        "memory": result._resume.memory,
    }
    arrays = {
        "points": result.points,
        "coefficients": surrogate._coefficients,
        "surrogate_degrees": _triples(surrogate._basis.degrees),
        **storage.to_arrays(surrogate._basis.laws),
    }
    return header, {prefix + name: array for name, array in arrays.items()}


def decode_goal(headers: list[dict[str, Any]], arrays: Arrays, k: int) -> tuple[Surrogate, Array]:
    """The surrogate and the points of one goal, from arrays that are ``shared``."""
    own = _without(_prefix(k), arrays)
    names = headers[0]["names"]
    basis = _basis(storage.from_arrays(own), own["surrogate_degrees"], len(own["coefficients"]))
    error = headers[k]["surrogate_error"]
    copula = Copula.from_arrays(arrays)
    return Surrogate(basis, own["coefficients"], error, names, copula), own["points"]


def shared(arrays: Arrays, comm: MPI.Intracomm) -> Arrays:
    """Rank 0's small arrays on every rank. Of the others, the other ranks hold empty slices."""
    outline = {
        name: array[:0] if name in SPREAD or is_mesh(name) else array
        for name, array in arrays.items()
    }
    if arrays:
        outline["fields"] = arrays["fields"][:, :0]
    return bcast(comm, outline) | arrays


def decode(header: dict[str, Any], arrays: Arrays, comm: MPI.Intracomm) -> tuple[Solution, Resume]:
    """The solution and the state, from arrays that are ``shared``. Collective over ``comm``."""
    names = header["names"]
    layout = Layout(comm, comm)
    mesh = straight = from_arrays(layout, arrays["x"], arrays["cells"])
    layout.close()
    if header["geometry_degree"] > 1:
        (places,) = fetch(comm, [arrays["geometry"]], mesh.topology.original_cell_index)
        mesh = curved(straight, header["geometry_degree"], lambda _: places)
    space = fem.functionspace(mesh, from_description(header["element"], mesh.basix_cell()))

    laws = storage.from_arrays(_without(SOLUTION * (SOLUTION + "law_of" in arrays), arrays))
    count = len(arrays["fields"])
    copula = Copula.from_arrays(arrays)
    terms = header.get("solution_terms", count)
    lagrange = sparse.csr_array(
        (arrays["lagrange_values"], arrays["lagrange"]), shape=(terms, count)
    )
    fields = stored_fields(arrays, space)
    basis = _basis(laws, arrays["solution_degrees"], terms)
    users = from_description(header["users_element"], mesh.basix_cell())
    solution = Solution(space, fields, basis, lagrange, names, copula, users)
    origin = mesh.topology.original_cell_index[: owned_cells(mesh)]
    (ancestors,) = fetch(comm, [arrays["ancestors"]], origin)
    meshes = {name: own for name, own in arrays.items() if is_mesh(name) and name not in MESH}
    state = header["method"], header["memory"], arrays["fingerprint"]
    centres = arrays["first_centres"]
    simplices = copied_arrays(straight)
    return solution, Resume(*state, ancestors, centres, meshes, tables(arrays), simplices)


def copied_arrays(mesh: Mesh) -> tuple[Array, np.ndarray]:
    """As ``as_arrays``, with no view that would keep the mesh alive."""
    x, cells = as_arrays(mesh)
    return x.copy(), cells


def tables(arrays: Arrays) -> Arrays:
    """A file's tables of samples."""
    return _without(TABLE, arrays)


def stored_fields(arrays: Arrays, space: fem.FunctionSpace) -> list[Array]:
    """A file's fields, on a mesh that was built from its cells. Collective over the mesh."""
    mesh = space.mesh
    dofmap = space.dofmap
    bs = space.dofmap.bs
    # A cell keeps the order of its vertices, so its k-th node is the stored cell's k-th node.
    (nodes,) = fetch(mesh.comm, [arrays["nodes"]], mesh.topology.original_cell_index)
    stored = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=int)
    stored[dofmap.list] = nodes
    tables = [field.reshape(-1, bs) for field in arrays["fields"]]
    return [values.ravel() for values in fetch(mesh.comm, tables, stored)]


def _prefix(goal: int) -> str:
    return f"goal{goal}_" if goal else ""


def _without(prefix: str, arrays: Arrays) -> Arrays:
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}


def _basis(laws: Any, triples: np.ndarray, size: int) -> Basis:
    return Basis(laws, sparse.csr_array((triples[2], triples[:2]), shape=(size, len(laws))))


def _triples(matrix: sparse.csr_array) -> np.ndarray:
    entries = matrix.tocoo()
    return np.array([*entries.coords, entries.data], dtype=int)
