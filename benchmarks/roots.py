"""Seeded nonlinear equations with a second root close by. Under mpirun, ranks share them out.

    python roots.py [KIND ...] [--seeds FIRST LAST]

Each has two random variables, and a solution that depends on x₀ alone. Its goal is known in closed
form or as the bracketed root of one equation, and is monotone in each variable. The other
root is a negative concentration or temperature, or lies on the far side of a fold. Exits with
status 1 if a converged run is not covered, or if under 95% converge.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import facet_measure, side
from dolfinx import fem, mesh
from report import COMM, sweep
from scipy import special, stats
from ufl import ds, dx, grad, inner

import dolfinx_goasc as goasc

SEEDS, SECONDS = (2000, 2103), 60  # the method was developed on seeds below 2,000
BRATU_FOLD, BRATU_TURN = 3.513830719125161, 4.798714561030935  # the rate there, and the constant


@dataclass
class Case:
    """A problem, its goal, and that goal as a function of the two variables' values."""

    problem: object
    goal: object
    laws: tuple
    exact: Callable
    text: str


class Rod:
    """An interval or a rectangle of length one, with an unknown and two variables."""

    def __init__(self, rng, comm, laws, shape=None, plane=0.25):
        cells, self.degree = int(rng.integers(3, 10)), int(rng.integers(1, 3))
        self.dim = 1 + int(rng.random() < plane)
        self.mesh = (
            mesh.create_unit_square(comm, cells, 2)
            if self.dim == 2
            else mesh.create_unit_interval(comm, cells)
        )
        V = fem.functionspace(self.mesh, ("P", self.degree, shape or ()))
        self.u, self.v, self.laws = fem.Function(V), ufl.TestFunction(V), laws
        self.x = ufl.SpatialCoordinate(self.mesh)[0]
        self.y = [goasc.RandomVariable(self.mesh, law) for law in laws]
        self.near, self.far = (side(self.mesh, 0, end) for end in (0, 1))
        self.wall = facet_measure(self.mesh, self.far)(1)
        self.diffusion = inner(grad(self.u), grad(self.v)) * dx

    def case(self, F, bcs, goal, exact, text):
        problem = goasc.NonlinearProblem(F, self.u, bcs)
        return Case(problem, goal, self.laws, exact, f"{self.dim}D P{self.degree}, {text}")


def rising_root(function, low, high):
    """The zero of a function that rises between these bounds, by bisection, for whole arrays."""
    for _ in range(64):
        middle = (low + high) / 2
        below = function(middle) < 0
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def strong(rng, least, most):
    """A lognormal rate, whose median lies between these powers of ten."""
    return stats.lognorm(rng.uniform(0.5, 1.5), scale=10 ** rng.uniform(least, most))


def reactive_wall(rng, rod, flux, floor, text):
    """-c'' = s sin(πx), with c(0) given and a flux out at x = 1 that vanishes at c = ``floor``.

    The wall's value then balances flux(c) = c(0) - c + s / π.
    """
    source, by_wall = rng.uniform(0, 6) * (rng.random() < 0.7), rng.random() < 0.7
    c, (rate, given) = rod.u, rod.y
    F = rod.diffusion - fem.Constant(rod.mesh, source) * ufl.sin(np.pi * rod.x) * rod.v * dx
    F += flux(c, rate, given) * rod.v * rod.wall

    def exact(rate, given):
        supply = given + source / np.pi
        wall = rising_root(lambda c: flux(c, rate, given) + c - supply, floor(given), supply)
        return wall - floor(given) if by_wall else (given + wall) / 2 + 2 * source / np.pi**3

    goal = (c - floor(given)) * rod.wall if by_wall else c * dx
    text += f", guess {c.x.array.max(initial=0):.2g}" + (", at the wall" if by_wall else "")
    return rod.case(F, [goasc.Dirichlet(given, rod.near)], goal, exact, text)


def recombination(rng, comm):
    """The flux is k (c - c₀)², and in half of the problems c₀ moves with the given value."""
    rod = Rod(rng, comm, (strong(rng, 2, 8), stats.uniform(0.8, 0.4)))
    share = rng.uniform(0.1, 0.5) * (rng.random() < 0.5)
    rod.u.x.array[:] = 1 if share else rng.choice([0, 1])

    def flux(c, rate, given):
        return rate * (c - share * given) ** 2

    return reactive_wall(rng, rod, flux, lambda given: share * given, f"c₀ {share:.2f}")


def radiation(rng, comm):
    rod = Rod(rng, comm, (strong(rng, 2, 9), stats.uniform(0.8, 0.4)))
    ambient = 10 ** rng.uniform(-3, -2)
    rod.u.x.array[:] = rng.choice([0, 0.5, 1])

    def flux(t, emissivity, _):
        return emissivity * (t**4 - ambient**4)

    return reactive_wall(rng, rod, flux, lambda given: ambient + 0 * given, "quartic")


def saturation(rng, comm):
    """Michaelis and Menten's or Hill's kinetics, at rates that can just consume the supply."""
    rates = stats.lognorm(rng.uniform(0.3, 1), scale=rng.uniform(0.7, 4))
    rod = Rod(rng, comm, (rates, stats.uniform(0.95, 0.1)))
    half, power = 10 ** rng.uniform(-3, -1), int(rng.choice([1, 1, 2]))
    rod.u.x.array[:] = rng.choice([0, 1])

    def flux(c, rate, _):
        return rate * c**power / (half**power + c**power)

    return reactive_wall(rng, rod, flux, lambda given: 0 * given, f"n {power}, K {half:.1e}")


def two_walls(rng, comm):
    """A source between two walls that recombine alike, so both may change sign together."""
    rod = Rod(rng, comm, (strong(rng, 2, 7), stats.lognorm(0.2)), plane=0)
    c, (rate, source) = rod.u, rod.y
    c.x.array[:] = 10 ** rng.uniform(-2, 0)
    F = rod.diffusion - np.pi * source * ufl.sin(np.pi * rod.x) * rod.v * dx
    F += rate * c**2 * rod.v * ds
    return rod.case(F, [], c * rod.wall, lambda rate, source: np.sqrt(source / rate), "quadratic")


def bulk_reaction(rng, comm):
    """-c'' + k c² = f, with f such that c = s (a + sin(πx)) / √k. Its negative is nearly a root."""
    rod = Rod(rng, comm, (strong(rng, 2, 7), stats.lognorm(0.2)))
    c, (rate, size), offset = rod.u, rod.y, rng.uniform(0.05, 1)
    c.x.array[:] = rng.choice([0, 0.1])
    height, wave = size / ufl.sqrt(rate), ufl.sin(np.pi * rod.x)
    load = np.pi**2 * height * wave + (size * (offset + wave)) ** 2
    F = rod.diffusion + (rate * c**2 - load) * rod.v * dx
    bcs = [goasc.Dirichlet(offset * height, end) for end in (rod.near, rod.far)]

    def exact(rate, size):
        return size * (offset + 2 / np.pi) / np.sqrt(rate)

    return rod.case(F, bcs, c * dx, exact, "quadratic")


def dead_core(rng, comm):
    """-c'' + V c / (K + c) = 0 consumes all before x = 1. A first integral gives the uptake."""
    rod = Rod(rng, comm, (stats.loguniform(10, 60), stats.uniform(0.8, 0.4)), plane=0)
    c, (rate, given), half = rod.u, rod.y, 10 ** rng.uniform(-2.3, -1.3)
    c.x.array[:] = rng.choice([0, 1])
    uptake = rate * c / (half + c)

    def exact(rate, given):
        return np.sqrt(2 * rate * (given - half * np.log1p(given / half)))

    F, bcs = rod.diffusion + uptake * rod.v * dx, [goasc.Dirichlet(given, rod.near)]
    return rod.case(F, bcs, uptake * dx, exact, f"K {half:.1e}, guess {c.x.array.max():.0f}")


def bratu(rng, comm):
    """-u'' = λ exp(u - g), with u = g at both ends, on either branch and up to near the fold."""
    gap, upper = 10 ** rng.uniform(-3, -1.3), rng.random() < 0.5
    width = rng.uniform(0.05, 1.5)
    rates = stats.uniform(BRATU_FOLD * (1 - gap) - width, width)
    rod = Rod(rng, comm, (rates, stats.uniform(0, 0.2)), plane=0)
    u, (rate, given), height = rod.u, rod.y, rng.uniform(1.8, 3) * upper
    u.interpolate(lambda x: height * np.sin(np.pi * x[0]))
    F = rod.diffusion - rate * ufl.exp(u - given) * rod.v * dx

    def exact(rate, given):
        def excess(c):
            return (c - np.sqrt(2 * rate) * np.cosh(c / 4)) * (-1 if upper else 1)

        c = rising_root(excess, *((BRATU_TURN, 30.0) if upper else (0.0, BRATU_TURN)))
        return 2 * c * np.tanh(c / 4) / rate + given  # ∫ λ exp(u - g) is the flux at both ends

    goal, text = (ufl.exp(u - given) + given) * dx, "upper" if upper else "lower"
    return rod.case(F, [goasc.Dirichlet(given)], goal, exact, f"{text}, gap {gap:.1e}")


def annihilation(rng, comm):
    """Two species react at a wall, at the rate k a b. One is counted in a far smaller unit."""
    rod = Rod(rng, comm, (strong(rng, 2, 5), stats.uniform(-0.01, 0.02)), shape=(2,))
    unit, source = 10 ** rng.uniform(-6, 0), rng.uniform(0, 3)
    (a, b), (v, w), (rate, surplus) = rod.u, rod.v, rod.y
    F = rod.diffusion - source * ufl.sin(np.pi * rod.x) * (v + unit * w) * dx
    F += rate * a * b * (v / unit + w) * rod.wall

    def exact(rate, surplus):
        supply = 1 + source / np.pi
        least = np.maximum(-surplus, 0)
        return rising_root(lambda b: rate * (b + surplus) * b + b - supply, least, supply)

    bcs = [goasc.Dirichlet(ufl.as_vector((1 + surplus, unit)), rod.near)]
    return rod.case(F, bcs, b / unit * rod.wall, exact, f"unit {unit:.0e}")


KINDS = {
    kind.__name__: kind
    for kind in (
        *(recombination, radiation, saturation, two_walls),
        *(bulk_reaction, dead_core, bratu, annihilation),
    )
}


def at_scores(law, scores):
    """The values that have the probabilities of these standard normal ones."""
    return np.where(scores < 0, law.ppf(special.ndtr(scores)), law.isf(special.ndtr(-scores)))


def normal_rule(reach, count):
    """The trapezoidal rule's nodes and weights for a standard normal variable."""
    scores = np.linspace(-reach, reach, count)
    return scores, stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()


def exceedance(goal, level):
    """The probability of goal(z₁, z₂) > level. It is solved for the score that matters more."""
    slopes = goal(1, 0) - goal(-1, 0), goal(0, 1) - goal(0, -1)
    leading = int(abs(slopes[1]) > abs(slopes[0]))
    sign, (others, weights) = np.sign(slopes[leading]), normal_rule(6, 801)

    def excess(z):
        return sign * (goal(*((others, z) if leading else (z, others))) - level)

    return special.ndtr(-sign * rising_root(excess, np.full(len(others), -8.0), 8.0)) @ weights


def asked(rng, case):
    """A statistic of the goal, its exact value, a tolerance and a name."""

    def goal(first, second):
        return case.exact(at_scores(case.laws[0], first), at_scores(case.laws[1], second))

    name = rng.choice(["mean", "mean", "std", "probability"])
    if name == "probability":
        score = rng.choice([-1, 1]) * rng.uniform(1.3, 2.5)
        level = float(goal(score, 0))
        above, integral = exceedance(goal, level), goasc.integral(case.goal)
        event = integral > level if above < 0.5 else integral < level
        return goasc.probability(event), min(above, 1 - above), 10 ** rng.uniform(-1.5, -1), name
    (first, first_weights), (second, second_weights) = normal_rule(8, 1601), normal_rule(7, 57)
    values = goal(first[:, None], second)
    mean = first_weights @ values @ second_weights
    if name == "mean":
        return case.goal, mean, 10 ** rng.uniform(-3, -2), name
    deviation = np.sqrt(first_weights @ (values - mean) ** 2 @ second_weights)
    return goasc.std(case.goal), deviation, 10 ** rng.uniform(-2.3, -1.5), name


def build(seed, kind, comm=COMM):
    rng = np.random.default_rng(seed)
    case = KINDS[kind](rng, comm)
    goal, exact, rtol, name = asked(rng, case)
    return case.problem, goal, exact, rtol, SECONDS, kind, f"{kind} {name}, {case.text}, {rtol:.0e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--seeds", type=int, nargs=2, default=SEEDS)
    args = parser.parse_args()
    seeds = range(args.seeds[0], args.seeds[1] + 1)
    return sweep("roots", lambda seed: build(seed, args.kinds[seed % len(args.kinds)]), seeds, 0.95)


if __name__ == "__main__":
    sys.exit(main())
