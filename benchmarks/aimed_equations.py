"""Seeded equations, each family aimed at one guard.

They return a problem, its goal, the exact value and the keywords of ``solve``.
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import diffusion, l_shape, symbols
from dolfinx import mesh
from report import COMM
from scipy import integrate, special, stats
from ufl import dot, ds, dx, grad, inner

import dolfinx_goasc as goasc

FAMILIES = {}
sf = stats.norm.sf


def family(function):
    FAMILIES[function.__name__.replace("_", "-")] = function
    return function


def rod(rng, laws, solution, shape=None):
    """A rod of a few cells and a fixed degree, whose solution is ``solution(x, *variables)``."""
    msh = mesh.create_unit_interval(COMM, int(rng.integers(2, 7)))
    degree = int(rng.integers(1, 3))
    u, v, x = symbols(msh, degree, shape)
    exact = solution(x[0], *(goasc.RandomVariable(msh, law) for law in laws))
    a, load = (inner(grad(w), grad(v)) * dx for w in (u, exact))
    return goasc.Problem(a, load, [goasc.Dirichlet(exact)]), x[0], degree


def bump(x, centre, width):
    """Its integral over the unit interval is ``bump_area``."""
    return 1 / (1 + ((x - centre) / width) ** 2)


def bump_area(centre, width):
    return width * (np.arctan((1 - centre) / width) + np.arctan(centre / width))


def random_bump(rng):
    """The centre and width."""
    return rng.uniform(0.2, 0.8), 10 ** rng.uniform(-1.6, -0.7)


@family
def soft_threshold(rng):
    """A goal that is flat at most points, and steep in its integral."""
    shape = random_bump(rng)
    area = bump_area(*shape)
    problem, _, degree = rod(rng, [stats.uniform(1, 1)], lambda x, y: y * bump(x, *shape))
    edge = rng.uniform(1.1, 1.9)
    width = rng.uniform(0.01, 0.05)
    goal = ufl.tanh((goasc.integral(problem.u * dx) / area - edge) / width) + 2
    exact = 2 + width * np.log(np.cosh((2 - edge) / width) / np.cosh((1 - edge) / width))
    return problem, goal, exact, {"rtol": 10 ** rng.uniform(-3, -1), "degree": degree}


@family
def slightly_unbounded(rng):
    """A small multiple of a point load's displacement under itself, which is infinite."""
    msh = l_shape(COMM)
    u, v, x = symbols(msh, int(rng.integers(1, 3)))
    problem = diffusion(1.0, u, v, v * dx)
    energy = inner(grad(problem.u), grad(problem.u))
    goal = (
        ufl.cos(rng.uniform(2, 8) * x[0]) * problem.u + 10 ** rng.uniform(-1.5, 0.5) * energy**3
    ) * dx
    return problem, goal, np.inf, {"rtol": 10 ** rng.uniform(-1.5, -0.3), "max_dofs": 3000}


def layer_deficit(width, curvature, power, weight):
    """What the two layers of ``hidden_layer`` take from its goal, by an ODE in x / width."""

    def slopes(s, state):
        reaction = 1 + curvature * width * s * (1 - width * s)
        return state[1], reaction * state[0]

    s = np.linspace(0, 30, 3001)
    inward = integrate.solve_ivp(slopes, (30, 0), (1, -1), dense_output=True, rtol=1e-9).sol(s)
    deficit, slope = inward / inward[0, 0]
    return 2 * width * integrate.simpson(1 - (1 - deficit) ** power + weight * slope**2, x=s)


@family
def hidden_layer(rng):
    """A layer that is within the tolerance, with a goal that weighs it and its flux."""
    law = stats.lognorm(rng.uniform(0.1, 0.6), scale=10 ** rng.uniform(-4, -2.5))
    msh = mesh.create_unit_interval(COMM, int(rng.integers(2, 12)))
    width = goasc.RandomVariable(msh, law)
    u, v, x = symbols(msh, int(rng.integers(1, 4)))
    curvature = rng.uniform(0, 30)
    reaction = 1 + curvature * x[0] * (1 - x[0])
    a = (width**2 * inner(grad(u), grad(v)) + reaction * u * v) * dx
    n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    a += width**2 * (40 / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    problem = goasc.Problem(a, reaction * v * dx)
    power = int(rng.integers(1, 5))
    weight = float(rng.random() < 0.5)
    goal = (problem.u**power - weight * width**2 * problem.u.dx(0) ** 2) * dx
    scores, weights = special.roots_hermitenorm(5)
    widths = law.ppf(stats.norm.cdf(scores))
    deficits = [layer_deficit(each, curvature, power, weight) for each in widths]
    exact = 1 - np.average(deficits, weights=weights)
    return problem, goal, exact, {"rtol": law.mean() * rng.uniform(3, 30)}


@family
def unseen_mode(rng):
    """A system fails in two ways, and the first mesh sees next to nothing of the second."""
    frequency = np.pi * int(rng.integers(5, 14))
    problem, _, degree = rod(
        rng,
        [stats.lognorm(0.1)] * 2,
        lambda x, a, b: ufl.as_vector([a * (1 + x), b * ufl.sin(frequency * x) / frequency]),
        (2,),
    )
    first, second = (goasc.integral(problem.u[k].dx(0) ** 2 * dx) for k in range(2))
    scores = rng.uniform(2, 3) + np.array([0, rng.uniform(-0.5, 0.5)])
    limits = np.exp(0.2 * scores).tolist()
    goal = goasc.probability(ufl.Or(first > limits[0], 2 * second > limits[1]))
    return (
        problem,
        goal,
        1 - np.prod(sf(-scores)),
        {"rtol": 10 ** rng.uniform(-2, -0.7), "degree": degree},
    )


@family
def aliased_energy(rng):
    """The solution has whole periods in the cells of some meshes, where both spaces see nothing."""
    frequency = np.pi * int(rng.choice([8, 12, 16, 20, 24, 32, 40, 48]))
    problem, _, degree = rod(
        rng, [stats.uniform(1, 1)], lambda x, size: size * ufl.sin(frequency * x) / frequency
    )
    options = {"atol": 10 ** rng.uniform(-2.5, -1), "degree": degree}
    return problem, problem.u.dx(0) ** 2 * dx, 7 / 6, options


@family
def rare_ripple(rng):
    """A rare state adds little to the field, and needs a mesh of its own."""
    chance = 10 ** rng.uniform(-2.5, -1.3)
    height = rng.uniform(0.2, 1)
    frequency = rng.uniform(6, 25)
    laws = [stats.bernoulli(chance), stats.lognorm(0.5)]
    problem, _, degree = rod(
        rng, laws, lambda x, state, a: a * (1 + x) + state * height * ufl.cos(frequency * x)
    )
    exact = 1.5 * np.exp(0.125) + chance * height * np.sin(frequency) / frequency
    return problem, problem.u * dx, exact, {"rtol": 10 ** rng.uniform(-7, -4), "degree": degree}


@family
def odd_waves(rng):
    """In cells of half a wavelength, one more degree may add nothing."""
    wavenumber = rng.uniform(30, 130)
    msh = mesh.create_unit_interval(COMM, int(rng.integers(2, 7)))
    u, v, _ = symbols(msh, 1)
    a = (u.dx(0) * v.dx(0) - wavenumber**2 * u * v) * dx
    problem = goasc.Problem(a, v * dx, [goasc.Dirichlet(0.0)])
    exact = (2 * np.tan(wavenumber / 2) / wavenumber - 1) / wavenumber**2
    return problem, problem.u * dx, exact, {"rtol": 10 ** rng.uniform(-4, -1)}


@family
def thin_source(rng):
    """A thin oblique layer holds a load that varies across it."""
    msh = mesh.create_unit_square(COMM, *[int(rng.integers(2, 6))] * 2)
    u, v, x = symbols(msh, degree := int(rng.integers(1, 3)))
    slope = rng.uniform(-0.3, 0.3)
    width = 10 ** rng.uniform(-4, -2)
    across = (x[1] - slope * (x[0] - 0.5) - rng.uniform(0.4, 0.6)) / width
    inside = ufl.And(across > 0, across < 1)
    power = int(rng.integers(3, 6))
    solution = ufl.conditional(inside, across**power, ufl.conditional(across < 1, 0.0, 1.0))
    k = ufl.conditional(inside, width, 1.0)
    a, load = (k * inner(grad(w), grad(v)) * dx for w in (u, solution))
    problem = goasc.Problem(a, load, [goasc.Dirichlet(solution)])
    goal = k * problem.u.dx(1) ** 2 * dx
    options = {"rtol": 10 ** rng.uniform(-4, -2), "degree": degree}
    return problem, goal, power**2 / (2 * power - 1), options
