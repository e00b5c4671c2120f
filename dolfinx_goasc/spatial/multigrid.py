"""The preconditioner for large problems: smoothing, and a coarse level of degree 1."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..elements.space import Space, interpolation, lagrange
from . import matrices

SMALL = {1: np.inf, 2: 1_000_000, 3: 10_000}  # coarse nodes up to which a factor beats GAMG
SMOOTHING = 2  # Chebyshev steps. From one to three cost about the same per digit.
SPECTRUM = 0.1, 1.2  # what they damp, over the largest eigenvalue; later matrices may exceed that
STEPS = 8  # of the iteration that estimates that eigenvalue

Coarser = tuple[Space, sparse.csr_array]  # a space, and the local matrix that embeds it


def of_degree_one(space: Space) -> Coarser:
    """The coarse level of a space of higher degree. Collective over the mesh's ranks."""
    linear = lagrange(space.level, 1, tuple(space.dolfinx.value_shape))
    return linear, interpolation(linear, space, components=space.bs)


class TwoLevels:
    """Construction and ``configure`` are collective over the mesh's ranks."""

    def __init__(self, space: Space, fixed: np.ndarray, coarser: Coarser) -> None:
        self._space, (self._coarse, embedding) = space, coarser
        entries = embedding.tocoo()
        rows, columns, at_vertex = entries.row, entries.col, entries.data > 1 - 1e-9
        fixed_vertices = np.zeros(self._coarse.size, dtype=bool)
        fixed_vertices[columns[at_vertex]] = fixed[rows[at_vertex]]
        # Dirichlet dofs stay uncoupled on the coarse level too.
        keep = at_vertex | ~(fixed[rows] | fixed_vertices[columns])
        self._lift = sparse.csr_array(
            (entries.data[keep], (rows[keep], columns[keep])), entries.shape
        )

    def configure(
        self, pc: Any, local: sparse.csr_array, direct: Callable[[int], dict[str, Any]]
    ) -> dict[str, Any]:
        """Attach the levels to ``pc``, and return its options.

        The smoother follows any later change of the operator. The coarse level stays as it is.

        Args:
            pc: A PETSc preconditioner whose operator is set.
            local: This rank's share of that operator.
            direct: Gives the options of a factorisation of so many dofs.
        """
        space, coarse, operator = self._space, self._coarse, pc.getOperators()[0]
        lift = matrices.summed(space, coarse, self._lift[: space.owned])
        galerkin = matrices.summed(coarse, coarse, self._lift.T.tocsr() @ (local @ self._lift))
        below = direct(coarse.size_global)
        if coarse.size_global > coarse.bs * SMALL[space.level.dim]:
            below = algebraic(galerkin, coarse)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, lift)
        pc.getMGSmoother(1).setOperators(operator)
        pc.getMGCoarseSolve().setOperators(galerkin)
        for item in (lift, galerkin):
            item.destroy()
        ends = np.multiply(SPECTRUM, _largest_eigenvalue(operator))
        smoother = {"pc_type": "jacobi", "ksp_max_it": SMOOTHING}
        smoother["ksp_chebyshev_eigenvalues"] = ",".join(map(str, ends))
        options = {f"mg_levels_{key}": value for key, value in smoother.items()}
        return options | {f"mg_coarse_{key}": value for key, value in below.items()}


def algebraic(matrix: Any, space: Space) -> dict[str, Any]:
    """GAMG's options. It is given the translations and rotations of a vector unknown."""
    x, bs = space.coordinates[: space.owned // space.bs], space.bs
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
    ksp, (x, b) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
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
