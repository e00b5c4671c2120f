"""Eight cookies of uncertain conductivity in an oven, on a Gmsh mesh with physical groups.

    -div(k grad u) = 100 on the central square and 0 elsewhere,   u = 0 on the boundary,

where k is 1 + y_n on the n-th disc and 1 between the discs. The goal is the integral of u over the
central square. The problem and its mean are UM-Bridge's "cookies" benchmark for forward
uncertainty quantification. This demo needs the gmsh package. Try --help.
"""

import itertools

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import gmsh
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh
from matplotlib.patches import Circle, Rectangle
from scipy import stats

import dolfinx_goasc as goasc

PUBLISHED = 0.064202367  # from a mesh that does not follow the discs, so expect four decimals
CENTRES = [c for c in itertools.product((0.2, 0.5, 0.8), repeat=2) if c != (0.5, 0.5)]
RADIUS = 0.13
HEATER, AIR, WALL = 9, 10, 11  # physical groups; the cookies are 1 to 8
flags = common.parse(__doc__, atol=5e-5)


def draw_oven():
    """Mesh the oven in Gmsh's current model, with curved cells that follow the discs."""
    occ = gmsh.model.occ
    inner = [(2, occ.addDisk(x, y, 0, RADIUS, RADIUS)) for x, y in CENTRES]
    inner.append((2, occ.addRectangle(0.4, 0.4, 0, 0.2, 0.2)))
    surfaces, _ = occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], inner)
    occ.synchronize()
    air = [surface for surface in surfaces if surface not in inner]
    for group, (_, surface) in enumerate([*inner, *air], start=1):
        gmsh.model.addPhysicalGroup(2, [surface], group)
    wall = [curve for _, curve in gmsh.model.getBoundary(surfaces, oriented=False)]
    gmsh.model.addPhysicalGroup(1, wall, WALL)
    # Refinement keeps the cells' shape, so a polygon would never become a disc. Cubic cells follow
    # a circle closely even on a coarse mesh, and the run refines where it must.
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.06)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(3)


gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if flags.mesh_comm.rank == 0:
    draw_oven()
oven = model_to_mesh(gmsh.model, flags.mesh_comm, rank=0, gdim=2)
gmsh.finalize()

# The tags are used as in any DOLFINx script, and follow the mesh through refinement.
msh, dx = oven.mesh, ufl.Measure("dx", oven.mesh, subdomain_data=oven.cell_tags)
V = fem.functionspace(msh, ("Lagrange", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

stiffness = ufl.inner(ufl.grad(u), ufl.grad(v))
a = stiffness * dx((HEATER, AIR))
for group, centre in enumerate(CENTRES, start=1):
    y = goasc.RandomVariable(msh, stats.uniform(-0.99, 0.79), name=f"cookie at {centre}")
    a += (1 + y) * stiffness * dx(group)
cold = goasc.Dirichlet(0.0, oven.facet_tags.find(WALL))
problem = goasc.Problem(a, 100 * v * dx(HEATER), bcs=[cold])

result = goasc.solve(problem, problem.u * dx(HEATER), **flags.options)
common.say(result)
common.say(f"Published value {PUBLISHED}, distance {abs(result.value - PUBLISHED):.2e}")

figure = common.overview(result, goasc.plot.standard_deviation, "temperature", "heat in the centre")
mesh_axes, field_axes = figure.axes[:2]
for centre in CENTRES:
    mesh_axes.add_patch(Circle(centre, RADIUS, color="#e69f00", alpha=0.5, zorder=0))
    field_axes.add_patch(Circle(centre, RADIUS, fill=False, color="white"))
mesh_axes.add_patch(Rectangle((0.4, 0.4), 0.2, 0.2, color="#d55e00", alpha=0.5, zorder=0))
common.save(figure, flags)
