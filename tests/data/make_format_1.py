"""Write the sample files of format version 1, which every later release must load and resume.

Once that version is released, these files must not be made again.
"""

from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc

METHODS = {"default": None, "bprs": goasc.BPRS()}


def path(method):
    return Path(__file__).with_name(f"format_1_{method}.goasc")


def problem_and_goal(comm):
    msh = mesh.create_unit_square(comm, 4, 4)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1), name="k")
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])
    return problem, problem.u * ufl.dx


if __name__ == "__main__":
    for name, method in METHODS.items():
        result = goasc.solve(*problem_and_goal(MPI.COMM_WORLD), rtol=0.05, method=method)
        result.save(path(name))
