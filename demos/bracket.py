"""The sag of an aluminium shelf bracket whose material and load are uncertain.

Linear elasticity in 3D, in millimetres and newtons. The back of the L-shaped bracket is fixed to a
wall, and a weight rests on the end of its arm. The goal is how far that end sinks. Try --help.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_goasc as goasc

REACH, WIDTH, HEIGHT, THICKNESS, SEAT = 80, 30, 50, 10, 20  # the weight rests on the last 20 mm
flags = common.parse(__doc__, atol=1e-2)

# Cut the bracket out of a block of 10 mm cubes. The run refines it where it must.
size = np.array([REACH, WIDTH, HEIGHT])
block = mesh.create_box(flags.mesh_comm, [(0, 0, 0), size], size // THICKNESS)
back = mesh.locate_entities(block, 3, lambda p: p[0] < THICKNESS + 0.1)
arm = mesh.locate_entities(block, 3, lambda p: p[2] > HEIGHT - THICKNESS - 0.1)
msh = mesh.create_submesh(block, 3, np.union1d(back, arm))[0]
wall = mesh.locate_entities_boundary(msh, 2, lambda p: np.isclose(p[0], 0))
seat = mesh.locate_entities_boundary(
    msh, 2, lambda p: np.isclose(p[2], HEIGHT) & (p[0] > REACH - SEAT - 0.1)
)
on_seat = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, seat, 1))(1)

# Any continuous SciPy law will do, bounded or not.
young = goasc.RandomVariable(msh, stats.lognorm(0.05, scale=70e3), name="Young's modulus")
poisson = goasc.RandomVariable(msh, stats.uniform(0.3, 0.06), name="Poisson's ratio")
weight = goasc.RandomVariable(msh, stats.gamma(100, scale=5), name="weight")  # 500 ± 50 N


def stress(w):
    strain = ufl.sym(ufl.grad(w))
    swelling = poisson / (1 - 2 * poisson) * ufl.tr(strain) * ufl.Identity(3)
    return young / (1 + poisson) * (strain + swelling)


V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
L = -weight / (SEAT * WIDTH) * v[2] * on_seat
problem = goasc.Problem(a, L, bcs=[goasc.Dirichlet((0.0, 0.0, 0.0), wall)])
sag = -problem.u[2] / (SEAT * WIDTH) * on_seat

result = goasc.solve(problem, sag, **flags.options)
common.say(result)
limit = np.quantile(result.surrogate.sample(100_000, rng=0), 0.99)
common.say(f"One bracket in a hundred sags by more than {limit:.2f} mm")

goasc.write_fields(result, flags.output / "bracket.vtu")
common.say(f"Wrote {flags.output / 'bracket.vtu'} for ParaView")
figure = common.overview(result, goasc.plot.mean, "displacement (mm)", "sag (mm)")
common.save(figure, flags)
