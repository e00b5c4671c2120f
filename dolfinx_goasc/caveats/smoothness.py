"""Whether a Lagrange function stands for a smooth one, and what its interpolation lost.

Where the cells around a vertex hold one polynomial of the function's degree, it is exact. Elsewhere
it is smooth if polynomials of higher degree explain its nodal values.
"""

from dataclasses import dataclass
from math import comb
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy import sparse

from ..arrays import Array
from ..bases.cellwise import shape_functions
from ..compatibility import geometry_dofmap
from ..meshes.level import corners
from ..meshes.simplices import opposite
from ..parallel import agreement, allgather, total
from ..topology import cell_entities, exterior_mask
from .recovery import incidence, least_squares, padded_batches, tangent_frames

ROUNDING = 1e-11  # of the function's size: a smaller misfit is rounding error
# Of the misfit at the function's own degree, the share that the higher degree may leave:
MISFIT_CONTINUOUS = 0.4  # of noise it leaves 0.6
MISFIT_DISCONTINUOUS = 0.1  # of a staircase it leaves 0.2
MISFIT_ONE_CELL = 0.25  # of a discontinuous function that is smooth elsewhere; more is a jump
PEAK_QUARTILE = 0.2  # a narrow peak's lower quartile of misfits over its largest; noise has 0.3
OVERSAMPLING = 1.5  # nodes in a stencil for each coefficient of its fit
MAX_RINGS = 5  # of cells in a stencil, at most
MAX_REGION_VALUES = 2, 4  # a continuous or discontinuous function with no more marks regions


@dataclass(frozen=True, eq=False)
class NodalValues:
    """A function, as tables over the first mesh's owned cells.

    Attributes:
        element: Its scalar basix element.
        nodes: The (cells, n) global node numbers.
        values: Its (cells, n, components) values.
        known: Flags by (cell, node) on the values that may be fitted; ``None`` for all.
        used: The same for the values that the problem uses.
        x: The (cells, n, gdim) positions at which the values were taken.
    """

    element: Any
    nodes: np.ndarray
    values: Array
    known: np.ndarray | None
    used: np.ndarray | None
    x: Array


def node_positions(element: Any) -> Array:
    """The (n, vertices) barycentric coordinates of a scalar basix element's nodes."""
    return np.column_stack([1 - element.points.sum(axis=1), element.points])


def extremes(values: Array) -> Array:
    """The largest of (n, components) values, and the largest of their negatives."""
    return np.max([values, -values], axis=1, initial=-np.inf)


def interpolation_error(mesh: Mesh, f: NodalValues, rich: Any) -> Array | None:
    """What interpolation lost, by (owned cell, node of ``rich``, component), if ``f`` is smooth.

    Collective over the mesh's ranks. Each gets the whole function, and fits its own cells.
    """
    comm = mesh.comm
    discontinuous = bool(f.element.discontinuous)
    count = len(f.nodes)
    known = np.ones(f.nodes.shape, bool) if f.known is None else f.known
    noise = ROUNDING * total(comm, np.abs(f.values).max(initial=0), MPI.MAX)
    if _has_few_values(comm, f.values[known], MAX_REGION_VALUES[discontinuous], noise):
        return None

    local = geometry_dofmap(mesh)[:count]
    dim = mesh.topology.dim
    vertices = mesh.geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)
    exterior = exterior_mask(mesh)[cell_entities(mesh, dim - 1)[:count]][:, opposite(dim)]
    outer = (exterior.sum(axis=1, keepdims=True) > exterior) | (f.known is not None)
    wanted = (np.ones_like(known) if f.used is None else f.used).any(axis=1)
    keep = known.any(axis=1)
    nodes = np.where(known, f.nodes, -1)
    tables = vertices, outer, corners(mesh)[:count], nodes, f.x, f.values, wanted
    parts = allgather(comm, [table[keep] for table in tables])
    *whole, matters = map(np.concatenate, zip(*parts, strict=True))
    rows = sum(len(part[0]) for part in parts[: comm.rank]) + np.flatnonzero(wanted[keep])
    with agreement(comm):
        cells = _Cells(f.element, *whole)
        exact = cells.exact(rows, noise)
    exact = total(comm, exact, MPI.MAX) > 0
    # A misfit next to an exact part may be a kink or a jump, so it is no evidence.
    inside = ~cells.touching(exact)[matters]
    if not inside.any():
        return None

    with agreement(comm):
        on_facets = f.known is not None and not discontinuous
        coefficients = comb(rich.degree + dim - on_facets, rich.degree)
        estimated, *misfits = cells.fitted(rows, OVERSAMPLING * coefficients, rich)
    before, after = (np.concatenate(comm.allgather(a))[inside] for a in misfits)
    allowed = MISFIT_DISCONTINUOUS if discontinuous else MISFIT_CONTINUOUS
    explained = np.mean(after < allowed * before) > 0.5
    peak = not discontinuous and np.quantile(before, 0.25) < PEAK_QUARTILE * before.max()
    if not (explained or peak):
        return None
    skipped = exact[rows] | (discontinuous & ~(misfits[1] < MISFIT_ONE_CELL * misfits[0]))
    result = np.zeros((count, rich.dim, f.values.shape[2]))
    result[wanted] = estimated * ~skipped[:, None, None]
    return result


def _has_few_values(comm: MPI.Intracomm, values: Array, most: int, noise: float) -> bool:
    """Whether each column of the ranks' (n, components) values has at most ``most`` values."""
    for _ in range(most):
        highest = total(comm, values.max(axis=0, initial=-np.inf), MPI.MAX)
        values = np.where(values < highest - noise, values, -np.inf)
    return not total(comm, np.isfinite(values).sum())


class _Cells:
    """A function on cells. Nothing here is parallel.

    Args:
        element: Its scalar basix element.
        vertices: The (cells, k) vertex numbers.
        outer: Flags like them, which mark each vertex on the boundary at least once.
        x: The (cells, k, gdim) corners.
        nodes: The (cells, n) node numbers, with -1 for those that are not to be fitted.
        positions, values: Their (cells, n, gdim) positions and (cells, n, components) values.
    """

    def __init__(
        self,
        element: Any,
        vertices: np.ndarray,
        outer: np.ndarray,
        x: Array,
        nodes: np.ndarray,
        positions: Array,
        values: Array,
    ) -> None:
        self._element = element
        self._x = x
        self._numbers = vertices
        count = nodes.max() + 1
        self._vertices = incidence(vertices, vertices.max() + 1)
        self._nodes = incidence(nodes, count)
        self._around = self._vertices.T.tocsr()
        self._inner = np.bincount(vertices.ravel(), outer.ravel()) == 0
        self._positions = np.empty((count + 1, x.shape[2]))
        self._values = np.empty((count + 1, values.shape[2]))
        self._positions[nodes] = positions
        self._values[nodes] = values
        self._own = positions

    def touching(self, flags: np.ndarray) -> np.ndarray:
        """Flags on the cells that share a vertex with flagged ones."""
        return self._vertices @ (self._around @ flags)

    def exact(self, rows: np.ndarray, noise: float) -> np.ndarray:
        """Flags on all cells that hold one polynomial with those around a vertex of ``rows``.

        Around a vertex on the boundary there may be only one layer of cells, which proves
        nothing. A cell with no other vertex is tried together with all that it touches.
        """
        inner = self._inner[self._numbers[rows]]
        degree = self._element.degree
        groups = self._around[np.unique(self._numbers[rows][inner])]
        if len(alone := rows[~inner.any(axis=1)]):
            groups = sparse.vstack([groups, self._vertices[alone] @ self._around], format="csr")
        misfits = np.zeros(groups.shape[0])
        for at, members, mask in padded_batches(groups @ self._nodes, self._element.dim):
            polynomial = least_squares(
                self._positions[members], self._values[members], mask, degree, degree
            )
            misfits[at] = polynomial.before
        return (misfits <= noise) @ groups

    def fitted(self, rows: np.ndarray, count: float, rich: Any) -> tuple[Array, Array, Array]:
        """What was lost at the richer nodes, and the two misfits, from about ``count`` nodes."""
        x = self._x[rows]
        richer = node_positions(rich)
        interpolate = shape_functions(self._element, richer)[0]
        result = np.zeros((len(x), rich.dim, self._values.shape[1]))
        before, after = np.zeros((2, len(x)))
        for at, members, mask in padded_batches(self._stencils(rows, count), rich.dim):
            t = self._positions[members] - x[at, :1]
            local = x[at] - x[at, :1]
            points = np.hstack([richer @ local, self._own[rows[at]] - x[at, :1]])
            if x.shape[1] <= x.shape[2]:  # on a surface, the fit is in the cell's plane
                t = t @ tangent_frames(local)
                points = points @ tangent_frames(local)
            polynomial = least_squares(
                t, self._values[members], mask, self._element.degree, rich.degree
            )
            values = polynomial(points)
            result[at] = values[:, : rich.dim] - interpolate @ values[:, rich.dim :]
            before[at] = polynomial.before
            after[at] = polynomial.after
        return result, before, after

    def _stencils(self, rows: np.ndarray, count: float) -> sparse.csr_array:
        """The (rows, nodes) flags of the fewest rings of cells that have ``count`` nodes."""
        cells = self._vertices[rows] @ self._around
        for _ in range(MAX_RINGS - 1):
            if not (few := np.diff((nodes := cells @ self._nodes).indptr) < count).any():
                return nodes
            short = cells.copy()
            short.data = np.repeat(few, np.diff(cells.indptr))
            cells = cells + short @ self._vertices @ self._around
        return cells @ self._nodes
