"""The parts of an element, which may be mixed, and where their dofs and components stand."""

from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import basix
import numpy as np

from ..arrays import Array
from ..compatibility import is_real_element

Map = basix.MapType


@dataclass(frozen=True, eq=False)
class Part:
    """A basix ``element`` that is repeated for each of some ``blocks``, as for a vector.

    Attributes:
        first_dof: Its place among the dofs of a cell, where the blocks alternate.
        first_component: Its place among the flattened components of a value.
    """

    element: Any
    blocks: int
    first_dof: int
    first_component: int

    @property
    def components(self) -> range:
        """Its components in a value of the whole element."""
        count = self.blocks * self.element.value_size
        return range(self.first_component, self.first_component + count)

    @property
    def dofs(self) -> np.ndarray:
        """Its (blocks, n) dofs among those of a cell."""
        return self.first_dof + np.arange(self.blocks * self.element.dim).reshape(-1, self.blocks).T

    @property
    def is_piola(self) -> bool:
        """Whether its values turn and stretch with the cell, as in H(div) and H(curl)."""
        return bool(self.element.map_type != Map.identity)

    @property
    def has_nodes(self) -> bool:
        """Whether each dof is a value at a point."""
        return bool(self.element.interpolation_is_identity and self.element.value_size == 1)

    @property
    def points(self) -> Array:
        """The reference point of each dof of a block: its node, or the middle of its entity."""
        if self.has_nodes:
            return np.asarray(self.element.points)
        cell = self.element.cell_type
        dim = self.element.points.shape[1]
        points = np.empty((self.element.dim, dim))
        for entities, dofs in zip(basix.topology(cell), self.element.entity_dofs, strict=True):
            for vertices, of_entity in zip(entities, dofs, strict=True):
                points[of_entity] = basix.geometry(cell)[vertices].mean(axis=0)
        return points

    def on_facet(self, facet: int) -> list[int]:
        """The dofs of one block that decide its trace on a local facet."""
        return list(self.element.entity_closure_dofs[-2][facet])

    def fixed_by(self, components: Any) -> list[tuple[int, range]]:
        """The blocks, with their components, that lie among these components."""
        size = self.element.value_size
        by_block = (self.components[k * size : (k + 1) * size] for k in range(self.blocks))
        return [
            (block, of_block)
            for block, of_block in enumerate(by_block)
            if of_block[0] in components
        ]

    def piola(self, jacobians: Array) -> Array:
        """The matrices that take its reference values to those in cells with these Jacobians."""
        if self.element.map_type == Map.covariantPiola:
            return np.linalg.inv(jacobians).mT
        return np.asarray(jacobians / np.linalg.det(jacobians)[..., None, None])


class _AtPoints:
    """Stands for the basix element that a quadrature element lacks."""

    value_size = 1
    map_type = Map.identity
    family = basix.ElementFamily.custom
    interpolation_is_identity = True
    dof_transformations_are_permutations = True

    def __init__(self, leaf: Any) -> None:
        self.points, _ = leaf.custom_quadrature()
        self.dim = len(self.points)
        entities = basix.topology(leaf.cell_type)
        self.entity_closure_dofs = [[list[int]() for _ in row] for row in entities]


@lru_cache(256)
def parts(element: Any) -> tuple[Part, ...]:
    """Those of a UFL element, in order."""
    all_parts = []
    dof = 0
    component = 0
    for leaf in leaves(element):
        scalar = _AtPoints(leaf) if leaf.is_quadrature else leaf.basix_element
        all_parts.append(Part(scalar, leaf.block_size, dof, component))
        dof = dof + leaf.dim
        component = all_parts[-1].components.stop
    return tuple(all_parts)


def leaves(element: Any) -> list[Any]:
    """The UFL elements in a mixed one, however it is nested."""
    if not element.is_mixed:
        return [element]
    return [leaf for part in element.sub_elements for leaf in leaves(part)]


def selected(element: Any, path: tuple[int, ...]) -> tuple[range, tuple[int, ...]]:
    """The components and the value shape of ``V.sub(i).sub(j)...``, or an ``IndexError``."""
    first = 0
    for step in path:
        if not 0 <= step < len(element.sub_elements):
            raise IndexError(step)
        first += sum(part.reference_value_size for part in element.sub_elements[:step])
        element = element.sub_elements[step]
    shape = tuple(element.reference_value_shape)
    return range(first, first + prod(shape)), shape


def is_lagrange(element: Any) -> bool:
    """Whether a UFL element is Lagrange or DG, of any value shape."""
    if element.is_mixed or element.is_quadrature or is_real_element(element):
        return False
    basix_element = element.basix_element
    return bool(
        basix_element.family == basix.ElementFamily.P and basix_element.interpolation_is_identity
    )


def is_continuous_lagrange(element: Any) -> bool:
    """Whether it is the element of the paper, or a vector or tensor of that."""
    return is_lagrange(element) and not element.discontinuous


def is_supported(element: Any) -> bool:
    """Whether each part is a polynomial in each cell, and is mapped as in H1, H(div) or H(curl)."""
    return all(
        not (leaf.is_quadrature or is_real_element(leaf) or leaf.is_symmetric)
        and leaf.polyset_type == basix.PolysetType.standard
        and not leaf.interpolation_nderivs
        and leaf.map_type in (Map.identity, Map.contravariantPiola, Map.covariantPiola)
        for leaf in leaves(element)
    )


def has_lagrange_parts(element: Any) -> bool:
    """Whether each part is Lagrange or DG, and so has the same basis in every cell."""
    return all(map(is_lagrange, leaves(element)))
