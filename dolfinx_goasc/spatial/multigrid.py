"""The preconditioner for large problems: the degree drops to 1, and GAMG does the rest."""

from itertools import combinations
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..elements.space import Space, interpolation, lagrange

SMALL = 10_000  # degree-1 dofs up to which a factorisation beats GAMG


def configure(pc: Any, space: Space, fixed: np.ndarray, direct: dict[str, Any]) -> dict[str, Any]:
    """Attach the hierarchy to ``pc``, and return its options. Collective over the mesh's ranks.

    Args:
        pc: A PETSc preconditioner whose operator is set.
        space: The operator's space.
        fixed: The flags of its Dirichlet dofs.
        direct: The options of a factorisation, for a small coarsest level.
    """
    if space.degree == 1:
        _attach_rigid_motions(pc.getOperators()[0], space, fixed)
        return {"pc_type": "gamg"}
    linear = lagrange(space.level, 1, tuple(space.dolfinx.value_shape))
    entries = interpolation(linear, space, components=space.bs).tocoo()
    rows, columns, at_vertex = entries.row, entries.col, entries.data > 1 - 1e-9
    fixed_vertices = np.zeros(linear.size, dtype=bool)
    fixed_vertices[columns[at_vertex]] = fixed[rows[at_vertex]]
    # Dirichlet dofs stay uncoupled on the coarse level too.
    keep = (rows < space.owned) & (at_vertex | ~(fixed[rows] | fixed_vertices[columns]))
    sizes = (space.owned, None), (linear.owned, None)
    lift = sparse_matrix(
        space, sizes, space.global_dofs[rows[keep]], linear.global_dofs[columns[keep]]
    )
    lift.setValuesCOO(entries.data[keep])
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, lift)
    coarse = direct
    if linear.size_global > SMALL:
        coarse = {"pc_type": "gamg"}
        _attach_rigid_motions(lift, linear, fixed_vertices)
    pc.setAttr("lift", lift)
    options = {"pc_mg_galerkin": "both", "mg_levels_pc_type": "jacobi", "mg_levels_ksp_max_it": 3}
    return options | {f"mg_coarse_{key}": value for key, value in coarse.items()}


def sparse_matrix(space: Space, sizes: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    """A PETSc matrix that takes its entries as a list, at these global rows and columns."""
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes(sizes, bsize=space.bs)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    return matrix


def _attach_rigid_motions(matrix: Any, space: Space, fixed: np.ndarray) -> None:
    """Give GAMG the translations and rotations of a vector unknown."""
    x, bs = space.coordinates[: space.owned // space.bs], space.bs
    if bs != x.shape[1] or bs == 1:
        return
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
