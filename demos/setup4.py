"""A nonlinear convection term, with ten random variables.

    -div(exp(h) grad u) = 1,   u = 0 on the boundary of an L-shaped domain,

where h is affine in ten uniform random variables of falling weight. The grid spends its points on
those that matter.

Setup 4 of Bespalov, Praetorius, Round and Savinov, arXiv:2406.05028. Try --help.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import ufl
from dolfinx import fem

import dolfinx_goasc as goasc

KNOWN = -0.002478116179  # from a program without collocation: see docs/gallery/index.md
flags = common.parse(__doc__, atol=1e-7, published_atol=1e-4)

msh = goasc.l_shape(flags.mesh_comm)
V = fem.functionspace(msh, ("Lagrange", flags.degree))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

k = ufl.exp(goasc.fourier_field(msh, terms=10))
a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = goasc.Problem(a, v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])

# The integrand may be nonlinear in u and its gradient. This is the average of u (1, 1)·grad u over
# the upper right triangle, which has area 1/2.
w = problem.u
goal = ufl.conditional(x[0] + x[1] > 1, 2, 0) * w * (w.dx(0) + w.dx(1)) * ufl.dx

result = goasc.solve(problem, goal, **flags.options)
common.say(result)
common.compare(result, KNOWN, "mean convection term", flags)
