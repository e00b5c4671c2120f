"""The effect of straight faces that stand for curved ones: the goal's shape derivative.

The vertices are moved until each face has no mean gap to its curve. One difference of the whole
discrete problem then holds every kind of condition, interface and goal.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np

from ..arrays import Array
from ..bases.cellwise import shape_functions
from ..compatibility import geometry_dofmap
from ..expressions import graph
from ..expressions.graph import Node
from ..meshes.level import Data, Level
from ..meshes.simplices import barycentric
from ..model.forms import Integral
from ..parallel import total
from .comparison import Effect, Run, SolvedPoint
from .data_functions import boundary_functions
from .smoothness import node_positions
from .variants import cellwise, on_ancestors, variant, with_integrals

MAX_STRAIN = 1e-3  # in the step of the difference quotient


def effect(run: Run) -> Effect | None:
    """The effect, if the first mesh has curves. Collective over the run's ranks."""
    if (curves := run.curves) is None:
        return None
    level = run.forms.space.level
    model = run.forms.model
    shifts = on_ancestors(level, curves.shifts)
    strain = np.abs(level.first_gradients.mT @ shifts).max(initial=0)
    # The step is backwards, to where the chords already are: a formula may end at the curve.
    step = -MAX_STRAIN / max(total(level.comm, strain, MPI.MAX), MAX_STRAIN)
    cells = np.arange(len(level.corners))
    corners = level.corners + step * level.in_ancestor(cells, level.corners) @ shifts[level.slot]
    first = level.first_corners + step * shifts

    data = list(level.data)
    on_boundary = boundary_functions(run, dict(enumerate(model.functions)))
    for k, of_function in enumerate(level.data):
        # A function stays in place, unless it is known only on the boundary.
        if k not in on_boundary:
            values = of_function.values[of_function.nodes]
        elif (given := on_boundary[k].values) is not None:
            values = on_ancestors(level, given)
        else:
            continue
        x = node_positions(of_function.element) @ first
        at = barycentric(level.first_corners, level.first_gradients, x)
        data[k] = cellwise(
            of_function.element, shape_functions(of_function.element, at)[0] @ values
        )
    data.append(_measures(level, step * curves.excesses, step * curves.cell_excesses))
    on_surface = model.mesh.comm.allreduce(bool(curves.cell_excesses.any()), MPI.LOR)

    def rescaled(part: Integral) -> Integral:
        if part.terms is None or (part.kind == "cell" and not on_surface):
            return part
        factor = Node("data", value=(len(data) - 1, int(part.kind == "cell"), 0))
        return replace(part, terms={s: _scaled(n, factor) for s, n in part.terms.items()})

    model = with_integrals(model, rescaled)
    moved = variant(run, model, corners=corners, first_corners=first, data=data)

    def change(point: SolvedPoint) -> float:
        y = point.system.y
        with _moved_mesh(moved.space.level):
            u = point.corrected(moved.system(y, point.u))
            return point.change(moved.functionals(y, u)) / step

    return change


def _scaled(node: Node, factor: Node) -> Node:
    """A weight on the curved measure. Terms in n ds need none: they are fluxes through a face."""
    return graph.add(
        *(
            term
            if any(n.op == "normal" for n in graph.walk([term]))
            else graph.multiply(factor, term)
            for term in (node.args if node.op == "add" else [node])
        )
    )


def _measures(level: Level, excesses: Array, cell_excesses: Array) -> Data:
    """Two linear functions: one has the mean 1 - excess on each facet, and one on each cell."""
    element = basix.create_element(basix.ElementFamily.P, level.mesh.basix_cell(), 1)
    at_vertices = excesses.sum(axis=1, keepdims=True) - level.dim * excesses
    values = np.stack(np.broadcast_arrays(at_vertices, cell_excesses[:, None]), axis=2)
    return cellwise(element, 1 - on_ancestors(level, values))


@contextmanager
def _moved_mesh(level: Level) -> Iterator[None]:
    """Give the DOLFINx mesh the level's corners for a while, if a compiled integral reads them."""
    if all(part.terms is not None for part in level.model.integrals):
        yield
        return
    geometry = level.mesh.geometry
    original = geometry.x.copy()
    try:
        geometry.x[geometry_dofmap(level.mesh), : geometry.dim] = level.corners
        yield
    finally:
        geometry.x[:] = original
