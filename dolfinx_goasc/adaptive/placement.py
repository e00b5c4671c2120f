"""On how many ranks a mesh lies during a run, and how it returns to the user's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from ..elements.nodal_form import NodalForm
from ..elements.space import Space, carrier
from ..meshes.level import Level
from ..meshes.refinement import given_level, regrouped
from ..parallel import Layout, Scattered, allgather
from ..results.solution import Solution
from ..sparse_grid.polynomials import Array
from .goal_run import Fields

# Dofs per rank, by dimension, from which a mesh's set-up and first solves outweigh the others.
# Every group repeats those, so spreading is then faster.
SHARE = {1: 100_000, 2: 10_000, 3: 3_000}
MANY = 512  # points on one mesh, which outweigh its set-up in any case


def group_size(layout: Layout, least: int, space: Space, points: int, room: float) -> int:
    """The ranks that should hold a space: a multiple of ``least`` that divides the user's group.

    Args:
        layout: The run's.
        least: The present size of a group.
        space: On any of the layouts.
        points: About how many will be solved on it.
        room: The ranks whose memory it would fill.
    """
    sizes = [size for size in range(least, layout.given + 1, least) if layout.given % size == 0]
    busy = [size for size in sizes if size * SHARE[space.level.dim] <= space.size_global]
    fitting = next((size for size in sizes if size >= room), layout.given)
    return max([fitting, *busy * (points < MANY)])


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


def handed_over(fields: Fields, layout: Layout) -> tuple[Level, Solution]:
    """The mesh and the solution on the user's ranks. Collective over the run's ranks."""
    nodal = NodalForm(fields.space)
    solution = fields.solution()
    space = nodal.space
    arrays: Any = solution._fields
    if isinstance(arrays, Scattered):  # the sums over samples are at nodes already
        stays = space.comm.size == layout.given and nodal.is_same
        arrays = arrays.whole if stays else map(nodal, arrays)
    if space.comm.size != layout.given:
        with layout.arranged(layout.given):
            space, carry = moved(space, layout)
        arrays = map(carry, arrays)
    level = space.level
    own = space.dolfinx
    if level.model.is_mapped:
        own = fem.functionspace(level.image, own.ufl_element())
    return level, solution._on(own, list(arrays), level.model.space.ufl_element())
