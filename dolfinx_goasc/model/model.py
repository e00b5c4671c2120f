"""A problem and a goal, analysed once for a whole run."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..bases.parts import is_continuous_lagrange, is_lagrange
from ..bases.relatives import of_degree
from ..copies import altered
from ..errors import FROZEN_ADVICE, NotRefinableError
from ..expressions import graph
from ..expressions.graph import Node, U, Y
from ..expressions.lowering import Lowering, Outlining, Terms, UnsupportedError
from ..expressions.sums import summands, tree_sum
from ..stochastic.statistic import MEAN, PROBABILITY
from ..topology import has_straight_simplices
from .checks import NOT_LINEAR, of_kind, terminals
from .conditions import Held
from .domains import Domains
from .forms import NO_REGION, Condition, Goal, Integral, NullVector, weights
from .formulas import formula_of
from .given import Given, Reading, integrals_of
from .goals import Ball, IntegralValue
from .problem import NonlinearProblem, Statement, is_empty
from .regions import Regions
from .restatement import Restatement
from .statistics import Request, compared
from .variables import Parameters, declaration


def model_of(problem: Statement, goal: Any, refine: bool) -> "Model":
    """The model for these arguments of ``solve``. Collective over the mesh's ranks."""
    if refine:
        return Model(problem, goal)
    if has_straight_simplices(problem.u.function_space.mesh):
        with suppress(NotRefinableError):
            return Model(problem, goal, Reading.LITERAL)
    return Model(problem, goal, Reading.NATIVE)


class Model:
    """All that a run needs to know of the user's input. Collective over the mesh's ranks.

    Args:
        problem, goal: As given to ``solve``.
        reading: What the user's discretisation stands for.

    Attributes:
        unknown, space, mesh: Those of the ``restatement``: on straight simplices, unless native.
        operator, load: a and L. For a nonlinear problem, the Jacobian of F and -F, which hold u.
        guess: For a nonlinear problem, Newton's first guess, as a Lagrange or DG function. A
            native model has it in ``unknown``.
        goals: Each goal by its name, which is ``None`` unless a dict was given.
        goal: The only one; or their sum, in which all their features show.
        functions: The data functions, in the order that ``data`` leaves refer to. A native
            model's other functions have no graphs.
        originals: For each, the user's own; ``None`` for one that describes the cells' shape.
        formulas: The same for ``formula`` leaves.
        lowering: Gives the graph of any part of these forms.
        seamless: Branches across which nothing changes abruptly: the rims of the balls, each with
            its ball.
        balls: The centre and radius of each ``point_value``.
    """

    def __init__(self, problem: Statement, goal: Any, reading: Reading = Reading.LIMIT) -> None:
        self.reading = reading
        given = Given(problem, goal, reading)
        self.restatement = restated = Restatement(problem.u, given.symbols, self.is_native)
        self.unknown = restated.unknown
        self.mesh = restated.mesh
        self.space = self.unknown.function_space
        self.degree = self.unknown.ufl_element().degree
        users_mesh = problem.u.function_space.mesh
        self.regions = (
            Domains(users_mesh) if self.is_native else Regions(users_mesh, restated.splitting)
        )
        self.is_nonlinear = isinstance(problem, NonlinearProblem)
        self.guess = restated.data(problem.u) if self.is_nonlinear and not self.is_native else None

        self.parameters = Parameters(of_kind(given.symbols, ufl.Constant))
        data = of_kind(given.symbols - {problem.u}, ufl.Coefficient)
        if self.is_native:
            data = [f for f in data if is_lagrange(f.ufl_element())]
        self.originals: list[Any] = [f for f in data if not formula_of(f)]
        self.functions = [restated.symbols[f] for f in self.originals] + restated.geometry
        self.originals += [None] * len(restated.geometry)
        self.formulas = [restated.symbols[f] for f in data if formula_of(f)]
        self.balls = [np.array(ball.value) for ball in of_kind(given.symbols, Ball)]
        placeholders = given.placeholders
        asked = given.requests
        leaves = self.parameters.columns, self.unknown, self.functions, self.formulas, placeholders
        self.lowering = Lowering(*leaves)
        self._outlining = Outlining(*leaves)
        inner = (part.integrand() for form in given.functionals for part in form)
        self.seamless = {
            self._scalar(restated(rim)): np.array(ball.value)
            for rim in (e for root in inner for e in _comparisons(root))
            for ball in of_kind(terminals([rim]), Ball)
        }
        self.operator = self._merged(given.operator, 2)
        self.load = self._merged(given.load, 1)
        if self.is_nonlinear:
            self.operator = [d for part in self.load if (d := self._derivative(part, 2, -1))]
        self.conditions = [self._condition(*condition) for condition in given.conditions]
        self.nullspace = [
            NullVector(self._graphs(by), self._merged(product, 1))
            for by, product in given.nullspace
        ]
        functionals = [self._merged(form, 0) for form in given.functionals]
        derivatives = [
            [d for part in form if (d := self._derivative(part, 1))] for form in functionals
        ]
        template = Goal(graph.ZERO, [graph.ZERO] * len(functionals), functionals, derivatives)
        self.goals = {
            name: self._goal(request, placeholders, template) for name, request in asked.items()
        }
        self._is_view = False
        self.goal, *others = self.goals.values()
        if others:
            self.goal = replace(template, outer=graph.add(*(g.outer for g in self.goals.values())))

    def for_goal(self, goal: Goal) -> "Model":
        """The model with one goal, in the same functionals."""
        if goal is self.goal:
            return self
        view = altered(self, goal=goal, _is_view=True)
        if goal.functionals is self.goal.functionals:  # so these need not be found again
            view.functionals_are_linear = self.functionals_are_linear
            view.branches_on_solution = self.branches_on_solution
        return view

    def element(self, degree: int) -> Any:
        """The unknown's element, or that of another degree."""
        return of_degree(self.space.ufl_element(), degree)

    def differentiated(self, part: Integral, rank: int, sign: int = 1) -> Expr | None:
        """The UFL integrand of a derivative by u, which has this rank; ``None`` if it vanishes."""
        form = sign * tree_sum(part.integrands) * ufl.Measure(part.kind, self.mesh)
        direction = ufl.Argument(self.space, rank - 1)
        change = expand_derivatives(ufl.derivative(form, self.unknown, direction))
        if is_empty(change):
            return None
        return tree_sum([piece.integrand() for piece in change.integrals()])

    @property
    def is_refined(self) -> bool:
        """Whether the limit of ever finer meshes is asked for."""
        return self.reading is Reading.LIMIT

    @property
    def is_native(self) -> bool:
        """Whether all stays on the user's mesh and dofs, and DOLFINx assembles it."""
        return self.reading is Reading.NATIVE

    @property
    def is_lagrange(self) -> bool:
        """Whether the unknown is a continuous Lagrange function, of any shape."""
        return is_continuous_lagrange(self.space.ufl_element())

    @property
    def is_mapped(self) -> bool:
        """Whether the cells are the images of straight simplices, not such simplices."""
        return self.restatement.displacement is not None

    @property
    def is_plain(self) -> bool:
        """Whether each sample is one regular linear system in a Lagrange space."""
        return self.is_lagrange and not (self.is_nonlinear or self.nullspace)

    @property
    def beyond_the_paper(self) -> str | None:
        """What sets it apart from a linear, coercive problem in H1 on a polygon, if anything."""
        reasons = {
            "a mesh that is not refined": not self.is_refined,
            "a nonlinear equation": self.is_nonlinear,
            "a mixed, discontinuous, H(div) or H(curl) space": not self.is_lagrange,
            "an operator with a null space": self.nullspace,
            "curved cells": self.restatement.is_curved,
        }
        return next((words for words, holds in reasons.items() if holds), None)

    @cached_property
    def integrals(self) -> list[Integral]:
        """Those of the operator, the load and the goal.

        Of the other goals' integrals, one goal's model lists only those that are random or rough.
        The rules interpolate all functionals, and must know of their kinks.
        """
        used = set(self.goal.used)
        of_goals = [
            part
            for j, form in enumerate(self.goal.functionals)
            for part in form
            if not self._is_view or j in used or part.is_random_or_rough
        ]
        return self.operator + self.load + of_goals

    @cached_property
    def laplacian(self) -> list[Integral]:
        """The form of the H1 seminorm."""
        space = self.restatement.given.function_space
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        return self._merged(integrals_of(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), 2)

    @cached_property
    def switches(self) -> list[Node]:
        """The expressions in the parameters or the solution that choose a branch."""
        nodes = [self.goal.outer, *weights(self.integrals)]
        nodes += [g for condition in self.conditions for g in condition.values.values()]
        return list(dict.fromkeys(s for n in nodes for s in n.switches if s.depends & (Y | U)))

    @cached_property
    def is_rough(self) -> bool:
        """Whether the goal may have kinks or jumps in the parameters."""
        return bool(self.switches) or self.hides_switches or self.parameters.jumps

    @cached_property
    def hides_switches(self) -> bool:
        """Whether an integral that has no graph may branch on the parameters or the solution."""
        compiled = [e for part in self.integrals if part.terms is None for e in part.integrands]
        tests = terminals(e for integrand in compiled for e in _comparisons(integrand))
        return self.unknown in tests or any(map(declaration, tests))

    @cached_property
    def has_kinks_in_u(self) -> bool:
        """Whether the equation itself branches on the solution, as contact does."""
        integrands = (e for part in self.load for e in part.integrands)
        return self.unknown in terminals(test for e in integrands for test in _comparisons(e))

    @cached_property
    def is_oriented(self) -> bool:
        """Whether it may matter which way a cell is turned."""
        signed = ufl.classes.Jacobian, ufl.classes.JacobianInverse, ufl.classes.JacobianDeterminant
        symbols = terminals(e for p in self.integrals if p.terms is None for e in p.integrands)
        embedded = self.mesh.geometry.dim > self.mesh.topology.dim
        return embedded or any(isinstance(t, signed) for t in symbols)

    @cached_property
    def is_affine(self) -> bool:
        """Whether the operator and the load are known to be affine in the parameters."""
        return not self.is_nonlinear and _degree(self.operator + self.load, Y) <= 1

    @cached_property
    def goal_is_linear(self) -> bool:
        """Whether the goal's derivative is the same for every u."""
        nodes = [*self.goal.slopes, *self.goal.outer.switches]
        return self.functionals_are_linear and not any(node.depends & U for node in nodes)

    @cached_property
    def functionals_are_linear(self) -> bool:
        """Whether each functional's derivative is the same for every u."""
        integrands = [e for form in self.goal.derivatives for p in form for e in p.integrands]
        return not (self.unknown in terminals(integrands) or self.branches_on_solution)

    @cached_property
    def branches_on_solution(self) -> bool:
        """Whether a functional has a kink or a jump in u, which its derivative may not show."""
        integrands = (e for form in self.goal.functionals for p in form for e in p.integrands)
        return self.unknown in terminals(test for e in integrands for test in _comparisons(e))

    @cached_property
    def goal_degree(self) -> float:
        """The goal's polynomial degree in u; infinite if it has none."""
        inner = [_degree(form, U) for form in self.goal.functionals]
        if any(switch.depends & U for switch in self.goal.outer.switches):
            return np.inf
        return graph.degree(self.goal.outer, lambda j: inner[j.value] if j.depends & U else 0)

    @cached_property
    def goal_is_random(self) -> bool:
        """Whether the goal may hold random variables of its own."""
        inner = [_degree(form, Y) for form in self.goal.functionals]
        return bool(self.goal.outer.depends & Y or any(inner))

    def _goal(self, request: Request, placeholders: list[IntegralValue], template: Goal) -> Goal:
        statistic = request.statistic
        outer = self._scalar(request.expression)
        if statistic.kind != MEAN and not len(self.parameters):
            raise ValueError(
                f"The problem has no random variable, so the goal is one number, and its "
                f"{statistic.kind} says nothing. Solve for the goal itself, unless a variable "
                f"has been lost. {FROZEN_ADVICE}"
            )
        if statistic.kind == PROBABILITY:
            event = outer.args[0] if outer.args else outer
            quantity, limit = compared(event)
            statistic = replace(statistic, limit=limit)
            return replace(template, outer=quantity, statistic=statistic, event=event)
        goal = replace(template, outer=outer, statistic=statistic)
        variables = {placeholders[j]: ufl.variable(placeholders[j]) for j in goal.used}
        chain = ufl.replace(request.expression, variables)
        slopes = list(template.slopes)
        for j in goal.used:
            slopes[j] = self._scalar(ufl.diff(chain, variables[placeholders[j]]))
        return replace(goal, slopes=slopes)

    def _condition(self, where: np.ndarray | Held, values: dict[int, Expr]) -> Condition:
        if isinstance(where, Held):
            return Condition(NO_REGION, self._graphs(values), where)
        return Condition(self.regions.of_facets(where), self._graphs(values))

    def _scalar(self, expr: Expr) -> Node:
        try:
            return self.lowering.scalar(ufl.as_ufl(expr))
        except UnsupportedError as error:
            raise ValueError(
                f"{error} is not supported in a Dirichlet value or outside the goal's integrals."
            ) from None

    def _graphs(self, values: dict[int, Expr]) -> dict[int, Node]:
        return {c: self._scalar(g) for c, g in self.restatement.values(values).items()}

    def _terms(
        self, kind: str, metadata: dict[str, Any], integrand: Expr, rank: int
    ) -> Terms | None:
        special_rule = metadata.get("quadrature_rule", "default") != "default"
        if kind == "interior_facet" or special_rule:
            return None
        try:
            terms = self.lowering.terms(integrand)
        except UnsupportedError:
            return None
        if not _is_multilinear(terms, rank):
            raise ValueError(NOT_LINEAR)
        if kind == "cell" and any(node.op == "normal" for node in graph.walk(terms.values())):
            raise ValueError("A facet normal stands in an integral over cells. Use ds.")
        return terms

    def _outline(self, integrands: Sequence[Expr], rank: int) -> Terms:
        """The rough graphs. A form that is not linear has none, and is refused when compiled."""
        try:
            terms = graph.collect(p for e in integrands for p in self._outlining.terms(e).items())
        except ValueError:
            return {}
        return terms if _is_multilinear(terms, rank) else {}

    def _merged(self, form: list[Any], rank: int) -> list[Integral]:
        groups: dict[tuple[Any, ...], list[tuple[Any, Expr, Terms | None]]] = {}
        for part in form:
            kind = part.integral_type()
            metadata = self.restatement.metadata(part)
            region = self.regions.of_integral(part, form)
            whole = self.restatement.integrand(part.integrand(), kind)
            pieces = [(whole, self._terms(kind, metadata, whole, rank))]
            if pieces[0][1] is None:
                # Only terms with a graph are fast, cut at interfaces and checked for their sign.
                apart = (self.restatement.integrand(e, kind) for e in summands(part.integrand()))
                pieces = [
                    (e, self._terms(kind, metadata, e, rank)) for e in apart if not is_empty(e)
                ]
            for integrand, terms in pieces:
                key = kind, region, repr(metadata), terms is None
                groups.setdefault(key, []).append((metadata, integrand, terms))
        return [
            Integral(
                kind,
                region,
                dict(members[0][0]),
                [integrand for _, integrand, _ in members],
                None
                if compiled
                else graph.collect(p for _, _, t in members for p in (t or {}).items()),
                self._outline([integrand for _, integrand, _ in members if compiled], rank),
            )
            for (kind, region, _, compiled), members in groups.items()
        ]

    def _derivative(self, part: Integral, rank: int, sign: int = 1) -> Integral | None:
        """The derivative by u, which has this rank."""
        if rank == 1 and part.as_load is not None:  # UFL would take longer than its assembly
            return replace(part.as_load, parent=part) if part.as_load.terms else None
        if (integrand := self.differentiated(part, rank, sign)) is None:
            return None
        terms = part.terms and self._terms(part.kind, part.metadata, integrand, rank)
        rough = self._outline([integrand], rank) if terms is None else {}
        return Integral(part.kind, part.region, part.metadata, [integrand], terms, rough, part)


def _is_multilinear(terms: Terms, rank: int) -> bool:
    """Whether each term holds each argument of a form of this rank once."""
    return all([slot.argument for slot in slots] == list(range(rank)) for slots in terms)


def _degree(integrals: list[Integral], flag: int) -> float:
    """The polynomial degree in the parameters (Y) or the solution (U); infinite if unknown."""
    if any(part.terms is None for part in integrals):
        return np.inf
    nodes = list(weights(integrals))
    if any(switch.depends & flag for node in nodes for switch in node.switches):
        return np.inf
    return max((graph.degree(n, lambda leaf: bool(leaf.depends & flag)) for n in nodes), default=0)


def _comparisons(integrand: Expr) -> list[Expr]:
    classes = ufl.classes
    kinds = classes.BinaryCondition, classes.Abs, classes.MinValue, classes.MaxValue
    return [e for e in unique_pre_traversal(integrand) if isinstance(e, kinds)]
