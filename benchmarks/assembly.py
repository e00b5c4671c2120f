"""What assembly by DOLFINx costs beside the default, with its compilation and without."""

import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import numpy as np
from cases import CASES
from report import COMM, TURNS, apart, holds, in_turns, spread, table, timed
from traps import TRAPS

PROBLEMS = (
    ("setup1", 1e-3, "affine, 2D"),
    ("setup4", 1e-3, "not affine, 2D"),
    ("lognormal_field", 1e-4, "not affine, 2D"),
    ("cube", 1e-2, "affine, 3D"),
    ("moving_interface", 1e-3, "cut cells, 1D"),
)
SECONDS = 120  # for one run


def run(name, rtol, assembly):
    """A run's seconds, and whether it converged with a bar that holds."""
    problem, goal, exact = (CASES | TRAPS)[name](COMM)
    result, seconds = timed(problem, goal, rtol=rtol, assembly=assembly, max_seconds=SECONDS)
    print(f"{name}, {assembly}: {seconds:.2f} s", file=sys.stderr, flush=True)
    return seconds, holds(result, exact)


def measure(name, rtol, turns):
    """Print the runs of both back ends. The first turn loads the libraries and compiles."""
    tasks = [partial(run, name, rtol, assembly) for assembly in ("auto", "dolfinx")]
    print(json.dumps(in_turns(tasks, 1 + turns)))


def cost(problems=PROBLEMS, turns=TURNS):
    rows = []
    for name, rtol, kind in problems:
        # DOLFINx chooses its cache on import, so each problem gets a process of its own.
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"XDG_CACHE_HOME": cache}
            runs = np.array(apart("assembly", "measure", name, rtol, turns, env=environment))
            assert any(Path(cache).rglob("*.c")), "FFCx compiled nothing into the empty cache"
        (auto, dolfinx), held = runs[:, 1:, 0], bool(runs[:, :, 1].all())
        rows.append([f"`{name}` at {rtol:.0e}", kind, spread(auto), spread(dolfinx)])
        rows[-1] += [spread(dolfinx / auto), runs[1, 0, 0], held]
    table("run, operator, `auto` (s), `dolfinx` warm (s), ratio, `dolfinx` cold (s), held", rows)
