"""The outflow from an aquifer whose permeability is a lognormal random field.

    -div(T grad h) = 0

for the head h in a confined aquifer of 1000 m by 500 m. A lake holds h = 10 m along the west side,
and a river holds h = 0 on the middle of the east side. No water crosses the rest. The
transmissivity T, permeability times thickness, is known only by its statistics. Try --help.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_goasc as goasc

LENGTH, WIDTH, LAKE_HEAD, MEDIAN = 1000.0, 500.0, 10.0, 100.0  # m, m, m and m²/day
flags = common.parse(__doc__, atol=3.0)

msh = mesh.create_rectangle(flags.mesh_comm, [(0, 0), (LENGTH, WIDTH)], (16, 8))
V = fem.functionspace(msh, ("Lagrange", 2))
h, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

# A standard deviation of 1 in log T is usual for sand and gravel: nine values in ten then span a
# factor of 27. The run finds that sampling suits so strong a field. Layered ground is correlated
# further along the flow than across it. The error bar is for the truncated field, so see how much
# the truncation leaves out.
field = goasc.karhunen_loeve(
    msh, "matern", correlation_length=(400, 200), std=1.0, variance_share=0.9, name="mode"
)
common.say(
    f"{len(field.eigenvalues)} modes leave out {field.variance_left_out:.1%} of the variance"
)
T = MEDIAN * ufl.exp(field)

lake = mesh.locate_entities_boundary(msh, 1, lambda p: np.isclose(p[0], 0))
river = mesh.locate_entities_boundary(
    msh, 1, lambda p: np.isclose(p[0], LENGTH) & (abs(p[1] - WIDTH / 2) < 0.26 * WIDTH)
)
problem = goasc.Problem(
    T * ufl.inner(ufl.grad(h), ufl.grad(v)) * ufl.dx,
    fem.Constant(msh, 0.0) * v * ufl.dx,
    bcs=[goasc.Dirichlet(LAKE_HEAD, lake), goasc.Dirichlet(0.0, river)],
)

# The outflow is the integral of -T grad h · n along the river, but that form is unbounded on H1 and
# converges slowly. By Green's formula it equals this volume integral, for any weight that is 1 on
# the river and 0 on the lake. Its error is of the order of the energy error squared.
weight = x[0] / LENGTH
outflow = -T * ufl.inner(ufl.grad(problem.u), ufl.grad(weight)) * ufl.dx

result = goasc.solve(problem, outflow, **flags.options)
common.say(result)
low, high = np.quantile(result.surrogate.sample(100_000, rng=0), [0.05, 0.95])
common.say(f"Nine aquifers in ten deliver between {low:.0f} and {high:.0f} m³/day")

figure = common.overview(result, goasc.plot.standard_deviation, "head (m)", "outflow (m³/day)")
figure.set_figheight(5.8)
common.save(figure, flags)
