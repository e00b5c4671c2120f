"""Seeded tails and means of a damped string, in which a weak resonance decides the statistic.

    python weak_resonances.py [--seeds FIRST LAST]

The load is nearly even, so it may barely excite the second mode, which lies within the range of the
speed. The peak is 0.005 to 0.2 deviations wide, and as little as three times its background. A
first mesh of degree 1 puts it many widths away. The truth is a modal series on a fine rule in the
speed and the damping.
"""

import argparse
import sys
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
from cases import symbols
from dolfinx import mesh
from report import COMM, sweep
from resonances import String, lognormal_moment, normal_rule, quantiles, string
from scipy import optimize, special
from ufl import dx, grad, inner

import dolfinx_goasc as goasc

SECONDS = 60  # for one run
SEEDS = 2000, 2049  # the method was developed on seeds below 2,000
MODES = np.arange(1, 81)
KINDS = "probability", "probability, atol", "signed goal, atol", "quantile", "mean"


@dataclass
class Tilted:
    """The string under the load 1 + tilt (x - 1/2).

    Its goal is the energy ∫|u|², or the moment ∫(x - 1/2) Re u, which changes sign on the peak.
    """

    string: String
    tilt: float
    is_energy: bool

    def response(self, speeds, dampings):
        """The (speeds, dampings) goals under a unit load."""
        k2 = (self.string.frequency / speeds[:, None]) ** 2
        total = 0.0
        for mode in MODES if self.is_energy else MODES[1::2]:
            force = (2 if mode % 2 else -self.tilt) / (np.pi * mode)
            gap = (np.pi * mode) ** 2 - k2
            part = force**2 if self.is_energy else -force * gap / (np.pi * mode)
            total = total + 2 * part / (gap**2 + (dampings * k2) ** 2)
        return total

    def rule(self):
        """The goals under a unit load, and their masses. The speeds crowd on the peak."""
        s = self.string
        resonant = special.ndtri(s.speed.cdf(s.frequency / (2 * np.pi)))
        edges = resonant + s.width / 5 * np.sinh(np.linspace(-10, 10, 4001))
        edges = np.clip(edges, -8, 8)
        speeds = quantiles(s.speed, (edges[:-1] + edges[1:]) / 2)
        scores, weights = normal_rule(0.06)
        values = self.response(speeds, s.damping * np.exp(s.damping_spread * scores))
        return values.ravel(), np.outer(np.diff(special.ndtr(edges)), weights).ravel()

    def survival(self):
        """The function that gives the probability of a goal above a level."""
        values, masses = self.rule()
        logs, masses = np.log(values[values > 0]), masses[values > 0]
        spread = self.string.load_spread * (2 if self.is_energy else 1) or 1e-9
        return lambda level: float(masses @ special.ndtr((logs - np.log(level)) / spread))

    def posed(self, comm, degree):
        msh = mesh.create_unit_interval(comm, 16)
        u, v, x = symbols(msh, degree, (2,))
        damping, *others = (goasc.RandomVariable(msh, law) for law in self.string.laws)
        load = others.pop() if self.string.load_spread else 1.0
        k2 = (self.string.frequency / np.prod(others)) ** 2
        inertia = inner(u, v) + damping * (u[0] * v[1] - u[1] * v[0])
        a = (inner(grad(u), grad(v)) - k2 * inertia) * dx
        L = load * (1 + self.tilt * (x[0] - 0.5)) * v[0] * dx
        problem = goasc.Problem(a, L, [goasc.Dirichlet((0.0, 0.0))])
        integrand = inner(problem.u, problem.u) if self.is_energy else (x[0] - 0.5) * problem.u[0]
        return problem, goasc.integral(integrand * dx)


def resonant_problem(seed, comm=COMM):
    """The problem, goal, exact value, tolerances, seconds, kind and description of one seed."""
    rng = np.random.default_rng(seed)
    kind, degree = KINDS[seed % len(KINDS)], 1 + seed % 3
    shares = (1.0,) if rng.random() < 0.7 else (0.4, 0.6)
    s = string(rng, (0.5, 3.5), widths=(0.005, 0.2), shares=shares, modes=(2, 3))
    resonant = np.array([s.frequency / (2 * np.pi)])
    background, whole = (Tilted(s, t, True).response(resonant, s.damping).item() for t in (0, 1))
    contrast = 10 ** rng.uniform(0.3, 3)
    tilt = float(np.sqrt(contrast * background / (whole - background)))
    case = Tilted(s, tilt, is_energy="signed" not in kind)
    problem, subject = case.posed(comm, degree)
    text = f"{kind}, width {s.width:.3f}, contrast {contrast:.0f}"
    if kind == "mean":
        exact = np.dot(*case.rule()) * lognormal_moment(s.load_spread, 2)
        return problem, subject, exact, {"rtol": 1e-2}, SECONDS, kind, text
    if case.is_energy:
        level = background * (1 + contrast * rng.uniform(0.3, 0.8))
    else:
        peak = case.response(resonant * (1 + s.damping / 2), s.damping).item()
        level = peak * rng.uniform(0.3, 0.8)
    survival = case.survival()
    chance = survival(level)
    goal, exact, tolerances = goasc.probability(subject > level), chance, {"rtol": 0.1}
    if "atol" in kind:
        tolerances["atol"] = chance * 10 ** rng.uniform(-0.5, 1)
    if "quantile" in kind:
        chance = float(f"{max(chance, 1e-6):.0e}")
        goal = goasc.quantile(subject, 1 - chance)
        exact = optimize.brentq(lambda t: survival(t) - chance, level / 1e4, level * 1e4)
    return problem, goal, exact, tolerances, SECONDS, kind, text


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=SEEDS)
    first, last = parser.parse_args().seeds
    return sweep("weak resonances", resonant_problem, range(first, last + 1), needed=0.95)


if __name__ == "__main__":
    sys.exit(main())
