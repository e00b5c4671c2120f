"""Why a linear solve failed, in PETSc's words."""

import re
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

PETSC_NO_MEMORY = 55  # PETSC_ERR_MEM
MUMPS_NO_MEMORY = -5, -7, -13, -19  # INFOG(1): an allocation failed, or ICNTL(23) forbids it
MUMPS_CRAMPED = -8, -9, -17, -20  # INFOG(1): the workspace or a buffer that it chose ran out
MUMPS_SINGULAR = -6, -10  # INFOG(1): no pivot is left, by the sparsity or by the values


@dataclass(frozen=True)
class Failure:
    """What stopped one attempt.

    Attributes:
        words: PETSc's own, or what the residual showed.
        memory: Whether memory ran out.
        singular: Whether the matrix was shown to be singular to working precision.
        ill_conditioned: Whether the operator is regular, but rounding defeats the solver.
        indefinite: Whether CG found that the matrix or its preconditioner is.
        cramped: Whether MUMPS needs more workspace than it forecast.
    """

    words: str
    memory: bool = False
    singular: bool = False
    ill_conditioned: bool = False
    indefinite: bool = False
    cramped: bool = False


class SolverError(Exception):
    """The last solver to be tried has failed. Its one argument is the ``Failure``."""


def raised(error: Any) -> Failure:
    """The failure behind a ``PETSc.Error``, without its call stack."""
    lines = [re.sub(r"^\[\d+\] ", "", line).strip(" .") for line in str(error).splitlines()]
    words = ". ".join(line for line in lines if line and not re.match(r"\S+\(\) at ", line))
    return Failure(f"PETSc reports {words}", memory=error.ierr == PETSC_NO_MEMORY)


def diverged(ksp: Any) -> Failure:
    """The failure of a KSP whose converged reason is negative."""
    pc = ksp.pc
    reasons = PETSc.KSP.ConvergedReason
    words = f"PETSc reports {_name(reasons, ksp.getConvergedReason())} for {described(ksp)}"
    if not pc.getFailedReason():
        return Failure(f"{words}, after {ksp.its} iterations", indefinite="INDEFINITE" in words)
    words += f", with {_name(PETSc.PC.FailedReason, pc.getFailedReason())}"
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return Failure(words, memory=pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)
    # Only a pivoted LU proves anything by a zero pivot.
    code = pc.getFactorMatrix().getMumpsInfog(1)
    singular = code in MUMPS_SINGULAR and pc.getType() == "lu"
    words += f" and MUMPS's INFOG(1) = {code}"
    memory = code in MUMPS_NO_MEMORY
    cramped = code in MUMPS_CRAMPED
    return Failure(words, memory=memory, singular=singular, cramped=cramped)


def described(ksp: Any) -> str:
    """A KSP by the options that name it."""
    return f"ksp_type={ksp.getType()} and pc_type={ksp.pc.getType()}"


def _name(enumeration: type, value: int) -> str:
    return next((name for name, member in vars(enumeration).items() if member == value), str(value))
