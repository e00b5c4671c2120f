"""What the UFL shows of the goal's kinks and jumps in the parameters."""

from collections import Counter
from functools import cache, partial

import numpy as np

from ...expressions import graph
from ...expressions.graph import Node, X, Y
from ...expressions.intervals import Interval, enclose
from ...model.model import Model
from ...sparse_grid.polynomials import Array
from ...spatial.discretisation import outer
from ...stochastic.integrand import Branches
from ...stochastic.kinks import Switch, kinks


def branches_of(model: Model) -> Branches:
    """Switches in one variable alone become kinks of its axis. Any other makes the goal rough."""
    parameters, alone = model.parameters, dict[int, list[Node]]()
    for node in model.switches:
        variables = {int(leaf.value) for leaf in graph.walk([node]) if leaf.op == "y"}
        if node.depends == Y and len(variables) == 1 and not variables & parameters.coupled_columns:
            alone.setdefault(variables.pop(), []).append(node)
    found, removed = {}, set()
    for m, nodes in alone.items():
        along = [Switch(partial(_values, node), partial(_bounds, node)) for node in nodes]
        if (values := kinks(model.parameters.laws[m], along)) is not None:
            found[m] = values
            removed.update(nodes)

    def evaluated(switch: Node, x: Array, functionals: Array) -> Array:
        return outer(switch, parameters.coupled(x.T).T, functionals)

    switches = [partial(evaluated, node) for node in model.switches if not node.depends & X]
    rough = model.hides_switches or parameters.jumps or len(removed) < len(model.switches)
    return Branches(rough, [*switches, *parameters.copula.switches], found)


def _values(node: Node, y: Array) -> Array:
    return np.asarray(graph.evaluate(node, {}, lambda _: y), dtype=float)


def _bounds(root: Node, low: Array, high: Array) -> Interval:
    @cache
    def bounds(node: Node) -> Interval:
        if not node.args:
            return (low, high) if node.op == "y" else (node.value, node.value)
        if node.op == "multiply":
            counts = Counter(node.args).items()
            return enclose(node.op, *(enclose("power", bounds(a), (n, n)) for a, n in counts))
        return enclose(node.op, *map(bounds, node.args))

    return bounds(root)
