"""Seeded cantilevers in plane strain, whose bending masks the singularity at their clamped end.

    python bending.py [FIRST LAST]

A third are extruded, so that no vertex of the singular edge dominates. Some are written with a
pressure. The truth is a plain DOLFINx solve of degree 6, on cells that are graded at the corners.
"""

import sys

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import tutorials
from cases import side, symbols
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from plain import CHOLESKY
from report import COMM, sweep
from scipy import stats
from ufl import div, dx, grad, inner, sym

import dolfinx_goasc as goasc

SEEDS = 1000, 1059  # the method was developed on seeds below these
SECONDS = 20
GRADED = 0.25 ** np.arange(8, 0, -1)


def stiffness(u, v, lame):
    return 2 * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)


def sag(length, ratio):
    """The integral of the deflection under its own weight, at a shear modulus of one."""
    xs = np.hstack(
        [0, GRADED, np.linspace(0.5, length - 0.5, 4), length - GRADED[-2:][::-1], length]
    )
    ys = np.hstack([0, GRADED, 0.5, 1 - GRADED[::-1], 1])
    shape = len(xs) - 1, len(ys) - 1
    msh = mesh.create_rectangle(COMM, [(0, 0), shape], shape, mesh.CellType.quadrilateral)
    u, v, _ = symbols(msh, 6, (2,))
    V = u.ufl_function_space()
    held = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, side(msh, 0, 0)), V)
    i, j = msh.geometry.x[:, :2].round().astype(int).T
    even = np.minimum(2 * xs[i], 1)  # thin cells far from the clamp would lose digits
    msh.geometry.x[:, :2] = np.column_stack([xs[i], (1 - even) * ys[j] + even * j / shape[1]])
    a = stiffness(u, v, fem.Constant(msh, 2 * ratio / (1 - 2 * ratio))) * dx(degree=16)
    options = {"petsc_options_prefix": "plain", "petsc_options": CHOLESKY}
    solution = LinearProblem(a, v[1] * dx, bcs=[held], **options).solve()
    return fem.assemble_scalar(fem.form(solution[1] * dx))


def cantilever(comm, length, ratio, cells, layers=0, degree=2, has_pressure=False):
    """Its problem, goal and mean. It has ``layers`` of cells in the third direction, if any."""
    counts = round(length * cells), cells
    width = layers / cells if layers else 1
    if layers:
        msh = mesh.create_box(comm, [(0, 0, 0), (length, 1, width)], (*counts, layers))
    else:
        msh = mesh.create_rectangle(comm, [(0, 0), (length, 1)], counts)
    dim = msh.topology.dim
    lame = fem.Constant(msh, 2 * ratio / (1 - 2 * ratio))
    if has_pressure:
        (u, p), (v, q) = tutorials.mixed(msh, ("P", 2, (dim,)), ("P", 1, None))
        form = stiffness(u, v, 0) + p * div(v) + q * div(u) - p * q / lame
    else:
        u, v, _ = symbols(msh, degree, (dim,))
        form = stiffness(u, v, lame)
    part = (0,) * has_pressure
    bcs = [goasc.Dirichlet((0.0,) * dim, side(msh, 0, 0), part or None)]
    if layers:
        faces = np.union1d(side(msh, 2, 0), side(msh, 2, width))
        bcs.append(goasc.Dirichlet(0.0, faces, (*part, 2)))
    weight = goasc.RandomVariable(msh, stats.uniform(0.5, 1))
    problem = goasc.Problem(form * dx, weight * v[1] * dx, bcs)
    return problem, problem.u[1] / fem.Constant(msh, float(width)) * dx, sag(length, ratio)


def build(seed):
    rng = np.random.default_rng(seed)
    is_solid = seed % 3 == 0
    length = float(rng.integers(2, 4 if is_solid else 13))
    ratio = rng.uniform(0.02, 0.45)
    cells = int(rng.integers(3, 8 if is_solid else 17))
    layers = int(rng.integers(8, 15)) if is_solid else 0
    has_pressure = bool(rng.random() < 0.3)
    degree = int(rng.integers(1, 3))
    posed = cantilever(COMM, length, ratio, cells, layers, degree, has_pressure)
    rtol = 10 ** -(rng.uniform(1.5, 2.7) if is_solid else rng.uniform(2, 5))
    group = "solid" if is_solid else "plane"
    text = f"{group}, length {length:g}, Poisson's ratio {ratio:.2f}, {cells} cells, {rtol:.0e}"
    return *posed, rtol, SECONDS, group, text + ", with a pressure" * has_pressure


def main(first=SEEDS[0], last=SEEDS[1]):
    return sweep("cantilevers", build, range(first, last + 1), needed=0.9)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
