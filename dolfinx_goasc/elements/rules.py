"""Quadrature rules on the reference simplex."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from ..meshes.simplices import opposite
from ..sparse_grid.polynomials import Array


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
    vertices = np.eye(dim + 1)
    if facet is not None:
        vertices = np.delete(vertices, opposite(dim)[facet], axis=0)
    if len(vertices) == 1:
        return Rule(vertices, np.ones(1))
    cell = getattr(basix.CellType, ["interval", "triangle", "tetrahedron"][len(vertices) - 2])
    interior = has_interior_variant(len(vertices) - 1, degree) and not literal
    kind = basix.QuadratureType.xiao_gimbutas if interior else basix.QuadratureType.default
    points, weights = basix.make_quadrature(cell, degree, kind)
    positions = np.column_stack([1 - points.sum(axis=1), points])
    return Rule(positions @ vertices, weights / weights.sum())
