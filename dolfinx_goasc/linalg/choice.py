"""Which way of solving suits a space. ``choose_solver`` is the only place that decides it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..elements.space import Space
from ..meshes.simplices import volumes
from ..parallel import total
from .blocks import vector_and_scalar
from .options import chooses_solver

# Dofs at which the next solver becomes the faster one, by dimension: PETSc's own
# factorisation, then MUMPS, then multigrid.
LIMITS = {1: (10**9, 10**9), 2: (8_000, 3_000_000), 3: (300, 8_000)}
ALL_THIN = 750_000  # the last, if nearly all cells came from fitting
LINEAR = 100_000  # or in the plane at degree 1, which multigrid suits best
SADDLE = {1: np.inf, 2: 1_000_000, 3: 15_000}  # or a field split
SPARE = 40  # per cent of MUMPS's forecast
SMALL_PIVOT = 1e-6  # curl-curl has such on each gradient, and to delay them would fill the factor
THIN = 0.005  # volume over diameter³; a regular tetrahedron has 0.12
LARGE = {1: np.inf, 2: 20_000, 3: 2_500}  # dofs from which a solve profits from earlier ones
SMALL = {1: 20_000, 2: 6_000, 3: 2_500}  # dofs up to which a batch is faster, by dimension
DISTRIBUTED = 3  # times as many on several ranks, where a single solve waits for messages


@dataclass(frozen=True, kw_only=True)
class SolverChoice:
    """How the systems on one space are solved.

    Attributes:
        options: The user's PETSc options, which override the package's.
        is_users: Whether those name a solver, which then replaces all of the package's.
        multigrid: Whether multigrid is tried before a factorisation.
        field_split: Whether that is tried before one, on a vector part and a scalar one.
        equilibrates: Whether rows and columns are scaled first, as parts with their own units need.
        keeps_preconditioner: Whether one matrix's factor or coarse levels serve later matrices.
        reduced_basis: Whether a solution is first sought in the span of earlier ones.
        batches: Whether many systems are assembled together, and each is solved on one rank.
        batches_on_one_rank: The same if the mesh lay on one rank, which forecasts of cost assume.
    """

    options: Mapping[str, Any]
    is_users: bool
    multigrid: bool
    field_split: bool
    equilibrates: bool
    keeps_preconditioner: bool
    reduced_basis: bool
    batches: bool
    batches_on_one_rank: bool


def choose_solver(space: Space, options: Mapping[str, Any], is_regular: bool) -> SolverChoice:
    """The choice for a space. Collective over its ranks.

    Args:
        space: That of the unknown.
        options: The user's PETSc options.
        is_regular: Whether each sample is one regular system, whose matrix can be trusted.
    """
    dofs = space.size_global
    is_users = chooses_solver(options)
    beyond_factorisation = dofs > _factorisation_limit(space)
    has_shortcuts = is_regular and space.is_lagrange and not is_users
    batch_limit = SMALL[space.level.dim] if has_shortcuts else 0
    return SolverChoice(
        options=options,
        is_users=is_users,
        multigrid=beyond_factorisation and not is_users,
        field_split=splits_fields(space.dolfinx.ufl_element(), space.level.dim, dofs)
        and not is_users,
        equilibrates=not space.is_lagrange,
        keeps_preconditioner=is_large(space) and not is_users,
        reduced_basis=is_large(space) and has_shortcuts,
        batches=dofs <= batch_limit * min(space.comm.size, DISTRIBUTED),
        batches_on_one_rank=dofs <= batch_limit,
    )


def splits_fields(element: Any, dim: int, dofs: float) -> bool:
    """Whether so many dofs of a UFL element are solved under a field split."""
    return vector_and_scalar(element) is not None and dofs > SADDLE[dim]


def is_large(space: Space) -> bool:
    """Whether a solve on this space can profit from earlier ones."""
    return bool(space.size_global > LARGE[space.level.dim])


def factorisation(
    space: Space, dofs: int, *, symmetric: bool, pivoted: bool, room: int
) -> dict[str, Any]:
    """The options of a direct solver for so many dofs, on the mesh of this space.

    MUMPS gets ``room`` times the usual spare workspace.
    """
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    dim = space.level.dim
    is_small = dofs <= LIMITS[dim][0] and space.comm.size == 1
    by_petsc = is_small and space.is_lagrange and not pivoted
    if by_petsc or not PETSc.Sys.hasExternalPackage("mumps"):
        # Minimum degree fills less than PETSc's dissection, but is slow to find on a large mesh.
        options["pc_factor_mat_ordering_type"] = "qmd" if by_petsc and dim > 1 else "nd"
        return options
    options["pc_factor_mat_solver_type"] = "mumps"
    options["mat_mumps_icntl_14"] = SPARE * room
    if len(space.parts) == 1 and not space.is_lagrange:
        options["mat_mumps_cntl_1"] = SMALL_PIVOT
    if dim < 3:  # minimum fill orders as well as nested dissection in the plane, and far sooner
        options["mat_mumps_icntl_7"] = 2
    return options


def _factorisation_limit(space: Space) -> float:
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
