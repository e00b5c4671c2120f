"""Timing and Markdown tables for the benchmarks."""

import json
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_goasc as goasc

COMM = MPI.COMM_SELF
ROUNDING = 1e-12  # of an exact value, which is a sum of terms of about size one
TURNS = 3  # the fewest whose median ignores one slow spell
CHEAP_TURNS = 5  # for runs of a second or less


def timed(problem, goal, **options):
    """A silent run's result and seconds."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run did not converge")
        start = time.perf_counter()
        result = goasc.solve(problem, goal, progress=False, **options)
    return result, time.perf_counter() - start


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def holds(result, exact):
    return bool(result.converged and abs(result.value - exact) <= result.error)


def checked(case, **options):
    """The result of a newly built case, which must hold, and the run's seconds."""
    problem, goal, exact = case(COMM)
    result, seconds = timed(problem, goal, **options)
    assert holds(result, exact), result
    return result, seconds


def in_turns(tasks, turns):
    """Call each task once a turn, and return a list of outcomes for each.

    A machine's speed drifts. Taking turns spreads a slow spell over all that is compared.
    """
    outcomes = [[task() for task in tasks] for _ in range(turns)]
    return [list(column) for column in zip(*outcomes, strict=True)]


def spread(values):
    """The median, and the range in parentheses."""
    figures = np.median(values), np.min(values), np.max(values)
    return "{:g} ({:g}–{:g})".format(*(float(f"{figure:.3g}") for figure in figures))


def apart(module, function, *arguments, ranks=1, env=None):
    """Call a function in a new process, and read the JSON on the last line that it prints."""
    code = f"import {module}; {module}.{function}(*{arguments!r})"
    output = subprocess.check_output(
        ["mpirun", "-n", str(ranks), sys.executable, "-c", code], cwd=Path(__file__).parent, env=env
    )
    return json.loads(output.splitlines()[-1])


def cell(value):
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and abs(value) < 1000:
        return f"{value:.1e}" if 0 < abs(value) < 0.01 else f"{value:.3g}"
    return f"{value:,.0f}" if isinstance(value, int | float) else str(value)


def table(head, rows):
    """Print from one rank. The head lists the columns, separated by commas."""
    columns = head.split(", ")
    lines = [columns, ["---"] * len(columns), *([cell(value) for value in row] for row in rows)]
    if MPI.COMM_WORLD.rank == 0:
        print("".join(f"| {' | '.join(line)} |\n" for line in lines), flush=True)


def coverage(title, scores):
    """Print a row for each group. A score is a group, a seed, whether it converged, and a ratio."""
    rows = []
    for group in sorted({row[0] for row in scores}):
        done, ratios = np.array([row[2:] for row in scores if row[0] == group]).T
        good, rest = ratios[done == 1], ratios[done == 0]
        rows.append([group, len(done), len(good), int(sum(good >= 1)), good.min(initial=np.inf)])
        rows[-1] += [np.median(good[good < np.inf]), f"{sum(rest >= 1)} of {len(rest)}"]
    head = "runs, converged, of these covered, least ratio, median ratio, others covered"
    table(f"{title}, {head}", rows)


def sweep(title, build, seeds, needed):
    """Run seeded problems, shared among the ranks, and print a table by group.

    ``build`` gives a problem, its goal, exact value, tolerance, seconds, group and description.
    The tolerance is ``rtol``, or a dict of keywords. A run that is exact to rounding has no ratio.
    Returns 1 if a converged run is not covered, or less than the share ``needed`` converge of
    those that do not move.
    """
    world, mine = MPI.COMM_WORLD, []
    for seed in seeds[world.rank :: world.size]:
        problem, goal, exact, tolerance, budget, group, text = build(seed)
        options = tolerance if isinstance(tolerance, dict) else {"rtol": tolerance}
        try:
            result, seconds = timed(problem, goal, max_seconds=budget, **options)
        except goasc.SolveError as error:  # it counts as neither converged nor covered
            print(f"{seed} {text}: {error}", file=sys.stderr)
            mine.append((group, seed, False, 0.0))
            continue
        true = abs(result.value - exact)
        ratio = result.error / true if true > ROUNDING * max(abs(exact), 1) else np.inf
        state = "" if result.converged else result.reason
        print(f"{seed} {text}: ratio {ratio:.3g}, {seconds:.1f} s {state}", file=sys.stderr)
        mine.append((group, seed, result.converged, ratio))
    scores = world.allreduce(mine)
    coverage(title, scores)
    fixed = [row[2] for row in scores if not row[0].startswith("moving")]
    return int(any(row[2] and row[3] < 1 for row in scores) or np.mean(fixed) < needed)
