"""A result's fields as one VTK file.

DOLFINx's writers make a file per rank, and a failure on one rank leaves the others waiting. So the
file is put together here, and is the same kind of file on any number of ranks.
"""

from base64 import b64encode
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..bases.parts import parts
from ..bases.relatives import side_by_side
from ..compatibility import geometry_degree, vtk_cells
from ..parallel import agreement, gather
from . import archive
from .result import Result

TYPES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}

Sections = dict[str, dict[str, np.ndarray]]


def write_fields(result: Result, path: str | PathLike[str], degree: int | None = None) -> None:
    """Write the solution's mean, standard deviation and variance for ParaView.

    The file has the values at equally spaced nodes, on cells of the user's degree, or of the
    geometry's if that is higher. Each part of a mixed space has arrays of its own, whose names end
    in its number. It is written atomically, by one rank. Collective over the run's ranks.

    The arrays are ``mean``, ``standard_deviation`` and ``variance``. The last two are exact at the
    nodes only. Raise ParaView's Nonlinear Subdivision Level to see inside the cells. Vectors in 2D
    get a third component of zero, so that Warp By Vector takes them.

    Args:
        result: From ``solve`` or ``load``.
        path: A name that ends in ``.vtu``, in a folder that exists.
        degree: Another one for the cells. With ``result.degree`` they hold all that was computed.

    Raises:
        ValueError: On every rank, if the path has another ending or cannot be written.

    Example:
        >>> goasc.write_fields(result, "fields.vtu", degree=result.degree)
    """
    world = result._comm
    group = result.mesh.comm
    writer = result._writer()
    with agreement(world):
        if Path(path).suffix != ".vtu":
            raise ValueError(f"ParaView knows the format by its ending: {path} must end in .vtu.")
        element = side_by_side(result.solution._of_degree(degree), geometry_degree(result.mesh))
    sections = _gather(result, element) if group.bcast(world.rank) == writer else {}
    archive.replace(path, lambda file: _write(file, sections), world, writer)


def _gather(result: Result, element: Any) -> Sections:
    """The file's arrays, whole on the mesh's rank 0. Collective over the mesh's ranks."""
    solution = result.solution
    comm = result.mesh.comm
    space = solution._target(element)
    mean = solution._mean(space)
    variance = solution._variance(space)
    index_map = space.dofmap.index_map
    components = space.dofmap.bs

    def whole(part: np.ndarray) -> np.ndarray:
        return np.concatenate(gather(comm, part) or [part[:0]])

    def nodal(f: Any, columns: range) -> np.ndarray:
        owned = f.x.array.reshape(-1, components)[: index_map.size_local, columns]
        # ParaView can warp by a vector only if it has three components.
        return whole(np.pad(owned, [(0, 0), (0, int(len(columns) == 2))]))

    nodes, kind = vtk_cells(space)
    size = nodes.shape[1]
    types = whole(np.full(len(nodes), kind, np.uint8))
    x = space.tabulate_dof_coordinates()
    arrays = {}
    pieces = parts(solution._element)
    for k, part in enumerate(pieces):
        end = f"_{k}" * (len(pieces) > 1)
        variances = nodal(variance, part.components)
        arrays[f"mean{end}"] = nodal(mean, part.components)
        arrays |= {f"standard_deviation{end}": np.sqrt(variances), f"variance{end}": variances}
    return {
        "Points": {"position": whole(x[: index_map.size_local])},
        "Cells": {
            "connectivity": whole(index_map.local_to_global(nodes.ravel())),
            "offsets": size * np.arange(1, len(types) + 1),
            "types": types,
        },
        "PointData": arrays,
    }


def _write(file: BinaryIO, sections: Sections) -> None:
    points = len(sections["Points"]["position"])
    cells = len(sections["Cells"]["types"])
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
