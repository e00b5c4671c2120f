"""Linear solves with PETSc, for a sequence of matrices of one sparsity."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Array
from ..assembly.pattern import Pattern
from ..clock import Clock
from ..elements.space import Space
from ..parallel import total
from . import failures, multigrid
from .choice import SolverChoice
from .failures import Failure, SolverError
from .krylov import REUSE, TIGHT, Krylov, NamedOptions
from .matrices import Assembled, Scales, Unassembled
from .options import can_transpose
from .residuals import Vectors
from .strategy import SLOW_PACE, Strategy, beats_multigrid, cost_of_lu, may_fill_little, worth_of

RTOL = 1e-10  # relative residual at which an iteration stops
FAILED_RESIDUAL = 1e-4  # relative residual above which even the last resort has failed
MOST_PASSES = 40  # of iterative refinement; each halves the residual, so these reach RTOL
SAME = 2e-15  # relative difference of two entries that is rounding
MOST_WAIT = 16  # matrices that are factored anew, after old factors have failed time and again
MULTIGRID_GAIN = 4.0  # a first guess of how far its preconditioned residual is below the error


@dataclass(frozen=True, eq=False, kw_only=True)
class Sparsity:
    """What all of a solver's matrices have in common.

    Attributes:
        space, pattern: Their local dofs and entries.
        fixed: Flags on the local Dirichlet dofs.
        is_symmetric: Whether they are known to be. Otherwise each one is tested.
        coarser: The coarse level for multigrid, if it is not to be that of degree 1.
    """

    space: Space
    pattern: Pattern
    fixed: np.ndarray
    is_symmetric: bool
    coarser: multigrid.Coarser | None = None


class Solver:
    """Solves for the free dofs. Everything is collective over the mesh's ranks.

    The symbolic factorisation is made once, and a numeric one only when the matrix changes by
    more than a factor. On a large space, a factor or a coarse level stays as the preconditioner of
    later matrices, until that costs more than a new one. It is then called stale. If a solve
    fails, the ``Strategy`` says what is tried next. Slow multigrid gives way to a small factor.

    The clock is asked before an LU takes over from multigrid, and while an iteration goes on.

    Attributes:
        is_doubtful: Whether the last solve left a residual that only a singular or an
            ill-conditioned matrix explains.
    """

    def __init__(self, sparsity: Sparsity, choice: SolverChoice, clock: Clock) -> None:
        space = sparsity.space
        self._sparsity = sparsity
        self._space = space
        self._choice = choice
        self._clock = clock
        self._strategy = Strategy.first(choice)
        self._has_weighed_factor = False
        self.is_doubtful = False

        has_levels = choice.multigrid and (space.degree > 1 or sparsity.coarser is not None)
        kind = Unassembled if has_levels else Assembled
        self._matrix: Assembled | Unassembled = kind(space, sparsity.pattern, sparsity.fixed)
        self._vectors = Vectors(space, sparsity.fixed, self._matrix.petsc)
        self._symmetry_probes = None
        if not sparsity.is_symmetric:
            self._symmetry_probes = np.random.default_rng(0).standard_normal((2, space.size))

        # The operator is a multiple of the local matrix, which PETSc holds in some unit.
        self._local: sparse.csr_array | None = None
        self._scales: Scales
        self._unit = 1.0
        self._multiple = 1.0

        self._main: Krylov | None = None
        self._around_factor: Krylov | None = None  # iterates under a stale factor
        self._hierarchy: multigrid.Hierarchy | None = None
        self._options: NamedOptions
        self._of_transpose: Solver | None = None
        self._transpose: sparse.csr_array | None = None

        self._kept_diagonal: Array | None = None  # of the matrix that the preconditioner is for
        self._is_stale = False
        self._wait = 0  # matrices that get a new preconditioner, since a stale one has failed
        self._waited = 0

    def use(self, matrix: sparse.csr_array, scales: Scales) -> None:
        """Make this local matrix the operator."""
        last = self._local
        if matrix is last:
            self._multiple = 1.0
            return
        multiple = scales.unit / self._unit
        is_new = last is None or not _is_multiple(matrix.data, last.data, multiple)
        is_skew = is_new and self._strategy.symmetric and self._is_skew(matrix)
        is_new, is_skew = total(self._space.comm, [is_new, is_skew], MPI.MAX)
        if not is_new:
            self._multiple = multiple
            return
        self._local = matrix
        self._scales = scales
        self._unit = scales.unit
        self._multiple = 1.0
        self._matrix.fill(matrix.data, scales.unit)
        self._transpose = None
        if self._is_stale:  # it has served the last matrix to the end
            self._wait = 0
        self._is_stale = self._main is not None
        self._waited += 1
        if self._around_factor is not None:
            self._around_factor.stale_iterations = 0
        if is_skew:
            self._strategy = replace(self._strategy, symmetric=False)
            self._drop()
        elif self._kept_diagonal is None or self._waited <= self._wait:
            self._renew()

    def solve(
        self,
        load: Array,
        transpose: bool = False,
        rtol: float = RTOL,
        guess: Array | None = None,
        sure: bool = True,
    ) -> Array:
        """The field that vanishes at the fixed dofs and balances ``load`` at the others.

        An iteration starts at ``guess``. ``rtol`` and ``sure`` are as in ``Krylov.improve``.

        Raises:
            SolverError: On all of the mesh's ranks, if no solver is left to try.
        """
        space = self._space
        transpose = transpose and not self._strategy.symmetric
        self.is_doubtful = False
        if transpose and not can_transpose(self._choice.options):
            return self._solve_with_transpose(load / self._multiple, rtol, guess)
        size = self._vectors.set_load(load)
        if not size:
            return np.zeros(space.size)
        self._reconsider()
        scale = size / (self._unit * self._multiple)
        self._vectors.x.array[:] = 0 if guess is None else guess[: space.owned] / scale
        while failure := self._attempt(transpose, rtol, sure) or self._check(transpose, rtol):
            self._fall_back(failure)
            self._vectors.x.set(0)
        return self._vectors.field() * scale

    def random_load(self) -> Array:
        """A load that no singular operator balances, as the user's may happen to be balanced."""
        return np.random.default_rng(0).random(self._space.size)

    def error(self, scales: Scales, residual: Array) -> Array | None:
        """Roughly the error behind such a matrix's residual; ``None`` with no preconditioner."""
        if self._main is None or self._kept_diagonal is None:
            return None
        size = self._vectors.set_load(residual)
        if not size:
            return np.zeros(self._space.size)
        self._main.ksp.pc.apply(self._vectors.b, self._vectors.x)
        scale = self._drift(scales) * size / scales.unit
        return self._vectors.field() * scale

    def admit_factorisation(self, what: str) -> None:
        """Ask the clock whether an LU of the present matrix fits in the time and the memory."""
        self._clock.permit(what, partial(cost_of_lu, self._matrix.petsc, self._space.comm))

    def close(self) -> None:
        """Free the PETSc objects."""
        self._drop()
        if self._of_transpose is not None:
            self._of_transpose.close()
        self._matrix.petsc.destroy()
        self._vectors.close()

    @property
    def _has_levels(self) -> bool:
        return isinstance(self._matrix, Unassembled)

    @property
    def _iterates(self) -> bool:
        """Whether the package's own iteration solves the present matrix."""
        return not self._choice.is_users and (self._strategy.multigrid or self._is_stale)

    def _is_skew(self, matrix: sparse.csr_array) -> bool:
        """Whether this rank's share of a matrix is seen to differ from its transpose."""
        if self._symmetry_probes is None:
            return False
        v, w = self._symmetry_probes
        image = matrix @ v
        return bool(abs(w @ image - v @ (matrix @ w)) > 1e-12 * np.linalg.norm(image))

    def _solve_with_transpose(self, load: Array, rtol: float, guess: Array | None) -> Array:
        """Give the transpose, as a matrix of its own, to a second solver."""
        assert self._local is not None
        if self._of_transpose is None:
            sparsity = replace(self._sparsity, coarser=None)
            self._of_transpose = Solver(sparsity, self._choice, self._clock)
        if self._transpose is None:
            self._transpose = self._local.T.tocsr()  # the sparsity is symmetric
        self._of_transpose.use(self._transpose, self._scales)
        solution = self._of_transpose.solve(load, False, rtol, guess)
        self.is_doubtful = self._of_transpose.is_doubtful
        return solution

    def _drift(self, scales: Scales) -> float:
        """The most by which a matrix is softer than the preconditioner's, by their diagonals."""
        assert self._kept_diagonal is not None
        ratios = self._kept_diagonal / (scales.diagonal() + 1e-100)
        return float(total(self._space.comm, ratios[~self._sparsity.fixed].max(initial=1), MPI.MAX))

    def _reconsider(self) -> None:
        """Factor the matrix, if the solves so far show that iterating is the dearer way."""
        around = self._around_factor
        if around is not None and self._is_stale and around.stale_iterations > around.patience:
            if self._choice.reduced_basis:  # later samples need ever fewer iterations
                self._renew()
            else:
                self._give_up_stale()
        pace = self._main.pace if self._main and self._strategy.multigrid else 0.0
        if pace > SLOW_PACE and not self._has_weighed_factor:
            self._has_weighed_factor = True
            if not may_fill_little(self._space):
                return
            assembled = self._assembled()
            if beats_multigrid(assembled.petsc, self._space.comm, pace):
                self._strategy = replace(self._strategy, multigrid=False)
                self._drop()
                self._take(assembled)
            elif assembled is not self._matrix:
                assembled.petsc.destroy()

    def _attempt(self, transpose: bool, rtol: float, sure: bool) -> Failure | None:
        """Solve, and return the failure that PETSc reports on the first rank that has one."""
        failure = None
        try:
            main = self._main or self._create()
            krylov = self._around_factor if self._is_stale and self._around_factor else main
            if self._iterates:
                drift = self._drift(self._scales) if self._is_stale else None
                krylov.improve(self._vectors.b, self._vectors.x, transpose, rtol, drift, sure)
            else:
                self._solve_as_set(krylov, transpose, rtol)
            if krylov.ksp.getConvergedReason() < 0:
                failure = failures.diverged(krylov.ksp)
            elif self._choice.keeps_preconditioner and not self._is_stale:
                self._kept_diagonal = self._scales.diagonal()
                main.ksp.pc.setReusePreconditioner(not self._has_levels)
                if self._around_factor is not None:
                    self._around_factor.patience = max(REUSE, worth_of(main.ksp.pc))
        except PETSc.Error as error:
            failure = failures.raised(error)
        return next(filter(None, self._space.comm.allgather(failure)), None)

    def _solve_as_set(self, krylov: Krylov, transpose: bool, rtol: float) -> None:
        """Apply a new factor, or the user's solver."""
        if "ksp_rtol" not in self._choice.options:
            krylov.ksp.rtol = RTOL if krylov.ksp.getType() == "preonly" else rtol
        krylov.solve(self._vectors.b, self._vectors.x, transpose)
        if self._strategy.is_last_resort:
            self._refine(krylov, transpose, max(rtol, 100 * RTOL))

    def _refine(self, krylov: Krylov, transpose: bool, rtol: float) -> None:
        """Solve again for what is left, as a user's tolerance may be too loose for the bar."""
        last = np.inf
        load = self._vectors.b.norm()
        for _ in range(MOST_PASSES):
            if krylov.ksp.getConvergedReason() < 0:
                return
            left = self._vectors.residual(self._matrix.petsc, transpose)
            if not rtol * load < left < last / 2 or self._is_rounding(left, transpose):
                return
            last = left
            correction = self._vectors.x.duplicate()
            try:
                correction.set(0)
                self._vectors.r.scale(1 / left)  # or an absolute tolerance would be met at once
                krylov.solve(self._vectors.r, correction, transpose)
                self._vectors.x.axpy(-left, correction)
            finally:
                correction.destroy()

    def _is_rounding(self, left: float, transpose: bool) -> bool:
        assert self._local is not None
        return left <= self._vectors.rounding(self._local, self._unit, transpose)

    def _check(self, transpose: bool, rtol: float) -> Failure | None:
        """The failure that the answer's residual shows, if any."""
        assert self._main is not None
        if self._iterates and rtol > TIGHT:  # a small error may have a large residual
            return (
                None if np.isfinite(self._vectors.x.norm()) else Failure("the answer is not finite")
            )
        left = self._vectors.residual(self._matrix.petsc, transpose)
        load = self._vectors.b.norm()
        is_direct = not (self._iterates or self._choice.is_users)
        tolerated = 100 * (RTOL if is_direct else max(rtol, RTOL))
        if self._strategy.is_last_resort and not self._is_stale:
            tolerated = max(tolerated, FAILED_RESIDUAL)
        if left <= tolerated * load:
            return None
        if self._is_rounding(left, transpose):
            self.is_doubtful = left > FAILED_RESIDUAL * load
            return None
        solver = failures.described(self._main.ksp)
        return Failure(f"{solver} left a relative residual of {left / load:.1g}")

    def _fall_back(self, failure: Failure) -> None:
        """Go on to a new preconditioner if it was stale, and otherwise to the next strategy."""
        if self._is_stale and not failure.memory:
            self._give_up_stale()
            return
        following = self._strategy.after(failure)
        if following is None:
            raise SolverError(failure)
        leaves_multigrid = self._strategy.multigrid and not following.multigrid
        self._strategy = following
        self._drop()
        if leaves_multigrid:
            self._take(self._assembled())
            self.admit_factorisation("the factorisation that multigrid gave way to")

    def _assembled(self) -> Assembled:
        """The matrix with the ranks' shares summed, as a factorisation needs."""
        if isinstance(self._matrix, Assembled):
            return self._matrix
        assert self._local is not None
        assembled = Assembled(self._space, self._sparsity.pattern, self._sparsity.fixed)
        assembled.fill(self._local.data, self._unit)
        return assembled

    def _take(self, matrix: Assembled) -> None:
        """Go on with this form of the matrix."""
        if matrix is not self._matrix:
            self._matrix.petsc.destroy()
            self._matrix = matrix

    def _give_up_stale(self) -> None:
        """Renew the preconditioner, for this matrix and for ever more of the next ones."""
        self._wait = min(2 * self._wait + 1, MOST_WAIT)
        self._waited = 0
        self._renew()

    def _renew(self) -> None:
        """Have the next solve make the preconditioner for the present matrix."""
        self._is_stale = False
        self._kept_diagonal = None
        if self._has_levels:
            self._drop()
        elif self._main is not None:
            self._main.ksp.pc.setReusePreconditioner(False)

    def _create(self) -> Krylov:
        """Make the KSP of the present strategy."""
        multigrid = self._strategy.multigrid
        ask_clock = partial(self._clock.permit, "the next iterations")
        ksp = PETSc.KSP().create(self._space.comm)
        ksp.setOperators(self._matrix.petsc)
        self._options = NamedOptions(ksp)
        self._options.add(self._default_options(ksp) | dict(self._choice.options))
        self._main = Krylov(ksp, MULTIGRID_GAIN if multigrid else 1.0, ask_clock)
        ksp.setFromOptions()
        self._main.watch()
        if self._choice.keeps_preconditioner and not multigrid:
            around = PETSc.KSP().create(self._space.comm)
            around.setPC(ksp.pc)
            self._around_factor = Krylov(around, 1.0, ask_clock)
            self._around_factor.watch()
        return self._main

    def _default_options(self, ksp: Any) -> dict[str, Any]:
        """The package's options for a new KSP, which gets multigrid's levels if it needs them."""
        space = self._space
        strategy = self._strategy
        matrix = self._matrix
        if self._choice.is_users:
            preconditioner = self._choice.options.get("pc_type", "lu")
            return strategy.defaults_for_user(space, matrix.petsc, preconditioner)
        if not strategy.multigrid:
            return strategy.direct_options(space, space.size_global)
        ksp.setComputeEigenvalues(True)
        if isinstance(matrix, Assembled):
            return strategy.krylov_options() | multigrid.algebraic(matrix.petsc, space)
        if self._hierarchy is None:
            sparsity = self._sparsity
            self._hierarchy = multigrid.Hierarchy(space, sparsity.fixed, sparsity.coarser)
        direct = partial(strategy.direct_options, space)
        return strategy.krylov_options() | self._hierarchy.configure(ksp.pc, matrix.local, direct)

    def _drop(self) -> None:
        """Free the KSPs."""
        if self._main is not None:
            self._options.close()
        for krylov in filter(None, (self._main, self._around_factor)):
            krylov.close()
        self._main = None
        self._around_factor = None
        self._kept_diagonal = None
        self._is_stale = False


def _is_multiple(entries: Array, others: Array, factor: float) -> bool:
    """Whether each entry is that multiple of its partner, to rounding."""
    # A few entries settle most cases.
    pairs = (entries[::97], others[::97]), (entries, others)
    with np.errstate(all="ignore"):
        return all(np.all(np.abs(a - factor * b) <= SAME * np.abs(a)) for a, b in pairs)
