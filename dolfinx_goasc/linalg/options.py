"""The user's PETSc options."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from . import failures

CHOICES = "ksp_type", "pc_type", "pc_factor_mat_solver_type"
TOLERANCES = "ksp_rtol", "ksp_atol"


def chooses_solver(options: Mapping[str, Any]) -> bool:
    """Whether they replace the package's solvers. Other options are only passed on to those."""
    return any(key in options for key in CHOICES)


def can_transpose(options: Mapping[str, Any]) -> bool:
    """Whether the solver is known to solve with the transpose of the matrix that it was set up for.

    Many cannot, and not all say so: in PETSc 3.25, SuperLU_DIST solves with the matrix itself.
    """
    return (
        options.get("ksp_type", "gmres") in ("preonly", "gmres")
        and options.get("pc_type", "lu") == "lu"
        and options.get("pc_factor_mat_solver_type", "mumps") in ("mumps", "petsc")
    )


def check_options(options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the options between the KSP and the SNES. Refuse them if PETSc lacks what they name."""
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise TypeError("petsc_options is a dict, such as {'ksp_type': 'cg', 'pc_type': 'gamg'}.")
    options = {key.lstrip("-"): value for key, value in options.items()}
    snes = PETSc.SNES().create(MPI.COMM_SELF)
    try:
        snes.ksp.setType(options.get("ksp_type", "preonly"))
        snes.ksp.pc.setType(options.get("pc_type", "none"))
        snes.setType(options.get("snes_type", "newtonls"))
        snes.getLineSearch().setType(options.get("snes_linesearch_type", "bt"))
    except PETSc.Error as error:
        words = failures.raised(error).words
        raise ValueError(
            f"This PETSc has no solver for petsc_options={options}. {words}."
        ) from None
    finally:
        snes.destroy()
    if options.get("snes_type", "newtonls") != "newtonls":
        raise ValueError(
            "The run needs Newton's steps to measure their error, so snes_type must be newtonls."
        )
    newton = {key: options.pop(key) for key in list(options) if key.startswith("snes_")}
    # A solve that fails for good is an error anyway, and this would hide the cause of a failure.
    options.pop("ksp_error_if_not_converged", None)
    if not chooses_solver(options):  # the package's own iterations stop by their errors
        options = {key: value for key, value in options.items() if key not in TOLERANCES}
    return options, newton
