"""New seeds of the families that have a PDE: the one independent trial of the error bar.

Nothing may be tuned on these. Once one of them has led to a change, raise ``FIRST``.
"""

import sys

from mpi4py import MPI

import families
import interfaces
from manufactured import manufactured
from report import COMM, coverage

FIRST, COUNT, SECONDS = 9_000_000, 30, 60
NAMES = (
    "kinds features lengths resonances weak-resonances roots high-powers kinked-tails statistics"
)
SCORERS = {name: families.FAMILIES[name][1] for name in NAMES.split()} | {
    "manufactured": families.posed_by(lambda seed: manufactured(COMM, seed)),
    "interfaces": families.posed_by(lambda seed: interfaces.cut_problem(seed, moving=False)),
}


def main():
    world = MPI.COMM_WORLD
    problems = [(name, number) for name in SCORERS for number in range(FIRST, FIRST + COUNT)]
    mine = []
    for name, number in problems[world.rank :: world.size]:
        score = SCORERS[name](number, SECONDS)
        print(name, number, score, file=sys.stderr, flush=True)
        mine.append((name, number, score.converged, score.ratio))
    # A miss is a finding, which belongs in the table.
    coverage("family", world.allreduce(mine))


if __name__ == "__main__":
    main()
