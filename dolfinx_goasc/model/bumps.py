"""The bump of a ``point_value`` on a mesh that is not refined, whose rules may miss it wholly.

Its L2 projection onto the polynomials of each cell has the same integral with any such polynomial.
The moments come from boxes of the unit cube, of which every reference cell is an image. The boxes
that meet the ball are halved until they are small beside it.
"""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..arrays import Array
from ..bases.cellwise import chunks, coordinate_element
from ..compatibility import geometry_dofmap
from ..topology import owned_cells
from .checks import of_kind, terminals
from .goals import Ball

CUBES = basix.CellType.interval, basix.CellType.quadrilateral, basix.CellType.hexahedron
COLLAPSED = {"triangle": [0, 1, 2, 2], "tetrahedron": [0, 1, 2, 2, 3, 3, 3, 3]}  # a cube's vertices
SIDE = 0.5  # of the radius: the longest side of a box
DEGREE = 15  # of the rule in a box
BULGE = 1.5  # on the distance to a box's furthest vertex, since its sides may be curved
MORE = 2  # degrees of the projection above the functions', for an integrand that is not linear
TAG = 1


def with_projected_bump(part: Any) -> Any:
    """A UFL integral with its bump projected, on the cells near that. Collective over the mesh."""
    integrand = part.integrand()
    bump = next(filter(_is_bump, unique_pre_traversal(integrand)), None)
    if bump is None:
        return part
    (ball,) = of_kind(terminals([bump]), Ball)
    domain = part.ufl_domain()
    mesh = Mesh(domain.ufl_cargo(), domain)
    functions = of_kind(terminals([integrand]), ufl.Coefficient)
    degree = min(
        ufl.algorithms.estimate_total_polynomial_degree(ufl.replace(integrand, {bump: 1.0})),
        max((f.ufl_element().degree for f in functions), default=0) + MORE,
    )
    projection, cells = _projection(mesh, ball.value[:-1], ball.value[-1], degree)
    tags = meshtags(mesh, mesh.topology.dim, cells.astype(np.int32), TAG)
    return part.reconstruct(
        integrand=ufl.replace(integrand, {bump: projection}), subdomain_id=TAG, subdomain_data=tags
    )


def _is_bump(expr: Any) -> bool:
    """Whether it is the profile over its mass, as ``point_value`` writes that."""
    if not isinstance(expr, classes.Division):
        return False
    profile, mass = expr.ufl_operands
    return isinstance(profile, classes.Conditional) and bool(of_kind(terminals([mass]), Ball))


@dataclass(frozen=True, eq=False)
class _Boxes:
    """Boxes in the unit cubes of some ``cells``, by their (n, dim) ``low`` ends and ``sides``."""

    mesh: Mesh
    cells: np.ndarray
    low: Array
    sides: Array

    def taking(self, rows: np.ndarray) -> "_Boxes":
        return _Boxes(self.mesh, self.cells[rows], self.low[rows], self.sides[rows])

    def halved(self, axes: np.ndarray, chosen: np.ndarray) -> "_Boxes":
        """With each of the chosen ones cut across its axis."""
        step = np.eye(self.low.shape[1])[axes] * chosen[:, None] * self.sides / 2
        sides = self.sides - step
        return _Boxes(
            self.mesh,
            np.append(self.cells, self.cells[chosen]),
            np.vstack([self.low, (self.low + step)[chosen]]),
            np.vstack([sides, sides[chosen]]),
        )

    def images(self, points: Array) -> tuple[Array, Array, Array]:
        """For (k, dim) points of each: those in the reference cell, in space, and the measure."""
        mesh = self.mesh
        dim = mesh.topology.dim
        shape = len(self.cells), len(points)
        in_cube = (self.low[:, None] + self.sides[:, None] * points).reshape(-1, dim)
        vertices = basix.geometry(mesh.basix_cell())
        vertices = vertices[COLLAPSED.get(mesh.topology.cell_name(), slice(None))]
        multilinear = basix.ufl.element("P", CUBES[dim - 1], 1).basix_element
        reference, *slopes = multilinear.tabulate(1, in_cube)[..., 0] @ vertices
        element = coordinate_element(mesh)
        table = element.tabulate(1, reference).reshape(1 + dim, *shape, element.dim)
        nodes = mesh.geometry.x[geometry_dofmap(mesh)[self.cells], : mesh.geometry.dim]
        x, *tangents = table @ nodes
        jacobians = np.stack(tangents, axis=3)
        measure = np.sqrt(np.abs(np.linalg.det(jacobians.mT @ jacobians)))
        measure *= np.abs(np.linalg.det(np.stack(slopes, axis=1))).reshape(shape)
        return reference, x, measure * self.sides.prod(axis=1, keepdims=True)


def _projection(
    mesh: Mesh, centre: Array, radius: float, degree: int
) -> tuple[fem.Function, np.ndarray]:
    """The DG function of unit mass, and the owned cells in which it may not vanish."""
    f = fem.Function(fem.functionspace(mesh, ("DG", degree)))
    element = f.function_space.element.basix_element
    cube = CUBES[mesh.topology.dim - 1]
    boxes = _covering(mesh, centre, radius)
    cells, rows = np.unique(boxes.cells, return_inverse=True)

    def tabulated(some: _Boxes, rule_degree: int) -> tuple[Array, Array, Array]:
        points, weights = basix.make_quadrature(cube, rule_degree)
        reference, x, measure = some.images(points)
        table = element.tabulate(0, reference).reshape(*measure.shape, element.dim)
        return table, x, measure * weights

    numbers = DEGREE**mesh.topology.dim * element.dim
    moments = np.zeros((len(cells), element.dim))
    for batch in chunks(len(rows), numbers) if len(rows) else ():
        table, x, weights = tabulated(boxes.taking(batch), DEGREE)
        gaps = 1 - np.sum((x - centre) ** 2, axis=2) / radius**2
        profile = np.exp(-1 / np.maximum(gaps, 1e-3))
        np.add.at(moments, rows[batch], np.einsum("bk,bkn->bn", weights * profile, table))
    moments /= mesh.comm.allreduce(moments.sum())  # the basis functions sum to one

    exact = 2 * degree + mesh.topology.dim * (1 + coordinate_element(mesh).degree)
    for batch in chunks(len(cells), numbers) if len(cells) else ():
        table, _, weights = tabulated(_whole(mesh, cells[batch]), exact)
        masses = (table.mT * weights[:, None]) @ table
        dofs = f.function_space.dofmap.list[cells[batch]]
        f.x.array[dofs] = np.linalg.solve(masses, moments[batch, :, None])[..., 0]
    f.x.scatter_forward()
    return f, cells


def _whole(mesh: Mesh, cells: np.ndarray) -> _Boxes:
    shape = len(cells), mesh.topology.dim
    return _Boxes(mesh, cells, np.zeros(shape), np.ones(shape))


def _covering(mesh: Mesh, centre: Array, radius: float) -> _Boxes:
    """Small boxes that cover the ball's part in the owned cells."""
    dim = mesh.topology.dim
    vertices = basix.geometry(CUBES[dim - 1])
    boxes = _whole(mesh, np.arange(owned_cells(mesh)))
    while len(boxes.cells):
        _, x, _ = boxes.images(vertices)
        middle = x.mean(axis=1)
        reach = BULGE * np.linalg.norm(x - middle[:, None], axis=2).max(axis=1)
        is_near = np.linalg.norm(middle - centre, axis=1) < radius + reach
        boxes = boxes.taking(is_near)
        edges = [x[is_near][:, along == 1] - x[is_near][:, along == 0] for along in vertices.T]
        lengths = np.linalg.norm(edges, axis=3).max(axis=2)
        is_long = lengths.max(axis=0) > SIDE * radius
        if not is_long.any():
            break
        boxes = boxes.halved(lengths.argmax(axis=0), is_long)
    return boxes
