"""Where the bump of a ``point_value`` lies, so that its integral need not search the mesh."""

import numpy as np

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import Node
from ..meshes.level import Level
from ..model.forms import Integral

# On intervals points are cheap. This rule, between these multiples of the radius, gives the bump's
# mass to rounding. With the usual rule a gauge would take two more meshes for its quadrature alone.
BUMP_DEGREE = 27
BREAKS = np.array([-1, -0.95, -0.85, -0.6, 0, 0.6, 0.85, 0.95, 1])
THINNEST = 1e-14  # of a cell: a piece that is left out, as its length is rounding error


def rim_of(integral: Integral, level: Level) -> Node | None:
    """The comparison for a ball outside of which the whole integrand vanishes, if there is one."""
    rims = level.model.seamless
    if not (rims and integral.terms) or level.model.is_mapped:
        return None
    common = set.intersection(*map(factors, integral.terms.values()))
    windows = (node for node in common if node.op == "where" and node.args[2] == graph.ZERO)
    return next((window.args[0] for window in windows if window.args[0] in rims), None)


def factors(node: Node) -> set[Node]:
    """Those of a product; or the node itself."""
    return set(node.args) if node.op == "multiply" else {node}


def near_ball(rim: Node, level: Level, cells: np.ndarray) -> np.ndarray:
    """Those of the cells that may meet a ball."""
    *centre, radius = level.model.seamless[rim]
    distances = np.linalg.norm(level.corners[cells, 0] - centre, axis=1)
    return cells[distances <= radius + 2 * level.diameters[cells]]


def pieces_of_segment(rim: Node, level: Level, cells: np.ndarray) -> tuple[np.ndarray, Array]:
    """On an axis, the cell and the (2, 2) barycentric ends of each piece of a ball."""
    centre, radius = level.model.seamless[rim]
    first = level.corners[cells, :1, 0]
    second = level.corners[cells, 1:, 0]
    shares = np.sort(np.clip((centre - first + radius * BREAKS) / (second - first), 0, 1))
    rows, columns = np.nonzero(np.diff(shares) > THINNEST)
    ends = np.column_stack([shares[rows, columns], shares[rows, columns + 1]])
    return cells[rows], np.stack([1 - ends, ends], axis=2)
