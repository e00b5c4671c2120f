"""The iteration for a flow, a mixed Poisson problem or a nearly incompressible solid.

The matrix is [A B; B' C], with a vector part and a scalar one. GMRES runs under PETSc's field
split, in the upper triangular form [Â B; 0 Ŝ], where Ŝ stands for C - B' A⁻¹ B.

- For a velocity or a displacement, Â is a cycle of multigrid. B' A⁻¹ B is then like the scalar's
  mass matrix over the viscosity, and each cell takes its weight from B' diag(A)⁻¹ B.
- For a flux in H(div), Â is the diagonal of A, and that product itself is in Ŝ.

An incomplete LU inverts Ŝ, or a cycle of GAMG if it is like a Laplacian. If the iteration fails, a
factorisation takes over for good.
"""

from functools import partial

from mpi4py import MPI

import basix
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Array
from ..clock import Clock
from ..parallel import total
from . import matrices
from .blocks import Blocks
from .choice import SolverChoice
from .equilibration import Equilibrated
from .krylov import TIGHT, Krylov, NamedOptions
from .matrices import Scales
from .multigrid import Hierarchy
from .recycling import Recycling
from .solver import RTOL, Sparsity
from .strategy import Strategy

MOST_ITERATIONS = 400
RESTART = 80
SMOOTHING = 2  # steps before and after each coarser level
PASSES = 2  # under a high contrast, the residual that GMRES sees drifts from the true one
GAIN = 10.0  # a first guess of how far the preconditioned residual is below the error
DIFFUSIVE = 0.7  # of its trace: a Laplacian's entries sum to less, and a mass matrix's to more


class SaddleSolver:
    """As a ``Solver``. Everything is collective over the mesh's ranks.

    Attributes:
        iterations: Those of the last solve.
    """

    def __init__(self, sparsity: Sparsity, choice: SolverChoice, clock: Clock) -> None:
        self._sparsity = sparsity
        self._choice = choice
        self._clock = clock
        self._blocks = Blocks(sparsity.space, sparsity.pattern, sparsity.fixed)
        self._x, self._b = self._blocks.vectors()
        self._earlier = {side: Recycling(sparsity.space.comm) for side in (False, True)}
        self._given: tuple[sparse.csr_array, Scales] | None = None
        self._hierarchy: Hierarchy | None = None
        self._krylov: Krylov | None = None
        self._options: NamedOptions
        self._is_stale = False
        self._direct: Equilibrated | None = None
        self.iterations = 0

    @property
    def is_doubtful(self) -> bool:
        """As for a ``Solver``. Only a factorisation can be."""
        return self._direct is not None and self._direct.is_doubtful

    def use(self, matrix: sparse.csr_array, scales: Scales) -> None:
        """Make this local matrix the operator."""
        if self._direct is not None:
            self._direct.use(matrix, scales)
        elif self._given is None or matrix is not self._given[0]:
            self._given = matrix, scales
            self._is_stale = self._krylov is not None
            self._fill()

    def solve(
        self,
        load: Array,
        transpose: bool = False,
        rtol: float = RTOL,
        guess: Array | None = None,
        sure: bool = True,
    ) -> Array:
        """As ``Solver.solve``. It starts from the earlier solutions, and needs no ``guess``."""
        while self._direct is None:
            field = self._iterated(load, transpose and not self._sparsity.is_symmetric, rtol, sure)
            if field is not None:
                return field
            self._fall_back()
        return self._direct.solve(load, transpose, rtol, guess, sure)

    def random_load(self) -> Array:
        """A load that is of the same size in both parts."""
        if self._direct is not None:
            return self._direct.random_load()
        return self._blocks.in_units(np.random.default_rng(0).random(self._sparsity.space.size))

    def error(self, scales: Scales, residual: Array) -> None:
        """The preconditioner is too rough to guess an error."""
        return None

    def close(self) -> None:
        """Free the PETSc objects."""
        self._drop()
        self._blocks.close()
        for vector in (self._x, self._b):
            vector.destroy()
        if self._direct is not None:
            self._direct.close()

    def _fill(self) -> None:
        """The units stay with the preconditioner."""
        assert self._given is not None
        self._blocks.fill(self._given[0].data, keeps_units=self._is_stale)
        for earlier in self._earlier.values():
            earlier.forget_images()

    def _iterated(self, load: Array, transpose: bool, rtol: float, sure: bool) -> Array | None:
        """The solution, or ``None`` if the iteration fails."""
        blocks = self._blocks
        comm = self._sparsity.space.comm
        side = blocks.right_side(load, transpose)
        size = total(comm, np.abs(side).max(initial=0), MPI.MAX)
        if not size:
            return np.zeros_like(load)
        if not (blocks.is_sound and size < np.inf):
            return None
        side /= size
        earlier = self._earlier[transpose]
        times = partial(blocks.times, transpose=transpose)
        self._b.array[:] = side
        self._x.array[:] = earlier.guess(side, times)
        self.iterations = 0
        for _ in range(PASSES):
            if not self._improve(transpose, rtol, sure):
                return None
            x = np.array(self._x.array_r)
            left, whole = total(comm, [np.sum((side - times(x)) ** 2), side @ side])
            # A small error may have a large residual.
            if np.isfinite(left) and (rtol > TIGHT or left <= (100 * rtol) ** 2 * whole):
                break
        else:
            return None
        if self.iterations:
            earlier.add(x)
        return size * blocks.field(x, transpose)

    def _improve(self, transpose: bool, rtol: float, sure: bool) -> bool:
        """Iterate, and say whether PETSc reports success on all ranks."""
        try:
            krylov = self._krylov or self._create()
            krylov.improve(self._b, self._x, transpose, rtol, 1.0 if self._is_stale else None, sure)
            has_converged = krylov.ksp.getConvergedReason() > 0
            self.iterations += krylov.ksp.its
        except PETSc.Error:
            has_converged = False
        return bool(total(self._sparsity.space.comm, has_converged, MPI.MIN))

    def _fall_back(self) -> None:
        """Go on to a new preconditioner if it was stale, and otherwise to a factorisation."""
        assert self._given is not None
        self._drop()
        if self._is_stale:
            self._is_stale = False
            self._fill()
            return
        self._blocks.close()
        self._direct = Equilibrated(self._sparsity, self._choice, self._clock)
        self._direct.use(*self._given)
        self._direct.admit_factorisation("the factorisation that the field split gave way to")

    def _create(self) -> Krylov:
        """Make the KSP, with a preconditioner for the present matrix."""
        blocks = self._blocks
        ksp = PETSc.KSP().create(self._sparsity.space.comm)
        self._krylov = Krylov(ksp, GAIN, partial(self._clock.permit, "the next iterations"))
        self._options = NamedOptions(ksp)
        ksp.setOperators(blocks.petsc)
        ksp.setComputeEigenvalues(True)
        schur = self._schur()
        is_like_mass = blocks.vector.is_lagrange and not _is_diffusive(schur)
        outer = {
            "ksp_type": "gmres",
            "ksp_max_it": MOST_ITERATIONS,
            "ksp_gmres_restart": RESTART,
            "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "upper",
            "fieldsplit_vector_ksp_type": "preonly",
            "fieldsplit_vector_pc_type": "jacobi",
            "fieldsplit_scalar_ksp_type": "preonly",
            "fieldsplit_scalar_pc_use_amat": False,  # which would apply the true complement
            "fieldsplit_scalar_pc_type": "bjacobi" if is_like_mass else "gamg",
        }
        self._options.add(outer | dict(self._choice.options))
        ksp.setFromOptions()
        self._krylov.watch()
        ksp.pc.setFieldSplitIS(*zip(("vector", "scalar"), blocks.index_sets(), strict=True))
        ksp.pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
        schur.destroy()
        ksp.pc.setUp()
        if blocks.vector.is_lagrange:
            self._attach_multigrid(ksp.pc.getFieldSplitSubKSP()[0])
        ksp.pc.setReusePreconditioner(True)
        return self._krylov

    def _attach_multigrid(self, inner: PETSc.KSP) -> None:
        blocks = self._blocks
        if self._hierarchy is None:
            self._hierarchy = Hierarchy(blocks.vector, blocks.fixed[0], None)
        is_symmetric = self._sparsity.is_symmetric
        strategy = Strategy(multigrid=True, is_last_resort=False, room=1, symmetric=is_symmetric)
        direct = partial(strategy.direct_options, blocks.vector)
        options = self._hierarchy.configure(inner.pc, blocks.local[0, 0], direct)
        options |= {"pc_type": "mg", "mg_levels_ksp_max_it": SMOOTHING}
        self._options.add({f"fieldsplit_vector_{key}": value for key, value in options.items()})
        inner.setFromOptions()

    def _schur(self) -> PETSc.Mat:
        """Ŝ. The blocks are scaled so that it is positive."""
        blocks = self._blocks
        scalar = blocks.scalar
        if blocks.vector.is_lagrange:
            return matrices.summed(scalar, scalar, blocks.local[1, 1] + self._weighted_mass())
        lower = matrices.summed(scalar, blocks.vector, blocks.local[1, 0])
        upper = matrices.summed(blocks.vector, scalar, blocks.local[0, 1])
        factors = upper.createVecLeft()
        factors.array[:] = -1 / blocks.diagonal()[: blocks.vector.owned]
        upper.diagonalScale(factors)
        product = lower.matMult(upper)
        schur = matrices.summed(scalar, scalar, blocks.local[1, 1])
        schur.axpy(1.0, product)
        for item in (lower, upper, factors, product):
            item.destroy()
        return schur

    def _weighted_mass(self) -> sparse.csr_array:
        """This rank's share of the mass matrix whose diagonal is like that of B' A⁻¹ B."""
        blocks = self._blocks
        scalar = blocks.scalar
        element = scalar.parts[0].element
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        table = element.tabulate(0, points)[0, :, :, 0]
        reference = table.T * weights @ table
        dofs = scalar.nodes[: scalar.level.owned]
        shares = np.broadcast_to(reference.diagonal(), dofs.shape)
        plain = scalar.summed(np.bincount(dofs.ravel(), shares.ravel(), scalar.size).astype(float))
        diagonal = np.abs(blocks.diagonal())
        of_cells = blocks.vector.of_cells(np.arange(len(dofs)))
        usual, bare = (
            np.abs(blocks.schur_diagonal(each))[dofs].sum(axis=1) / plain[dofs].sum(axis=1)
            for each in (diagonal, np.ones_like(diagonal))
        )
        # A dof between two materials has the softer one's size, which must not spread.
        by_cell = np.minimum(usual, bare / diagonal[of_cells].min(axis=1))
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
        entries = by_cell[:, None, None] * reference
        entries[blocks.fixed[1][rows] | blocks.fixed[1][columns]] = 0
        arrays = entries.ravel(), (rows.ravel(), columns.ravel())
        return sparse.csr_array(arrays, shape=(scalar.size, scalar.size))

    def _drop(self) -> None:
        """Free the KSP."""
        if self._krylov is not None:
            self._options.close()
            self._krylov.close()
        self._krylov = None


def _is_diffusive(matrix: PETSc.Mat) -> bool:
    sums = matrix.getRowSum()
    diagonal = matrix.getDiagonal()
    is_diffusive = abs(sums.sum()) < DIFFUSIVE * abs(diagonal.sum())
    for vector in (sums, diagonal):
        vector.destroy()
    return bool(is_diffusive)
