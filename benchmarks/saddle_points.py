"""Seeded problems in mixed spaces, under the field split, which is taken here from 100 dofs on."""

import sys

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

from kinds import manufactured
from report import COMM, sweep
from switches import switched, to

KINDS = "Taylor-Hood", "H(div)", "coupled"
SEEDS = range(3000, 3060)  # the method was developed on seeds below these
SECONDS = 15


def build(seed):
    kind = KINDS[seed % len(KINDS)]
    return *manufactured(COMM, kind, seed), SECONDS, kind, kind


def early_splits():
    return switched([("linalg.choice.SADDLE", to({1: 100, 2: 100, 3: 100}))])


if __name__ == "__main__":
    with early_splits():
        sys.exit(sweep("problems", build, SEEDS, needed=0.9))
