"""Seeded plain functions of one awkward variable, alone or with up to three ordinary ones.

    python axes.py [FIRST_SEED COUNT]

The truth comes from sums over atoms and from SciPy's ``quad``. No PDE is solved.
"""

import sys
import warnings
from functools import partial

from mpi4py import MPI

import numpy as np
from plain_functions import mean
from report import table
from scipy import integrate, special, stats

from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.grid.kinks import Switch, kinks
from dolfinx_goasc.stochastic.integrand import Branches

KINDS = "ordinary decades truncated heavy mixture histogram kde finite counts".split()
ORDINARY = Law(stats.norm())


def by_quad(law, function, points):
    """The mean under a frozen continuous law, as an integral over the normal score."""
    inner = np.where(law.cdf(points) < 0.5, 1, -1) * special.ndtri(
        np.minimum(law.cdf(points), law.sf(points))
    )
    edges = np.union1d(np.arange(-14, 15, 2), inner[np.abs(inner) < 14])

    def at(x):
        s = edges[:-1] + x * np.diff(edges)
        y = np.where(s < 0, law.ppf(special.ndtr(s)), law.isf(special.ndtr(-s)))
        return np.diff(edges) @ np.nan_to_num(function(y) * np.exp(-s * s / 2), posinf=0, neginf=0)

    return integrate.quad(at, 0, 1, epsabs=0, epsrel=1e-10, limit=100)[0] / np.sqrt(2 * np.pi)


def summed(parts, weights, function, points):
    return sum(w * by_quad(part, function, points) for part, w in zip(parts, weights, strict=True))


def random_law(kind, rng):
    """A distribution, its exact mean of any function, and the order of its first absent moment."""
    u, pick, order = rng.uniform, lambda options: options[rng.integers(len(options))], np.inf
    if kind in ("finite", "counts"):
        if kind == "finite":
            y = np.sort(np.exp(rng.normal(0, u(0.2, 2), pick([2, 3, 7, 20, 200]))))
            w = rng.dirichlet(np.full(len(y), u(0.3, 3)))
            law = stats.rv_discrete(values=(y, w))
        else:
            law = pick(
                [
                    stats.poisson(10 ** u(-1, 3)),
                    stats.geom(10 ** u(-2.5, -0.3)),
                    stats.binom(int(u(5, 500)), u(0.05, 0.9)),
                    stats.nbinom(u(0.5, 5), u(0.02, 0.6)),
                ]
            )
            w = law.pmf(y := np.arange(float(law.support()[0]), 30_000))
        return law, lambda function, _: w[w > 0] @ function(y[w > 0]), order
    if kind == "mixture":
        weights = 10 ** -u(0, 4, count := rng.integers(2, 4))
        pairs = []
        for a, b in zip(10 ** u(0, 1.5, count), 10 ** u(-2, -0.3, count), strict=True):
            normal = stats.Normal(mu=a, sigma=a * b), stats.norm(a, a * b)
            flat = stats.Uniform(a=a, b=a + a * b), stats.uniform(a, a * b)
            skew = stats.exp(stats.Normal(mu=np.log(a), sigma=b)), stats.lognorm(b, scale=a)
            pairs.append(pick([normal, flat, skew]))
        new, parts = zip(*pairs, strict=True)
        law = stats.Mixture(list(new), weights=(weights := weights / weights.sum()))
    elif kind == "histogram":
        edges = np.cumsum(u(0.1, 1, 1 + (count := rng.integers(3, 14))))
        counts = rng.integers(1, 50, count) * (u(size=count) < 0.6)
        counts[rng.integers(count)] += 1
        law, weights = stats.rv_histogram((counts, edges), density=False), counts / counts.sum()
        parts = list(map(stats.uniform, edges[:-1], np.diff(edges)))
    elif kind == "kde":
        data = np.exp(rng.normal(0, u(0.2, 1.2), rng.integers(5, 20)))
        law = stats.gaussian_kde(data, u(0.05, 0.5), weights=u(0.1, 1, len(data)))
        parts, weights = [stats.norm(a, law.covariance[0, 0] ** 0.5) for a in data], law.weights
    else:
        index = u(1.4, 5)
        law = pick(
            {
                "ordinary": [
                    stats.norm(u(-1, 1), u(0.3, 2)),
                    stats.uniform(u(0.01, 1), u(1, 3)),
                    stats.gamma(u(0.5, 6)),
                    stats.weibull_min(u(0.6, 3)),
                    stats.beta(u(0.4, 4), u(0.4, 4)),
                ],
                "decades": [stats.loguniform(10 ** -u(2, 9), 10 ** u(-1, 2))],
                "truncated": [stats.truncnorm(-u(0, 3.2), np.inf, 1, 0.3)],
                "heavy": [stats.pareto(index), stats.t(index), stats.lognorm(u(1, 2.5))],
            }[kind]
        )
        parts, weights = [law], [1.0]
        order = index if law.dist.name in ("pareto", "t") else order
    return law, partial(summed, parts, weights), order


def random_function(law, order, rng):
    """Its name, the function, the switches that UFL would show, and where it changes fast."""
    u, (lower, upper) = rng.uniform, law.quantiles(np.array([-0.7, 0.7]))
    width = upper - lower or 1.0
    c, d = np.sort(law.quantiles(rng.normal(0, 1.3, 2))) + width * u(0, 0.01, 2)
    rare = law.quantiles(np.array([u(2.5, 4.5)]))[0] - 1e-3 * width
    k, p, big = 10 ** u(0, 1.5), u(0.3, min(2.5, order / 1.3)), 10 ** u(1, 4)

    def z(y):
        return (y - c) / width

    options = {
        "linear": (lambda y: 3 + z(y), []),
        "power": (lambda y: (1 + z(y) ** 2) ** (p / 2), []),
        "peak": (lambda y: 1 / (1 + k * z(y) ** 2), []),
        "tanh": (lambda y: 2 + np.tanh(k * z(y)), []),
        "abs": (lambda y: 1 / (1 + np.abs(z(y))), [z]),
        "root": (lambda y: 1 + np.sqrt(np.abs(z(y))), [z]),
        "clip": (lambda y: np.exp(np.clip(y, c, d) / (abs(c) + abs(d))), [z, lambda y: y - d]),
        "rare": (
            lambda y: np.where(y > rare, big, 1) * (2 + np.arctan(z(y))),
            [lambda y: y - rare],
        ),
    }
    if law.low >= 0:
        shift = law.low == 0 and width * 10 ** -u(0, 2)
        options["inverse"] = lambda y: 1 / (y + shift), []
        options["series"] = lambda y: 1 / (1 + k * y / width) + np.log1p(y / width), []
    name = list(options)[rng.integers(len(options))]
    return name, *options[name], np.array([c, d, rare])


def run(seed):
    """The labels of a seed's problem, its result and its true error."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    distribution, exact_mean, order = random_law(kind, rng)
    law, others, rtol = Law(distribution), rng.choice([0, 0, 0, 1, 2, 3]), 10 ** -rng.uniform(2, 6)
    name, g, switches, points = random_function(law, order, rng)
    a, b = rng.uniform(0.02, 0.3, others), rng.uniform(0, 0.3) * (others > 0)

    def function(y):  # the exponent makes it no product
        x, value = y[:, 1:], g(y[:, 0])
        return value * np.exp(x @ a) + b * np.sum(x[:, :1] ** 2, axis=1) * np.tanh(value)

    with warnings.catch_warnings(action="ignore"):
        exact = exact_mean(lambda y: g(y) * np.exp(a @ a / 2) + b * np.tanh(g(y)), points)
    branches = Branches(kinks={0: kinks(law, list(map(Switch, switches)))} if switches else {})
    found = mean(function, [law] + [ORDINARY] * others, rtol=rtol, branches=branches)
    return (kind, name, others, rtol), found, max(abs(found.value - exact), 1e-300), abs(exact)


def main(first=80_000, count=900):
    world, mine, rows = MPI.COMM_WORLD, [], []
    for seed in range(first + world.rank, first + count, world.size):
        (kind, name, others, rtol), found, true, size = run(seed)
        # The reference has about nine digits.
        ratio = found.error / (true - 1e-9 * size) if true > 1e-9 * size else np.inf
        missed = ratio < 1
        if missed or not found.converged:
            text = f"{seed} {kind} {name} +{others} {rtol=:.0e} {true=:.1e} {found}"
            print(text, file=sys.stderr, flush=True)
        mine.append([others > 0, found.converged, missed, ratio, found.solves])
    runs = np.array(world.allreduce(mine), dtype=float)
    for label, others in ("alone", 0), ("with others", 1):
        _, done, missed, ratios, solves = runs[runs[:, 0] == others].T
        counts = len(done), done.sum(), missed.sum(), *np.quantile(solves, [0.5, 0.9, 1])
        rows.append([label, *map(int, counts), ratios.min(), np.median(ratios[ratios < np.inf])])
    head = "variable, runs, converged, missed, median solves, 90% solves, most solves"
    table(head + ", least ratio, median ratio", rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
