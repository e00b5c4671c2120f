"""The chance that a chip on a circuit board overheats.

    -div(k t grad T) + 2 h (T - 40 °C) = each chip's power over its area

for the temperature T of a board of 100 mm by 60 mm and thickness t. It conducts heat in its plane,
and a fan cools both its faces. Its thin edges lose none. The two powers, the conductivity k and the
cooling coefficient h are uncertain. Try --help; its tolerances are those of the temperatures.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import common
import ufl
from dolfinx import fem, mesh
from matplotlib.patches import Rectangle
from scipy import stats

import dolfinx_goasc as goasc

THICKNESS, AIR = 1.6, 40.0  # mm and °C
CHIPS = {"processor": (20, 20, 20), "radio": (70, 10, 10)}  # the lower left corner and side, in mm
flags = common.parse(__doc__, atol=0.1)

# Cells of 10 mm are just enough to follow the chips' outlines. The run refines where it must.
msh = mesh.create_rectangle(flags.mesh_comm, [(0, 0), (100, 60)], (10, 6))
V = fem.functionspace(msh, ("Lagrange", 2))
T, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def footprint(left, bottom, side):
    """One over the chip's area under it, and 0 elsewhere: it spreads a power, and averages T."""
    distance = ufl.max_value(abs(x[0] - left - side / 2), abs(x[1] - bottom - side / 2))
    return ufl.conditional(distance < side / 2, 1 / side**2, 0)


def uncertain(name, median, spread):
    """A lognormal variable, as none of these can be negative. A spread of 0.1 is about 10%."""
    return goasc.RandomVariable(msh, stats.lognorm(spread, scale=median), name=name)


k = 1e-3 * uncertain("conductivity", 30, 0.1)  # from W/(m K), with the copper layers
h = 1e-6 * uncertain("cooling", 30, 0.1)  # from W/(m² K)
under_processor, under_radio = (footprint(*chip) for chip in CHIPS.values())
heat = uncertain("processor's power", 6.3, 0.08) * under_processor  # W
heat += uncertain("radio's power", 2.0, 0.15) * under_radio

a = (k * THICKNESS * ufl.inner(ufl.grad(T), ufl.grad(v)) + 2 * h * T * v) * ufl.dx
problem = goasc.Problem(a, (heat + 2 * h * AIR) * v * ufl.dx)

# `integral` turns a form into a number that can be compared with a limit.
processor = goasc.integral(problem.u * under_processor * ufl.dx)
radio = goasc.integral(problem.u * under_radio * ufl.dx)

# The goals in a dict share one mesh and their solves.
goals = {
    "mean": processor,  # a bare goal stands for its mean
    "hot": goasc.quantile(processor, 0.999),
    # The radio runs cooler but tolerates less, so a board can fail in two ways.
    "risk": goasc.probability(ufl.Or(processor > 100, radio > 85)),
}
# Temperatures are wanted to a tenth of a degree, but 5% is plenty for a small probability.
tolerances = {
    "atol": {"mean": flags.atol, "hot": flags.atol},
    "rtol": {"mean": flags.rtol, "hot": flags.rtol, "risk": 0.05},
}

# A row of the table is one goal's value and error so far. The error is the sum of the shares `mesh`
# and `parameter`, so the bar covers both. `points` counts the parameter values on the present
# mesh, and `rule` says whether they form a sparse grid or are sampled.
results = goasc.solve(problem, goals, **flags.options | tolerances)
for result in results.values():
    common.say(f"\n{result}")

mean, hot, risk = results.values()
common.say(
    f"\nThe processor runs at {mean.value:.1f} °C on average, and above {hot.value:.1f} °C on one "
    f"board in 1,000.\nA chip overheats on {1e6 * risk.value:.0f} ± {1e6 * risk.error:.0f} boards "
    "in a million."
)

# Plain Monte Carlo counts the failures among n boards, at one solve each. Its 99.9% interval is
# ± 3.29 sqrt(P (1 - P) / n), which is as narrow as this run's bar for this n:
n = 3.29**2 * risk.value * (1 - risk.value) / risk.error**2
common.say(
    f"Plain Monte Carlo needs {n / 1e6:,.0f} million solves for that bar, and leaves out the "
    f"mesh's error.\nThis run took {risk.solves} solves for all three answers."
)

figure, (board, density) = common.panels("", "The processor's temperature")
figure.set_size_inches(9.6, 3.1)
common.draw_field(mean, goasc.plot.mean, "temperature (°C)", board)
board.set(xlabel="$x$ (mm)", ylabel="$y$ (mm)")
for name, (left, bottom, side) in CHIPS.items():
    board.add_patch(Rectangle((left, bottom), side, side, fill=False, color="white"))
    board.text(left + side / 2, bottom + side + 3, name, ha="center", color="white")
goasc.plot.distribution(hot, density).set(xlabel="temperature (°C)", ylim=(0, 0.125))
density.axvline(100, color="black", linestyle="--", label="limit 100")
density.legend(loc="upper left", fontsize="small")
common.save(figure, flags)
