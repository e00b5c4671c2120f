"""Timing and Markdown tables for the benchmarks."""

import time
import warnings

from mpi4py import MPI

import dolfinx_goasc as goasc

COMM = MPI.COMM_SELF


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
