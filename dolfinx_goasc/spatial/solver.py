"""Linear solves with PETSc, for a sequence of matrices of one sparsity."""

from collections.abc import Mapping
from itertools import count
from timeit import repeat
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..assembly.pattern import Pattern
from ..elements.space import Space
from ..meshes.level import Level
from ..meshes.simplices import volumes
from ..parallel import Permit, total
from ..sparse_grid.polynomials import Array
from . import failures, multigrid
from .failures import Failure, SolverError

# Dofs at which the next solver becomes the faster one, by dimension: PETSc's own
# factorisation, then MUMPS, then multigrid.
LIMITS = {1: (10**9, 10**9), 2: (8_000, 3_000_000), 3: (300, 8_000)}
ALL_THIN = 750_000  # the last, if nearly all cells came from fitting
THIN = 0.005  # volume over diameter³; a regular tetrahedron has 0.12
REUSE = 20  # iterations with an old factor, which cost about as much as a new one
ACCURACY = 1e-10  # relative residual at which an iteration stops
FAILED_RESIDUAL = 1e-4  # relative residual above which even the last resort has failed
NULL = 1e-11  # |Ax| / (|A| |x|) at which x shows A to be singular to working precision
SAME = 2e-15  # relative difference of two entries that is rounding
CLOCK_INTERVAL = 10  # iterations between two looks at the clock
EFFICIENCY = 0.5  # a large factorisation's flops per second, over a dense product's

_prefixes = (f"goasc{k}_" for k in count())


class Solver:
    """Solves for the free dofs. Everything is collective over the mesh's ranks.

    The symbolic factorisation is made once, and a numeric one only when the matrix changes by
    more than a factor. Every answer is checked by its residual. If a fast solver fails, a pivoted
    LU takes over.

    Args:
        space, pattern, fixed: The matrices' space, sparsity and Dirichlet flags.
        options: The user's PETSc options, which override the package's.
        permit: Asked before an LU takes over from multigrid, and while an iteration goes on. What
            it raises ends the solve.
    """

    def __init__(
        self,
        space: Space,
        pattern: Pattern,
        fixed: np.ndarray,
        options: Mapping[str, Any],
        permit: Permit,
    ) -> None:
        self._space, self._fixed, self._options = space, fixed, options
        self._permit, self._large = permit, _factorisation_limit(space.level)
        rows = np.repeat(np.arange(space.size, dtype=np.int32), np.diff(pattern.indptr))
        columns, numbers = pattern.indices, space.global_dofs.astype(PETSc.IntType)
        # A fixed dof keeps its own diagonal entry, which has the right sign and size.
        dropped = (fixed[rows] | fixed[columns]) & (rows != columns)
        self._diagonal = np.flatnonzero(rows == columns)
        self._matrix = multigrid.sparse_matrix(
            space, [(space.owned, None)] * 2, np.where(dropped, -1, numbers[rows]), numbers[columns]
        )
        self._x, self._b = self._matrix.createVecs()
        self._r = self._b.duplicate()
        self._probes = np.random.default_rng(0).standard_normal((2, space.size))
        # The operator is a multiple of these entries, which PETSc's matrix holds in some unit.
        self._entries: Array | None = None
        self._trace, self._multiple = 0.0, 1.0
        self._ksp: Any = None
        self._keys: dict[str, Any] = {}
        self._unit, self._symmetric, self._cautious = 0.0, True, False
        self._reuses = False
        self._refusal: Exception | None = None

    def use(self, matrix: sparse.csr_array) -> None:
        """Make this local matrix the operator."""
        data, comm = matrix.data, self._space.comm
        if data is self._entries:
            self._multiple = 1.0
            return
        trace = float(total(comm, data[self._diagonal].sum()))
        multiple = trace / self._trace if trace and self._trace else 1.0
        changed = self._entries is None or not _is_multiple(data, self._entries, multiple)
        (v, w), skew = self._probes, False
        if self._symmetric and changed:
            av, aw = matrix @ v, matrix @ w
            skew = abs(w @ av - v @ aw) > 1e-12 * np.linalg.norm(av)
        changed, skew = total(comm, [changed, skew], MPI.MAX)
        if not changed:
            self._multiple = multiple
            return
        self._entries, self._trace, self._multiple = data, trace, 1.0
        # PETSc's pivot thresholds are absolute.
        self._unit = self._unit or trace / self._space.size_global or 1.0
        self._matrix.setValuesCOO(data / self._unit)
        if skew:
            self._symmetric = False
            self._drop_ksp()

    def solve(self, load: Array, transpose: bool = False, accuracy: float = ACCURACY) -> Array:
        """The field that vanishes at the fixed dofs and balances ``load`` at the others.

        Raises:
            SolverError: On all of the mesh's ranks, if no solver is left to try.
        """
        space, transpose = self._space, transpose and not self._symmetric
        self._b.array[:] = np.where(self._fixed, 0, space.summed(load))[: space.owned]
        if (size := self._b.norm(PETSc.NormType.INFINITY)) == 0:
            return np.zeros(space.size)
        self._b.array[:] /= size  # the reciprocal of a denormal size would overflow
        while failure := self._attempt(transpose, accuracy) or self._check(transpose):
            if self._last_resort or failure.memory:
                raise SolverError(failure)
            self._cautious = True
            self._drop_ksp()
            if space.size_global > self._large:
                self._permit("the factorisation that multigrid gave way to", self._cost_of_lu)
        return space.field(self._x.array_r) * (size / (self._unit * self._multiple))

    def close(self) -> None:
        """Free the PETSc objects."""
        self._drop_ksp()
        for item in (self._matrix, self._x, self._b, self._r):
            item.destroy()

    @property
    def _user_chooses(self) -> bool:
        return "ksp_type" in self._options or "pc_type" in self._options

    @property
    def _last_resort(self) -> bool:
        return self._cautious or self._user_chooses

    def _attempt(self, transpose: bool, accuracy: float) -> Failure | None:
        """Solve, and return the failure that PETSc reports on the first rank that has one."""
        try:
            if self._ksp is None:
                self._create_ksp()
            if "ksp_rtol" not in self._options:
                self._ksp.rtol = ACCURACY if self._ksp.getType() == "preonly" else accuracy
            solve = self._ksp.solveTranspose if transpose else self._ksp.solve
            solve(self._b, self._x)
            if self._reuses and self._ksp.getConvergedReason() < 0 and not self._refusal:
                self._ksp.pc.setReusePreconditioner(False)
                solve(self._b, self._x)
            if self._reuses:
                self._ksp.pc.setReusePreconditioner(True)
            failure = failures.diverged(self._ksp) if self._ksp.getConvergedReason() < 0 else None
        except PETSc.Error as error:
            failure = failures.raised(error)
        if self._refusal is not None:
            refusal, self._refusal = self._refusal, None
            raise refusal
        return next(filter(None, self._space.comm.allgather(failure)), None)

    def _check_deadline(self, ksp: Any, iteration: int, residual: float) -> int:
        """A further convergence test. An error must not unwind PETSc's own frames."""
        try:
            if iteration % CLOCK_INTERVAL == CLOCK_INTERVAL - 1:
                self._permit("the next iterations", lambda: (0.0, 0.0))
        except Exception as refusal:
            self._refusal = refusal
            return int(PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT)
        return int(PETSc.KSP.ConvergedReason.ITERATING)

    def _check(self, transpose: bool) -> Failure | None:
        """The failure that the answer's residual shows, if any."""
        (self._matrix.multTranspose if transpose else self._matrix.mult)(self._x, self._r)
        self._r.axpy(-1, self._b)
        left, load = self._r.norm(), self._b.norm()
        if left <= max(FAILED_RESIDUAL * self._last_resort, 100 * self._ksp.rtol) * load:
            return None
        bound = self._matrix.norm(PETSc.NormType.INFINITY) * self._x.norm()
        words = f"{failures.described(self._ksp)} left a relative residual of {left / load:.1g}"
        # Bad scaling alone can give a null vector in these norms, but does not defeat an LU.
        null = left + load < NULL * bound < np.inf
        return Failure(words, singular=null and self._ksp.pc.getType() == "lu")

    def _cost_of_lu(self) -> tuple[float, float]:
        """Seconds, and bytes per rank, by MUMPS's analysis; zeros if there is no MUMPS."""
        if not PETSc.Sys.hasExternalPackage("mumps"):
            return 0.0, 0.0
        pc, block = PETSc.PC().create(self._space.comm), np.ones((300, 300))
        try:
            pc.setOperators(self._matrix)
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            factor.setMumpsIcntl(23, 1)  # with one megabyte it stops after the analysis
            pc.setUp()
            flops, megabytes = factor.getMumpsRinfog(1), factor.getMumpsInfog(16)
        finally:
            pc.destroy()
        speed = 2 * len(block) ** 3 / min(repeat(lambda: block @ block, number=1, repeat=3))
        return flops / (EFFICIENCY * total(self._space.comm, speed)), 1e6 * megabytes

    def _create_ksp(self) -> None:
        space, symmetric = self._space, self._symmetric and not self._cautious
        self._ksp = ksp = PETSc.KSP().create(space.comm)
        ksp.setOperators(self._matrix)
        ksp.setOptionsPrefix(next(_prefixes))
        small, pivoted = LIMITS[space.level.dim][0], self._last_resort
        own = space.size_global <= small and space.comm.size == 1 and not pivoted
        options = _factorisation(symmetric and not pivoted, own, space.level.dim)
        self._reuses = LIMITS[space.level.dim][1] < space.size_global <= self._large and not pivoted
        if self._reuses:  # so costly a factor serves as the preconditioner of the next matrices
            options |= {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": REUSE}
            options |= {"ksp_norm_type": "unpreconditioned"}
        elif self._user_chooses:
            options["ksp_type"] = "gmres"
        elif space.size_global > self._large and not self._cautious:
            direct = _factorisation(symmetric, False, space.level.dim)
            options = multigrid.configure(ksp.pc, space, self._fixed, direct)
            options |= {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 500}
            options |= {"ksp_norm_type": "unpreconditioned"}
        self._keys = options | dict(self._options)
        database = PETSc.Options(ksp.getOptionsPrefix())
        for key, value in self._keys.items():
            database[key] = value
        ksp.setFromOptions()
        ksp.addConvergenceTest(self._check_deadline)

    def _drop_ksp(self) -> None:
        if self._ksp is not None:
            # Inner solvers read their options late, so these must live as long as the KSP.
            database = PETSc.Options(self._ksp.getOptionsPrefix())
            for key in self._keys:
                del database[key]
            self._ksp.destroy()
            self._ksp = None


def check_options(options: Any) -> dict[str, Any]:
    """The user's PETSc options, refused if PETSc does not know the solver that they name."""
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise TypeError("petsc_options is a dict, such as {'ksp_type': 'cg', 'pc_type': 'gamg'}.")
    options = {key.lstrip("-"): value for key, value in options.items()}
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    try:
        ksp.setType(options.get("ksp_type", "preonly"))
        ksp.pc.setType(options.get("pc_type", "none"))
    except PETSc.Error as error:
        words = failures.raised(error).words
        raise ValueError(
            f"This PETSc has no solver for petsc_options={options}. {words}."
        ) from None
    finally:
        ksp.destroy()
    return options


def _is_multiple(entries: Array, others: Array, factor: float) -> bool:
    """Whether each entry is that multiple of its partner, to rounding."""
    # A few entries settle most cases.
    pairs = (entries[::97], others[::97]), (entries, others)
    with np.errstate(all="ignore"):
        return all(np.all(np.abs(a - factor * b) <= SAME * np.abs(a)) for a, b in pairs)


def _factorisation_limit(level: Level) -> float:
    """The dofs from which multigrid is used.

    The thin cells of a fitted mesh cost it hundreds of iterations. They form sheets, though, so
    the more of the mesh they make up, the cheaper is a factorisation.
    """
    if level.fit is None or level.dim < 3:
        return LIMITS[level.dim][1]
    thin = volumes(level.corners[: level.owned]) < THIN * level.diameters[: level.owned] ** 3
    count = max(total(level.comm, thin.sum()), level.cell_count - level.background.cell_count)
    return float(max(LIMITS[3][1], ALL_THIN * (count / level.cell_count) ** 2))


def _factorisation(symmetric: bool, own: bool, dim: int) -> dict[str, Any]:
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if own or not PETSc.Sys.hasExternalPackage("mumps"):
        # Minimum degree fills less than PETSc's dissection, but is slow to find on a large mesh.
        return options | {"pc_factor_mat_ordering_type": "qmd" if own and dim > 1 else "nd"}
    # Minimum fill orders as well as nested dissection in the plane, and far sooner.
    ordering = {"mat_mumps_icntl_7": 2} if dim < 3 else {}
    return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 40} | ordering
