"""Sets of parameters in which data may hide a feature, each as a graph that is negative there."""

from itertools import combinations

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..elements.pieces import Pieces
from ..elements.rules import simplex_rule
from ..expressions import graph
from ..expressions.graph import ZERO, Node, Y
from ..expressions.intervals import RESOLVED_DEGREE
from ..parallel import total
from ..topology import anywhere
from .bound_terms import ROUND_OFF
from .graph_queries import may_be_nonmonotone, minus, only_variable, switches
from .lower_bounds import lower
from .quadrature_block import QuadratureBlock

STEEP_RANGE = 25.0  # an operand that ranges over this many widths of its function acts as a switch
FEATURE_WIDTH = 4.0  # the widths that a step or a peak spans
STEPS, PEAKS = {"tanh", "erf", "atan", "cosh"}, {"exp", "power"}
CONNECTIVES = {"&&", "||", "multiply", "where", "min", "max"}


def feature_sets(node: Node, where: list[Pieces], y: Array) -> list[Node]:
    """Those of one graph on its pieces, given (n, M) typical parameters. Collective over the mesh.

    They are the two sides of each switch and of each steep function, the bands between these, and
    the overlaps of conditions. ``ImportanceDensity`` resolves the functions of one variable.
    """
    level_sets = [switch for switch in switches(node) if switch.depends & Y]
    for part in graph.walk([node]):
        if part.depends & Y and part.op in STEPS | PEAKS and only_variable(part) is None:
            level_sets += _steep(part, node, where, y)
    level_sets = list(dict.fromkeys(level_sets))
    joint = [
        side for side in _bands(level_sets, y) + _overlaps(node) if only_variable(side) is None
    ]
    return [*level_sets, *(minus(ZERO, switch) for switch in level_sets), *joint]


def _steep(part: Node, whole: Node, where: list[Pieces], y: Array) -> list[Node]:
    """Switches for the step or the peak that a part of a graph has, if that is narrow."""
    operand = part.args[0]
    pole = False
    if part.op == "power":
        if graph.degree(part, lambda _: 1) <= RESOLVED_DEGREE:
            return []
        pole = part.args[1].op == "number" and part.args[1].value < 0
        operand = graph.multiply(part.args[1], graph.apply("ln", graph.apply("abs", operand)))
    level = where[0].level
    where = [pieces for pieces in where if len(pieces.cells)]
    rows = [np.empty((0, len(y)))]
    for pieces in where:  # the operand at the centres
        block = QuadratureBlock(pieces, simplex_rule(pieces.shapes.shape[1] - 1, 1))
        rows.append((block.data([(None, operand)], y, {}) + np.zeros((1, 1, len(y))))[:, 0])
    low, high = np.quantile(
        np.nan_to_num(np.vstack(rows), posinf=0, neginf=0), [0.25, 0.75], axis=1
    )
    steep = anywhere(level.mesh, high - low > STEEP_RANGE)
    if part.op in STEPS:
        # Sampling sees a step as it does a jump, unless it is folded into a peak, as in tanh².
        thresholds = (
            [-FEATURE_WIDTH / 2, FEATURE_WIDTH / 2]
            if part.op == "cosh" or may_be_nonmonotone(part, whole)
            else [0.0]
        )
        return [minus(operand, graph.number(c)) for c in thresholds if steep]
    if not (steep or pole):
        return []
    # A peak of exp lies within the points' box. That of a negative power must not grow beyond it.
    margin = 0 if steep else np.ptp(y, axis=0)
    box = (y.min(axis=0) - margin)[None], (y.max(axis=0) + margin)[None]
    tops = [-lower(pieces, [(None, minus(ZERO, operand))], *box).min() for pieces in where]
    top = total(level.comm, max(tops, default=-np.inf), MPI.MAX)
    if part.op == "exp":
        top = min(top, 0)
    narrow = steep or top - total(level.comm, high.max(initial=-np.inf), MPI.MAX) > FEATURE_WIDTH
    return (
        [minus(operand, graph.number(top - FEATURE_WIDTH / 2))]
        if narrow and np.isfinite(top)
        else []
    )


def _overlaps(node: Node) -> list[Node]:
    """Where several conditions on the parameters act together."""
    overlaps = []
    for part in graph.walk([node]):
        if part.op == "multiply":
            part = graph.multiply(*(a for a in part.args if a.depends == Y and a.switches))
        if part.depends == Y and part.op in CONNECTIVES and len(part.switches) > 1:
            overlaps.append(minus(ZERO, graph.apply("!" if part.op == "||" else "abs", part)))
    return overlaps


def _bands(level_sets: list[Node], y: Array) -> list[Node]:
    """Between two thresholds on one quantity, however close these are."""
    bands = []
    with np.errstate(all="ignore"):
        values = {
            s: graph.evaluate(s, {}, lambda leaf: y[:, leaf.value])
            for s in level_sets
            if s.depends == Y
        }
        scaled = {s: (v - v.mean()) / v.std() for s, v in values.items()}
        for a, b in combinations(values, 2):
            for sign in 1, -1:
                if np.abs(scaled[a] - sign * scaled[b]).max() < 1e-9:
                    ends = [values[s].mean() / values[s].std() for s in (a, b)]
                    if abs(ends[0] - sign * ends[1]) > ROUND_OFF:
                        bands.append(graph.multiply(graph.number(sign), a, b))
    return bands
