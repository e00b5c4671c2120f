"""Dirichlet conditions that can follow a mesh through refinement."""

from collections.abc import Container
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..arrays import Array
from ..bases.cellwise import standing_alone
from ..bases.parts import parts, selected
from ..compatibility import cpp_object
from ..errors import NotRefinableError
from ..topology import anywhere, exterior_mask, require_facets, shared_mask
from .fixed_facets import held_components, whole_facets
from .formulas import formula_of, stand_in
from .variables import Alias, declaration


class Dirichlet:
    """The condition u = ``value`` on some facets. Where conditions overlap, the later one wins.

    Args:
        value: A number, a tuple, or a UFL expression in position, data and random variables.
        facets: Local facet indices on the problem's mesh; ``None`` for the whole boundary.
        component: What to fix; ``None`` for all. It is a component of a vector unknown, or a part
            of a mixed one, as in ``W.sub(component)``. A tuple goes on to a component of that part.
            Of a part in H(div) or H(curl), the value's normal or tangential trace is imposed.

    Example:
        >>> left = mesh.locate_entities_boundary(msh, 1, lambda p: p[0] < 1e-9)
        >>> held = goasc.Problem(a, L, bcs=[goasc.Dirichlet(k, left)])
        >>> round(goasc.solve(held, held.u * dx, progress=False).value, 2)  # E[k + 1 / (3 k)]
        1.73
    """

    def __init__(
        self, value: Any, facets: Any = None, component: int | tuple[int, ...] | None = None
    ) -> None:
        self.value = as_expression(value, "A Dirichlet value")
        steps = component if isinstance(component, tuple) else (component,)
        if component is not None and not all(isinstance(step, Integral) for step in steps):
            raise TypeError(
                f"component must be an integer, a tuple of them or None, not {component!r}."
            )
        self.facets = None if facets is None else np.array(facets).ravel()
        self.component = component


def as_expression(value: Any, what: str) -> Expr:
    """A number, a tuple or an array as UFL. ``what`` names it in an error."""
    try:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return ufl.as_tensor(value) if isinstance(value, tuple | list) else ufl.as_ufl(value)
    except (ValueError, TypeError, IndexError, AttributeError) as error:
        raise TypeError(
            f"{what} is a number, a tuple or a UFL expression, such as one in "
            f"ufl.SpatialCoordinate(mesh); not {value!r}."
        ) from error


@dataclass(frozen=True, eq=False)
class Held:
    """The local ``dofs`` of a ``fem.dirichletbc`` in a native model.

    Attributes:
        values: Theirs, if a function gave them. Otherwise the dofs take the components of the
            condition's constant in turn.
    """

    dofs: np.ndarray
    values: Array | None


def check_condition(bc: Any, space: fem.FunctionSpace) -> None:
    """Refuse a condition that is wrong for any run. A run reads its values anew."""
    if isinstance(bc, fem.DirichletBC):
        _require_own(bc, space)
    else:
        resolve(bc, space)


def held_by(bc: Any, space: fem.FunctionSpace) -> tuple[Held, dict[int, Expr]]:
    """A ``fem.dirichletbc`` as DOLFINx applies it, with the components of its constant if any."""
    dofs = np.array(bc.dof_indices()[0])
    if declaration(bc.g):
        variable = Alias(space.mesh.ufl_domain(), cpp_object(bc.g))
        return Held(dofs, None), by_component(variable, range(prod(variable.ufl_shape)))
    values = fem.Function(space).x.array
    bc.set(values)
    return Held(dofs, values[dofs]), {}


def resolve(
    bc: Any, space: fem.FunctionSpace, is_literal: bool = False
) -> tuple[np.ndarray, dict[int, Expr]]:
    """A condition as a mask on the local facets, and a value for each fixed component.

    If it ``is_literal``, a formula in a ``fem.dirichletbc`` counts as its interpolant.
    """
    if isinstance(bc, fem.DirichletBC):
        return _from_dofs(bc, space, is_literal)
    if not isinstance(bc, Dirichlet):
        raise TypeError(f"bcs holds Dirichlet or fem.dirichletbc objects, not {bc!r}.")
    mesh = space.mesh
    value = bc.value
    require_facets(mesh, "Dirichlet")
    components, shape = _fixed(space, () if bc.component is None else bc.component)
    _require_traces(space, components, ValueError)
    _require_interpolation(space, components, value)
    if value.ufl_shape != shape and not (value.ufl_shape == () and value == 0):
        raise ValueError(
            f"A Dirichlet value has shape {value.ufl_shape}, where {shape} is needed. For a "
            "vector unknown give a tuple, or a number together with component=. For a flux g in "
            "H(div), give g * ufl.FacetNormal(mesh)."
        )
    if bc.facets is None:
        return exterior_mask(mesh), by_component(value, components)

    dim = mesh.topology.dim - 1
    facets = bc.facets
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
    return shared_mask(mesh, dim, facets.astype(int)), by_component(value, components)


def by_component(value: Expr, components: range) -> dict[int, Expr]:
    """A value's entries, flattened, under these numbers. A scalar stands for each."""
    if not value.ufl_shape:
        return dict.fromkeys(components, value)
    return {c: value[at] for c, at in zip(components, np.ndindex(value.ufl_shape), strict=True)}


def _fixed(space: fem.FunctionSpace, component: Any) -> tuple[range, tuple[int, ...]]:
    """The flattened components that a condition fixes, and the shape of its value."""
    element = space.ufl_element()
    path = tuple(map(int, np.atleast_1d(component)))
    try:
        components, shape = selected(element, path)
    except IndexError:
        raise ValueError(
            f"An unknown of shape {tuple(space.value_shape)} has no component {component} that can "
            "be fixed. In a mixed space it is the part, as in W.sub(component). A part in H(div) "
            "or H(curl) is fixed as a whole."
        ) from None
    return components, shape


def _require_traces(space: fem.FunctionSpace, components: Container[int], error: type) -> None:
    if any(
        part.fixed_by(components) and not part.on_facet(0) for part in parts(space.ufl_element())
    ):
        raise error(
            "A discontinuous unknown has no dofs on a facet, so it takes no Dirichlet condition. "
            "Impose the value in the forms, with ds; or name another part with component=. In "
            "place of a pinned pressure, give nullspace=."
        )


def _require_interpolation(space: fem.FunctionSpace, components: range, value: Expr) -> None:
    """Refuse a value for a part into which only DOLFINx can interpolate."""
    mesh = space.mesh
    for part in parts(space.ufl_element()):
        is_embedded = part.is_piola and mesh.geometry.dim > mesh.topology.dim
        is_tensor = part.is_piola and part.element.value_size > mesh.topology.dim
        is_shifted = is_embedded and part.first_component <= components.start
        if is_shifted or (is_tensor and part.fixed_by(components) and value != 0):
            raise ValueError(
                "Dirichlet cannot give values to this element. Use fem.dirichletbc, with a "
                "fem.Function that holds them."
            )


def _require_own(bc: Any, space: fem.FunctionSpace) -> None:
    constrained = cpp_object(bc.function_space)
    if not (cpp_object(space).contains(constrained) or _same_dofs(constrained, space)):
        raise ValueError("A fem.dirichletbc belongs to another space than the trial function.")
    if not anywhere(space.mesh, len(bc.dof_indices()[0]) > 0):
        raise ValueError("A fem.dirichletbc has no dofs on any rank. Check the tag or the locator.")


def _from_dofs(
    bc: Any, space: fem.FunctionSpace, is_literal: bool
) -> tuple[np.ndarray, dict[int, Expr]]:
    held = held_components(space, dofs := bc.dof_indices()[0])
    _require_traces(space, held, NotRefinableError)
    path = [int(step) for step in cpp_object(bc.function_space).component()]
    values = _values(bc, space, path, is_literal)
    return whole_facets(space, dofs, held), {c: values[c] for c in held}


def _values(
    bc: Any, space: fem.FunctionSpace, path: list[int], is_literal: bool
) -> dict[int, Expr]:
    """Those of a ``fem.dirichletbc`` on the part of the space to which this path leads."""
    mesh = space.mesh
    (components, _) = _fixed(space, path)
    if declaration(bc.g):
        return by_component(Alias(mesh.ufl_domain(), cpp_object(bc.g)), components)
    if formula_of(bc.g) and not is_literal:
        return by_component(stand_in(mesh, cpp_object(bc.g)), components)
    if hasattr(bc.g, "value"):
        return dict(zip(components, map(ufl.as_ufl, np.ravel(bc.g.value).tolist()), strict=True))
    values = fem.Function(space)
    bc.set(values.x.array)
    values.x.scatter_forward()
    first = 0
    while path and values.ufl_element().is_mixed:  # the other parts need not follow the mesh
        first += selected(values.ufl_element(), (path[0],))[0].start
        values = standing_alone(values.sub(path.pop(0)))
    return by_component(values, range(first, first + prod(values.ufl_shape)))


def _same_dofs(other: Any, space: fem.FunctionSpace) -> bool:
    """Whether a C++ space is a second copy of ``space``."""
    return bool(
        other.mesh is cpp_object(space.mesh)
        and not len(other.component())
        and other.element == cpp_object(space).element
        and other.dofmap.bs == space.dofmap.bs
    )
