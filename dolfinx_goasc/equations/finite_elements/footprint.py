"""The memory of an iteration's largest matrix, with all that assembles and solves it.

It goes by the entries of the cells' matrices. ``benchmarks/memory.py`` measures the bytes of each.
"""

from math import prod

from ...bases.parts import parts
from ...elements.space import Space
from ...linalg.choice import splits_fields
from ...model.degrees import is_by_refinement
from ...spatial.context import Context

# For a scalar and for several components.
FACTORED = 150, 120  # below three dimensions
MULTIGRID = 65, 45
FIELD_SPLIT = 100, 50  # but these two are by DOLFINx's assembly and by tables
FILL = 150.0  # with a factor in three dimensions, at 1e7 entries; it grows as their cube root


def matrix_bytes(context: Context, space: Space) -> float:
    """Those of the enriched space, or of the space itself if it is not refined."""
    model = context.model
    dim = space.level.dim
    cells = space.level.cell_count
    degree = space.degree
    if model.is_refined and is_by_refinement(model):
        cells *= 2**dim * (dim + 2)  # each cell couples to its neighbours
    elif model.is_refined:
        degree += 1
    element = model.element(degree)
    entries = cells * _entries_per_cell(context, element)
    if dim < 3:
        return float(entries * FACTORED[space.components > 1])
    if space.is_lagrange:
        return float(entries * MULTIGRID[space.components > 1])
    dofs = space.size_global * element.dim / prod(space.dofs.shape[1:])
    if splits_fields(element, dim, dofs):
        return float(entries * FIELD_SPLIT[context.tabulates])
    return float(entries * FILL * max(entries / 1e7, 1) ** (1 / 3))


def _entries_per_cell(context: Context, element: object) -> int:
    """A tabulated matrix of a mixed space holds only the components that couple."""
    model = context.model
    sizes = [part.element.dim for part in parts(element) for _ in range(part.blocks)]
    has_graphs = all(part.terms is not None for part in model.operator)
    if model.is_lagrange or not (context.tabulates and has_graphs):
        return int(sum(sizes) ** 2)
    pairs = {(v.component, u.component) for part in model.operator for v, u in part.outline}
    return sum(sizes[i] * sizes[j] for i, j in pairs | {pair[::-1] for pair in pairs})
