"""A result's mesh and fields as flat pieces, whole on every rank, which is what a picture needs."""

import basix
import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..bases.cellwise import coordinate_element, shape_functions
from ..compatibility import geometry_dofmap
from ..parallel import allgather
from ..topology import owned_cells
from .result import Result

PIECES = 30_000  # cells are cut into about this many flat pieces, which look smooth in print
RINGS = {2: [0, 1], 3: [0, 1, 2], 4: [0, 1, 3, 2]}  # a side's vertices in their order around it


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


def vertices_of(result: Result, nodes: Array) -> Array:
    """The (cells, vertices, 3) corners among all points of the cells."""
    return nodes[:, : len(basix.geometry(_cell(result)))]


def outlines(result: Result, nodes: Array) -> Array:
    """The (cells, k, 3) polygons that follow the sides of triangles or quadrilaterals."""
    element = coordinate_element(result.mesh)
    vertices = basix.geometry(element.cell_type)
    ring = vertices[RINGS[len(vertices)]]
    t = np.linspace(0, 1, 1 if element.degree == 1 else 8, endpoint=False)[:, None, None]
    rim = ((1 - t) * ring + t * np.roll(ring, -1, axis=0)).swapaxes(0, 1).reshape(-1, 2)
    return np.asarray(element.tabulate(0, rim)[0, :, :, 0] @ nodes)


def visible(result: Result, x: Array, cutaway: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (faces, 1) cells and (faces, k) local vertices of what shows of cells with corners x.

    Those of a polygon go round it. Beside quadrilaterals, a triangle repeats its last one.
    """
    topology = basix.topology(_cell(result))
    sides = [np.array(side)[RINGS[len(side)]] for side in topology[min(len(topology) - 1, 2)]]
    most = max(map(len, sides))
    local = np.array([np.pad(side, (0, most - len(side)), "edge") for side in sides])
    if len(topology) < 4:
        return np.arange(len(x))[:, None], np.repeat(local, len(x), axis=0)
    depth = x[:, :, 1].mean(axis=1)
    cells = np.flatnonzero((depth >= (depth.min() + depth.max()) / 2) | (not cutaway))
    numbers = np.unique(x[cells].reshape(-1, 3), axis=0, return_inverse=True)[1]
    is_own = np.arange(most) < np.array(list(map(len, sides)))[:, None]
    faces = np.sort(np.where(is_own, numbers.reshape(len(cells), -1)[:, local], -1))
    _, first, count = np.unique(
        faces.reshape(-1, most), axis=0, return_index=True, return_counts=True
    )
    cell, face = np.divmod(first[count == 1], len(sides))
    return cells[cell, None], local[face]


def _cell(result: Result) -> basix.CellType:
    return coordinate_element(result.mesh).cell_type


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
    cells, local = visible(result, vertices_of(result, x), cutaway)
    if local.shape[1] == 4:
        cells = np.vstack([cells, cells])
        local = np.vstack([local[:, :3], local[:, [0, 2, 3]]])
        is_triangle = local[:, 1] != local[:, 2]
        cells = cells[is_triangle]
        local = local[is_triangle]
    x = x[cells[:, 0]]
    nodal = nodal[cells[:, 0]]
    vertices = basix.geometry(_cell(result))
    frames = np.column_stack([1 - vertices.sum(axis=1), vertices])[local]
    if result.mesh.topology.dim < 3 and len(vertices) < 4:  # all are the same
        frames = frames[:1]
    corners = frames.shape[1]
    cuts = int(np.clip((PIECES / len(x)) ** (1 / (corners - 1)), 1, 16))
    positions = _pieces(corners, cuts).reshape(-1, corners) @ frames
    values = shape_functions(f.function_space.element.basix_element, positions)[0] @ nodal
    x = shape_functions(coordinate_element(result.mesh), positions)[0] @ x
    return x.reshape(-1, corners, 3), values.reshape(-1, corners, nodal.shape[2])
