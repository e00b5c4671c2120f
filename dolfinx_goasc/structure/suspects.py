"""Where the UFL or a copula could make the mean infinite."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, islice

import numpy as np

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import Node, U, Y
from ..model.forms import outer
from ..model.model import Model
from ..stochastic import suspects, tails
from ..stochastic.suspects import Path
from .branches import is_bounded_above

MOST = 16  # paths, each of which costs four solves or more
MOST_QUOTIENTS = 64  # that are searched for a pole


def suspects_of(model: Model, nodes: list[Node]) -> list[Path]:
    """The paths for a model with these nodes, in the independent variables."""
    return list(islice(chain(_poles(model, nodes), _tails(model, nodes)), MOST))


def _tails(model: Model, nodes: list[Node]) -> Iterator[Path]:
    """The tails of variables under an exponential, and the heavy ones of correlated variables."""
    parameters = model.parameters
    affine = set[int]()
    curved = set[int]()
    for node in nodes:
        if (exponent := _exponent(node)) is None:
            continue
        # A Gaussian window rises along any path that leads towards it, but it is bounded.
        if node.op == "exp" and is_bounded_above(model, exponent):
            continue
        if exponent.depends & U:
            curved.update(range(len(parameters)))
        else:
            growing = affine if graph.degree(exponent, _is_variable) <= 1 else curved
            growing.update(graph.variables(exponent))
    rows = {int(m): (g, j) for g in parameters.copula.groups for j, m in enumerate(g.columns)}
    for m in sorted(affine | curved | set(rows)):
        law = parameters.laws[m]
        name = parameters.names[m]
        sides = set(tails.long_ends(law) if m in affine else ())
        heavy = set(tails.heavy_ends(law))
        if m in curved:
            sides |= {side for side, end in ((-1, law.low), (1, law.high)) if np.isinf(end)}
        if m not in rows:  # its own axis probes the heavy ones
            for side in sorted(sides - heavy):
                yield suspects.along_tail(parameters.independent, m, side, name)
            continue
        group, row = rows[m]
        for side in sorted(sides | heavy):
            direction = side * group.factor[row]
            masses = tails.quantiles(law, side)[0]
            yield suspects.along_score(
                parameters.independent, group.columns, direction, masses, name
            )


def _poles(model: Model, nodes: list[Node]) -> Iterator[Path]:
    """The zeros of any part of a divisor that depends on the parameters alone."""
    parameters = model.parameters

    def values(node: Node, x: Array) -> Array:
        return outer(node, parameters.coupled(x.T).T, x)

    quotients = (n for n in nodes if n.depends == Y and n.op == "power" and _is_negative(n.args[1]))
    for quotient in islice(quotients, MOST_QUOTIENTS):
        for divisor in _vanishing(quotient.args[0]):
            variables = graph.variables(divisor)
            laws = parameters.independent
            behind = parameters.copula.behind(variables)
            if columns := [m for m in behind if not laws[m].discrete]:
                yield from suspects.towards_poles(
                    laws,
                    columns,
                    partial(values, divisor),
                    partial(values, quotient),
                    parameters.names[variables[0]],
                )


def _vanishing(node: Node) -> Iterator[Node]:
    """The factors of a graph, without the powers and absolute values that hide a change of sign."""
    if node.op in ("multiply", "abs", "sqrt", "power"):
        for arg in dict.fromkeys(node.args[:1] if node.op == "power" else node.args):
            yield from _vanishing(arg)
    elif node.depends:
        yield node


def _exponent(node: Node) -> Node | None:
    """The argument in which an operation grows exponentially, if it has one."""
    if node.op not in ("exp", "cosh", "sinh", "power"):
        return None
    return node.args[-1] if node.args[-1].depends & (Y | U) else None


def _is_negative(node: Node) -> bool:
    return node.op == "number" and node.value < 0


def _is_variable(leaf: Node) -> bool:
    return leaf.op == "y"
