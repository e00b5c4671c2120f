"""Eight cookies of uncertain conductivity in an oven, on a Gmsh mesh with physical groups.

    -div(k grad u) = 100 on the central square and 0 elsewhere,   u = 0 on the boundary,

where k is 1 + y_n on the n-th disc and 1 between the discs. The goal is the integral of u over the
central square. The problem and its mean are UM-Bridge's "cookies" benchmark for forward
uncertainty quantification. This demo needs the gmsh package. Try --help.
"""

import itertools
import warnings

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh
from scipy import stats

import dolfinx_goasc as goasc

PUBLISHED = 0.064202367  # from a mesh that does not follow the discs, so expect four decimals
CENTRES = [c for c in itertools.product((0.2, 0.5, 0.8), repeat=2) if c != (0.5, 0.5)]
HEATER, AIR, WALL = 9, 10, 11  # physical groups; the cookies are 1 to 8
flags = common.parse(__doc__, atol=5e-5)


def draw_oven(radius=0.13, sides=32):
    """Mesh the oven in Gmsh's current model."""
    geo = gmsh.model.geo

    def polygon(corners):
        points = [geo.addPoint(x, y, 0) for x, y in corners]
        lines = [geo.addLine(p, q) for p, q in itertools.pairwise([*points, points[0]])]
        return geo.addCurveLoop(lines), lines

    # Refinement never moves a boundary, so the error bar cannot see the gap between a polygon and
    # a disc. Giving the polygon the disc's area removes that error's leading term.
    angles = 2 * np.pi * np.arange(sides) / sides
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    ring *= radius * np.sqrt(angles[1] / np.sin(angles[1]))
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    inner = [polygon(centre + ring)[0] for centre in CENTRES]
    inner.append(polygon(0.4 + 0.2 * square)[0])
    outer, wall = polygon(square)
    surfaces = [geo.addPlaneSurface([loop]) for loop in inner]
    surfaces.append(geo.addPlaneSurface([outer, *inner]))
    geo.synchronize()
    for group, surface in enumerate(surfaces, start=1):
        gmsh.model.addPhysicalGroup(2, [surface], group)
    gmsh.model.addPhysicalGroup(1, wall, WALL)
    # Start coarse, whatever the length of the polygons' sides: the run refines where it must.
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.055)
    gmsh.model.mesh.generate(2)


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

# The polygons have the discs' area, which the mesh cannot show, so the caveat is far too large.
warnings.filterwarnings("ignore", '.*caveat "geometry"')
result = goasc.solve(problem, problem.u * dx(HEATER), **flags.options)
common.say(result)
common.say(f"Published value {PUBLISHED}, distance {abs(result.value - PUBLISHED):.2e}")

figure = common.overview(result, goasc.plot.standard_deviation, "temperature", "heat in the centre")
common.save(figure, flags)
