"""Where the first mesh stands for a curve or a curved surface, and how far from that it lies.

The candidates are its boundary, the interfaces between its materials, and the mesh itself if it is
a surface. Each is cut into *sheets* at its sharp corners. A sheet is curved if a parabola or a
paraboloid around each face explains the bends next to it.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from dolfinx import la
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..model.entities import anywhere, cell_entities, owned_cells
from ..model.model import Model
from ..sparse_grid.polynomials import Array
from ..spatial.level import barycentric_gradients, corners, volumes
from ..spatial.quadrature import simplex_rule
from .recovery import batches, fit, frames, incidence

SHARP = np.radians(55)  # between a hexagon's turn and that of Gmsh's coarsest circle, a heptagon
FLAT = 1e-5  # a smaller turn is the rounding error of a mesh file
UNEVEN = 6.0  # a face this many times as wide as its neighbour is a straight side, not a chord
ALIKE = 0.3  # of the bends, what a fit may leave; a corner between straight faces leaves 0.41
ALONE = 0.39  # the same for a single face of a curved sheet
JAGGED = 0.1  # an interface with a larger share of sharp or unexplained bends follows the cells
MATERIALS = 32  # a piecewise constant function with more values has no interfaces
SLIDE = 0.02  # damps the motion of a vertex along its faces


@dataclass(frozen=True, eq=False)
class Curves:
    """A mesh that is equivalent to the curved one, as tables over the first mesh's owned cells.

    Attributes:
        shifts: The (cells, vertices, gdim) motion after which each face has no mean gap.
        tilts: By (cell, facet), the share by which a moved face is larger than the curved one.
        cell_tilts: The same for each cell of a surface mesh.
    """

    shifts: Array
    tilts: Array
    cell_tilts: Array


def find_curves(model: Model) -> Curves | None:
    """The curves, if there are any. Collective over the mesh's ranks, which all get all faces."""
    mesh, dim, owned = model.mesh, model.mesh.topology.dim, owned_cells(model.mesh)
    local, x = mesh.geometry.dofmaps[0][:owned], corners(mesh)[:owned]
    numbers = mesh.geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)
    shifts, tilts, cell_tilts = np.zeros_like(x), np.zeros(local.shape), np.zeros(owned)

    def measured(*tables: np.ndarray) -> Array | float:
        """Add the shifts that some faces ask for, and return this rank's faces' tilts."""
        parts = mesh.comm.allgather(tables)
        vertices, faces, kinds = map(np.concatenate, zip(*parts, strict=True))
        if (gaps := _gaps(vertices, faces, kinds)) is None:
            return 0.0
        moved, motion = _motion(vertices, faces, gaps.mean(axis=1) * _filled(faces))
        rows = np.minimum(np.searchsorted(moved, numbers), len(moved) - 1)
        shifts[:] += motion[rows] * (moved[rows] == numbers)[:, :, None]
        start = sum(len(part[0]) for part in parts[: mesh.comm.rank])
        return _tilts(faces, gaps)[start : start + len(tables[0])]

    if dim > 1:
        kinds = _kinds(model)
        cells, facets = np.nonzero(kinds)
        at = cells[:, None], _faces(dim + 1)[facets]
        tilts[cells, facets] = measured(numbers[at], x[at], kinds[cells, facets])
    if dim < mesh.geometry.dim:
        normals = _normal_parts(x)
        first = next(part for part in mesh.comm.allgather(normals[:1]) if len(part))
        if anywhere(mesh, np.abs(normals - first) > FLAT):
            cell_tilts[:] = measured(numbers, x, np.full(owned, -1.0))
    return Curves(shifts, tilts, cell_tilts) if anywhere(mesh, shifts) else None


def _kinds(model: Model) -> Array:
    """By (owned cell, facet): -1 on the boundary, and a positive number for each interface.

    An interface's facet is listed from one side only. All else is zero.
    """
    mesh, dim, owned = model.mesh, model.mesh.topology.dim, owned_cells(model.mesh)
    masks, sides = model.regions.masks, cell_entities(mesh, dim - 1)[:owned]
    labels = [mask[:, 0] for mask in masks if mask.shape[1] == 1]
    for f in model.functions:
        if f.function_space.element.basix_element.degree == 0:
            values = f.x.array[f.function_space.dofmap.bs * f.function_space.dofmap.list[:owned, 0]]
            distinct = np.unique(np.hstack(mesh.comm.allgather(np.unique(values)[: MATERIALS + 1])))
            labels += [np.searchsorted(distinct, values)] * (len(distinct) <= MATERIALS)
    # Whole random weights tell the materials apart, and their sums are exact.
    weights = np.random.default_rng(0).integers(1, 2**30, len(labels))
    material = sum(map(np.multiply, weights, labels), np.ones(owned))[:, None]
    number = mesh.topology.index_map(dim).local_range[0] + np.arange(owned)[:, None]
    vector = la.vector(mesh.topology.index_map(dim - 1), 3)
    sums = vector.array.reshape(-1, 3)
    for column, own in zip(sums.T, (1.0, material, number), strict=True):
        column[:] = np.bincount(sides.ravel(), np.broadcast_to(own, sides.shape).ravel(), len(sums))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    count, materials, numbers = np.moveaxis(sums[sides], 2, 0)
    between = materials != 2 * material
    for mask in (mask for mask in masks if mask.shape[1] > 1):
        between |= mask
    return np.where(count == 1, -1, materials * (between & (count == 2) & (2 * number < numbers)))


def _faces(vertices: int) -> np.ndarray:
    """The local vertices of the face opposite each vertex of a simplex."""
    return np.array([np.delete(np.arange(vertices), k) for k in range(vertices)])


def _gaps(vertices: np.ndarray, x: Array, kinds: Array) -> Array | None:
    """The (faces, edges, gdim) vectors from the edges' midpoints to the curved sheets, if any.

    Args:
        vertices, x: The faces' (faces, k) vertex numbers and (faces, k, gdim) coordinates.
        kinds: Only faces of one kind continue each other.
    """
    if not len(x):
        return None
    k, gradients = x.shape[1], barycentric_gradients(x)
    a, b = _joints(vertices, kinds)
    slopes = np.linalg.norm(gradients, axis=2).ravel()
    inward = gradients.reshape(len(slopes), -1) / slopes[:, None]
    turns = 2 * np.arcsin(np.minimum(np.linalg.norm(inward[a] + inward[b], axis=1) / 2, 1))
    gentle = (turns < SHARP) & (np.abs(np.log(slopes[a] / slopes[b])) < np.log(UNEVEN))
    if not np.any(gentle & (turns > FLAT)):
        return None

    # A vertex on a sharp corner becomes one node for each side of it.
    ends = [(j // k)[:, None] * k + _faces(k)[j % k] for j in (a[gentle], b[gentle])]
    ends = [np.take_along_axis(e, np.argsort(vertices.ravel()[e], axis=1), 1) for e in ends]
    nodes = _components(ends[0].ravel(), ends[1].ravel(), vertices.size).reshape(vertices.shape)
    sheets = _components(a[gentle] // k, b[gentle] // k, len(x))
    positions = np.empty((nodes.max() + 1, x.shape[2]))
    positions[nodes] = x
    holds = incidence(nodes, len(positions))
    rings = holds @ holds.T
    gaps, bends, ratios = _fitted(x, positions, rings @ holds)

    straight = rings @ (bends < FLAT / 4)
    inside = ~(rings @ straight) & (np.diff(rings.indptr) > k)
    rough = np.bincount(sheets, inside & ~(ratios < ALIKE))
    curved = (2 * rough < np.bincount(sheets, inside))[sheets] & ~straight & (ratios < ALONE)
    for kind in np.unique(kinds[curved & (kinds > 0)]):
        own = (kinds[a // k] == kind) & (turns > FLAT)
        explained = gentle & (curved[a // k] | curved[b // k])
        # In space, a true edge of an interface is a sharp bend between many gentle ones.
        if np.mean(~explained[own]) > JAGGED * (2 + k % 2):
            curved &= kinds != kind
    return gaps * curved[:, None, None] if curved.any() else None


def _joints(vertices: np.ndarray, kinds: Array) -> tuple[np.ndarray, np.ndarray]:
    """Where exactly two faces of a kind meet: each one's flat index of the opposite vertex."""
    k = vertices.shape[1]
    keys = np.sort(vertices[:, _faces(k)], axis=2).reshape(-1, k - 1)
    keys = np.column_stack([keys, np.repeat(kinds, k)])
    order = np.lexsort(keys.T)
    same = np.r_[False, (keys[order[1:]] == keys[order[:-1]]).all(axis=1), False]
    first = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    return order[first], order[first + 1]


def _components(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    links = sparse.coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _fitted(x: Array, positions: Array, patches: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Each face's gaps, the angle by which its patch bends, and the share that the fit leaves."""
    edges = np.array(list(combinations(range(x.shape[1]), 2)))
    gaps, (bends, ratios) = np.zeros((len(x), len(edges), x.shape[2])), np.zeros((2, len(x)))
    for rows, members, mask in batches(patches, 12):
        centre, tangents = x[rows].mean(axis=1, keepdims=True), frames(x[rows])
        offsets, own = positions[members] - centre, (x[rows] - centre) @ tangents
        t = offsets @ tangents
        heights, squares = offsets - t @ tangents.mT, np.sum(offsets**2, axis=2)
        bends[rows] = np.sqrt(np.max(np.sum(heights**2, axis=2) / squares, axis=1))
        # This factor turns a circle into its parabola, so that wide arcs are not overrated.
        found = fit(t, heights * (np.sum(t**2, axis=2) / squares)[:, :, None], mask, 1, 2)
        gaps[rows] = found(own[:, edges].mean(axis=2)) - found(own)[:, edges].mean(axis=2)
        ratios[rows] = found.after / found.before
    return gaps, bends, ratios


def _filled(x: Array) -> float:
    """A parabolic gap's mean over a face, relative to its mean at the edges' midpoints."""
    return 2 / 3 if x.shape[1] == 2 else 1.0


def _normal_parts(x: Array) -> Array:
    """The (n, gdim, gdim) projections onto the normals of simplices."""
    return np.eye(x.shape[2]) - barycentric_gradients(x).mT @ (x - x[:, :1])


def _motion(vertices: np.ndarray, x: Array, gaps: Array) -> tuple[np.ndarray, Array]:
    """The vertex numbers, and the motions that best match the (faces, gdim) mean gaps."""
    numbers, local = np.unique(vertices, return_inverse=True)
    weights = incidence(local, len(numbers)).T * volumes(x)
    weights, gdim = weights / weights.sum(axis=1)[:, None], x.shape[2]
    matrices = (weights @ _normal_parts(x).reshape(len(x), -1)).reshape(-1, gdim, gdim)
    motion = np.linalg.solve(matrices + SLIDE * np.eye(gdim), (weights @ gaps)[:, :, None])
    return numbers, (1 + SLIDE) * motion[:, :, 0]


def _tilts(x: Array, gaps: Array) -> Array:
    """Half the mean square slope of the gap over each face."""
    i, j = np.array(list(combinations(range(x.shape[1]), 2))).T
    rule, gradients = simplex_rule(x.shape[1] - 1, 2), barycentric_gradients(x)[:, None]
    at = rule.positions[:, :, None]
    bubbles = 4 * (at[:, i] * gradients[:, :, j] + at[:, j] * gradients[:, :, i])
    return np.sum((bubbles.mT @ gaps[:, None]) ** 2, axis=(2, 3)) @ rule.weights / 2
