"""Seeded problems with a narrow feature that lies between the first mesh's points.

    python features.py [FIRST SEED] [PROBLEMS]

The unit box is held at x₀ = 0 and insulated elsewhere. Under a unit load u = x₀ - x₀² / 2, and that
is also the dual of the goal ∫u. So a feature in the load, the flux, the Dirichlet values or the
goal adds its own moments to the goal. One in the conductivity adds to the resistance ∫1/k.
"""

import sys

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import facet_measure, side, symbols
from interfaces import random_mesh
from report import COMM, sweep
from scipy import integrate, stats
from ufl import dx, grad, inner

import dolfinx_goasc as goasc

SECONDS = 30  # for one run
FIRST_SEED = 30_000  # the method was developed on seeds below 21,000, and on 30,030
# Functions of the squared distance over the squared width. A float gives a UFL number.
PROFILES = {
    "gaussian": lambda s: ufl.exp(-s),
    "rational": lambda s: 1 / (1 + s) ** 5,
    "smoothed box": lambda s: (1 - ufl.tanh(3 * (ufl.sqrt(s) - 1))) / 2,
    "cap": lambda s: ufl.max_value(0, 1 - s),
    "cone": lambda s: 1 - ufl.min_value(1, ufl.sqrt(s)),
    "box": lambda s: ufl.conditional(ufl.lt(s, 1), 1.0, 0.0),
}
PLACES = "load", "flux", "value", "goal", "goal on a side", "conductivity"


def moment(function, dim, power=0):
    """The integral of function(r²) rᵖᵒʷᵉʳ over the whole space of this dimension."""
    parts = (
        integrate.quad(lambda r: function(r * r) * r ** (dim - 1 + power), a, b, epsabs=1e-13)[0]
        for a, b in ((0, 1), (1, 4), (4, 60))
    )
    return [2, 2 * np.pi, 4 * np.pi][dim - 1] * sum(parts)


def narrow_problem(seed, comm=COMM):
    """A problem, its goal, the exact mean, a tolerance, and a description."""
    rng = np.random.default_rng(seed)
    place, name = rng.choice(PLACES), rng.choice(list(PROFILES))
    on_side = place in ("flux", "value", "goal on a side")
    dim = int(
        rng.choice([2, 3], p=[0.7, 0.3]) if on_side else rng.choice([1, 2, 3], p=[0.3, 0.5, 0.2])
    )
    msh = random_mesh(rng, dim, comm)
    degree = int(rng.integers(1 + (dim == 3), 4))
    u, v, x = symbols(msh, degree)
    # In three dimensions a feature is a point, or a line on a side: a sheet needs too many cells.
    axes = list(range(on_side, dim))
    if place == "conductivity" or (len(axes) == 2 and rng.random() < 0.4):
        axes = axes[:1]
    wide = dim == 3 and len(axes) == 1
    width = 10 ** rng.uniform(
        *((-2.3, -2) if wide else (-3, -2) if len(axes) < dim - on_side else (-5, -2))
    )
    centre, moves = (
        rng.uniform(0.3, 0.7, dim).tolist(),
        dim < 3 and width > 2e-3 and rng.random() < 0.4,
    )
    reach = 0.05 * moves
    shift = goasc.RandomVariable(msh, stats.uniform(-reach, 2 * reach)) if moves else 0.0
    square = sum((x[i] - centre[i] - shift * (i == axes[0])) ** 2 for i in axes) / width**2

    def profile(s):
        value = PROFILES[name](ufl.as_ufl(s) if name in ("cap", "cone", "box") else s)
        return float(value(()) if isinstance(value, ufl.core.expr.Expr) else value)

    mass, weight = moment(profile, len(axes)), 10 ** rng.uniform(-1.5, 0.5)
    feature = weight / (mass * width ** len(axes)) * PROFILES[name](square)
    spread = width**2 * moment(profile, len(axes), 2) / mass / len(axes) + reach**2 / 3
    seen = {"value": 1.0, "flux": 0.5, "goal on a side": 0.5}.get(
        place, centre[0] - (centre[0] ** 2 + spread) / 2
    )
    far, exact = facet_measure(msh, side(msh, 0, 1))(1), 1 / 3 + weight * seen
    k, load, held = 1.0, v * dx, feature if place == "value" else 0.0
    if place == "conductivity":
        k, load, exact = 1 / (1 + feature), v * far, 1 + weight
    elif place in ("load", "flux"):
        load += feature * v * (far if on_side else dx)
    bcs = [goasc.Dirichlet(held, side(msh, 0, 0))]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, load, bcs)
    goal = problem.u * (far if place == "conductivity" else dx)
    if place.startswith("goal"):
        goal += feature * problem.u * (far if on_side else dx)
    rtol = 1e-2 if moves else 10 ** rng.uniform(-3, -2)
    text = f"{dim}D {name} in the {place}, degree {degree}, width {width:.1e}, {rtol:.1e}"
    return problem, goal, exact, rtol, text + ", moving" * int(moves)


def main(first=FIRST_SEED, count=120):
    def build(seed):
        *problem, text = narrow_problem(seed)
        return *problem, SECONDS, "moving" if "moving" in text else f"fixed, {text[:2]}", text

    return sweep("features", build, range(first, first + count), needed=0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
