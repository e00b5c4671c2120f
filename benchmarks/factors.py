"""Could other factors make the grid's bar tighter? They are fitted jointly, then tried anew.

    python factors.py [COUNT]

Each step of the grid on a smooth plain function gives the terms of its bar, and its true error. A
fit makes the bars' geometric mean least, with no more misses than the shipped factors have.
"""

import sys

from mpi4py import MPI

import functions
import numpy as np
from plain_functions import mean
from report import table
from scipy import optimize
from switches import switched

FIRST_SEED, COUNT = 6_000_000, 1500  # half of these are for the fit
SOLVES = 400
NAMES = "margin's sum", "its sizes", "remainder", "its cap", "bias", "misfit", "norm"
SHIPPED = np.array([1, 1, 4, 2, 2, 0, 0])


def steps_of(seed):
    """Rows of the true error and the terms, at each step whose misfit the margin explains."""
    _, drawn, _ = functions.drawn(seed)
    rows, terms = [], {}

    def noting(usual):
        def remainder(margin, misfit, bias, norm):
            terms.update(sizes=margin.error, share=margin._in_mean / (norm or np.inf))
            terms.update(misfit=misfit, norm=norm, bias=usual(margin, 0.0, bias, norm) / 2)
            return usual(margin, misfit, bias, norm)

        return remainder

    def checking(usual):
        def measure(control, integrand, *others):
            terms.clear()
            control.check(integrand)
            found = usual(control, integrand, *others)
            surpluses = control.surpluses
            value = surpluses.mean(surpluses.grid.indices)
            terms["sum"] = abs(surpluses.mean(surpluses.solved) - value)
            true = abs(value - drawn.exact)
            if "misfit" in terms and found.trusted and true > 1e-11 * abs(drawn.exact):
                row = [terms[k] for k in ("sum", "sizes", "share", "misfit", "bias", "norm")]
                rest = found.error - bars(SHIPPED, np.array([[true, *row, 0]]))[0]
                rows.append([true, *row, max(rest, 0)])
            return found

        return measure

    if not drawn.keywords:
        changes = {
            "margin.MarginEffects.remainder": noting,
            "control.GridControl.measure": checking,
        }
        with switched((f"stochastic.grid.{path}", change) for path, change in changes.items()):
            mean(drawn.function, drawn.laws, rtol=1e-6, max_solves=SOLVES)
    return rows


def bars(factors, rows):
    _, signed, sizes, share, misfit, bias, norm, rest = rows.T
    of_sum, of_sizes, of_share, cap, of_bias, of_misfit, of_norm = factors
    remainder = np.maximum(misfit * np.minimum(of_share * share, cap), of_bias * bias)
    margin = of_sum * signed + of_sizes * sizes + of_norm * norm
    return margin + remainder + of_misfit * misfit + rest


def fitted(rows):
    """The factors that do best. Each trial is scaled until it has the allowed misses."""
    allowed = int(np.sum(bars(SHIPPED, rows) < rows[:, 0]))

    def scaled(logarithms):
        factors = np.exp(logarithms)
        bare = rows * [1, 1, 1, 1, 1, 1, 1, 0]
        needed = np.sort((rows[:, 0] - rows[:, -1]) / np.maximum(bars(factors, bare), 1e-300))
        return factors * needed[-1 - allowed] * (1 + 1e-12)

    def size(logarithms):
        return np.log(bars(scaled(logarithms), rows)).mean()

    best = optimize.differential_evolution(size, [(-7, 2)] * len(NAMES), maxiter=60, rng=0)
    return scaled(best.x)


def main(count=COUNT):
    world = MPI.COMM_WORLD
    halves = np.array_split(np.arange(FIRST_SEED, FIRST_SEED + count), 2)
    mine = (half[world.rank :: world.size].tolist() for half in halves)
    old, new = (np.array(world.allreduce([r for s in each for r in steps_of(s)])) for each in mine)
    rows = []
    for name, factors in (("shipped", SHIPPED), ("fitted", fitted(old))):
        rows.append([name, *map(float, factors)])
        for steps in (old, new):
            ratios = bars(factors, steps) / steps[:, 0]
            missed = f"{np.sum(ratios < 1)} of {len(ratios):,}"
            rows[-1] += [float(np.exp(np.log(ratios).mean())), missed, ratios.min()]
    scores = "mean ratio, missed, least"
    table(f"factors, {', '.join(NAMES)}, {scores}, on new seeds: {scores}", rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
