"""What the UFL shows of the goal as a function of the parameters: its features and its steps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

from mpi4py import MPI

import numpy as np
from scipy.stats import qmc

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import BRANCHES, SIGMOIDS, Node, U, X, Y
from ..model.forms import outer
from ..model.model import Model
from ..parallel import total
from ..stochastic.outline import Features, Outline
from ..stochastic.sampling.strata import has_rare_values
from ..stochastic.tails import heavy_ends
from .peaks import has_window_of_solution, may_resonate, wavenumber_of, windows_of
from .suspects import suspects_of

NEAR_ZERO = 30  # a bounded law's median over its least value, from which 1 / y has a long tail
MOST = 64  # features of each kind
SITES = 24  # points of the domain at which a feature that moves in space is watched,
MOVED_BY = 4  # if no more variables than this move it


def outline_of(model: Model) -> Outline:
    """The outline, in the independent variables. Collective over the mesh's ranks."""
    goal = model.goal.outer
    parameters = model.parameters
    operator = [node for part in model.operator for node in part.outline.values()]
    roots = [goal, *(node for part in model.integrals for node in part.outline.values())]
    roots += [g for condition in model.conditions for g in condition.values.values()]
    nodes = list(graph.walk(roots))

    def features(
        function: Callable[[Array], Array], of: Iterable[int], heavy: bool = False
    ) -> Features:
        variables = parameters.copula.behind(of)
        return Features(variables, lambda x: function(parameters.coupled(x.T).T), heavy)

    def of_node(node: Node, heavy: bool = False) -> Features:
        return features(partial(_values, node), graph.variables(node), heavy)

    factors = [n for n in dict.fromkeys(_factors(roots, nodes)) if not _is_plain(n)]
    factors.sort(key=lambda node: -len(graph.variables(node)))
    coupled = [Node("y", value=m) for m in sorted(parameters.coupled_columns)]
    uneven = [y for y in coupled if has_rare_values(parameters.laws[y.value])]
    sharp = [node for node in nodes if node.depends in (Y, X | Y) and _is_sharp(node, Y)]
    tests = [_side(node) for node in sharp if node.depends == Y and node.op in BRANCHES]
    moving = [node for node in sharp if node.depends & X and _has_sites(node)][:MOST]
    divisors = [
        graph.apply("power", node, graph.number(-1))
        for node in graph.walk(operator)
        if node.op == "y" and _nears_zero(model, node.value)
    ]

    watched = [of_node(n) for n in factors[:MOST] if not set(sharp).isdisjoint(graph.walk([n]))]
    watched += [of_node(node) for node in tests[:MOST]]
    sites = _sites(model) if moving else np.empty(0)
    for node in moving:
        extremes = features(partial(_extremes, _side(node), sites), graph.variables(node))
        watched.append(replace(extremes, moves=True))
    watched += [of_node(node, heavy=True) for node in uneven + divisors[:MOST]]
    shown = {graph.switch(node) for node in moving if node.op in BRANCHES}
    inside = [s for s in model.switches if s.depends & X and s not in shown]
    unknown = model.hides_switches or any(s.depends & U for s in inside)
    hides_window = has_window_of_solution(model)
    unknown = unknown or hides_window
    hidden = range(len(parameters)) if unknown else [m for s in inside for m in graph.variables(s)]
    return Outline(
        lambda x, functionals: outer(goal, parameters.coupled(x.T).T, functionals),
        steep=any(_is_sharp(node, U) for node in graph.walk([goal])),
        inputs=[of_node(node) for node in (factors + uneven)[:MOST]],
        watched=watched,
        hidden=parameters.copula.behind(hidden),
        gated=len(hidden) > 0 or any(s.depends & U for s in model.switches),
        suspects=suspects_of(model, nodes),
        windows=windows_of(model, nodes),
        wavenumber=wavenumber_of(model, _sites(model)) if may_resonate(model) else None,
        hides_window=hides_window,
    )


def _factors(roots: list[Node], nodes: list[Node]) -> Iterator[Node]:
    """The largest parts that depend on the parameters alone, without their constant factors."""
    for root in roots:
        if root.depends == Y:
            yield _unscaled(root)
    for node in nodes:
        if node.depends != Y and (random := [arg for arg in node.args if arg.depends == Y]):
            joined = {"add": graph.add, "multiply": graph.multiply}.get(node.op)
            yield from map(_unscaled, [joined(*random)] if joined else random)


def _unscaled(node: Node) -> Node:
    return graph.multiply(*(a for a in node.args if a.depends)) if node.op == "multiply" else node


def _degree(node: Node, flag: int) -> float:
    return graph.degree(node, lambda leaf: bool(leaf.depends & flag))


def _is_plain(node: Node) -> bool:
    """Whether it is affine in one variable, and so tells nothing new."""
    return len(graph.variables(node)) == 1 and not node.switches and _degree(node, Y) <= 1


def _is_sharp(node: Node, flag: int) -> bool:
    """Whether the operation can make a step or a peak in the parameters (Y) or the solution (U)."""
    if not (node.depends & flag and node.args):
        return False
    if node.op == "exp":  # of an affine function it rises steadily, which the outer nodes see
        return flag == U or _degree(node.args[0], flag) > 1
    if node.op == "power" and (exponent := node.args[1]).op == "number":
        return exponent.value < 0 and 1 < _degree(node.args[0], flag) < np.inf
    return node.op in (*BRANCHES, *SIGMOIDS, "cosh")


def _side(node: Node) -> Node:
    """For a branch, which one is taken. Any other node stands for itself."""
    return graph.apply(">", graph.switch(node), graph.ZERO) if node.op in BRANCHES else node


def _has_sites(node: Node) -> bool:
    leaves = {leaf.op for leaf in graph.walk([node]) if leaf.depends & X and not leaf.args}
    return leaves == {"x"} and len(graph.variables(node)) <= MOVED_BY


def _nears_zero(model: Model, m: int) -> bool:
    """Whether a coefficient's law comes so near zero that its reciprocal has a long tail."""
    law = model.parameters.laws[m]
    return law.low >= 0 and (
        -1 in heavy_ends(law) or (law.bounded and NEAR_ZERO * law.low < law.median)
    )


def _sites(model: Model) -> Array:
    """The (gdim, sites) corners and some inner points of the mesh's bounding box."""
    dim = model.mesh.geometry.dim
    comm = model.mesh.comm
    x = model.mesh.geometry.x[:, :dim]
    low = total(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    high = total(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
    unit = np.vstack([list(product((0, 1), repeat=dim)), qmc.Halton(dim, rng=0).random(SITES)])
    return np.asarray(low + unit * (high - low)).T


def _values(node: Node, y: Array) -> Array:
    return np.asarray(outer(node, y, y), dtype=float)[None]


def _extremes(node: Node, sites: Array, y: Array) -> Array:
    """The (2, n) least and largest values over the sites."""
    with np.errstate(all="ignore"):
        values = graph.evaluate(
            node, {}, lambda leaf: y[leaf.value] if leaf.op == "y" else sites[leaf.value, :, None]
        )
    return np.array([np.fmin.reduce(values), np.fmax.reduce(values)], dtype=float)
