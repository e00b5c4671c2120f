"""Certified bounds: their cost and width beside the run's, and whether they hold known values.

Name `cost`, `iterations`, `manufactured` or `narrow` to get only that table.
"""

import sys
import time
from pathlib import Path

from mpi4py import MPI

import cases
import numpy as np
from report import TURNS, spread

import dolfinx_goasc as goasc

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from certify_problems import hidden, manufactured, solve_quietly

WORLD = MPI.COMM_WORLD
RTOL = {
    "setup1": 1e-4,
    "setup2": 1e-4,
    "pure_interaction": 1e-4,
    "field_units": 1e-4,
    "lognormal_field": 1e-3,
}
SEEDS, NARROW_SEEDS = range(50), range(2000, 2120)


def say(text=""):
    if WORLD.rank == 0:
        print(text, flush=True)


def row(*cells):
    say("| " + " | ".join(map(str, cells)) + " |")


def head(title, *names):
    say(f"\n### {title}\n")
    row(*names)
    row(*["---"] * len(names))


def half_width(bounds):
    return (bounds.upper - bounds.lower) / 2


def position(bounds, exact):
    """Where the known value lies: the bounds hold it if this is between -1 and 1."""
    return (exact - bounds.lower) / half_width(bounds) - 1


def solve_and_certify(name, rtol):
    """A case's result and bounds, and the seconds that each took."""
    problem, goal, _ = cases.CASES[name](WORLD)
    start = time.perf_counter()
    result = solve_quietly(problem, goal, rtol=rtol)
    solved = time.perf_counter()
    bounds = goasc.certify(result)
    return result, bounds, solved - start, time.perf_counter() - solved


def cost(problems=RTOL | {"fifty_parameters": 1e-3}, turns=TURNS):
    names = "certify (s)", "times the run", "reported error", "half-width", "ratio", "quadrature"
    head("Cost and width", "case", "rtol", *names)
    solve_and_certify("field_units", 1e-2)  # loads the libraries
    for name, rtol in problems.items():
        runs = [solve_and_certify(name, rtol) for _ in range(turns)]
        (result, bounds), (solving, certifying) = runs[0][:2], np.transpose([r[2:] for r in runs])
        half = half_width(bounds)
        errors = f"{result.error:.1e}", f"{half:.1e}", f"{half / result.error:.2f}"
        share = f"{bounds.parts['quadrature'] / half:.0%}"
        row(name, f"{rtol:g}", spread(certifying), spread(certifying / solving), *errors, share)


def iterations():
    names = "iterations", "held", "first half-width", "last half-width", "farthest position"
    head("Every iteration", "case", "rtol", *names)
    missed = 0
    for name, rtol in RTOL.items():
        problem, goal, exact = cases.CASES[name](WORLD)
        count = len(solve_quietly(problem, goal, rtol=rtol).history)
        sequence = [
            goasc.certify(solve_quietly(problem, goal, rtol=rtol, max_iterations=k + 1))
            for k in range(count)
        ]
        places = [position(bounds, exact) for bounds in sequence]
        held = sum(abs(place) <= 1 for place in places)
        widths = (f"{half_width(sequence[k]):.1e}" for k in (0, -1))
        row(name, f"{rtol:g}", count, held, *widths, f"{max(places, key=abs):+.2f}")
        missed += count - held
    return missed


def seeded():
    names = "problems", "held", "in 3D", "farthest position"
    head("Seeded manufactured problems", *names)
    places, solid = [], 0
    for seed in SEEDS:
        problem, goal, exact, options, _ = manufactured(WORLD, seed)
        result = solve_quietly(problem, goal, **options)
        places.append(position(goasc.certify(result), exact))
        solid += result.mesh.topology.dim == 3
    held = sum(abs(place) <= 1 for place in places)
    row(len(SEEDS), held, solid, f"{max(places, key=abs):+.2f}")
    return len(SEEDS) - held


def narrow():
    head("Seeded narrow features, on the first mesh", "problems", "held", "refused", "missed")
    held = refused = 0
    for seed in NARROW_SEEDS:
        problem, goal, exact, _ = hidden(WORLD, seed)
        result = solve_quietly(problem, goal, max_iterations=1)
        try:
            bounds = goasc.certify(result)
        except ValueError:
            refused += 1
        else:
            held += bounds.lower <= exact <= bounds.upper
    missed = len(NARROW_SEEDS) - held - refused
    row(len(NARROW_SEEDS), held, refused, missed)
    return missed


TABLES = {"cost": cost, "iterations": iterations, "manufactured": seeded, "narrow": narrow}


def main(tables=tuple(TABLES)):
    """Print the tables, and return the number of known values outside their bounds."""
    return sum(TABLES[name]() or 0 for name in tables)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or TABLES))
