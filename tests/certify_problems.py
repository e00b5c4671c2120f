"""Seeded diffusion problems on the unit square or cube, with exact expected goals.

The solution is chosen as a sum of terms θ(y) w(x), and the load is derived from it. The expected
goal is then a sum of products of one-dimensional integrals, which NumPy and SciPy evaluate.
"""

import warnings
from itertools import pairwise

from mpi4py import MPI

import basix.ufl
import cases
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import integrate, stats
from ufl import ds, dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import geometry_dofmap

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


def mapped_square(mapping, cells=4):
    """The unit square's mesh, with its (n, 2) vertices moved to the (n, gdim) `mapping` of them."""
    own = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    x, mine = mapping(own.geometry.x[:, :2]), slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(x.shape[1],)))
    triangles = geometry_dofmap(own).astype(np.int64)
    return mesh.create_mesh(MPI.COMM_WORLD, triangles[mine], domain, x[mine])


def _rise(t):
    return ufl.exp(1 - 1 / (1 - t**2))


def _bump(t):
    return np.exp(1 - 1 / (1 - t * t)) if abs(t) < 1 else 0.0


# Even profiles of about unit height and width, in UFL and in NumPy.
PROFILES = {
    "box": (lambda t: cases.indicator(t > -1, t < 1), lambda t: 1.0 * (abs(t) < 1)),
    "round box": (lambda t: cases.indicator(t**2 < 1), lambda t: 1.0 * (abs(t) < 1)),
    "signs": (lambda t: (ufl.sign(t + 1) - ufl.sign(t - 1)) / 2, lambda t: 1.0 * (abs(t) < 1)),
    "hat": (lambda t: ufl.max_value(0, 1 - abs(t)), lambda t: max(0, 1 - abs(t))),
    "parabola": (lambda t: ufl.max_value(0, 1 - t**2), lambda t: max(0, 1 - t**2)),
    "bump": (lambda t: ufl.conditional(t**2 < 1, _rise(t), 0), _bump),
    "scaled bump": (lambda t: ufl.conditional((t / 3) ** 2 < 1 / 9, _rise(t), 0), _bump),
    "Gaussian": (lambda t: ufl.exp(-(t**2)), lambda t: np.exp(-(t**2))),
    "cusp": (lambda t: ufl.exp(-abs(t)), lambda t: np.exp(-abs(t))),
    "rational": (lambda t: 1 / (1 + t**2) ** 4, lambda t: 1 / (1 + t**2) ** 4),
    "folded step": (lambda t: 1 - ufl.tanh(t) ** 2, lambda t: 1 - np.tanh(t) ** 2),
    "two steps": (
        lambda t: (ufl.tanh(t + 1) - ufl.tanh(t - 1)) / 2,
        lambda t: (np.tanh(t + 1) - np.tanh(t - 1)) / 2,
    ),
}
PLACES = [
    *("load layer", "load spot", "goal layer", "goal spot", "coefficient", "Neumann side"),
    *("goal side", "Dirichlet value", "variable", "two variables", "goal constant"),
    "random Dirichlet value",
]


def narrow(comm, place, profile, centre, width, dim=2, degree=1, mass=1.0):
    """A feature of about this width and mass, on a coarse mesh: the problem, goal and mean.

    The side x = 0 is held at zero, and a unit flux enters at x = 1, where the goal is the mean of
    u. Without the feature, the solution and the dual are both x, and the bounds are at round-off.
    """
    msh = mesh.create_unit_square(comm, 4, 4) if dim == 2 else mesh.create_unit_cube(comm, 2, 2, 2)
    u, v, x = cases.symbols(msh, degree)
    right, (shape, plain) = cases.facet_measure(msh, cases.side(msh, 0, 1))(1), PROFILES[profile]

    def moment(function):
        """The integral of an even function of t that is negligible beyond the domain."""
        ends = 0, 1e-6, 1e-4, 0.01, 1, 2, 4, 10, 20, 50
        return 2 * sum(integrate.quad(function, *ab, epsabs=1e-15)[0] for ab in pairwise(ends))

    def layer(s):
        return mass / (width * moment(plain)) * shape((s - centre) / width)

    def spot():
        r = ufl.sqrt(sum((x[i] - (centre, 0.3931, 0.5873)[i]) ** 2 for i in range(dim)))
        volume = (dim - 1) * np.pi * width**dim * moment(lambda t: t ** (dim - 1) * plain(t))
        return mass / volume * shape(r / width)

    k, load, held, weight, trace, constant, exact = 1.0, v * right, 0.0, 0.0, 1.0, 0.0, 1 + mass
    y = goasc.RandomVariable(msh, stats.uniform(0, 1), size=2)
    if place.startswith(("load", "goal l", "goal sp")):
        feature, exact = layer(x[0]) if "layer" in place else spot(), 1 + mass * centre
        load, weight = (load + feature * v * dx, 0.0) if "load" in place else (load, feature)
    elif place == "coefficient":
        depth = min(mass / (mass + width), 1 - 1e-6)
        k = 1 - depth * shape((x[0] - centre) / width)
        exact = 1 + width * moment(lambda t: depth * plain(t) / (1 - depth * plain(t)))
    elif place == "Neumann side":
        load += layer(x[1]) * v * right
    elif place == "goal side":
        trace += layer(x[1])
    elif place == "Dirichlet value":
        held = layer(x[1])
    elif place == "variable":
        load += layer(y[0]) * v * right
    elif place == "two variables":  # their mean has the density 4 min(s, 1 - s)
        load += layer((y[0] + y[1]) / 2) * v * right
        exact = 1 + mass * 4 * min(centre, 1 - centre)
    elif place == "goal constant":
        constant = layer(y[0])
    elif place == "random Dirichlet value":
        held = layer(y[0])
    bcs = [goasc.Dirichlet(held, cases.side(msh, 0, 0))]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, load, bcs=bcs)
    form = trace * problem.u * right + (weight * problem.u * dx if weight != 0.0 else 0)
    return problem, goasc.integral(form) + constant, exact


def hidden(comm, seed):
    """A seeded `narrow` problem, and its description. One in four grazes a line of the mesh."""
    rng = np.random.default_rng(seed)
    place, profile = PLACES[seed % len(PLACES)], rng.choice(list(PROFILES))
    width, centre = 10 ** rng.uniform(-6, -2.3), rng.uniform(0.27, 0.43)
    if rng.random() < 0.25:
        width = 10 ** rng.uniform(-10, -6)
        centre = 0.25 + width * rng.choice([0, 0.5, 1])
    dim, degree, mass = 2 + (rng.random() < 0.15), rng.integers(1, 3), 10 ** rng.uniform(-6, 0)
    words = f"{dim}D, P{degree}, {profile} in {place}, width {width:.0e}, mass {mass:.0e}"
    return *narrow(comm, place, profile, centre, width, int(dim), int(degree), mass), words
