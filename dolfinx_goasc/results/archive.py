"""The container of saved runs: a zip file of one JSON header and some NumPy arrays."""

import json
import os
import shutil
import zipfile
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np

from ..parallel import agreement

FORMAT, VERSION = "dolfinx-goasc", 8
ON_A_MESH = "mesh"  # the kind of discretisation whose solution ``load`` can read
CACHE = "cache_"  # before the names of the arrays that are no promise
FIRST_CACHE = 1  # the version of the caches in files before version 7
# What every file must hold, and what one with a solution on a mesh must hold too.
HEADER_KEYS = (
    "converged reason history names surrogate_error method cache caveats statistic others solves "
    "discretisation"
)
ARRAYS = "points supports quantiles recurrences law_of coefficients surrogate_degrees fingerprint"
MESH_KEYS = "element users_element geometry_degree split cell refined"
MESH_ARRAYS = (
    "x cells nodes fields solution_degrees lagrange lagrange_values ancestors first_centres"
)
MESH = "x", "cells", "ancestors"  # the arrays of a mesh; any further mesh has its name before them

Arrays = dict[str, np.ndarray]


class PathError(OSError, ValueError):
    """A path cannot be written. This is bad input before a run, and a mishap during one."""


def is_mesh(name: str) -> bool:
    """Whether an array is part of a mesh."""
    return name.rpartition("_")[2] in MESH


def replace(
    path: str | PathLike[str],
    fill: Callable[[BinaryIO], Any],
    comm: MPI.Intracomm,
    writer: int = 0,
    keep: bool = True,
) -> None:
    """Have one rank fill a file, which takes the place of ``path`` only once it is whole.

    With ``keep`` false this is a trial, and leaves nothing behind. Collective over ``comm``.
    """
    target = Path(os.path.realpath(path))
    partial = target.with_name(target.name + ".partial")
    with agreement(comm):
        if comm.rank != writer:
            return
        try:
            if target.exists() and not target.is_file():
                raise OSError(0, "it is not a regular file")
            partial.unlink(missing_ok=True)  # a killed run's, which may be read-only
            with partial.open("wb") as file:
                with suppress(OSError):  # there may be no target, or no modes on this disk
                    shutil.copymode(target, partial)
                fill(file)
                file.flush()
                os.fsync(file.fileno())
            if keep:
                partial.replace(target)
        except OSError as error:
            raise PathError(
                f"Cannot write {path}: {error.strerror or error}. Any file that was there is "
                "unchanged."
            ) from None
        finally:
            with suppress(OSError):
                partial.unlink()


def write(
    path: str | PathLike[str],
    header: dict[str, Any],
    arrays: Arrays,
    comm: MPI.Intracomm,
    writer: int,
) -> None:
    """Store the ``writer`` rank's header and arrays. Collective over ``comm``."""

    def fill(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(
                "header.json", json.dumps({"format": FORMAT, "version": VERSION} | header)
            )
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    replace(path, fill, comm, writer)


def read(path: str | PathLike[str], comm: MPI.Intracomm) -> tuple[dict[str, Any], Arrays]:
    """The header on every rank, and the arrays on rank 0. Collective over ``comm``."""
    header: dict[str, Any] = {}
    arrays: Arrays = {}
    with agreement(comm):
        if comm.rank == 0:
            with Path(path).open("rb") as file:
                header, arrays = _unpack(file, path)
    return comm.bcast(header), arrays


def _unpack(file: BinaryIO, path: str | PathLike[str]) -> tuple[dict[str, Any], Arrays]:
    try:
        with zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read("header.json"))
            if not isinstance(header, dict) or header["format"] != FORMAT:
                raise ValueError("its header names another format")
            if (version := int(header["version"])) <= VERSION:
                _migrate(header, version)
                return header, _checked_arrays(archive, header)
    except MemoryError:
        raise
    except Exception as error:  # the readers of zip, JSON and NumPy have many ways to fail
        raise ValueError(
            f"{path} is damaged, or is not a file of dolfinx_goasc: {error}. It was left as it is."
        ) from None
    raise ValueError(
        f"{path} has format version {version}, which is newer than this package's {VERSION}. "
        "Upgrade dolfinx_goasc to read it. It was left as it is."
    )


def _migrate(header: dict[str, Any], version: int) -> None:
    """Give the header of an earlier version what today's has."""
    if version < 2:
        header["caveats"] = {}  # none were looked for
    if version < 4:
        header |= {"statistic": {"kind": "mean"}, "others": [], "solves": 0}
    goals = [header, *header["others"]]
    if version < 5:  # the run kept the user's element
        header["users_element"] = header["element"]
        for row in (row for goal in goals for row in goal["history"]):
            row["degree"] = header["element"]["degree"]
    if version < 6:
        header |= {"geometry_degree": 1, "split": None}
    if version < 7:
        header["discretisation"] = ON_A_MESH
        for goal in goals:
            goal["cache"] = {"version": FIRST_CACHE, "method": goal.pop("memory")}
    if version < 8:
        header |= {"cell": None, "refined": True}


def _checked_arrays(archive: zipfile.ZipFile, header: dict[str, Any]) -> Arrays:
    """All arrays, once the header and the checksums are seen to be whole."""
    is_on_a_mesh = header.get("discretisation") == ON_A_MESH
    keys = f"{HEADER_KEYS} {MESH_KEYS}" if is_on_a_mesh else HEADER_KEYS
    if missing := set(keys.split()) - set(header):
        raise ValueError(f"its header lacks {sorted(missing)}")
    if not header["history"]:
        raise ValueError("its history is empty")
    if damaged := archive.testzip():
        raise ValueError(f"the checksum of {damaged} is wrong")
    names = {name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")}
    names.update(ARRAYS.split())
    if is_on_a_mesh:
        meshes = {name.rpartition("_")[0] for name in names if is_mesh(name)} - {""}
        names.update(MESH_ARRAYS.split(), (f"{mesh}_{part}" for mesh in meshes for part in MESH))
        if header["geometry_degree"] > 1:
            names.add("geometry")
    return {
        name: np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
        for name in names
    }
