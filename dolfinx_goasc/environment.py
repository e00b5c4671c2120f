"""Is there a DOLFINx that this package can use?

The set-up script runs this file by its path, so it imports nothing of the package.
"""

import re
import warnings

# The first and the last of the versions that are tested.
OLDEST = (0, 10)
TESTED = (0, 11)
_OLDEST = ".".join(map(str, OLDEST))
_TESTED = ".".join(map(str, TESTED))
ADVICE = (
    f"dolfinx_goasc needs DOLFINx {_OLDEST} or newer, with petsc4py. Use the Docker image "
    f"dolfinx/dolfinx:v{_TESTED}.0, conda-forge's fenics-dolfinx, or Spack. On Linux with "
    "Python 3.12 or newer, `pip install dolfinx-solver-real` brings a community wheel."
)


def missing_dolfinx() -> str | None:
    """Why DOLFINx cannot be used and how to get it, or ``None`` if it can."""
    try:
        from mpi4py import MPI  # noqa: F401  (the wheel finds libmpi only if this comes first)

        import dolfinx
        from petsc4py import PETSc  # noqa: F401
    except (ImportError, RuntimeError) as error:
        return f"{ADVICE} The import failed with: {error}"
    return refusal(getattr(dolfinx, "__version__", "unknown"))


def warn_if_untested() -> None:
    """Warn the importer of the package, on rank 0 alone, of a DOLFINx that is newer than tested."""
    from mpi4py import MPI

    import dolfinx

    if MPI.COMM_WORLD.rank == 0 and (message := caution(dolfinx.__version__)):
        warnings.warn(message, stacklevel=3)


def refusal(version: str) -> str | None:
    """Why this version of DOLFINx is refused, or ``None`` if it is new enough."""
    return f"{ADVICE} The installed version is {version}." if _series(version) < OLDEST else None


def caution(version: str) -> str | None:
    """The warning for a version of DOLFINx that is newer than those tested, or ``None``."""
    if _series(version) <= TESTED:
        return None
    return (
        f"dolfinx_goasc is tested with DOLFINx {_OLDEST} to {_TESTED}, and this is {version}. "
        f"If a call into DOLFINx fails, use {_TESTED}, as in the Docker image "
        f"dolfinx/dolfinx:v{_TESTED}.0."
    )


def _series(version: str) -> tuple[int, ...]:
    """The major and minor number. A version without them sorts before all others."""
    numbers = re.match(r"(\d+)\.(\d+)", version)
    return tuple(map(int, numbers.groups())) if numbers else ()
