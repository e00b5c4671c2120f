"""The manufactured family for other cells, spaces and equations. Under mpirun, ranks share it out.

    python kinds.py [KIND ...] [--seeds FIRST LAST]

Each component of the solution is c1(y) p1(x) + c2(y) p2(x), with the laws, amplitudes and profiles
of manufactured.py. The answers come from Gauss rules in NumPy. Exits with status 1 if a converged
run is not covered, or if under 95% converge.
"""

import argparse
import sys
from dataclasses import dataclass, field
from functools import reduce

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from cases import side
from dolfinx import fem, mesh
from manufactured import gauss, random_amplitude, random_law, random_profile
from report import COMM, table, timed
from ufl import div, dot, dS, ds, dx, grad, inner, sym

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import interpolate_geometry

SEEDS, SECONDS = (0, 19), 60


@dataclass
class Equation:
    """A residual ``form(w, v)`` on an element. The load is that form of the true solution.

    Attributes:
        fixed: The component and the facets of each Dirichlet condition.
        nullspace: Functions of the position, as lists of components.
        load: From the true solution and a test function, if the load is to be in strong form.
    """

    element: object
    form: object
    fixed: list = field(default_factory=lambda: [(None, None)])
    nullspace: list = field(default_factory=list)
    is_nonlinear: bool = False
    load: object = None


def element(msh, family, degree, vector=False):
    shape = (msh.geometry.dim,) if vector else None
    return basix.ufl.element(family, msh.basix_cell(), int(degree), shape=shape)


def mixed(*parts):
    return basix.ufl.mixed_element(list(parts))


def split(w):
    """A vector and a scalar."""
    *vector, scalar = w
    return ufl.as_vector(vector), scalar


def diffusion(rng, msh, k):
    wind, degree = rng.choice([0, 5]), rng.integers(1, 4 - (msh.topology.dim == 3))
    facets = side(msh, 0, 0) if rng.random() < 0.4 else None

    def form(w, v):
        return (k * inner(grad(w), grad(v)) + wind * w.dx(0) * v) * dx + w * v * ds

    return Equation(element(msh, "P", degree), form, [(None, facets)])


def darcy(rng, msh, k):
    family, degree = ["RT", "BDM"][rng.integers(2)], rng.integers(1, 3)

    def form(w, v):
        (s, u), (t, q) = split(w), split(v)
        return (dot(s, t) / k - u * div(t) - div(s) * q) * dx

    parts = element(msh, family, degree), element(msh, "DG", degree - 1)
    return Equation(mixed(*parts), form, [(0, side(msh, 0, 0))] * rng.integers(2))


def maxwell(rng, msh, k):
    family, mass = ["N1curl", "N2curl"][rng.integers(2)], rng.choice([1.0, 20.0, -0.5])

    def form(w, v):
        return (k * inner(ufl.curl(w), ufl.curl(v)) + mass * dot(w, v)) * dx

    degree = 1 if msh.topology.dim == 3 else rng.integers(1, 3)
    return Equation(element(msh, family, degree), form, [(None, None)] * rng.integers(2))


def interior_penalty(rng, msh, k):
    degree, n, h = rng.integers(1, 4), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    penalty = float(rng.choice([4, 10]) * (degree + 1) ** 2) * k

    def form(w, v):
        jw, jv, fw, fv = ufl.jump(w, n), ufl.jump(v, n), k * grad(w), k * grad(v)
        inside = penalty / ufl.avg(h) * dot(jw, jv) - dot(ufl.avg(fw), jv) - dot(ufl.avg(fv), jw)
        rim = penalty / h * w * v - dot(fw, n) * v - dot(fv, n) * w
        return dot(fw, grad(v)) * dx + inside * dS + rim * ds

    def load(w, v):
        return -div(k * grad(w)) * v * dx + (penalty / h * v - dot(k * grad(v), n)) * w * ds

    return Equation(element(msh, "DG", degree), form, [], load=load)


def stokes(rng, msh, k, enclosed=False, inertia=0):
    def form(w, v):
        (u, p), (t, q) = split(w), split(v)
        work = k * inner(grad(u), grad(t)) + inertia * dot(grad(u) * u, t)
        return (work - p * div(t) - q * div(u)) * dx

    taylor_hood = mixed(element(msh, "P", 2, True), element(msh, "P", 1))
    null = [lambda x: [0] * len(x) + [1]] * enclosed
    fixed = [(0, None if enclosed else side(msh, 0, 0))]
    return Equation(taylor_hood, form, fixed, null, bool(inertia))


def stress(u, k):
    return 2 * k * sym(grad(u)) + 3 * div(u) * ufl.Identity(len(u))


def thermoelastic(rng, msh, k):
    def form(w, v):
        (u, heat), (t, q) = split(w), split(v)
        return (inner(stress(u, 1), grad(t)) - heat * div(t) + k * dot(grad(heat), grad(q))) * dx

    parts = element(msh, "P", rng.integers(1, 3), True), element(msh, "P", rng.integers(1, 3))
    return Equation(mixed(*parts), form, [(0, side(msh, 0, 0)), (1, None)])


def singular(rng, msh, k):
    """An insulated body, with or without a wind; a free elastic body; or an enclosed flow."""
    kind, n, degree = rng.integers(4), ufl.FacetNormal(msh), rng.integers(1, 4)
    if kind == 3:
        return stokes(rng, msh, k, enclosed=True)
    flux = (lambda w: stress(w, k)) if kind == 2 else (lambda w: k * grad(w))
    wind = 2 if kind == 1 else 0

    def form(w, v):
        return (inner(flux(w), grad(v)) + wind * inner(w.dx(0), v)) * dx

    def load(w, v):
        return inner(wind * w.dx(0) - div(flux(w)), v) * dx + inner(dot(flux(w), n), v) * ds

    motions = [lambda x: [1, 0], lambda x: [0, 1], lambda x: [-x[1], x[0]]]
    null = motions if kind == 2 else [lambda x: [1]]
    return Equation(element(msh, "P", degree, kind == 2), form, [], null, load=load)


def nonlinear(rng, msh, k):
    kind, degree = rng.integers(6 if msh.topology.dim == 2 else 4), rng.integers(1, 4)
    if kind == 4:
        return stokes(rng, msh, k, enclosed=True, inertia=5)

    def form(w, v):
        if kind == 5:  # a solid that stiffens with the strain
            return inner(stress(w, k * (1 + inner(grad(w), grad(w)) / 10)), grad(v)) * dx
        square = dot(grad(w), grad(w))
        conductivity = [1 + 2 * w**2, (1 + square) ** 0.75, 1, (1 + square) ** -0.25][kind]
        return (k * conductivity * dot(grad(w), grad(v)) + 20 * (kind == 2) * w**3 * v) * dx

    return Equation(element(msh, "P", degree, kind == 5), form, is_nonlinear=True)


def box_mesh(comm, rng, dim, tensor=False, order=1):
    """A mesh of the unit box's image under a polynomial of this order, and that polynomial.

    The first coordinate is kept. Quadrilaterals and hexahedra are mostly distorted within.
    """
    cells = [["interval"] * 2, ["triangle", "quadrilateral"], ["tetrahedron", "hexahedron"]]
    n, kind = [int(rng.integers(3, 8 - dim) - (dim == 3))] * dim, cells[dim - 1][tensor]
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh = create(comm, *n, *[getattr(mesh.CellType, kind)] * (dim > 1))
    if tensor and order == 1 and rng.random() < 0.7:
        x = msh.geometry.x[:, :dim]
        bubble = np.prod(np.sin(np.pi * x), axis=1, keepdims=True) * (np.abs(x - 0.5) < 0.5)
        x += 0.2 / n[0] * bubble * np.sin(x @ rng.uniform(-9, 9, (dim, dim)))
    bend, flare = rng.uniform(-0.5, 0.5, 2) * (order > 1)

    def image(x):
        height = 1 + flare * x[0] ** (order - 1)
        return [*x[:-1], height * x[-1] + bend * x[0] ** (order - 1) * (1 - x[0])], height

    if order > 1:
        msh = interpolate_geometry(msh, order)
        msh.geometry.x[:, dim - 1] = image(list(msh.geometry.x.T[:dim]))[0][-1]
    return msh, image


def sometimes(rng, usual, other, chance=0.2):
    return other if rng.random() < chance else usual


# Each kind's equation, and its mesh's dimension, whether that has tensor cells, and its order.
KINDS = {
    "quadrilaterals": lambda r: (sometimes(r, diffusion, stokes), 2, True, 1),
    "hexahedra": lambda r: (diffusion, 3, True, 1),
    "curved, 2D": lambda r: (
        [diffusion, diffusion, darcy, maxwell, stokes][r.integers(5)],
        2,
        False,
        int(r.integers(2, 4)),
    ),
    "curved, 3D": lambda r: (diffusion, 3, r.random() < 0.3, int(r.integers(2, 4))),
    "Taylor-Hood": lambda r: (stokes, sometimes(r, 2, 3, 0.1), False, 1),
    "H(div)": lambda r: (darcy, sometimes(r, 2, 3, 0.1), False, 1),
    "H(curl)": lambda r: (maxwell, sometimes(r, 2, 3), False, 1),
    "interior penalty": lambda r: (interior_penalty, sometimes(r, 2, 1), False, 1),
    "coupled": lambda r: (thermoelastic, 2, False, 1),
    "null space": lambda r: (singular, 2, False, 1),
    "nonlinear": lambda r: (nonlinear, sometimes(r, 2, 1), False, 1),
}


def problem_of(equation, msh, truth):
    V = fem.functionspace(msh, equation.element)
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    load = (equation.load or equation.form)(truth, v)
    bcs = [
        goasc.Dirichlet(truth if part is None else split(truth)[part], facets, part)
        for part, facets in equation.fixed
    ]
    null = [own(x) if V.value_shape else own(x)[0] for own in equation.nullspace]
    if equation.is_nonlinear:
        u = fem.Function(V)
        return goasc.NonlinearProblem(equation.form(u, v) - load, u, bcs, null)
    return goasc.Problem(equation.form(ufl.TrialFunction(V), v), load, bcs, null)


def manufactured(comm, kind, seed):
    """The problem, goal, exact mean and relative tolerance of one seed."""
    rng = np.random.default_rng([list(KINDS).index(kind), seed])
    make, dim, *cells = KINDS[kind](rng)
    msh, image = box_mesh(comm, rng, dim, *cells)
    x = ufl.SpatialCoordinate(msh)
    laws, nodes, weights = zip(*(random_law(rng) for _ in range(rng.integers(1, 3))), strict=True)
    s = [(goasc.RandomVariable(msh, law) - law.mean()) / law.std() for law in laws]
    k = ufl.exp(0.3 * s[0]) * (1.5 + ufl.cos(2 * x[0])) + 0.5 + ufl.sin(s[-1]) / 4
    equation = make(rng, msh, k)

    count = equation.element.reference_value_size
    amplitudes = [random_amplitude(rng, len(laws)) for _ in range(2)]
    profiles = [[random_profile(rng, dim) for _ in range(count)] for _ in amplitudes]
    terms = [
        [c(ufl, s) * p(ufl, x) for p in own] for c, own in zip(amplitudes, profiles, strict=True)
    ]
    truth = ufl.as_vector(terms[0]) + ufl.as_vector(terms[1])
    problem = problem_of(equation, msh, truth if count > 1 else truth[0])

    # The goal is in one component, and may be limited to a slab that cuts the cells.
    chosen, end = int(rng.integers(count)), sometimes(rng, 1.0, rng.uniform(0.3, 0.9), 0.4)
    u = problem.u[chosen] if count > 1 else problem.u
    slab = ufl.conditional(x[0] < end, 1.0, 0.0) if end < 1 else 1
    outer = [lambda a, b: a, lambda a, b: b, lambda a, b: a / (1 + b)][
        1 if equation.nullspace else rng.integers(3)
    ]
    goal = outer(*(goasc.integral(slab * u**p * dx) for p in (1, 2)))

    graded = np.append(0, 0.5 ** np.arange(12 if dim == 2 else 3, 2, -1))
    breaks = np.append(graded, np.linspace(0.25, 1, 7))
    rules = [gauss(np.unique([*breaks, *[end] * (i == 0)]), 8) for i in range(dim)]
    points, height = image(
        [own.ravel() for own in np.meshgrid(*(t for t, _ in rules), indexing="ij")]
    )
    dv = reduce(np.multiply.outer, [w for _, w in rules]).ravel() * height
    p = np.array([[profile(np, points) for profile in own] for own in profiles])
    if equation.nullspace:
        null = np.array([[c + 0 * dv for c in own(points)] for own in equation.nullspace])
        gram, moments = (np.einsum("icq,jcq,q->ij", null, other, dv) for other in (null, p))
        p -= np.einsum("ij,icq->jcq", np.linalg.solve(gram, moments), null)
    p, dv = p[:, chosen], dv * (points[0] < end)
    standard = [(y - law.mean()) / law.std() for y, law in zip(nodes, laws, strict=True)]
    grid = [axis.ravel() for axis in np.meshgrid(*standard, indexing="ij")]
    c = np.array([amplitude(np, grid) for amplitude in amplitudes])
    values = outer((p @ dv) @ c, np.sum(c * (((p * dv) @ p.T) @ c), axis=0))
    exact = reduce(np.multiply.outer, weights).ravel() @ values
    return problem, goal, exact, 10 ** -rng.uniform(1.5, 3 if dim == 3 else 4.5)


def score(kind, seed):
    problem, goal, exact, rtol = manufactured(COMM, kind, seed)
    result, seconds = timed(problem, goal, rtol=rtol, max_seconds=SECONDS)
    ratio, last = result.error / max(abs(result.value - exact), 1e-300), result.history[-1]
    state = "" if result.converged else result.reason
    size = f"{last.dofs // last.points} dofs of degree {last.degree}"
    print(f"{kind} {seed}: ratio {ratio:.3g}, {size}, {seconds:.1f} s {state}", file=sys.stderr)
    return kind, result.converged, ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--seeds", type=int, nargs=2, default=SEEDS)
    args, world = parser.parse_args(), MPI.COMM_WORLD
    runs = [(kind, seed) for seed in range(args.seeds[0], args.seeds[1] + 1) for kind in args.kinds]
    scores, rows = world.allreduce([score(*run) for run in runs[world.rank :: world.size]]), []
    for kind in args.kinds:
        done, ratios = np.array([row[1:] for row in scores if row[0] == kind]).T
        good = ratios[done == 1]
        rows.append([kind, len(done), len(good), int(sum(good >= 1)), good.min(), np.median(good)])
    table("problems, runs, converged, of these covered, least ratio, median ratio", rows)
    runs, converged, covered = np.sum([row[1:4] for row in rows], axis=0)
    return int(covered < converged or converged < 0.95 * runs)


if __name__ == "__main__":
    sys.exit(main())
