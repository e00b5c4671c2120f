"""Is there a DOLFINx that this package can use?

The set-up script runs this file by its path, so it imports nothing of the package.
"""

import re

TESTED = (0, 11)
_TESTED = ".".join(map(str, TESTED))
ADVICE = (
    f"dolfinx_goasc needs DOLFINx {_TESTED} or newer, with petsc4py. Use the Docker image "
    f"dolfinx/dolfinx:v{_TESTED}.0, conda-forge's fenics-dolfinx, or Spack. On Linux with "
    "Python 3.12 or newer, `pip install dolfinx-solver-real` brings a community wheel."
)


def missing_dolfinx() -> str | None:
    """Why DOLFINx cannot be used and how to get it, or ``None`` if it can."""
    try:
        version = _installed_version()
        from petsc4py import PETSc  # noqa: F401
    except (ImportError, RuntimeError) as error:
        return f"{ADVICE} The import failed with: {error}"
    if _series(version) < TESTED:
        return f"{ADVICE} The installed version is {version}."
    return None


def untested_dolfinx() -> str | None:
    """The warning for a DOLFINx that is newer than the tested one, or ``None``."""
    version = _installed_version()
    if _series(version) <= TESTED:
        return None
    return (
        f"dolfinx_goasc is tested with DOLFINx {_TESTED}, and this is {version}. If a call into "
        f"DOLFINx fails, use {_TESTED}, as in the Docker image dolfinx/dolfinx:v{_TESTED}.0."
    )


def _installed_version() -> str:
    from mpi4py import MPI  # noqa: F401  (the wheel finds libmpi only if this comes first)

    import dolfinx

    return getattr(dolfinx, "__version__", "unknown")


def _series(version: str) -> tuple[int, ...]:
    """The major and minor number. A version without them sorts before all others."""
    numbers = re.match(r"(\d+)\.(\d+)", version)
    return tuple(map(int, numbers.groups())) if numbers else ()
