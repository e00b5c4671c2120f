"""The drag on a cylinder in a channel, with uncertain viscosity and inflow, on a curved Gmsh mesh.

    -nu Δu + (u · grad) u + grad p = 0,   div u = 0,

with a parabolic inflow of peak U, no slip on the walls and the cylinder, and a free outflow. At
nu = 0.001 and U = 0.3 this is Schäfer and Turek's benchmark 2D-1, which --benchmark solves. This
demo needs the gmsh package. Try --help.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import basix.ufl
import common
import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh
from scipy import stats
from ufl import div, dot, grad, inner

import dolfinx_goasc as goasc

PUBLISHED = 5.57953523  # the benchmark's drag coefficient
LENGTH, HEIGHT, DIAMETER = 2.2, 0.41, 0.1
INLET, WALLS, CYLINDER = 1, 2, 3  # physical groups
flags = common.parse(__doc__, atol=5e-4, benchmark="fix the viscosity and the inflow")


def draw_channel():
    """Mesh the channel in Gmsh's current model, with cubic cells that follow the cylinder."""
    occ, radius = gmsh.model.occ, DIAMETER / 2
    channel, disc = (
        occ.addRectangle(0, 0, 0, LENGTH, HEIGHT),
        occ.addDisk(0.2, 0.2, 0, radius, radius),
    )
    ((_, fluid),), _ = occ.cut([(2, channel)], [(2, disc)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [fluid], 1)
    groups = {INLET: [], WALLS: [], CYLINDER: []}
    for _, curve in gmsh.model.getBoundary([(2, fluid)], oriented=False):
        along = occ.getCenterOfMass(1, curve)[0]
        for group, middle in {INLET: 0, WALLS: LENGTH / 2, CYLINDER: 0.2}.items():
            groups[group] += [curve] * bool(np.isclose(along, middle))
    for group, curves in groups.items():
        gmsh.model.addPhysicalGroup(1, curves, group)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 32)  # cells around the cylinder
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(3)


gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if flags.mesh_comm.rank == 0:
    draw_channel()
data = model_to_mesh(gmsh.model, flags.mesh_comm, rank=0, gdim=2)
gmsh.finalize()

msh, facets = data.mesh, data.facet_tags
velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
w, x = fem.Function(W), ufl.SpatialCoordinate(msh)
(u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)

if flags.benchmark:
    nu, peak = fem.Constant(msh, 1e-3), fem.Constant(msh, 0.3)
else:
    nu = goasc.RandomVariable(msh, stats.uniform(0.8e-3, 0.4e-3), name="viscosity")
    peak = goasc.RandomVariable(msh, stats.uniform(0.27, 0.06), name="inflow")


def momentum(test):
    """The momentum equation, in a test function."""
    return (nu * inner(grad(u), grad(test)) + dot(grad(u) * u, test) - p * div(test)) * ufl.dx


bcs = [
    goasc.Dirichlet((4 * peak * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0), facets.find(INLET), 0),
    goasc.Dirichlet((0, 0), facets.find(WALLS), component=0),
    goasc.Dirichlet((0, 0), facets.find(CYLINDER), component=0),
]
problem = goasc.NonlinearProblem(momentum(v) - q * div(u) * ufl.dx, w, bcs)

# The force is the residual in any field that is (1, 0) on the cylinder and zero on the rest of the
# boundary. That converges at twice the order of the integral of the traction over the cylinder.
near = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
near.interpolate(lambda x: np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.6 * DIAMETER)
force = -goasc.integral(momentum(ufl.as_vector([near, 0])))
drag = 2 * force / ((2 / 3 * peak) ** 2 * DIAMETER)

result = goasc.solve(problem, drag, **flags.options)
common.say(result)
if flags.benchmark:
    common.say(f"Published value {PUBLISHED}, distance {abs(result.value - PUBLISHED):.2e}")

figure, axes = common.panels("Adapted mesh", "", "", "Distribution", columns=2)
goasc.plot.mesh(result, axes[0])
common.draw_field(result, goasc.plot.mean, "velocity", axes[1])
common.draw_field(result, goasc.plot.standard_deviation, "velocity", axes[2])
figure.set_figheight(5.4)
for ax in axes[:3]:
    ax.set_xlim(0, 0.8)
goasc.plot.distribution(result, axes[3]).set_xlabel("drag coefficient")
common.save(figure, flags)
