"""On how many ranks a mesh lies during a run, and how it moves to others."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...elements.space import Space, carrier
from ...meshes.refinement import given_level, regrouped
from ...parallel import Layout, allgather
from ..protocols import Needs

# Dofs per rank, by dimension, from which a mesh's set-up and first solves outweigh the others.
# Every group repeats those, so spreading is then faster.
SHARE = {1: 100_000, 2: 10_000, 3: 3_000}
MANY = 512  # points on one mesh, which outweigh its set-up in any case


def group_size(layout: Layout, least: int, space: Space, needs: Needs) -> int:
    """The ranks that should hold a space: a multiple of ``least`` that divides the user's group.

    Args:
        layout: The run's.
        least: The present size of a group.
        space: On any of the layouts.
        needs: Those of an iteration on it.
    """
    sizes = [size for size in range(least, layout.given + 1, least) if layout.given % size == 0]
    fitting = next((size for size in sizes if size >= needs.ranks), layout.given)
    if needs.points >= MANY:
        return fitting
    busy = [size for size in sizes if size * SHARE[space.level.dim] <= space.size_global]
    return max([fitting, *busy])


def moved(space: Space, layout: Layout) -> tuple[Space, Callable[[Array], Array]]:
    """A space on the layout's groups, and the map of fields to it. Collective over the run."""
    level = space.level
    first = level.model.mesh.topology.index_map(level.dim).size_global
    if layout.group.size == layout.given and level.cell_count == first:
        new = given_level(level.model)  # the user's tags and functions then still fit
        ancestors = np.concatenate(allgather(level.comm, level.ancestors[: level.owned]))
        cells = np.argsort(ancestors)[new.ancestors]
    else:
        new = regrouped(level, layout)
        cells = new.mesh.topology.original_cell_index
    target = Space(new, space.dolfinx.ufl_element())
    return target, carrier(space, target, cells)
