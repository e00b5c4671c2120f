"""What is refused in a goal, and in the symbols that the forms, conditions and goal hold."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..bases.parts import is_lagrange, is_supported, parts
from ..compatibility import cpp_object
from ..errors import NotRefinableError
from ..expressions.sums import balanced
from ..parallel import agreement
from ..topology import anywhere, owned_cells
from .formulas import formula_of, require_unchanged
from .goals import IntegralValue, integral
from .limits import require_shallow
from .problem import is_empty, require_domain
from .variables import declaration

NOT_LINEAR = (
    "a must be bilinear and L linear, term by term. ufl.lhs and ufl.rhs split a residual into "
    "the two."
)


def terminals(expressions: Iterable[Expr]) -> set[Expr]:
    """The symbols and numbers in some expressions."""
    leaves = (t for e in expressions for t in traverse_unique_terminals(e))
    return {t for t in leaves if not isinstance(t, classes.MultiIndex | classes.Label)}


def of_kind(symbols: set[Expr], kind: type) -> list[Any]:
    """The constants or functions of one class, in order of creation."""
    of_that_kind: list[Any] = [t for t in symbols if isinstance(t, kind)]
    return sorted(of_that_kind, key=lambda t: t.count())


def outer_expression(goal: Any) -> Expr:
    """The goal as a scalar expression in ``integral`` terms."""
    if is_empty(goal):
        raise ValueError("The goal is zero, so it does not depend on problem.u.")
    if isinstance(goal, ufl.Form):
        return integral(goal)
    if isinstance(goal, classes.Condition):
        raise TypeError(
            "The goal is a condition, not a number. Write probability(it), or for its indicator "
            "ufl.conditional(it, 1, 0)."
        )
    if isinstance(goal, fem.Form):
        raise TypeError(
            "The goal is a compiled fem.form, which cannot follow the mesh. Give the UFL "
            "functional itself, such as problem.u * ufl.dx."
        )
    if not isinstance(goal, Expr):
        raise TypeError(
            "The goal must be a UFL functional, such as problem.u * ufl.dx, or an expression in "
            f"integral(...) terms; not {type(goal).__name__}."
        )
    if goal.ufl_shape or goal.ufl_free_indices:
        raise ValueError(f"The goal must be scalar, but has shape {goal.ufl_shape}.")
    goal = balanced(goal)
    require_shallow(goal)
    if any(t.ufl_domains() and not isinstance(t, ufl.Constant) for t in terminals([goal])):
        raise ValueError(
            "The goal varies in space, so it is not a number. Multiply it by a measure such as "
            "ufl.dx, or use integral or point_value."
        )
    return goal


def check_places(u: fem.Function, forms: set[Expr], values: set[Expr], goal: set[Expr]) -> None:
    """Refuse a symbol that is out of place in a and L, the Dirichlet values or the functionals."""
    if of_kind(forms | values | goal, IntegralValue):
        raise ValueError(
            "integral(...) cannot stand inside an integrand or a condition. It belongs in the "
            "outer expression of a goal, as in integral(u * dx) ** 2."
        )
    if u not in goal:
        raise ValueError("The goal does not depend on problem.u. Write it in that function.")
    if u in values or any(isinstance(t, ufl.Argument) for t in values):
        raise ValueError("A Dirichlet value cannot hold problem.u, a test or a trial function.")


def check_values(u: fem.Function, symbols: set[Expr]) -> None:
    """Refuse what is not real and finite. Collective over the mesh's ranks."""
    mesh = u.function_space.mesh
    require_domain((d for t in symbols for d in t.ufl_domains()), mesh)
    for f in of_kind(symbols, ufl.Coefficient):
        if f is not u and formula_of(f):
            with agreement(mesh.comm):
                require_unchanged(f)
            continue
        if not isinstance(f, fem.Function):
            raise ValueError(f"The function {f} has no values. Use fem.Function.")
        if f is not u and anywhere(mesh, np.may_share_memory(f.x.array, u.x.array)):
            raise ValueError(
                "problem.u.sub(i) is a separate function to UFL, and would count as fixed data. "
                "Write problem.u[i], or in a mixed space ufl.split(problem.u)[i]."
            )
        if np.iscomplexobj(f.x.array):
            raise ValueError(f"The function {f} is complex. Only real problems are supported.")
        if anywhere(mesh, ~np.isfinite(f.x.array)):
            raise ValueError(f"The function {f} holds values that are NaN or infinite.")
    constants = of_kind(symbols, ufl.Constant)
    if not all(isinstance(c, IntegralValue) or cpp_object(c) is not c for c in constants):
        raise TypeError("A ufl.Constant has no value. Use fem.Constant.")
    numbers = [c.value for c in constants if isinstance(c, fem.Constant)]
    numbers += [t.value() for t in symbols if isinstance(t, classes.ScalarValue)]
    if anywhere(mesh, any(map(np.iscomplexobj, numbers))):
        raise ValueError("A constant or number is complex. Only real problems are supported.")
    if anywhere(mesh, not all(np.isfinite(np.asarray(n, dtype=float)).all() for n in numbers)):
        raise ValueError("A constant or number in the forms, conditions or goal is not finite.")
    if not anywhere(mesh, owned_cells(mesh) > 0):
        raise ValueError("The mesh has no cells.")


def require_following(symbols: set[Expr]) -> None:
    """Refuse data that cannot follow the mesh."""
    for f in of_kind(symbols, ufl.Coefficient):
        if not (formula_of(f) or _follows(f)):
            raise NotRefinableError(
                f"The function {f} cannot follow refinement: only a polynomial in each cell "
                "can. Interpolate it into a DG space."
            )


def check_null_vectors(u: fem.Function, symbols: set[Expr]) -> None:
    """Refuse a null vector that is not the same for every sample."""
    moving = (ufl.Argument, IntegralValue)
    if u in symbols or any(isinstance(t, moving) or declaration(t) for t in symbols):
        raise ValueError(
            "An entry of nullspace may depend on position and on data, but not on a random "
            "variable, the unknown, or a test or trial function."
        )


def _follows(f: fem.Function) -> bool:
    element = f.ufl_element()
    mesh = f.function_space.mesh
    if not is_supported(element):
        return is_lagrange(element)  # as a symmetric tensor is
    return mesh.geometry.dim == mesh.topology.dim or not any(p.is_piola for p in parts(element))
