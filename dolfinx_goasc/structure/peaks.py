"""What the UFL shows of peaks in the parameters: its windows, and the operator's wavenumber."""

from functools import partial

import numpy as np

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import Node, U, X, Y
from ..model.forms import outer
from ..model.model import Model
from ..stochastic.outline import Features, WindowFormula
from ..stochastic.sequences import Points
from .branches import is_bounded_above

MOST_WINDOWS = 4  # each is climbed in every iteration
DEVIATIONS = 3.0  # out to which the operator is looked at for a negative term
TWO = graph.number(2)


def logarithm_of_window(model: Model, node: Node) -> Node | None:
    """The logarithm of a Gaussian, a Lorentzian or a product of such; ``None`` for all else."""
    if node.op == "multiply":
        parts = [logarithm_of_window(model, arg) for arg in node.args]
        return graph.add(*filter(None, parts)) if any(parts) else None
    if node.op == "exp":
        return node.args[0] if _is_peaked(model, node.args[0], node.args[0]) else None
    if node.op != "power" or (exponent := node.args[1]).op != "number":
        return None
    if exponent.value > 0:
        inner = logarithm_of_window(model, node.args[0])
        return inner and graph.multiply(exponent, inner)
    logarithm = graph.multiply(exponent, graph.apply("ln", node.args[0]))
    return logarithm if _is_peaked(model, node.args[0], logarithm) else None


def windows_of(model: Model, nodes: list[Node]) -> list[WindowFormula]:
    """The windows among these nodes that depend on the parameters and the goal's integrals."""
    parameters = model.parameters
    in_goal = set(graph.walk([model.goal.outer]))

    def values(logarithm: Node, x: Array, functionals: Array) -> Array:
        return np.asarray(outer(logarithm, parameters.coupled(x.T).T, functionals), dtype=float)

    windows: dict[Node, WindowFormula] = {}
    for node, logarithm in _outermost(model, nodes):
        variables = range(len(parameters)) if node.depends & U else graph.variables(logarithm)
        windows[logarithm] = WindowFormula(
            variables=parameters.copula.behind(variables),
            logarithm=partial(values, logarithm),
            is_input=node not in in_goal and not node.depends & U,
        )
    return list(windows.values())[:MOST_WINDOWS]


def has_window_of_solution(model: Model) -> bool:
    """Whether one of the goal's integrands has a window of the solution, which no signal shows."""
    parts = (part for j in model.goal.used for part in model.goal.functionals[j])
    nodes = graph.walk(node for part in parts for node in part.outline.values())
    candidates = (node for node in nodes if node.op in ("exp", "power") and node.depends & U)
    return any(_is_quadratic(n.args[0]) and logarithm_of_window(model, n) for n in candidates)


def wavenumber_of(model: Model, sites: Array) -> Features | None:
    """The square of the operator's wavenumber, if it has one that is random.

    It is the ratio of the negative terms of order 0 to those of order 2, as a mean over the
    (gdim, n) ``sites``. Data in space count as 1.
    """
    parameters = model.parameters
    (inertia, stiffness) = _diagonal_terms(model)
    variables = parameters.copula.behind(graph.variables(graph.add(*inertia, *stiffness)))
    if not variables:
        return None

    def square(x: Array) -> Array:
        y = parameters.coupled(x.T).T
        known = dict[Node, Array]()

        def leaf(node: Node) -> Array | float:
            if node.op == "x":
                return sites[node.value, :, None]
            return y[node.value] if node.op == "y" else 1.0

        with np.errstate(all="ignore"):
            leading = sum(graph.evaluate(node, known, leaf) for node in stiffness)
            ratios = (-graph.evaluate(node, known, leaf) / leading for node in inertia)
            negative = sum(np.maximum(np.nan_to_num(ratio), 0) for ratio in ratios)
        return np.broadcast_to(negative, (sites.shape[1], len(x.T))).mean(axis=0)[None]

    scores = np.outer([-DEVIATIONS, 0, DEVIATIONS], np.ones(len(parameters)))
    scores = np.vstack([scores, np.random.default_rng(0).standard_normal((4, len(parameters)))])
    trials = Points(parameters.independent, np.arange(len(scores)), scores, np.ones(len(scores)))
    return Features(variables, square) if np.ptp(square(trials.y.T)) > 0 else None


def may_resonate(model: Model) -> bool:
    """Whether the equation is linear, and has terms of order 0 and 2."""
    return not model.is_nonlinear and all(_diagonal_terms(model))


def _diagonal_terms(model: Model) -> tuple[list[Node], list[Node]]:
    """The weights of u v, and those of a derivative of u times the same of v, in cells."""
    inertia: list[Node] = []
    stiffness: list[Node] = []
    for part in model.operator:
        for (test, trial), node in part.outline.items():
            if part.kind == "cell" and test[1:] == trial[1:]:
                (stiffness if test.derivative else inertia).append(node)
    return inertia, stiffness


def _is_quadratic(node: Node) -> bool:
    """Whether it is a polynomial of degree 2 or more in the solution, as a misfit is."""
    return 1 < graph.degree(node, lambda leaf: bool(leaf.depends & U)) < np.inf


def _is_peaked(model: Model, operand: Node, logarithm: Node) -> bool:
    """Whether the operand is a misfit of the solution, or has squares that bound the logarithm."""
    if _is_quadratic(operand):
        return True
    has_square = any(
        len(set(part.args)) < len(part.args) or (part.op == "power" and part.args[1] == TWO)
        for part in graph.walk([operand])
        if part.op in ("multiply", "power") and part.depends & (Y | U)
    )
    return has_square and is_bounded_above(model, logarithm)


def _outermost(model: Model, nodes: list[Node]) -> list[tuple[Node, Node]]:
    """The windows that are fixed in space and are no factor of another, with their logarithms."""
    fixed = (node for node in nodes if node.depends and not node.depends & X)
    windows = {node: logarithm for node in fixed if (logarithm := logarithm_of_window(model, node))}
    factors = {arg for node in windows if node.op in ("multiply", "power") for arg in node.args}
    return [pair for pair in windows.items() if pair[0] not in factors]
