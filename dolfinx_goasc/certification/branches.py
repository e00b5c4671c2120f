"""The sets of parameters that the random points must reach. All checks are collective."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..elements.pieces import Pieces, exponents
from ..elements.rules import Rule, simplex_rule
from ..expressions import graph
from ..expressions.graph import ZERO, Node, X, Y
from ..meshes.level import Level
from ..parallel import total
from ..sparse_grid.polynomials import Array
from ..topology import anywhere
from .blocks import Block
from .diffusion import Datum, Field, minus, refusal, switches
from .enclosures import exceeds, lower, support
from .expectation import FIRST, LAST
from .residuals import ROUND_OFF, batches
from .sampling import PILOT, REACH, REPLICATES, Points, Sampler
from .survey import Survey
from .thresholds import branches, is_folded

HITS = 32  # random points that a branch needs before the replicates' spread can speak for it
EFFECTIVE = 8  # and their effective number, since a point in a far tail has next to no weight
CELLS = 64  # searched at once for a branch
SEARCH = {1: 64, 2: 16, 3: 8}  # by dimension: the degree of the rule whose points look for a branch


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


def plan(data: list[Datum], level: Level, sampler: Sampler) -> Plan:
    """The plan for these graphs. A branch that would be missed is ruled out, or refused."""
    placed = [(datum, support(level, datum)) for datum in data]
    for datum, where in placed:
        _require_visible(datum, where, sampler)
    first = sampler(0, FIRST)
    if not first.y.size:
        return Plan(FIRST, Points(first.y[:1], np.ones(1), first.fringe[:1]), first.y[:1])
    sides = {
        (side, datum[2:] if side.depends & X else None): (datum.name, where)
        for datum, where in placed
        for side in branches(datum.node, where, first.y[:PILOT])
    }
    count, weights = FIRST, dict(enumerate(first.weights[:PILOT]))
    typical = list(range(PILOT, PILOT + REPLICATES))
    for (side, _), (name, where) in sides.items():
        hits, seen = _hits(side, where, sampler(0, count))
        if seen < 1 and _ruled_out(side, where, sampler):
            continue
        while seen < 1 and count < LAST:
            count *= 2
            hits, seen = _hits(side, where, sampler(0, count))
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


def _require_visible(datum: Datum, where: list[Pieces], sampler: Sampler) -> None:
    """Refuse a branch in space that can neither be bounded nor be seen by a rule."""
    if not (fixed := [s for s in switches(datum.node) if s.depends == X]):
        return
    points = sampler(0, REPLICATES)
    bounds = [Survey(p, points.y[:1])([(None, datum.node)]) for p in where if len(p.cells)]
    unbounded = any(np.any((b.share > 0) & ~np.isfinite(b.high - b.low)) for b in bounds)
    if not anywhere(where[0].level.mesh, unbounded):
        return
    for side in (side for s in fixed for side in (s, minus(ZERO, s))):
        if not (_hits(side, where, points)[0] or _ruled_out(side, where, sampler)):
            raise refusal(
                f"{datum.name} has a branch (of a conditional, abs, min or max) that has no "
                "bounds, in too small a region for quadrature to find it. Refine the first mesh "
                "there."
            )


def _hits(side: Node, where: list[Pieces], points: Points) -> tuple[list[int], float]:
    """The points that make ``side`` negative somewhere, and their share of as many as are needed.

    The search may stop once there are enough.
    """

    def share(hits: list[int]) -> float:
        weights = points.weights[hits] / points.weights[hits].max(initial=1e-300)
        return min(
            len(hits) / HITS, weights.sum() ** 2 / max(float(weights @ weights), 1) / EFFECTIVE
        )

    y = points.y
    if not side.depends & X:
        with np.errstate(all="ignore"):
            values = graph.evaluate(side, {}, lambda leaf: y[:, leaf.value])
        rows = np.flatnonzero(values < 0).tolist()
        return rows, share(rows)
    # A fixed branch counts only if it is seen from inside the cells, as the rules will see it.
    level, dim = where[0].level, where[0].shapes.shape[1] - 1
    rule = _lattice(dim) if side.depends & Y else simplex_rule(dim, SEARCH[dim])
    blocks = [
        Block(pieces, rule, rows=slice(start, start + CELLS))
        for pieces in where
        for start in range(0, len(pieces.cells), CELLS)
    ]
    hits: list[int] = []
    for batch in batches(len(y)):
        found = np.zeros(len(y[batch]), dtype=bool)
        for block in blocks:
            found |= np.any(block.data([(None, side)], y[batch], {}) < 0, axis=(0, 1))
        hits += (batch.start + np.flatnonzero(total(level.comm, found, MPI.MAX))).tolist()
        if share(hits) >= 1:
            break
    return hits, share(hits)


def _lattice(dim: int) -> Rule:
    points = exponents(dim + 1, SEARCH[dim] // 2) / (SEARCH[dim] // 2)
    return Rule(points, np.ones(len(points)))


def _constant(node: Node) -> float:
    """The size of the numbers in a sum."""
    if node.op == "number":
        return abs(node.value)
    sizes = list(map(_constant, node.args))
    return sum(sizes) if node.op == "add" else float(np.prod(sizes)) * (node.op == "multiply")


def _ruled_out(side: Node, where: list[Pieces], sampler: Sampler) -> bool:
    """Whether ``side`` is proven never to be negative, up to its own rounding error."""
    field: Field = [(None, side)]
    level = where[0].level
    laws, y = level.model.parameters.laws, sampler(0, REPLICATES).y[:1]
    typical = np.abs(np.vstack([lower(pieces.centres(), field, y, y) for pieces in where]))
    scale = total(level.comm, typical[np.isfinite(typical)].max(initial=0), MPI.MAX)
    # Near an extremum, a switch is far smaller than is typical, and so is its rounding error.
    if any(is_folded(leaf, side) for leaf in graph.walk([side]) if leaf.op in ("x", "y")):
        scale = min(scale, _constant(side))
    bound = -ROUND_OFF * scale
    return not anywhere(level.mesh, not all(exceeds(p, field, laws, bound, REACH) for p in where))
