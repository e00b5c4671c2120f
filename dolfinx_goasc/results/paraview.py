"""A result's fields as one VTK file.

DOLFINx's writers make a file per rank, and a failure on one rank leaves the others waiting. So the
file is put together here, and is the same kind of file on any number of ranks.
"""

from base64 import b64encode
from copy import copy
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.plot import vtk_mesh

from ..parallel import agreement, gather
from . import archive
from .result import Result
from .solution import Solution

TYPES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}

Sections = dict[str, dict[str, np.ndarray]]


def write_fields(result: Result, path: str | PathLike[str]) -> None:
    """Write the solution's mean, standard deviation and variance for ParaView.

    The file has the values at equally spaced nodes, on cells of the solution's degree. It is
    written atomically, by one rank. Collective over the run's ranks.

    Args:
        result: From ``solve`` or ``load``.
        path: A name that ends in ``.vtu``, in a folder that exists.

    Raises:
        ValueError: On every rank, if the path has another ending or cannot be written.
    """
    world, group, writer = result._comm, result.mesh.comm, result._writer
    with agreement(world):
        if Path(path).suffix != ".vtu":
            raise ValueError(f"ParaView knows the format by its ending: {path} must end in .vtu.")
    sections = _gather(result) if group.bcast(world.rank) == writer else {}
    archive.replace(path, lambda file: _write(file, sections), world, writer)


def _gather(result: Result) -> Sections:
    """The file's arrays, whole on the mesh's rank 0. Collective over the mesh's ranks."""
    solution = _equally_spaced(result.solution)
    mean, variance = solution.mean(), solution.variance()
    space, comm = mean.function_space, result.mesh.comm
    index_map, components = space.dofmap.index_map, space.dofmap.bs

    def whole(part: np.ndarray) -> np.ndarray:
        return np.concatenate(gather(comm, part) or [part[:0]])

    def nodal(values: np.ndarray) -> np.ndarray:
        owned = values.reshape(-1, components)[: index_map.size_local]
        # ParaView can warp by a vector only if it has three components.
        return whole(np.pad(owned, [(0, 0), (0, int(components == 2))]))

    topology, types, x = vtk_mesh(space)
    size = space.dofmap.list.shape[1]
    nodes = topology.reshape(-1, size + 1)[:, 1:].astype(np.int32)  # each row starts with its size
    types, variances = whole(types.astype(np.uint8)), nodal(variance.x.array)
    return {
        "Points": {"position": whole(x[: index_map.size_local])},
        "Cells": {
            "connectivity": whole(index_map.local_to_global(nodes.ravel())),
            "offsets": size * np.arange(1, len(types) + 1),
            "types": types,
        },
        "PointData": {
            "mean": nodal(mean.x.array),
            "standard_deviation": np.sqrt(variances),
            "variance": variances,
        },
    }


def _equally_spaced(solution: Solution) -> Solution:
    """The same fields at the nodes that VTK assumes. From degree 3 on, basix's own lie elsewhere.

    Each field is moved, since the variance has twice the degree and cannot be.
    """
    space, variant = solution._space, basix.LagrangeVariant.equispaced
    element, shape = space.element.basix_element, tuple(space.value_shape) or None
    if element.degree < 3:
        return solution
    even = basix.ufl.element("Lagrange", element.cell_type, element.degree, variant, shape=shape)
    moved = copy(solution)
    moved._space, fields = fem.functionspace(space.mesh, even), []
    source, target = fem.Function(space), fem.Function(moved._space)
    for field in solution._fields:
        source.x.array[:] = field
        target.interpolate(source)
        fields.append(np.array(target.x.array))
    moved._fields = fields
    return moved


def _write(file: BinaryIO, sections: Sections) -> None:
    points, cells = len(sections["Points"]["position"]), len(sections["Cells"]["types"])
    file.write(
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="2.2" '
        'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'.encode()
    )
    for section, arrays in sections.items():
        file.write(f"<{section}>\n".encode())
        for name, array in arrays.items():
            kind = array.dtype.str[1:]
            data = array.astype(f"<{kind}").tobytes()
            file.write(
                f'<DataArray type="{TYPES[kind]}" Name="{name}" format="binary" '
                f'NumberOfComponents="{array.size // len(array)}">'.encode()
            )
            file.write(b64encode(len(data).to_bytes(8, "little") + data) + b"</DataArray>\n")
        file.write(f"</{section}>\n".encode())
    file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
