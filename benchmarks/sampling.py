"""Sampling on a standard test of groundwater flow: its time beside a plain loop, and its memory."""

import itertools
import json
import time
from functools import partial

import cases
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from plain import CHOLESKY
from report import COMM, TURNS, apart, checked, in_turns, peak_mib, spread, table
from scipy import stats

import dolfinx_goasc as goasc

# By a Legendre-Galerkin program with 131,000 Sobol' points; good to 1e-4.
EXACT = 1.182005
# The tolerance, and the solves that 16 scrambled Sobol' sequences need for a 99.9% interval.
RUNS = (1e-2, 2048), (3e-3, 8192)
MEMORY = 1e-2, 1.5e-3


def flow_cell(comm):
    """The effective permeability of a lognormal square: 36 modes, and a deviation of 1."""
    msh = mesh.create_unit_square(comm, 16, 16)
    u, v, x = cases.symbols(msh, 2)
    pairs = np.array(list(itertools.product(range(6), repeat=2)))
    power = (1 + (pairs**2).sum(axis=1) / 3.4) ** -2.5
    sizes = np.sqrt(power / power.sum() * 2.0 ** (pairs > 0).sum(axis=1))
    modes = [
        size * ufl.cos(i * np.pi * x[0]) * ufl.cos(j * np.pi * x[1])
        for (i, j), size in zip(pairs.tolist(), sizes.tolist(), strict=True)
    ]
    y = goasc.RandomVariable(msh, stats.norm(), size=len(modes))
    k, dx = ufl.exp(ufl.dot(y, ufl.as_vector(modes))), ufl.dx(degree=6)
    bcs = [goasc.Dirichlet(1.0 - p, cases.side(msh, 0, p)) for p in (0, 1)]
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    problem = goasc.Problem(a, fem.Constant(msh, 0.0) * v * ufl.dx, bcs=bcs)
    return problem, -k * problem.u.dx(0) * dx, EXACT


def plain_solve():
    """The median seconds of a solve on the first mesh."""
    problem, goal, _ = flow_cell(COMM)
    V = problem.u.function_space
    sides = (fem.locate_dofs_topological(V, 1, cases.side(V.mesh, 0, p)) for p in (0, 1))
    bcs = [fem.dirichletbc(1.0 - p, dofs, V) for p, dofs in enumerate(sides)]
    options = {"petsc_options_prefix": "plain", "petsc_options": CHOLESKY}
    plain = LinearProblem(problem.a, problem.L, u=problem.u, bcs=bcs, **options)
    goal, times = fem.form(goal), []
    for _ in range(100):
        start = time.perf_counter()
        plain.solve()
        fem.assemble_scalar(goal)
        times.append(time.perf_counter() - start)
    return np.median(times)


def solves(result):
    return sum(len(ids) for name, ids in result._resume.tables.items() if name.endswith("_ids"))


def memory(rtol):
    print(json.dumps([solves(checked(flow_cell, rtol=rtol)[0]), peak_mib()]))


def main():
    checked(flow_cell, rtol=0.3)
    tasks = [plain_solve, *(partial(checked, flow_cell, rtol=rtol) for rtol, _ in RUNS)]
    (each, *runs), rows = in_turns(tasks, TURNS), []
    for (rtol, count), own in zip(RUNS, runs, strict=True):
        theirs, ours = count * np.array(each), np.array([seconds for _, seconds in own])
        row = count, spread(theirs), solves(own[0][0]), spread(ours), spread(theirs / ours)
        rows.append([f"{rtol:.0e}", *row])
    table("tolerance, plain solves, their seconds, package's solves, its seconds, speed-up", rows)
    rows = [[f"{rtol:.1e}", *apart("sampling", "memory", rtol)] for rtol in MEMORY]
    table("tolerance, solves, peak MiB", rows)
