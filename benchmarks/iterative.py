"""Seeded problems with every shortcut for large spaces, which are taken here from 100 dofs on."""

import sys

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

from known_laws import known_problem
from manufactured import manufactured
from report import COMM, sweep
from switches import switched, to

FIRST_SEED, MEANS, OTHERS = 700_000, 200, 60
SEEDS = range(FIRST_SEED, FIRST_SEED + MEANS + OTHERS)
SECONDS = 10
LARGE = {1: 12, 2: 100, 3: 100}
LIMITS = {2: (8_000, 600), 3: (300, 600)}


def build(seed):
    if seed < FIRST_SEED + MEANS:
        problem, goal, exact, rtol = manufactured(COMM, seed)
        return problem, goal, exact, rtol, SECONDS, "mean", ""
    *problem, _, text = known_problem(seed)
    return *problem, SECONDS, "other statistics", text


def early_shortcuts():
    changes = {
        "linalg.choice.LARGE": lambda usual: usual | LARGE,
        "linalg.choice.SMALL": lambda usual: usual | LARGE,
        "linalg.choice.LIMITS": lambda usual: usual | LIMITS,
        "adaptive.statistics.on_grid.ALONE": to(1_000),
    }
    return switched(changes.items())


if __name__ == "__main__":
    with early_shortcuts():
        sys.exit(sweep("asked", build, SEEDS, needed=0.8))
