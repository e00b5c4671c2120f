"""The user's variational problem, and what is refused in it."""

from collections.abc import Iterable
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..bases.parts import is_supported, parts
from ..errors import NotRefinableError
from .conditions import as_expression, check_condition

CELLS = "interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron"
BLOCKS = (
    "Block forms are not supported. Write one form on a space of basix.ufl.mixed_element, with "
    "ufl.TestFunctions and ufl.TrialFunctions or ufl.split."
)


class Statement:
    """What both kinds of problem have: the unknown, the conditions and the null space."""

    def __init__(
        self, u: fem.Function, bcs: Iterable[Any] | None, nullspace: Iterable[Any] | None
    ) -> None:
        if bcs is not None and not isinstance(bcs, Iterable):
            raise TypeError("bcs is a list of conditions: write bcs=[condition].")
        self.u = u
        self._bcs = tuple(bcs or ())
        for bc in self._bcs:
            check_condition(bc, u.function_space)
        self._nullspace = _null_vectors(() if nullspace is None else nullspace, u.ufl_shape)


class Problem(Statement):
    """Find u with a(u, v) = L(v) for all v, at each value of the random variables.

    Construction is collective over the mesh's ranks.

    Args:
        a: The bilinear form. Its space sets the degree, and its mesh is the first mesh.
        L: The linear form.
        bcs: ``Dirichlet`` or ``fem.dirichletbc`` objects.
        nullspace: What ``a`` does not determine: numbers, tuples or UFL expressions of the
            unknown's shape. The solution is orthogonal to them in L2, and the load must balance.

    Attributes:
        a, L: As given.
        u: The function in which goals are written. A run does not change it.

    Example:
        >>> cooled = goasc.Problem(a + u * v * ufl.ds, L)
        >>> round(goasc.solve(cooled, cooled.u * ufl.ds, progress=False).value, 3)  # all the heat
        1.0
        >>> cooled.L is L and cooled.a.arguments() == a.arguments()
        True
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Iterable[Any] | None = (),
        nullspace: Iterable[Any] | None = (),
    ) -> None:
        _check_kind(a)
        _check_kind(L)
        if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
            raise TypeError(
                "a must be a UFL form in a trial and a test function, not compiled by fem.form. "
                "A residual in a fem.Function needs NonlinearProblem(F, u)."
            )
        test, space = (argument.ufl_function_space() for argument in a.arguments())
        if not isinstance(space, fem.FunctionSpace):
            raise TypeError("The trial function must come from fem.functionspace.")
        check_precision(space.mesh)
        if not is_empty(L) and not (isinstance(L, ufl.Form) and len(L.arguments()) == 1):
            eigen = isinstance(L, ufl.Form) and len(L.arguments()) == 2
            raise TypeError(
                "L must be a UFL form in the test function alone, not compiled by fem.form."
                + " Two bilinear forms make an eigenvalue problem, which is not supported. The "
                "response to a load at a given frequency is: Problem(a - omega**2 * m, L)." * eigen
            )
        for form in (a, L):
            if not is_empty(form):
                require_domain(form.ufl_domains(), space.mesh)
        if test != space or not (is_empty(L) or L.arguments()[0] == a.arguments()[0]):
            raise ValueError(
                "a and L must have one test function, from the trial function's space."
            )
        self.a = a
        self.L = L
        super().__init__(fem.Function(space, name="u"), bcs, nullspace)


class NonlinearProblem(Statement):
    """Find u with F(u; v) = 0 for all v, at each value of the random variables.

    Construction is collective over the mesh's ranks.

    Args:
        F: The residual, a form in ``u`` and a test function. Its Jacobian is ``ufl.derivative``'s.
        u: The unknown, in which goals are written. Its values when a run starts are Newton's first
            guess, and choose the branch. A run does not change them.
        bcs, nullspace: As for ``Problem``.

    Attributes:
        F, u: As given.

    Example:
        >>> w = fem.Function(V)
        >>> F = ((k + w**2) * ufl.inner(ufl.grad(w), ufl.grad(v)) + w * v - v) * dx
        >>> warm = goasc.NonlinearProblem(F, w)
        >>> round(goasc.solve(warm, warm.u * dx, progress=False).value, 3)
        1.0
        >>> warm.F is F
        True
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        bcs: Iterable[Any] | None = (),
        nullspace: Iterable[Any] | None = (),
    ) -> None:
        _check_kind(F)
        if isinstance(u, list | tuple):
            raise TypeError(BLOCKS)
        if not isinstance(F, ufl.Form) or len(F.arguments()) != 1:
            raise TypeError(
                "F must be a UFL form in u and a test function, not compiled by fem.form. Write "
                "the fem.Function u in place of a trial function. For an energy, give "
                "ufl.derivative(energy, u)."
            )
        if not isinstance(u, fem.Function) or len(u.function_space.component()):
            raise TypeError("u must be a whole fem.Function: the one in which F is written.")
        space = u.function_space
        check_precision(space.mesh)
        require_domain(F.ufl_domains(), space.mesh)
        if F.arguments()[0].ufl_function_space() != space:
            raise ValueError("The test function of F must come from the space of u.")
        if u not in F.coefficients():
            raise ValueError(
                "F does not depend on u. Write it in u, and for a mixed space in ufl.split(u): "
                "u.sub(i) and u.split() are separate functions to UFL."
            )
        self.F = F
        super().__init__(u, bcs, nullspace)


def check_precision(mesh: Mesh) -> None:
    """Refuse a mesh or a build whose numbers are not real and of double precision."""
    if np.dtype(dolfinx.default_scalar_type) != np.float64 or mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            "Complex numbers and single precision are not supported: only real, double-precision "
            "meshes and PETSc builds. Write a complex unknown as a vector of its two parts. In the "
            "Docker image, `source dolfinx-real-mode` leaves the complex build."
        )


def require_refinable(space: fem.FunctionSpace) -> None:
    """Refuse cells that cannot be split into simplices, and elements that have no richer one."""
    mesh = space.mesh
    if (cell := mesh.topology.cell_name()) not in CELLS:
        raise NotRefinableError(
            f"A mesh of {cell} cells is not supported. Use intervals, triangles, tetrahedra, "
            "quadrilaterals or hexahedra."
        )
    if not is_supported(element := space.ufl_element()):
        raise NotRefinableError(
            "The parts of the unknown must be polynomials in each cell, in H1, H(div), H(curl) or "
            f"L2; this is {element}. Write a symmetric tensor as a vector of its entries, and give "
            "nullspace= in place of a real multiplier."
        )
    if mesh.geometry.dim > mesh.topology.dim and any(part.is_piola for part in parts(element)):
        raise NotRefinableError(
            "An unknown in H(div) or H(curl) is not supported on a curve or surface in space. Use "
            "a Lagrange or DG space."
        )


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


def _check_kind(form: Any) -> None:
    """Refuse block forms, and the time derivative that Irksome adds to UFL."""
    if isinstance(form, list | tuple):
        raise TypeError(BLOCKS)
    if not isinstance(form, ufl.Form):
        return
    if any(argument.part() is not None for argument in form.arguments()):
        raise TypeError(BLOCKS)
    nodes = (node for part in form.integrals() for node in unique_pre_traversal(part.integrand()))
    if any(type(node).__name__ == "TimeDerivative" for node in nodes):
        raise ValueError(
            "Time-dependent problems are not supported. Leave out the time derivative for the "
            "steady state, or write one implicit step, with the last state as data."
        )


def _null_vectors(given: Any, shape: tuple[int, ...]) -> tuple[Expr, ...]:
    if isinstance(given, Expr | str) or not isinstance(given, Iterable):
        raise TypeError("nullspace is a list, such as [1.0] or [(0, 0, 1)].")
    vectors = tuple(as_expression(vector, "An entry of nullspace") for vector in given)
    for vector in vectors:
        if vector.ufl_shape != shape:
            raise ValueError(
                f"An entry of nullspace has shape {vector.ufl_shape}, and the unknown has {shape}. "
                "Give a list with one value of the whole unknown for each direction, such as "
                "[(0, 0, 1)] for the pressure of a plane flow."
            )
    return vectors
