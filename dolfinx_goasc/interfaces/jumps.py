"""Where does a formula jump? A NumPy function shows no branches, so its values must tell."""

import numpy as np

from ..elements.pieces import Pieces
from ..expressions.graph import Node
from ..meshes.level import Level

INTERVALS = {1: 32, 2: 16, 3: 8}  # on each edge; a narrower feature can be missed
BISECTIONS = 30
INSET = 1e-13  # of the edges: a jump this near to a face lies between two cells, not inside one
LEAST = 1e-6  # a jump, over the function's range, that is taken for rounding error
MAX_LEVELS = 16


def jump_levels(level: Level, node: Node) -> list[float]:
    """Few numbers, such that each jump inside a cell passes one of them. Collective.

    The function less such a number changes sign at the jump, and so serves as its switch.
    """
    corners = (1 - INSET) * np.eye(level.dim + 1) + INSET / (level.dim + 1)
    ends = corners[np.transpose(np.triu_indices(level.dim + 1, 1))]
    cells = np.repeat(np.arange(level.owned), len(ends))
    segments = Pieces(level, cells, np.tile(ends, (level.owned, 1, 1)))
    count = INTERVALS[level.dim]
    first = None
    spread = 0.0
    for step in range(BISECTIONS):
        t = np.linspace(0, 1, count + 1)
        positions = np.column_stack([1 - t, t])
        values = segments.values(node, positions, np.empty(0))
        steps = np.diff(values, axis=1)
        # At first the slope is taken out, as a jump may be smaller than the rise beside it.
        slope = np.median(steps, axis=1, keepdims=True) if step == 0 else 0.0
        sizes = np.abs(steps - slope)
        rows = np.arange(len(steps))
        worst = sizes.argmax(axis=1)
        pair = np.column_stack([worst, worst + 1])
        if first is None:
            first = sizes[rows, worst]
            spread = np.abs(values).max(initial=0)
        # Over a half of the interval, a smooth function changes half as much.
        keep = (sizes[rows, worst] > 0.3 * first) & (first > LEAST * spread)
        shapes = positions[pair] @ segments.shapes
        jumps = values[rows[:, None], pair][keep]
        segments = Pieces(level, segments.cells[keep], shapes[keep])
        first = first[keep]
        count = 2
    jumps = np.vstack(level.comm.allgather(np.unique(np.sort(jumps, axis=1), axis=0)))
    levels: list[float] = []
    while len(jumps) and len(levels) < MAX_LEVELS:
        top = jumps[:, 1].min()
        passed = jumps[:, 0] < top - (top - jumps[jumps[:, 1].argmin(), 0]) / 4
        levels.append(float(jumps[passed, 0].max() + top) / 2)
        jumps = jumps[~passed]
    return levels
