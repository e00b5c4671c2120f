"""The published algorithm on the paper's four setups, and the paper's side results."""

import argparse
import json
import resource
from functools import partial

from mpi4py import MPI

import cases
import numpy as np
import ufl
from dolfinx import mesh
from plain import plain_loop
from report import CHEAP_TURNS, COMM, TURNS, apart, checked, spread, table, timed

import dolfinx_goasc as goasc
from dolfinx_goasc.sparse_grid import margin

# Final dofs in the paper's plots, and the mean effectivities that it reports.
PAPER = {1: (11.4e6, 7.1), 2: (5.5e6, 2.4), 3: (2.0e6, 100.2), 4: (1.9e6, 16.2)}


def effectivity(result, exact):
    return np.mean([record.error / abs(record.value - exact) for record in result.history])


def rate(result, errors):
    """The slope of the errors against the dofs, from 1,000 dofs on."""
    dofs = np.array([record.dofs for record in result.history])
    return np.polyfit(np.log(dofs[dofs > 1000]), np.log(np.array(errors)[dofs > 1000]), 1)[0]


def measure(k, atol):
    """Print a setup's row. The mesh is spread over the ranks, and memory is summed over them."""
    world = MPI.COMM_WORLD
    problem, goal, exact = cases.CASES[f"setup{k}"](world, 1)
    result, _ = timed(problem, goal, atol=atol, method=goasc.BPRS(), max_dofs=1e8)
    errors = [abs(record.value - exact) for record in result.history]
    peak = world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    rates = rate(result, [record.error for record in result.history]), rate(result, errors)
    dofs, paper = result.history[-1].dofs, PAPER[k]
    row = [k, result.converged, dofs, paper[0], errors[-1], *rates, effectivity(result, exact)]
    if world.rank == 0:
        print(json.dumps([*row, paper[1], peak]))


def setups(numbers, atol, ranks=1):
    """Each runs in a process of its own, so that its peak memory is its own."""
    rows = [apart("published", "measure", k, atol, ranks=ranks) for k in numbers]
    head = "setup, converged, dofs, paper's dofs, true error, rate of estimate, rate of error"
    table(head + ", effectivity, paper's, peak GiB", rows)


def default_method(turns=CHEAP_TURNS):
    """Cubic elements at the tolerance that the paper meets with linear ones."""
    rows = []
    for k, (dofs, _) in PAPER.items():
        case = cases.CASES[f"setup{k}"]
        run = partial(checked, case, atol=1e-5)
        result = run()[0]  # warms up too
        own, true = result.history[-1].dofs, abs(result.value - case(COMM)[2])
        seconds = spread([run()[1] for _ in range(turns)])
        rows.append([k, own, f"{own / dofs:.2%}", result.error, true, seconds])
    table("setup, dofs, share of the paper's, reported error, true error, seconds", rows)


def reference_turn(atol):
    """The dofs, true error and seconds of an adaptive run, and those of its reference solution."""
    problem, goal, exact = cases.setup1(COMM, 1)
    result, adaptive = timed(problem, goal, atol=atol, method=goasc.BPRS())
    grid, indices = result._origin().grid, result._resume.cache["method"]["indices"]
    grid = grid.on(indices + margin(indices, range(4)))
    result.mesh.topology.create_entities(1)
    problem, goal, _ = cases.setup1(COMM, 2, mesh.refine(result.mesh)[0])
    values, seconds = plain_loop(problem, goal, grid.points)
    return [
        (result.history[-1].dofs, abs(result.value - exact), adaptive),
        (len(grid) * len(problem.u.x.array), abs(grid.weights @ values - exact), seconds),
    ]


def reference_solution(atol=1e-3, turns=TURNS):
    """Degree 2 on the refined final mesh, at the final grid with its full margin."""
    reference_turn(1e-2)  # warms up
    laps, rows = [reference_turn(atol) for _ in range(turns)], []
    for k, name in enumerate(("adaptive run", "reference")):
        rows.append([name, *laps[0][k][:2], spread([lap[k][2] for lap in laps])])
    table(f"setup 1 at atol={atol:g}, dofs, true error, seconds", rows)


def parameter_count(atol=1e-4):
    """Setup 4 with fewer modes. The default method supplies the value that has no record."""

    def setup4(terms, degree):
        msh = goasc.l_shape(COMM)
        u, v, x = cases.symbols(msh, degree)
        problem = cases.diffusion(ufl.exp(goasc.fourier_field(msh, terms)), u, v, v * ufl.dx)
        w = problem.u
        return problem, 2 * cases.indicator(x[0] + x[1] > 1) * w * (w.dx(0) + w.dx(1)) * ufl.dx

    rows = []
    for terms in (4, 10):
        exact = timed(*setup4(terms, 3), rtol=1e-5)[0].value
        result, _ = timed(*setup4(terms, 1), atol=atol, method=goasc.BPRS())
        rows.append([terms, result.history[-1].dofs, effectivity(result, exact)])
    table(f"parameters in setup 4, dofs at atol={atol:g}, effectivity", rows)


def goal_orientation(max_dofs=400_000):
    """Setup 3, marked with and without the dual, up to the same size."""
    rows = []
    for join in ("smaller", "primal"):
        problem, goal, exact = cases.setup3(COMM, 1)
        result, _ = timed(problem, goal, atol=1e-9, method=goasc.BPRS(join=join), max_dofs=max_dofs)
        # A single error can be small by cancellation, so take the largest of the last four steps.
        last = result.history[-4:]
        errors = np.abs([[r.value - exact, r.parts["uncorrected"] - exact] for r in last]).max(0)
        name = "primal and dual" if join == "smaller" else "primal alone"
        rows.append([name, last[-1].dofs, result.error, *errors])
    table("setup 3 steered by, dofs, estimate, corrected error, uncorrected error", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("setups", type=int, nargs="*", default=list(PAPER))
    parser.add_argument("--atol", type=float, default=1e-5)
    parser.add_argument("--ranks", type=int, default=1)
    args = parser.parse_args()
    setups(args.setups, args.atol, args.ranks)
