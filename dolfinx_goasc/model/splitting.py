"""The straight simplices that stand for a mesh of quadrilaterals, hexahedra or curved cells."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..arrays import Array
from ..bases.cellwise import CellBasis, coordinate_element
from ..bases.parts import leaves
from ..compatibility import CellGraph, create_mesh, geometry_dofmap, has_simplices
from ..parallel import send
from ..topology import anywhere, owned_cells

SIMPLICES = basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron
STRAIGHT = 1e-9  # of a cell's size: a mesh generator's midpoints are about this far off their edges
EXACT = 1e-12  # of a function's size: a degree that leaves no more holds the function

# From some of the new cells, their parents, and a matrix P such that a point with barycentric
# coordinates b lies at b P in its parent's reference cell, to the (cells, k, components) values.
Sampler = Callable[[np.ndarray, np.ndarray, Array, Array], Array]


class Splitting:
    """Each cell as the simplices that span its vertices. Collective over the mesh's ranks.

    A cell is the cone from its lowest vertex, by the numbers of the user's input, over the faces
    that lack that vertex. Those are split in the same way, so neighbours agree on their diagonals.

    Attributes:
        mesh: The simplices, each on its parent's rank, without ghosts.
        parents: The local cell of the user's mesh that holds each.
    """

    def __init__(self, given: Mesh) -> None:
        self.given = given
        self._cell = given.basix_cell()
        self._dim = given.topology.dim
        geometry = given.geometry
        self._vertices = basix.geometry(self._cell)
        local = geometry_dofmap(given)[: owned_cells(given), : len(self._vertices)]
        numbers = np.asarray(geometry.input_global_indices)[local]
        x = geometry.x[local]
        self._x = x = x[:, :, : geometry.dim]
        orders, kinds = np.unique(self._precedence(numbers, x), axis=0, return_inverse=True)
        count = 1 if has_simplices(given) else (2, 6)[self._dim - 2]
        patterns = np.array(list(map(self._simplices, orders)), int)
        shapes = patterns[kinds].reshape(-1, self._dim + 1)
        parents = np.arange(len(x)).repeat(count)
        self.mesh = _created(given, numbers[parents[:, None], shapes], x[parents[:, None], shapes])
        origins = (
            self.mesh.topology.original_cell_index - given.comm.scan(len(shapes)) + len(shapes)
        )
        self.parents = parents[origins]
        self._shapes = shapes[origins]

    def of_facets(self, flags: np.ndarray) -> np.ndarray:
        """Flags by the user's (owned cell, facet), as flags by (simplex, facet)."""
        sides = basix.topology(SIMPLICES[self._dim - 1])[-2]
        by_facet = []
        for side in sides:
            faces = basix.topology(self._cell)[-2]
            inside = [np.isin(self._shapes[:, side], face).all(axis=1) for face in faces]
            by_facet.append((np.transpose(inside) & flags[self.parents]).any(axis=1))
        return np.transpose(by_facet)

    def centres(self) -> tuple[np.ndarray, Array]:
        """The (simplices, 1) global number of each parent, and its (simplices, 1, gdim) centre."""
        first = self.given.topology.index_map(self._dim).local_range[0]
        return first + self.parents[:, None], self._x[self.parents].mean(axis=1, keepdims=True)

    @cached_property
    def displacement(self) -> fem.Function | None:
        """From each point of a simplex to its place in the user's cell; ``None`` if zero."""
        element = coordinate_element(self.given)
        given = self.given
        x = given.geometry.x[:, : given.geometry.dim][geometry_dofmap(given)]
        sizes = np.ptp(self._x, axis=1).max(axis=1)
        rounding = 64 * np.finfo(float).eps * np.abs(self._x).max(axis=(1, 2))
        noise = STRAIGHT * sizes + rounding

        def gaps(cells: np.ndarray, parents: np.ndarray, frame: Array, positions: Array) -> Array:
            local = x[parents] - x[parents, :1]
            table = element.tabulate(0, positions @ frame)[0, :, :, 0]
            differences = table @ local - positions @ local[:, self._shapes[cells[0]]]
            differences[np.abs(differences) < rounding[parents, None, None]] = 0
            return differences * (np.abs(differences).max(axis=1) > noise[parents, None])[:, None]

        shape = (given.geometry.dim,)
        field = self._fitted(gaps, element, False, shape, tolerance=noise[self.parents])
        return field if anywhere(self.mesh, field.x.array) else None

    @property
    def has_flat_faces(self) -> bool:
        """Whether each cell is the union of its simplices, though it may not be affine."""
        if coordinate_element(self.given).degree > 1:
            return False
        x = self._x[:, basix.topology(self._cell)[2]]
        spans = np.linalg.svd(x[:, :, 1:] - x[:, :, :1], compute_uv=False)
        return not anywhere(self.given, spans[:, :, 2:] > STRAIGHT * spans[:, :, :1])

    def carried(
        self, space: fem.FunctionSpace, field: Array, degree: int | None = None
    ) -> fem.Function:
        """A field of the user's mesh as the Lagrange or DG function that is equal to it.

        A part in H(div) or H(curl) is mapped as on the straight simplex. With a ``degree``, the
        function is the interpolant of that degree.
        """
        basis = CellBasis(space)
        element = space.ufl_element()

        def values(cells: np.ndarray, parents: np.ndarray, frame: Array, at: Array) -> Array:
            corners = self._x[parents][:, self._shapes[cells[0]]]
            slopes = np.linalg.solve(frame[1:] - frame[0], corners[:, 1:] - corners[:, :1]).mT
            local = field[basis.dofs[parents], None]
            return basis.values(local, parents, at @ frame, slopes[:, None])[..., 0].mT

        broken = any(leaf.sobolev_space != ufl.H1 for leaf in leaves(element))
        shape = tuple(space.value_shape)
        return self._fitted(values, element, broken, shape, element.is_symmetric, degree)

    def _fitted(
        self,
        sampler: Sampler,
        element: Any,
        broken: bool,
        shape: tuple[int, ...],
        symmetry: bool = False,
        degree: int | None = None,
        tolerance: Array | None = None,
    ) -> fem.Function:
        """The function of the least degree that holds the values of one in ``element``."""
        cell = SIMPLICES[self._dim - 1]
        is_simplex = self._cell in SIMPLICES
        highest = element.embedded_superdegree * (1 if is_simplex else self._dim)

        def sampled(degree: int) -> tuple[Any, Array]:
            nodal = basix.ufl.element("DG", cell, degree).basix_element
            positions = np.column_stack([1 - nodal.points.sum(axis=1), nodal.points])
            positions[np.abs(positions) < 1e-15] = 0
            frames, kinds = np.unique(self._shapes, axis=0, return_inverse=True)
            at_nodes = np.empty((len(kinds), nodal.dim, size))
            for kind, frame in enumerate(frames):
                cells = np.flatnonzero(kinds == kind)
                at_nodes[cells] = sampler(
                    cells, self.parents[cells], self._vertices[frame], positions
                )
            return nodal, at_nodes

        def element_of(degree: int) -> Any:
            options = {"shape": shape or None, "symmetry": symmetry or None}
            return basix.ufl.element("P", cell, degree, discontinuous=broken, **options)

        size = element_of(1).block_size
        nodal, values = sampled(highest if degree is None else degree)
        if tolerance is None:
            tolerance = EXACT * np.abs(values).max(axis=(1, 2), initial=0)
        for lower in range(element.embedded_superdegree, highest) if degree is None else ():
            other, fewer = sampled(lower)
            misfit = np.abs(other.tabulate(0, nodal.points)[0, :, :, 0] @ fewer - values)
            if not anywhere(self.mesh, misfit.max(axis=(1, 2), initial=0) > tolerance):
                nodal = other
                values = fewer
                break
        f = fem.Function(fem.functionspace(self.mesh, element_of(nodal.degree)))
        f.x.array.reshape(-1, size)[f.function_space.dofmap.list] = values
        f.x.scatter_forward()
        return f

    def _precedence(self, numbers: np.ndarray, x: Array) -> np.ndarray:
        """Each cell's vertices, lowest first. A quadrilateral is free to split its widest angle."""
        keys = [numbers]
        if self._cell == basix.CellType.quadrilateral:
            a = x[:, [1, 3, 0, 2]] - x
            b = x[:, [2, 0, 3, 1]] - x
            cosines = np.vecdot(a, b) / np.sqrt(np.vecdot(a, a) * np.vecdot(b, b))
            keys.append(cosines.round(6))
        return np.lexsort(keys, axis=1)

    def _simplices(self, order: np.ndarray) -> list[list[int]]:
        """The local vertices of a cell's simplices, each turned as the cell is."""
        entities = basix.topology(self._cell)
        rank = np.argsort(order)

        def cones(vertices: list[int], dim: int) -> list[list[int]]:
            if len(vertices) == dim + 1:
                return [list(vertices)]
            apex = min(vertices, key=rank.__getitem__)
            sides = (s for s in entities[dim - 1] if set(s) <= set(vertices) - {apex})
            return [[apex, *base] for side in sides for base in cones(side, dim - 1)]

        simplices = cones(entities[-1][0], self._dim)
        for simplex in simplices:
            if np.linalg.det(self._vertices[simplex[1:]] - self._vertices[simplex[0]]) < 0:
                simplex[-2:] = simplex[:-3:-1]
        return simplices


def _created(given: Mesh, cells: np.ndarray, corners: Array) -> Mesh:
    """The mesh of these cells, by their input numbers, each of which stays on its rank."""
    comm = given.comm
    gdim = given.geometry.dim
    count = max(comm.allgather(int(cells.max(initial=-1)))) + 1
    x = np.zeros(((count + comm.rank) // comm.size, gdim))
    rows, values = send(comm, len(x), cells.ravel(), corners.reshape(-1, gdim))
    x[rows] = values
    domain = ufl.Mesh(basix.ufl.element("P", SIMPLICES[cells.shape[1] - 2], 1, shape=(gdim,)))
    return create_mesh(comm, cells.astype(np.int64), domain, x, False, CellGraph.in_place)
