"""Write the sample file of format version 2, which has a caveat and a background mesh.

Once that version is released, this file must not be made again.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc

PATH = Path(__file__).with_name("format_2_default.goasc")


def problem_and_goal(comm):
    msh = mesh.create_unit_square(comm, 6, 6)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    f = fem.Function(V)
    f.interpolate(lambda p: np.exp(p[0] + p[1]))
    k = ufl.conditional(x[0] < 0.27, goasc.RandomVariable(msh, stats.uniform(1, 1), name="k"), 1)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, f * v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])
    return problem, problem.u * ufl.dx


if __name__ == "__main__":
    goasc.solve(*problem_and_goal(MPI.COMM_WORLD), rtol=0.1).save(PATH)
