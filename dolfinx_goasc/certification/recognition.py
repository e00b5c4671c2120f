"""Recognising -div(k grad u) = f with a linear goal, and refusing all else.

Each step lists what it accepts. A measure, term, leaf or operation that is not listed is refused.
"""

from ..expressions import graph
from ..expressions.graph import ONE, ZERO, Node, U
from ..expressions.lowering import Slot, Terms
from ..model.forms import Integral
from ..model.goals import flat_axes
from ..model.model import Model
from .diffusion import Datum, Diffusion, Functional
from .refusal import refusal

LEAVES = {"number", "x", "normal", "data", "y"}
OPERATIONS = set(
    "add multiply power abs min max where && || ! < > <= >= == != "
    "sqrt exp ln erf cos sin tan cosh sinh tanh acos asin atan atan2".split()
)
MEASURES = {"cell": "dx", "exterior_facet": "ds"}


def recognise(model: Model) -> Diffusion:
    """The model as a diffusion problem. Collective over the mesh's ranks, which all agree."""
    dim = model.mesh.geometry.dim
    if (feature := model.beyond_the_paper) is not None:
        raise refusal(f"the bound does not cover {feature}.")
    if model.is_mapped:
        raise refusal("the cells are warped, or are no parallelograms and carry data that vary.")
    if model.mesh.topology.dim == 1:
        raise refusal("the mesh must be of triangles or of tetrahedra.")
    if flat_axes(model.mesh) is None:
        raise refusal("the mesh is a curved surface. Its triangles must lie in one plane.")
    if model.space.value_shape:
        raise refusal("the unknown is a vector or a tensor, and only scalar diffusion is covered.")
    coefficient = [(part.region, _coefficient(part, dim)) for part in model.operator]
    load, goal = (Functional([[] for _ in range(dim)]) for _ in range(2))
    for part in model.load:
        for (slot,), node in _terms(part, "the load").items():
            _add(load, part, "the load", slot.derivative, node)
    if (factors := _affine(model.goal.outer)) is None:
        raise refusal(
            "the goal is not linear in its integral(...) terms. Only their sums are covered, "
            "with factors that are numbers or functions of the random variables."
        )
    constant = factors.pop(ONE, ZERO)
    for leaf, factor in factors.items():
        for part in model.goal.functionals[leaf.value]:
            if (terms := _affine(graph.add(*_terms(part, "the goal").values()))) is None:
                raise refusal(f"the goal's term {_quoted(part)} is not linear in problem.u.")
            for u, node in terms.items():
                derivative = None if u == ONE else u.value[1]
                _add(goal, part, "the goal", derivative, graph.multiply(factor, node))
    problem = Diffusion([(at, k) for at, k in coefficient if k != ZERO], load, goal, constant)
    for datum in problem.data() + boundary_values(model):
        _require_known(datum.node, datum.name)
    return problem


def boundary_values(model: Model) -> list[Datum]:
    """The Dirichlet values."""
    return [Datum(c.values[0], "a Dirichlet value", True, c.region) for c in model.conditions]


def _require_known(node: Node, name: str) -> None:
    for part in graph.walk([node]):
        if part.op not in (OPERATIONS if part.args else LEAVES):
            raise refusal(
                f"{name} holds a {part.op}, whose values between its samples cannot be bounded. "
                "Write it in UFL, or interpolate it into a fem.Function."
            )


def _coefficient(part: Integral, dim: int) -> Node:
    terms = _terms(part, "the operator")
    k = next(iter(terms.values()), ZERO)
    isotropic = {(Slot(0, 0, i), Slot(1, 0, i)): k for i in range(1, dim + 1)}
    if not terms or (part.kind == "cell" and terms == isotropic):
        return k
    kinds = {(bool(test.derivative), bool(trial.derivative)) for test, trial in terms}
    if part.kind != "cell":
        what = "a Robin or other boundary term"
    elif (False, False) in kinds:
        what = "a reaction term"
    elif kinds != {(True, True)}:
        what = "an advection term"
    else:
        what = "an anisotropic coefficient or a cross term"
    raise refusal(
        f"the operator has {what}, in {_quoted(part)}. Only k * inner(grad(u), grad(v)) * dx "
        "with a scalar k is covered."
    )


def _affine(node: Node) -> dict[Node, Node] | None:
    """The factor of each leaf of the solution, and under ONE the rest; ``None`` if not affine."""
    if not node.depends & U:
        return graph.collect([(ONE, node)])
    if node.op in ("u", "integral"):
        return {node: ONE}
    parts = [part for part in map(_affine, node.args) if part is not None]
    if len(parts) < len(node.args):
        return None
    free = [arg for arg in node.args if not arg.depends & U]
    if node.op == "add":
        return graph.collect(pair for part in parts for pair in part.items())
    if node.op == "multiply" and len(free) == len(parts) - 1:
        (part,) = (p for p, arg in zip(parts, node.args, strict=True) if arg.depends & U)
        return {leaf: graph.multiply(factor, *free) for leaf, factor in part.items()}
    if node.op == "power" and node.args[1] == ONE:
        return parts[0]
    if node.op == "where" and not node.args[0].depends & U:
        _, a, b = parts
        return {
            leaf: graph.apply("where", node.args[0], a.get(leaf, ZERO), b.get(leaf, ZERO))
            for leaf in a | b
        }
    return None


def _add(
    functional: Functional, part: Integral, name: str, derivative: int | None, node: Node
) -> None:
    """Add the factor of a function (0), of its derivative along an axis, or of neither."""
    match part.kind, derivative:
        case "cell", None:
            target = functional.offset
        case "cell", int(axis):
            target = [functional.density, *functional.vector][axis]
        case "exterior_facet", None:
            target = functional.trace_offset
        case "exterior_facet", 0:
            target = functional.trace
        case _:
            raise refusal(
                f"{name} takes a gradient on the boundary, in {_quoted(part)}, which is unbounded "
                "on H1. Write a flux as an integral over cells."
            )
    target.append((part.region, node))


def _terms(part: Integral, name: str) -> Terms:
    if part.kind not in MEASURES:
        raise refusal(f"{name} has an integral over interior facets, {_quoted(part)}.")
    if part.terms is None:
        raise refusal(
            f"{name}'s term {_quoted(part)} has a special quadrature rule, a quantity of the "
            "mesh, a second derivative or a Bessel function."
        )
    return part.terms


def _quoted(part: Integral) -> str:
    return f"({part.words}) * {MEASURES.get(part.kind, 'dS')}"
