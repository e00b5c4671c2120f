"""All seeded families behind one call. A problem is named by its family and its number."""

import warnings
from contextlib import redirect_stderr
from dataclasses import dataclass
from functools import cache, partial
from io import StringIO

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs MPI loaded first)

import aimed_equations
import aimed_functions
import axes
import bending
import features
import functions
import high_powers
import interfaces
import iterative
import kinds
import kinked_tails
import known_laws
import lengths
import numpy as np
import resonances
import roots
import saddle_points
import scorecard
import stabilised
import weak_resonances
from report import COMM, ROUNDING, timed

import dolfinx_goasc as goasc


@dataclass(frozen=True)
class Score:
    """The ratio is the bar over the true error. The work is in solves times the last dofs."""

    converged: bool
    ratio: float
    work: float

    @property
    def misses(self):
        return self.converged and self.ratio < 1


def scored(problem, goal, exact, tolerance, seconds, precision=0.0):
    """The tolerance is ``rtol``, or a dict of keywords. The truth has a relative ``precision``."""
    options = tolerance if isinstance(tolerance, dict) else {"rtol": tolerance}
    try:
        result, _ = timed(problem, goal, max_seconds=seconds, **options)
    except goasc.SolveError:
        return Score(converged=False, ratio=np.inf, work=np.inf)
    true = abs(result.value - exact) - precision * abs(result.value)
    ratio = result.error / true if true > ROUNDING * max(abs(result.value), 1) else np.inf
    last = result.history[-1]
    return Score(bool(result.converged), float(ratio), result.solves * last.dofs / last.points)


def posed_by(build):
    """For a function whose tuple begins with the problem, goal, exact value and tolerance."""
    return lambda number, seconds: scored(*build(number)[:4], seconds)


@cache
def scorecard_builders():
    return [build for _, _, build in scorecard.runs()]


def of_functions(seed, seconds):
    with redirect_stderr(StringIO()):
        _, answer, ratio = functions.run(seed)
    return Score(bool(answer.converged), float(ratio), answer.solves)


def of_axes(seed, seconds):
    _, answer, true, size = axes.run(seed)
    ratio = answer.error / (true - 1e-9 * size) if true > 1e-9 * size else np.inf
    return Score(bool(answer.converged), float(ratio), answer.solves)


def of_iterative(seed, seconds):
    with iterative.early_shortcuts():
        return scored(*iterative.build(seed)[:4], seconds)


def of_saddle_points(seed, seconds):
    with saddle_points.early_splits():
        return scored(*saddle_points.build(seed)[:4], seconds)


def of_resonances(seed, seconds):
    _, case, name, exact, tolerances = resonances.drawn(seed)
    problem, goal = case.posed(COMM)
    asked = goal if name == "mean" else getattr(goasc, name)(goal)
    return scored(problem, asked, exact, tolerances, seconds, resonances.PRECISION)


def of_aimed_function(run, seed, seconds):
    answer, exact = run(np.random.default_rng(seed))
    true = abs(answer.value - exact)
    ratio = answer.error / true if true > ROUNDING * abs(exact) else np.inf
    return Score(bool(answer.converged), float(ratio), answer.solves)


def of_aimed_equation(build, seed, seconds):
    return scored(*build(np.random.default_rng(seed)), seconds)


def kind_and_seed(number, names):
    """A family that runs each seed for each of its kinds is numbered kind by kind."""
    seed, kind = divmod(number, len(names))
    return list(names)[kind], seed


def numbers(seeds, names=(None,)):
    """Those of the first to the last of some ``seeds``, for all kinds."""
    return range(seeds[0] * len(names), (seeds[1] + 1) * len(names))


def span(first, count):
    return range(first, first + count)


def cut_problem(seed):
    return interfaces.cut_problem(seed, moving=seed >= interfaces.FIRST_SEED + 300)


def root_problem(seed):
    return roots.build(seed, kind_and_seed(seed, roots.KINDS)[0])


def kinked_problem(number):
    return kinked_tails.kinked_problem(*kind_and_seed(number, kinked_tails.KINDS))


def problem_of_kind(number):
    return kinds.manufactured(COMM, *kind_and_seed(number, kinds.KINDS))


# For each family, the numbers that the manual's tables hold, and what scores one of them.
FAMILIES = {
    "scorecard": (range(len(scorecard_builders())), posed_by(lambda n: scorecard_builders()[n]())),
    "iterative": (iterative.SEEDS, of_iterative),
    "saddle-points": (saddle_points.SEEDS, of_saddle_points),
    "bending": (numbers(bending.SEEDS), posed_by(bending.build)),
    "kinds": (numbers(kinds.SEEDS, kinds.KINDS), posed_by(problem_of_kind)),
    "functions": (span(functions.FIRST_SEED, functions.COUNT), of_functions),
    "axes": (span(80_000, 900), of_axes),
    "interfaces": (span(interfaces.FIRST_SEED, 330), posed_by(cut_problem)),
    "features": (span(features.FIRST_SEED, 120), posed_by(features.narrow_problem)),
    "stabilised": (numbers(stabilised.SEEDS), posed_by(stabilised.tuned_problem)),
    "lengths": (span(lengths.FIRST_SEED, 120), posed_by(lengths.seeded_problem)),
    "resonances": (span(resonances.FIRST_SEED, resonances.COUNT), of_resonances),
    "weak-resonances": (numbers(weak_resonances.SEEDS), posed_by(weak_resonances.resonant_problem)),
    "roots": (numbers(roots.SEEDS), posed_by(root_problem)),
    "high-powers": (numbers(high_powers.SEEDS), posed_by(high_powers.build)),
    "kinked-tails": (numbers(kinked_tails.SEEDS, kinked_tails.KINDS), posed_by(kinked_problem)),
    "statistics": (span(known_laws.FIRST_SEED, 240), posed_by(known_laws.known_problem)),
}
for aimed, scorer in (aimed_functions, of_aimed_function), (aimed_equations, of_aimed_equation):
    FAMILIES |= {name: (range(100), partial(scorer, each)) for name, each in aimed.FAMILIES.items()}


def problems():
    """The names of all problems."""
    return [f"{family} {number}" for family, (span, _) in FAMILIES.items() for number in span]


def score(problem, seconds=60):
    """Run one problem, for at most these seconds if it has a PDE."""
    family, number = problem.split()
    with warnings.catch_warnings(action="ignore"):
        return FAMILIES[family][1](int(number), seconds)
