"""The sets of parameters that the random points must reach. All checks are collective."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..elements.pieces import Pieces, exponents
from ..elements.rules import Rule, simplex_rule
from ..expressions import graph
from ..expressions.graph import ZERO, Node, X, Y
from ..meshes.level import Level
from ..parallel import total
from ..topology import anywhere
from .bound_terms import ROUND_OFF
from .diffusion import DataFunction, Datum
from .enclosures import Enclosures
from .expectation import MAX_POINTS, MIN_POINTS
from .feature_sets import feature_sets
from .graph_queries import may_be_nonmonotone, minus, switches
from .importance_density import MAX_SCORE
from .lower_bounds import exceeds, lower
from .quadrature_block import QuadratureBlock
from .refusal import refusal
from .residuals import batches
from .sobol_points import PILOT, REPLICATES, SobolPoints, WeightedPoints
from .support import support

MIN_HITS = 32  # random points that a branch needs before the replicates' spread shows its error
MIN_EFFECTIVE = 8  # and their effective number, since a point in a far tail has next to no weight
SEARCH_CELLS = 64  # searched at once for a branch
SEARCH_DEGREE = {1: 64, 2: 16, 3: 8}  # by dimension, of the rule whose points look for a branch


@dataclass(frozen=True, eq=False)
class PointPlan:
    """Where the parameters are sampled.

    Attributes:
        count: The number of random points that sees every branch and peak often enough.
        pilot: A few of them, with some in every branch, at which the rules in space are judged.
        typical: (n, M) others, likewise, which those rules are made to suit.
    """

    count: int
    pilot: WeightedPoints
    typical: Array


def plan_points(data: list[Datum], level: Level, sobol: SobolPoints) -> PointPlan:
    """The plan for these graphs. A branch that would be missed is ruled out, or refused."""
    placed = [(datum, support(level, datum)) for datum in data]
    for datum, where in placed:
        _require_visible(datum, where, sobol)
    first = sobol(0, MIN_POINTS)
    if not first.y.size:
        return PointPlan(
            MIN_POINTS, WeightedPoints(first.y[:1], np.ones(1), first.far_tail[:1]), first.y[:1]
        )
    sides = {
        (side, datum[2:] if side.depends & X else None): (datum.name, where)
        for datum, where in placed
        for side in feature_sets(datum.node, where, first.y[:PILOT])
    }
    count = MIN_POINTS
    weights = dict(enumerate(first.weights[:PILOT]))
    typical = list(range(PILOT, PILOT + REPLICATES))
    for (side, _), (name, where) in sides.items():
        hits, coverage = _hits(side, where, sobol(0, count))
        if coverage < 1 and _ruled_out(side, where, sobol):
            continue
        while coverage < 1 and count < MAX_POINTS:
            count *= 2
            hits, coverage = _hits(side, where, sobol(0, count))
        if len(hits) < MIN_HITS or coverage < 0.5:
            raise refusal(
                f"{name} has a branch (of a conditional, abs, min or max) or a peak that the "
                "random variables reach too rarely for quadrature to find it. Make what it tests "
                "a variable of its own, or remove it if it is never taken."
            )
        # If the pilot holds little of the branch's probability, one more point stands for it.
        of_hits = sobol(0, count).weights[hits]
        expected = of_hits.sum() * PILOT / (hits[-1] + 1)
        if sum(weights.get(row, 0) for row in hits) < expected / 4:
            weights[hits[of_hits.argmax()]] = expected
        if hits[-1] >= PILOT + REPLICATES and not set(typical) & set(hits):
            typical.append(hits[-1])
    points = sobol(0, count)
    rows = list(weights)
    pilot = WeightedPoints(points.y[rows], np.array(list(weights.values())), points.far_tail[rows])
    return PointPlan(count, pilot, points.y[typical])


def _require_visible(datum: Datum, where: list[Pieces], sobol: SobolPoints) -> None:
    """Refuse a branch in space that can neither be bounded nor be seen by a rule."""
    if not (fixed := [s for s in switches(datum.node) if s.depends == X]):
        return
    points = sobol(0, REPLICATES)
    bounds = [Enclosures(p, points.y[:1])([(None, datum.node)]) for p in where if len(p.cells)]
    unbounded = any(np.any((b.minority > 0) & ~np.isfinite(b.high - b.low)) for b in bounds)
    if not anywhere(where[0].level.mesh, unbounded):
        return
    for side in (side for s in fixed for side in (s, minus(ZERO, s))):
        if not (_hits(side, where, points)[0] or _ruled_out(side, where, sobol)):
            raise refusal(
                f"{datum.name} has a branch (of a conditional, abs, min or max) that has no "
                "bounds, in too small a region for quadrature to find it. Refine the first mesh "
                "there."
            )


def _hits(side: Node, where: list[Pieces], points: WeightedPoints) -> tuple[list[int], float]:
    """The points that make ``side`` negative somewhere, and their share of as many as are needed.

    The search may stop once there are enough.
    """

    def share(hits: list[int]) -> float:
        weights = points.weights[hits] / points.weights[hits].max(initial=1e-300)
        return min(
            len(hits) / MIN_HITS,
            weights.sum() ** 2 / max(float(weights @ weights), 1) / MIN_EFFECTIVE,
        )

    y = points.y
    if not side.depends & X:
        with np.errstate(all="ignore"):
            values = graph.evaluate(side, {}, lambda leaf: y[:, leaf.value])
        rows = np.flatnonzero(values < 0).tolist()
        return rows, share(rows)
    # A fixed branch counts only if it is seen from inside the cells, as the rules will see it.
    level = where[0].level
    dim = where[0].shapes.shape[1] - 1
    rule = _lattice(dim) if side.depends & Y else simplex_rule(dim, SEARCH_DEGREE[dim])
    blocks = [
        QuadratureBlock(pieces, rule, rows=slice(start, start + SEARCH_CELLS))
        for pieces in where
        for start in range(0, len(pieces.cells), SEARCH_CELLS)
    ]
    hits: list[int] = []
    for batch in batches(len(y)):
        is_hit = np.zeros(len(y[batch]), dtype=bool)
        for block in blocks:
            is_hit |= np.any(block.data([(None, side)], y[batch], {}) < 0, axis=(0, 1))
        hits += (batch.start + np.flatnonzero(total(level.comm, is_hit, MPI.MAX))).tolist()
        if share(hits) >= 1:
            break
    return hits, share(hits)


def _lattice(dim: int) -> Rule:
    points = exponents(dim + 1, SEARCH_DEGREE[dim] // 2) / (SEARCH_DEGREE[dim] // 2)
    return Rule(points, np.ones(len(points)))


def _constant(node: Node) -> float:
    """The size of the numbers in a sum."""
    if node.op == "number":
        return abs(node.value)
    sizes = list(map(_constant, node.args))
    return sum(sizes) if node.op == "add" else float(np.prod(sizes)) * (node.op == "multiply")


def _ruled_out(side: Node, where: list[Pieces], sobol: SobolPoints) -> bool:
    """Whether ``side`` is proven never to be negative, up to its own rounding error."""
    function: DataFunction = [(None, side)]
    level = where[0].level
    laws = level.model.parameters.laws
    y = sobol(0, REPLICATES).y[:1]
    typical = np.abs(np.vstack([lower(pieces.centres(), function, y, y) for pieces in where]))
    scale = total(level.comm, typical[np.isfinite(typical)].max(initial=0), MPI.MAX)
    # Near an extremum, a switch is far smaller than is typical, and so is its rounding error.
    if any(may_be_nonmonotone(leaf, side) for leaf in graph.walk([side]) if leaf.op in ("x", "y")):
        scale = min(scale, _constant(side))
    bound = -ROUND_OFF * scale
    return not anywhere(
        level.mesh, not all(exceeds(p, function, laws, bound, MAX_SCORE) for p in where)
    )
