"""From one mesh to the next. Everything here is collective over the run's ranks."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import cpp
from dolfinx import mesh as meshes

from ..model.entities import anywhere, cell_entities
from ..model.model import Model
from ..parallel import Layout, fetch
from ..sparse_grid.polynomials import Array
from .level import Level

SKEW = 1.25  # repartition once the fullest rank has this many times its share of the cells
MIN_CELLS = 200  # per rank; below this, balance does not pay for the partitioner
BALL_CELLS = 3.0  # a cell this many radii wide has quadrature points well inside a ball
SMALLEST = 1e-12  # an edge, relative to its coordinates, that is not split any further


def users_level(model: Model, layout: Layout) -> Level:
    """The user's mesh, with ghost cells if its forms need them."""
    cells = model.mesh.topology.index_map(model.mesh.topology.dim)
    level = Level(model, model.mesh, np.append(np.arange(*cells.local_range), cells.ghosts))
    if _needs_ghosts(model) and not anywhere(model.mesh, cells.num_ghosts > 0):
        return _repartitioned(level, layout)
    return level


def first_level(model: Model, layout: Layout) -> Level:
    """The user's mesh, refined only as far as its ``point_value`` balls need."""
    level = users_level(model, layout)
    for *centre, radius in model.balls:
        while True:
            distance = np.linalg.norm(level.corners.mean(axis=1) - centre, axis=1)
            coarse = (distance < radius + level.diameters) & (level.diameters > BALL_CELLS * radius)
            if not anywhere(level.mesh, coarse):
                break
            if (finer := refined(level, coarse[:, None], layout)) is None:
                raise ValueError(f"The radius {radius:g} is below the mesh's rounding error.")
            level = finer
    return level


def edge_vertices(dim: int) -> np.ndarray:
    """The two local vertices of each local edge of a simplex."""
    cell = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron][dim - 1]
    return np.array(basix.topology(cell)[1])


def refined(level: Level, marks: np.ndarray, layout: Layout) -> Level | None:
    """The mesh with the marked edges split, and rebalanced if that skews it.

    Args:
        level: The present mesh.
        marks: Flags that broadcast to (local cells, edges per cell).
        layout: The run's ranks.

    Returns:
        The new level; ``None`` if no marked edge is long enough to split.
    """
    ends = level.corners[:, edge_vertices(level.dim)]
    length = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    marks = marks & (length > SMALLEST * np.abs(ends).max(axis=(2, 3))) & (length > 1e-60)
    if not anywhere(level.mesh, marks):
        return None
    edges = np.unique(cell_entities(level.mesh, 1)[marks])
    level, _ = split(level, edges.astype(np.int32))
    share = level.cell_count / level.comm.size
    if level.comm.allreduce(level.owned, MPI.MAX) > max(SKEW * share, MIN_CELLS):
        return _repartitioned(level, layout)
    return level


def refined_at(level: Level, vertices: Array, layout: Layout) -> Level | None:
    """As ``refined``, for the edges that end in one of the (n, gdim) vertices."""
    found = (level.corners[:, :, None] == vertices).all(axis=3).any(axis=2)
    return refined(level, found[:, edge_vertices(level.dim)].any(axis=2), layout)


def split(level: Level, edges: np.ndarray | None = None) -> tuple[Level, np.ndarray]:
    """Split the edges (by default, all), and return each owned cell's local parent too."""
    level.mesh.topology.create_entities(1)
    options = {} if _needs_ghosts(level.model) else {"partitioner": None}
    mesh, parents, _ = meshes.refine(level.mesh, edges, **options)
    # DOLFINx gives the parents in the order that the cells had before it renumbered them.
    cells, origin = mesh.topology.index_map(level.dim), mesh.topology.original_cell_index
    (ancestors,) = fetch(level.comm, [level.ancestors[parents]], origin)
    return Level(level.model, mesh, ancestors), parents[
        origin[: cells.size_local] - cells.local_range[0]
    ]


def as_arrays(mesh: meshes.Mesh) -> tuple[Array, np.ndarray]:
    """This rank's owned points, and its owned cells as global point numbers."""
    points, owned = mesh.geometry.index_map(), mesh.topology.index_map(mesh.topology.dim).size_local
    local = mesh.geometry.dofmaps[0][:owned]
    cells = points.local_to_global(local.ravel()).reshape(local.shape)
    return mesh.geometry.x[: points.size_local, : mesh.geometry.dim], cells


def from_arrays(layout: Layout, x: Array, cells: np.ndarray, ghosted: bool = False) -> meshes.Mesh:
    """A balanced mesh from slices of points and cells, partitioned alike in every group."""
    cell = {2: "interval", 3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],)))
    mode = meshes.GhostMode.shared_facet if ghosted else meshes.GhostMode.none
    default = meshes.create_cell_partitioner(mode, 2)

    def partitioner(*arguments: Any) -> Any:
        # A graph partitioner need not repeat itself, so the first group decides for all.
        ranks = default(*arguments)
        lists = layout.across.bcast((np.array(ranks.array), np.array(ranks.offsets)))
        return cpp.graph.AdjacencyList_int32(*lists)

    return meshes.create_mesh(
        layout.group, cells, domain, x, partitioner if layout.group.size > 1 else None
    )


def rebuilt(
    model: Model, layout: Layout, x: Array, cells: np.ndarray, ancestors: np.ndarray
) -> Level:
    """The level that has these slices of points, cells and ancestors."""
    mesh = from_arrays(layout, x, cells, _needs_ghosts(model))
    return Level(
        model, mesh, fetch(layout.group, [ancestors], mesh.topology.original_cell_index)[0]
    )


def _repartitioned(level: Level, layout: Layout) -> Level:
    return rebuilt(level.model, layout, *as_arrays(level.mesh), level.ancestors[: level.owned])


def _needs_ghosts(model: Model) -> bool:
    return model.mesh.comm.size > 1 and any(p.kind == "interior_facet" for p in model.integrals)
