"""The expected value of u near a point in a square with a slit.

    -div(exp(h) grad u) = 1,   u = 0 on the boundary,

where h is affine in four uniform random variables, and so the coefficient is not.

Setup 2 of Bespalov, Praetorius, Round and Savinov, arXiv:2406.05028. Try --help.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import ufl
from dolfinx import fem

import dolfinx_goasc as goasc

KNOWN = 0.05386988976  # from a program without collocation: see docs/gallery/index.md
flags = common.parse(__doc__, atol=1e-6, published_atol=1e-4)

msh = goasc.slit_square(flags.mesh_comm)
V = fem.functionspace(msh, ("Lagrange", flags.degree))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

# Any UFL function of a random field is a valid coefficient.
k = ufl.exp(goasc.fourier_field(msh, terms=4))
a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = goasc.Problem(a, v * ufl.dx, bcs=[goasc.Dirichlet(0.0)])

# A true point value is unbounded on H1, so u is averaged with a smooth bump. The first mesh need
# not resolve the bump.
goal = goasc.point_value(problem.u, (0.4, -0.5), radius=0.15)

result = goasc.solve(problem, goal, **flags.options)
common.say(result)
common.compare(result, KNOWN, "mean point value", flags)
