"""Made format_8_given_mesh.goasc, which must not be made again: it stands for users' files.

It is a checkpoint of ``refine=False`` on quadrilaterals. Run as ``python -m data.make_format_8``.
"""

from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc

PATH = Path(__file__).parent / "format_8_given_mesh.goasc"


def problem_and_goal(comm):
    msh = mesh.create_unit_square(comm, 3, 3, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("P", 2))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    k = goasc.RandomVariable(msh, stats.uniform(1, 1))
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, v * ufl.dx, [goasc.Dirichlet(0.0)])
    return problem, problem.u * ufl.dx


if __name__ == "__main__":
    goasc.solve(*problem_and_goal(MPI.COMM_WORLD), rtol=1e-3, refine=False, checkpoint=PATH)
