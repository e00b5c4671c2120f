"""What one would write without the package: a loop over LinearProblem on a fixed mesh."""

import time

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import cases
import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from report import COMM

from dolfinx_goasc.sparse_grid import Axis, SparseGrid, multi_index

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def plain_loop(problem, goal, points):
    """The goal at the points, and the seconds of the loop alone, with no compiling or set-up."""
    V = problem.u.function_space
    V.mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    return at_points(problem, goal, [fem.dirichletbc(0.0, dofs, V)], points)


def at_points(problem, goal, bcs, points):
    """The same under these conditions."""
    (y,) = problem.a.constants()
    plain = LinearProblem(
        problem.a,
        problem.L,
        u=problem.u,
        bcs=bcs,
        petsc_options_prefix="plain",
        petsc_options=CHOLESKY,
    )
    goal, values, start = fem.form(goal), [], time.perf_counter()
    for point in points:
        y.value[:] = point
        plain.solve()
        values.append(fem.assemble_scalar(goal))
    return np.array(values), time.perf_counter() - start


def on_uniform_mesh(refinements, points, weights):
    """Setup 1 with cubic elements: the relative error of this rule's value, and the seconds."""
    msh = cases.l_shape(COMM)
    for _ in range(refinements):
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
    problem, goal, exact = cases.setup1(COMM, msh=msh)
    values, seconds = plain_loop(problem, goal, points)
    return abs(weights @ values / exact - 1), seconds


def gauss_sparse_grid(budget, costs=(1, 2, 3, 3)):
    """An anisotropic Gauss rule for setup 1, whose costs were tuned with the answer known."""
    levels = [nu for nu in np.ndindex(*[budget + 1] * 4) if np.dot(nu, costs) <= budget]
    grid = SparseGrid([Axis(cases.UNIFORM, "leja")] * 4, map(multi_index, levels))
    points, weights = grid.gauss_rule()
    points, merged = np.unique(points.round(14) + 0.0, axis=0, return_inverse=True)
    return points, np.bincount(merged, weights)
