"""Seeded problems whose mesh error is a high power of a variable that hardly moves the goal.

    python high_powers.py [--seeds FIRST LAST]

The solution is (1 + x + c g(a x)) / k, where g is a wave or an exponential. The error at degree p
grows as a to the power 2p + 2, so most of it lies in the tails of a, and none at a = 0. Under
mpirun, ranks share the problems out. Exits with status 1 if a converged run is not covered, or if
under 95% converge.
"""

import argparse
import math
import sys

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import symbols
from dolfinx import mesh
from report import COMM, sweep
from scipy import special, stats
from ufl import dx

import dolfinx_goasc as goasc

SEEDS, SECONDS = (1000, 1199), 30  # the method was developed on seeds below 1,000
SHAPES = {  # g in UFL and in NumPy, the sign of g''/g, and the scale of a
    "cos": (ufl.cos, np.cos, -1, 1.0),
    "sin": (ufl.sin, np.sin, -1, 1.0),
    "exp": (ufl.exp, np.exp, 1, 0.4),
}
STATISTICS = "mean", "mean", "mean", "std"


def build(seed, comm=COMM):
    """A problem in the form that ``report.sweep`` takes."""
    rng = np.random.default_rng(seed)
    statistic = STATISTICS[seed % len(STATISTICS)]
    name = rng.choice(list(SHAPES))
    shape, plain_shape, sign, scale = SHAPES[name]
    middle = scale * rng.uniform(0, 6) * rng.integers(2)
    deviation = scale * rng.uniform(1, 3)
    if rng.random() < 0.7:
        law = stats.norm(middle, deviation)
        scores, weights = special.roots_hermitenorm(80)
    else:
        law = stats.uniform(middle - 2 * deviation, 4 * deviation)
        scores, weights = special.roots_legendre(80)
        scores = 2 * scores
    amplitude = 10 ** rng.uniform(-2, -0.5)
    frequency = rng.uniform(2, 12)
    count = rng.integers(1, 3)
    sigmas = rng.uniform(0.05, 0.3, count) / np.sqrt(count)

    msh = mesh.create_unit_interval(comm, int(rng.integers(2, 6)))
    u, v, x = symbols(msh, int(rng.integers(1, 3)))
    laws = [stats.lognorm(sigma) for sigma in sigmas]
    laws.insert(place := rng.integers(count + 1), law)
    factors = [goasc.RandomVariable(msh, each) for each in laws]
    a = factors.pop(place)
    k = math.prod(factors)
    ripple = amplitude * shape(a * x[0])
    problem = goasc.Problem(
        k * u.dx(0) * v.dx(0) * dx,
        -sign * a**2 * ripple * v * dx,
        [goasc.Dirichlet((1 + x[0] + ripple) / k)],
    )
    goal = goasc.integral(ufl.cos(frequency * x[0]) ** 2 * problem.u * dx)

    t, of_t = special.roots_sh_legendre(80)
    solutions = 1 + t + amplitude * plain_shape(np.outer(middle + deviation * scores, t))
    goals = solutions @ (of_t * np.cos(frequency * t) ** 2)
    variance = sigmas @ sigmas  # of log k
    exact = np.average(goals, weights=weights) * np.exp(variance / 2)
    if statistic == "std":
        exact = np.sqrt(np.average(goals**2, weights=weights) * np.exp(2 * variance) - exact**2)
        goal = goasc.std(goal)
    rtol = 10 ** (rng.uniform(-7, -3) if statistic == "mean" else rng.uniform(-5, -2))
    text = f"{statistic}, {name}, a = {middle:.2g} ± {deviation:.2g}, rtol {rtol:.1e}"
    return problem, goal, exact, rtol, SECONDS, statistic, text


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=SEEDS)
    first, last = parser.parse_args().seeds
    return sweep("high powers", build, range(first, last + 1), 0.95)


if __name__ == "__main__":
    sys.exit(main())
