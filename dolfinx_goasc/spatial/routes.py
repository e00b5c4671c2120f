"""Which linear solver suits a space of some size."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..elements.space import Space
from ..meshes.simplices import volumes
from ..parallel import total
from .options import chooses_solver

# Dofs at which the next solver becomes the faster one, by dimension: PETSc's own
# factorisation, then MUMPS, then multigrid.
LIMITS = {1: (10**9, 10**9), 2: (8_000, 3_000_000), 3: (300, 8_000)}
ALL_THIN = 750_000  # the last, if nearly all cells came from fitting
LINEAR = 100_000  # or in the plane at degree 1, which multigrid suits best
SPARE = 40  # per cent of MUMPS's forecast
SMALL_PIVOT = 1e-6  # curl-curl has such on each gradient, and to delay them would fill the factor
THIN = 0.005  # volume over diameter³; a regular tetrahedron has 0.12
LARGE = {1: np.inf, 2: 20_000, 3: 2_500}  # dofs from which a solve profits from earlier ones


def is_large(space: Space, options: Mapping[str, Any]) -> bool:
    """Whether solves on this space iterate from earlier ones. A user's solver rules that out."""
    return bool(space.size_global > LARGE[space.level.dim] and not chooses_solver(options))


def factorisation_limit(space: Space) -> float:
    """The dofs from which multigrid is used.

    The thin cells of a fitted mesh cost it hundreds of iterations. They form sheets, though, so
    the more of the mesh they make up, the cheaper is a factorisation.
    """
    level = space.level
    if not space.is_lagrange:  # these would each need a multigrid of their own
        return np.inf
    if level.dim == 2 and space.degree == 1 and level.background is level:
        return min(LINEAR, LIMITS[2][1])
    if level.fit is None or level.dim < 3:
        return LIMITS[level.dim][1]
    thin = volumes(level.corners[: level.owned]) < THIN * level.diameters[: level.owned] ** 3
    count = max(total(level.comm, thin.sum()), level.cell_count - level.background.cell_count)
    return float(max(LIMITS[3][1], ALL_THIN * (count / level.cell_count) ** 2))


def factorisation(
    space: Space, symmetric: bool, pivoted: bool, room: int, dofs: int
) -> dict[str, Any]:
    """The options of a direct solver for so many dofs, on the mesh of this space.

    MUMPS gets ``room`` times the usual spare workspace.
    """
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    dim = space.level.dim
    own = dofs <= LIMITS[dim][0] and space.comm.size == 1 and space.is_lagrange and not pivoted
    if own or not PETSc.Sys.hasExternalPackage("mumps"):
        # Minimum degree fills less than PETSc's dissection, but is slow to find on a large mesh.
        return options | {"pc_factor_mat_ordering_type": "qmd" if own and dim > 1 else "nd"}
    # Minimum fill orders as well as nested dissection in the plane, and far sooner.
    ordering = {"mat_mumps_icntl_7": 2} if dim < 3 else {}
    options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": SPARE * room}
    if len(space.parts) == 1 and not space.is_lagrange:
        options["mat_mumps_cntl_1"] = SMALL_PIVOT
    return options | ordering
