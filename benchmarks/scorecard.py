"""Does the reported error cover the true one? Under mpirun, the ranks share out the problems.

Exits with status 1 if a converged run is not covered, if a case fails to converge, or if under
95% of the manufactured problems converge.
"""

import sys
from collections import Counter

from mpi4py import MPI

import numpy as np
from cases import CASES
from manufactured import manufactured
from report import COMM, table, timed
from traps import TRAPS

TOLERANCES = 1e-2, 1e-3, 1e-4
LOOSE = "manufactured at 1e-2 and 1e-3"
SECONDS = {"cases": 120, "traps": 20, "manufactured": 120, LOOSE: 300}  # for one run


def runs():
    for group, problems in (("cases", CASES), ("traps", TRAPS)):
        for name, build in problems.items():
            for rtol in TOLERANCES:
                yield group, f"{name} at {rtol:.0e}", lambda b=build, r=rtol: (*b(COMM), r)
    for seed in range(200):
        yield "manufactured", f"seed {seed}", lambda s=seed: manufactured(COMM, s)
        for rtol in TOLERANCES[:2]:
            name = f"seed {seed} at {rtol:.0e}"
            yield LOOSE, name, lambda s=seed, r=rtol: (*manufactured(COMM, s)[:3], r)


def score(group, name, build):
    problem, goal, exact, rtol = build()
    result, seconds = timed(problem, goal, rtol=rtol, max_seconds=SECONDS[group])
    ratio = result.error / max(abs(result.value - exact), 1e-300)
    state = "" if result.converged else result.reason
    print(f"{name}: ratio {ratio:.3g}, {seconds:.1f} s {state}", file=sys.stderr, flush=True)
    return group, name, result.converged, ratio


def unconverged(scores):
    """A sentence on the runs that did not converge. The seeded problems count as one family."""
    families = Counter(
        group if group.startswith("manufactured") else f"`{name.split()[0]}`"
        for group, name, converged, _ in scores
        if not converged
    )
    counts = ", ".join(f"{family} ({count})" for family, count in sorted(families.items()))
    return f"Runs that did not converge, by family: {counts or 'none'}."


def main():
    world = MPI.COMM_WORLD
    mine = [score(*run) for run in list(runs())[world.rank :: world.size]]
    scores, rows, failed = world.allreduce(mine), [], False
    for group, needed in (("cases", 1), ("traps", 0), ("manufactured", 0.95), (LOOSE, 1)):
        done, ratios = np.array([row[2:] for row in scores if row[0] == group]).T
        good, rest = ratios[done == 1], ratios[done == 0]
        rows.append([group, len(done), len(good), int(sum(good >= 1)), good.min(), np.median(good)])
        rows[-1].append(f"{sum(rest >= 1)} of {len(rest)}")
        failed |= good.min() < 1 or done.mean() < needed
    head = "problems, runs, converged, of these covered, least ratio, median ratio"
    table(head + ", others covered", rows)
    if world.rank == 0:
        print(unconverged(scores) + "\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
