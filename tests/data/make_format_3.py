"""Made format_3_default.goasc, which must not be made again: it stands for users' files.

The run samples on several levels, and has correlated variables and a piecewise axis.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc

PATH = Path(__file__).parent / "format_3_default.goasc"
# The mean load, times that of 1 / k, times the integral of u for a load of sin(3 x).
EXACT = 1.5 * (1.25 + np.arcsin(0.5) / (2 * np.pi)) * ((1 - np.cos(3)) / 27 - np.sin(3) / 18)


def problem_and_goal(comm):
    msh = mesh.create_unit_interval(comm, 3)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    y = goasc.RandomVariable(msh, stats.norm(), correlation=[[1, 0.5], [0.5, 1]], name="y")
    load = goasc.RandomVariable(msh, stats.randint(1, 3), name="load")
    k = ufl.conditional(ufl.min_value(y[0], y[1]) > 0, 0.5, 1)
    a, L = k * u.dx(0) * v.dx(0) * ufl.dx, load * ufl.sin(3 * x[0]) * v * ufl.dx
    problem = goasc.Problem(a, L, bcs=[goasc.Dirichlet(0.0)])
    return problem, problem.u * ufl.dx


if __name__ == "__main__":
    goasc.solve(*problem_and_goal(MPI.COMM_WORLD), rtol=3e-3).save(PATH)
