"""Raviart-Thomas fluxes and Lagrange fields, expanded in one polynomial basis on each cell.

Arrays run over owned cells first and over a batch of parameter points last. An *expansion* has
shape (cells, components, polynomials, batch), and holds coefficients of ``legendre``.
"""

from functools import cache
from math import comb, factorial
from typing import Any

import basix
import numpy as np

from ..arrays import Array
from ..bases.cellwise import shape_functions
from ..elements.pieces import bernstein
from ..elements.rules import simplex_rule
from ..elements.space import Space
from ..meshes.level import Level
from ..meshes.simplices import barycentric_gradients

CELLS = {2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def legendre(degree: int, positions: Array) -> Array:
    """Polynomials at (..., vertices) positions, by rising degree, orthonormal in the cell mean."""
    dim = positions.shape[-1] - 1
    points = np.ascontiguousarray(positions[..., 1:]).reshape(-1, dim)
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, CELLS[dim], degree, points)
    return table.T.reshape(*positions.shape[:-1], len(table)) / np.sqrt(factorial(dim))


class FluxElement:
    """The Raviart-Thomas element whose divergence and normal traces have degree ``degree - 1``.

    Its first dofs are, facet by facet, the outward flux's moments against Bernstein polynomials.
    Renumbering a facet's vertices only permutes those, so neighbours are easily matched.

    Attributes:
        values: The (dim, polynomials, dofs) expansion of the basis on the reference cell.
        divergence: The (polynomials, dofs) expansion of its divergence.
        tests: The (facets, moments, polynomials) expansions of the Bernstein polynomials.
        constraints: The number of polynomials that the divergence can match.
    """

    def __init__(self, dim: int, degree: int) -> None:
        variant = basix.LagrangeVariant.legendre
        element = basix.create_element(basix.ElementFamily.RT, CELLS[dim], degree, variant)
        rule = simplex_rule(dim, 2 * degree)
        project = legendre(degree, rule.positions).T * rule.weights
        table = element.tabulate(1, np.ascontiguousarray(rule.positions[:, 1:]))
        values = project @ table[0].transpose(2, 0, 1)
        divergence = project @ sum(table[1 + i, :, :, i] for i in range(dim))
        sides = [np.delete(rule.positions, facet, axis=1) for facet in range(dim + 1)]
        self.tests = np.array([(project @ bernstein(degree - 1, side)).T for side in sides])

        areas = -np.vstack([-np.ones(dim), np.eye(dim)]) / factorial(dim - 1)  # times the normal
        dofs = np.eye(element.dim)
        count = self.tests.shape[1]
        for facet in range(dim + 1):
            rule = simplex_rule(dim, 2 * degree, facet)
            table = legendre(degree, rule.positions)
            outward = table @ np.tensordot(areas[facet], values, 1)
            moments = (self.tests[facet] @ table.T * rule.weights) @ outward
            dofs[facet * count : (facet + 1) * count] = moments
        change = np.linalg.inv(dofs)
        self.values = values @ change
        self.divergence = divergence @ change
        self.constraints = comb(degree - 1 + dim, dim)


class CellExpansions:
    """The owned cells of a mesh, with fluxes of one degree.

    Attributes:
        volumes, diameters: By cell.
        gradients: The (cells, vertices, gdim) gradients of the barycentric coordinates.
        piola: The (cells, gdim, dim) maps from reference fluxes to physical ones.
    """

    def __init__(self, level: Level, degree: int) -> None:
        self.level = level
        self.degree = degree
        self.element = _element(level.dim, degree)
        corners = level.corners[: level.owned]
        self.volumes = simplex_measures(corners)
        self.diameters = level.diameters[: level.owned]
        self.gradients = barycentric_gradients(corners)
        self._determinants = factorial(level.dim) * self.volumes[:, None, None]
        self.piola = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1) / self._determinants

    def flux(self, dofs: Array) -> Array:
        """The expansion of (cells, dofs, batch) fluxes: the divergence, then the vector."""
        divergence = self.element.divergence @ dofs / self._determinants
        vector = apply_by_cell(self.piola, self.element.values @ dofs[:, None])
        return np.concatenate([divergence[:, None], vector], axis=1)

    def field(self, space: Space, dofs: Array) -> Array:
        """The expansion of (local dofs, batch) Lagrange fields: the value, then the gradient."""
        table = _lagrange(space.element, self.level.dim, self.degree)
        parts = table @ dofs[space.nodes[: self.level.owned]][:, None]
        gradient = apply_by_cell(self.gradients[:, 1:].transpose(0, 2, 1), parts[:, 1:])
        return np.concatenate([parts[:, :1], gradient], axis=1)


def apply_by_cell(matrices: Array, vectors: Array) -> Array:
    """Each cell's matrix, applied to the components of (cells, dim, n, batch) vectors."""
    cells, dim, count, batch = vectors.shape
    product = matrices @ vectors.reshape(cells, dim, count * batch)
    return product.reshape(cells, matrices.shape[1], count, batch)


def simplex_measures(simplices: Array) -> Array:
    """The measures of (n, vertices, gdim) simplices. A Gram matrix would lose the thin ones."""
    edges = (simplices[:, 1:] - simplices[:, :1]).mT
    heights = np.linalg.qr(edges, mode="r").diagonal(axis1=1, axis2=2)
    return np.abs(heights.prod(axis=1)) / factorial(edges.shape[2])


_element = cache(FluxElement)


@cache
def _lagrange(element: Any, dim: int, degree: int) -> Array:
    rule = simplex_rule(dim, 2 * degree)
    project = legendre(degree, rule.positions).T * rule.weights
    return project @ shape_functions(element.basix_element, rule.positions, 1)
