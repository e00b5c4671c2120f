"""The pieces of a problem and its goals as the user wrote them, once they are checked."""

from math import prod
from typing import Any

import ufl
from ufl.core.expr import Expr

from ..expressions.sums import balanced, summands, tree_sum
from .checks import check_null_vectors, check_places, check_values, of_kind, terminals
from .conditions import by_component, resolve
from .goals import IntegralValue
from .limits import require_few_goals, require_shallow
from .problem import NonlinearProblem, Problem, Statement, is_empty, require_domain
from .statistics import requests


class Given:
    """Construction is collective over the mesh's ranks. A form is a list of UFL integrals.

    Attributes:
        operator, load: a and L; or nothing and -F.
        conditions: For each, a mask on the local facets, and the values by component.
        nullspace: For each vector, the values by component, and the form of its L2 product.
        requests: What is asked of each goal.
        placeholders, functionals: The goals' ``integral`` terms, and their forms.
        symbols: The terminals of all that.
    """

    def __init__(self, problem: Statement, goal: Any) -> None:
        u = problem.u
        space = problem.u.function_space
        self.requests = requests(goal)
        in_outer = terminals(request.expression for request in self.requests.values())
        self.placeholders = of_kind(in_outer, IntegralValue)
        require_few_goals(len(self.placeholders), "different integrals in the goals")
        self.functionals = [integrals_of(j.form) for j in self.placeholders]
        if isinstance(problem, Problem):
            self.operator = integrals_of(problem.a)
            self.load = integrals_of(problem.L)
        else:
            assert isinstance(problem, NonlinearProblem)
            self.operator = []
            self.load = integrals_of(problem.F, negated=True)
        self.conditions = [
            (facets, {c: _shallow(g) for c, g in by.items()})
            for facets, by in (resolve(bc, space) for bc in problem._bcs)
        ]
        v = ufl.TestFunction(space)
        dx = ufl.dx(space.mesh)
        whole = range(prod(u.ufl_shape))
        self.nullspace = [
            (by_component(vector, whole), integrals_of(ufl.inner(vector, v) * dx))
            for vector in map(_shallow, problem._nullspace)
        ]

        in_goal = terminals(part.integrand() for form in self.functionals for part in form)
        in_values = terminals(g for _, by in self.conditions for g in by.values())
        in_forms = terminals(part.integrand() for part in self.operator + self.load)
        in_null = terminals(problem._nullspace)
        self.symbols = in_forms | in_values | in_goal | in_outer | in_null
        require_domain((part.ufl_domain() for f in self.functionals for part in f), space.mesh)
        check_values(u, self.symbols - ({u} if self.operator else set()))
        check_places(u, in_forms, in_values, in_goal)
        check_null_vectors(u, in_null)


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
