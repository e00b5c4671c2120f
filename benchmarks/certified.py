"""The certified bracket: its cost and width beside the run's, and whether it holds known values.

Name `cost`, `iterations`, `manufactured` or `narrow` to get only that table.
"""

import sys
import time
from pathlib import Path

from mpi4py import MPI

import cases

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


def half_width(bracket):
    return (bracket.upper - bracket.lower) / 2


def position(bracket, exact):
    """Where the known value lies: the bracket holds it if this is between -1 and 1."""
    return (exact - bracket.lower) / half_width(bracket) - 1


def cost():
    names = "rtol", "run (s)", "certify (s)", "reported error", "half-width", "ratio", "quadrature"
    head("Cost and width", "case", *names)
    for name, rtol in (RTOL | {"fifty_parameters": 1e-3}).items():
        problem, goal, _ = cases.CASES[name](WORLD)
        start = time.perf_counter()
        result = solve_quietly(problem, goal, rtol=rtol)
        solved = time.perf_counter()
        bracket = goasc.certify(result)
        seconds, half = (solved - start, time.perf_counter() - solved), half_width(bracket)
        errors = f"{result.error:.1e}", f"{half:.1e}", f"{half / result.error:.2f}"
        share = f"{bracket.parts['quadrature'] / half:.0%}"
        row(name, f"{rtol:g}", *(f"{s:.2f}" for s in seconds), *errors, share)


def iterations():
    names = "iterations", "held", "first half-width", "last half-width", "farthest position"
    head("Every iteration", "case", "rtol", *names)
    missed = 0
    for name, rtol in RTOL.items():
        problem, goal, exact = cases.CASES[name](WORLD)
        count = len(solve_quietly(problem, goal, rtol=rtol).history)
        brackets = [
            goasc.certify(solve_quietly(problem, goal, rtol=rtol, max_iterations=k + 1))
            for k in range(count)
        ]
        places = [position(bracket, exact) for bracket in brackets]
        held = sum(abs(place) <= 1 for place in places)
        widths = (f"{half_width(brackets[k]):.1e}" for k in (0, -1))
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
            bracket = goasc.certify(result)
        except ValueError:
            refused += 1
        else:
            held += bracket.lower <= exact <= bracket.upper
    missed = len(NARROW_SEEDS) - held - refused
    row(len(NARROW_SEEDS), held, refused, missed)
    return missed


TABLES = {"cost": cost, "iterations": iterations, "manufactured": seeded, "narrow": narrow}


def main(tables=tuple(TABLES)):
    """Print the tables, and return the number of brackets that missed."""
    return sum(TABLES[name]() or 0 for name in tables)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or TABLES))
