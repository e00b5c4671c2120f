"""NumPy functions as equations with exact functionals, so that the package's loop runs on them."""

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from dolfinx_goasc.adaptive.deadline import Deadline
from dolfinx_goasc.adaptive.default_method import default_methods
from dolfinx_goasc.adaptive.method import Tolerance
from dolfinx_goasc.adaptive.run import run
from dolfinx_goasc.adaptive.stopping import Budget
from dolfinx_goasc.adaptive.store.store import Settings, Store
from dolfinx_goasc.equations import protocols
from dolfinx_goasc.parallel import Layout
from dolfinx_goasc.results.handover import Handover
from dolfinx_goasc.stochastic.copula import INDEPENDENT
from dolfinx_goasc.stochastic.integrand import Branches
from dolfinx_goasc.stochastic.outline import Outline
from dolfinx_goasc.stochastic.statistic import Statistic

# An evaluation is taken to cost as much as a solve on a small mesh.
DOFS, MICROSECONDS = 300, 200.0


class Variables(protocols.Parameters):
    def __init__(self, laws):
        self.names = [f"variable {m}" for m in range(len(laws))]
        self.independent = list(laws)
        self.copula = INDEPENDENT


class Exact(protocols.Resolution):
    dofs = DOFS


class Evaluation(protocols.Discrete):
    resolution = Exact()

    def __init__(self, function):
        self.function = function

    def cost(self):
        return protocols.SolveCost(microseconds=MICROSECONDS, batch=2**16)

    def solve(self, y, rtol):
        functionals = np.asarray(self.function(y), dtype=float).reshape(len(y), -1)
        return np.empty((len(y), 0)), functionals

    def shown_size(self):
        return 0


class Function(protocols.Equation):
    """The function maps (n, M) points to (n, K) functionals."""

    def __init__(self, function, laws, goal):
        self.layout = Layout(MPI.COMM_SELF, MPI.COMM_SELF)
        self.function, self.goal, self.variables = function, goal, Variables(laws)

    @property
    def parameters(self):
        return self.variables

    def question(self):
        goal = self.goal
        return protocols.Question(goals=[goal], outline=goal.outline, branches=goal.branches)

    def prepare(self, centre, anchor, demand):
        return np.empty((0, 2))

    def first(self, demand):
        return Evaluation(self.function)

    def hand_over(self, resolution, expansion, grids, levels):
        return Handover(solution=None, stored=None)


@dataclass(frozen=True)
class Answer:
    value: float
    error: float
    converged: bool
    solves: int
    rule: str
    reason: str = field(repr=False)


@dataclass(frozen=True)
class SolveBudget(Budget):
    """No step is begun once some points are solved."""

    workers: list = field(default_factory=list)
    max_solves: float = np.inf

    def spent(self, iterations, seconds):
        if self.workers[0].solves >= self.max_solves:
            return f"The budget of {self.max_solves} solves is spent."
        return None


def answer(function, laws, goal, atol, rtol, max_solves, settings):
    equation = Function(function, laws, goal)
    budget = SolveBudget(max_solves=max_solves)
    deadline = Deadline(equation.layout, budget)
    store = Store(equation, deadline, settings)
    budget.workers.append(store.workers)
    try:
        (result,) = run(store, default_methods(store, [Tolerance(atol, rtol)]), deadline)
    finally:
        equation.layout.close()
    rule = result.history[-1].rule
    return Answer(result.value, result.error, result.converged, result.solves, rule, result.reason)


def goal_of(statistic, outline, **more):
    """Nothing is enriched, so no slopes are needed."""
    return protocols.Goal(
        statistic=statistic, outer=outline.outer, slopes=None, used=(), outline=outline, **more
    )


def mean(
    function,
    laws,
    *,
    atol=0.0,
    rtol=0.0,
    branches=None,
    outline=None,
    max_solves=10_000,
    rule="grid",
    seed=0,
):
    """The mean of a function of (n, M) points, which gives n values.

    Or it gives (n, 1 + K) outputs: the values, and the functionals of which ``outline.outer`` makes
    them. ``rule="sampling"`` leaves out the grid.
    """

    def functionals(y):
        outputs = np.asarray(function(y), dtype=float).reshape(len(y), -1)
        return outputs[:, 1:] if outputs.shape[1] > 1 else outputs

    goal = goal_of(Statistic(), outline or Outline(), branches=branches or Branches())
    goal = replace(goal, is_rough=goal.branches.rough)
    settings = Settings(seed=seed, first_rule=rule or "grid")
    return answer(functionals, laws, goal, atol, rtol, max_solves, settings)


def tail_statistic(
    function,
    laws,
    statistic,
    limit_state,
    *,
    atol=0.0,
    rtol=0.0,
    outline=None,
    max_solves=10_000,
    seed=0,
):
    """The statistic of a limit state, whose functionals a function of (n, M) points gives."""
    outline = replace(outline or Outline(), outer=lambda y, values: limit_state(y.T, values.T))
    goal = goal_of(statistic, outline, limit_state=limit_state)
    return answer(function, laws, goal, atol, rtol, max_solves, Settings(seed=seed))
