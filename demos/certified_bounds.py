"""Bounds that close on the known value, and hold it from the first iteration.

    -div(k grad u) = 1

on an L-shaped domain, with four random modes in k. The goal is the mean of u over a square. The
error that `solve` reports is an estimate: it assumes that a richer approximation is a better one.
`certify` does without that assumption, so it needs no history, and works on any unfinished run.
"""

import warnings

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.ticker import MaxNLocator

import dolfinx_goasc as goasc

EXACT = 0.124120702
flags = common.parse(__doc__, atol=1e-4)

msh = goasc.l_shape(flags.mesh_comm)
V = fem.functionspace(msh, ("Lagrange", 3))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
k = goasc.fourier_field(msh, 4)
problem = goasc.Problem(
    k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, bcs=[goasc.Dirichlet(0.0)]
)
inside = ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25)
goal = ufl.conditional(inside, 4, 0) * problem.u * ufl.dx

result = goasc.solve(problem, goal, **flags.options)
common.say(result)

# In practice one call, goasc.certify(result), is all. To watch the bounds close, stop the same
# run after each of its iterations.
bounds = []
for count in range(1, len(result.history) + 1):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it is unfinished
        early = goasc.solve(problem, goal, max_iterations=count, progress=False, **flags.options)
    bounds.append(goasc.certify(early))
    common.say(f"iteration {count - 1}: {bounds[-1]}")

lower, upper = np.array([(pair.lower, pair.upper) for pair in bounds]).T
values, errors = np.array([(record.value, record.error) for record in result.history]).T
steps = np.arange(len(bounds))
figure, (left, right) = common.panels("The bounds", "Their half-width, and the estimate")
left.fill_between(steps, lower, upper, alpha=0.25, label="certified")
left.vlines(steps, lower, upper)
left.axhline(EXACT, color="black", linewidth=0.8, label="known value")
left.set_ylabel("expected average over the window")
right.semilogy(steps, (upper - lower) / 2, "o-", label="certified half-width")
right.semilogy(steps, errors, "s--", label="estimated error")
right.semilogy(steps, abs(values - EXACT), "k.:", label="true error of the value")
for axes in left, right:
    axes.set_xlabel("iteration")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
common.save(figure, flags)
