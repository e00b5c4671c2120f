"""Seeded plain functions with closed-form means, for the rules in the parameters. No PDE is solved.

Several families are those of Genz, "Testing multidimensional integration routines" (1984). Of the
kinked and discontinuous functions, half show their branch as a UFL expression would, and the others
only say that they have one.

    python functions.py [FIRST_SEED COUNT]

Exits with status 1 if more than one run in 1,000 is missed. Under mpirun the ranks share the runs.
"""

import sys
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from plain_functions import mean
from report import table
from scipy import integrate, special, stats

from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.integrand import Branches
from dolfinx_goasc.stochastic.outline import Features, Outline

UNIT, NORMAL = Law(stats.uniform()), Law(stats.norm())
DIMENSIONS = 1, 2, 3, 5, 8, 15, 30, 60, 100
FIRST_SEED, COUNT = 5_000_000, 5000  # the rules were developed on seeds below this
MAX_SOLVES = 3000  # no step is begun past this; the bar must hold all the same
FAMILIES = {}


@dataclass
class Drawn:
    function: object
    laws: list
    exact: float
    keywords: dict = field(default_factory=dict)


def family(kind):
    def register(function):
        FAMILIES.setdefault(kind, []).append(function)
        return function

    return register


def sizes(rng, dim, total, norm=1):
    """Positive sizes that fall by a random power, in order or shuffled, with this norm."""
    a = rng.uniform(0.5, 1, dim) * np.arange(1.0, dim + 1) ** -rng.uniform(0, 2)
    a = rng.permutation(a) if rng.random() < 0.3 else a
    return total * a / np.linalg.norm(a, norm)


def rough(rng, dim, switch, feature, shown=None):
    """The keywords for a function whose ``switch`` chooses the branch of its ``feature``."""
    variables = tuple(range(dim))
    if not (rng.random() < 0.5 if shown is None else shown):
        return {"branches": Branches(True), "outline": Outline(hidden=variables, gated=True)}
    own = [Features(variables, lambda y: np.array([feature(y.T), switch(y.T) > 0]))]
    branches = Branches(True, [lambda y, _: switch(y.T)])
    return {"branches": branches, "outline": Outline(inputs=own, watched=own)}


@family("smooth")
def exponentials(rng, dim):
    a, b = (sizes(rng, dim, rng.uniform(0.2, 1), 2) * rng.choice([-1, 1], dim) for _ in range(2))
    exact = np.exp(a @ a / 2) + np.exp(b @ b / 2)
    return Drawn(lambda y: np.exp(y @ a) + np.exp(y @ b), [NORMAL] * dim, exact)


@family("smooth")
def oscillatory(rng, dim):
    a, phase = sizes(rng, dim, rng.uniform(1, 8), 2), rng.uniform(0, 6)
    exact = 2 + (np.exp(1j * phase) * np.prod(np.expm1(1j * a) / (1j * a))).real
    return Drawn(lambda x: 2 + np.cos(phase + x @ a), [UNIT] * dim, exact)


@family("smooth")
def reciprocal(rng, dim):
    a = sizes(rng, dim, rng.uniform(0.5, 10))
    exact = _laplace(a, 1)
    return Drawn(lambda x: 1 / (1 + x @ a), [UNIT] * dim, exact)


def _laplace(a, power):
    """The mean of (1 + a.x) ** -power on the unit cube, by its Laplace transform."""

    def transform(s):
        return stats.gamma.pdf(s, power) * np.prod(special.exprel(-s * a))

    return integrate.quad(transform, 0, 80, points=[0.1, 1, 5], epsabs=0, epsrel=1e-11)[0]


@family("peaked")
def corner_peak(rng, dim):
    a, power = sizes(rng, dim, rng.uniform(1, 6)), rng.integers(2, 6)
    return Drawn(lambda x: (1 + x @ a) ** -float(power), [UNIT] * dim, _laplace(a, power))


@family("peaked")
def product_peak(rng, dim):
    a, u = sizes(rng, dim, rng.uniform(2, 10), 2), rng.uniform(0.1, 0.9, dim)
    exact = np.prod((np.arctan(a * (1 - u)) + np.arctan(a * u)) / a)
    return Drawn(lambda x: np.prod(1 / (1 + (a * (x - u)) ** 2), axis=1), [UNIT] * dim, exact)


@family("peaked")
def gaussian(rng, dim):
    a, u = sizes(rng, dim, rng.uniform(1, 6), 2), rng.uniform(0.1, 0.9, dim)
    exact = np.prod(np.sqrt(np.pi) / (2 * a) * (special.erf(a * (1 - u)) + special.erf(a * u)))
    return Drawn(lambda x: np.exp(-((x - u) ** 2) @ a**2), [UNIT] * dim, exact)


@family("kinked")
def cusps(rng, dim):
    a, u = sizes(rng, dim, rng.uniform(1, 4), 2), rng.uniform(0.1, 0.9, dim)
    exact = np.prod(-(np.expm1(-a * u) + np.expm1(-a * (1 - u))) / a)
    keywords = rough(rng, dim, lambda x: x[:, 0] - u[0], lambda x: np.abs(x - u) @ a)
    return Drawn(lambda x: np.exp(-np.abs(x - u) @ a), [UNIT] * dim, exact, keywords)


@family("kinked")
def excess(rng, dim):
    a, c, height = sizes(rng, dim, 1, 2), rng.uniform(-1, 2.5), rng.uniform(0.5, 5)
    exact = 1 + height * (stats.norm.pdf(c) - c * stats.norm.sf(c))
    keywords = rough(rng, dim, lambda y: y @ a - c, lambda y: np.maximum(y @ a, c))
    return Drawn(lambda y: 1 + height * np.maximum(y @ a - c, 0), [NORMAL] * dim, exact, keywords)


@family("kinked")
def weakest(rng, dim):
    low = rng.uniform(0.05, 1)
    exact = integrate.quad(lambda s: dim * (1 - s) ** (dim - 1) / (low + s), 0, 1, epsrel=1e-12)[0]
    keywords = rough(rng, dim, lambda x: x[:, 0] - x[:, -1], lambda x: x.min(axis=1))
    return Drawn(lambda x: 1 / (low + x.min(axis=1)), [UNIT] * dim, exact, keywords)


@family("discontinuous")
def box(rng, dim):
    a, u, k = sizes(rng, dim, rng.uniform(0.5, 3)), np.ones(dim), min(dim, 2)
    u[:k] = rng.uniform(0.2, 0.9, k)
    keywords = rough(rng, dim, lambda x: (u - x).min(axis=1), lambda x: (x < u).all(axis=1))
    exact = np.prod(np.expm1(a * u) / a)
    return Drawn(lambda x: np.exp(x @ a) * (x < u).all(axis=1), [UNIT] * dim, exact, keywords)


def _step(rng, dim, c, height, shown):
    a, b = sizes(rng, dim, 1, 2), sizes(rng, dim, rng.uniform(0.05, 0.5), 2)
    exact = np.exp(b @ b / 2) * (1 + height * stats.norm.sf(c - a @ b))
    keywords = rough(rng, dim, lambda y: y @ a - c, lambda y: y @ a > c, shown)
    return Drawn(
        lambda y: np.exp(y @ b) * (1 + height * (y @ a > c)), [NORMAL] * dim, exact, keywords
    )


@family("discontinuous")
def step(rng, dim):
    return _step(rng, dim, rng.uniform(-1, 2), rng.uniform(0.2, 4), None)


@family("discontinuous")
def rare_step(rng, dim):
    """An overload of probability 1e-2 to 1e-5 that adds up to a tenth of the mean. It is shown."""
    probability = 10 ** -rng.uniform(2, 3 + 2 / dim)
    return _step(rng, dim, stats.norm.isf(probability), rng.uniform(0.01, 0.1) / probability, True)


@family("heavy-tailed")
def lognormals(rng, dim):
    a, b = (sizes(rng, dim, rng.uniform(1, 2), 2) * rng.choice([-1, 1], dim) for _ in range(2))
    exact = np.exp(a @ a / 2) + np.exp(b @ b / 2)
    return Drawn(lambda y: np.exp(y @ a) + np.exp(y @ b), [NORMAL] * dim, exact)


def _with_factor(rng, dim, law, of, moment):
    """A function of one heavy-tailed variable, times a smooth one of all the others."""
    a, m = sizes(rng, dim, rng.uniform(0.5, 3)), rng.integers(dim)
    a[m], laws = 0, [Law(law) if k == m else UNIT for k in range(dim)]
    return Drawn(lambda y: of(y[:, m]) / (1 + y @ a), laws, moment * _laplace(a, 1))


@family("heavy-tailed")
def pareto(rng, dim):
    power = rng.uniform(1.5, 4)
    return _with_factor(rng, dim, stats.pareto(power), lambda y: 1 + y, 1 + power / (power - 1))


@family("heavy-tailed")
def student(rng, dim):
    freedom = rng.uniform(3.5, 8)
    exact = 2 + freedom / (freedom - 2)
    return _with_factor(rng, dim, stats.t(freedom), lambda y: 2 + y + y * y, exact)


def drawn(seed):
    """The family's name, the function, and the relative tolerance of one seed."""
    rng, kind = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    build, dim = rng.choice(FAMILIES[kind]), int(rng.choice(DIMENSIONS))
    return kind, build(rng, dim), 10 ** -rng.uniform(1, 2 + 2 / dim)


def run(seed, **keywords):
    """The family, the outcome, and its ratio of reported to true error."""
    kind, own, rtol = drawn(seed)
    keywords |= own.keywords | {"max_solves": MAX_SOLVES, "seed": seed}
    found = mean(own.function, own.laws, rtol=rtol, **keywords)
    ratio = found.error / max(abs(found.value - own.exact), 1e-300)
    if ratio < 1 or not seed % 250:
        print(f"{seed} {kind}: ratio {ratio:.3g}, {found}", file=sys.stderr, flush=True)
    return kind, found, ratio


def main(first=FIRST_SEED, count=COUNT):
    world = MPI.COMM_WORLD
    runs, rows = (
        world.allreduce(list(map(run, range(first + world.rank, first + count, world.size)))),
        [],
    )
    for kind in FAMILIES:
        own = [(f.converged, f.rule == "sampling", f.solves, r) for k, f, r in runs if k == kind]
        done, sampled, solves, ratios = np.array(own).T
        counts = len(own), done.sum(), sampled.sum(), np.median(solves), (ratios < 1).sum()
        rows.append([kind, *map(int, counts), *np.quantile(ratios, [0, 0.1, 0.5, 0.9])])
    head = "family, runs, converged, by sampling, median solves, missed"
    table(head + ", least ratio, 10% ratio, median ratio, 90% ratio", rows)
    return int(1000 * sum(ratio < 1 for _, _, ratio in runs) > count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
