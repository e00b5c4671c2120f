"""The pieces of a model: integrals, conditions, null vectors and goals."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import Node, U, Y
from ..expressions.lowering import Slot, Terms
from ..expressions.scaling import power_of_size
from ..stochastic.statistic import Statistic
from .conditions import Held

NO_REGION = -1
QUOTED = 160  # characters of an integrand that a message shows


@dataclass(frozen=True, eq=False)
class Integral:
    """The parts of a form that share a measure.

    Attributes:
        kind: UFL's integral type.
        region: An index into the model's regions; ``None`` for everywhere.
        metadata: The user's quadrature options.
        integrands: The UFL summands. The derivative of a linear functional has none.
        terms: Their graphs; ``None`` if they are left to the form compiler.
        rough_terms: If they are, graphs that are roughly right.
        parent: For a derivative by u, the integral whose quadrature rule it shares.
        text: Stands for the integrands in messages, once they have been let go.
    """

    kind: str
    region: int | None
    metadata: dict[str, Any]
    integrands: Sequence[Expr]
    terms: Terms | None
    rough_terms: Terms = field(default_factory=dict)
    parent: "Integral | None" = None
    text: str = ""

    @property
    def words(self) -> str:
        """The beginning of the integrand, for a message."""
        text = self.text or " ".join(" + ".join(map(str, self.integrands[:8])).split())
        return text if len(text) <= QUOTED else f"{text[:QUOTED]} ..."

    @cached_property
    def as_load(self) -> "Integral | None":
        """A functional with the test function in place of u, if it is linear and not random."""
        if self.terms is None or self.is_random_or_rough:
            return None
        node = self.terms.get((), graph.ZERO)
        zeros = {leaf: graph.ZERO for leaf in graph.walk([node]) if leaf.op == "u"}
        is_affine = graph.degree(node, lambda leaf: leaf.op == "u") <= 1
        if not is_affine or graph.substituted(node, dict(zeros)) != graph.ZERO:
            return None
        terms = graph.collect(
            ((Slot(0, *leaf.value),), graph.substituted(node, zeros | {leaf: graph.ONE}))
            for leaf in zeros
        )
        rule = replace(self, integrands=())  # the integral itself would make a reference cycle
        return replace(rule, terms=terms, parent=rule)

    @cached_property
    def is_random_or_rough(self) -> bool:
        """Whether it may hold a parameter, or branch on the solution."""
        return self.terms is None or any(
            node.depends & Y or any(switch.depends & U for switch in node.switches)
            for node in self.terms.values()
        )

    @cached_property
    def has_cell_size(self) -> bool:
        """Whether an integrand changes with the size of the cells, for the same functions."""
        return any(map(power_of_size, self.integrands))

    @property
    def outline(self) -> Terms:
        """The graphs, exact or rough."""
        return self.rough_terms if self.terms is None else self.terms


@dataclass(frozen=True, eq=False)
class Condition:
    """Dirichlet values by component, on a region of facets; or with NO_REGION, at dofs ``held``."""

    region: int
    values: dict[int, Node]
    held: Held | None = None


@dataclass(frozen=True, eq=False)
class NullVector:
    """A direction that the operator does not determine: its values, and its L2 product."""

    values: dict[int, Node]
    product: list[Integral]


@dataclass(frozen=True, eq=False)
class Goal:
    """Q(u, y) = outer(J(u, y), y), for a vector J of functionals.

    Attributes:
        outer, slopes: The outer function and its derivative by each functional.
        functionals, derivatives: Each functional and its derivative by u. A run's goals all have
            the same list.
        statistic: What is asked of Q.
        event: For a probability, the condition. Q is then the quantity on which that turns.
    """

    outer: Node
    slopes: list[Node]
    functionals: list[list[Integral]]
    derivatives: list[list[Integral]]
    statistic: Statistic = field(default_factory=Statistic)
    event: Node | None = None

    @cached_property
    def used(self) -> list[int]:
        """The numbers of the functionals that this goal holds, in order."""
        roots = [self.outer, self.event or self.outer]
        return sorted(node.value for node in graph.walk(roots) if node.op == "integral")

    def slopes_at(self, y: Array, functionals: Array) -> Array:
        """The derivative by each functional, at one point with these values of them."""
        slopes = np.zeros(len(self.slopes))
        slopes[self.used] = [outer(self.slopes[j], y, functionals) for j in self.used]
        return slopes

    def alone(self) -> "Goal":
        """The same goal, with nothing in the functionals that only other goals hold."""
        if len(self.used) == len(self.functionals):
            return self
        functionals: list[list[Integral]] = [[]] * len(self.functionals)
        derivatives = list(functionals)
        for j in self.used:
            functionals[j] = self.functionals[j]
            derivatives[j] = self.derivatives[j]
        return replace(self, functionals=functionals, derivatives=derivatives)

    def linear(self, factors: Iterable[float]) -> "Goal":
        """The mean of the sum of the functionals times these factors."""
        slopes = [graph.number(factor) if factor else graph.ZERO for factor in factors]
        held = (j for j, slope in enumerate(slopes) if slope is not graph.ZERO)
        terms = (graph.multiply(slopes[j], Node("integral", value=j)) for j in held)
        return Goal(graph.add(*terms), slopes, self.functionals, self.derivatives)


def outer(node: Node, y: Array, functionals: Array) -> Any:
    """A function of the parameters and the goal's functionals, each given along the first axis."""
    with np.errstate(all="ignore"):
        return graph.evaluate(node, {}, lambda n: (y if n.op == "y" else functionals)[n.value])


def weights(integrals: Iterable[Integral]) -> Iterator[Node]:
    """The graphs of the integrals that have them."""
    return (node for part in integrals for node in (part.terms or {}).values())


def weights_with_gradients(integrals: Iterable[Integral]) -> Iterator[Node]:
    """The weights of the test function's gradient in cells. Their jumps make kinks."""
    for part in integrals:
        if part.kind == "cell":
            yield from (node for slots, node in part.outline.items() if slots[0].derivative)
