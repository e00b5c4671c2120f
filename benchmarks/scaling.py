"""How time and memory grow with the problem, fall with the ranks, and stay over many runs.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import json
import resource
from functools import partial

from mpi4py import MPI

import cases
import numpy as np
from report import TURNS, apart, holds, in_turns, spread, table, timed

SIZES = ("setup1", 3, (1e-4, 1e-6)), ("cube", 2, (3e-3, 3e-4))  # case, degree, tolerances
SHARED = ("setup4", 3, 3e-6), ("cube", 2, 1e-3)


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def measure(name, degree, rtol, layout="mesh", repeats=1):
    """Print a run's dofs, seconds, and added and peak MiB on the fullest rank."""
    world = MPI.COMM_WORLD
    comm = world if layout == "mesh" else MPI.COMM_SELF
    timed(*cases.pure_interaction(comm)[:2], rtol=1e-2, comm=world)  # loads the libraries
    before, peaks, times = peak_mib(), [], []
    for _ in range(repeats):
        problem, goal, exact = cases.CASES[name](comm, degree)
        result, seconds = timed(problem, goal, rtol=rtol, comm=world)
        assert holds(result, exact), result
        peaks.append(world.allreduce(peak_mib(), MPI.MAX))
        times.append(seconds)
    if world.rank == 0:
        figures = {"dofs": result.history[-1].dofs, "seconds": times[0], "peak": peaks[0]}
        print(json.dumps(figures | {"added": peaks[0] - before, "peaks": peaks}))


def measured(settings, turns):
    """For each pair of ``measure``'s arguments and ranks, its figures as arrays over the turns."""
    tasks = [partial(apart, "scaling", "measure", *rest, ranks=count) for rest, count in settings]
    return [
        {key: np.array([run[key] for run in runs]) for key in runs[0]}
        for runs in in_turns(tasks, turns)
    ]


def size(problems=SIZES, turns=TURNS):
    rows = []
    for name, degree, tolerances in problems:
        small, large = measured([((name, degree, rtol), 1) for rtol in tolerances], turns)
        for rtol, run in zip(tolerances, (small, large), strict=True):
            dofs, added, peak = (np.median(run[key]) for key in ("dofs", "added", "peak"))
            label = f"`{name}`, degree {degree}, {rtol:.0e}"
            rows.append([label, dofs, spread(run["seconds"]), added, peak])
        dofs, seconds, added = (large[key] / small[key] for key in ("dofs", "seconds", "added"))
        rows.append(["ratio", np.median(dofs), spread(seconds), np.median(added), ""])
    table("run, dofs, seconds, added MiB, peak MiB", rows)


def ranks(problems=SHARED, turns=TURNS):
    rows = []
    layouts = {"1 rank": ("mesh", 1)}
    layouts |= {f"2 ranks sharing the {layout}": (layout, 2) for layout in ("points", "mesh")}
    for name, degree, rtol in problems:
        settings = [((name, degree, rtol, layout), count) for layout, count in layouts.values()]
        runs = measured(settings, turns)
        for how, run in zip(layouts, runs, strict=True):
            gain = "" if run is runs[0] else spread(runs[0]["seconds"] / run["seconds"])
            label = f"`{name}` at {rtol:.0e}"
            rows.append([label, how, spread(run["seconds"]), gain, np.median(run["added"])])
    table("run, layout, seconds, speed-up, added MiB per rank", rows)


def repetition():
    rows = []
    for count in (1, 2):
        run = apart("scaling", "measure", "field_units", 2, 1e-2, "mesh", 300, ranks=count)
        rows.append([count, *(run["peaks"][k - 1] for k in (10, 100, 300))])
    table("ranks, peak MiB after 10 runs, after 100, after 300", rows)
