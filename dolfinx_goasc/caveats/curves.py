"""Where the first mesh stands for a curve or a curved surface, and how far from that it lies.

The candidates are its boundary, the interfaces between its materials, and the mesh itself if it is
a surface.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import la

from ..arrays import Array
from ..compatibility import geometry_dofmap
from ..meshes.level import corners
from ..meshes.simplices import barycentric_gradients, volumes
from ..model.model import Model
from ..parallel import allgather
from ..topology import anywhere, cell_entities, owned_cells
from .curved_faces import FLAT_ANGLE, facet_vertices, mean_gaps
from .recovery import incidence

MAX_MATERIALS = 32  # a piecewise constant function with more values has no interfaces
TANGENTIAL_DAMPING = 0.02  # of the motion of a vertex along its faces


@dataclass(frozen=True, eq=False)
class Curves:
    """A mesh that is equivalent to the curved one, as tables over the first mesh's owned cells.

    Attributes:
        shifts: The (cells, vertices, gdim) motion after which each face has no mean gap.
        excesses: By (cell, facet), the share by which a moved face is larger than the curved one.
        cell_excesses: The same for each cell of a surface mesh.
    """

    shifts: Array
    excesses: Array
    cell_excesses: Array


def find_curves(model: Model) -> Curves | None:
    """The curves, if there are any. Collective over the mesh's ranks, which all get all faces."""
    mesh = model.mesh
    dim = model.mesh.topology.dim
    owned = owned_cells(model.mesh)
    local = geometry_dofmap(mesh)[:owned]
    x = corners(mesh)[:owned]
    numbers = mesh.geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)
    shifts = np.zeros_like(x)
    excesses = np.zeros(local.shape)
    cell_excesses = np.zeros(owned)

    def measured(*tables: np.ndarray) -> Array | float:
        """Add the shifts that some faces ask for, and return this rank's faces' excesses."""
        parts = allgather(mesh.comm, tables)
        vertices, faces, kinds = map(np.concatenate, zip(*parts, strict=True))
        if (measurement := mean_gaps(vertices, faces, kinds)) is None:
            return 0.0
        moved, motion = _motion(vertices, faces, measurement[0])
        rows = np.minimum(np.searchsorted(moved, numbers), len(moved) - 1)
        shifts[:] += motion[rows] * (moved[rows] == numbers)[:, :, None]
        start = sum(len(part[0]) for part in parts[: mesh.comm.rank])
        return measurement[1][start : start + len(tables[0])]

    if dim > 1:
        kinds = _kinds(model)
        cells, facets = np.nonzero(kinds)
        at = cells[:, None], facet_vertices(dim + 1)[facets]
        excesses[cells, facets] = measured(numbers[at], x[at], kinds[cells, facets])
    if dim < mesh.geometry.dim:
        normals = _normal_parts(x)
        first = next(part for part in mesh.comm.allgather(normals[:1]) if len(part))
        if anywhere(mesh, np.abs(normals - first) > FLAT_ANGLE):
            cell_excesses[:] = measured(numbers, x, np.full(owned, -1.0))
    return Curves(shifts, excesses, cell_excesses) if anywhere(mesh, shifts) else None


def _kinds(model: Model) -> Array:
    """By (owned cell, facet): -1 on the boundary, and a positive number for each interface.

    An interface's facet is listed from one side only. All else is zero.
    """
    mesh = model.mesh
    dim = model.mesh.topology.dim
    owned = owned_cells(model.mesh)
    masks = model.regions.masks
    sides = cell_entities(mesh, dim - 1)[:owned]
    labels = [mask[:, 0] for mask in masks if mask.shape[1] == 1]
    for f in model.functions:
        if f.function_space.element.basix_element.degree == 0:
            values = f.x.array[f.function_space.dofmap.bs * f.function_space.dofmap.list[:owned, 0]]
            distinct = np.unique(
                np.hstack(mesh.comm.allgather(np.unique(values)[: MAX_MATERIALS + 1]))
            )
            if len(distinct) <= MAX_MATERIALS:
                labels.append(np.searchsorted(distinct, values))
    # Whole random weights tell the materials apart, and their sums are exact.
    weights = np.random.default_rng(0).integers(1, 2**30, len(labels))
    material = sum(map(np.multiply, weights, labels), np.ones(owned))[:, None]
    number = mesh.topology.index_map(dim).local_range[0] + np.arange(owned)[:, None]
    vector = la.vector(mesh.topology.index_map(dim - 1), 3)
    sums = vector.array.reshape(-1, 3)
    for column, summand in zip(sums.T, (1.0, material, number), strict=True):
        column[:] = np.bincount(
            sides.ravel(), np.broadcast_to(summand, sides.shape).ravel(), len(sums)
        )
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    count, materials, numbers = np.moveaxis(sums[sides], 2, 0)
    between = materials != 2 * material
    for mask in (mask for mask in masks if mask.shape[1] > 1):
        between |= mask
    return np.where(count == 1, -1, materials * (between & (count == 2) & (2 * number < numbers)))


def _normal_parts(x: Array) -> Array:
    """The (n, gdim, gdim) projections onto the normals of simplices."""
    return np.eye(x.shape[2]) - barycentric_gradients(x).mT @ (x - x[:, :1])


def _motion(vertices: np.ndarray, x: Array, gaps: Array) -> tuple[np.ndarray, Array]:
    """The vertex numbers, and the motions that best match the (faces, gdim) mean gaps."""
    numbers, local = np.unique(vertices, return_inverse=True)
    weights = incidence(local, len(numbers)).T * volumes(x)
    weights = weights / weights.sum(axis=1)[:, None]
    gdim = x.shape[2]
    matrices = (weights @ _normal_parts(x).reshape(len(x), -1)).reshape(-1, gdim, gdim)
    motion = np.linalg.solve(
        matrices + TANGENTIAL_DAMPING * np.eye(gdim), (weights @ gaps)[:, :, None]
    )
    return numbers, (1 + TANGENTIAL_DAMPING) * motion[:, :, 0]
