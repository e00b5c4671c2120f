"""The user's PETSc options."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from . import failures


def check_options(options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for the linear solver and for the SNES, refused if PETSc lacks what they name."""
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
    return options, newton
