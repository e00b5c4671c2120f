"""A goal's graph as the limit state of a tail statistic."""

from dataclasses import replace
from functools import partial

from ...expressions import graph
from ...expressions.graph import Node
from ...model.model import Model
from ...sparse_grid.polynomials import Array
from ...spatial.discretisation import outer
from ...stochastic.reliability.limit_state import LimitState

TINY = graph.number(1e-200)  # gives a tie the sign of its comparison, and survives any scaling


def limit_state_of(model: Model) -> LimitState:
    """For an event, one that is positive just where it happens. Otherwise it is the goal."""

    def values(node: Node, x: Array, functionals: Array) -> Array:
        return outer(node, model.parameters.coupled(x.T).T, functionals)

    def of_number(node: Node) -> LimitState:
        if node.op in ("max", "min"):
            return LimitState(parts=[*map(of_number, node.args)], largest=node.op == "max")
        return LimitState(partial(values, node))

    def of_event(node: Node) -> LimitState:
        if node.op == "!":
            return of_event(node.args[0]).negated()
        if node.op in ("||", "&&"):
            return LimitState(parts=[*map(of_event, node.args)], largest=node.op == "||")
        gap = graph.add(graph.apply("abs", graph.switch(node)), TINY) if node.args else graph.ONE
        return of_number(graph.apply("where", node, gap, graph.multiply(graph.number(-1), gap)))

    goal = model.goal
    state = of_number(goal.outer) if goal.event is None else of_event(goal.event)
    return replace(state, used=goal.used)
