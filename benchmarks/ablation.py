"""What each guard of the error bar is for, shown by switching it off.

With no arguments, this prints each guard's witness with and without it. Name some guards to run
all seeded families without them, and list the problems that then miss or slow.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import families
from guards import GUARDS, switched_off
from report import table

SLOWER = 2.0  # times the work: a run that takes less is not said to slow
TEST_SECONDS = 40  # no test that is a witness takes a quarter of this
WORLD = MPI.COMM_WORLD


def with_and_without(names, problem, seconds=60):
    """The problem's score with all guards, and without these."""
    usual = families.score(problem, seconds)
    with switched_off(names):
        return usual, families.score(problem, seconds)


def harm(usual, without):
    """What went wrong without some guards, or nothing."""
    if without.ratio < 1 and (usual.ratio >= 1 or without.converged > usual.converged):
        return "misses"
    if usual.converged and not without.converged:
        return "does not converge"
    if usual.converged and without.work >= SLOWER * usual.work:
        return f"takes {without.work / usual.work:.0f} times the work"
    return None


def fails_without(name, test):
    """Whether a test fails once the guard is off, or no longer ends."""
    command = [sys.executable, "-m", "pytest", "-x", f"tests/{test}", "--without", name]
    settings = {"cwd": Path(__file__).parents[1], "env": os.environ | {"LONG": "1"}}
    try:
        run = subprocess.run(command, capture_output=True, timeout=TEST_SECONDS, **settings)
    except subprocess.TimeoutExpired:
        return True
    return run.returncode == 1


def witnesses():
    """Print the table. The result is 1 if some witness shows nothing."""
    rows = []
    for name, guard in GUARDS.items():
        if guard.is_shown_by_test:
            effect = "fails" if fails_without(name, guard.witness) else None
        else:
            effect = harm(*with_and_without([name], guard.witness))
        rows.append([name, f"`{guard.witness}`", effect])
    table("guard, witness, without the guard", rows)
    return int(any(effect is None for _, _, effect in rows))


def search(names, seconds):
    """Print the problems that hold with these guards, but not without. The ranks share them."""
    for problem in families.problems()[WORLD.rank :: WORLD.size]:
        usual, without = with_and_without(names, problem, seconds)
        if effect := harm(usual, without):
            print(problem, effect, flush=True)
    return 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("guards", nargs="*", help="names from guards.py")
    parser.add_argument("--seconds", type=float, default=10, help="for each run of the search")
    arguments = parser.parse_args()
    if unknown := set(arguments.guards) - set(GUARDS):
        parser.error(f"no such guard: {', '.join(sorted(unknown))}")
    return search(arguments.guards, arguments.seconds) if arguments.guards else witnesses()


if __name__ == "__main__":
    sys.exit(main())
