"""Seeded problems with waves or layers, from first meshes that are far too coarse for them.

    python lengths.py [FIRST SEED] [PROBLEMS] [KIND ...]

Each lies on the unit interval, or on a strip of that length. On the strip the solution is a profile
in x₀ times a cosine in x₁. The waves and layers solve the homogeneous equation, so no formula shows
them. A smooth part beside them gives the estimator an error that falls as it expects.
"""

import sys
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import mean_of, side
from dolfinx import fem, mesh
from report import COMM, sweep
from scipy import stats
from ufl import avg, dot, dS, dx, grad, inner, jump

import dolfinx_goasc as goasc

SECONDS = 60  # for one run
FIRST_SEED = 1000  # the method was developed on seeds below this
HEIGHT = 0.25  # of the strip
CONDITIONS = "strong", "Nitsche", "unsymmetric Nitsche", "DG"


@dataclass(frozen=True)
class Setting:
    """The mesh, element and boundary conditions that a seed has drawn."""

    msh: mesh.Mesh
    degree: int
    condition: str
    transverse: float  # the cosine's wavenumber

    @property
    def dim(self):
        return self.msh.topology.dim

    @property
    def area(self):
        """The integral of the cosine's square across the strip."""
        return 1.0 if self.dim == 1 else HEIGHT / (2 if self.transverse else 1)

    def number(self, value):
        """As a constant, so that seeds share their compiled forms."""
        return fem.Constant(self.msh, float(value))

    def symbols(self, shape=None):
        family = "DG" if self.condition == "DG" else "Lagrange"
        V = fem.functionspace(self.msh, (family, self.degree, shape or ()))
        x = ufl.SpatialCoordinate(self.msh)
        across = ufl.cos(self.number(self.transverse) * x[1]) if self.dim == 2 else 1.0
        return ufl.TrialFunction(V), ufl.TestFunction(V), x, across

    def ends(self):
        """The measures of the facets at x₀ = 0 and x₀ = 1."""
        return self._measure(1), self._measure(2)

    @cached_property
    def _measure(self):
        start, end = (side(self.msh, 0, position) for position in (0, 1))
        facets = np.sort(np.append(start, end))
        tags = mesh.meshtags(self.msh, self.dim - 1, facets, np.int32(1 + np.isin(facets, end)))
        return ufl.Measure("ds", self.msh, subdomain_data=tags)

    def penalty(self):
        return self.number(8 * (self.degree + 1) ** 2) / ufl.CellDiameter(self.msh)

    def laplacian(self, u, v):
        """The form of -Δu, with the interior penalty terms that DG needs."""
        form, n = inner(grad(u), grad(v)) * dx, ufl.FacetNormal(self.msh)
        if self.condition != "DG":
            return form
        for p, q in zip(u, v, strict=True) if u.ufl_shape else [(u, v)]:
            fluxes = dot(avg(grad(p)), jump(q, n)) + dot(avg(grad(q)), jump(p, n))
            form += (avg(self.penalty()) * jump(p) * jump(q) - fluxes) * dS
        return form

    def held(self, a, load, diffusivity, values, u, v):
        """The problem whose solution has these two values at the ends."""
        if self.condition == "strong":
            ends = [side(self.msh, 0, position) for position in (0, 1)]
            return goasc.Problem(a, load, list(map(goasc.Dirichlet, values, ends)))
        n, sign = ufl.FacetNormal(self.msh), 1 if "unsymmetric" in self.condition else -1
        tested = diffusivity * (self.penalty() * v + self.number(sign) * dot(grad(v), n))
        for value, end in zip(values, self.ends(), strict=True):
            a += (u * tested - diffusivity * dot(grad(u), n) * v) * end
            load += value * tested * end
        return goasc.Problem(a, load)


def drawn_setting(rng, comm, conditions=CONDITIONS):
    condition, degree = str(rng.choice(conditions)), int(rng.integers(1, 4))
    if rng.random() < 0.6:
        return Setting(mesh.create_unit_interval(comm, rng.integers(2, 17)), degree, condition, 0.0)
    counts = [rng.integers(4, 13), rng.integers(1, 4)]
    diagonal = getattr(mesh.DiagonalType, rng.choice(["left", "right", "crossed"]))
    msh = mesh.create_rectangle(comm, [(0, 0), (1, HEIGHT)], counts, diagonal=diagonal)
    # Weak conditions keep their degree, and in the plane degree 1 is too slow for any estimator.
    degree = degree if condition == "strong" else max(degree, 2)
    return Setting(msh, degree, condition, rng.integers(2) * np.pi / HEIGHT)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def integral(function, corners=(0.0, 1.0)):
    """Over the unit interval, by Gauss rules on panels that are graded towards the corners."""
    grading = np.concatenate([[0], np.geomspace(1e-9, 1e-2, 30), np.linspace(0.02, 1, 99)])
    edges = np.unique(np.clip([c + s * grading for c in corners for s in (-1, 1)], 0, 1))
    t, w = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    return float(np.sum(half * w * function(edges[:-1, None] + half * (1 + t))))


def random_length(rng, setting, median):
    """A variable with this median and its law, narrow or wide."""
    law = stats.uniform(0.5 * median, median)
    if rng.random() < 0.5:
        law = stats.lognorm(rng.uniform(0.1, 0.6 if setting.dim == 1 else 0.3), scale=median)
    return goasc.RandomVariable(setting.msh, law), law


def layer(rng, comm, windy):
    """-ε Δu + b ∂u/∂x₀ + c u = f, with a layer at x₀ = 1. Either b or c is one."""
    setting = drawn_setting(rng, comm, CONDITIONS + ("flux", "Robin") * (not windy))
    u, v, x, across = setting.symbols()
    median = log_uniform(rng, *((1e-6, 1e-2) if setting.dim == 1 else (1e-3, 1e-2)))
    width, law = random_length(rng, setting, median)
    size, turns, height = rng.uniform(0.3, 1), rng.uniform(1, 6), rng.uniform(0.5, 2)
    size *= rng.random() < 0.7
    q, number = setting.transverse, setting.number

    def rate(width, q, root):
        if windy:
            return (1 + root(1 + (2 * width * q) ** 2)) / (2 * width)
        return root(1 / width**2 + q**2)

    eps, decay = width if windy else width**2, rate(width, number(q), ufl.sqrt)
    smooth = 1 + number(size) * ufl.sin(number(turns) * x[0])
    slope = smooth.dx(0)
    source = eps * (number(q * q) * smooth - slope.dx(0)) + (slope if windy else smooth)
    a = eps * setting.laplacian(u, v) + (u.dx(0) if windy else u) * v * dx
    load, (start, end) = source * across * v * dx, setting.ends()
    values = [(smooth - number(height) * tail) * across for tail in (ufl.exp(-decay), 1)]
    if windy and setting.condition != "strong":
        a, load = a + u * v * start, load + values[0] * v * start
    if windy and setting.condition == "DG":
        wind = ufl.FacetNormal(setting.msh)[0]("+")
        a += (abs(wind) * jump(v) / 2 - wind * avg(v)) * jump(u) * dS
    if setting.condition in CONDITIONS:
        problem = setting.held(a, load, eps, values, u, v)
    else:
        transfer = number((setting.condition == "Robin") * median * log_uniform(rng, 1e-2, 1e2))
        fluxes = [eps * (slope - number(height) * decay * t) for t in (ufl.exp(-decay), 1)]
        load += (transfer * values[1] + fluxes[1] * across) * v * end
        problem = goasc.Problem(a + transfer * u * v * end, load - fluxes[0] * across * v * start)

    goals = ["mean", "deficit", "square", "dissipation", "flux"]
    name = rng.choice(goals + ["surface"] * (setting.condition not in CONDITIONS))
    w, scale = problem.u, number(1 if windy else 1 / median)
    goal = {
        "mean": w * across * dx,
        "deficit": (smooth * across - w) * across * dx,
        "square": w * w * dx,
        "dissipation": (w * w + scale * eps * w.dx(0) ** 2) * dx,
        "flux": w * across * dx - scale * eps * w.dx(0) * across * end,
        "surface": w * across * end,
    }[name]

    def exact(width):
        decay, weight = rate(width, q, np.sqrt), width if windy else width**2 / median

        def deficit(x):
            return height * np.exp(decay * (x - 1))

        def u(x):
            return 1 + size * np.sin(turns * x) - deficit(x)

        def slope(x):
            return size * turns * np.cos(turns * x) - decay * deficit(x)

        return (
            setting.area
            * {
                "mean": lambda: integral(u),
                "deficit": lambda: integral(deficit),
                "square": lambda: integral(lambda x: u(x) ** 2),
                "dissipation": lambda: integral(lambda x: u(x) ** 2 + weight * slope(x) ** 2),
                "flux": lambda: integral(u) - weight * slope(1.0),
                "surface": lambda: u(1.0),
            }[name]()
        )

    return setting, problem, goal, mean_of(exact, law, n=24), f"{name}, width {median:.1e}"


def reaction(rng, comm):
    return layer(rng, comm, windy=False)


def wind(rng, comm):
    return layer(rng, comm, windy=True)


def inner_layer(rng, comm):
    """A reaction, with a load that jumps. The ends are insulated."""
    setting = drawn_setting(rng, comm, ("strong", "DG"))
    u, v, x, across = setting.symbols()
    median = log_uniform(rng, *((1e-6, 1e-2) if setting.dim == 1 else (1e-3, 1e-2)))
    width, law = random_length(rng, setting, median)
    place, share = float(rng.choice([0.5, rng.uniform(0.35, 0.65)])), log_uniform(rng, 1e-4, 1)
    left = ufl.conditional(x[0] < setting.number(place), 1.0, 0.0)
    problem = goasc.Problem(width**2 * setting.laplacian(u, v) + u * v * dx, left * across * v * dx)
    goal = (1 - left + setting.number(share)) * problem.u * across * dx

    def exact(width):
        decay = np.sqrt(1 / width**2 + setting.transverse**2)
        leaked = 1 / (decay / np.tanh(decay * place) + decay / np.tanh(decay * (1 - place)))
        return setting.area * (leaked + share * place) / (width * decay) ** 2

    return setting, problem, goal, mean_of(exact, law, n=24), f"leak, width {median:.1e}"


def string(rng, comm):
    """-Δu - k² u = f, held at both ends. The wavenumber is fixed, and the load is random."""
    setting = drawn_setting(rng, comm)
    u, v, x, across = setting.symbols()
    fastest = (300 if setting.degree > 1 or setting.condition == "strong" else 100, 60)
    turns = np.floor(log_uniform(rng, 20, fastest[setting.dim - 1]) / np.pi)
    along = np.pi * (turns + rng.uniform(0.2, 0.8))
    # On the strip, no mode of either cosine is near resonance.
    while setting.dim == 2 and _detuning(np.hypot(along, setting.transverse)) < 0.1:
        along += 0.05
    law, tilt = stats.norm(1, 0.1), rng.uniform(0, 2)
    amplitude, number = goasc.RandomVariable(setting.msh, law), setting.number
    a = setting.laplacian(u, v) - number(along**2 + setting.transverse**2) * u * v * dx
    load = number(along**2) * amplitude * (1 + number(tilt) * x[0]) * across * v * dx
    problem = setting.held(a, load, 1, [number(0), number(0)], u, v)

    def profile(x):
        waves = np.sin(along * (1 - x)) + (1 + tilt) * np.sin(along * x)
        return waves / np.sin(along) - 1 - tilt * x

    name = rng.choice(["mean", "square", "window"])
    weight = ufl.conditional(x[0] < 0.5, 1.0, 0.0) if name == "window" else 1
    goal = (problem.u if name == "square" else weight * across) * problem.u * dx
    exact = {
        "mean": integral(profile),
        "square": law.moment(2) * integral(lambda x: profile(x) ** 2),
        "window": integral(lambda x: profile(x) * (x < 0.5), (0, 0.5, 1)),
    }[name]
    return setting, problem, goal, setting.area * exact, f"{name}, wavenumber {along:.0f}"


def _detuning(wavenumber):
    modes = np.pi * np.hypot(*np.meshgrid(np.arange(1, 40), np.arange(10) / HEIGHT))
    return np.abs(modes - wavenumber).min()


def slab(rng, comm):
    """A wave passes through a slab of random index, as its real and imaginary parts."""
    setting = drawn_setting(rng, comm, ("strong", "strong", "DG"))
    u, v, x, across = setting.symbols((2,))
    fastest = (250 if setting.degree > 1 or setting.condition == "strong" else 60, 40)
    along, q = log_uniform(rng, 20, fastest[setting.dim - 1]), setting.transverse
    index, thickness = rng.uniform(1.2, 2), rng.uniform(0.1, 0.5)
    law, number = stats.uniform(index, log_uniform(rng, 0.3, 6) / along), setting.number
    inside = abs(x[0] - 0.5) < number(thickness / 2)
    k = number(np.hypot(along, q)) * ufl.conditional(
        inside, goasc.RandomVariable(setting.msh, law), 1.0
    )
    start, end = setting.ends()
    absorbed = number(along) * (u[1] * v[0] - u[0] * v[1])
    a = setting.laplacian(u, v) - k**2 * inner(u, v) * dx + absorbed * start + absorbed * end
    problem = goasc.Problem(a, -2 * number(along) * across * v[1] * start)
    transmitted = goasc.integral(inner(problem.u, problem.u) * end) / setting.area

    def airy(index):
        within = np.sqrt(index**2 * (along**2 + q**2) - q**2)
        return 1 / (1 + ((within / along - along / within) / 2 * np.sin(thickness * within)) ** 2)

    name, exact = rng.choice(["transmitted", "reflected"]), mean_of(airy, law)
    if name == "reflected":
        transmitted, exact = 1 - transmitted, 1 - exact
    return setting, problem, transmitted, exact, f"{name}, wavenumber {along:.0f}"


KINDS = {kind.__name__: kind for kind in (reaction, wind, inner_layer, string, slab)}


def seeded_problem(seed, comm=COMM):
    """A problem, its goal, the exact mean, the tolerances, a group and a description."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    setting, problem, goal, exact, text = KINDS[kind](rng, comm)
    rtol = log_uniform(rng, 1e-4 if setting.dim == 1 else 2e-3, 2e-2)
    tolerance = {"atol": rtol * abs(exact)} if rng.random() < 0.4 else {"rtol": rtol}
    text = f"{setting.dim}D {kind}, {setting.condition}, degree {setting.degree}, {text}"
    return problem, goal, exact, tolerance, kind.replace("_", " "), f"{text}, {rtol:.1e}"


def main(first=FIRST_SEED, count=120, *kinds):
    def build(seed):
        *problem, group, text = seeded_problem(seed)
        return *problem, SECONDS, group, text

    names = list(KINDS)
    seeds = range(int(first), int(first) + int(count))
    seeds = [seed for seed in seeds if names[seed % len(names)] in (kinds or names)]
    return sweep("waves and layers", build, seeds, needed=0.95)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
