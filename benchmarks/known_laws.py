"""Seeded problems whose goals have known laws, for spreads, probabilities, quantiles and tails.

    python known_laws.py [FIRST SEED] [COUNT]

The solution is (A(y) q1(x) + B(y) q2(x)) / k(y). Two functionals, at opposite ends of the domain,
are dual to q1 and q2, so their exact values are A / k and B / k: questions.py knows those laws.
On a mesh each functional feels both shapes, one smooth and one rough, and a random operator, so
its error is no multiple of its value.
"""

import sys
from functools import reduce

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import side, symbols
from dolfinx import mesh
from manufactured import gauss, random_operator
from questions import random_question
from report import COMM, sweep
from ufl import ds, dx, grad, inner

import dolfinx_goasc as goasc

SECONDS = 30  # for one run
FIRST_SEED = 100_000
# A dimension, a degree, its odds, and a relative error that it reaches within about 30,000 dofs.
SPACES = (
    (1, 1, 1, 1e-5),
    (1, 2, 1, 0),
    (1, 3, 0.5, 0),
    (2, 1, 6, 2e-3),
    (2, 2, 4, 5e-5),
    (2, 3, 2, 5e-6),
    (3, 2, 2, 3e-3),
)


def random_profiles(rng, dim):
    """A wave that fades along x, and a peak, a layer or a corner singularity further on."""
    waves, steep = rng.uniform(1, 4, dim).tolist(), rng.uniform(8, 30) / dim
    centre = [rng.uniform(0.7, 0.85), *rng.uniform(0.3, 0.7, dim - 1).tolist()]
    kind, power = rng.integers(3 if dim == 2 else 2), rng.uniform(1.3, 1.9)

    def profiles(m, x):
        axes = range(dim)
        rough = [
            lambda: m.exp(-2 * steep * sum((x[i] - centre[i]) ** 2 for i in axes)),
            lambda: m.exp(steep * (x[0] - 1)) * (1 + x[dim - 1] ** 2),
            lambda: (x[0] ** 2 + x[1] ** 2 / 4) ** (power / 2),
        ][kind]()
        return m.exp(-2 * x[0]) * (1 + m.sin(sum(waves[i] * x[i] for i in axes)) / 2), rough

    return profiles


def dual_shapes(rng, x, cells):
    """Two weights, and two shapes whose integrals against them form the identity matrix."""
    dim = len(x)
    profiles, smooth = random_profiles(rng, dim), rng.random() < 0.4
    cut = rng.uniform(0.4, 0.6) if dim < 3 and rng.random() < 0.3 else cells // 2 / cells
    graded = np.append(0, 0.5 ** np.arange(12 if dim == 2 else 3, 2, -1))
    breaks = np.append(graded, np.linspace(0.25, 1, 7))
    rules = [gauss(np.union1d(breaks, [cut]), 8)] * dim
    points = [axis.ravel() for axis in np.meshgrid(*[t for t, _ in rules], indexing="ij")]
    volumes = reduce(np.multiply.outer, [w for _, w in rules]).ravel()

    def weights(where, s):
        left = where(s < cut, 1.0, 0.0)
        return [(1 - s) ** 3, s**3] if smooth else [left, 1 - left]

    matrix = (weights(np.where, points[0]) * volumes) @ np.transpose(profiles(np, points))
    p, sizes = profiles(ufl, x), (weights(np.where, points[0]) @ volumes).tolist()
    shapes = [a * p[0] + b * p[1] for a, b in (np.linalg.inv(matrix) * sizes).T.tolist()]
    averages = [w / size for w, size in zip(weights(ufl.conditional, x[0]), sizes, strict=True)]
    order = rng.choice([1, -1])
    return averages[::order], shapes[::order]


def variables(msh, amplitude):
    if len(amplitude.laws) == 1:
        return [goasc.RandomVariable(msh, amplitude.laws[0])]
    y = goasc.RandomVariable(msh, amplitude.laws, correlation=amplitude.correlation)
    return [y[i] for i in range(len(amplitude.laws))]


def squashed(y, law):
    """A bounded score, so that the operator stays mild in the far tails."""
    deviation = law.std() if hasattr(law, "std") else law.standard_deviation()
    return 1.5 * ufl.tanh((y - float(law.mean())) / float(2 * deviation))


def posed(seed, comm=COMM):
    """The question, the problem, the arguments of the question's subject, and a description."""
    rng = np.random.default_rng(seed)
    question = random_question(rng)
    odds = np.array([odds * (reach <= question.accuracy) for *_, odds, reach in SPACES])
    dim, degree, *_ = SPACES[rng.choice(len(SPACES), p=odds / odds.sum())]
    cells = int(rng.integers(2, 4 if dim == 3 else 6))
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh = create(comm, *[cells] * dim)
    u, v, x = symbols(msh, degree)

    amplitudes = question.amplitudes
    ys = [variables(msh, amplitude) for amplitude in amplitudes]
    values = [amplitude.value(ufl, y) for amplitude, y in zip(amplitudes, ys, strict=True)]
    scores = [squashed(ys[i][i], amplitudes[i].laws[i]) for i in (0, -1)]
    values = values[0], question.scale * values[1] if values[1:] else 1 + scores[1] / 2
    k = 1.0 if question.stiffness is None else goasc.RandomVariable(msh, question.stiffness)
    # A resistance is no part of the equation: it enters the condition alone.
    stiffness, resistance = (1.0, k) if question.kind == "resistance" else (k, 1.0)

    weights, shapes = dual_shapes(rng, x, cells)
    unscaled = values[0] * shapes[0] + values[1] * shapes[1]
    flux, lower, indefinite = random_operator(rng, x, scores)
    sides = "Dirichlet" if indefinite else rng.choice(["Dirichlet", "Neumann", "Robin"])

    def form(w):
        inside = (inner(flux(w), grad(v)) + lower(w) * v) * dx
        return inside + (2 + scores[0]) * w * v * ds if sides == "Robin" else inside

    held = None if sides == "Dirichlet" else side(msh, 0, 0)
    bcs = [goasc.Dirichlet(unscaled / stiffness, held)]
    problem = goasc.Problem(form(stiffness * u), form(unscaled), bcs)
    observed = [goasc.integral(weight * problem.u * dx) for weight in weights]
    text = f"{dim}D, degree {degree}, {sides}, {question.text}"
    return question, problem, (*observed, resistance), text


def known_problem(seed, comm=COMM):
    """The problem, goal, exact value, relative tolerance, group and description of one seed."""
    question, problem, arguments, text = posed(seed, comm)
    goal = getattr(goasc, question.statistic)(question.subject(ufl, *arguments), *question.argument)
    return problem, goal, question.exact, question.rtol, question.statistic, text


def main(first=FIRST_SEED, count=240):
    def build(seed):
        *problem, group, text = known_problem(seed)
        return *problem, SECONDS, group, text

    return sweep("statistics", build, range(first, first + count), needed=0.97)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
