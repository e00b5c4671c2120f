"""How time and memory grow with the problem, fall with the ranks, and stay over many runs.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import json
import pickle
import time
from functools import partial

from mpi4py import MPI

import cases
import large
import numpy as np
import sampling
import tutorials
from report import TURNS, apart, in_turns, peak_mib, spread, table, timed

from dolfinx_goasc.parallel import Layout

BUILDS = cases.CASES | {"heated_blocks": large.heated_blocks, "flow_cell": sampling.flow_cell}
BUILDS["duct"] = tutorials.duct
# A case's name, its arguments, and its tolerance.
SIZES = [
    [("setup1", [3], 1e-4), ("setup1", [3], 1e-6)],
    [("heated_blocks", [2, 10], 1e-3), ("heated_blocks", [2, 22], 1e-3)],
    [("duct", [7], 1e-2), ("duct", [16], 1e-2)],
]
SHARED = ("setup4", [3], 1e-6), ("heated_blocks", [2, 16], 1e-3)
LAYOUTS = {"the run's choice": "auto", "each with a copy": "points", "sharing the mesh": "mesh"}
LATENCY, BANDWIDTH = 50e-6, 1e9  # assumed: seconds per stage of an exchange, and bytes per second


def measure(name, arguments, rtol, layout="auto", repeats=1):
    """Print a run's dofs, seconds, and added and peak MiB on the fullest rank."""
    world = MPI.COMM_WORLD
    comm, options = MPI.COMM_SELF if layout == "points" else world, {}
    options |= {"comm": world} if layout != "auto" else {}
    timed(*cases.pure_interaction(comm)[:2], rtol=1e-2, **options)  # loads the libraries
    before, peaks, times = peak_mib(), [], []
    for _ in range(repeats):
        problem, goal, exact = BUILDS[name](comm, *arguments)
        result, seconds = timed(problem, goal, rtol=rtol, **options)
        assert result.converged and abs(result.value - exact) <= result.error, result
        peaks.append(world.allreduce(peak_mib(), MPI.MAX))
        times.append(seconds)
    if world.rank == 0:
        last = result.history[-1]
        figures = {"dofs": last.dofs, "mesh": last.dofs // last.points, "seconds": times[0]}
        figures["again"] = times[-1]
        print(json.dumps(figures | {"peak": peaks[0], "added": peaks[0] - before, "peaks": peaks}))


def measured(settings, turns):
    """For each pair of ``measure``'s arguments and ranks, its figures as arrays over the turns."""
    tasks = [partial(apart, "scaling", "measure", *rest, ranks=count) for rest, count in settings]
    return [
        {key: np.array([run[key] for run in runs]) for key in runs[0]}
        for runs in in_turns(tasks, turns)
    ]


def size(pairs=SIZES, turns=TURNS):
    rows, keys = [], ("mesh", "dofs", "seconds", "added")
    for pair in pairs:
        small, big = runs = measured([(own, 1) for own in pair], turns)
        for (name, _, rtol), run in zip(pair, runs, strict=True):
            mesh, dofs, added, peak = (np.median(run[k]) for k in ("mesh", "dofs", "added", "peak"))
            rows.append(
                [f"`{name}` at {rtol:.0e}", mesh, dofs, spread(run["seconds"]), added, peak]
            )
        mesh, dofs, seconds, added = (big[key] / small[key] for key in keys)
        rows.append(["ratio", *map(np.median, (mesh, dofs)), spread(seconds), np.median(added), ""])
    table("run, mesh dofs, times points, seconds, added MiB, peak MiB", rows)


def ranks(problems=SHARED, turns=TURNS):
    rows = []
    layouts = {"1 rank": ("auto", 1)} | {f"2, {words}": (own, 2) for words, own in LAYOUTS.items()}
    for name, arguments, rtol in problems:
        settings = [((name, arguments, rtol, own, 2), count) for own, count in layouts.values()]
        runs = measured(settings, turns)
        for how, run in zip(layouts, runs, strict=True):
            row = [f"`{name}` at {rtol:.0e}", how]
            for key in ("seconds", "again"):
                row += [spread(run[key]), "" if run is runs[0] else spread(runs[0][key] / run[key])]
            rows.append([*row, np.median(run["added"])])
    head = "run, ranks, first run (s), speed-up, second run (s), speed-up, added MiB per rank"
    table(head, rows)


def rounds(name, arguments, rtol):
    """A run's seconds on one rank, and the points, seconds and bytes of each round of tasks."""
    found, plain = [], Layout.map

    def recorded(layout, task, items, kind=""):
        start = time.perf_counter()
        answers = plain(layout, task, items, kind)
        # The run would cut a batch of points into as many pieces as it has groups.
        width = sum(map(len, items)) if kind.startswith(("samples", "level")) else len(items)
        found.append((width, time.perf_counter() - start, len(pickle.dumps(answers))))
        return answers

    problem, goal, _ = BUILDS[name](MPI.COMM_SELF, *arguments)
    Layout.map = recorded
    try:
        result, seconds = timed(problem, goal, rtol=rtol)
    finally:
        Layout.map = plain
    fields = sum(field.nbytes for field in result.solution._fields)
    return seconds, np.array([own for own in found if own[0]]), fields


def model(problems=(SHARED[0], ("flow_cell", [], 1.5e-3)), counts=(2, 64, 1024)):
    """The time if each rank had a copy of the mesh, from one rank's rounds of tasks."""
    timed(*cases.pure_interaction(MPI.COMM_SELF)[:2], rtol=1e-2)
    rows = []
    for name, arguments, rtol in problems:
        seconds, found, fields = rounds(name, arguments, rtol)
        (widths, times, sizes), serial = found.T, seconds - found[:, 1].sum()
        rows.append([f"`{name}` at {rtol:.1e}", seconds, f"{serial / seconds:.0%}", len(found)])
        rows[-1] += [int(np.median(widths)), sizes.sum() / 2**20, fields / 2**20]
        for count in counts:
            messages = len(found) * LATENCY * np.log2(count) + (sizes.sum() + fields) / BANDWIDTH
            rows[-1].append(serial + times @ (np.ceil(widths / count) / widths) + messages)
    head = "run, seconds on 1 rank, serial share, rounds, median tasks, their MiB, fields' MiB"
    table(head + "".join(f", model for {count}" for count in counts), rows)


def repetition():
    rows = []
    for count in (1, 2):
        run = apart("scaling", "measure", "field_units", [2], 1e-2, "auto", 300, ranks=count)
        rows.append([count, *(run["peaks"][k - 1] for k in (10, 100, 300))])
    table("ranks, peak MiB after 10 runs, after 100, after 300", rows)
