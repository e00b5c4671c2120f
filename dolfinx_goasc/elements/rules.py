"""Quadrature rules on the reference simplex."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from ..meshes.simplices import opposite

TILT = 0.6  # of a lopsided rule: 0 would be Gauss's, and 1 would put a point on an end


@dataclass(frozen=True, eq=False)
class Rule:
    """Barycentric (k, vertices) positions, and weights that sum to one."""

    positions: Array
    weights: Array


def has_interior_variant(dim: int, degree: int) -> bool:
    """Whether Xiao and Gimbutas's rule can replace basix's, which has points on the faces."""
    return dim == 3 and 1 < degree <= 15


@cache
def simplex_rule(dim: int, degree: int, facet: int | None = None, literal: bool = False) -> Rule:
    """A rule of this degree on a cell, or on one of its facets.

    Unless it is to be ``literal``, the one that DOLFINx takes, its points are interior. Basix's
    own choices for tetrahedra have points on the faces, which see the wrong side of an interface.
    """
    vertices = _vertices(dim, facet)
    if len(vertices) == 1:
        return Rule(vertices, np.ones(1))
    cell = getattr(basix.CellType, ["interval", "triangle", "tetrahedron"][len(vertices) - 2])
    interior = has_interior_variant(len(vertices) - 1, degree) and not literal
    kind = basix.QuadratureType.xiao_gimbutas if interior else basix.QuadratureType.default
    points, weights = basix.make_quadrature(cell, degree, kind)
    positions = np.column_stack([1 - points.sum(axis=1), points])
    return Rule(positions @ vertices, weights / weights.sum())


@cache
def lopsided_rule(dim: int, degree: int, facet: int | None = None) -> Rule:
    """As ``simplex_rule``, but on an interval the points do not mirror each other.

    Data that are odd about each cell's middle, such as whole periods of a sine, cancel in every
    symmetric rule. Two such rules would agree without having seen them. The n roots of
    P(n) + c P(n - 1), in Legendre's polynomials, give a rule of degree 2n - 2.
    """
    vertices = _vertices(dim, facet)
    if len(vertices) != 2:
        return simplex_rule(dim, degree, facet)
    count = (degree + 3) // 2
    points = legendre.legroots([*np.zeros(count - 1), TILT, 1]).real
    weights = np.linalg.solve(legendre.legvander(points, count - 1).T, np.eye(count)[0])
    return Rule(np.column_stack([1 - points, 1 + points]) / 2 @ vertices, weights)


def _vertices(dim: int, facet: int | None) -> Array:
    """The barycentric coordinates of a cell's vertices, or of those of one facet."""
    vertices = np.eye(dim + 1)
    return vertices if facet is None else np.delete(vertices, opposite(dim)[facet], axis=0)
