"""What the UFL shows of the goal's kinks and jumps in the parameters."""

from collections.abc import Container
from functools import partial

import numpy as np

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import Node, X, Y
from ..expressions.intervals import Enclosures, Interval
from ..model.forms import outer, weights
from ..model.model import Model
from ..stochastic.grid.kinks import Switch, kinks, steep_roots
from ..stochastic.integrand import Branches

TINY = 1e-100  # stands for the open end of a positive law, and has a finite reciprocal


def branches_of(model: Model) -> Branches:
    """Switches in one variable alone become kinks of its axis. Any other makes the goal rough."""
    parameters = model.parameters
    cuts = {}
    removed = set[Node]()
    laws = parameters.laws
    coupled = parameters.coupled_columns
    for m, along in _by_variable(model.switches, coupled).items():
        if (values := kinks(laws[m], list(along.values()))) is not None:
            cuts[m] = values
            removed.update(along)
    # A steep sigmoid is a jump in all but name, and the nodes could all lie on one side of it.
    nodes = [model.goal.outer, *weights(model.integrals)]
    nodes += [g for condition in model.conditions for g in condition.values.values()]
    operands = [node.args[0] for node in graph.walk(nodes) if node.op in graph.SIGMOIDS]
    for m, along in _by_variable(operands, coupled).items():
        if steps := [y for switch in along.values() for y in steep_roots(laws[m], switch)]:
            cuts[m] = sorted({*cuts.get(m, ()), *steps})

    def evaluated(switch: Node, x: Array, functionals: Array) -> Array:
        return outer(switch, parameters.coupled(x.T).T, functionals)

    switches = [partial(evaluated, node) for node in model.switches if not node.depends & X]
    rough = model.hides_switches or parameters.jumps or len(removed) < len(model.switches)
    return Branches(rough, [*switches, *parameters.copula.switches], cuts)


def _by_variable(nodes: list[Node], coupled: Container[int]) -> dict[int, dict[Node, Switch]]:
    """The switches that depend on one uncorrelated variable alone, by that variable."""
    switches: dict[int, dict[Node, Switch]] = {}
    for node in (node for node in nodes if node.depends == Y):
        first, *others = graph.variables(node)
        if not others and first not in coupled:
            switch = Switch(partial(_values, node), partial(_bounds, node))
            switches.setdefault(first, {})[node] = switch
    return switches


def _values(node: Node, y: Array) -> Array:
    return np.asarray(graph.evaluate(node, {}, lambda _: y), dtype=float)


def is_bounded_above(model: Model, node: Node) -> bool:
    """Whether intervals show that, for all values of the variables and of all else."""

    def of_leaf(leaf: Node) -> Interval:
        if leaf.op != "y":
            return -np.inf, np.inf
        law = model.parameters.laws[leaf.value]
        return law.low or TINY, law.high  # a law that starts at zero does not take that value

    return bool(Enclosures(of_leaf)(node)[1] < np.inf)


def _bounds(root: Node, low: Array, high: Array) -> Interval:
    return Enclosures(lambda _: (low, high))(root)
