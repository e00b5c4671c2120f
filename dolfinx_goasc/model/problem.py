"""The user's variational problem, and what is refused in it."""

from collections.abc import Iterable
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..compatibility import geometry_degree
from .conditions import resolve


class Problem:
    """Find u with a(u, v) = L(v) for all v, at each value of the random variables.

    Construction is collective over the mesh's ranks.

    Args:
        a: The bilinear form. Its space sets the degree, and its mesh is the first mesh.
        L: The linear form.
        bcs: ``Dirichlet`` or ``fem.dirichletbc`` objects.

    Attributes:
        a, L: As given.
        u: The function in which goals are written. A run does not change it.
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, bcs: Iterable[Any] | None = ()) -> None:
        if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
            raise TypeError(
                "a must be a UFL form in a trial and a test function, not compiled by fem.form."
            )
        test, space = (argument.ufl_function_space() for argument in a.arguments())
        if not isinstance(space, fem.FunctionSpace):
            raise TypeError("The trial function must come from fem.functionspace.")
        check_mesh(space.mesh)
        element = space.ufl_element()
        if not is_lagrange(element) or element.discontinuous or element.is_symmetric:
            raise ValueError(
                "The unknown must lie in a continuous Lagrange space, scalar or vector, of any "
                f"degree. Mixed and other spaces are not supported; this is {element}."
            )
        if not is_empty(L) and not (isinstance(L, ufl.Form) and len(L.arguments()) == 1):
            raise TypeError(
                "L must be a UFL form in the test function alone, not compiled by fem.form."
            )
        for form in (a, L):
            if not is_empty(form):
                require_domain(form.ufl_domains(), space.mesh)
        if test != space or not (is_empty(L) or L.arguments()[0] == a.arguments()[0]):
            raise ValueError(
                "a and L must have one test function, from the trial function's space."
            )
        if bcs is not None and not isinstance(bcs, Iterable):
            raise TypeError("bcs is a list of conditions: write bcs=[condition].")
        self.a, self.L = a, L
        self.u = fem.Function(space, name="u")
        self._bcs = tuple(bcs or ())
        for bc in self._bcs:
            resolve(bc, space)  # only to fail early: a run reads the values when it starts


def check_mesh(mesh: Mesh) -> None:
    """Refuse a mesh that cannot be refined, or a build that cannot be used."""
    if np.dtype(dolfinx.default_scalar_type) != np.float64 or mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            "Only real, double-precision meshes and PETSc builds are supported. In the Docker "
            "image, `source dolfinx-real-mode` leaves the complex build."
        )
    if not mesh.ufl_cell().is_simplex:
        raise ValueError(
            "Only intervals, triangles and tetrahedra can be refined locally; this mesh has "
            f"{mesh.topology.cell_name()} cells."
        )
    if geometry_degree(mesh) != 1:
        raise ValueError(
            "Curved (higher-order) geometry cannot be refined. Use a first-order mesh of "
            "straight-sided cells."
        )


def is_lagrange(element: Any) -> bool:
    """Whether a UFL element is Lagrange or DG, of any value shape."""
    if element.is_mixed or element.is_quadrature or element.is_real:
        return False
    own = element.basix_element
    return bool(own.family == basix.ElementFamily.P and own.interpolation_is_identity)


def is_empty(form: Any) -> bool:
    """Whether a form or an integrand has simplified to nothing."""
    if isinstance(form, ufl.Form):
        return all(is_empty(part.integrand()) for part in form.integrals())
    zero = ufl.ZeroBaseForm, ufl.classes.Zero
    return isinstance(form, zero) or (isinstance(form, int | float) and form == 0)


def require_domain(domains: Iterable[ufl.Mesh], mesh: Mesh) -> None:
    """Refuse what lives on another mesh."""
    if any(domain.ufl_id() != mesh.ufl_domain().ufl_id() for domain in domains):
        raise ValueError(
            "The forms, conditions and goal stand on different meshes. Build all of them, with "
            "their functions, constants and random variables, on one mesh."
        )
