"""A problem and a goal, analysed once for a whole run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from . import graph
from .conditions import resolve
from .entities import Regions, anywhere, owned_cells
from .goals import Ball, IntegralValue, integral
from .graph import Node, U, Y
from .lowering import Lowering, Terms, UnsupportedError, balanced, tree_sum
from .problem import Problem, is_empty, is_lagrange, require_domain
from .variables import Parameters, declaration


@dataclass(frozen=True, eq=False)
class Integral:
    """The parts of a form that share a measure.

    Attributes:
        kind: UFL's integral type.
        region: An index into the model's regions; ``None`` for everywhere.
        metadata: The user's quadrature options.
        integrands: The UFL summands.
        terms: Their graphs; ``None`` if they are left to the form compiler.
        parent: For a goal's derivative, the integral whose quadrature rule it shares.
    """

    kind: str
    region: int | None
    metadata: dict[str, Any]
    integrands: Sequence[Expr]
    terms: Terms | None
    parent: "Integral | None" = None


@dataclass(frozen=True, eq=False)
class Condition:
    """Dirichlet values by component, on a region of facets."""

    region: int
    values: dict[int, Node]


@dataclass(frozen=True, eq=False)
class Goal:
    """Q(u, y) = outer(J(u, y), y), for a vector J of functionals.

    Attributes:
        outer, slopes: The outer function and its derivative by each functional.
        functionals, derivatives: Each functional and its derivative by u.
    """

    outer: Node
    slopes: list[Node]
    functionals: list[list[Integral]]
    derivatives: list[list[Integral]]


class Model:
    """All that a run needs to know of the user's input. Collective over the mesh's ranks.

    Args:
        problem, goal: As given to ``solve``.
        lower: If false, leave every integral to the form compiler.

    Attributes:
        functions: The data functions, in the order that ``data`` leaves refer to.
        balls: The centre and radius of each ``point_value``.
    """

    def __init__(self, problem: Problem, goal: Any, lower: bool = True) -> None:
        if not isinstance(problem, Problem):
            raise TypeError("The first argument must be a dolfinx_goasc.Problem.")
        self.unknown, self.space = problem.u, problem.u.function_space
        self.mesh, self.degree = self.space.mesh, self.space.element.basix_element.degree
        self.regions, self._lower = Regions(self.mesh), lower

        outer = _outer(goal)
        placeholders = _sorted(_terminals([outer]), IntegralValue)
        a, load, *inner = map(_integrals, [problem.a, problem.L, *(j.form for j in placeholders)])
        conditions = [resolve(bc, self.space) for bc in problem._bcs]
        values = [{c: balanced(g) for c, g in by.items()} for _, by in conditions]
        in_goal = _terminals(part.integrand() for form in inner for part in form)
        in_values = _terminals(g for by in values for g in by.values())
        in_problem = _terminals(part.integrand() for part in a + load) | in_values
        terminals = in_problem | in_goal | _terminals([outer])
        self._check(in_problem, in_values, in_goal, terminals)

        self.parameters = Parameters(_sorted(terminals, ufl.Constant))
        self.functions = _sorted(terminals - {self.unknown}, ufl.Coefficient)
        self.balls = [np.array(ball.value) for ball in _sorted(terminals, Ball)]
        self._lowering = Lowering(self.parameters, self.unknown, self.functions, placeholders)
        self.operator, self.load = self._merged(a, 2), self._merged(load, 1)
        self.conditions = [
            Condition(self.regions.of_facets(facets), {c: self._scalar(g) for c, g in by.items()})
            for (facets, _), by in zip(conditions, values, strict=True)
        ]
        functionals = [self._merged(form, 0) for form in inner]
        variables = [ufl.variable(j) for j in placeholders]
        chain = ufl.replace(outer, dict(zip(placeholders, variables, strict=True)))
        self.goal = Goal(
            self._scalar(outer),
            [self._scalar(ufl.diff(chain, variable)) for variable in variables],
            functionals,
            [[d for part in form if (d := self._derivative(part))] for form in functionals],
        )

    @property
    def integrals(self) -> list[Integral]:
        """Those of the operator, the load and the goal."""
        return self.operator + self.load + [p for form in self.goal.functionals for p in form]

    @cached_property
    def switches(self) -> list[Node]:
        """The expressions in the parameters or the solution that choose a branch."""
        nodes = [self.goal.outer, *weights(self.integrals)]
        nodes += [g for condition in self.conditions for g in condition.values.values()]
        return list(dict.fromkeys(s for n in nodes for s in n.switches if s.depends & (Y | U)))

    @cached_property
    def is_rough(self) -> bool:
        """Whether the goal may have kinks or jumps in the parameters."""
        compiled = [e for part in self.integrals if part.terms is None for e in part.integrands]
        tests = _terminals(e for integrand in compiled for e in _comparisons(integrand))
        return bool(self.switches or self.unknown in tests or any(map(declaration, tests)))

    @cached_property
    def is_affine(self) -> bool:
        """Whether the operator and the load are known to be affine in the parameters."""
        return _degree(self.operator + self.load, Y) <= 1

    @cached_property
    def goal_is_linear(self) -> bool:
        """Whether the goal's derivative is the same for every u."""
        integrands = [e for form in self.goal.derivatives for p in form for e in p.integrands]
        nodes = [self.goal.outer, *weights(p for form in self.goal.functionals for p in form)]
        return not (
            self.unknown in _terminals(integrands)
            or any(slope.depends & U for slope in self.goal.slopes)
            or any(switch.depends & U for node in nodes for switch in node.switches)
        )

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

    def _check(
        self, problem: set[Expr], values: set[Expr], goal: set[Expr], all_: set[Expr]
    ) -> None:
        if _sorted(problem | goal, IntegralValue):
            raise ValueError(
                "integral(...) cannot stand inside an integrand or a condition. It belongs in the "
                "outer expression of a goal, as in integral(u * dx) ** 2."
            )
        if self.unknown not in goal:
            raise ValueError("The goal does not depend on problem.u. Write it in that function.")
        if self.unknown in problem or any(isinstance(t, ufl.Argument) for t in values):
            raise ValueError("A Dirichlet value cannot hold problem.u, a test or a trial function.")
        require_domain((d for t in all_ for d in t.ufl_domains()), self.mesh)
        for f in _sorted(all_ - {self.unknown}, ufl.Coefficient):
            if not (isinstance(f, fem.Function) and is_lagrange(f.ufl_element())):
                raise ValueError(
                    f"The function {f} cannot follow refinement: only Lagrange and DG functions "
                    "can. Interpolate it into a DG space."
                )
            if anywhere(self.mesh, ~np.isfinite(f.x.array)):
                raise ValueError(f"The function {f} holds values that are NaN or infinite.")
        for c in _sorted(all_, ufl.Constant):
            if not (isinstance(c, IntegralValue) or hasattr(c, "_cpp_object")):
                raise TypeError("A ufl.Constant has no value. Use fem.Constant.")
            if isinstance(c, fem.Constant) and not np.isfinite(c.value).all():
                raise ValueError(f"A constant has the value {c.value}, which is not finite.")
        if not anywhere(self.mesh, owned_cells(self.mesh) > 0):
            raise ValueError("The mesh has no cells.")

    def _scalar(self, expr: Expr) -> Node:
        try:
            return self._lowering.scalar(ufl.as_ufl(expr))
        except UnsupportedError as error:
            raise ValueError(
                f"{error} is not supported in a Dirichlet value or outside the goal's integrals."
            ) from None

    def _terms(
        self, kind: str, metadata: dict[str, Any], integrand: Expr, rank: int
    ) -> Terms | None:
        special_rule = metadata.get("quadrature_rule", "default") != "default"
        if kind == "interior_facet" or special_rule or not self._lower:
            return None
        try:
            terms = self._lowering.terms(integrand)
        except UnsupportedError:
            return None
        if any([slot.argument for slot in slots] != list(range(rank)) for slots in terms):
            raise ValueError(
                "a must be bilinear and L linear, term by term. ufl.lhs and ufl.rhs split a "
                "residual into the two."
            )
        if kind == "cell" and any(node.op == "normal" for node in graph.walk(terms.values())):
            raise ValueError("A facet normal stands in an integral over cells. Use ds.")
        return terms

    def _merged(self, form: list[Any], rank: int) -> list[Integral]:
        groups: dict[tuple[Any, ...], list[tuple[Any, Terms | None]]] = {}
        for part in form:
            kind, metadata = part.integral_type(), part.metadata()
            region = self.regions.of_integral(part)
            terms = self._terms(kind, metadata, part.integrand(), rank)
            groups.setdefault((kind, region, repr(metadata), terms is None), []).append(
                (part, terms)
            )
        return [
            Integral(
                kind,
                region,
                dict(members[0][0].metadata()),
                [part.integrand() for part, _ in members],
                None
                if compiled
                else graph.collect(p for _, t in members for p in (t or {}).items()),
            )
            for (kind, region, _, compiled), members in groups.items()
        ]

    def _derivative(self, part: Integral) -> Integral | None:
        form = tree_sum(part.integrands) * ufl.Measure(part.kind, self.mesh)
        change = expand_derivatives(
            ufl.derivative(form, self.unknown, ufl.TestFunction(self.space))
        )
        if is_empty(change):
            return None
        integrand = tree_sum([piece.integrand() for piece in change.integrals()])
        terms = None if part.terms is None else self._terms(part.kind, part.metadata, integrand, 1)
        return Integral(part.kind, part.region, part.metadata, [integrand], terms, part)


def weights(integrals: Iterable[Integral]) -> Iterator[Node]:
    """The graphs of the integrals that have them."""
    return (node for part in integrals for node in (part.terms or {}).values())


def _outer(goal: Any) -> Expr:
    """The goal as a scalar expression in ``integral`` terms."""
    if isinstance(goal, ufl.Form) and not goal.empty():
        return integral(goal)
    if is_empty(goal):
        raise ValueError("The goal is zero, so it does not depend on problem.u.")
    if not isinstance(goal, Expr):
        raise TypeError(
            "The goal must be a UFL functional, such as problem.u * ufl.dx, or an expression in "
            f"integral(...) terms; not {type(goal).__name__}."
        )
    if goal.ufl_shape or goal.ufl_free_indices:
        raise ValueError(f"The goal must be scalar, but has shape {goal.ufl_shape}.")
    goal = balanced(goal)
    if any(t.ufl_domains() and not isinstance(t, ufl.Constant) for t in _terminals([goal])):
        raise ValueError(
            "The goal varies in space, so it is not a number. Multiply it by a measure such as "
            "ufl.dx, or use integral or point_value."
        )
    return goal


def _integrals(form: Any) -> list[Any]:
    parts = () if is_empty(form) else form.integrals()
    return [part.reconstruct(integrand=balanced(part.integrand())) for part in parts]


def _terminals(expressions: Iterable[Expr]) -> set[Expr]:
    skipped = ufl.classes.MultiIndex, ufl.classes.Label, ufl.classes.ConstantValue
    found = (t for e in expressions for t in traverse_unique_terminals(e))
    return {t for t in found if not isinstance(t, skipped)}


def _sorted(terminals: set[Expr], kind: type) -> list[Any]:
    return sorted((t for t in terminals if isinstance(t, kind)), key=lambda t: t.count())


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
