"""Without a usable DOLFINx the package says how to get one, and its sparse grid still works."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NOTHING = "sys.modules.update(dict.fromkeys('basix dolfinx ffcx mpi4py petsc4py ufl'.split()))"
TOO_OLD = "sys.modules['dolfinx'] = types.SimpleNamespace(__version__='0.9.0')"


def run(*lines):
    code = "\n".join(["import sys, types", *lines])
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=os.environ, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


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
    assert "solve dolfinx_goasc needs DOLFINx 0.11" in done.stdout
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
