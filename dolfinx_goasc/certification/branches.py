"""The sets of parameters that the random points must reach. All checks are collective."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np

from ..model import graph
from ..model.entities import anywhere
from ..model.graph import ZERO, Node, X, Y
from ..model.intervals import TAME_DEGREE
from ..parallel import total
from ..sparse_grid.polynomials import Array
from ..spatial.bounds import Pieces
from ..spatial.level import Level
from ..spatial.quadrature import Rule, simplex_rule
from .blocks import Block
from .diffusion import Field, minus, refusal, switches
from .enclosures import exceeds, has_value_in_cells, lower
from .expectation import FIRST, LAST
from .residuals import ROUND_OFF, batches
from .sampling import PILOT, REACH, REPLICATES, Points, Sampler, only_variable
from .survey import Survey, lattice

HITS = 32  # random points that a branch needs before the replicates' spread can speak for it
EFFECTIVE = 8  # and their effective number, since a point in a far tail has next to no weight
CELLS = 64  # searched at once for a branch
SEARCH = {2: 16, 3: 8}  # the degree of the rule whose points look for a branch
STEEP = 25.0  # an operand that ranges over this many widths of its function acts as a switch
CORE = 4.0  # the widths that a step or a peak spans
STEPS, PEAKS = {"tanh", "erf", "atan", "cosh"}, {"exp", "power"}
JOINS = {"&&", "||", "multiply", "where", "min", "max"}
FOLDS = {"power", "abs", "min", "max", "cos", "sin", "cosh"}


def _thresholds(data: Mapping[Node, str], level: Level, y: Array) -> dict[Node, str]:
    """Expressions whose signs mark the data's features in the parameters.

    They are the switches, and those that a steep function stands for at the typical ``y``. The
    sampler has already resolved the functions of one variable.
    """
    found = {}
    for node, name in data.items():
        parts = [p for p in graph.walk([node]) if p.depends & Y and p.op in STEPS | PEAKS]
        parts = [p for p in parts if only_variable(p) is None and has_value_in_cells(p)]
        steep = [switch for part in parts for switch in _steep(part, node, level, y)]
        for switch in [*switches(node), *steep]:
            if switch.depends & Y and has_value_in_cells(switch):
                found[switch] = name
    return found


def _steep(part: Node, whole: Node, level: Level, y: Array) -> list[Node]:
    """Switches for the step or the peak that a part of a graph has, if that is narrow."""
    operand, pole = part.args[0], False
    if part.op == "power":
        if graph.degree(part, lambda _: 1) <= TAME_DEGREE:
            return []
        pole = part.args[1].op == "number" and part.args[1].value < 0
        operand = graph.multiply(part.args[1], graph.apply("ln", graph.apply("abs", operand)))
    cells = Pieces.whole(level)
    middle = Rule(np.full((1, level.dim + 1), 1 / (level.dim + 1)), np.ones(1))
    values = np.nan_to_num(Block(cells, middle).data([(None, operand)], y, {}), posinf=0, neginf=0)
    low, high = np.quantile(np.broadcast_to(values, (level.owned, 1, len(y))), [0.25, 0.75], axis=2)
    steep = anywhere(level.mesh, high - low > STEEP)
    if part.op in STEPS:
        # Sampling sees a step as it does a jump, unless it is folded into a peak, as in tanh².
        levels = [-CORE / 2, CORE / 2] if part.op == "cosh" or _is_folded(part, whole) else [0.0]
        return [minus(operand, graph.number(c)) for c in levels if steep]
    if not (steep or pole):
        return []
    # A peak of exp lies within the points' box. That of a negative power must not grow beyond it.
    margin = 0 if steep else np.ptp(y, axis=0)
    box = (y.min(axis=0) - margin)[None], (y.max(axis=0) + margin)[None]
    bounds = -lower(cells, [(None, minus(ZERO, operand))], *box)
    top = total(level.comm, bounds.max(initial=-np.inf), MPI.MAX)
    if part.op == "exp":
        top = min(top, 0)
    narrow = steep or top - total(level.comm, high.max(initial=-np.inf), MPI.MAX) > CORE
    return [minus(operand, graph.number(top - CORE / 2))] if narrow and np.isfinite(top) else []


def _is_folded(step: Node, whole: Node) -> bool:
    """Whether a graph may rise and fall again as one of its parts rises."""
    for node in graph.walk([whole]):
        count = sum(step in graph.walk([arg]) for arg in node.args)
        if (node.op == "multiply" and count > 1) or (node.op in FOLDS and count):
            return True
    return False


@dataclass(frozen=True, eq=False)
class Plan:
    """Where the parameters are sampled.

    Attributes:
        count: The number of random points that sees every branch and peak often enough.
        pilot: A few of them, with some in every branch, at which the rules in space are judged.
        typical: (n, M) others, likewise, which those rules are made to suit.
    """

    count: int
    pilot: Points
    typical: Array


def plan(data: Mapping[Node, str], level: Level, sampler: Sampler) -> Plan:
    """The plan for these named graphs. A branch that would be missed is ruled out, or refused."""
    _require_visible(data, level, sampler)
    first = sampler(0, FIRST)
    if not first.y.size:
        return Plan(FIRST, Points(first.y[:1], np.ones(1), first.fringe[:1]), first.y[:1])
    found = _thresholds(data, level, first.y[:PILOT])
    sides = {side: name for s, name in found.items() for side in (s, minus(ZERO, s))}
    count, weights = FIRST, dict(enumerate(first.weights[:PILOT]))
    typical = list(range(PILOT, PILOT + REPLICATES))
    for side, name in (sides | _bands(found, first.y) | _overlaps(data)).items():
        hits, seen = _hits(side, level, sampler(0, count))
        if seen < 1 and _ruled_out(side, level, sampler):
            continue
        while seen < 1 and count < LAST:
            count *= 2
            hits, seen = _hits(side, level, sampler(0, count))
        if len(hits) < HITS or seen < 0.5:
            raise refusal(
                f"{name} has a branch (of a conditional, abs, min or max) or a peak that the "
                "random variables reach too rarely for quadrature to find it. Make what it tests "
                "a variable of its own, or remove it if it is never taken."
            )
        # If the pilot holds little of the branch's probability, one more point stands for it.
        own = sampler(0, count).weights[hits]
        due = own.sum() * PILOT / (hits[-1] + 1)
        if sum(weights.get(row, 0) for row in hits) < due / 4:
            weights[hits[own.argmax()]] = due
        if hits[-1] >= PILOT + REPLICATES and not set(typical) & set(hits):
            typical.append(hits[-1])
    points, rows = sampler(0, count), list(weights)
    pilot = Points(points.y[rows], np.array(list(weights.values())), points.fringe[rows])
    return Plan(count, pilot, points.y[typical])


def _require_visible(data: Mapping[Node, str], level: Level, sampler: Sampler) -> None:
    """Refuse a branch in space that can neither be bounded nor be seen by a rule."""
    y = sampler(0, REPLICATES).y
    for node, name in data.items():
        fixed = [s for s in switches(node) if s.depends == X and has_value_in_cells(s)]
        if not (fixed and has_value_in_cells(node)):
            continue
        low, high, _, share = Survey(Pieces.whole(level), y[:1])([(None, node)])
        if not anywhere(level.mesh, (share > 0) & ~np.isfinite(high - low)):
            continue
        for side in (side for s in fixed for side in (s, minus(ZERO, s))):
            if not (
                _hits(side, level, sampler(0, REPLICATES))[0] or _ruled_out(side, level, sampler)
            ):
                raise refusal(
                    f"{name} has a branch (of a conditional, abs, min or max) that has no bounds, "
                    "in too small a region for quadrature to find it. Refine the first mesh there."
                )


def _overlaps(data: Mapping[Node, str]) -> dict[Node, str]:
    """Graphs that are negative where several conditions on the parameters act together."""
    found = {}
    for node, name in data.items():
        for part in graph.walk([node]):
            if part.op == "multiply":
                part = graph.multiply(*(a for a in part.args if a.depends == Y and a.switches))
            if part.depends == Y and part.op in JOINS and len(part.switches) > 1:
                active = graph.apply("!" if part.op == "||" else "abs", part)
                found[minus(ZERO, active)] = name
    return found


def _bands(found: Mapping[Node, str], y: Array) -> dict[Node, str]:
    """Graphs that are negative between two thresholds on one quantity, however close these are."""
    bands = {}
    with np.errstate(all="ignore"):
        values = {
            s: graph.evaluate(s, {}, lambda leaf: y[:, leaf.value]) for s in found if s.depends == Y
        }
        scaled = {s: (v - v.mean()) / v.std() for s, v in values.items()}
        for a, b in combinations(values, 2):
            for sign in 1, -1:
                if np.abs(scaled[a] - sign * scaled[b]).max() < 1e-9:
                    ends = [values[s].mean() / values[s].std() for s in (a, b)]
                    if abs(ends[0] - sign * ends[1]) > ROUND_OFF:
                        bands[graph.multiply(graph.number(sign), a, b)] = found[a]
    return bands


def _hits(side: Node, level: Level, points: Points) -> tuple[list[int], float]:
    """The points that make ``side`` negative somewhere, and their share of as many as are needed.

    The search may stop once there are enough.
    """

    def share(hits: list[int]) -> float:
        weights = points.weights[hits] / points.weights[hits].max(initial=1e-300)
        return min(len(hits) / HITS, weights.sum() ** 2 / max(weights @ weights, 1) / EFFECTIVE)

    y = points.y
    if not side.depends & X:
        with np.errstate(all="ignore"):
            values = graph.evaluate(side, {}, lambda leaf: y[:, leaf.value])
        rows = np.flatnonzero(values < 0).tolist()
        return rows, share(rows)
    # A fixed branch counts only if it is seen from inside the cells, as the rules will see it.
    rule = simplex_rule(level.dim, SEARCH[level.dim])
    if side.depends & Y:
        rule = lattice(level.dim + 1, SEARCH[level.dim] // 2)[0]
    hits: list[int] = []
    groups = np.split(np.arange(level.owned), range(CELLS, level.owned, CELLS))
    blocks = [Block(Pieces.whole(level, cells), rule) for cells in groups if len(cells)]
    for batch in batches(len(y)):
        found = np.zeros(len(y[batch]), dtype=bool)
        for block in blocks:
            found |= np.any(block.data([(None, side)], y[batch], {}) < 0, axis=(0, 1))
        hits += (batch.start + np.flatnonzero(total(level.comm, found, MPI.MAX))).tolist()
        if share(hits) >= 1:
            break
    return hits, share(hits)


def _constant(node: Node) -> float:
    """The size of the numbers in a sum."""
    if node.op == "number":
        return abs(node.value)
    sizes = list(map(_constant, node.args))
    return sum(sizes) if node.op == "add" else float(np.prod(sizes)) * (node.op == "multiply")


def _ruled_out(side: Node, level: Level, sampler: Sampler) -> bool:
    """Whether ``side`` is proven never to be negative, up to its own rounding error."""
    field: Field = [(None, side)]
    laws, y = level.model.parameters.laws, sampler(0, REPLICATES).y[:1]
    typical = np.abs(lower(Pieces.whole(level).centres(), field, y, y))
    scale = total(level.comm, typical[np.isfinite(typical)].max(initial=0), MPI.MAX)
    # Near an extremum, a switch is far smaller than is typical, and so is its rounding error.
    if any(_is_folded(leaf, side) for leaf in graph.walk([side]) if leaf.op in ("x", "y")):
        scale = min(scale, _constant(side))
    bound = -ROUND_OFF * scale
    return not anywhere(level.mesh, not exceeds(level, field, laws, bound, REACH))
