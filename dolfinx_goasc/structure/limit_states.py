"""A goal's graph as the limit state of a tail statistic."""

from dataclasses import replace
from functools import partial

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import Node
from ..model.forms import outer
from ..model.model import Model
from ..stochastic.reliability.limit_state import LimitState

TINY = graph.number(1e-200)  # gives a tie the sign of its comparison, and survives any scaling


def limit_state_of(model: Model) -> LimitState:
    """For an event, one that is positive just where it happens. Otherwise it is the goal."""
    goal = model.goal
    state = _of_number(model, goal.outer) if goal.event is None else _of_event(model, goal.event)
    return replace(state, used=goal.used)


def _of_number(model: Model, node: Node) -> LimitState:
    if node.op in ("max", "min"):
        parts = [_of_number(model, arg) for arg in node.args]
        return LimitState(parts=parts, largest=node.op == "max")
    return LimitState(partial(_values, model, node))


def _of_event(model: Model, node: Node) -> LimitState:
    if node.op == "!":
        return _of_event(model, node.args[0]).negated()
    if node.op in ("||", "&&"):
        parts = [_of_event(model, arg) for arg in node.args]
        return LimitState(parts=parts, largest=node.op == "||")
    gap = graph.add(graph.apply("abs", graph.switch(node)), TINY) if node.args else graph.ONE
    signed = graph.apply("where", node, gap, graph.multiply(graph.number(-1), gap))
    return _of_number(model, signed)


def _values(model: Model, node: Node, x: Array, functionals: Array) -> Array:
    return outer(node, model.parameters.coupled(x.T).T, functionals)
