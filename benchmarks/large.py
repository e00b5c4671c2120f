"""Three dimensions, and fine meshes of degree 1: each run's price in plain solves, and its memory.

The three stored answers come from graded hexahedra of degree 3 to 5, without the package.
"""

import cProfile
import json
import pstats
import time

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
import ufl
from cases import cell_measure, mean_of, side, symbols
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from plain import CHOLESKY
from report import COMM, apart, peak_mib, table, timed
from scipy import stats
from ufl import dx, grad, inner

import dolfinx_goasc as goasc

CANTILEVER, HEATED_BLOCKS, ELASTIC_BLOCKS = -15.7071, 0.331802, 0.31423


def stress(w, young, poisson=0.3):
    strain = ufl.sym(grad(w))
    return (
        young
        / (1 + poisson)
        * (strain + poisson / (1 - 2 * poisson) * ufl.tr(strain) * ufl.Identity(3))
    )


def octants(msh):
    """Eight lognormal materials, and the measure of each."""
    k = goasc.RandomVariable(msh, stats.lognorm(0.3), size=8, name="k")
    part = cell_measure(msh, lambda x: 1 + (x[0] > 0.5) + 2 * (x[1] > 0.5) + 4 * (x[2] > 0.5))
    return [(k[i], part(i + 1)) for i in range(8)]


def cantilever(comm, degree=1):
    """The mean sag of a clamped beam under its own weight, on a tutorial's mesh."""
    msh = mesh.create_box(comm, [(0, 0, 0), (1, 0.2, 0.2)], (20, 6, 6))
    u, v, _ = symbols(msh, degree, shape=(3,))
    young, weight = (
        goasc.RandomVariable(msh, stats.lognorm(0.1)),
        goasc.RandomVariable(msh, stats.norm(1, 0.1)),
    )
    clamp = goasc.Dirichlet((0.0, 0.0, 0.0), side(msh, 0, 0))
    problem = goasc.Problem(inner(stress(u, young), grad(v)) * dx, -weight * v[2] * dx, bcs=[clamp])
    return problem, problem.u[2] / 0.04 * dx, CANTILEVER * np.exp(0.005)


def heated_blocks(comm, degree=2, cells=16):
    msh = mesh.create_unit_cube(comm, cells, cells, cells)
    u, v, _ = symbols(msh, degree)
    a = sum(k * inner(grad(u), grad(v)) * part for k, part in octants(msh))
    problem = goasc.Problem(a, v * dx, bcs=[goasc.Dirichlet(0.0, side(msh, 2, 0))])
    return problem, problem.u * dx, HEATED_BLOCKS


def elastic_blocks(comm, degree=2, cells=4):
    msh = mesh.create_unit_cube(comm, cells, cells, cells)
    u, v, _ = symbols(msh, degree, shape=(3,))
    a = sum(inner(stress(u, young), grad(v)) * part for young, part in octants(msh))
    problem = goasc.Problem(a, v[2] * dx, bcs=[goasc.Dirichlet((0.0, 0.0, 0.0), side(msh, 2, 0))])
    return problem, problem.u[2] * dx, ELASTIC_BLOCKS


def fine_box(comm):
    msh = mesh.create_box(comm, [(0, 0, 0), (3, 2, 1)], (30, 20, 10))
    u, v, _ = symbols(msh, 1)
    laws = stats.uniform(0.5, 1), stats.uniform(0, 20)
    k, c = (goasc.RandomVariable(msh, law) for law in laws)
    problem = goasc.Problem(
        (k * inner(grad(u), grad(v)) + c * u * v) * dx, v * dx, bcs=[goasc.Dirichlet(0.0)]
    )
    i, j = np.meshgrid(*[np.arange(1, 1600, 2.0)] * 2)

    def total(k, c):
        rate = np.sqrt(np.pi**2 * (i * i / 9 + j * j / 4) + c / k)
        return 6 * np.sum(
            64 / (np.pi**4 * (i * j) ** 2) * (1 - 2 * np.tanh(rate / 2) / rate) / (k * rate**2)
        )

    return problem, problem.u * dx, mean_of(total, *laws, n=10)


def standing_wave(comm):
    """Helmholtz at degree 1, between two resonances."""
    msh = mesh.create_unit_square(comm, 64, 64)
    u, v, x = symbols(msh, 1)
    law, mode = stats.uniform(260, 16), ufl.cos(4 * np.pi * x[0]) * ufl.cos(3 * np.pi * x[1])
    a = (inner(grad(u), grad(v)) - goasc.RandomVariable(msh, law) * u * v) * dx
    problem = goasc.Problem(a, mode * v * dx)
    return problem, problem.u**2 * dx, mean_of(lambda k2: 0.25 / (25 * np.pi**2 - k2) ** 2, law)


def layered_rock(comm, terms=20):
    """A lognormal coefficient that is not affine, on tetrahedra. It varies along x alone."""
    msh = mesh.create_unit_cube(comm, 12, 12, 12)
    u, v, x = symbols(msh, 1)
    y, m = goasc.RandomVariable(msh, stats.norm(), size=terms), np.arange(1, terms + 1)
    k = ufl.exp(sum(ufl.sin(j * np.pi * x[0]) / j * y[j - 1] for j in range(1, terms + 1)))
    a = k * inner(grad(u), grad(v)) * dx(degree=4)
    problem = goasc.Problem(a, v * dx, bcs=[goasc.Dirichlet(0.0, side(msh, 0, 0))])
    t, w = np.polynomial.legendre.leggauss(400)
    s = (t + 1) / 2
    return (
        problem,
        problem.u * dx,
        w
        / 2
        @ ((1 - s) ** 2 * np.exp(((np.sin(np.pi * np.outer(s, m)) / m) ** 2).sum(axis=1) / 2)),
    )


CASES = {  # each with its tolerance, and the relative uncertainty of its answer
    "standing_wave": (standing_wave, 1e-5, 0),
    "heated_blocks": (heated_blocks, 1e-3, 2e-5),
    "fine_box": (fine_box, 1e-3, 0),
    "cantilever": (cantilever, 1e-3, 3e-5),
    "elastic_blocks": (elastic_blocks, 1e-3, 1e-4),
    "layered_rock": (layered_rock, 1e-2, 0),
}


def plain_solve():
    """The median seconds of a LinearProblem of degree 2 on a cube of 16³ cells, by MUMPS."""
    u, v, _ = symbols(mesh.create_unit_cube(COMM, 16, 16, 16), 2)
    V, times = u.ufl_function_space(), []
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 2, side(V.mesh, 2, 0)), V)]
    options = {"petsc_options_prefix": "plain", "petsc_options": CHOLESKY}
    plain = LinearProblem(inner(grad(u), grad(v)) * dx, v * dx, bcs=bcs, **options)
    for _ in range(3):
        start = time.perf_counter()
        plain.solve()
        times.append(time.perf_counter() - start)
    return np.median(times)


def measure(name):
    """Print a case's row. The plain solve comes last, so that the peak is the run's."""
    build, rtol, within = CASES[name]
    problem, goal, exact = build(COMM)
    result, seconds = timed(problem, goal, rtol=rtol)
    true, last, peak = abs(result.value - exact), result.history[-1], peak_mib()
    assert result.converged and true <= result.error + within * abs(exact), result
    degrees = " to ".join(dict.fromkeys(map(str, (result.history[0].degree, result.degree))))
    sizes = degrees, last.dofs // last.points, result.solves, result.error / true
    print(json.dumps([f"`{name}` at {rtol:.0e}", *sizes, seconds, seconds / plain_solve(), peak]))


def prices():
    head = "run, degree, mesh dofs, solves, reported over true, seconds, plain solves, peak MiB"
    table(head, [apart("large", "measure", name) for name in CASES])


def profile(name="heated_blocks"):
    """Where a run's time goes, by the functions that the parts begin in."""
    build, rtol, _ = CASES[name]
    problem, goal, _ = build(COMM)
    with cProfile.Profile() as profiler:
        seconds = timed(problem, goal, rtol=rtol)[1]
    entries = pstats.Stats(profiler).stats

    def within(file, *functions):
        found = (
            own[3] for (f, _, n), own in entries.items() if f.endswith(file) and n in functions
        )
        return sum(found)

    steps = {
        "Checks, and the first mesh's matrices": within("loop.py", "_begin"),
        "Samples": within("samples.py", "_solve"),
        "Enriched solves": within("enriched.py", "_solve"),
        "The degree below": within("enriched.py", "_below", "look_below"),
    }
    kinds = {
        "Krylov iterations": within("krylov.py", "improve"),
        "Preconditioners' set-up": within("solver.py", "_create"),
        "Samples' error bounds": within("solver.py", "error") + within("reduced.py", "_errors"),
        "Projections on earlier solutions": within("subspace.py", "nearest", "add"),
        "Assembly": within("stored.py", "__init__", "__call__")
        + within("tabulated.py", "add")
        + within("pattern.py", "pattern"),
    }
    for title, parts in {"step": steps, "kind of work": kinds}.items():
        parts["All else"] = seconds - sum(parts.values())
        rows = [[label, own, f"{own / seconds:.0%}"] for label, own in parts.items()]
        table(f"{title}, seconds, share", rows)
