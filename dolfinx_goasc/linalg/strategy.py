"""The solvers that are tried in turn, from the fastest to the surest, and their PETSc options."""

from dataclasses import dataclass, replace
from timeit import repeat
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..assembly.pattern import Pattern
from ..elements.space import Space, lagrange
from ..parallel import total
from . import matrices, multigrid
from .choice import SolverChoice, factorisation
from .failures import Failure

MOST_ITERATIONS = 1000
INDEFINITE_ITERATIONS = 200
MORE_ROOM, MOST_ROOM = 5, 125  # times MUMPS's spare workspace: for another try, and at most
# Iterations for a digit. Multigrid took at most 5 on compact bodies, and 12 to 21 on a slender one,
# whose bending its coarse level of degree 1 cannot follow. But a slender body has a small factor.
SLOW_PACE = 8.0
MOST_FILL = 12.0  # times the matrix's entries: such a factor about doubles a run's memory
LINEAR_FILL = 10.0  # the same at degree 1: degrees 2 and 3 filled at least 1.15 times as much
FLOPS = 32.0  # of a factorisation, in the time that a substitution takes for an entry of its factor
CYCLE = 3.5  # products with the matrix, which an iteration under multigrid costs
DIGITS = 10.0  # about those of all solves with one matrix together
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


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """What MUMPS forecasts of an LU. All is zero without MUMPS.

    Attributes:
        flops: Those of the factorisation.
        entries: Those of both factors.
        size: The bytes on the fullest rank.
    """

    flops: float = 0.0
    entries: float = 0.0
    size: float = 0.0


def analysed(matrix: Any, comm: MPI.Intracomm) -> Analysis:
    """The forecast for an assembled PETSc matrix. Collective over its ranks."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return Analysis()
    pc = PETSc.PC().create(comm)
    try:
        pc.setOperators(matrix)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(23, 1)  # with one megabyte it stops after the analysis
        pc.setUp()
        return Analysis(
            flops=factor.getMumpsRinfog(1),
            entries=_count(factor.getMumpsInfog(20)),
            size=1e6 * factor.getMumpsInfog(16),
        )
    finally:
        pc.destroy()


def may_fill_little(space: Space) -> bool:
    """Whether degree 1 does, whose factor fills less and takes no time to forecast. Collective."""
    linear = lagrange(space.level, 1)
    pattern = Pattern(linear, [])
    matrix = matrices.summed(linear, linear, pattern.matrix(np.ones(len(pattern.indices))))
    try:
        return analysed(matrix, space.comm).entries <= LINEAR_FILL * _entries(matrix)
    finally:
        matrix.destroy()


def beats_multigrid(matrix: Any, comm: MPI.Intracomm, pace: float) -> bool:
    """Whether to factor a matrix on which multigrid takes so many iterations for a digit.

    Collective over its ranks.
    """
    entries = _entries(matrix)
    analysis = analysed(matrix, comm)
    is_faster = analysis.flops / FLOPS + analysis.entries <= DIGITS * pace * CYCLE * entries
    return bool(is_faster and 0 < analysis.entries <= MOST_FILL * entries)


def worth_of(pc: Any) -> float:
    """The substitutions that take as long as a PETSc factor took to make; 0 if that is unknown."""
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return 0.0
    factor = pc.getFactorMatrix()
    return float(factor.getMumpsRinfog(3) / (FLOPS * _count(factor.getMumpsInfog(29))))


def _entries(matrix: Any) -> float:
    return float(matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])


def _count(given: int) -> float:
    """MUMPS gives a large one in millions, with a minus sign."""
    return max(given, -1e6 * given)


def cost_of_lu(matrix: Any, comm: MPI.Intracomm) -> tuple[float, float]:
    """Its seconds, and its bytes per rank. Collective over the matrix's ranks."""
    analysis = analysed(matrix, comm)
    block = np.ones((300, 300))
    speed = 2 * len(block) ** 3 / min(repeat(lambda: block @ block, number=1, repeat=3))
    return analysis.flops / (EFFICIENCY * total(comm, speed)), analysis.size
