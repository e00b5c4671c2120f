"""The expected average of u over a window in an L-shaped domain.

    -div(k grad u) = 1,   u = 0 on the boundary,

where k is affine in four uniform random variables. The mesh is refined at the re-entrant corner
and round the window, because errors there reach the goal.

Setup 1 of Bespalov, Praetorius, Round and Savinov, arXiv:2406.05028. Try --help.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import ufl
from dolfinx import fem

import dolfinx_goasc as goasc

KNOWN = 0.124120702  # from a program without collocation: see docs/gallery/index.md
flags = common.parse(__doc__, atol=1e-6, published_atol=1e-4)

# The mesh and the space are plain DOLFINx. They are only where the adaptive run starts.
msh = goasc.l_shape(flags.mesh_comm)
V = fem.functionspace(msh, ("Lagrange", flags.degree))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

# The random coefficient is a UFL expression, so the forms are written as usual, and only once.
k = goasc.fourier_field(msh, terms=4)
a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = goasc.Problem(a, v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])

# The goal is a functional of problem.u. The window (0.25, 0.75)² has area 1/4.
inside = ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25)
goal = ufl.conditional(inside, 4, 0) * problem.u * ufl.dx

result = goasc.solve(problem, goal, **flags.options)
common.say(result)
common.compare(result, KNOWN, "mean window average", flags)
