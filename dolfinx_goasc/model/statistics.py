"""Goals that ask for something other than a mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import ufl
from ufl.classes import Condition
from ufl.core.expr import Expr

from ..expressions import graph
from ..expressions.graph import Node
from ..stochastic.statistic import PROBABILITY, QUANTILE, STD, TAIL_MEAN, VARIANCE, Statistic
from .checks import of_kind, outer_expression, terminals
from .goals import IntegralValue

LEAST_TAIL = 1e-8  # a law's range ends at a tail of 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Request:
    """A statistic of a scalar expression in ``integral`` terms. It is passed to ``solve``."""

    statistic: Statistic
    expression: Expr

    def __repr__(self) -> str:
        return f"<the {self.statistic} of a goal>"


def variance(goal: Any) -> Request:
    """Asks ``solve`` for the variance of a goal.

    Example:
        >>> spread = goasc.solve(problem, goasc.variance(goal), progress=False)
        >>> print(f"{spread.value:.1e}")  # c² (1/2 - ln² 2)
        2.4e-05
    """
    return _request(Statistic(VARIANCE), goal)


def std(goal: Any) -> Request:
    """Asks ``solve`` for the standard deviation of a goal.

    Example:
        >>> round(goasc.solve(problem, goasc.std(goal), progress=False).value, 4)
        0.0049
    """
    return _request(Statistic(STD), goal)


def probability(condition: Condition) -> Request:
    """Asks ``solve`` for the probability of a condition, such as ``integral(u * dx) > 2``.

    The condition compares expressions in ``integral`` terms and random variables. Several are
    joined by ``ufl.And``, ``ufl.Or`` and ``ufl.Not``.

    Example:
        >>> too_hot = goasc.probability(goasc.integral(goal) > 0.03)
        >>> round(goasc.solve(problem, too_hot, rtol=1e-2, progress=False).value, 2)  # c / 0.03 - 1
        0.17
    """
    if not isinstance(condition, Condition):
        raise TypeError(
            "probability takes a UFL condition, such as integral(problem.u * ufl.dx) > 2, not "
            f"{_kind(condition)}. Join conditions with ufl.And, ufl.Or and ufl.Not."
        )
    return _request(Statistic(PROBABILITY), ufl.conditional(condition, 1, 0))


def quantile(goal: Any, p: float) -> Request:
    """Asks ``solve`` for the least value that a goal stays at or below with probability ``p``.

    ``p`` must be at least 1e-8 from 0 and 1.

    Example:
        >>> high = goasc.quantile(goal, 0.9)
        >>> round(goasc.solve(problem, high, progress=False).value, 3)  # c / 1.1
        0.032
    """
    return _request(Statistic(QUANTILE, _probability(p)), goal)


def tail_mean(goal: Any, p: float) -> Request:
    """Asks ``solve`` for the mean of a goal's quantiles from ``p`` to 1: the expected shortfall.

    ``p`` must be at least 1e-8 from 0 and 1.

    Example:
        >>> worst_half = goasc.tail_mean(goal, 0.5)
        >>> round(goasc.solve(problem, worst_half, progress=False).value, 4)  # 2 c ln 1.5
        0.0285
    """
    return _request(Statistic(TAIL_MEAN, _probability(p)), goal)


def requests(goal: Any) -> dict[str | None, Request]:
    """What ``solve`` was given, by name. Goals that hold equal functionals then share them."""
    if not isinstance(goal, Mapping):
        return {None: _of_goal(goal)}
    if not goal:
        raise ValueError("The dict of goals is empty. Name at least one goal.")
    if len(set(map(str, goal))) < len(goal):
        raise ValueError("Two goals have names that read the same. Give each its own.")
    by_name: dict[str | None, Request] = {}
    known: dict[int, list[IntegralValue]] = {}  # by the hash of their forms
    for name, asked in goal.items():
        try:
            request = _of_goal(asked)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the goal {name!r}: {error}") from None
        same = {}
        for j in of_kind(terminals([request.expression]), IntegralValue):
            alike = known.setdefault(hash(j.form), [])
            same[j] = next((other for other in alike if other.form.equals(j.form)), j)
            if same[j] is j:
                alike.append(j)
        by_name[str(name)] = Request(request.statistic, ufl.replace(request.expression, same))
    return by_name


def compared(event: Node) -> tuple[Node, float]:
    """The quantity on which an event turns, and the value at which it does.

    For joined conditions it is the largest or least of their margins, and that value is 0.
    """
    if event.op == "!":
        return compared(event.args[0])
    if event.op in graph.COMPARISONS:
        for quantity, limit in (event.args, event.args[::-1]):
            if limit.op == "number":
                return quantity, limit.value
    return _margin(event), 0.0


def _margin(event: Node) -> Node:
    if event.op in ("&&", "||"):
        return graph.apply("min" if event.op == "&&" else "max", *map(_margin, event.args))
    if event.op == "number":
        return graph.number(1 if event.value else -1)
    inner = _margin(event.args[0]) if event.op == "!" else graph.switch(event)
    return graph.multiply(graph.number(-1 if event.op in ("!", "<", "<=") else 1), inner)


def _of_goal(goal: Any) -> Request:
    return goal if isinstance(goal, Request) else Request(Statistic(), outer_expression(goal))


def _request(statistic: Statistic, goal: Any) -> Request:
    if isinstance(goal, Request):
        raise TypeError(
            f"The {goal.statistic} is one number, and has no {statistic.kind}. Take each statistic "
            "of the goal itself, and give solve a dict of them."
        )
    return Request(statistic, outer_expression(goal))


def _probability(p: Any) -> float:
    if not isinstance(p, Real) or isinstance(p, bool):
        raise TypeError(f"p must be a number, not {p!r}.")
    if not 0 < float(p) < 1:
        raise ValueError(f"p must lie strictly between 0 and 1, but is {p}.")
    if min(float(p), 1 - float(p)) < LEAST_TAIL * (1 - 1e-6):
        raise ValueError(f"p must be at least {LEAST_TAIL:g} away from 0 and 1, but is {p}.")
    return float(p)


def _kind(value: Any) -> str:
    if isinstance(value, Request):
        return f"a {value.statistic.kind}"
    return "a bool (write == as ufl.eq)" if isinstance(value, bool) else type(value).__name__
