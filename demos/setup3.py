"""The second moment of an average of u, far from the load.

    -div(k grad u) = div(f),   u = 0 on the boundary of the unit square,

where f is (1, 0) on the lower left triangle and zero elsewhere, and k is affine in four uniform
random variables. The solution is rough in one corner, and the dual solution in the opposite one.

Setup 3 of Bespalov, Praetorius, Round and Savinov, arXiv:2406.05028. Try --help.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import ufl
from dolfinx import fem

import dolfinx_goasc as goasc

KNOWN = 0.000317602372  # from a program without collocation: see docs/gallery/index.md
flags = common.parse(__doc__, atol=1e-8, published_atol=1e-4)

msh = goasc.unit_square(flags.mesh_comm)
V = fem.functionspace(msh, ("Lagrange", flags.degree))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

k = goasc.fourier_field(msh, terms=4)
a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = -ufl.conditional(x[0] + x[1] < 0.5, 1, 0) * v.dx(0) * ufl.dx
problem = goasc.Problem(a, L, bcs=[goasc.Dirichlet(0.0)])

# integral() turns a functional into a UFL scalar, which can be squared. The dual problem's load is
# the goal's derivative, and the package derives it. The upper right triangle has area 1/8.
average = goasc.integral(ufl.conditional(x[0] + x[1] > 1.5, 8, 0) * problem.u * ufl.dx)
goal = 100 * average**2

result = goasc.solve(problem, goal, **flags.options)
common.say(result)
common.compare(result, KNOWN, "second moment", flags)
