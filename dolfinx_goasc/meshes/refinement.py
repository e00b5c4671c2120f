"""From one mesh to the next. Everything here is collective over the run's ranks."""

from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import mesh as meshes

from ..arrays import Array
from ..compatibility import CellGraph, Partition, create_mesh, geometry_dofmap, refine
from ..model.model import Model
from ..parallel import Layout, allgather, bcast, fetch, send
from ..topology import anywhere, cell_entities
from .level import Level, corners
from .native import NativeLevel

MAX_IMBALANCE = 1.25  # repartition once the fullest rank has this many times its share of the cells
MIN_CELLS = 200  # per rank; below this, balance does not pay for the partitioner
BALL_CELLS = 3.0  # a cell this many radii wide has quadrature points well inside a ball
SMALLEST = 1e-12  # an edge, relative to its coordinates, that is not split any further
SHORTEST = 1e-60  # nor is one this short, even at the origin


def given_level(model: Model) -> Level:
    """The user's mesh as it is."""
    cells = model.mesh.topology.index_map(model.mesh.topology.dim)
    kind = NativeLevel if model.is_native else Level
    return kind(model, model.mesh, np.append(np.arange(*cells.local_range), cells.ghosts))


def users_level(model: Model, layout: Layout) -> Level:
    """The user's mesh on the layout's groups, with ghost cells if its forms need them."""
    level = given_level(model)
    if layout.group.size != level.comm.size:
        return regrouped(level, layout)
    ghostless = not anywhere(model.mesh, len(level.ancestors) > level.owned)
    return (
        _repartitioned(level, layout) if _needs_ghosts(model, level.comm) and ghostless else level
    )


def regrouped(level: Level, layout: Layout) -> Level:
    """A copy on each of the layout's groups. Its original cell numbers are the level's."""
    parts = *as_arrays(level.mesh), level.ancestors[: level.owned]
    wholes = (
        np.concatenate(of_ranks) for of_ranks in zip(*allgather(level.comm, parts), strict=True)
    )
    x, cells, ancestors = (np.array_split(a, layout.group.size)[layout.group.rank] for a in wholes)
    return rebuilt(level.model, layout, x, cells, ancestors)


def first_level(model: Model, layout: Layout) -> Level:
    """The user's mesh, refined only as far as its ``point_value`` balls need."""
    level = users_level(model, layout)
    while model.balls:
        x = level.placed(np.arange(len(level.corners)), level.corners.mean(axis=1, keepdims=True))
        coarse = np.zeros(len(x), dtype=bool)
        for *centre, radius in model.balls:
            near = np.linalg.norm(x[:, 0] - centre, axis=1) < radius + level.diameters
            coarse |= near & (level.diameters > BALL_CELLS * radius)
        if not anywhere(level.mesh, coarse):
            break
        if (finer := refined(level, coarse[:, None], layout)) is None:
            least = min(ball[-1] for ball in model.balls)
            raise ValueError(f"The radius {least:g} is below the mesh's rounding error.")
        level = finer
    return level


def edge_vertices(dim: int) -> np.ndarray:
    """The two local vertices of each local edge of a simplex."""
    cell = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron][dim - 1]
    return np.array(basix.topology(cell)[1])


def longest_edges(level: Level) -> np.ndarray:
    """Flags on the longest of each local cell's edges, and on those that tie with it."""
    ends = level.corners[:, edge_vertices(level.dim)]
    return np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2) > 0.999 * level.diameters[:, None]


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
    marks = marks & (length > SMALLEST * np.abs(ends).max(axis=(2, 3))) & (length > SHORTEST)
    if not anywhere(level.mesh, marks):
        return None
    edges = np.unique(cell_entities(level.mesh, 1)[marks])
    level, _ = split(level, edges.astype(np.int32))
    share = level.cell_count / level.comm.size
    if level.comm.allreduce(level.owned, MPI.MAX) > max(MAX_IMBALANCE * share, MIN_CELLS):
        return _repartitioned(level, layout)
    return level


def refined_at(level: Level, vertices: Array, layout: Layout) -> Level | None:
    """As ``refined``, for the edges that end in one of the (n, gdim) vertices."""
    is_at = (level.corners[:, :, None] == vertices).all(axis=3).any(axis=2)
    return refined(level, is_at[:, edge_vertices(level.dim)].any(axis=2), layout)


def split(level: Level, edges: np.ndarray | None = None) -> tuple[Level, np.ndarray]:
    """Split the edges (by default, all), and return each owned cell's local parent too."""
    level.mesh.topology.create_entities(1)
    ghosted = _needs_ghosts(level.model, level.comm)
    mend = level.model.is_oriented
    mesh, parents = refine(level.mesh, edges, ghosted and not mend)
    if mend:
        parents = parents[_origins(mesh)]
        mesh = _reoriented(mesh, level.corners[parents], ghosted)
    (ancestors,) = fetch(level.comm, [level.ancestors[parents]], mesh.topology.original_cell_index)
    return Level(level.model, mesh, ancestors), parents[_origins(mesh)]


def halved(level: Level) -> tuple[Level, np.ndarray]:
    """As ``split`` with all edges. Each new cell keeps its parent's side of the interfaces."""
    finer, parents = split(level)
    if (fit := level.fit) is not None:
        outcomes = {test: flags[parents] for test, flags in fit.outcomes.items()}
        finer.fit = replace(fit, background=None, outcomes=outcomes, chords={})
    return finer, parents


def oriented(level: Level, layout: Layout) -> Level:
    """The level with each cell turned as its ancestor is, which a stored mesh may not have."""
    owned = slice(level.owned)
    flipped = _are_flipped(level.corners[owned], level.first_corners[level.slot[owned]])
    if not (level.model.is_oriented and anywhere(level.mesh, flipped)):
        return level
    x, cells = as_arrays(level.mesh)
    cells[flipped, -2:] = cells[flipped, :-3:-1]
    return rebuilt(level.model, layout, x, cells, level.ancestors[owned])


def _are_flipped(simplices: Array, parents: Array) -> np.ndarray:
    edges, theirs = (c[:, 1:] - c[:, :1] for c in (simplices, parents))
    return np.linalg.det(edges @ theirs.mT) < 0


def _origins(mesh: meshes.Mesh) -> np.ndarray:
    """The place of each owned cell among this rank's cells, before DOLFINx renumbered them."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    return mesh.topology.original_cell_index[: cells.size_local] - cells.local_range[0]


def _reoriented(mesh: meshes.Mesh, parents: Array, ghosted: bool) -> meshes.Mesh:
    """A refined mesh made anew, with each cell on its rank and turned as its parent is.

    DOLFINx's refinement flips cells, and tears a branch apart where it lies between ranks. The
    numbers that it gave the new points are still right.
    """
    comm = mesh.comm
    geometry = mesh.geometry
    children = corners(mesh)
    numbers = np.asarray(geometry.input_global_indices)
    cells = numbers[geometry_dofmap(mesh)]
    flipped = _are_flipped(children, parents)
    cells[flipped, -2:] = cells[flipped, :-3:-1]
    count = comm.allreduce(numbers.max(initial=-1), MPI.MAX) + 1
    x = np.empty(((count + comm.rank) // comm.size, geometry.dim))
    rows, values = send(comm, len(x), numbers, geometry.x[:, : geometry.dim])
    x[rows] = values
    return _created(comm, x, cells, ghosted, CellGraph.in_place)


def as_arrays(mesh: meshes.Mesh) -> tuple[Array, np.ndarray]:
    """This rank's owned points, and its owned cells' vertices as global point numbers."""
    points = mesh.geometry.index_map()
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    local = geometry_dofmap(mesh)[:owned, : len(basix.geometry(mesh.basix_cell()))]
    cells = points.local_to_global(local.ravel()).reshape(local.shape)
    return mesh.geometry.x[: points.size_local, : mesh.geometry.dim], cells


def from_arrays(
    layout: Layout, x: Array, cells: np.ndarray, ghosted: bool = False, cell: str | None = None
) -> meshes.Mesh:
    """A balanced mesh from slices of points and cells, partitioned alike in every group.

    The cells are simplices, unless another ``cell`` is named.
    """

    def balanced(graph: CellGraph) -> tuple[np.ndarray, np.ndarray]:
        # A graph partitioner need not repeat itself, so the first group decides for all.
        return bcast(layout.across, graph.balanced())

    return _created(layout.group, x, cells, ghosted, balanced, cell)


def _created(
    comm: MPI.Intracomm,
    x: Array,
    cells: np.ndarray,
    ghosted: bool,
    partition: Partition,
    cell: str | None = None,
) -> meshes.Mesh:
    cell = cell or {2: "interval", 3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],)))
    return create_mesh(comm, cells, domain, x, ghosted, partition)


def rebuilt(
    model: Model, layout: Layout, x: Array, cells: np.ndarray, ancestors: np.ndarray
) -> Level:
    """The level that has these slices of points, cells and ancestors."""
    mesh = from_arrays(layout, x, cells, _needs_ghosts(model, layout.group))
    return Level(
        model, mesh, fetch(layout.group, [ancestors], mesh.topology.original_cell_index)[0]
    )


def _repartitioned(level: Level, layout: Layout) -> Level:
    return rebuilt(level.model, layout, *as_arrays(level.mesh), level.ancestors[: level.owned])


def _needs_ghosts(model: Model, comm: MPI.Intracomm) -> bool:
    return comm.size > 1 and any(p.kind == "interior_facet" for p in model.integrals)
