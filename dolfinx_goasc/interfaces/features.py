"""Narrow features of a graph, and whether a cell is small enough to show one.

No estimate can see what none of its points sees. Bounds can: where a function's bounds on a cell
go far beyond its values at the cell's points, a search looks for a point that proves them right.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..elements.pieces import Pieces, bernstein, degree_in_space
from ..elements.rules import simplex_rule
from ..elements.sites import Sites, State
from ..expressions import graph
from ..expressions.graph import COMPARISONS, SIGMOIDS, Node, U, X
from ..expressions.signs import surfaces
from ..meshes.level import Level
from ..meshes.simplices import ROUNDING
from ..parallel import total
from ..topology import anywhere
from .classification import Interfaces, Place

STEEP = "exp", "cosh", "sinh", *SIGMOIDS  # with powers, these can make a narrow peak
HIGH_POWER = 8  # a rule for ordinary integrands sees any lower one
FIELD = 8  # a function of more variables is a random field, whose modes are searched instead
TURN = np.cos(np.pi / 4)  # a surface's normal may turn this far from its mean within one cell
TAIL = 1e-10  # of a peak's height: what is lower may stay hidden
# Polynomials must follow a peak this closely, or a finer rule need not do better than a coarser.
DEGREE, MISFIT = 5, 0.005
KEPT_PIECES = 16  # per cell, in a search
HALVINGS = 30  # of a cell in a search: 1e-9 of its size


@dataclass(frozen=True, eq=False)
class Feature(ABC):
    """A function on a region. The methods need no communication."""

    place: Place
    node: Node

    @abstractmethod
    def hidden(self, pieces: Pieces, y: Array) -> np.ndarray:
        """Which pieces are too large for it, at these parameters."""

    def present(self, pieces: Pieces, low: Array, high: Array) -> np.ndarray:
        """Which pieces it may enter, for parameters between two (M,) corners."""
        least, most = pieces.bounds(self.node, low, high)
        return (least < 0) & (most > 0)


class Curve(Feature):
    """The zeros of a smooth function. A cell shows them if they are nearly flat in it."""

    def hidden(self, pieces: Pieces, y: Array) -> np.ndarray:
        """Whether the normal turns too far, and both signs are found."""
        rows = np.flatnonzero(self.present(pieces, y, y))
        near = pieces.subset(rows)
        is_hidden = np.zeros(len(pieces.cells), dtype=bool)
        positions = np.vstack([_inner_points(near.dim), _corners(near.dim, 0.01)])
        sites = Sites(near.level, near.cells, positions @ near.shapes)
        with np.errstate(all="ignore"):
            slopes = sites.slope(self.node, State(y))
            normals = slopes @ near.tangents()
            normals /= np.linalg.norm(normals, axis=2, keepdims=True)
            mean = normals.sum(axis=1, keepdims=True)
            cosines = (normals * mean).sum(axis=2) / np.linalg.norm(mean, axis=2)
        bent = ~(cosines.min(axis=1) > TURN)
        near = near.subset(bent)
        values = near.values(self.node, positions, y)
        both = np.ones(len(values), dtype=bool)
        floor = 1e-14 * np.abs(values).max(axis=1)
        # On a facet that lies in the surface, the values are only the rounding of positions.
        noise = ROUNDING * np.linalg.norm(slopes, axis=2) * np.linalg.norm(sites.x, axis=2)
        floor = np.fmax(floor, np.nan_to_num(noise[bent], posinf=0).max(axis=1))
        for sign, low, high in ((-1, 0, np.inf), (1, -np.inf, 0)):
            unseen = both & ~(sign * values > floor[:, None]).any(axis=1)
            both[unseen] = leaves_range(near.subset(unseen), self.node, y, low, high, floor[unseen])
        is_hidden[rows[bent]] = both
        return is_hidden


class Jump(Feature):
    """The change of sign of a function without a gradient. A cell shows it at its vertices."""

    def hidden(self, pieces: Pieces, y: Array) -> np.ndarray:
        """Whether a point well inside has a sign that no vertex has."""
        shown = np.sign(pieces.values(self.node, _corners(pieces.dim, 1e-3), y))
        dense = simplex_rule(pieces.dim, 15).positions
        inside = np.sign(pieces.values(self.node, dense[dense.min(axis=1) > 0.03], y))
        return np.asarray((np.ptp(shown, axis=1) == 0) & (inside * shown[:, :1] < 0).any(axis=1))


@dataclass(frozen=True, eq=False)
class Peak(Feature):
    """A smooth peak, dip or step of this ``height``. A cell shows it if polynomials follow it."""

    height: float

    def hidden(self, pieces: Pieces, y: Array) -> np.ndarray:
        """Whether they do not, or the function goes far beyond what the cell's points see."""
        is_hidden = np.zeros(len(pieces.cells), dtype=bool)
        rows = self.present(pieces, y, y)
        (positions, to_misfit) = _misfit(pieces.dim)
        near = pieces.subset(rows)
        floor = TAIL * self.height
        with np.errstate(all="ignore"):
            values = near.values(self.node, positions, y)
            low = values.min(axis=1)
            high = values.max(axis=1)
            rough = np.linalg.norm(values / self.height @ to_misfit, axis=1) > MISFIT
            excess = np.where(rough, np.inf, np.maximum(2 * (high - low), floor))
        # The spike of 1 / (r + ε) holds no more than its flanks, so its height alone is no reason.
        weak = _order(self.node) <= 1
        is_hidden[rows] = rough | leaves_range(
            near, self.node, y, low, high, excess, weak * (high - low)
        )
        return is_hidden

    def present(self, pieces: Pieces, low: Array, high: Array) -> np.ndarray:
        """Where the function is not flat."""
        least, most = pieces.bounds(self.node, low, high)
        return most - least > TAIL * self.height


def features(place: Place, interfaces: Interfaces, level: Level) -> Iterator[Feature]:
    """The surfaces that are not flat, and the outermost functions that can peak. Collective."""
    if place.on_facets and level.dim == 1:
        return
    for surface in interfaces.of(place):
        if _is_field(surface):
            continue
        if not interfaces.is_smooth(surface):
            yield Jump(place, surface)
        elif degree_in_space(surface, level) > 1:
            yield Curve(place, surface)
    stack = _unstrained(place.nodes, level)
    seen = set()
    # The gradient follows 1 / k, which changes most where k is already too small to show it.
    leading = filter(_is_steep, _unstrained(place.leading, level))
    stack += [graph.apply("power", k, graph.number(-1)) for k in leading]
    while stack:
        if (node := stack.pop()) in seen or not node.depends & X:
            continue
        seen.add(node)
        if node.op == "where" and node.args[0] in level.model.seamless:
            continue  # the first mesh is already fine around the bump of a point_value
        if place.at_nodes and node in interfaces.cut and node.args:
            # Dirichlet values are interpolated, and cutting the cells does not help with that.
            sides = graph.apply("where", node, graph.ONE, graph.number(-1))
            yield Jump(place, sides if node.op in COMPARISONS else graph.switch(node))
        if _can_peak(node) and interfaces.is_smooth(node) and (h := _height(place, level, node)):
            yield Peak(place, node, h)
        elif node in interfaces.followed and node.op in COMPARISONS:
            stack += surfaces(interfaces.followed[node])
        else:
            stack += node.args


def leaves_range(
    pieces: Pieces,
    node: Node,
    y: Array,
    low: Array | float,
    high: Array | float,
    floor: Array | float,
    seen: Array | float = 0.0,
) -> np.ndarray:
    """Whether branch and bound finds a point of each piece with a value outside [low, high].

    It must lie outside by more than ``floor``, and by more than ``seen`` when multiplied with the
    relative size of the part of the piece in which it was found.
    """
    count = len(pieces.cells)
    dim = pieces.dim
    leaves = np.zeros(count, dtype=bool)
    owners = np.arange(count)
    limits = np.array([np.broadcast_to(a, count) for a in (low, high, floor, seen)])
    for step in range(dim * HALVINGS):
        if not len(owners):
            break
        below, above, least_excess, first_excess = limits[:, owners]
        values = pieces.values(node, _corners(dim, 1)[:1], y)[:, 0]
        least, most = pieces.bounds(node, y, y)
        with np.errstate(all="ignore"):
            needed = np.maximum(least_excess, first_excess * 2 ** (step / dim))
            leaves[owners[np.maximum(below - values, values - above) > needed]] = True
            reach = np.fmax(below - least, most - above)
        rows = np.flatnonzero((reach > needed) & ~leaves[owners])
        rows = rows[np.lexsort([-reach[rows], owners[rows]])]
        rows = rows[
            np.arange(len(rows)) - np.searchsorted(owners[rows], owners[rows]) < KEPT_PIECES
        ]
        pieces = pieces.subset(rows).bisected(np.arange(len(rows)))
        owners = np.tile(owners[rows], 2)
    return leaves


def _unstrained(nodes: Iterable[Node], level: Level) -> list[Node]:
    """The graphs without the gradient of a curved mesh's map, which has no narrow features."""
    if not level.model.is_mapped:
        return list(nodes)
    gradient = len(level.data) - len(level.model.restatement.geometry) + 1
    entries = np.ndindex(level.corners.shape[2] ** 2, level.corners.shape[2] + 1)
    known = {Node("data", value=(gradient, *entry)): graph.ZERO for entry in entries}
    return [graph.substituted(node, known) for node in nodes]


def _can_peak(node: Node) -> bool:
    if node.op == "power":
        exponent = node.args[1]
        # The reciprocal of a narrow branch is no narrower than the branch, which is followed.
        if node.switches or (exponent.op == "number" and 0 <= exponent.value <= HIGH_POWER):
            return False
    elif node.op not in STEEP:
        return False
    local = any(part.op == "size" for part in graph.walk([node]))
    return not (node.depends & U or local or _is_field(node))


def _is_steep(node: Node) -> bool:
    peaks = any(part.depends & X and _can_peak(part) for part in graph.walk([node]))
    return peaks and not _is_field(node)


def _order(node: Node) -> float:
    """The highest power of a distance with which a function can grow or fall."""
    if not (node.depends & X and node.args):
        return float(bool(node.depends & X))
    orders = [_order(arg) for arg in node.args]
    if node.op == "power" and node.args[1].op == "number":
        return abs(node.args[1].value) * orders[0]
    return {"add": max(orders), "multiply": sum(orders), "sqrt": orders[0] / 2}.get(node.op, np.inf)


def _is_field(node: Node) -> bool:
    return sum(part.op == "y" for part in graph.walk([node])) > FIELD


def _height(place: Place, level: Level, node: Node) -> float:
    """A bound on a function's range; 0 if it has a pole, which the estimate sees from afar."""
    y = level.model.parameters.medians
    ends = np.full(2, -np.inf)
    pole = False
    powers = [part for part in graph.walk([node]) if part.op == "power"]
    for pieces in place.pieces(level):
        pole |= any(np.isinf(pieces.bounds(part, y, y)).any() for part in powers)
        values = pieces.values(node, _inner_points(pieces.dim), y)
        values = np.append(pieces.bounds(node, y, y), values)
        values = values[np.isfinite(values)]
        ends = np.maximum(ends, [values.max(initial=-np.inf), -values.min(initial=np.inf)])
    top, bottom = total(level.comm, ends, MPI.MAX)
    varies = top + bottom > 1e-9 * max(abs(top), abs(bottom))
    return float(top + bottom) if varies and not anywhere(level.mesh, pole) else 0.0


def _inner_points(dim: int) -> Array:
    """About as many as quadrature has."""
    return simplex_rule(dim, 4 if dim > 1 else 7).positions


def _corners(dim: int, inset: float) -> Array:
    """A simplex's corners, moved this share of the way to its centre."""
    return (1 - inset) * np.eye(dim + 1) + inset / (dim + 1)


@cache
def _misfit(dim: int) -> tuple[Array, Array]:
    """Points, and the map from values there to a vector whose norm is their mean-square misfit."""
    rule = simplex_rule(dim, 2 * DEGREE + {1: 10, 2: 4, 3: 0}[dim])
    roots = np.sqrt(rule.weights)[:, None]
    basis = np.linalg.qr(roots * bernstein(DEGREE, rule.positions)).Q
    return rule.positions, roots * (np.eye(len(roots)) - basis @ basis.T)
