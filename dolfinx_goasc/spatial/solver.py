"""Linear solves with PETSc, for a sequence of matrices of one sparsity."""

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import count
from timeit import repeat
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..assembly.assembler import Assembler
from ..assembly.pattern import absolute_product
from ..elements.space import Space
from ..parallel import Permit, total
from ..sparse_grid.polynomials import Array
from . import failures, multigrid, routes
from .failures import Failure, SolverError
from .krylov import TIGHT, Krylov
from .matrices import Assembled, Scales, Unassembled
from .options import can_transpose, chooses_solver

ACCURACY = 1e-10  # relative residual at which an iteration stops
FAILED_RESIDUAL = 1e-4  # relative residual above which even the last resort has failed
EPSILON = float(np.finfo(float).eps)
STABLE = 10.0  # on ε |A| |x|: sound factorisations left residuals of 0.1 to 0.7 times that
MOST_PASSES = 40  # of iterative refinement; each halves the residual, so these reach ACCURACY
SAME = 2e-15  # relative difference of two entries that is rounding
MOST_ITERATIONS, INDEFINITE_ITERATIONS = 1000, 200
MOST_WAIT = 16  # matrices that are factored anew, after old factors have failed time and again
MORE_ROOM, MOST_ROOM = 5, 125  # times MUMPS's spare workspace: for another try, and at most
EFFICIENCY = 0.5  # a large factorisation's flops per second, over a dense product's

_prefixes = (f"goasc{k}_" for k in count())


class Solver:
    """Solves for the free dofs. Everything is collective over the mesh's ranks.

    The symbolic factorisation is made once, and a numeric one only when the matrix changes by
    more than a factor. On a large space, a factor or a coarse level stays as the preconditioner of
    later matrices, until that costs more than a new one. If a fast solver fails, a pivoted LU takes
    over.

    Args:
        space, operator, fixed: The matrices' space, assembler and Dirichlet flags.
        options: The user's PETSc options, which override the package's.
        permit: Asked before an LU takes over from multigrid, and while an iteration goes on. What
            it raises ends the solve.
        coarser: The coarse level for multigrid, if it is not to be that of degree 1.

    Attributes:
        is_doubtful: Whether the last solve left a residual that only a singular or an
            ill-conditioned matrix explains.
    """

    def __init__(
        self,
        space: Space,
        operator: Assembler,
        fixed: np.ndarray,
        options: Mapping[str, Any],
        permit: Permit,
        coarser: multigrid.Coarser | None = None,
    ) -> None:
        self._space = space
        self._pattern = operator.pattern
        self._fixed = fixed
        self._operator = operator
        self._user_chooses = chooses_solver(options)
        self._options = options
        self._permit = permit
        self._coarser = coarser
        self._multigrid = (
            space.size_global > routes.factorisation_limit(space) and not self._user_chooses
        )
        kind = Unassembled if self._multigrid and (space.degree > 1 or coarser) else Assembled
        self._matrix: Assembled | Unassembled = kind(space, self._pattern, fixed)
        self._x, self._b = self._matrix.petsc.createVecs()
        self._r = self._b.duplicate()
        # Two fields that test each matrix for symmetry, unless the form shows it.
        draw = np.random.default_rng(0).standard_normal
        self._probes = None if operator.is_symmetric else draw((2, space.size))
        # The operator is a multiple of this matrix, which PETSc holds in some unit.
        self._local: sparse.csr_array | None = None
        self._scales: Scales
        self._unit = 1.0
        self._multiple = 1.0
        self._main: Krylov | None = None
        self._around_factor: Krylov | None = None
        self._of_transpose: Solver | None = None
        self._transpose: sparse.csr_array | None = None
        self.is_doubtful = False
        self._keys: dict[str, Any] = {}
        self._symmetric = True
        self._definite = True
        self._cautious = False
        self._diagonal: Array | None = None  # of the matrix that a kept preconditioner is for
        self._stale = False
        self._wait = 0
        self._waited = 0
        self._room = 1 if space.is_lagrange else MORE_ROOM  # a zero diagonal delays many pivots

    def use(self, matrix: sparse.csr_array, scales: Scales) -> None:
        """Make this local matrix the operator."""
        comm = self._space.comm
        last = self._local
        if matrix is last:
            self._multiple = 1.0
            return
        unit = scales.unit
        changed = last is None or not _is_multiple(matrix.data, last.data, unit / self._unit)
        skew = False
        if self._symmetric and changed and self._probes is not None:
            (v, w) = self._probes
            (av, aw) = (matrix @ own for own in self._probes)
            skew = abs(w @ av - v @ aw) > 1e-12 * np.linalg.norm(av)
        changed, skew = total(comm, [changed, skew], MPI.MAX)
        if not changed:
            self._multiple = unit / self._unit
            return
        self._local = matrix
        self._scales = scales
        self._unit = unit
        self._multiple = 1.0
        self._matrix.fill(matrix.data, unit)
        self._transpose = None
        self._stale = self._main is not None
        self._waited = self._waited + 1
        if skew:
            self._symmetric = False
            self._drop()
        elif self._diagonal is None or self._waited <= self._wait:
            self._renew()

    def solve(
        self,
        load: Array,
        transpose: bool = False,
        accuracy: float = ACCURACY,
        guess: Array | None = None,
        sure: bool = True,
    ) -> Array:
        """The field that vanishes at the fixed dofs and balances ``load`` at the others.

        An iteration starts at ``guess``. ``accuracy`` and ``sure`` are as in ``Krylov.improve``.

        Raises:
            SolverError: On all of the mesh's ranks, if no solver is left to try.
        """
        space = self._space
        transpose = transpose and not self._symmetric
        self.is_doubtful = False
        if transpose and not can_transpose(self._options):
            return self._solve_with_transpose(load / self._multiple, accuracy, guess)
        if not (size := self._take(load)):
            return np.zeros(space.size)
        scale = size / (self._unit * self._multiple)
        self._x.array[:] = 0 if guess is None else guess[: space.owned] / scale
        asked = transpose, accuracy
        while failure := self._attempt(*asked, sure) or self._check(*asked):
            self._fall_back(failure)
            self._x.set(0)
        self._wait *= not self._stale
        return space.field(self._x.array_r) * scale

    def random_load(self) -> Array:
        """One that no singular operator balances, as the user's may happen to be balanced."""
        return np.random.default_rng(0).random(self._space.size)

    def error(self, scales: Scales, residual: Array) -> Array | None:
        """Roughly the error behind such a matrix's residual; ``None`` with no preconditioner."""
        if self._main is None or self._diagonal is None:
            return None
        if not (size := self._take(residual)):
            return np.zeros(self._space.size)
        self._main.ksp.pc.apply(self._b, self._x)
        scale = self._drift(scales) * size / scales.unit
        return self._space.field(self._x.array_r) * scale

    def close(self) -> None:
        """Free the PETSc objects."""
        self._drop()
        if self._of_transpose is not None:
            self._of_transpose.close()
        for item in (self._matrix.petsc, self._x, self._b, self._r):
            item.destroy()

    @property
    def _last_resort(self) -> bool:
        return self._cautious or self._user_chooses

    @property
    def _has_levels(self) -> bool:
        return isinstance(self._matrix, Unassembled)

    @property
    def _iterates(self) -> bool:
        """Whether the package's own iteration solves the present matrix."""
        return not self._user_chooses and (self._multigrid or self._stale)

    @cached_property
    def _levels(self) -> multigrid.Hierarchy:
        return multigrid.Hierarchy(self._space, self._fixed, self._coarser)

    def _solve_with_transpose(self, load: Array, accuracy: float, guess: Array | None) -> Array:
        """Give the transpose, as a matrix of its own, to a second solver."""
        assert self._local is not None
        if self._of_transpose is None:
            system = self._space, self._operator, self._fixed
            self._of_transpose = Solver(*system, self._options, self._permit)
        if self._transpose is None:
            self._transpose = self._local.T.tocsr()  # the sparsity is symmetric
        self._of_transpose.use(self._transpose, self._scales)
        field = self._of_transpose.solve(load, False, accuracy, guess)
        self.is_doubtful = self._of_transpose.is_doubtful
        return field

    def _take(self, load: Array) -> float:
        """Make a load the right-hand side, over its size, which is returned."""
        self._b.array[:] = np.where(self._fixed, 0, self._space.summed(load))[: self._space.owned]
        if size := self._b.norm(PETSc.NormType.INFINITY):
            self._b.array[:] /= size  # the reciprocal of a denormal size would overflow
        return float(size)

    def _drift(self, scales: Scales) -> float:
        """The most by which a matrix is softer than the preconditioner's, by their diagonals."""
        assert self._diagonal is not None
        ratios = self._diagonal / (scales.diagonal + 1e-100)
        return float(total(self._space.comm, ratios[~self._fixed].max(initial=1), MPI.MAX))

    def _attempt(self, transpose: bool, accuracy: float, sure: bool) -> Failure | None:
        """Solve, and return the failure that PETSc reports on the first rank that has one."""
        try:
            main = self._main or self._create()
            own = self._around_factor if self._stale and self._around_factor else main
            if self._iterates:
                drift = self._drift(self._scales) if self._stale else None
                own.improve(self._b, self._x, transpose, accuracy, drift, sure)
            else:
                if "ksp_rtol" not in self._options:
                    own.ksp.rtol = ACCURACY if own.ksp.getType() == "preonly" else accuracy
                own.solve(self._b, self._x, transpose)
                if self._last_resort:
                    self._refine(own, transpose, max(accuracy, 100 * ACCURACY))
            failure = failures.diverged(own.ksp) if own.ksp.getConvergedReason() < 0 else None
            if routes.is_large(self._space, self._options) and not (failure or self._stale):
                self._diagonal = self._scales.diagonal
                main.ksp.pc.setReusePreconditioner(not self._has_levels)
        except PETSc.Error as error:
            failure = failures.raised(error)
        return next(filter(None, self._space.comm.allgather(failure)), None)

    def _refine(self, krylov: Krylov, transpose: bool, accuracy: float) -> None:
        """Solve again for what is left, as a user's tolerance may be too loose for the bar."""
        last = np.inf
        load = self._b.norm()
        for _ in range(MOST_PASSES):
            if krylov.ksp.getConvergedReason() < 0:
                return
            left = self._residual(transpose)
            if not accuracy * load < left < last / 2 or self._is_rounding(left, transpose):
                return
            last = left
            correction = self._x.duplicate()
            try:
                correction.set(0)
                self._r.scale(1 / left)  # or an absolute tolerance would be met at once
                krylov.solve(self._r, correction, transpose)
                self._x.axpy(-left, correction)
            finally:
                correction.destroy()

    def _residual(self, transpose: bool) -> float:
        """Put A x - b into its vector, and return its norm."""
        matrix = self._matrix.petsc
        (matrix.multTranspose if transpose else matrix.mult)(self._x, self._r)
        self._r.axpy(-1, self._b)
        return float(self._r.norm())

    def _is_rounding(self, left: float, transpose: bool) -> bool:
        """Whether no solver could leave a residual far below this, which is about ε |A| |x|."""
        assert self._local is not None
        space = self._space
        matrix = self._local.T.tocsr() if transpose else self._local
        with np.errstate(all="ignore"):
            terms = space.summed(absolute_product(matrix, space.field(self._x.array_r)))
            terms = np.where(self._fixed, 0, terms / self._unit)[: space.owned]
            size = np.sqrt(total(space.comm, terms @ terms))
        return bool(left <= STABLE * EPSILON * size < np.inf)

    def _check(self, transpose: bool, accuracy: float) -> Failure | None:
        """The failure that the answer's residual shows, if any."""
        assert self._main is not None
        if self._iterates and accuracy > TIGHT:  # a small error may have a large residual
            return None if np.isfinite(self._x.norm()) else Failure("the answer is not finite")
        left = self._residual(transpose)
        load = self._b.norm()
        exact = not (self._iterates or self._user_chooses)
        tolerated = 100 * (ACCURACY if exact else max(accuracy, ACCURACY))
        if self._last_resort and not self._stale:
            tolerated = max(tolerated, FAILED_RESIDUAL)
        if left <= tolerated * load:
            return None
        if self._is_rounding(left, transpose):
            self.is_doubtful = left > FAILED_RESIDUAL * load
            return None
        solver = failures.described(self._main.ksp)
        return Failure(f"{solver} left a relative residual of {left / load:.1g}")

    def _fall_back(self, failure: Failure) -> None:
        """Go on to a new preconditioner, then from CG to GMRES, then to a pivoted LU."""
        if failure.cramped and self._room < MOST_ROOM:
            self._room *= MORE_ROOM
            return self._drop()
        if failure.memory or (self._last_resort and not self._stale):
            raise SolverError(failure)
        if self._stale:
            self._wait = min(2 * self._wait + 1, MOST_WAIT)
            self._waited = 0
            return self._renew()
        self._drop()
        if failure.indefinite and self._definite and self._iterates:
            self._definite = False
            return
        if self._has_levels:
            assert self._local is not None
            unassembled = self._matrix
            self._matrix = Assembled(self._space, self._pattern, self._fixed)
            unassembled.petsc.destroy()
            self._matrix.fill(self._local.data, self._unit)
        costly = self._multigrid
        self._cautious = True
        self._multigrid = False
        if costly:
            self._permit("the factorisation that multigrid gave way to", self._cost_of_lu)

    def _renew(self) -> None:
        """Have the next solve make the preconditioner for the present matrix."""
        self._stale = False
        self._diagonal = None
        if self._has_levels:
            self._drop()
        elif self._main is not None:
            self._main.ksp.pc.setReusePreconditioner(False)

    def _cost_of_lu(self) -> tuple[float, float]:
        """Seconds, and bytes per rank, by MUMPS's analysis; zeros if there is no MUMPS."""
        if not PETSc.Sys.hasExternalPackage("mumps"):
            return 0.0, 0.0
        pc = PETSc.PC().create(self._space.comm)
        block = np.ones((300, 300))
        try:
            pc.setOperators(self._matrix.petsc)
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
        speed = 2 * len(block) ** 3 / min(repeat(lambda: block @ block, number=1, repeat=3))
        return flops / (EFFICIENCY * total(self._space.comm, speed)), 1e6 * megabytes

    def _create(self) -> Krylov:
        space = self._space
        matrix = self._matrix
        pivoted = self._last_resort
        ksp = PETSc.KSP().create(space.comm)
        clock = partial(self._permit, "the next iterations", _free)
        ksp.setOperators(matrix.petsc)
        ksp.setOptionsPrefix(next(_prefixes))
        kind = self._symmetric and not pivoted, pivoted, self._room
        direct = partial(routes.factorisation, space, *kind)
        options = direct(space.size_global)
        if self._user_chooses:
            preconditioner = self._options.get("pc_type", "lu")
            if preconditioner == "gamg" and space.is_lagrange:
                options = multigrid.algebraic(matrix.petsc, space)
            elif preconditioner not in ("lu", "cholesky"):
                options = {}
            options["ksp_type"] = "gmres"
        if self._multigrid:
            options = {"ksp_type": "cg" if self._symmetric and self._definite else "gmres"}
            options["ksp_max_it"] = MOST_ITERATIONS if self._definite else INDEFINITE_ITERATIONS
            options["ksp_norm_type"] = "unpreconditioned"
            ksp.setComputeEigenvalues(True)
            if isinstance(matrix, Unassembled):
                options |= self._levels.configure(ksp.pc, matrix.local, direct)
            else:
                options |= multigrid.algebraic(matrix.petsc, space)
        self._keys = options | dict(self._options)
        database = PETSc.Options(ksp.getOptionsPrefix())
        for key, value in self._keys.items():
            database[key] = value
        self._main = Krylov(ksp, 1.0 + 3 * self._multigrid, clock)
        ksp.setFromOptions()
        self._main.watch()
        if routes.is_large(space, self._options) and not self._multigrid:
            around = PETSc.KSP().create(space.comm)
            around.setPC(ksp.pc)
            self._around_factor = Krylov(around, 1.0, clock)
            self._around_factor.watch()
        return self._main

    def _drop(self) -> None:
        if self._main is not None:
            # Inner solvers read their options late, so these must live as long as the KSP.
            database = PETSc.Options(self._main.ksp.getOptionsPrefix())
            for key in self._keys:
                del database[key]
        for own in filter(None, (self._main, self._around_factor)):
            own.close()
        self._main = self._around_factor = self._diagonal = None
        self._stale = False


def _is_multiple(entries: Array, others: Array, factor: float) -> bool:
    """Whether each entry is that multiple of its partner, to rounding."""
    # A few entries settle most cases.
    pairs = (entries[::97], others[::97]), (entries, others)
    with np.errstate(all="ignore"):
        return all(np.all(np.abs(a - factor * b) <= SAME * np.abs(a)) for a, b in pairs)


def _free() -> tuple[float, float]:
    return 0.0, 0.0
