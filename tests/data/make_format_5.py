"""Made format_5_default.goasc, which must not be made again: it stands for users' files.

It is the checkpoint of a sampled mean, whose run raised the degree of a linear space.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc

PATH = Path(__file__).parent / "format_5_default.goasc"
EXACT = np.sqrt(12 / np.pi) / np.pi**4


def problem_and_goal(comm):
    msh = mesh.create_unit_square(comm, 4, 4)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    y = goasc.RandomVariable(msh, stats.norm(), size=6, name="y")
    load = abs(sum(y[i] for i in range(6))) * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) / 2
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, load * v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])
    return problem, problem.u * ufl.dx


if __name__ == "__main__":
    goasc.solve(*problem_and_goal(MPI.COMM_WORLD), rtol=1e-2, checkpoint=PATH)
