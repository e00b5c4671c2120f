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

FORMAT, VERSION = "dolfinx-goasc", 6
HEADER_KEYS = (
    "converged reason history names element surrogate_error method memory caveats statistic "
    "others solves users_element geometry_degree split"
)
ARRAYS = (
    "x cells nodes fields points supports quantiles recurrences law_of coefficients "
    "surrogate_degrees solution_degrees lagrange lagrange_values ancestors first_centres "
    "fingerprint"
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
                if version == 1:
                    header["caveats"] = {}  # none were looked for
                if version < 4:
                    header |= {"statistic": {"kind": "mean"}, "others": [], "solves": 0}
                if version < 5 and "element" in header:  # the run kept the user's
                    header["users_element"] = header["element"]
                    for row in (r for own in (header, *header["others"]) for r in own["history"]):
                        row["degree"] = header["element"]["degree"]
                if version < 6:
                    header |= {"geometry_degree": 1, "split": None}
                if missing := set(HEADER_KEYS.split()) - set(header):
                    raise ValueError(f"its header lacks {sorted(missing)}")
                if not header["history"]:
                    raise ValueError("its history is empty")
                if damaged := archive.testzip():
                    raise ValueError(f"the checksum of {damaged} is wrong")
                present = {name[:-4] for name in archive.namelist() if name.endswith(".npy")}
                meshes = {name.rpartition("_")[0] for name in present if is_mesh(name)} - {""}
                parts = [f"{mesh}_{part}" for mesh in meshes for part in MESH]
                parts += ["geometry"] * (header["geometry_degree"] > 1)
                return header, {
                    name: np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
                    for name in present.union(ARRAYS.split(), parts)
                }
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
