"""Made format_4_default.goasc, which must not be made again: it stands for users' files.

It is the checkpoint of a mean, a spread and a probability. The first two rest by its end.
"""

from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc

PATH = Path(__file__).parent / "format_4_default.goasc"
SAG = stats.lognorm(0.4, scale=1 / 12)
EXACT = {"mean": SAG.mean(), "std": SAG.std(), "risk": SAG.sf(0.25)}


def problem_and_goals(comm):
    msh = mesh.create_unit_interval(comm, 3)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    load = goasc.RandomVariable(msh, stats.lognorm(0.4), name="load")
    a, L = u.dx(0) * v.dx(0) * ufl.dx, load * v * ufl.dx
    problem = goasc.Problem(a, L, bcs=[goasc.Dirichlet(0.0)])
    sag = goasc.integral(problem.u * ufl.dx)
    return problem, {"mean": sag, "std": goasc.std(sag), "risk": goasc.probability(sag > 0.25)}


if __name__ == "__main__":
    goasc.solve(*problem_and_goals(MPI.COMM_WORLD), rtol=2e-2, checkpoint=PATH)
