"""Cells through which an integrand changes branch are cut along the interface.

A quadrature rule then sees a smooth function on each piece. A flat interface is followed
exactly, and a curved one by chords.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations, product

import numpy as np

from ..arrays import Array
from ..elements.sites import Sites, State
from ..expressions.graph import Node
from ..meshes.level import Level
from ..meshes.simplices import opposite, split_edges

LATTICE = {1: 32, 2: 8, 3: 4}  # intervals per edge of the points that look for an interface
SLIVER = 1e-7  # a thinner piece would lose more to rounding than it gains
RESOLVED = 5_000  # on more cells, those whose corners are far from a zero skip the lattice
SECANTS, BISECTIONS = 20, 46  # the first are enough for a smooth function, the second for a jump


class Cutter:
    """Cuts cells, or one local ``facet`` of each, at the zeros of the ``switches``.

    A piece is a simplex, given by the barycentric coordinates of its vertices in its cell.
    Only edges of the facet are split, so each piece has the same local facet as its cell.
    """

    def __init__(self, level: Level, facet: int | None, switches: list[Node], state: State) -> None:
        self.level = level
        self.facet = facet
        self.switches = switches
        self.state = state
        vertices = list(range(level.dim + 1))
        if facet is not None:
            vertices.remove(opposite(level.dim)[facet])
        self.edges = np.array(list(combinations(vertices, 2)))
        corners = np.eye(level.dim + 1)[vertices]
        # A switch that jumps at a face has either sign on it, so the points keep off the faces.
        inset = corners + SLIVER * (corners.sum(axis=0) - len(corners) * corners)
        self.lattice = _lattice(len(vertices) - 1) @ inset
        self._corners = np.vstack([corners, corners.mean(axis=0)])

    def crossed(self, cells: np.ndarray, pieces: Array | None = None) -> np.ndarray:
        """Whether some switch takes both signs in each cell or piece."""
        flags = np.zeros(len(cells), dtype=bool)
        rows = np.arange(len(cells))
        if pieces is None and self.level.cell_count > RESOLVED:
            low, high = self._ranges(cells, self._corners)
            rows = np.flatnonzero(np.any(np.maximum(low, -high) <= 2 * (high - low), axis=0))
        low, high = self._ranges(
            cells[rows], self.lattice if pieces is None else self.lattice @ pieces
        )
        flags[rows] = np.any(np.minimum(-low, high) > SLIVER * (high - low), axis=0)
        return flags

    def pieces(self, cells: np.ndarray, halvings: int) -> tuple[np.ndarray, Array]:
        """The cell and shape of each piece, after halving those along the interface some times."""
        pieces = np.tile(np.eye(self.level.dim + 1), (len(cells), 1, 1))
        for _ in range(halvings * (self.level.dim - (self.facet is not None))):
            corners = pieces @ self.level.corners[cells]
            sides = corners[:, self.edges[:, 0]] - corners[:, self.edges[:, 1]]
            # The tilt breaks ties between equal edges in the same way whatever the rounding.
            lengths = np.linalg.norm(sides, axis=2) * (1 + 1e-6 * np.arange(len(self.edges)))
            rows = np.flatnonzero(self.crossed(cells, pieces))
            a, b = self.edges[lengths[rows].argmax(axis=1)].T
            cells = np.append(cells, cells[rows])
            pieces = split_edges(pieces, rows, a, b, 0.5)
        for switch in self.switches:
            (values,) = self._values([switch], cells, pieces)
            values = np.where(np.abs(values) > SLIVER * np.ptp(values, axis=1)[:, None], values, 0)
            for a, b in self.edges:
                rows = np.flatnonzero(np.sign(values[:, a]) * np.sign(values[:, b]) < 0)
                if len(rows):
                    ends = pieces[rows][:, [a, b]]
                    known = values[rows][:, [a, b]]
                    t = self._root(switch, cells[rows], ends, known)
                    cells = np.append(cells, cells[rows])
                    pieces = split_edges(pieces, rows, a, b, t)
                    values = np.vstack([values, values[rows]])
                    values[rows, a] = values[-len(rows) :, b] = 0
        return cells, pieces

    def _ranges(self, cells: np.ndarray, positions: Array) -> tuple[Array, Array]:
        """The (switches, cells) least and greatest values at these positions."""
        values = np.array([v.T for v in self._values(self.switches, cells, positions)], order="C")
        values = values.reshape(len(self.switches), positions.shape[-2], len(cells))
        return values.min(axis=1), values.max(axis=1)

    def _values(self, switches: list[Node], cells: np.ndarray, positions: Array) -> list[Array]:
        sites = Sites(self.level, cells, positions, self.facet)
        return [np.broadcast_to(v, sites.shape) for v in sites.values(switches, self.state)]

    def _root(self, switch: Node, cells: np.ndarray, ends: Array, values: Array) -> Array:
        """Where the switch vanishes on each segment, as (segments, 1)."""

        def along(t: Array) -> Array:
            positions = ends[:, :1] + t[:, None, None] * (ends[:, 1:] - ends[:, :1])
            return self._values([switch], cells, positions)[0][:, 0]

        return np.clip(roots(along, values), SLIVER, 1 - SLIVER)[:, None]


def roots(along: Callable[[Array], Array], values: Array) -> Array:
    """Where in [0, 1] functions with these (n, 2) end values change sign.

    The Illinois method comes first. It crawls towards a jump, so bisection finishes.
    """
    (f0, f1) = values.T
    t0 = np.zeros(len(values))
    t1 = np.ones(len(values))
    with np.errstate(all="ignore"):
        small = 1e-13 * np.nan_to_num(np.abs(f1 - f0), posinf=0)
        for step in range(SECANTS + BISECTIONS):
            t = t1 - f1 * (t1 - t0) / (f1 - f0)
            secant = np.isfinite(f1 - f0) & np.isfinite(t) & ((step < SECANTS) | (abs(f1) <= small))
            t = np.where(secant, t, (t0 + t1) / 2)
            f = np.nan_to_num(along(t), posinf=np.inf, neginf=-np.inf)
            flips = np.sign(f) * np.sign(f1) < 0
            t0 = np.where(flips, t1, t0)
            f0 = np.where(flips, f1, f0 / 2)
            t1 = t
            f1 = f
            if np.all((np.abs(f) <= small) | (np.abs(t1 - t0) < 1e-14)):
                break
    return t1


@cache
def _lattice(dim: int) -> Array:
    n = LATTICE[dim]
    return np.array([p for p in product(range(n + 1), repeat=dim + 1) if sum(p) == n]) / n
