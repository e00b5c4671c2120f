"""Wrote format_1_gap.goasc under release 0.1, and must not write it again.

The law's mean lies in a gap. That release put the grid's centre there.
"""

from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc

PATH = Path(__file__).with_name("format_1_gap.goasc")
LAW = stats.rv_histogram(([1, 0, 1.5], [1, 2, 5, 6]), density=False)


def problem_and_goal(comm):
    msh = mesh.create_unit_square(comm, 4, 4)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = goasc.RandomVariable(msh, LAW) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])
    return problem, problem.u * ufl.dx


if __name__ == "__main__":
    goasc.solve(*problem_and_goal(MPI.COMM_WORLD), max_iterations=2).save(PATH)
