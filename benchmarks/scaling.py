"""How time and memory grow with the problem, fall with the ranks, and stay over many runs.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import json
import resource
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import cases
from report import holds, table, timed


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def measure(name, degree, rtol, layout="mesh", repeats=1):
    """One run's dofs, best seconds, and added and peak MiB on the fullest rank."""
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
        figures = {"dofs": result.history[-1].dofs, "seconds": min(times), "peaks": peaks}
        print(json.dumps(figures | {"added": peaks[0] - before}))


def apart(*arguments, ranks=1):
    command = [sys.executable, "-c", f"import scaling; scaling.measure(*{arguments!r})"]
    command = ["mpirun", "-n", str(ranks), *command]
    output = subprocess.run(command, cwd=Path(__file__).parent, check=True, stdout=subprocess.PIPE)
    return json.loads(output.stdout.splitlines()[-1])


def size():
    rows = []
    for name, degree, tolerances in (("setup1", 3, (1e-4, 1e-6)), ("cube", 2, (1e-3, 1e-4))):
        small, large = (apart(name, degree, rtol) for rtol in tolerances)
        for rtol, run in zip(tolerances, (small, large), strict=True):
            rows.append([f"`{name}`, degree {degree}, {rtol:.0e}", run["dofs"], run["seconds"]])
            rows[-1] += [run["added"], run["peaks"][0]]
        rows.append(
            ["ratio", *(large[key] / small[key] for key in ("dofs", "seconds", "added")), ""]
        )
    table("run, dofs, seconds, added MiB, peak MiB", rows)


def ranks():
    rows = []
    layouts = {"1 rank": ("mesh", 1)}
    layouts |= {f"2 ranks sharing the {layout}": (layout, 2) for layout in ("points", "mesh")}
    for name, degree, rtol, rounds in (("setup4", 3, 3e-6, 3), ("cube", 2, 1e-3, 1)):
        # A shared machine has slow spells, so the layouts take turns and each keeps its best.
        runs = {}
        for how, (layout, count) in [*layouts.items()] * rounds:
            run = apart(name, degree, rtol, layout, 2, ranks=count)
            runs[how] = min(run, runs.get(how, run), key=lambda run: run["seconds"])
        serial = runs["1 rank"]
        for how, run in runs.items():
            rows.append([f"`{name}` at {rtol:.0e}", how, run["seconds"]])
            rows[-1] += [serial["seconds"] / run["seconds"], run["added"]]
    table("run, layout, seconds, speed-up, added MiB per rank", rows)


def repetition():
    rows = []
    for count in (1, 2):
        peaks = apart("field_units", 2, 1e-2, "mesh", 300, ranks=count)["peaks"]
        rows.append([count, peaks[9], peaks[99], peaks[299]])
    table("ranks, peak MiB after 10 runs, after 100, after 300", rows)
