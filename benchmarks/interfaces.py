"""Seeded problems whose materials cut the cells, with solutions in closed form.

    python interfaces.py [FIRST SEED] [FIXED PROBLEMS] [MOVING PROBLEMS]

In each material, u = (ψ - c) / k + d + T. The flux ∇ψ and the value are continuous, and T has no
normal derivative on the interfaces. The goal's exact value is a Gauss quadrature of that formula
over each material.
"""

import sys
from functools import reduce
from itertools import product

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import basix
import numpy as np
import ufl
from cases import side, symbols
from dolfinx import mesh
from report import COMM, sweep
from scipy import spatial, stats
from ufl import dot, ds, dx, grad, inner

import dolfinx_goasc as goasc

SECONDS = {False: 120, True: 20}  # for one run, by whether the interface moves
FIRST_SEED = 10_000  # the method was developed on seeds below 1,000
GOALS = "mean", "square", "inside", "energy", "boundary"


def box_rule(low, high, n=12):
    t, w = np.polynomial.legendre.leggauss(n)
    x = np.array(
        list(product(*(a + (b - a) * (t + 1) / 2 for a, b in zip(low, high, strict=True))))
    )
    return x, np.prod(list(product(w / 2, repeat=len(low))), axis=1) * np.prod(high - low)


def half_space_rule(normal, level):
    """A rule on the part of the unit box where normal · x < level."""
    dim = len(normal)
    corners = np.array(list(product([0.0, 1.0], repeat=dim)))
    points = [p for p in corners if p @ normal < level]
    for p, q in product(corners, corners):
        if np.abs(p - q).sum() == 1 and p @ normal < level <= q @ normal:
            points.append(p + (q - p) * (level - p @ normal) / ((q - p) @ normal))
    points = np.array(points)
    if dim == 1:
        return box_rule(points.min(axis=0), points.max(axis=0))
    faces, centre = points[spatial.ConvexHull(points).simplices], points.mean(axis=0)
    t, w = basix.make_quadrature([basix.CellType.triangle, basix.CellType.tetrahedron][dim - 2], 14)
    weights = np.outer(np.abs(np.linalg.det(faces - centre)), w)
    return (centre + t @ (faces - centre)).reshape(-1, dim), weights.ravel()


def ellipsoid_rule(centre, axes):
    dim = len(centre)
    polar, w = box_rule(np.array([0, 0, -1.0][:dim]), np.array([1, 2 * np.pi, 1][:dim]), 24)
    r, turn, z = polar[:, 0], polar[:, 1], polar[:, 2] if dim == 3 else 0 * w
    unit = np.column_stack(
        [np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
    )
    return centre + axes * r[:, None] * unit[:, :dim], w * r ** (dim - 1) * np.prod(axes)


class Shape:
    """A function φ, and the one or two levels between which the second material lies.

    Functions of x take UFL or NumPy alike. ``shift`` moves the levels.
    """

    def __init__(self, rng, dim, moving):
        kinds = ["plane", "layer"] + ["round", "shell", "box"][: 3 - moving] * (dim > 1)
        self.kind, self.dim, self.style = rng.choice(kinds), dim, rng.integers(3)
        self.centre, thickness = rng.uniform(0.42, 0.58, dim), 10 ** rng.uniform(-3.5, -0.8)
        self.axes = rng.uniform(0.1, 0.3) * (rng.uniform(0.6, 1, dim) if rng.random() < 0.4 else 1)
        self.axes = self.axes * np.ones(dim)
        normal = rng.normal(size=dim) if rng.random() < 0.7 else np.eye(dim)[0]
        self.normal, across = normal / np.linalg.norm(normal), rng.normal(size=dim)
        self.across = across - (across @ self.normal) * self.normal
        self.flat, self.wave = self.kind in ("plane", "layer"), rng.uniform(-1.5, 1.5, dim)
        first = rng.uniform(-0.25, 0.1) if self.flat else 0.0
        self.levels = [first, first + thickness / (1 if self.flat else 2)]
        self.levels = self.levels[: 1 + (self.kind in ("layer", "shell"))]
        self.modulated, self.tangential = rng.random(2) < 0.5

    def phi(self, x):
        offsets = [x[i] - self.centre[i] for i in range(self.dim)]
        if self.flat:
            return sum(n * d for n, d in zip(self.normal.tolist(), offsets, strict=True))
        squares = [(d / a) ** 2 - 1 for d, a in zip(offsets, self.axes.tolist(), strict=True)]
        if self.kind == "box":
            return reduce(lambda p, q: p * q, squares) * float(np.prod(self.axes)) ** 2
        return (sum(squares) + self.dim - 1) * float(self.axes.max()) / 2

    def select(self, x, shift, inner, outer):
        """UFL for ``inner`` in the second material, written in one of three ways."""
        if self.kind == "box":
            gaps = [abs(x[i] - self.centre[i]) - self.axes[i] for i in range(self.dim)]
            test = reduce(ufl.And, [gap < 0 for gap in gaps])
            gap = reduce(ufl.max_value, gaps)
        elif len(self.levels) == 1:
            gap = self.phi(x) - self.levels[0] - shift
            test = gap < 0
        else:
            (a, b), phi = self.levels, self.phi(x) - shift
            test = ufl.And(phi > a, phi < b)
            gap = [abs(phi - (a + b) / 2) - (b - a) / 2, -ufl.min_value(phi - a, b - phi)][
                self.style % 2
            ]
        if self.style == 2:
            return (inner + outer) / 2 + (outer - inner) / 2 * ufl.sign(gap)
        return ufl.conditional(gap < 0 if self.style else test, inner, outer)

    def rule(self, level):
        """A rule on the region where φ is below a level, or on the box."""
        if self.flat:
            return half_space_rule(self.normal, level + self.normal @ self.centre)
        if self.kind == "box":
            return box_rule(self.centre - self.axes, self.centre + self.axes)
        return ellipsoid_rule(self.centre, self.axes * np.sqrt(1 + 2 * level / self.axes.max()))

    def solutions(self, x, k, shift, lib):
        """The formula of u below the first level, above it, and above any second one."""
        psi, base = self.phi(x) - self.levels[0] - shift, 0
        offsets = [x[i] - self.centre[i] for i in range(self.dim)]
        if self.tangential and self.flat and self.dim > 1:
            base = (
                lib.sin(sum(t * d for t, d in zip(self.across.tolist(), offsets, strict=True))) / 4
            )
        if self.tangential and self.kind == "box":
            base = lib.sin(np.pi / 2 * offsets[0] / self.axes[0]) * float(np.prod(self.axes)) ** 2
        if self.tangential and self.kind == "round" and not np.ptp(self.axes):
            radius = self.axes[0] ** 2 + 2 * shift * self.axes[0]
            base = offsets[0] * (3 * radius - sum(d * d for d in offsets))
        if len(self.levels) == 2:
            width = self.levels[1] - self.levels[0]
            return [psi + base, psi / k + base, psi + width * (1 / k - 1) + base]
        if self.modulated:
            psi = psi * lib.exp(
                sum(w * d for w, d in zip(self.wave.tolist(), offsets, strict=True))
            )
        return [psi / k + base, psi + base]


def random_mesh(rng, dim, comm):
    counts = rng.integers(2, 6 if dim == 3 else 11, dim).tolist()
    if dim == 2:
        diagonal = getattr(mesh.DiagonalType, rng.choice(["left", "right", "crossed"]))
        return mesh.create_unit_square(comm, *counts, diagonal=diagonal)
    return (mesh.create_unit_interval if dim == 1 else mesh.create_unit_cube)(comm, *counts)


def exact_goal(shape, goal, k, shift, offset):
    """The goal at one value of the parameters."""
    dim, second = shape.dim, len(shape.levels) - 1

    def integral(rule, material):
        x, w = rule
        # Complex steps give the gradient to rounding.
        steps = [shape.solutions((x + 1e-30j * e).T, k, shift, np)[material] for e in np.eye(dim)]
        u, slope = steps[0].real + offset, np.imag(steps) * 1e30
        densities = {
            "mean": u,
            "square": u * u,
            "inside": u * (material == second),
            "energy": (k if material == second else 1) * np.sum(slope**2, axis=0),
            "boundary": dim * u + np.sum((x.T - 0.5) * slope, axis=0),
        }
        return w @ densities[goal]

    value = integral(box_rule(np.zeros(dim), np.ones(dim)), second + 1)
    for material, level in enumerate(shape.levels):
        rule = shape.rule(level + shift)
        value += integral(rule, material) - integral(rule, material + 1)
    return value


def lowest(shape, k):
    """About the least value of u."""
    x = box_rule(np.zeros(shape.dim), np.ones(shape.dim))[0]
    material = np.searchsorted(shape.levels, shape.phi(x.T))
    if shape.kind == "box":
        material = np.any(np.abs(x - shape.centre) > shape.axes, axis=1).astype(int)
    return float(np.choose(material, shape.solutions(x.T, k, 0.0, np)).min())


def cut_problem(seed, moving=False, comm=COMM):
    """A problem, its goal, the exact mean, a tolerance, and a description."""
    rng = np.random.default_rng([seed, moving])
    dim = int(rng.choice([1, 2, 3], p=[0.4, 0.6, 0] if moving else [0.25, 0.55, 0.2]))
    # On tetrahedra, degree 1 needs millions of dofs for these tolerances without any interface.
    degree, msh = int(rng.integers(1 + (dim == 3), 4)), random_mesh(rng, dim, comm)
    shape, goal, contrast = Shape(rng, dim, moving), rng.choice(GOALS), 10 ** rng.uniform(-3, 3)
    rtol, reach = 1e-2 if moving else 10 ** rng.uniform(-3, -2), rng.uniform(0.01, 0.08) * moving
    u, v, x = symbols(msh, degree)
    # With a fixed contrast, no error from the parameters pads the bar.
    k, ks, weights = contrast, [[contrast]], np.ones(1)
    if rng.random() < 0.5:
        k = goasc.RandomVariable(msh, stats.uniform(contrast, contrast / 2))
        ks, weights = box_rule(np.array([contrast]), np.array([1.5 * contrast]), 6)
    shift = goasc.RandomVariable(msh, stats.uniform(0, reach)) if moving else 0.0

    offset, formulas = -lowest(shape, contrast), shape.solutions(x, k, shift, ufl)
    second, normal = len(shape.levels) - 1, ufl.FacetNormal(msh)
    outer = formulas[-1]
    if second:
        outer = ufl.conditional(shape.phi(x) < shape.levels[0] + shift, formulas[0], outer)
    fluxes = k * grad(formulas[second]), grad(formulas[-1])
    load = -shape.select(x, shift, *map(ufl.div, fluxes)) * v * dx
    held = None
    if rng.random() < 0.5:
        held = side(msh, 0, 0)
        load += shape.select(x, shift, *(dot(flux, normal) for flux in fluxes)) * v * ds
    bcs = [goasc.Dirichlet(shape.select(x, shift, formulas[second], outer) + offset, held)]
    coefficient = shape.select(x, shift, k, 1.0)
    problem = goasc.Problem(coefficient * inner(grad(u), grad(v)) * dx, load, bcs)
    w = problem.u
    forms = {
        "mean": w * dx,
        "square": w * w * dx,
        "inside": shape.select(x, shift, 1.0, 0.0) * w * dx,
        "energy": coefficient * inner(grad(w), grad(w)) * dx,
        "boundary": w * sum((x[i] - 0.5) * normal[i] for i in range(dim)) * ds,
    }
    shifts = zip(*box_rule(np.zeros(1), np.ones(1), 24 if moving else 1), strict=True)
    exact = sum(
        p * q * exact_goal(shape, goal, a, reach * b, offset) / weights.sum()
        for ((a,), p), ((b,), q) in product(zip(ks, weights, strict=True), shifts)
    )
    text = f"{dim}D {shape.kind}, degree {degree}, contrast {contrast:.2g}, {goal}, {rtol:.1e}"
    return problem, forms[goal], float(exact), rtol, text


def main(first=FIRST_SEED, fixed=300, moving=30):
    def build(seed):
        moves = seed >= first + fixed
        *problem, text = cut_problem(seed, moves)
        kind = "moving" if moves else "curved" if "round" in text or "shell" in text else "flat"
        return *problem, SECONDS[moves], f"{kind}, {text[:2]}", text

    return sweep("interfaces", build, range(first, first + fixed + moving), needed=0.97)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
