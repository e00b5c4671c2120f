"""Shared set-up. The markers in pyproject.toml say on how many ranks a test runs."""

import os
import shutil
import tempfile
import zlib
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from mpi4py import MPI

import pytest

from dolfinx_goasc.adaptive import placement


def pytest_runtest_setup(item):
    if MPI.COMM_WORLD.size == 1 and item.get_closest_marker("not_alone"):
        pytest.skip("needs several ranks")
    if MPI.COMM_WORLD.size == 1 and item.get_closest_marker("long") and "LONG" not in os.environ:
        pytest.skip("runs on two ranks; set LONG=1 to run it on one")


@pytest.fixture(autouse=True)
def layouts(request, monkeypatch):
    """A run would copy these small meshes to each rank. Half of the tests have them spread.

    LAYOUT=copied or LAYOUT=spread chooses for all.
    """
    layout = ["copied", "spread"][zlib.crc32(request.node.name.encode()) % 2]
    if os.environ.get("LAYOUT", layout) == "spread" and not request.node.get_closest_marker(
        "layout"
    ):
        monkeypatch.setattr(placement, "SHARE", dict.fromkeys(placement.SHARE, 0))
        monkeypatch.setattr(placement, "MANY", float("inf"))


@pytest.fixture
def shared_path():
    """An empty folder that is the same on every rank."""
    world = MPI.COMM_WORLD
    path = Path(world.bcast(tempfile.mkdtemp() if world.rank == 0 else None))
    yield path
    world.barrier()
    if world.rank == 0:
        shutil.rmtree(path)
