"""Recognising -div(k grad u) = f with a linear goal, and refusing all else."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from ..model import graph
from ..model.graph import ZERO, Node, U
from ..model.lowering import Slot, Terms
from ..model.model import Integral, Model

QUOTED = 160  # characters of an integrand that a message shows

Field = list[tuple[int | None, Node]]
"""A function of position and parameters: a sum of graphs, each confined to a region."""


@dataclass(frozen=True, eq=False)
class Functional:
    """v -> ∫ (density v + vector · grad v + offset) dx + ∫ (trace v + trace_offset) ds."""

    vector: list[Field]
    density: Field = field(default_factory=list)
    offset: Field = field(default_factory=list)
    trace: Field = field(default_factory=list)
    trace_offset: Field = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Diffusion:
    """A problem that the bracket covers.

    Attributes:
        coefficient: k.
        load, goal: The right-hand sides of the primal and the dual problem.
        constant: The part of the goal that stands outside its integrals.
    """

    coefficient: Field
    load: Functional
    goal: Functional
    constant: Node

    def fields(self, on_facets: bool) -> Iterator[tuple[str, Field]]:
        """The data on cells or on facets, each with its name in messages."""
        if not on_facets:
            yield "the coefficient", self.coefficient
        for name, f in ("the load", self.load), ("the goal", self.goal):
            parts = [f.trace, f.trace_offset] if on_facets else [f.density, f.offset, *f.vector]
            yield from ((name, part) for part in parts if part)

    def switches(self, on_facets: bool) -> dict[Node, str]:
        """Where the data change branch, inner switches first, and in which term."""
        return {
            switch: name
            for name, part in self.fields(on_facets)
            for _, node in part
            for switch in reversed(node.switches)
        }


def refusal(reason: str) -> ValueError:
    """The error for a result that the theory does not cover."""
    return ValueError(f"This result cannot be certified: {reason}")


def recognise(model: Model) -> Diffusion:
    """The model as a diffusion problem. It needs no communication, and all ranks agree."""
    dim = model.mesh.topology.dim
    if dim == 1 or dim != model.mesh.geometry.dim:
        raise refusal("the mesh must be of triangles in the plane or of tetrahedra.")
    if model.space.value_shape:
        raise refusal("the unknown is a vector or a tensor, and only scalar diffusion is covered.")
    coefficient = [(part.region, _coefficient(part, dim)) for part in model.operator]
    load = Functional([[] for _ in range(dim)])
    for part in model.load:
        _gather(load, part, "the load", graph.ONE)
    coefficient = [(region, k) for region, k in coefficient if k != ZERO]
    return Diffusion(coefficient, load, _goal(model, dim), _at_zero(model.goal.outer))


def _coefficient(part: Integral, dim: int) -> Node:
    terms = _terms(part, "the operator")
    kinds = {(bool(test.derivative), bool(trial.derivative)) for test, trial in terms}
    diagonal = {terms.get((Slot(0, 0, i), Slot(1, 0, i))) for i in range(1, dim + 1)}
    if not terms:
        return ZERO
    if part.kind != "cell":
        what = "a Robin or other boundary term"
    elif (False, False) in kinds:
        what = "a reaction term"
    elif kinds != {(True, True)}:
        what = "an advection term"
    elif len(terms) != dim or len(diagonal) > 1:
        what = "an anisotropic coefficient"
    else:
        return next(iter(terms.values()))
    raise refusal(
        f"the operator has {what}, in {_quoted(part)}. Only k * inner(grad(u), grad(v)) * dx "
        "with a scalar k is covered."
    )


def _goal(model: Model, dim: int) -> Functional:
    goal, result = model.goal, Functional([[] for _ in range(dim)])
    if any(node.depends & U for node in (*goal.slopes, *goal.outer.switches)):
        raise refusal(
            "the goal is not linear in its integral(...) terms. Only their sums are covered, "
            "with factors that are numbers or functions of the random variables."
        )
    for slope, form, derivative in zip(
        goal.slopes, goal.functionals, goal.derivatives, strict=True
    ):
        for part in form:
            for node in _terms(part, "the goal").values():
                if graph.degree(node, lambda leaf: leaf.op == "u") > 1 or any(
                    switch.depends & U for switch in node.switches
                ):
                    raise refusal(f"the goal's term {_quoted(part)} is not linear in problem.u.")
                if (rest := graph.multiply(slope, _at_zero(node))) != ZERO:
                    offset = result.offset if part.kind == "cell" else result.trace_offset
                    offset.append((part.region, rest))
        for part in derivative:
            _gather(result, part, "the goal", slope)
    return result


def _gather(functional: Functional, part: Integral, name: str, factor: Node) -> None:
    """Add an integral of rank one, times a factor, to the functional."""
    for (slot,), node in _terms(part, name).items():
        if part.kind == "cell":
            target = [functional.density, *functional.vector][slot.derivative]
        elif slot.derivative:
            raise refusal(
                f"{name} takes a gradient on the boundary, in {_quoted(part)}, which is unbounded "
                "on H1. Write a flux as an integral over cells."
            )
        else:
            target = functional.trace
        target.append((part.region, graph.multiply(factor, node)))


def _terms(part: Integral, name: str) -> Terms:
    if part.kind == "interior_facet":
        raise refusal(f"{name} has an integral over interior facets, {_quoted(part)}.")
    if part.terms is None:
        raise refusal(
            f"{name}'s term {_quoted(part)} has a special quadrature rule, a quantity of the "
            "mesh, a second derivative or a Bessel function."
        )
    return part.terms


def _quoted(part: Integral) -> str:
    part = part.parent or part
    text = " ".join(" + ".join(map(str, part.integrands[:8])).split())
    measure = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}[part.kind]
    return f"({text[:QUOTED]}{' ...' * (len(text) > QUOTED)}) * {measure}"


def _at_zero(node: Node) -> Node:
    """The graph with zero in place of the solution and of the goal's integrals."""
    if not node.depends & U:
        return node
    if not node.args:
        return ZERO
    args = map(_at_zero, node.args)
    folds: dict[str, Callable[..., Node]] = {"add": graph.add, "multiply": graph.multiply}
    return folds[node.op](*args) if node.op in folds else graph.apply(node.op, *args)
