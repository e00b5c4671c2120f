"""Seeded diffusion problems on the unit square or cube, with exact expected goals.

The solution is chosen as a sum of terms θ(y) w(x), and the load is derived from it. The expected
goal is then a sum of products of one-dimensional integrals, which NumPy and SciPy evaluate.
"""

import warnings

from mpi4py import MPI

import cases
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl import ds, dx, grad, inner

import dolfinx_goasc as goasc

BOUNDED = [stats.uniform(-1, 2), stats.beta(2, 3, -1, 2)]
COEFFICIENTS = ["affine", "exponential", "kink", "interaction", "tags", "unfitted", "data"]


def solve_quietly(problem, goal, **options):
    """A run that may stop early, without the table and the warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run did not converge")
        return goasc.solve(problem, goal, progress=False, **options)


def square(degree, cells=4):
    """The unit square on all ranks, with its trial and test functions and its coordinate."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return msh, *cases.symbols(msh, degree)


def over_unit_interval(function, end=1.0):
    t, w = np.polynomial.legendre.leggauss(30)
    return end / 2 * w @ function(end * (t + 1) / 2)


def coefficient(kind, msh, y, rng):
    """A list of (k, measure) pairs."""
    x, c = ufl.SpatialCoordinate(msh), rng.uniform(0.3, 0.8)
    if kind == "tags":
        layers = cases.cell_measure(msh, lambda p: 1 + (p[0] > 0.5))
        return [(ufl.exp(c * y[0]), layers(1)), (5 + c * y[-1] ** 2, layers(2))]
    if kind == "data":
        mode = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
        mode.interpolate(lambda p: np.cos(3 * p[0] + p[1]))
        return [(ufl.exp(c * mode * y[0]), dx)]
    k = {
        "affine": 1 + c * y[0] * ufl.cos(2 * x[0]) + 0.15 * y[-1] * x[1],
        "exponential": ufl.exp(c * y[0] * ufl.sin(3 * x[0]) + 0.3 * y[-1] * x[1]),
        "kink": 0.5 + abs(y[0] - c / 2) * (1 + x[1]),
        "interaction": 1 + c * y[0] * y[-1],
        "unfitted": ufl.conditional(x[0] + 0.3 * x[1] < c, 4 + y[0] ** 2, 1),
    }[kind]
    return [(k, dx)]


def manufactured(comm, seed):
    """Returns the problem, the goal, its exact mean, options for `solve`, and a description."""
    rng = np.random.default_rng(seed)
    dim, kind = 3 if seed % 5 == 4 else 2, COEFFICIENTS[seed % len(COEFFICIENTS)]
    published = seed % 4 == 3
    degree, count = 1 if published else int(rng.integers(1, 6 - dim)), int(rng.integers(1, 4))
    msh = mesh.create_unit_square(comm, 4, 4) if dim == 2 else mesh.create_unit_cube(comm, 2, 2, 2)
    u, v, x = cases.symbols(msh, degree)
    choices = BOUNDED + [stats.norm(0, 0.7)] * (kind not in ("affine", "interaction"))
    laws = [choices[rng.integers(2 if published else len(choices))] for _ in range(count)]
    y = [goasc.RandomVariable(msh, law) for law in laws]

    # Along each axis w is sin(a x). It vanishes at 0, and at 1 too if that side is a Dirichlet one.
    closed = rng.random(dim) < 0.5
    rates = np.where(closed, np.pi, rng.uniform(1, 3, (2, dim)))
    rates[1, 0] *= 2
    growth = rng.uniform(-0.6, 0.6, (2, count))
    lift = rng.uniform(-1, 1) * (rng.random() < 0.5)  # of boundary values that the space holds
    exact = lift * (1 + y[0]) * x[1] + sum(
        ufl.exp(sum(b * t for b, t in zip(growth[j], y, strict=True)))
        * np.prod([ufl.sin(a * x[i]) for i, a in enumerate(rates[j])])
        for j in range(2)
    )
    sides = [cases.side(msh, i, end) for i in range(dim) for end in range(1 + closed[i])]
    bcs = [goasc.Dirichlet(lift * (1 + y[0]) * x[1], np.concatenate(sides))]

    parts = coefficient(kind, msh, y, rng)
    a = sum(k * inner(grad(u), grad(v)) * measure for k, measure in parts)
    strong = kind not in ("tags", "unfitted", "data") and rng.random() < 0.7
    if strong:
        flux = parts[0][0] * grad(exact)
        load = -ufl.div(flux) * v * dx + inner(flux, ufl.FacetNormal(msh)) * v * ds
    else:
        load = sum(k * inner(grad(exact), grad(v)) * measure for k, measure in parts)
    problem = goasc.Problem(a, load, bcs=bcs)

    # The goal: a window that cuts cells, a derivative, and a side, times a random factor.
    on, end, tilt = rng.permutation([1, *(rng.random(2) < 0.5)]), rng.uniform(0.3, 0.9), seed % 2
    on[0] |= closed[0]  # on a Dirichlet side the last term alone would have no error
    w, right = problem.u, cases.facet_measure(msh, cases.side(msh, 0, 1))
    terms = [cases.indicator(x[0] < end) * w * dx, x[0] * w.dx(0) * dx, (w + 2) * right(1)]
    goal = (1 + tilt * y[0] / 2) * sum(
        goasc.integral(t) for t, c in zip(terms, on, strict=True) if c
    )

    def along_first_axis(profile, slope):
        window = over_unit_interval(profile, end)
        return on @ [window, over_unit_interval(lambda s: s * slope(s)), profile(1.0)]

    def with_factor(function):
        return cases.mean_of(lambda t: (1 + tilt * t / 2) * function(t), laws[0])

    mean = 2 * on[2] * with_factor(np.ones_like)
    mean += lift / 2 * along_first_axis(np.ones_like, np.zeros_like) * with_factor(lambda t: 1 + t)
    for (a0, *across), (b0, *others) in zip(rates, growth, strict=True):
        space = along_first_axis(lambda s, a=a0: np.sin(a * s), lambda s, a=a0: a * np.cos(a * s))
        space *= np.prod([(1 - np.cos(a)) / a for a in across])
        moments = [
            cases.mean_of(lambda t, b=b: np.exp(b * t), law)
            for b, law in zip(others, laws[1:], strict=True)
        ]
        mean += space * with_factor(lambda t, b=b0: np.exp(b * t)) * np.prod(moments)

    options = {"max_iterations": int(rng.integers(1, 6 if dim == 2 else 3)), "atol": 1e-6}
    options["method"] = goasc.BPRS() if published else None
    words = f"{dim}D, P{degree}, M={count}, {kind}, {'strong' if strong else 'gradient'} load"
    return problem, goal, float(mean), options, words + ", BPRS" * published
