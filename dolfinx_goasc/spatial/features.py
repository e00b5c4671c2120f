"""The first mesh is refined until nothing that the UFL shows can hide between its points.

No estimate can see what none of its points sees. Bounds can: where a function's bounds on a cell
go far beyond its values at the cell's points, a search looks for a point that proves them right.
"""

from collections.abc import Callable, Iterator
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..model import graph
from ..model.entities import anywhere
from ..model.graph import COMPARISONS, Node, U, X, Y
from ..parallel import Layout, total
from ..sparse_grid.laws import Law
from ..sparse_grid.polynomials import Array
from .bounds import Pieces, degree_in_space
from .interfaces import Interfaces, Place
from .level import Level
from .refinement import longest_edges, refined
from .rules import simplex_rule
from .sites import Sites, State

STEEP = "exp", "tanh", "erf", "atan", "cosh", "sinh"  # with powers, these can make a narrow peak
HIGH_POWER = 8  # a rule for ordinary integrands sees any lower one
FIELD = 8  # a function of more variables is a random field, whose modes are searched instead
TURN = np.cos(np.pi / 4)  # a surface's normal may turn this far from its mean within one cell
TAIL = 1e-6  # of a peak's height: what is lower may stay hidden
BEAM = 16  # pieces per cell that a search keeps
HALVINGS = 30  # of a cell, in a search and in refinement: 1e-9 of its size
MAX_CELLS = 200_000  # that may be added
DRAWS, REACH = 6, 4.0  # points at which a moving feature is sought, and its range in normal scores

Test = Callable[[Pieces, Array], np.ndarray]  # which pieces hide something at these parameters?


def resolved(first: Level, interfaces: Interfaces, layout: Layout) -> tuple[Level, str | None]:
    """The refined mesh; or the first one, and why it cannot be done. Collective over the run."""
    level, laws = first, first.model.parameters.laws
    if not (
        features := [f for place in interfaces.places for f in _features(place, interfaces, first)]
    ):
        return first, None
    draws = at_scores(laws, np.vstack([np.zeros(len(laws)), normal_scores(DRAWS, len(laws), 0)]))
    box = at_scores(laws, np.outer([-REACH, REACH], np.ones(len(laws))))
    sizes = np.full(len(features), np.inf)
    for _ in range(2 * first.dim * HALVINGS):
        marks = np.zeros(len(level.corners), dtype=bool)
        for k, (place, node, test) in enumerate(features):
            found = np.zeros_like(marks)
            for pieces in place.pieces(level):
                for y in draws if node.depends & Y else draws[:1]:
                    found[pieces.cells[test(pieces, y)]] = True
            if node.depends & Y:  # what one position needs, all need
                sizes[k] = total(level.comm, level.diameters[found].min(initial=sizes[k]), MPI.MIN)
                found |= _within_reach(place, level, test, node, box) & (
                    level.diameters >= sizes[k]
                )
            marks |= found
        marks &= level.diameters > 0.5**HALVINGS * level.first_diameters[level.slot]
        if (finer := refined(level, marks[:, None] & longest_edges(level), layout)) is None:
            break
        if finer.cell_count > first.cell_count + MAX_CELLS:
            return first, _too_narrow(level, marks)
        level = finer
    return level, None


def normal_scores(count: int, variables: int, seed: int) -> Array:
    """A seeded (count, variables) Latin hypercube of standard normal scores."""
    return special.ndtri(qmc.LatinHypercube(variables, rng=seed).random(count))


def at_scores(laws: list[Law], scores: Array) -> Array:
    """The parameters that have these (n, M) normal scores."""
    y = np.empty_like(scores)
    for law in set(laws):
        columns = [other is law for other in laws]
        y[:, columns] = law.quantiles(scores[:, columns])
    return y


def _features(
    place: Place, interfaces: Interfaces, level: Level
) -> Iterator[tuple[Place, Node, Test]]:
    """The surfaces that are not flat, and the outermost functions that can have narrow peaks."""
    for surface in interfaces.of(place):
        if not interfaces.is_smooth(surface):
            yield place, surface, partial(_hides_a_side, surface)
        elif degree_in_space(surface, level) > 1:
            yield place, surface, partial(_hides_a_bend, surface)
    stack, seen = list(place.nodes), set()
    while stack:
        if (node := stack.pop()) in seen or not node.depends & X:
            continue
        seen.add(node)
        if place.at_nodes and node in interfaces.cut and node.args:
            # Dirichlet values are interpolated, and no cut helps with that.
            branch = graph.apply("where", node, graph.ONE, graph.ZERO)
            switch = branch if node.op in COMPARISONS else graph.switch(node)
            yield place, switch, partial(_hides_a_side, switch)
        if (
            _can_peak(node)
            and interfaces.is_smooth(node)
            and (height := _height(place, level, node))
        ):
            yield place, node, partial(_hides_a_peak, node, TAIL * height)
        else:
            stack += node.args


def _can_peak(node: Node) -> bool:
    if node.op == "power":
        exponent = node.args[1]
        if exponent.op == "number" and 0 <= exponent.value <= HIGH_POWER:
            return False
    elif node.op not in STEEP:
        return False
    leaves = [part.op for part in graph.walk([node]) if not part.args]
    return not node.depends & U and "size" not in leaves and leaves.count("y") <= FIELD


def _height(place: Place, level: Level, node: Node) -> float:
    """A bound on a function's range; 0 if it has a pole, which the estimate sees from afar."""
    y = np.array([[law.median for law in level.model.parameters.laws]])
    powers = [part for part in graph.walk([node]) if part.op == "power"]
    ends, pole = [-np.inf, -np.inf], False
    for pieces in place.pieces(level):
        known: dict[Node, tuple[Array, Array]] = {}
        bounds = np.array([np.ravel(end) for end in pieces.enclose(node, y, y, known)])
        pole |= any(np.isinf(pieces.enclose(part, y, y, known)[1]).any() for part in powers)
        values = np.append(bounds, _samples(pieces, node, y[0]))
        values = values[np.isfinite(values)]
        ends = np.maximum(ends, [values.max(initial=-np.inf), -values.min(initial=np.inf)])
    height = total(level.comm, ends, MPI.MAX).sum()
    return 0.0 if anywhere(level.mesh, pole) or not height > 0 else float(height)


def _positions(pieces: Pieces) -> Array:
    """Points inside a simplex, about as many as quadrature has."""
    dim = pieces.shapes.shape[1] - 1
    return simplex_rule(dim, 4 if dim > 1 else 7).positions


def _samples(pieces: Pieces, node: Node, y: Array) -> Array:
    return pieces.values(node, _positions(pieces), y)


def _hides_a_peak(node: Node, floor: float, pieces: Pieces, y: Array) -> np.ndarray:
    """Whether a peak or dip holds more than all that the cell's points see of the function."""
    values = _samples(pieces, node, y)
    low, high = values.min(axis=1), values.max(axis=1)
    return _escapes(pieces, node, y, low, high, floor, high - low)


def _hides_a_bend(surface: Node, pieces: Pieces, y: Array) -> np.ndarray:
    """Whether a surface passes through the piece, and is too far from flat there."""
    low, high = pieces.enclose(surface, y[None], y[None], {})
    rows = np.flatnonzero(np.broadcast_to((low < 0) & (high > 0), (len(pieces.cells), 1)))
    near, found = pieces.subset(rows), np.zeros(len(pieces.cells), dtype=bool)
    corners = near.shapes.shape[1]
    positions = np.vstack([_positions(near), 0.99 * np.eye(corners) + 0.01 / corners])
    sites = Sites(near.level, near.cells, positions @ near.shapes)
    with np.errstate(all="ignore"):
        normals = sites.slope(surface, State(y)) @ near.tangents()
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        mean = normals.sum(axis=1, keepdims=True)
        cosines = (normals * mean).sum(axis=2) / np.linalg.norm(mean, axis=2)
    bent = ~(cosines.min(axis=1) > TURN)
    near, values = near.subset(bent), near.subset(bent).values(surface, positions, y)
    floor, zero = 1e-14 * np.abs(values).max(axis=1), np.zeros(len(values))
    below = _escapes(near, surface, y, zero, zero + np.inf, floor) | (values < 0).any(axis=1)
    above = _escapes(near, surface, y, zero - np.inf, zero, floor) | (values > 0).any(axis=1)
    found[rows[bent]] = below & above
    return found


def _hides_a_side(switch: Node, pieces: Pieces, y: Array) -> np.ndarray:
    """Whether a function that has no gradient takes a sign inside that no vertex shows."""
    corners = pieces.shapes.shape[1]
    shown = np.sign(pieces.values(switch, 0.999 * np.eye(corners) + 0.001 / corners, y))
    dense = simplex_rule(corners - 1, 15).positions
    inside = np.sign(pieces.values(switch, dense[dense.min(axis=1) > 0.03], y))
    return np.asarray((np.ptp(shown, axis=1) == 0) & (inside * shown[:, :1] < 0).any(axis=1))


def _escapes(
    pieces: Pieces,
    node: Node,
    y: Array,
    low: Array,
    high: Array,
    floor: Array | float,
    seen: Array | float = 0.0,
) -> np.ndarray:
    """Whether branch and bound finds a point of each piece with a value outside [low, high].

    It must lie outside by more than ``floor``, and by more than ``seen`` when multiplied with the
    relative size of the part of the piece in which it was found.
    """
    count, dim = len(pieces.cells), pieces.shapes.shape[1] - 1
    found, owners = np.zeros(count, dtype=bool), np.arange(count)
    floor, seen = np.broadcast_to(floor, count), np.broadcast_to(seen, count)
    for step in range(dim * HALVINGS):
        needed = np.maximum(floor, seen * 2 ** (step / dim))[owners]
        values = pieces.values(node, np.full((1, dim + 1), 1 / (dim + 1)), y)[:, 0]
        least, most = (np.ravel(end) for end in pieces.enclose(node, y[None], y[None], {}))
        with np.errstate(invalid="ignore"):
            found[owners[np.maximum(low[owners] - values, values - high[owners]) > needed]] = True
            reach = np.fmax(low[owners] - least, most - high[owners])
        rows = np.flatnonzero((reach > needed) & ~found[owners])
        rows = rows[np.lexsort([-reach[rows], owners[rows]])]
        rows = rows[np.arange(len(rows)) - np.searchsorted(owners[rows], owners[rows]) < BEAM]
        if not len(rows):
            break
        pieces, owners = (
            pieces.subset(rows).bisected(np.arange(len(rows))),
            np.tile(owners[rows], 2),
        )
    return found


def _within_reach(place: Place, level: Level, test: Test, node: Node, box: Array) -> np.ndarray:
    """Flags on the local cells that a moving feature can enter."""
    flags = np.zeros(len(level.corners), dtype=bool)
    for pieces in place.pieces(level):
        low, high = (np.ravel(end) for end in pieces.enclose(node, box[:1], box[1:], {}))
        peak = test.func is _hides_a_peak
        flags[pieces.cells] |= high - low > test.args[1] if peak else (low < 0) & (high > 0)
    return flags


def _too_narrow(level: Level, marks: np.ndarray) -> str:
    centres = level.corners[marks].mean(axis=1)[:1]
    where = ", ".join(f"{c:.3g}" for c in np.vstack(level.comm.allgather(centres))[0])
    return (
        f"The forms have a feature near ({where}) that {MAX_CELLS:,} more cells do not resolve, so "
        "the error is unknown. Write a thin layer with conditional(abs(...) < width, ...), which "
        "needs no small cells."
    )
