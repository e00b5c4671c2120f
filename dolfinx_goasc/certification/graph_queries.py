"""Questions on the structure of a graph, which need none of its values."""

from functools import lru_cache

from ..expressions import graph
from ..expressions.graph import Node, Y

NONMONOTONE = {"power", "abs", "min", "max", "cos", "sin", "cosh"}


def minus(a: Node, b: Node) -> Node:
    """The difference."""
    return graph.add(a, graph.multiply(graph.number(-1), b))


@lru_cache(1024)
def switches(node: Node) -> list[Node]:
    """The expressions at whose zeros a graph has a kink or a jump, inner ones first."""
    level_sets = [
        *node.switches,
        *(part.args[0] for part in graph.walk([node]) if part.op == "atan2"),
    ]
    return sorted(level_sets, key=lambda switch: len(switch.switches))


def only_variable(node: Node) -> int | None:
    """The parameter on which a graph depends, if it depends on nothing else."""
    variables = [n.value for n in graph.walk([node]) if n.op == "y"] if node.depends == Y else []
    return variables[0] if len(variables) == 1 else None


def may_be_nonmonotone(step: Node, whole: Node) -> bool:
    """Whether a graph may rise and fall again as one of its parts rises."""
    for node in graph.walk([whole]):
        count = sum(step in graph.walk([arg]) for arg in node.args)
        if (node.op == "multiply" and count > 1) or (node.op in NONMONOTONE and count):
            return True
    return False
