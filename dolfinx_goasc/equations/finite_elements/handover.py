"""How the last mesh and its solution return to the user's ranks, for the results."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from dolfinx import fem

from ...arrays import Array
from ...clock import Clock
from ...elements.nodal_form import NodalForm
from ...elements.space import Space
from ...meshes.level import Level
from ...parallel import Layout, Scattered, lasting
from ...results.archive import CACHE
from ...results.handover import Handover
from ...results.mesh_encoding import StoredMesh, copied_arrays
from ...results.origin import Origin, beyond_bounds, packable
from ...results.solution import Solution
from ...spatial.context import Context
from ..protocols import Expansion, SolvedGrid
from . import placement, stored_meshes
from .resolution import MeshResolution


def handed_over(
    views: Sequence[Context],
    space: Space,
    expansion: Expansion,
    grids: Sequence[SolvedGrid],
    earlier: Mapping[str, MeshResolution],
) -> Handover:
    """The equation's part of the results. Collective over the run's ranks.

    Args:
        views: Each goal's context.
        space: The last one.
        expansion: The solution on it.
        grids: Each goal's last grid.
        earlier: The earlier meshes that sampling keeps as levels.
    """
    model = space.level.model
    layout = views[0].layout
    level, solution = _solution(space, expansion, layout)
    meshes = {CACHE + name: kept.space.level.background for name, kept in earlier.items()}
    if space.level.background is not space.level:
        meshes["background"] = space.level.background
    stored = StoredMesh(
        solution=solution,
        split=model.restatement.split,
        is_refined=model.is_refined,
        straight=copied_arrays(level.mesh),
        ancestors=level.ancestors[: level.owned],
        first_centres=stored_meshes.centres(model),
        meshes=stored_meshes.slices(meshes),
    )
    origins = []
    for context, solved in zip(views, grids, strict=True):
        fields = solved.states.whole() if solved.states and level is space.level else []
        context = replace(context.with_graphs(), clock=Clock())
        origins.append(Origin(context, space, solved.grid, fields))
    return Handover(
        solution=solution,
        stored=stored,
        split=model.restatement.split,
        is_refined=model.is_refined,
        origins=packable(origins, model, lasting(layout.world)),
        beyond_bounds=beyond_bounds(model),
    )


def _solution(space: Space, expansion: Expansion, layout: Layout) -> tuple[Level, Solution]:
    """The mesh and the solution on the user's ranks."""
    nodal = NodalForm(space)
    space = nodal.space
    is_moved = space.comm.size != layout.given
    fields: Iterable[Array] = expansion.rows
    if isinstance(fields, Scattered):  # the sums over samples are at nodes already
        fields = fields.whole() if nodal.is_same and not is_moved else map(nodal, fields)
    if is_moved:
        with layout.arranged(layout.given):
            space, carry = placement.moved(space, layout)
        fields = map(carry, fields)
    level = space.level
    model = level.model
    function_space = space.dolfinx
    if model.is_mapped:
        function_space = fem.functionspace(level.image, function_space.ufl_element())
    solution = Solution(
        space=function_space,
        fields=list(fields),
        basis=expansion.basis,
        lagrange=expansion.to_coefficients,
        names=list(model.parameters.names),
        copula=model.parameters.copula,
        element=model.space.ufl_element(),
    )
    return level, solution
