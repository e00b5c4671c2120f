"""A newer DOLFINx runs with one warning. Without a usable one, the package says how to get it."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from small_problems import child_environment

from dolfinx_goasc.environment import caution, refusal

ROOT = Path(__file__).parent.parent
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
NOTHING = "sys.modules.update(dict.fromkeys('basix dolfinx ffcx mpi4py petsc4py ufl'.split()))"
TOO_OLD = "sys.modules['dolfinx'] = types.SimpleNamespace(__version__='0.9.0')"


def run(*lines, launcher=()):
    code = "\n".join(["import sys, types", *lines])
    command = [*launcher, sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=ROOT, env=child_environment(), capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    ("version", "refused", "warned"),
    [
        *[(old, True, False) for old in ("0.9.0", "0.9.0.post1", "0.2", "unknown")],
        *[(oldest, False, False) for oldest in ("0.10.0", "0.10.0.post5")],
        *[(same, False, False) for same in ("0.11.0", "0.11.3", "0.11.0.post1", "0.11.0.dev0")],
        *[(new, False, True) for new in ("0.12.0.dev0", "0.12.0", "0.100.0", "1.0.0")],
    ],
)
def test_an_older_version_is_refused_and_a_newer_one_warned_of(version, refused, warned):
    assert (version in (refusal(version) or "")) == refused
    assert (version in (caution(version) or "")) == warned


@pytest.mark.slow
def test_a_newer_version_warns_once_for_all_ranks_and_solves():
    done = run(
        "import warnings",
        "from mpi4py import MPI",
        "import dolfinx",
        "dolfinx.__version__ = '0.12.0'",
        "warnings.simplefilter('always')",
        "import dolfinx_goasc",
        "from small_problems import TORSION_MEAN, assert_covers, solve, torsion",
        "for rtol in 0.1, 0.01:",
        "    assert_covers(solve(*torsion(), rtol=rtol), TORSION_MEAN)",
        "assert MPI.COMM_WORLD.size == 2",
        launcher=[MPIRUN, "-n", "2"],
    )
    assert done.stderr.count("UserWarning") == 1
    assert "<string>:7: UserWarning: dolfinx_goasc is tested with DOLFINx 0.10 to" in done.stderr


@pytest.mark.parametrize(("state", "cause"), [(NOTHING, "import failed"), (TOO_OLD, "is 0.9.0")])
def test_the_import_and_every_public_name_say_how_to_get_dolfinx(state, cause):
    done = run(
        state,
        "import dolfinx_goasc as goasc",
        "for name in goasc.__all__:",
        "    try:",
        "        getattr(goasc, name)",
        "    except ImportError as error:",
        "        print(name, error)",
        "    else:",
        "        sys.exit(f'{name} was handed out')",
        "assert not hasattr(goasc, 'no_such_name')",
    )
    assert "solve dolfinx_goasc needs DOLFINx 0.10" in done.stdout
    for text in (done.stderr, *done.stdout.splitlines()):
        assert "dolfinx/dolfinx:v0.11.0" in text and "pip install" in text and cause in text


def test_the_sparse_grid_needs_no_dolfinx():
    done = run(
        NOTHING,
        "from scipy import stats",
        "from dolfinx_goasc.sparse_grid import Axis, SparseGrid, multi_index",
        "grid = SparseGrid([Axis(stats.uniform())], [multi_index([0]), multi_index([1])])",
        "print(grid.weights @ grid.points[:, 0] ** 2)",
    )
    assert float(done.stdout) == pytest.approx(1 / 3, abs=1e-12)


def test_only_the_wheel_extra_brings_dolfinx_petsc_or_mpi():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = project["optional-dependencies"] | {"always": project["dependencies"]}
    heavy = "dolfinx", "fenics", "petsc", "mpi"
    assert [name for name in groups if any(w in str(groups[name]) for w in heavy)] == ["wheel"]
