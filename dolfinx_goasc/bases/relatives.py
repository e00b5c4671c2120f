"""Elements that stand in for the user's: on a simplex, of another degree, or with nodes."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import basix
import basix.ufl

from .parts import Map, is_lagrange, leaves, parts

Family = basix.ElementFamily
WITH_DEGREES = Family.P, Family.RT, Family.BDM, Family.N1E, Family.N2E
ON_SIMPLEX = {Family.serendipity: Family.P, Family.DPC: Family.P}


def part_by_part(element: Any, change: Callable[[Any], Any]) -> Any:
    """A UFL element with each of its leaves changed."""
    if not element.is_mixed:
        return change(element)
    return basix.ufl.mixed_element([part_by_part(part, change) for part in element.sub_elements])


def has_degrees(element: Any) -> bool:
    """Whether each part lies within that of one degree more, which a bubble does not."""
    return all(part.element.family in WITH_DEGREES for part in parts(element))


def least_degree(element: Any) -> int:
    """The lowest degree to which all parts can go down together."""
    spare = (leaf.degree - (leaf.sobolev_space.name != "L2") for leaf in leaves(element))
    return int(element.degree - max(min(spare), 0) * has_degrees(element))


@lru_cache(256)
def of_degree(element: Any, degree: int) -> Any:
    """The element with all its parts raised alike, until the highest has this degree."""
    if not (step := degree - element.degree):
        return element
    return part_by_part(element, lambda part: _made(part, part.cell_type, part.degree + step))


def lowered(element: Any) -> Any:
    """The Lagrange parts at one degree less, as far as each can go. They need be no stable pair."""

    def lower(part: Any) -> Any:
        least = 0 if part.discontinuous else 1
        return _made(part, part.cell_type, max(part.degree - 1, least))

    return part_by_part(element, lower)


def on_simplex(element: Any, cell: basix.CellType) -> Any:
    """The element of the same family and degree on a triangle or tetrahedron."""
    if element.cell_type == cell:
        return element
    return part_by_part(element, lambda part: _made(part, cell, part.degree))


@lru_cache(256)
def with_nodes(element: Any) -> Any:
    """The element with each part that is not Lagrange as the DG part that holds it."""
    return part_by_part(element, lambda part: part if is_lagrange(part) else broken(part))


def side_by_side(element: Any, least: int = 1) -> Any:
    """The Lagrange or DG element with equally spaced nodes that holds a whole element."""
    options: dict[str, Any] = {"shape": tuple(element.reference_value_shape) or None}
    options["discontinuous"] = any(leaf.sobolev_space.name != "H1" for leaf in leaves(element))
    degree = max(element.degree, least)
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("P", element.cell_type, degree, variant, **options)


def broken(element: Any) -> Any:
    """The DG element of the same shape that holds a whole element."""
    shape = tuple(element.reference_value_shape) or None
    return basix.ufl.element("DG", element.cell_type, element.degree, shape=shape)


def _made(part: Any, cell: basix.CellType, degree: int) -> Any:
    """A leaf's family in its usual variant. A bubble's stand-in is the Lagrange element."""
    family = ON_SIMPLEX.get(part.basix_element.family, part.basix_element.family)
    shape = tuple(part.reference_value_shape) if part.map_type == Map.identity else ()
    family = family if family in WITH_DEGREES or part.map_type != Map.identity else Family.P
    options = {"discontinuous": part.discontinuous, "shape": shape or None}
    return basix.ufl.element(family, cell, degree, **options)
