"""A result's mesh and fields as flat pieces, whole on every rank, which is what a picture needs."""

from itertools import combinations

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..bases.cellwise import coordinate_element, shape_functions
from ..compatibility import geometry_dofmap
from ..parallel import allgather
from ..topology import owned_cells
from .result import Result

PIECES = 30_000  # cells are cut into about this many flat pieces, which look smooth in print


def gathered_cells(result: Result, f: fem.Function | None = None) -> tuple[Array, Array]:
    """All (cells, n, 3) points, vertices first, and (cells, nodes, components) values of ``f``."""
    msh = result.solution._space.mesh  # unpacked, while all its ranks are here
    owned = owned_cells(msh)
    x = msh.geometry.x[geometry_dofmap(msh)[:owned]]
    values = np.empty(0)
    if f is not None:
        dofmap = f.function_space.dofmap
        values = f.x.array.reshape(-1, dofmap.bs)[dofmap.list[:owned]]
    xs, fields = zip(*allgather(msh.comm, (x, values)), strict=True)
    return np.concatenate(xs), np.concatenate(fields)


def outlines(result: Result, nodes: Array) -> Array:
    """The (cells, k, 3) polygons that follow the sides of triangles."""
    element = coordinate_element(result.mesh)
    t = np.linspace(0, 1, 1 if element.degree == 1 else 8, endpoint=False)
    rim = np.hstack([[t, 0 * t], [1 - t, t], [0 * t, 1 - t]]).T.copy()
    return np.asarray(element.tabulate(0, rim)[0, :, :, 0] @ nodes)


def surface(x: Array, cutaway: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (faces, 1) cells and (faces, 3) local vertices of the outside of some tetrahedra."""
    depth = x[:, :, 1].mean(axis=1)
    cells = np.flatnonzero((depth >= (depth.min() + depth.max()) / 2) | (not cutaway))
    vertices = np.unique(x[cells].reshape(-1, 3), axis=0, return_inverse=True)[1].reshape(-1, 4)
    local = np.array(list(combinations(range(4), 3)))
    faces = np.sort(vertices[:, local]).reshape(-1, 3)
    _, first, count = np.unique(faces, axis=0, return_index=True, return_counts=True)
    cell, face = np.divmod(first[count == 1], 4)
    return cells[cell, None], local[face]


def _pieces(vertices: int, n: int) -> Array:
    """The barycentric corners of the pieces of an interval or triangle with edges cut in ``n``."""
    if vertices == 2:
        steps = np.array([[[i], [i + 1]] for i in range(n)])
    else:
        up = [[(i, j), (i + 1, j), (i, j + 1)] for i in range(n) for j in range(n - i)]
        down = [[b, c, (b[0], c[1])] for _, b, c in up if b[0] + c[1] <= n]
        steps = np.array(up + down)
    return np.concatenate([n - steps.sum(axis=2, keepdims=True), steps], axis=2) / n


def sampled_pieces(result: Result, f: fem.Function, cutaway: bool) -> tuple[Array, Array]:
    """The (pieces, corners, 3) positions and (pieces, corners, components) values to draw."""
    (x, nodal) = gathered_cells(result, f)
    dim = result.mesh.topology.dim
    frames = np.eye(dim + 1)[None]  # each visible simplex's corners, barycentric in its cell
    if dim == 3:
        cells, local = surface(x[:, :4], cutaway)
        x = x[cells[:, 0]]
        nodal = nodal[cells[:, 0]]
        frames = np.eye(4)[local]
    corners = frames.shape[1]
    cuts = int(np.clip((PIECES / len(x)) ** (1 / (corners - 1)), 1, 16))
    positions = _pieces(corners, cuts).reshape(-1, corners) @ frames
    values = shape_functions(f.function_space.element.basix_element, positions)[0] @ nodal
    x = shape_functions(coordinate_element(result.mesh), positions)[0] @ x
    return x.reshape(-1, corners, 3), values.reshape(-1, corners, nodal.shape[2])
