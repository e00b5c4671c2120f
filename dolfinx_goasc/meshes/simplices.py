"""The geometry of many simplices at once."""

import numpy as np

from ..arrays import Array

ROUNDING = 64 * np.finfo(float).eps  # of a position, after many refinements


def diameters(simplices: Array) -> Array:
    """The longest edge of each of (n, vertices, gdim) simplices."""
    a, b = np.triu_indices(simplices.shape[1], 1)
    return np.linalg.norm(simplices[:, a] - simplices[:, b], axis=2).max(axis=1)


def opposite(dim: int) -> list[int]:
    """The vertex opposite each facet of a simplex, in basix's numbering."""
    return [1, 0] if dim == 1 else list(range(dim + 1))


def barycentric_gradients(simplices: Array) -> Array:
    """The (n, vertices, gdim) gradients of the barycentric coordinates of simplices."""
    edges = (simplices[:, 1:] - simplices[:, :1]).transpose(0, 2, 1)
    inverse = np.linalg.inv(edges) if edges.shape[1] == edges.shape[2] else np.linalg.pinv(edges)
    return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)


def barycentric(simplices: Array, gradients: Array, x: Array) -> Array:
    """The (n, k, vertices) coordinates of (n, k, gdim) points, k in each simplex."""
    position = (x - simplices[:, :1]) @ gradients.transpose(0, 2, 1)
    position[:, :, 0] += 1
    return position


def rounding(simplices: Array, gradients: Array) -> Array:
    """A bound on what the rounding of positions does to each barycentric coordinate."""
    reach = np.abs(simplices).max(axis=(1, 2))[:, None]
    return ROUNDING * reach * np.linalg.norm(gradients, axis=2)


def volumes(simplices: Array) -> Array:
    """The measures of (n, vertices, gdim) simplices."""
    edges = simplices[:, 1:] - simplices[:, :1]
    if edges.shape[1] == edges.shape[2]:
        parallelotope = np.abs(np.linalg.det(edges))
    else:  # the Gram determinant would lose a thin simplex to rounding
        parallelotope = np.abs(np.linalg.qr(edges.mT, "r").diagonal(0, 1, 2).prod(axis=1))
    return parallelotope / np.prod(np.arange(1, edges.shape[1] + 1))


def split_edges(
    simplices: Array, rows: np.ndarray, a: np.ndarray | int, b: np.ndarray | int, t: Array | float
) -> Array:
    """All (n, corners, ...) simplices, with the edges (a, b) of some split at the share t from a.

    The parts that keep corner a go last.
    """
    point = (1 - t) * simplices[rows, a] + t * simplices[rows, b]
    result = np.concatenate([simplices, simplices[rows]])
    result[rows, a] = point
    result[np.arange(len(simplices), len(result)), b] = point
    return result
