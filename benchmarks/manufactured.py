"""A seeded family of manufactured problems, with answers that owe nothing to the package.

The solution is c1(y) p1(x) + c2(y) p2(x). The load and the boundary data are derived from it in
UFL, and the goal's mean comes from tensor Gauss rules in NumPy.
"""

from functools import reduce

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import special, stats

import dolfinx_goasc as goasc


def gauss(breaks, n):
    t, w = special.roots_legendre(n)
    left, half = np.array(breaks[:-1])[:, None], np.diff(breaks)[:, None] / 2
    return (left + half * (1 + t)).ravel(), (half * w).ravel()


def random_law(rng):
    """A distribution, and a quadrature rule for it."""
    kind = rng.integers(8)
    if kind == 0:
        a, b = rng.uniform(0.5, 4, 2)
        t, w = special.roots_jacobi(24, b - 1, a - 1)
        return stats.beta(a, b), (1 + t) / 2, w / w.sum()
    if kind < 4:
        mode = rng.uniform(0.1, 0.9)
        law = [stats.uniform(-1, 2), stats.triang(mode), stats.truncnorm(-2, 3)][kind - 1]
        low, high = law.support()
        y, w = gauss([low, low + mode * (high - low), high], 14)
        return law, y, w * law.pdf(y)
    law = [
        stats.norm(3, 0.5),
        stats.lognorm(rng.uniform(0.1, 0.3)),
        stats.gamma(rng.uniform(3, 20)),
        stats.weibull_min(rng.uniform(1.5, 5)),
    ][kind - 4]
    t, w = special.roots_hermitenorm(32)
    return law, np.where(t < 0, law.ppf(special.ndtr(t)), law.isf(special.ndtr(-t))), w / w.sum()


def random_amplitude(rng, count):
    """A function of standardised variables; `m` is the module that supplies the mathematics.

    It is positive. Through a zero, the root and the quotient among the goals have near-kinks.
    """
    kind, b = rng.integers(5), rng.uniform(-0.4, 0.4, count) * 0.6 ** rng.permutation(count)
    shift = rng.uniform(0, 1)

    def amplitude(m, s):
        total = sum(float(weight) * value for weight, value in zip(b, s, strict=True))
        return [
            lambda: m.exp(total),
            lambda: 1 / (1 + total**2),
            lambda: 1.5 + m.sin(3 * total + shift),
            lambda: 1 + total**2 + m.sin(s[0] / 2) * m.sin(s[-1] / 2) / 2,
            lambda: m.sqrt(1 + (total + shift) ** 2),
        ][kind]()

    return amplitude


def random_profile(rng, dim):
    """A wave, a peak, a layer or a corner singularity."""
    kind, centre = rng.integers(4 if dim == 2 else 3), rng.uniform(0.2, 0.8, dim).tolist()
    waves, steep = rng.uniform(1, 6, dim).tolist(), rng.uniform(5, 40) / dim
    power = rng.uniform(1.1, 1.9)

    def profile(m, x):
        axes = range(dim)
        return [
            lambda: 1 + m.sin(sum(waves[i] * x[i] for i in axes)) / 2,
            lambda: m.exp(-2 * steep * sum((x[i] - centre[i]) ** 2 for i in axes)),
            lambda: 1 - m.exp(-steep * x[0]) + x[dim - 1] ** 2,
            lambda: sum(x[i] ** 2 for i in axes) ** (power / 2),
        ][kind]()

    return profile


def random_operator(rng, x, s):
    """The flux and the lower-order terms of an operator, as functions of a field."""
    dim, kind = len(x), rng.integers(5)
    wave = sum(0.3 / (j + 1) * ufl.cos((j + 2) * x[j % dim]) * v for j, v in enumerate(s))
    k = ufl.exp(wave) if rng.random() < 0.5 else 1 + 0.8 * ufl.sin(wave)
    stretch = ufl.diag(ufl.as_vector([1.0, 0.1, 3.0][:dim])) if kind == 1 else ufl.Identity(dim)
    lower = [
        lambda w: 0,
        lambda w: 0,
        lambda w: 10 * (1 + ufl.sin(s[-1]) / 2) * w.dx(0),
        lambda w: 30 * ufl.exp(s[0] / 3) * w,
        lambda w: -(dim + 1.5) * np.pi**2 * w,  # between the first two eigenvalues
    ][kind]
    return lambda w: (1 if kind == 4 else k) * stretch * ufl.grad(w), lower, kind == 4


def manufactured(comm, seed):
    """The problem, goal, exact mean and relative tolerance of one seed."""
    rng = np.random.default_rng(seed)
    dim = int(rng.choice([1, 2, 3], p=[0.25, 0.65, 0.1]))
    degree, n = int(rng.integers(1 + (dim == 3), 5 - (dim == 3))), int(rng.integers(3, 8 - dim))
    rtol = 10 ** -rng.uniform(2, min(2.5 + 2 * degree / dim, 7) - (dim == 3))
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh = create(comm, *[n] * dim)
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

    laws, nodes, weights = zip(*(random_law(rng) for _ in range(rng.integers(1, 5))), strict=True)
    s = [(goasc.RandomVariable(msh, law) - law.mean()) / law.std() for law in laws]
    amplitudes = [random_amplitude(rng, len(laws)) for _ in range(2)]
    profiles = [random_profile(rng, dim) for _ in range(2)]
    truth = sum(c(ufl, s) * p(ufl, x) for c, p in zip(amplitudes, profiles, strict=True))

    flux, lower, indefinite = random_operator(rng, x, s)

    def form(w):
        return (ufl.inner(flux(w), ufl.grad(v)) + lower(w) * v) * ufl.dx

    a, L, facets = form(u), form(truth), None
    if not indefinite and rng.random() < 0.4:  # Robin or Neumann sides
        facets = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.isclose(x[0], 0))
        if rng.random() < 0.5:
            a, L = a + 2 * u * v * ufl.ds, L + 2 * truth * v * ufl.ds
    problem = goasc.Problem(a, L, bcs=[goasc.Dirichlet(truth, facets)])

    # The goal is a function of the integrals of u and of its square over a box.
    kind, corner = rng.integers(5), rng.uniform(0.3, 0.9, dim) if rng.random() < 0.4 else [1] * dim
    box = np.prod([ufl.conditional(x[i] < corner[i], 1.0, 0.0) for i in range(dim)])
    first, second = (goasc.integral(box * problem.u**p * ufl.dx) for p in (1, 2))

    def outer(m, first, second, s):
        return [
            lambda: first,
            lambda: second,
            lambda: first**2 * (2 + m.cos(s[0])),
            lambda: m.sqrt(second),
            lambda: first / (1 + second),
        ][kind]()

    graded = np.append(0, 0.5 ** np.arange(12 if dim == 2 else 3, 2, -1))
    rules = [gauss(end * np.append(graded, np.linspace(0.25, 1, 7)), 8) for end in corner]
    dx = reduce(np.multiply.outer, [w for _, w in rules]).ravel()
    points = [axis.ravel() for axis in np.meshgrid(*[t for t, _ in rules], indexing="ij")]
    p = np.array([profile(np, points) for profile in profiles])
    standard = [(y - law.mean()) / law.std() for y, law in zip(nodes, laws, strict=True)]
    grid = [axis.ravel() for axis in np.meshgrid(*standard, indexing="ij")]
    c = np.array([amplitude(np, grid) for amplitude in amplitudes])
    values = outer(np, (p @ dx) @ c, np.sum(c * (((p * dx) @ p.T) @ c), axis=0), grid)
    exact = reduce(np.multiply.outer, weights).ravel() @ values
    return problem, outer(ufl, first, second, s), exact, rtol
