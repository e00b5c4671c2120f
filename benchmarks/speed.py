"""Time beside plain DOLFINx scripts, on one core."""

from pathlib import Path

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import cases
import numpy as np
from matplotlib.figure import Figure
from plain import gauss_sparse_grid, on_uniform_mesh, plain_loop
from report import COMM, best_run, table, timed
from scipy import stats

import dolfinx_goasc as goasc

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "race.png"


def ratios():
    accuracy, uniform = on_uniform_mesh(4, *gauss_sparse_grid(5))
    seconds = best_run(cases.setup1, rtol=accuracy)[1]
    rows = [[f"setup 1 at {accuracy:.1e}", seconds, "the uniform script", uniform]]
    for case in (cases.setup1, cases.setup4):
        result, seconds = best_run(case, rtol=1e-5)
        floor = plain_loop(*case(COMM, msh=result.mesh)[:2], result.points)[1]
        rows.append([f"setup {case.__name__[-1]} at 1e-5", seconds, "its hindsight loop", floor])
    for case, rtol in ((cases.fifty_parameters, 1e-5), (cases.lognormal_field, 1e-4)):
        seconds = best_run(case, rtol=rtol)[1]
        rows.append([f"`{case.__name__}` at {rtol:.0e}", seconds, "the uniform script", uniform])
    few, many = (best_run(lambda c, n=n: cases.many_modes(c, n), rtol=1e-4)[1] for n in (50, 500))
    rows.append(["500 modes at 1e-4", many, "50 modes", few])
    table("run, seconds, beside, seconds, ratio", [[*row, row[1] / row[3]] for row in rows])


def race():
    """Setup 1: seconds against the true relative error, for four ways to solve it."""
    exact, curves = cases.setup1(COMM)[2], {}
    runs = [best_run(cases.setup1, rtol=10.0**-k) for k in range(2, 8)]
    curves["default method"] = [(abs(r.value / exact - 1), seconds) for r, seconds in runs]
    curves["its reported error"] = [(r.error / exact, seconds) for r, seconds in runs]
    history = timed(*cases.setup1(COMM, 1)[:2], atol=1e-4, method=goasc.BPRS())[0].history
    curves["BPRS"] = [(abs(record.value / exact - 1), record.seconds) for record in history[2::3]]
    curves["uniform mesh and sparse grid"] = [
        on_uniform_mesh(k, *gauss_sparse_grid(budget)) for k, budget in enumerate((2, 3, 3, 4, 5))
    ]
    curves["uniform mesh and quasi-Monte Carlo"] = []
    for k, count in enumerate((16, 32, 64, 128)):
        # A single scrambling can be lucky, so take the median of three.
        rules = [2 * stats.qmc.Sobol(4, rng=seed).random(count) - 1 for seed in range(3)]
        trials = [on_uniform_mesh(k, points, np.full(count, 1 / count)) for points in rules]
        curves["uniform mesh and quasi-Monte Carlo"].append(np.median(trials, axis=0))

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for (name, points), style in zip(
        curves.items(), ("C0o-", "C0:", "C1s-", "C2^-", "C3v-"), strict=True
    ):
        axes.loglog(*np.transpose(points), style, label=name, markersize=4)
    axes.set(xlabel="relative error", ylabel="seconds", title="Setup 1 on one core")
    axes.invert_xaxis()
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(PICTURE, dpi=130)
    del curves["its reported error"]
    levels = 3e-3, 1e-3, 3e-4, 1e-4, 1e-6

    def soonest(points, level):
        return min((float(seconds) for error, seconds in points if error <= level), default="")

    rows = [
        [name, *(soonest(points, level) for level in levels)] for name, points in curves.items()
    ]
    table("seconds to a true error of, " + ", ".join(f"{level:.0e}" for level in levels), rows)
