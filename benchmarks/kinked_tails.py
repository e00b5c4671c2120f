"""Seeded probabilities of 1e-2 to 1e-6 whose kinks and jumps lie inside the integral.

    python kinked_tails.py [KIND ...] [--seeds FIRST LAST]

Each component of u solves Poisson's equation, and is a margin times a positive shape of integral 1.
The margins are independent and their laws are known. The goal integrates a minimum, a maximum, an
absolute value or a conditional of the components, so only the solves show its ways to fail. Its law
follows from the margins' by products, or by a quadrature in one variable. The last two kinds ask
for a quantile and a tail mean of such goals.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import symbols
from dolfinx import mesh
from manufactured import gauss
from report import COMM, sweep
from scipy import integrate, optimize, stats
from ufl import dx, grad, inner

import dolfinx_goasc as goasc

SECONDS = 60  # for one run
SEEDS = 2000, 2011  # the method was developed on seeds below 2,000
OFFSET = 5.0  # added to a goal whose quantile is asked, so that a relative tolerance has a meaning
NUMPY = SimpleNamespace(max_value=np.maximum, min_value=np.minimum, conditional=np.where)
SINGLE_LAWS = (
    stats.gumbel_r(),
    stats.weibull_min(1.7),
    stats.lognorm(0.4),
    stats.logistic(),
    stats.beta(2, 6),
)


@dataclass(frozen=True)
class Amplitude:
    """A function of the list of all variables, and its law."""

    value: Callable
    law: object

    def margin(self, chance, slope=1.0):
        """The multiple of its excess that is positive with this chance."""
        limit, factor = float(self.law.isf(chance)), float(slope / self.law.std())
        return Margin(
            value=lambda y: factor * (self.value(y) - limit),
            sf=lambda t: self.law.sf(limit + t / factor),
            of_score=lambda z: factor * (self.law.isf(stats.norm.sf(z)) - limit),
        )


@dataclass(frozen=True)
class Margin:
    """A function of the variables, its survival function, and its value at a normal score."""

    value: Callable
    sf: Callable
    of_score: Callable


@dataclass(frozen=True)
class System:
    """A goal, and the chance ``sf`` that it exceeds a level.

    ``integrand`` takes the module of its functions, the components, the shape and the coordinate.
    """

    margins: list[Margin]
    integrand: Callable
    sf: Callable


def random_amplitudes(rng, count):
    """The laws of at most ten variables, and so many independent amplitudes of them."""
    if rng.random() < 0.5:
        size = int(rng.integers(max(count, 2), 11))
        rows = stats.ortho_group.rvs(size, random_state=rng)[:count].tolist()
        return [stats.norm()] * size, [Amplitude(_weighted_sum(row), stats.norm()) for row in rows]
    laws, amplitudes = [], []
    for _ in range(count):
        size, kind = int(rng.integers(1 + (count == 1), 9 // count + 1)), rng.integers(3)
        part = slice(len(laws), len(laws) + size)
        if size == 1:
            law = SINGLE_LAWS[rng.integers(len(SINGLE_LAWS))]
            laws.append(law)
        elif kind == 0:
            sigmas = rng.uniform(0.1, 0.25, size)
            laws += [stats.lognorm(sigma) for sigma in sigmas]
            law = stats.lognorm(np.linalg.norm(sigmas))
        else:
            shapes = rng.uniform(2, 8, size)
            laws += [stats.gamma(shape) for shape in shapes]
            law = stats.gamma(shapes.sum())
        join = (lambda a, b: a * b) if kind == 0 else (lambda a, b: a + b)
        amplitudes.append(Amplitude(lambda y, join=join, part=part: reduce(join, y[part]), law))
    return laws, amplitudes


def _weighted_sum(weights):
    return lambda y: sum(weight * entry for weight, entry in zip(weights, y, strict=True))


def slope(rng):
    """The steeper a margin, the further out it begins to lead."""
    return float(np.exp(rng.uniform(-1, 1)))


def shares(rng, count):
    """Unlike weights that sum to 1."""
    weights = 10 ** rng.uniform(-1.3, 0, count)
    return weights / weights.sum()


def series(rng, chance):
    laws, amplitudes = random_amplitudes(rng, rng.integers(2, 5))
    chances = chance * shares(rng, len(amplitudes))
    margins = [a.margin(p, slope(rng)) for a, p in zip(amplitudes, chances, strict=True)]
    return laws, System(
        margins,
        integrand=lambda m, u, shape, x: reduce(m.max_value, u),
        sf=lambda t: 1 - np.prod([1 - margin.sf(t) for margin in margins]),
    )


def parallel(rng, chance):
    laws, amplitudes = random_amplitudes(rng, rng.integers(2, 4))
    powers = rng.dirichlet(np.full(len(amplitudes), 6))
    margins = [a.margin(chance**k, slope(rng)) for a, k in zip(amplitudes, powers, strict=True)]
    return laws, System(
        margins,
        integrand=lambda m, u, shape, x: reduce(m.min_value, u),
        sf=lambda t: np.prod([margin.sf(t) for margin in margins]),
    )


def mixed(rng, chance):
    """Two members in parallel, and a third in series with them."""
    laws, amplitudes = random_amplitudes(rng, 3)
    pair, single = chance * shares(rng, 2)
    chances = pair**0.6, pair**0.4, single
    a, b, c = (own.margin(p, slope(rng)) for own, p in zip(amplitudes, chances, strict=True))
    return laws, System(
        [a, b, c],
        integrand=lambda m, u, shape, x: m.max_value(m.min_value(u[0], u[1]), u[2]),
        sf=lambda t: 1 - (1 - a.sf(t) * b.sf(t)) * (1 - c.sf(t)),
    )


def two_sided(rng, chance):
    """One or two margins that must each stay within a band."""
    laws, amplitudes = random_amplitudes(rng, rng.integers(1, 3))
    margins, widths = [], []
    for amplitude, p in zip(amplitudes, chance * shares(rng, len(amplitudes)), strict=True):
        low, high = p * shares(rng, 2)
        ends, factor = (amplitude.law.ppf(low), amplitude.law.isf(high)), slope(rng)
        margins.append(amplitude.margin(amplitude.law.sf(np.mean(ends)), factor))
        widths.append(float(factor * np.ptp(ends) / 2 / amplitude.law.std()))

    def integrand(m, u, shape, x):
        return reduce(m.max_value, [abs(v) - w * shape for v, w in zip(u, widths, strict=True)])

    def sf(t):
        reaches = np.maximum(np.add(widths, t), 0)
        return 1 - np.prod([a.sf(-r) - a.sf(r) for a, r in zip(margins, reaches, strict=True)])

    return laws, System(margins, integrand, sf)


def jump(rng, chance):
    """The first margin decides which of the two others counts."""
    laws, amplitudes = random_amplitudes(rng, 3)
    switched, (first, second) = 10 ** rng.uniform(-1.5, -0.3), chance * shares(rng, 2)
    chances = switched, first / switched, second
    a, b, c = (own.margin(p, slope(rng)) for own, p in zip(amplitudes, chances, strict=True))
    return laws, System(
        [a, b, c],
        integrand=lambda m, u, shape, x: m.conditional(u[0] > 0, u[1], u[2]),
        sf=lambda t: switched * b.sf(t) + (1 - switched) * c.sf(t),
    )


def over_score(function):
    """The mean of a function of one normal score, which may have a kink at 0."""
    z, weights = gauss(np.linspace(-8, 8, 129), 6)
    return float((weights * stats.norm.pdf(z)) @ function(z))


def level_of(sf, chance, low, high):
    return optimize.brentq(lambda t: sf(t) - chance, low, high, xtol=1e-12)


def saddle(rng, chance):
    """The size of a product, which fails in up to four corners."""
    laws, amplitudes = random_amplitudes(rng, 2)
    a, b = (amplitude.margin(0.5) for amplitude in amplitudes)

    def exceeds(t):
        return over_score(lambda z: a.sf(r := t / np.abs(b.of_score(z))) + 1 - a.sf(-r))

    limit = level_of(exceeds, chance, 0.1, 1e3)
    return laws, System(
        [a, b],
        integrand=lambda m, u, shape, x: abs(u[0] * u[1]) - limit * shape**2,
        sf=lambda t: exceeds(limit) if t == 0 else np.nan,
    )


def contact(rng, chance):
    """The volume by which a string passes an obstacle. It is mostly 0, and its kink moves."""
    laws, amplitudes = random_amplitudes(rng, 2)
    a, b = (amplitude.margin(0.5) for amplitude in amplitudes)
    tilt = rng.uniform(1, 3)
    gap = float(1.5 * a.of_score(rng.uniform(0.3, 0.8) * stats.norm.isf(chance)))
    s, weights = gauss(np.linspace(0, 1, 201), 3)

    def depth(m, u, x):
        return m.max_value(u[0] + tilt * (x - 0.5) * u[1] - gap, 0.0)

    def exceeds(volume):
        def given(z):
            # Newton's method descends on a convex function from above its root.
            first, second, shape = np.full(len(z), 1e3), b.of_score(z), 6 * s * (1 - s)
            for _ in range(20):
                depths = depth(NUMPY, [np.outer(first, shape), np.outer(second, shape)], s)
                first -= (depths @ weights - volume) / ((depths > 0) @ (weights * shape))
            return a.sf(first)

        z, masses = np.polynomial.hermite_e.hermegauss(60)
        return float(masses @ given(np.clip(z, -8, 8)) / masses.sum())

    limit = level_of(exceeds, chance, 1e-3, 100)
    return laws, System(
        [a, b],
        integrand=lambda m, u, shape, x: depth(m, u, x) - limit,
        sf=lambda t: exceeds(limit + t),
    )


SYSTEMS = series, parallel, mixed, two_sided, jump, saddle, contact
KINDS = *(system.__name__ for system in SYSTEMS), "quantile", "tail_mean"


def random_question(kind, rng):
    """The laws, the system, the probability of its tail, the exact value, and the tolerance."""
    chance = 10 ** rng.uniform(-6, -2)
    if kind not in ("quantile", "tail_mean"):
        laws, system = SYSTEMS[KINDS.index(kind)](rng, chance)
        return laws, system, chance, float(system.sf(0)), 0.1
    laws, system = SYSTEMS[rng.integers(5)](rng, chance)
    exact = level = level_of(system.sf, chance, -1, 1)
    if kind == "tail_mean":
        exact += integrate.quad(lambda t: system.sf(t) / chance, level, level + 200, points=[1, 5])[
            0
        ]
    return laws, system, chance, OFFSET + exact, 1e-2


def kinked_problem(kind, seed, comm=COMM):
    """The problem, goal, exact value, relative tolerance and description of one seed."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    laws, system, chance, exact, rtol = random_question(kind, rng)
    msh = mesh.create_unit_interval(comm, int(rng.integers(3, 7)))
    count = len(system.margins)
    u, v, x = symbols(msh, 2, (count + 1,))
    y = [goasc.RandomVariable(msh, law) for law in laws]
    # A parabola is exact on the first mesh, and a sine is not.
    is_exact = kind == "contact" or rng.random() < 0.5
    load = 12 if is_exact else np.pi**3 / 2 * ufl.sin(np.pi * x[0])
    # A stiffness scales the goal, and leaves its sign alone.
    is_scaled = kind in KINDS[:6] and len(laws) < 10 and rng.random() < 0.5
    k = goasc.RandomVariable(msh, stats.lognorm(0.15)) if is_scaled else 1.0
    loads = ufl.as_vector([*(margin.value(y) for margin in system.margins), 1.0])
    a, L = k * inner(grad(u), grad(v)) * dx, load * inner(loads, v) * dx
    problem = goasc.Problem(a, L, [goasc.Dirichlet((0.0,) * (count + 1))])
    *components, shape = (problem.u[i] for i in range(count + 1))
    subject = goasc.integral(system.integrand(ufl, components, shape, x[0]) * dx)
    if kind in ("quantile", "tail_mean"):
        goal = getattr(goasc, kind)(OFFSET + subject, 1 - chance)
    else:
        goal = goasc.probability(subject > 0)
    return problem, goal, exact, rtol, f"{kind}, {len(laws) + is_scaled} variables, {chance:.0e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--seeds", type=int, nargs=2, default=SEEDS)
    args = parser.parse_args()
    runs = [(kind, seed) for seed in range(args.seeds[0], args.seeds[1] + 1) for kind in args.kinds]

    def build(run):
        *problem, text = kinked_problem(*run)
        return *problem, SECONDS, run[0], text

    return sweep("kinked tails", build, runs, needed=0.95)


if __name__ == "__main__":
    sys.exit(main())
