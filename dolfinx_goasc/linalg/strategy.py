"""The solvers that are tried in turn, from the fastest to the surest, and their PETSc options."""

from dataclasses import dataclass, replace
from timeit import repeat
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..elements.space import Space
from ..parallel import total
from . import multigrid
from .choice import SolverChoice, factorisation
from .failures import Failure

MOST_ITERATIONS = 1000
INDEFINITE_ITERATIONS = 200
MORE_ROOM, MOST_ROOM = 5, 125  # times MUMPS's spare workspace: for another try, and at most
EFFICIENCY = 0.5  # a large factorisation's flops per second, over a dense product's


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """One way to solve, and what is assumed of the matrices.

    Attributes:
        multigrid: Whether it iterates under multigrid. Otherwise it factors, or is the user's.
        is_last_resort: Whether it is a pivoted LU or the user's solver, after which none is tried.
        room: The multiple of MUMPS's usual spare workspace.
        symmetric, definite: These hold until a matrix shows otherwise.
    """

    multigrid: bool
    is_last_resort: bool
    room: int
    symmetric: bool = True
    definite: bool = True

    @classmethod
    def first(cls, choice: SolverChoice) -> "Strategy":
        """The one to begin with."""
        room = MORE_ROOM if choice.equilibrates else 1  # a zero diagonal delays many pivots
        return cls(multigrid=choice.multigrid, is_last_resort=choice.is_users, room=room)

    def after(self, failure: Failure) -> "Strategy | None":
        """The next one, if any: with more workspace, with GMRES for CG, or a pivoted LU."""
        if failure.cramped and self.room < MOST_ROOM:
            return replace(self, room=self.room * MORE_ROOM)
        if failure.memory or self.is_last_resort:
            return None
        if failure.indefinite and self.definite and self.multigrid:
            return replace(self, definite=False)
        return replace(self, multigrid=False, is_last_resort=True)

    def direct_options(self, space: Space, dofs: int) -> dict[str, Any]:
        """The options of its factorisation of so many dofs: of the matrix, or of a coarse level."""
        pivoted = self.is_last_resort
        symmetric = self.symmetric and not pivoted
        return factorisation(space, dofs, symmetric=symmetric, pivoted=pivoted, room=self.room)

    def krylov_options(self) -> dict[str, Any]:
        """The options of its iteration around multigrid."""
        return {
            "ksp_type": "cg" if self.symmetric and self.definite else "gmres",
            "ksp_max_it": MOST_ITERATIONS if self.definite else INDEFINITE_ITERATIONS,
            "ksp_norm_type": "unpreconditioned",
        }

    def defaults_for_user(self, space: Space, matrix: Any, preconditioner: str) -> dict[str, Any]:
        """The options that go with the user's ``preconditioner`` for this PETSc matrix."""
        options = {}
        if preconditioner in ("lu", "cholesky"):
            options = self.direct_options(space, space.size_global)
        elif preconditioner == "gamg" and space.is_lagrange:
            options = multigrid.algebraic(matrix, space)
        return options | {"ksp_type": "gmres"}


def cost_of_lu(matrix: Any, comm: MPI.Intracomm) -> tuple[float, float]:
    """Seconds, and bytes per rank, by MUMPS's analysis; zeros without MUMPS. Collective."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return 0.0, 0.0
    pc = PETSc.PC().create(comm)
    try:
        pc.setOperators(matrix)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(23, 1)  # with one megabyte it stops after the analysis
        pc.setUp()
        flops = factor.getMumpsRinfog(1)
        megabytes = factor.getMumpsInfog(16)
    finally:
        pc.destroy()
    block = np.ones((300, 300))
    speed = 2 * len(block) ** 3 / min(repeat(lambda: block @ block, number=1, repeat=3))
    return flops / (EFFICIENCY * total(comm, speed)), 1e6 * megabytes
