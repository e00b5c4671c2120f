"""Usage: with_environment.py EXTRAS COMMAND...

Run a command in an environment that has DOLFINx, this checkout and the comma-separated extras,
setting it up first if need be. If this interpreter has a DOLFINx, the environment is .venv-host,
which sees that installation and leaves it unchanged. Otherwise it is .venv, with the wheel.

This script must itself run on an old Python, with the standard library alone.
"""

import importlib.util
import os
import shlex
import shutil
import site
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
NEW_ENOUGH = "import sys, ensurepip; sys.exit(sys.version_info < (3, 12))"  # for the wheel
HAS_DOLFINX = "import importlib.util as u; assert u.find_spec('dolfinx')"
# Run by its path, so that it works before the package is installed.
DOLFINX_WORKS = "import runpy, sys; sys.exit(runpy.run_path(sys.argv[1])['missing_dolfinx']())"
UP_TO_DATE = """
import importlib.metadata, importlib.util, pathlib, sys, tomllib
from pip._vendor.packaging.requirements import Requirement

root = pathlib.Path(sys.argv[1])
assert root == pathlib.Path(importlib.util.find_spec("dolfinx_goasc").origin).resolve().parents[1]
project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
extras = [line for extra in sys.argv[2:] for line in project["optional-dependencies"][extra]]
for wanted in map(Requirement, project["dependencies"] + extras):
    assert wanted.specifier.contains(importlib.metadata.version(wanted.name), prereleases=True)
"""


def succeeds(*command):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    try:
        return subprocess.call(list(map(str, command)), **quiet) == 0
    except OSError:
        return False


def run(failure, *command):
    if subprocess.call(list(map(str, command))):
        sys.exit(failure)


def require_dolfinx(python, advice):
    run(advice, python, "-c", DOLFINX_WORKS, ROOT / "dolfinx_goasc" / "environment.py")


def new_python():
    """An interpreter that the wheel supports. Pyenv's are searched, as no shim may reach them."""
    candidates = [sys.executable]
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    if shutil.which("pyenv"):
        pyenv = Path(subprocess.check_output(["pyenv", "root"]).decode().strip())
    for minor in (13, 12, *range(14, 20)):  # the tested version first
        candidates += [f"python3.{minor}", *sorted(pyenv.glob(f"versions/3.{minor}.*/bin/python"))]
    for python in candidates:
        if succeeds(python, "-c", NEW_ENOUGH):
            return python
    sys.exit(
        "Found neither DOLFINx nor a Python 3.12 or newer with its venv module, which the wheel "
        "needs. Install one and run `make PYTHON=/path/to/python`, or see docs/start/install.md."
    )


def create(folder, python):
    """Make an environment, in a folder that holds nothing but an earlier attempt of this script."""
    print(f"Creating {folder.name} with {python}", flush=True)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "creating").touch()
    (folder / ".gitignore").write_text("*\n")
    run(f"Could not create {folder}.", python, "-m", "venv", folder)
    (folder / "creating").unlink()


def install(folder, extras):
    """Install what is missing. Return whether anything was."""
    python, note = folder / "bin" / "python", folder / "installing"
    # An interrupted pip can leave a package that is listed but incomplete, so write over all.
    again = ["--ignore-installed"] if note.exists() else []
    if again:
        extras = sorted({*extras, *note.read_text().split()})
    elif succeeds(python, "-P", "-c", UP_TO_DATE, ROOT, *extras):
        return False
    print(f"Installing the package with [{','.join(extras)}] in {folder.name}", flush=True)
    note.write_text(" ".join(extras))
    pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *again]
    run(
        "The installation failed: see docs/start/install.md.",
        *pip,
        "-e",
        f"{ROOT}[{','.join(extras)}]",
    )
    note.unlink()
    return True


def on_host(extras):
    """An environment on top of this interpreter's packages."""
    folder = ROOT / ".venv-host"
    # --system-site-packages would miss those of a virtual environment, as the Docker image's is.
    sites = [
        path for path in (site.getusersitepackages(), *site.getsitepackages()) if path in sys.path
    ]
    link = "import site; " + "; ".join(f"site.addsitedir({path!r})" for path in sites) + "\n"
    # A prebuilt mpi4py looks for MPI under the running environment's prefix, which will be ours.
    for library in sorted(Path(sys.prefix).glob("lib/libmpi.so.*"))[:1]:
        link += f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})\n"
    file = folder / "lib" / f"python3.{sys.version_info[1]}" / "site-packages" / "host.pth"
    if not file.exists() or file.read_text() != link or (folder / "installing").exists():
        require_dolfinx(
            sys.executable,
            f"{sys.executable} has a DOLFINx that cannot be used, and no second one is installed "
            "beside it. Run `make PYTHON=/path/to/python` with a Python that has 0.10 or "
            "newer, or none.",
        )
        create(folder, sys.executable)
        # The mpirun beside an interpreter is the one that fits its mpi4py.
        theirs, ours = Path(sys.executable).with_name("mpirun"), folder / "bin" / "mpirun"
        if theirs.exists():
            ours.write_text(f'#!/bin/sh\nexec {shlex.quote(str(theirs))} "$@"\n')
            ours.chmod(0o755)
        file.write_text(link)
    return folder, install(folder, extras)


def with_wheel(extras):
    """The checkout's own environment. One that the user made is added to, never replaced."""
    folder = ROOT / ".venv"
    python = folder / "bin" / "python"
    if not any(folder.glob("*")) or (folder / "creating").exists():
        create(folder, new_python())
    if not succeeds(python, "-c", HAS_DOLFINX):
        if not succeeds(python, "-c", NEW_ENOUGH):
            sys.exit(
                f"{folder} has no working Python 3.12 or newer. Remove it, and run make again."
            )
        extras = [*extras, "wheel"]
    # The wheel's MPI otherwise probes for network hardware, which fails in some containers.
    os.environ.setdefault("UCX_TLS", "self,sm,tcp")
    return folder, install(folder, extras)


def main():
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    extras, command = sys.argv[1].split(","), sys.argv[2:]
    hosted = importlib.util.find_spec("dolfinx") and Path(sys.prefix).resolve() != ROOT / ".venv"
    if Path(sys.prefix).resolve() == ROOT / ".venv-host":  # activated, so it must not be rebuilt
        folder, changed = ROOT / ".venv-host", install(ROOT / ".venv-host", extras)
    else:
        folder, changed = on_host(extras) if hosted else with_wheel(extras)
    if changed:
        require_dolfinx(
            folder / "bin" / "python", "DOLFINx does not load: see docs/start/install.md."
        )
    programs = [folder / "bin"]
    if folder.name == ".venv-host" and (Path(sys.base_prefix) / "conda-meta").is_dir():
        programs.append(Path(sys.base_prefix) / "bin")  # its C compiler, if it is not activated
    os.environ["PATH"] = os.pathsep.join([*map(str, programs), *os.get_exec_path()])
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.execvp(command[0], command)


if __name__ == "__main__":
    main()
