"""Shared set-up. The markers in pyproject.toml say on how many ranks a test runs."""

import os
import shutil
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from mpi4py import MPI

import pytest
from guards import switched_off

from dolfinx_goasc.equations.finite_elements import placement


def pytest_addoption(parser):
    parser.addoption(
        "--without",
        action="append",
        default=[],
        metavar="GUARD",
        help="switch off a guard of benchmarks/guards.py",
    )


def pytest_runtest_setup(item):
    if MPI.COMM_WORLD.size == 1 and item.get_closest_marker("not_alone"):
        pytest.skip("needs several ranks")
    if MPI.COMM_WORLD.size == 1 and item.get_closest_marker("long") and "LONG" not in os.environ:
        pytest.skip("runs on two ranks; set LONG=1 to run it on one")


@pytest.fixture(autouse=True)
def layout_by_marker(request, monkeypatch):
    """A run would copy these small meshes to each rank. A marker has them spread instead.

    LAYOUT=copied or LAYOUT=spread chooses for all.
    """
    test = request.node
    if test.get_closest_marker("own_layout"):
        return
    is_spread = test.get_closest_marker("spread") is not None
    if test.get_closest_marker("both_layouts"):
        is_spread = max(test.callspec.indices.values()) % 2 == 1
    if os.environ.get("LAYOUT", "spread" if is_spread else "copied") == "spread":
        monkeypatch.setattr(placement, "SHARE", dict.fromkeys(placement.SHARE, 0))
        monkeypatch.setattr(placement, "MANY", float("inf"))


@pytest.fixture(autouse=True, scope="session")
def without_guards(request):
    with switched_off(request.config.getoption("without")):
        yield


@pytest.fixture
def shared_path():
    """An empty folder that is the same on every rank."""
    world = MPI.COMM_WORLD
    path = Path(world.bcast(tempfile.mkdtemp() if world.rank == 0 else None))
    yield path
    world.barrier()
    if world.rank == 0:
        shutil.rmtree(path)
