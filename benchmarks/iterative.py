"""Seeded problems with every shortcut for large spaces, which are taken here from 100 dofs on."""

import sys

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

from known_laws import known_problem
from manufactured import manufactured
from report import COMM, sweep

from dolfinx_goasc.adaptive.default import on_grid
from dolfinx_goasc.spatial import batches, routes

FIRST_SEED, MEANS, OTHERS = 700_000, 200, 60
SECONDS = 10
LARGE = {1: 12, 2: 100, 3: 100}
LIMITS = {2: (8_000, 600), 3: (300, 600)}


def build(seed):
    if seed < FIRST_SEED + MEANS:
        problem, goal, exact, rtol = manufactured(COMM, seed)
        return problem, goal, exact, rtol, SECONDS, "mean", ""
    *problem, _, text = known_problem(seed)
    return *problem, SECONDS, "other statistics", text


if __name__ == "__main__":
    routes.LARGE |= LARGE
    batches.SMALL |= LARGE
    routes.LIMITS |= LIMITS
    on_grid.ALONE = 1_000
    sys.exit(sweep("asked", build, range(FIRST_SEED, FIRST_SEED + MEANS + OTHERS), needed=0.8))
