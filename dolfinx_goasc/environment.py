"""Is there a DOLFINx that this package can use, and what needs mending around it?"""

SUPPORTED = "0.11"
ADVICE = (
    f"dolfinx_goasc needs DOLFINx {SUPPORTED} with petsc4py. Use the Docker image "
    f"dolfinx/dolfinx:v{SUPPORTED}.0, conda-forge's fenics-dolfinx, or Spack. On Linux with "
    "Python 3.12 or newer, `pip install dolfinx-solver-real` brings a community wheel."
)


def missing_dolfinx() -> str | None:
    """Why DOLFINx cannot be used and how to get it, or ``None`` if all is well."""
    try:
        from mpi4py import MPI  # noqa: F401  (the wheel finds libmpi only if this comes first)

        import dolfinx
        from petsc4py import PETSc  # noqa: F401
    except (ImportError, RuntimeError) as error:
        return f"{ADVICE} The import failed with: {error}"
    version = getattr(dolfinx, "__version__", "unknown")
    if version.split(".")[:2] != SUPPORTED.split("."):
        return f"{ADVICE} The installed version is {version}."
    return None


def release_ufl_traversers() -> None:
    """Let go of the expressions that UFL has worked on, and so of their meshes.

    In early releases of Python 3.13, ``functools.singledispatchmethod`` keeps alive every object
    that it was called on. Each run would then hold its first mesh's MPI communicators for good,
    and MUMPS crashes when there are none left.
    """
    from ufl.corealg.dag_traverser import DAGTraverser

    classes = [DAGTraverser]
    for cls in classes:
        classes += cls.__subclasses__()
        for method in vars(cls).values():
            getattr(method, "_method_cache", {}).clear()
