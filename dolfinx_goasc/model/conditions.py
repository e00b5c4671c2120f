"""Dirichlet conditions that can follow a mesh through refinement."""

from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from ..compatibility import cpp_object
from ..topology import anywhere, cell_entities, exterior_mask, shared_mask
from .formulas import formula_of, stand_in
from .variables import Alias, declaration


class Dirichlet:
    """The condition u = ``value`` on some facets. Where conditions overlap, the later one wins.

    Args:
        value: A number, a tuple, or a UFL expression in position, data and random variables.
        facets: Local facet indices on the problem's mesh; ``None`` for the whole boundary.
        component: The one component of a vector unknown to fix; ``None`` for all.
    """

    def __init__(self, value: Any, facets: Any = None, component: int | None = None) -> None:
        try:
            value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            self.value = (
                ufl.as_tensor(value) if isinstance(value, tuple | list) else ufl.as_ufl(value)
            )
        except (ValueError, TypeError, IndexError, AttributeError) as error:
            raise TypeError(
                "A Dirichlet value is a number, a tuple or a UFL expression, such as one in "
                f"ufl.SpatialCoordinate(mesh); not {value!r}."
            ) from error
        if component is not None and not isinstance(component, Integral):
            raise TypeError(f"component must be an integer or None, not {component!r}.")
        self.facets = None if facets is None else np.array(facets).ravel()
        self.component = component


def resolve(bc: Any, space: fem.FunctionSpace) -> tuple[np.ndarray, dict[int, Expr]]:
    """A condition as a mask on the local facets, and a value for each fixed component."""
    if isinstance(bc, fem.DirichletBC):
        return _from_dofs(bc, space)
    if not isinstance(bc, Dirichlet):
        raise TypeError(f"bcs holds Dirichlet or fem.dirichletbc objects, not {bc!r}.")
    mesh, shape, value = space.mesh, tuple(space.value_shape), bc.value
    if bc.component is None:
        components = list(range(space.dofmap.bs))
    elif shape and 0 <= bc.component < space.dofmap.bs:
        components, shape = [int(bc.component)], ()
    else:
        raise ValueError(f"An unknown of shape {shape} has no component {bc.component}.")
    if value.ufl_shape != shape and not (value.ufl_shape == () and value == 0):
        raise ValueError(
            f"A Dirichlet value has shape {value.ufl_shape}, where {shape} is needed. For a "
            "vector unknown give a tuple, or a number together with component=."
        )
    if bc.facets is None:
        return exterior_mask(mesh), _by_component(value, components)

    dim, facets = mesh.topology.dim - 1, bc.facets
    count = len(shared_mask(mesh, dim, np.empty(0, dtype=int)))
    if anywhere(mesh, len(facets) > 0 and facets.dtype.kind not in "iu"):
        raise TypeError(
            "Dirichlet facets are integer indices, as tags.find or locate_entities_boundary "
            "return them."
        )
    if anywhere(mesh, (facets < 0) | (facets >= count)):
        raise ValueError("Some Dirichlet facets are not facets of the problem's mesh.")
    if not anywhere(mesh, len(facets) > 0):
        raise ValueError(
            "A Dirichlet condition has no facets on any rank. Check the tag or the locator."
        )
    return shared_mask(mesh, dim, facets.astype(int)), _by_component(value, components)


def _by_component(value: Expr, components: list[int]) -> dict[int, Expr]:
    if not value.ufl_shape:
        return dict.fromkeys(components, value)
    return {c: value[at] for c, at in zip(components, np.ndindex(value.ufl_shape), strict=True)}


def _from_dofs(bc: Any, space: fem.FunctionSpace) -> tuple[np.ndarray, dict[int, Expr]]:
    mesh, bs, own = space.mesh, space.dofmap.bs, cpp_object(bc.function_space)
    if not (cpp_object(space).contains(own) or _same_dofs(own, space)):
        raise ValueError("A fem.dirichletbc belongs to another space than the trial function.")
    components = [int(c) for c in own.component()] or list(range(bs))
    marks = la.vector(space.dofmap.index_map, bs)
    marks.array[bc.dof_indices()[0]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    facets = _whole_facets(space, marks.array.reshape(-1, bs)[:, components].any(axis=1))

    if declaration(bc.g):
        return facets, _by_component(Alias(mesh.ufl_domain(), cpp_object(bc.g)), components)
    if formula_of(bc.g):
        return facets, _by_component(stand_in(space, cpp_object(bc.g)), components)
    if hasattr(bc.g, "value"):
        return facets, dict(
            zip(components, map(ufl.as_ufl, np.ravel(bc.g.value).tolist()), strict=True)
        )
    values = fem.Function(space)
    bc.set(values.x.array)
    values.x.scatter_forward()
    entries = _by_component(values, list(range(bs)))
    return facets, {c: entries[c] for c in components}


def _same_dofs(other: Any, space: fem.FunctionSpace) -> bool:
    """Whether a C++ space is a second copy of ``space``."""
    return bool(
        other.mesh is cpp_object(space.mesh)
        and not len(other.component())
        and other.element == cpp_object(space).element
        and other.dofmap.bs == space.dofmap.bs
    )


def _whole_facets(space: fem.FunctionSpace, fixed: np.ndarray) -> np.ndarray:
    """The mask of the facets whose nodes are exactly the ``fixed`` ones."""
    mesh, dim = space.mesh, space.mesh.topology.dim - 1
    if not anywhere(mesh, fixed):
        raise ValueError("A fem.dirichletbc has no dofs on any rank. Check the tag or the locator.")
    sides = cell_entities(mesh, dim)
    nodes = space.dofmap.list[:, space.element.basix_element.entity_closure_dofs[dim]]
    full = fixed[nodes].all(axis=2)

    def left_out(chosen: np.ndarray) -> np.ndarray:
        covered = la.vector(space.dofmap.index_map)
        covered.array[nodes[chosen]] = 1
        covered.scatter_reverse(la.InsertMode.add)
        covered.scatter_forward()
        return fixed & (covered.array == 0)

    # In degree 1 an inner facet can join two boundary nodes, so take inner ones only as needed.
    chosen = full & exterior_mask(mesh)[sides]
    if dim == 2 and nodes.shape[2] == 3:
        chosen &= ~_corner_triangles(space, nodes, chosen, exterior_mask(mesh)[sides] & ~full)
    chosen |= full & left_out(chosen)[nodes].any(axis=2)
    if anywhere(mesh, stray := left_out(chosen)):
        advice = "State it as Dirichlet(value, facets)."
        # A facet's first nodes are its vertices.
        spanned = fixed[nodes[:, :, : dim + 1]].all(axis=2) & stray[nodes].any(axis=2)
        if anywhere(mesh, spanned):
            outer = anywhere(mesh, spanned & exterior_mask(mesh)[sides])
            locate = "locate_entities_boundary" if outer else "locate_entities"
            advice = (
                "Some facets have all their vertices fixed, but not the nodes between them. A "
                "locator for a circle, or any curved shape, finds only the vertices of the mesh's "
                "polygon. Find the facets first:\n"
                f"    dofs = fem.locate_dofs_topological(V, {dim}, "
                f"dolfinx.mesh.{locate}(msh, {dim}, locator))"
            )
        raise ValueError(
            "The dofs of a fem.dirichletbc do not make up whole facets, so the condition has no "
            f"meaning on a refined mesh. {advice}"
        )
    return shared_mask(mesh, dim, sides[chosen])


def _corner_triangles(
    space: fem.FunctionSpace, nodes: np.ndarray, full: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The triangles of a free flat face whose vertices are all fixed by the faces around it.

    In degree 1 these look like part of the condition, but refinement frees their new nodes.

    Args:
        space: Of degree 1 on tetrahedra.
        nodes: The (local cells, 4, 3) nodes of each facet.
        full: Flags on the exterior facets whose nodes are all fixed.
        free: Flags on the other exterior facets.
    """
    outer = full | free
    x = space.tabulate_dof_coordinates()[nodes[outer]]
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    planes = (normals[:, :, None] * normals[:, None]).reshape(-1, 1, 9)

    def around(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each facet's nodes: whether some of ``facets`` meet there, and some at an angle."""
        sums = la.vector(space.dofmap.index_map, 9)
        np.add.at(sums.array.reshape(-1, 9), nodes[facets], planes[facets[outer]])
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        there = sums.array.reshape(-1, 9)[nodes[outer]]
        count = there[:, :, ::4].sum(axis=2)
        return count > 0.5, count - (there * planes).sum(axis=2) > 1e-9

    (_, explained), (touches, at_an_angle) = around(full), around(free)
    found = np.zeros_like(full)
    found[outer] = explained.all(axis=1) & (touches & ~at_an_angle).any(axis=1)
    return found
