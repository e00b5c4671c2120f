"""Which edges to split, and where to split them more than once."""

import numpy as np

from ...parallel import total
from ...sparse_grid.polynomials import Array
from ...spatial.refinement import edge_vertices
from ...spatial.space import Space
from ..marking import bulk
from ..method import Marks

# Dörfler's fraction is large while the tolerance is far. Tetrahedra multiply fast, so get less.
LEAST_BULK, MOST_BULK = 0.4, {1: 0.95, 2: 0.9, 3: 0.75}
LEADER = 0.05  # a vertex with this share of the indicators may be a singular point
SLOW = 0.15  # it is one if a halving leaves this much; smooth parts keep 1/16 at most
MAX_PASSES = 4


class MeshMarker:
    """Bulk marking of vertices, which halves the cells at a singular point several times.

    Attributes:
        leaders: For the last mesh, rows of a leading vertex's coordinates, its indicator, and
            the number of halvings that it then got.
    """

    def __init__(self) -> None:
        self.leaders: list[list[float]] = []

    def __call__(self, vertices: Space, indicators: Array, reduction: float) -> Marks:
        """Marks that aim to leave this share of the indicators. Collective over the mesh."""
        comm, level = vertices.comm, vertices.level
        marked = bulk(indicators, float(np.clip(1 - reduction, LEAST_BULK, MOST_BULK[level.dim])), comm)
        flags = vertices.field(marked.astype(float)) > 0
        edges = flags[vertices.nodes][:, edge_vertices(level.dim)].any(axis=2)

        whole = total(comm, indicators.sum())
        leading = np.flatnonzero(marked & (indicators > LEADER * whole))
        rows = np.column_stack([vertices.coordinates[leading], indicators[leading]])
        rows = np.vstack(comm.allgather(rows))
        before = {tuple(row[:-2]): row[-2:] for row in self.leaders}
        # Deeper than the unmarked rest, or than the tolerance asks, would be wasted.
        aim = max(reduction / 2, 0.02) * whole / max(len(rows), 1)
        passes = np.ones(len(rows), dtype=int)
        for k, (*x, now) in enumerate(rows):
            then, halvings = before.get(tuple(x), (np.inf, 1))
            if SLOW < (rate := (now / then) ** (1 / halvings)) < 1:
                passes[k] = np.clip(np.ceil(np.log(aim / now) / np.log(rate)), 1, MAX_PASSES)
        self.leaders = np.column_stack([rows, passes]).tolist()
        return Marks(edges, [rows[passes > k, :-1] for k in range(1, passes.max(initial=1))])
