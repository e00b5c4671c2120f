"""Made format_6_default.goasc, which must not be made again: it stands for users' files.

It is the checkpoint of a mixed problem with a flux, on curved quadrilaterals.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from scipy.integrate import quad

import dolfinx_goasc as goasc

PATH = Path(__file__).parent / "format_6_default.goasc"
# The head is exp(x) cos(y) on the arch 0 < y - x (1 - x) < 1, and the flux is k times its gradient.
EXACT = 1.5 * quad(lambda x: np.exp(x) * (np.sin(1 + x - x * x) - np.sin(x - x * x)), 0, 1)[0]


def problem_and_goal(comm, partitioner=None):
    nodes = [(0, 0), (1, 0), (0, 1), (1, 1), (0.5, 0), (0, 0.5), (1, 0.5), (0.5, 1), (0.5, 0.5)]
    x = np.array([(s, t + s * (1 - s)) for s, t in nodes])[: 9 * (comm.rank == 0)]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,)))
    msh = mesh.create_mesh(comm, np.arange(len(x)).reshape(-1, 9), domain, x, partitioner)
    parts = [basix.ufl.element(name, "quadrilateral", p) for name, p in [("RTCF", 2), ("DQ", 1)]]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (s, u), (t, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1), name="k")
    a = (ufl.dot(s, t) / k + u * ufl.div(t) + ufl.div(s) * v) * ufl.dx
    x = ufl.SpatialCoordinate(msh)
    head = ufl.exp(x[0]) * ufl.cos(x[1])
    problem = goasc.Problem(a, head * ufl.dot(t, ufl.FacetNormal(msh)) * ufl.ds)
    return problem, problem.u[0] * ufl.dx


if __name__ == "__main__":
    goasc.solve(*problem_and_goal(MPI.COMM_WORLD), rtol=1e-2, checkpoint=PATH)
