"""Which faces of a polygon or polyhedron stand for a curve or surface, and their gaps to it.

Sharp corners divide the faces into *components*. One is curved if a parabola or paraboloid around
each face explains the bends next to it. A face's *excess* is the share by which it is larger than
the curved one, once it is moved to have no mean gap. Nothing here is parallel.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..elements.rules import simplex_rule
from ..meshes.simplices import barycentric_gradients
from .recovery import incidence, least_squares, padded_batches, tangent_frames

CORNER_ANGLE = np.radians(55)  # between a hexagon's turn and that of Gmsh's coarsest circle
FLAT_ANGLE = 1e-5  # a smaller turn is the rounding error of a mesh file
MAX_WIDTH_RATIO = 6.0  # a face this many times as wide as its neighbour is a side, not a chord
MISFIT_COMPONENT = 0.3  # of the bends, what a fit may leave; a corner of straight faces leaves 0.41
MISFIT_ONE_FACE = 0.39  # the same for a single face of a curved component
MAX_UNEXPLAINED = 0.25  # an interface with more of its bends sharp or unexplained follows the cells
# Sides that are split into faces must turn less than a 12-gon's, be this even in width, and have
# this many alike in a row.
SPLIT_MAX_ANGLE, SPLIT_WIDTH_RATIO, SPLIT_MIN_SIDES = np.radians(28), 2.5, 3


@dataclass(frozen=True, eq=False)
class _Joints:
    """Where exactly two faces meet. Arrays have shape (2, joints, ...), for the two sides.

    Attributes:
        faces, apex: The face, and its local vertex that is not on the joint.
        inward, widths: The unit vector from the joint into the face, and the apex's distance.
        turns: The (joints,) angles by which the faces fail to continue each other.
    """

    faces: np.ndarray
    apex: np.ndarray
    inward: Array
    widths: Array
    turns: Array


def mean_gaps(vertices: np.ndarray, x: Array, kinds: Array) -> tuple[Array, Array] | None:
    """Each face's mean gap, as a vector, and half the gap's mean square slope; if any is curved.

    Args:
        vertices: The (faces, k) vertex numbers.
        x: The (faces, k, gdim) coordinates.
        kinds: Only faces of one kind continue each other. Interfaces have positive ones.
    """
    if not len(x):
        return None
    joints = _joints(vertices, x, kinds)
    (a, b) = joints.faces
    bent = joints.turns > FLAT_ANGLE
    if not np.any(bent & (joints.turns < CORNER_ANGLE)):
        return None
    smooth = (joints.turns < CORNER_ANGLE) & (
        joints.widths.max(axis=0) < MAX_WIDTH_RATIO * joints.widths.min(axis=0)
    )
    curved, gaps, excesses = _of_faces(vertices, x, joints, smooth)
    if (sides := _of_split_sides(x, joints)) is not None:
        split = sides[0]
        curved[split] = True
        gaps[split] = sides[1][split]
        excesses[split] = sides[2][split]
    for kind in np.unique(kinds[curved & (kinds > 0)]):
        explained = smooth & (curved[a] | curved[b])
        if np.mean(~explained[bent & (kinds[a] == kind)]) > MAX_UNEXPLAINED:
            curved &= kinds != kind
    return (gaps * curved[:, None], excesses * curved) if curved.any() else None


def facet_vertices(count: int) -> np.ndarray:
    """The local vertices of the facet opposite each of a simplex's ``count`` vertices."""
    return np.array([[i for i in range(count) if i != k] for k in range(count)])


def _joints(vertices: np.ndarray, x: Array, kinds: Array) -> _Joints:
    k = vertices.shape[1]
    keys = np.sort(vertices[:, facet_vertices(k)], axis=2).reshape(-1, k - 1)
    keys = np.column_stack([keys, np.repeat(kinds, k)])
    order = np.lexsort(keys.T)
    same = np.r_[False, (keys[order[1:]] == keys[order[:-1]]).all(axis=1), False]
    first = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    faces, apex = np.divmod(order[[first, first + 1]], k)
    gradients = barycentric_gradients(x)[faces, apex]
    widths = 1 / np.linalg.norm(gradients, axis=2)
    inward = gradients * widths[:, :, None]
    turns = 2 * np.arcsin(np.minimum(np.linalg.norm(inward.sum(axis=0), axis=1) / 2, 1))
    return _Joints(faces, apex, inward, widths, turns)


def _components(links: np.ndarray, count: int) -> np.ndarray:
    """A label for each of ``count`` items, which the (2, ...) pairs join."""
    a, b = links.reshape(2, -1)
    matrix = sparse.csr_array((np.ones(len(a)), (a, b)), shape=(count, count))
    return connected_components(matrix, directed=False)[1]


def _of_faces(
    vertices: np.ndarray, x: Array, joints: _Joints, smooth: np.ndarray
) -> tuple[np.ndarray, Array, Array]:
    """Flags, gaps and excesses where all vertices lie on the curve."""
    k = x.shape[1]
    faces = joints.faces[:, smooth]
    # A vertex on a sharp corner becomes one node for each side of it.
    ends = faces[:, :, None] * k + facet_vertices(k)[joints.apex[:, smooth]]
    ends = np.take_along_axis(ends, np.argsort(vertices.ravel()[ends], axis=2), axis=2)
    nodes = _components(ends, vertices.size).reshape(vertices.shape)
    components = _components(faces, len(x))
    positions = np.empty((nodes.max() + 1, x.shape[2]))
    positions[nodes] = x
    holds = incidence(nodes, len(positions))
    rings = holds @ holds.T
    gaps, bends, ratios = _fitted(x, positions, rings @ holds)

    # A bend next to a straight part may be a corner. Evidence of a curve is a face, or a vertex
    # with faces all around it, that touches no such part.
    straight = rings @ (bends < FLAT_ANGLE / 4)
    surrounded = np.bincount(nodes.ravel()[ends[0]].ravel(), minlength=len(positions)) + (k == 2)
    surrounded = (surrounded == np.bincount(nodes.ravel())) & ~(straight @ holds)
    inside = (~(rings @ straight) | holds @ surrounded) & (np.diff(rings.indptr) > k)
    rough = np.bincount(components, inside & ~(ratios < MISFIT_COMPONENT))
    explained = 2 * rough < np.bincount(components, inside)
    curved = explained[components] & ~straight & (ratios < MISFIT_ONE_FACE)
    # A parabola's mean is 2/3 of its height; a paraboloid's is that at the edges' midpoints.
    return curved, gaps.mean(axis=1) * (2 / 3 if k == 2 else 1), _excesses(x, gaps)


def _of_split_sides(x: Array, joints: _Joints) -> tuple[np.ndarray, Array, Array] | None:
    """Flags, gaps and excesses where each chord is split into faces, as after ``refine``.

    A side of width w between turns α has the mean gap α w / 12, and the excess α² / 24. A
    triangle's three turns give twice their share of that.
    """
    if not (flat := joints.turns <= FLAT_ANGLE).any():
        return None
    side_of = _components(joints.faces[:, flat], len(x))
    sizes = np.bincount(side_of)
    sides = side_of[joints.faces]
    chosen = np.flatnonzero(
        ~flat & (joints.turns < SPLIT_MAX_ANGLE) & (sizes[sides] > 1).all(axis=0)
    )
    chosen = chosen[np.unique(np.sort(sides[:, chosen], axis=0), axis=1, return_index=True)[1]]
    if len(chosen) < SPLIT_MIN_SIDES:
        return None
    # The width of a side across a joint: the range of its vertices along the inward vector.
    members = incidence(side_of[:, None], len(sizes)).T.tocsr()[sides[:, chosen].ravel()]
    inward = np.repeat(np.concatenate(joints.inward[:, chosen]), np.diff(members.indptr), axis=0)
    along = np.einsum("fvg,fg->fv", x[members.indices], inward)
    starts = members.indptr[:-1]
    high = np.maximum.reduceat(along.max(1), starts)
    low = np.minimum.reduceat(along.min(1), starts)
    widths = (high - low).reshape(2, -1)
    even = widths.max(axis=0) < SPLIT_WIDTH_RATIO * widths.min(axis=0)
    chosen = chosen[even]
    widths = widths[:, even, None]

    pairs = sides[:, chosen]
    bends = -joints.inward[:, chosen].sum(axis=0)
    sums = incidence(pairs.reshape(-1, 1), len(sizes)).T.astype(float)
    neighbours = sums.sum(axis=1)
    gaps = sums @ np.vstack(widths * bends) / 24
    largest = sums @ (widths[:, :, 0] * joints.turns[chosen]).ravel() / 24
    alike = (neighbours > 1) & (np.linalg.norm(gaps, axis=1) > largest / 2)
    runs = _components(pairs[:, alike[pairs].all(axis=0)], len(sizes))
    curved = alike & (np.bincount(runs)[runs] >= SPLIT_MIN_SIDES)
    factor = 1 + (neighbours == 3)
    excesses = factor * (sums @ np.tile(joints.turns[chosen] ** 2, 2)) / 48
    return curved[side_of], (factor[:, None] * gaps)[side_of], excesses[side_of]


def _fitted(x: Array, positions: Array, stencils: sparse.csr_array) -> tuple[Array, Array, Array]:
    """The gaps at the edges' midpoints, each stencil's bend, and the share that its fit leaves."""
    edges = np.array(list(combinations(range(x.shape[1]), 2)))
    gaps = np.zeros((len(x), len(edges), x.shape[2]))
    (bends, ratios) = np.zeros((2, len(x)))
    for rows, members, mask in padded_batches(stencils, 12):
        centre = x[rows].mean(axis=1, keepdims=True)
        tangents = tangent_frames(x[rows])
        offsets = positions[members] - centre
        tangential = (x[rows] - centre) @ tangents
        t = offsets @ tangents
        heights = offsets - t @ tangents.mT
        squares = np.sum(offsets**2, axis=2)
        bends[rows] = np.sqrt(np.max(np.sum(heights**2, axis=2) / squares, axis=1))
        # This factor turns a circle into its parabola, so that wide arcs are not overrated.
        surface = least_squares(
            t, heights * (np.sum(t**2, axis=2) / squares)[:, :, None], mask, 1, 2
        )
        gaps[rows] = surface(tangential[:, edges].mean(axis=2)) - surface(tangential)[
            :, edges
        ].mean(axis=2)
        ratios[rows] = surface.after / surface.before
    return gaps, bends, ratios


def _excesses(x: Array, gaps: Array) -> Array:
    """Half the mean square slope of the gap over each face."""
    i, j = np.array(list(combinations(range(x.shape[1]), 2))).T
    rule = simplex_rule(x.shape[1] - 1, 2)
    gradients = barycentric_gradients(x)[:, None]
    at = rule.positions[:, :, None]
    bubbles = 4 * (at[:, i] * gradients[:, :, j] + at[:, j] * gradients[:, :, i])
    return np.sum((bubbles.mT @ gaps[:, None]) ** 2, axis=(2, 3)) @ rule.weights / 2
