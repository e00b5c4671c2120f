"""Time beside plain DOLFINx scripts, on one core."""

import json
from functools import partial

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import cases
import numpy as np
import pictures
from plain import gauss_sparse_grid, on_uniform_mesh, plain_loop
from report import CHEAP_TURNS, COMM, TURNS, checked, in_turns, spread, table, timed
from scipy import stats

import dolfinx_goasc as goasc

LEVELS = 3e-3, 1e-3, 3e-4  # the true errors between which the lead changes hands


def seconds_of(case, rtol):
    return checked(case, rtol=rtol)[1]


def hindsight(case, result):
    return plain_loop(*case(COMM, msh=result.mesh)[:2], result.points)[1]


def ratios(turns=CHEAP_TURNS):
    """What adapting and estimating cost, and what many parameters cost."""
    pairs = []
    for case in (cases.setup1, cases.setup4):
        loop = partial(hindsight, case, checked(case, rtol=1e-5)[0])
        name = f"`{case.__name__}` at 1e-5"
        pairs.append((name, partial(seconds_of, case, 1e-5), "its hindsight loop", loop))
    many, few = (partial(seconds_of, partial(cases.many_modes, terms=n), 1e-4) for n in (500, 50))
    pairs.append(("500 modes at 1e-4", many, "50 modes", few))
    rows = []
    for name, run, beside, other in pairs:
        ours, theirs = np.array(in_turns([run, other], 1 + turns))[:, 1:]  # one turn warms up
        rows.append([name, spread(ours), beside, spread(theirs), spread(ours / theirs)])
    table("run, seconds, beside, seconds, ratio", rows)


def race_turn(seed, budgets, counts, tolerances, atol):
    """One turn of the race.

    Returns:
        Each method's pairs of relative error and seconds; and the error and the seconds of the
        finest uniform script, with the package's seconds to report that error.
    """
    exact = cases.setup1(COMM)[2]
    runs = [checked(cases.setup1, rtol=rtol) for rtol in tolerances]
    history = timed(*cases.setup1(COMM, 1)[:2], atol=atol, method=goasc.BPRS())[0].history
    # A single scrambling can be lucky, so each turn has its own.
    rules = [2 * stats.qmc.Sobol(4, rng=seed).random(count) - 1 for count in counts]
    sampled = [on_uniform_mesh(k, y, np.full(len(y), 1 / len(y))) for k, y in enumerate(rules)]
    uniform = [on_uniform_mesh(k, *gauss_sparse_grid(budget)) for k, budget in enumerate(budgets)]
    curves = {
        "default method": [(abs(r.value / exact - 1), seconds) for r, seconds in runs],
        "its reported error": [(r.error / exact, seconds) for r, seconds in runs],
        "BPRS": [(abs(r.value / exact - 1), r.seconds) for r in history[::-2][::-1]],
        "uniform mesh and sparse grid": uniform,
        "uniform mesh and quasi-Monte Carlo": sampled,
    }
    return curves, (*uniform[-1], seconds_of(cases.setup1, uniform[-1][0]))


def soonest(turns, level):
    """The seconds of the quickest run whose median error is within the level, if there is one."""
    errors, seconds = np.transpose(turns)
    reached = seconds[np.median(errors, axis=1) <= level]
    return spread(min(reached, key=np.median)) if len(reached) else "not reached"


def race(
    turns=TURNS,
    budgets=(2, 3, 3, 4, 5),
    counts=(16, 32, 64, 128),
    tolerances=(1e-2, 1e-3, 1e-4, 1e-5),
    atol=3e-4,
):
    """Setup 1: seconds against the true relative error, for four ways to solve it.

    ``budgets`` and ``counts`` size the plain scripts' rules on each uniform refinement.
    ``tolerances`` are the default method's, and ``atol`` is that of ``BPRS``.
    """
    race_turn(0, budgets[:1], counts[:1], tolerances[:2], 1e-2)  # warms up
    laps, duels = zip(
        *(race_turn(seed, budgets, counts, tolerances, atol) for seed in range(turns)), strict=True
    )
    curves = {name: [lap[name] for lap in laps] for name in laps[0]}
    pictures.RACE.write_text(json.dumps(curves) + "\n", "utf-8")

    errors, theirs, ours = np.transpose(duels)
    row = f"{errors[0]:.1e}", spread(theirs), spread(ours), spread(theirs / ours)
    table("relative error, uniform script (s), default method (s), speed-up", [row])
    del curves["its reported error"]
    rows = [[name, *(soonest(runs, level) for level in LEVELS)] for name, runs in curves.items()]
    table("seconds to a true error of, " + ", ".join(f"{level:.0e}" for level in LEVELS), rows)
    pictures.race()
