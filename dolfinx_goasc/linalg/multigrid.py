"""The preconditioner for large problems: the degree drops to 2 and 1, and GAMG may do the rest."""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..elements.space import Space, interpolation, lagrange
from . import matrices

SMALL = {1: np.inf, 2: 20_000, 3: 10_000}  # coarse nodes up to which a factor beats GAMG
# What smoothing damps, over the largest eigenvalue. Later matrices may exceed that.
SPECTRUM = 0.1, 1.2
STEPS = 6  # of the iteration that estimates that eigenvalue

Coarser = tuple[Space, sparse.csr_array]  # a space, and the local matrix that embeds it


class Hierarchy:
    """The levels below a space: one that is given, or lower degrees. Collective over its ranks."""

    def __init__(self, space: Space, fixed: np.ndarray, given: Coarser | None) -> None:
        self._spaces = [space]
        self._lifts = []
        shape = (space.bs,) if space.bs > 1 else ()
        for degree in [1] if given or space.degree == 2 else [2, 1]:
            coarse = given[0] if given else lagrange(space.level, degree, shape)
            entries = (given[1] if given else interpolation(coarse, space, None, space.bs)).tocoo()
            rows, columns = entries.coords
            # A coarse function is fixed if it does not vanish on the Dirichlet boundary. It then
            # keeps to the fixed dofs, so that these stay uncoupled.
            visits = np.bincount(columns[fixed[rows]], minlength=coarse.size)
            fixed_below = coarse.summed(visits.astype(float)) > 0
            keep = fixed[rows] == fixed_below[columns]
            kept = entries.data[keep], (rows[keep], columns[keep])
            self._lifts.append(sparse.csr_array(kept, entries.shape))
            self._spaces.append(coarse)
            space = coarse
            fixed = fixed_below

    def configure(
        self, pc: Any, local: sparse.csr_array, direct: Callable[[int], dict[str, Any]]
    ) -> dict[str, Any]:
        """Attach the levels to ``pc``, and return its options.

        The finest level follows any later change of the operator. The others stay as they are.

        Args:
            pc: A PETSc preconditioner whose operator is set.
            local: This rank's share of that operator.
            direct: Gives the options of a factorisation of so many dofs.
        """
        operator = pc.getOperators()[0]
        count = len(self._lifts)
        pc.setType("mg")
        pc.setMGLevels(count + 1)
        pc.getMGSmoother(count).setOperators(operator)
        # More steps cost as much per digit, and more for each estimate of an error.
        options = {"mg_levels_pc_type": "jacobi", "mg_levels_ksp_max_it": 1}
        for k, lift, (fine, coarse) in zip(
            range(count, 0, -1), self._lifts, pairwise(self._spaces), strict=True
        ):
            largest = _largest_eigenvalue(pc.getMGSmoother(k).getOperators()[0])
            ends = ",".join(str(share * largest) for share in SPECTRUM)
            options[f"mg_levels_{k}_ksp_chebyshev_eigenvalues"] = ends
            local = lift.T.tocsr() @ (local @ lift)
            local.sort_indices()
            prolongation = matrices.summed(fine, coarse, lift[: fine.owned])
            if k > 1:
                coarse_operator = matrices.unsummed(coarse, coarse, local)
            else:  # the coarsest level is factored
                coarse_operator = matrices.summed(coarse, coarse, local)
            pc.setMGInterpolation(k, prolongation)
            pc.getMGSmoother(k - 1).setOperators(coarse_operator)
            prolongation.destroy()
            coarse_operator.destroy()
        below = direct(coarse.size_global)
        if coarse.size_global > coarse.bs * SMALL[coarse.level.dim]:
            below = algebraic(pc.getMGCoarseSolve().getOperators()[0], coarse)
        return options | {f"mg_coarse_{key}": value for key, value in below.items()}


def algebraic(matrix: Any, space: Space) -> dict[str, Any]:
    """GAMG's options. It is given the translations and rotations of a vector unknown."""
    x = space.coordinates[: space.owned // space.bs]
    bs = space.bs
    if bs == x.shape[1] > 1:
        motions = [np.tile(row, (len(x), 1)) for row in np.eye(bs)]
        for i, j in combinations(range(bs), 2):
            motions.append(np.outer(x[:, i], np.eye(bs)[j]) - np.outer(x[:, j], np.eye(bs)[i]))
        vectors: list[Any] = []
        for motion in motions:
            vector = matrix.createVecRight()
            vector.array[:] = motion.ravel()
            for other in vectors:
                vector.axpy(-vector.dot(other), other)
            vector.normalize()
            vectors.append(vector)
        modes = PETSc.NullSpace().create(vectors=vectors, comm=space.comm)
        matrix.setNearNullSpace(modes)
        for item in (modes, *vectors):
            item.destroy()
    return {"pc_type": "gamg"}


def _largest_eigenvalue(matrix: Any) -> float:
    """About that of the matrix over its diagonal, in modulus."""
    ksp = PETSc.KSP().create(matrix.comm)
    (x, b) = matrix.createVecs()
    try:
        ksp.setOperators(matrix)
        ksp.pc.setType("jacobi")
        ksp.setComputeEigenvalues(True)
        ksp.setTolerances(rtol=1e-12, max_it=STEPS)
        b.array[:] = np.random.default_rng(matrix.comm.rank).standard_normal(b.local_size)
        ksp.solve(b, x)
        return float(np.abs(ksp.computeEigenvalues()).max(initial=1))
    finally:
        for item in (ksp, x, b):
            item.destroy()
