"""Timing and Markdown tables for the benchmarks."""

import sys
import time
import warnings

from mpi4py import MPI

import numpy as np

import dolfinx_goasc as goasc

COMM = MPI.COMM_SELF
ROUNDING = 1e-12  # of an exact value, which is a sum of terms of about size one


def timed(problem, goal, **options):
    """A silent run's result and seconds."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run did not converge")
        start = time.perf_counter()
        result = goasc.solve(problem, goal, progress=False, **options)
    return result, time.perf_counter() - start


def holds(result, exact):
    return bool(result.converged and abs(result.value - exact) <= result.error)


def best_run(case, **options):
    """A case's result, which must hold, and the least seconds of three runs."""
    times = []
    for _ in range(3):
        problem, goal, exact = case(COMM)
        result, seconds = timed(problem, goal, **options)
        assert holds(result, exact), result
        times.append(seconds)
    return result, min(times)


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


def sweep(title, build, seeds, needed):
    """Run seeded problems, shared among the ranks, and print a table by group.

    ``build`` gives a problem, its goal, exact value, tolerance, seconds, group and description.
    A run that is exact to rounding has no ratio.
    Returns 1 if a converged run is not covered, or less than the share ``needed`` converge of
    those that do not move.
    """
    world, mine, rows = MPI.COMM_WORLD, [], []
    for seed in seeds[world.rank :: world.size]:
        problem, goal, exact, rtol, budget, group, text = build(seed)
        result, seconds = timed(problem, goal, rtol=rtol, max_seconds=budget)
        true = abs(result.value - exact)
        ratio = result.error / true if true > ROUNDING * max(abs(exact), 1) else np.inf
        state = "" if result.converged else result.reason
        print(f"{seed} {text}: ratio {ratio:.3g}, {seconds:.1f} s {state}", file=sys.stderr)
        mine.append((group, seed, result.converged, ratio, seconds))
    scores = world.allreduce(mine)
    for group in sorted({row[0] for row in scores}):
        done, ratios, seconds = np.array([row[2:] for row in scores if row[0] == group]).T
        good, rest = ratios[done == 1], ratios[done == 0]
        rows.append([group, len(done), len(good), int(sum(good >= 1)), good.min(initial=np.inf)])
        rows[-1] += [np.median(good[good < np.inf]), f"{sum(rest >= 1)} of {len(rest)}"]
        rows[-1] += [np.median(seconds), seconds.max()]
    head = "runs, converged, of these covered, least ratio, median ratio, others covered"
    table(f"{title}, {head}, median seconds, most", rows)
    fixed = [row[2] for row in scores if not row[0].startswith("moving")]
    return int(any(row[2] and row[3] < 1 for row in scores) or np.mean(fixed) < needed)
