"""Which edges to split, and where to split them more than once."""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from ...arrays import Array
from ...elements.space import Space
from ...marking import bulk
from ...meshes.level import Level
from ...meshes.refinement import SHORTEST, SMALLEST, edge_vertices
from ...parallel import total
from .resolution import Marks

# Dörfler's fraction is large while the tolerance is far. Tetrahedra multiply fast, so get less.
LEAST_BULK, MOST_BULK = 0.4, {1: 0.95, 2: 0.9, 3: 0.85}
LEFT = {1: 0.0, 2: 0.0, 3: 0.25}  # about what a step leaves of the marked indicators
DOMINANT = 0.05  # a vertex with this share of the indicators dominates, and may be a singular point
SLOW = 0.15  # it is one if a halving leaves this much; smooth parts keep 1/16 at most
MAX_PASSES = 4  # halvings at a singular vertex in one step


@dataclass(frozen=True, eq=False, kw_only=True)
class DominantVertex:
    """A vertex with a large share of the indicators.

    Attributes:
        x: Its coordinates.
        rate: What one halving of its cells left of its indicator; 0 if that is not known.
        is_smallest: Whether its cells are as small as floating point allows.
    """

    x: Array
    rate: float
    is_smallest: bool


class MeshMarker:
    """Bulk marking of vertices, which halves the cells at a singular point several times.

    Attributes:
        previous: For the last mesh, rows of a dominant vertex's coordinates, its indicator, and
            the number of halvings that it then got.
    """

    def __init__(self) -> None:
        self.previous: list[list[float]] = []

    def __call__(self, vertices: Space, indicators: Array, reduction: float) -> Marks:
        """Marks that aim to leave this share of the indicators. Collective over the mesh."""
        comm = vertices.comm
        level = vertices.level
        fraction = float(
            np.clip((1 - reduction) / (1 - LEFT[level.dim]), LEAST_BULK, MOST_BULK[level.dim])
        )
        marked = bulk(indicators, fraction, partial(total, comm))
        edges = edges_at(vertices, marked)

        rows, rates = self._rates(vertices, indicators * marked, indicators)
        # Deeper than the unmarked rest, or than the tolerance asks, would be wasted.
        aim = max(reduction / 2, 0.02) * total(comm, indicators.sum()) / max(len(rows), 1)
        halvings = np.arange(1, MAX_PASSES)
        is_over_aim = rows[:, -1:] * rates[:, None] ** halvings > aim
        # An indicator that has more than doubled is at a feature that is only now being found.
        is_singular = (rates > SLOW) & (rates <= 2)
        passes = np.where(is_singular, 1 + is_over_aim.sum(axis=1), 1)
        passes = np.clip(_halvings_left(level, rows[:, :-1]), 1, passes).astype(int)
        self.previous = np.column_stack([rows, passes]).tolist()
        return Marks(edges, [rows[passes > k, :-1] for k in range(1, passes.max(initial=1))])

    def dominant(self, vertices: Space, indicators: Array) -> list[DominantVertex]:
        """The dominant vertices, the slowest first. Collective over the mesh."""
        rows, rates = self._rates(vertices, indicators, indicators)
        is_smallest = _halvings_left(vertices.level, rows[:, :-1]) < 1
        return [
            DominantVertex(x=rows[k, :-1], rate=rates[k], is_smallest=is_smallest[k])
            for k in np.argsort(-rates)
        ]

    def _rates(self, vertices: Space, candidates: Array, indicators: Array) -> tuple[Array, Array]:
        """Rows of coordinates and indicator, and what one halving left of each; 0 if unknown."""
        comm = vertices.comm
        chosen = np.flatnonzero(candidates > DOMINANT * total(comm, indicators.sum()))
        rows = np.column_stack([vertices.coordinates[chosen], indicators[chosen]])
        rows = np.vstack(comm.allgather(rows))
        by_vertex = {tuple(row[:-2]): row[-2:] for row in self.previous}
        earlier = [by_vertex.get(tuple(row[:-1]), (np.inf, 1)) for row in rows]
        then, halvings = np.reshape(earlier, (-1, 2)).T
        return rows, (rows[:, -1] / then) ** (1 / halvings)


def edges_at(vertices: Space, marked: np.ndarray) -> np.ndarray:
    """Flags by (local cell, edge) on the edges at these owned vertices. Collective."""
    flags = vertices.field(marked.astype(float)) > 0
    return flags[vertices.nodes][:, edge_vertices(vertices.level.dim)].any(axis=2)


def _halvings_left(level: Level, points: Array) -> Array:
    """How often the cells at each of the (n, gdim) vertices can be halved; infinite if often."""
    floor = np.maximum(SMALLEST * np.abs(points).max(axis=1), SHORTEST)
    small = level.corners[level.diameters < 2 ** (2 * MAX_PASSES) * floor.max(initial=0)]
    gaps = np.linalg.norm(small[:, :, None] - points, axis=3)
    edges = gaps * (gaps == 0).any(axis=1, keepdims=True)
    longest = total(level.comm, edges.max(axis=(0, 1), initial=0), MPI.MAX)
    return np.ceil(np.log2(np.where(longest > 0, longest, np.inf) / floor))
