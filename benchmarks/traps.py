"""Problems built to break an error estimate. Each returns (problem, goal, exact)."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import SQUARE_TORSION, UNIFORM, diffusion, l_shape, mean_of, side, strip, symbols
from dolfinx import fem, mesh
from scipy import integrate, special, stats
from ufl import dx, grad, inner

import dolfinx_goasc as goasc

TRAPS = {}


def trap(function):
    TRAPS[function.__name__] = function
    return function


def torsion(comm, laws, coefficient=lambda *y: 1, load=lambda *y: 1, degree=2):
    """A problem whose integral of u is SQUARE_TORSION * load / coefficient."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, _ = symbols(msh, degree)
    y = [goasc.RandomVariable(msh, law) for law in laws]
    problem = diffusion(coefficient(*y), u, v, load(*y) * v * dx)
    return problem, problem.u * dx


def quad(function, low, high, *kinks):
    return integrate.quad(function, low, high, points=kinks or None, epsabs=1e-13, limit=200)[0]


# Dependence on the parameters that the margin does not show.


@trap
def triple_interaction(comm):
    """Nothing shows until three of five variables move together."""

    def k(a, b, c, d, e):
        return (1 + 0.8 * b * d * e) / (1 + 0.1 * a + 0.05 * c)

    mean = mean_of(lambda a, b, c: 1 / (1 + 0.8 * a * b * c), *[UNIFORM] * 3, n=20)
    return *torsion(comm, [UNIFORM] * 5, k), SQUARE_TORSION * mean


@trap
def masked_interaction(comm):
    """A small even interaction in the load, beside a variable whose margin is much larger."""
    problem, goal = torsion(
        comm, [UNIFORM] * 3, lambda a, b, c: 1 + a / 2, lambda a, b, c: 1 + 0.02 * (b * c) ** 2
    )
    return problem, goal, SQUARE_TORSION * np.log(3) * (1 + 0.02 / 9)


@trap
def zero_at_the_nodes(comm):
    """The load is the same at -1, 0 and 1."""
    problem, goal = torsion(comm, [UNIFORM], load=lambda y: 1 + ufl.sin(np.pi * y) ** 2 / 10)
    return problem, goal, SQUARE_TORSION * 1.05


@trap
def late_variable(comm):
    """Of 100 variables, the one that matters is near the end."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, _ = symbols(msh, 3)
    y, sizes = goasc.RandomVariable(msh, stats.norm(), size=100), 0.2 / np.arange(1, 101) ** 2
    sizes[86] = 0.4
    problem = diffusion(ufl.exp(ufl.dot(ufl.as_vector(sizes.tolist()), y)), u, v, v * dx)
    return problem, problem.u * dx, SQUARE_TORSION * np.exp(sizes @ sizes / 2)


@trap
def many_equal_variables(comm):
    """Each of 60 variables is negligible, and together they are not."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, _ = symbols(msh, 3)
    y = goasc.RandomVariable(msh, stats.norm(), size=60)
    problem = diffusion(ufl.exp(0.01 * sum(y[j] for j in range(60))), u, v, v * dx)
    return problem, problem.u * dx, SQUARE_TORSION * np.exp(0.003)


@trap
def rough_field(comm):
    """Slowly decaying modes, most of them finer than the first mesh."""
    return strip(comm, 2, UNIFORM, 40, 1.0, lambda t: np.sinc(1j * t / np.pi).real)


# Slow convergence in the parameters.


@trap
def kink(comm):
    problem, goal = torsion(comm, [UNIFORM], lambda y: 1 + abs(y - 0.3))
    return problem, goal, SQUARE_TORSION * (np.log(2.3) + np.log(1.7)) / 2


@trap
def rare_branch(comm):
    """The load is ten times larger with probability 0.001."""
    problem, goal = torsion(comm, [stats.norm()], load=lambda y: ufl.conditional(y > 3.1, 10, 1))
    return problem, goal, SQUARE_TORSION * (1 + 9 * special.ndtr(-3.1))


@trap
def threshold(comm):
    """A probability, with no smoothing, on a mesh that shifts the threshold."""
    problem, total = torsion(comm, [stats.uniform(1, 1)], lambda k: k, degree=1)
    goal = ufl.conditional(goasc.integral(total) > SQUARE_TORSION / 1.7, 1.0, 0.0)
    return problem, goal, 0.7


@trap
def steep_threshold(comm):
    """A smoothed probability of a rare event: the goal is nearly flat at most points."""
    law = stats.lognorm(0.2)
    problem, total = torsion(comm, [law], lambda k: k)
    goal = (1 + ufl.tanh(8 * (goasc.integral(total) / SQUARE_TORSION - 1.5))) / 2
    exact = quad(lambda k: law.pdf(k) * (1 + np.tanh(8 * (1 / k - 1.5))) / 2, 0.1, 5, 2 / 3, 1)
    return problem, goal, exact


@trap
def rounded_kink(comm):
    """A smooth goal that is nearly a kink where a cubic in a normal variable changes sign."""
    law = stats.norm()
    problem, total = torsion(comm, [law], load=lambda y: 1 + 0.2 * y**3)
    goal = ufl.sqrt((goasc.integral(total) / SQUARE_TORSION) ** 2 + 0.04)
    return problem, goal, quad(lambda y: law.pdf(y) * np.hypot(1 + 0.2 * y**3, 0.2), -12, 12, -1.7)


@trap
def near_pole(comm):
    """The coefficient comes within 2% of zero."""
    problem, goal = torsion(comm, [UNIFORM], lambda y: 1 + 0.98 * y)
    return problem, goal, SQUARE_TORSION * np.log(99) / 1.96


@trap
def wide_lognormal(comm):
    """Most of the second moment comes from the tail."""
    problem, total = torsion(comm, [stats.lognorm(1.0)], lambda k: k)
    return problem, goasc.integral(total) ** 2, SQUARE_TORSION**2 * np.exp(2)


@trap
def awkward_laws(comm):
    """One density is infinite at both ends, one has a kink, and one is not smooth at zero."""
    laws = stats.beta(0.3, 0.5), stats.triang(0.3, 1, 1), stats.weibull_min(0.8)
    problem, goal = torsion(comm, laws, lambda a, b, c: b * (1 + a), lambda a, b, c: c)
    inverse = special.hyp2f1(1, 0.3, 0.8, -1) * quad(lambda b: laws[1].pdf(b) / b, 1, 2, 1.3)
    return problem, goal, SQUARE_TORSION * inverse * special.gamma(2.25)


# Mesh errors that enrichment at a few points could miss.


@trap
def moving_interface(comm):
    """Two materials meet at a random place, so no mesh fits more than a few samples."""
    msh = mesh.create_unit_interval(comm, 5)
    u, v, x = symbols(msh, 2)
    k = ufl.conditional(x[0] < goasc.RandomVariable(msh, stats.uniform(0.3, 0.4)), 1.0, 10.0)
    bcs = [goasc.Dirichlet(0.0, side(msh, 0, 0))]
    problem = goasc.Problem(k * inner(grad(u), grad(v)) * dx, v * dx, bcs=bcs)
    return problem, problem.u * dx, 1 / 3 - 0.3 * (0.7**4 - 0.3**4) / 1.6


@trap
def moving_source(comm):
    """A narrow peak at a random place."""
    msh = mesh.create_unit_square(comm, 6, 6)
    u, v, x = symbols(msh, 2)
    centre = goasc.RandomVariable(msh, stats.uniform(0.3, 0.4))
    peak = ufl.exp(-400 * ((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2))
    problem = diffusion(1, u, v, -ufl.div(grad(peak)) * v * dx)
    return problem, problem.u**2 * dx, np.pi / 800


@trap
def singular_boundary_data(comm):
    """A corner singularity that enters through the Dirichlet values."""
    msh = l_shape(comm)
    u, v, x = symbols(msh, 2)
    angle = ufl.atan2(x[1] - x[0], x[0] + x[1])
    g = (
        goasc.RandomVariable(msh, stats.uniform(1, 1))
        * inner(x, x) ** (1 / 3)
        * ufl.cos(2 * angle / 3)
    )
    zero = fem.Constant(msh, 0.0) * v * dx
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, zero, bcs=[goasc.Dirichlet(g)])
    energy = 2 * quad(lambda t: np.cos(t) ** (-4 / 3), 0, np.pi / 4)
    return problem, inner(grad(problem.u), grad(problem.u)) * dx, 7 / 3 * energy


@trap
def near_resonance(comm):
    """An indefinite operator, at times within 3% of an eigenvalue."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, x = symbols(msh, 2)
    shift = goasc.RandomVariable(msh, stats.uniform(2.06, 1))
    a = (inner(grad(u), grad(v)) - np.pi**2 * shift * u * v) * dx
    load = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * v * dx
    problem = goasc.Problem(a, load, bcs=[goasc.Dirichlet(0.0)])
    return problem, problem.u * dx, -4 / np.pi**4 * np.log(1.06 / 0.06)


@trap
def round_window(comm):
    """The goal's window is a disc, which no cut follows exactly."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, x = symbols(msh, 2)
    g = goasc.RandomVariable(msh, stats.gamma(4)) * ufl.exp(x[0]) * ufl.cos(x[1])
    zero = fem.Constant(msh, 0.0) * v * dx
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, zero, bcs=[goasc.Dirichlet(g)])
    disc = ufl.conditional((x[0] - 0.43) ** 2 + (x[1] - 0.58) ** 2 < 0.04, 1.0, 0.0)
    return problem, disc * problem.u * dx, 4 * np.pi * 0.04 * np.exp(0.43) * np.cos(0.58)


@trap
def tiny_ball(comm):
    """A point value whose ball is a thousandth of a cell."""
    msh = mesh.create_unit_square(comm, 4, 4)
    u, v, x = symbols(msh, 2)
    g = goasc.RandomVariable(msh, stats.uniform(1, 1)) * ufl.exp(2 * x[0]) * ufl.cos(2 * x[1])
    zero = fem.Constant(msh, 0.0) * v * dx
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, zero, bcs=[goasc.Dirichlet(g)])
    return problem, goasc.point_value(problem.u, (0.3, 0.6), 2e-4), 1.5 * np.exp(0.6) * np.cos(1.2)


@trap
def raw_flux(comm):
    """The outflow as a boundary integral of the gradient, which converges slowly."""
    problem, _ = torsion(comm, [stats.uniform(1, 1)], load=lambda f: f)
    normal = ufl.FacetNormal(problem.u.function_space.mesh)
    return problem, -inner(grad(problem.u), normal) * ufl.ds, 1.5


@trap
def exceedance_area(comm):
    """The length on which u exceeds a limit: the goal's derivative vanishes."""
    msh = mesh.create_unit_interval(comm, 3)
    u, v, _ = symbols(msh, 1)
    problem = diffusion(1, u, v, 8 * goasc.RandomVariable(msh, stats.uniform(1, 1)) * v * dx)
    goal = ufl.conditional(problem.u > 0.6, 1.0, 0.0) * dx
    return problem, goal, quad(lambda f: np.sqrt(1 - 0.6 / f), 1, 2)
