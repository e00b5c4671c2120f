"""A run's meshes as a checkpoint's arrays, and back."""

from collections.abc import Mapping

import numpy as np
from scipy import spatial

from ...arrays import Array
from ...bases.cellwise import nodal_element
from ...bases.description import highest_degree
from ...elements.space import Space
from ...meshes.level import Level, corners
from ...meshes.refinement import oriented, rebuilt, regrouped
from ...model.model import Model
from ...parallel import bcast, gather
from ...results import archive, mesh_encoding
from ...results.archive import CACHE
from ...results.encoding import Stored
from ...spatial.context import Context
from ...topology import anywhere, owned_cells

SAME_PLACE = 1e-6  # of a cell's diameter


def centres(model: Model) -> Array:
    """The centres of the first mesh's owned cells."""
    return corners(model.mesh)[: owned_cells(model.mesh)].mean(axis=1)


def slices(meshes: Mapping[str, Level]) -> archive.Arrays:
    """This rank's slices of the arrays of some meshes, under their names."""
    arrays = {}
    for name, level in meshes.items():
        # Of several copies of a mesh within the user's group, only the first counts.
        is_first_copy = level.model.mesh.comm.rank < level.comm.size
        x, cells = mesh_encoding.copied_arrays(level.mesh)
        for part, array in zip(
            archive.MESH, (x, cells, level.ancestors[: level.owned]), strict=True
        ):
            arrays[f"{name}_{part}"] = array if is_first_copy else array[:0]
    return arrays


def degree(stored: Stored) -> int:
    """The degree of a checkpoint's fields."""
    return highest_degree(stored.header["element"])


def last_mesh(stored: Stored, context: Context) -> Level:
    """A checkpoint's mesh before any fitting. Collective over the user's group."""
    return _mesh(stored, context, "background_" if _is_fitted(stored) else "")


def cheap_mesh(stored: Stored, context: Context, name: str) -> Level:
    """The mesh of one of its cheap levels, on the present groups. Collective over the run."""
    layout = context.layout
    with layout.arranged(layout.given):
        level = oriented(_mesh(stored, context, f"{CACHE}{name}_"), layout)
    return level if layout.group.size == layout.given else regrouped(level, layout)


def fields(stored: Stored, space: Space) -> list[Array] | None:
    """The stored fields on a space of ``last_mesh``, unless they lay on another mesh or dofs."""
    if _is_fitted(stored) or _is_converted(space):
        return None
    cells = space.level.mesh.topology.original_cell_index
    return mesh_encoding.stored_fields(stored.arrays, space.dolfinx, space.level.mesh.comm, cells)


def fields_on_given(stored: Stored, space: Space) -> list[Array] | None:
    """The same on the user's mesh, if its cells' vertices come in the stored order.

    Collective over the user's group.
    """
    if _is_converted(space):
        return None
    comm = space.level.model.mesh.comm
    count = stored.arrays["cells"].shape[1]
    weights = np.sqrt(np.arange(1, count + 1))  # uneven, so that the order shows
    weights /= weights.sum()
    marks = bcast(comm, weights @ stored.arrays["x"][stored.arrays["cells"]])
    gaps, cells = spatial.KDTree(marks).query(weights @ space.level.corners[:, :count])
    if anywhere(space.level.model.mesh, gaps > SAME_PLACE * space.level.diameters):
        return None
    return mesh_encoding.stored_fields(stored.arrays, space.dolfinx, comm, cells)


def _is_converted(space: Space) -> bool:
    element = space.dolfinx.ufl_element()
    return bool(nodal_element(space.dolfinx, element) != element)


def _is_fitted(stored: Stored) -> bool:
    return "background_x" in stored.arrays


def _mesh(stored: Stored, context: Context, prefix: str) -> Level:
    """The first mesh's cells are matched by position, not by number."""
    x, cells, ancestors = (stored.arrays[prefix + part] for part in archive.MESH)
    if parts := gather(context.layout.group, centres(context.model)):
        _, numbers = spatial.KDTree(np.vstack(parts)).query(stored.arrays["first_centres"])
        ancestors = numbers[ancestors]
    return rebuilt(context.model, context.layout, x, cells, ancestors)
