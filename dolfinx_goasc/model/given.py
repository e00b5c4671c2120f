"""The pieces of a problem and its goals as the user wrote them, once they are checked."""

from enum import Enum
from math import prod
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..bases.cellwise import is_convertible
from ..expressions.sums import balanced, summands, tree_sum
from .checks import (
    check_null_vectors,
    check_places,
    check_values,
    of_kind,
    require_following,
    terminals,
)
from .conditions import Held, by_component, held_by, resolve
from .goals import IntegralValue
from .limits import require_few_goals, require_shallow
from .literal import Literal
from .problem import (
    NonlinearProblem,
    Problem,
    Statement,
    is_empty,
    require_domain,
    require_refinable,
)
from .statistics import requests


class Reading(Enum):
    """What the user's mesh, element and quadrature stand for."""

    LIMIT = "the first of a sequence, whose limit is asked for"
    LITERAL = "the model itself, in terms that could also be refined"
    NATIVE = "the model itself, which only DOLFINx can assemble"


class Given:
    """Construction is collective over the mesh's ranks. A form is a list of UFL integrals.

    Attributes:
        operator, load: a and L; or nothing and -F.
        conditions: For each, a mask on the local facets or its dofs, and the values by component.
        nullspace: For each vector, the values by component, and the form of its L2 product.
        requests: What is asked of each goal.
        placeholders, functionals: The goals' ``integral`` terms, and their forms.
        symbols: The terminals of all that.
    """

    def __init__(self, problem: Statement, goal: Any, reading: Reading) -> None:
        u = problem.u
        space = problem.u.function_space
        self._space = space
        self._reading = reading
        self._literal = None if reading is Reading.LIMIT else Literal()
        if reading is not Reading.NATIVE:
            require_refinable(space)
        self.requests = requests(goal)
        in_outer = terminals(request.expression for request in self.requests.values())
        self.placeholders = of_kind(in_outer, IntegralValue)
        require_few_goals(len(self.placeholders), "different integrals in the goals")
        self.functionals = [self._form(j.form) for j in self.placeholders]
        if isinstance(problem, Problem):
            self.operator = self._form(problem.a)
            self.load = self._form(problem.L)
        else:
            assert isinstance(problem, NonlinearProblem)
            self.operator = []
            self.load = self._form(problem.F, negated=True)
        self.conditions = list(map(self._condition, problem._bcs))
        if problem._nullspace and not is_convertible(space):
            raise ValueError(
                "nullspace is not supported with this element. Pin a dof with fem.dirichletbc."
            )
        vectors = list(map(self._expression, problem._nullspace))
        v = ufl.TestFunction(space)
        dx = ufl.dx(space.mesh)
        whole = range(prod(u.ufl_shape))
        self.nullspace = [
            (by_component(vector, whole), self._form(ufl.inner(vector, v) * dx))
            for vector in vectors
        ]

        in_goal = terminals(part.integrand() for form in self.functionals for part in form)
        in_values = terminals(g for _, by in self.conditions for g in by.values())
        in_forms = terminals(part.integrand() for part in self.operator + self.load)
        in_null = terminals(vectors)
        self.symbols = in_forms | in_values | in_goal | in_outer | in_null
        require_domain((part.ufl_domain() for f in self.functionals for part in f), space.mesh)
        check_values(u, self.symbols - ({u} if self.operator else set()))
        check_places(u, in_forms, in_values, in_goal)
        check_null_vectors(u, in_null)
        if reading is not Reading.NATIVE:
            require_following(self.symbols - {u})

    def _form(self, form: Any, negated: bool = False) -> list[Any]:
        integrals = integrals_of(form, negated)
        return integrals if self._literal is None else self._literal.form(integrals)

    def _expression(self, expr: Expr) -> Expr:
        expr = _shallow(expr)
        return expr if self._literal is None else self._literal.expression(expr)

    def _condition(self, bc: Any) -> tuple[np.ndarray | Held, dict[int, Expr]]:
        if self._reading is Reading.NATIVE and isinstance(bc, fem.DirichletBC):
            return held_by(bc, self._space)
        facets, values = resolve(bc, self._space, is_literal=self._literal is not None)
        return facets, {component: self._expression(g) for component, g in values.items()}


def integrals_of(form: Any, negated: bool = False) -> list[Any]:
    """A form's integrals that do not vanish, with their long sums balanced."""
    all_integrals = []
    for part in () if is_empty(form) else form.integrals():
        if not is_empty(integrand := part.integrand()):
            terms = summands(integrand) if negated else ()  # each stays a term of its own
            integrand = tree_sum([-term for term in terms]) if negated else integrand
            all_integrals.append(part.reconstruct(integrand=_shallow(integrand)))
    return all_integrals


def _shallow(expr: Expr) -> Expr:
    """The expression with its long sums balanced, unless it is still too deep."""
    expr = balanced(expr)
    require_shallow(expr)
    return expr
