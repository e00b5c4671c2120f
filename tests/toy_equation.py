"""An ordinary differential equation in NumPy, which the package runs through its protocols alone.

u' = -3 k t² u on (0, 1), with u(0) = exp(a), has u(1) = exp(a - k). There are two ways to refine:
the midpoint rule's steps can be halved, and the Taylor series of exp(a) can get more terms.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from scipy import special, stats

from dolfinx_goasc.adaptive.deadline import Deadline
from dolfinx_goasc.adaptive.default_method import default_methods
from dolfinx_goasc.adaptive.method import Tolerance
from dolfinx_goasc.adaptive.run import run
from dolfinx_goasc.adaptive.stopping import Budget
from dolfinx_goasc.adaptive.store.store import Store
from dolfinx_goasc.equations import protocols
from dolfinx_goasc.marking import bulk
from dolfinx_goasc.parallel import Layout
from dolfinx_goasc.results.handover import Handover, Storable
from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.copula import INDEPENDENT
from dolfinx_goasc.stochastic.outline import Outline
from dolfinx_goasc.stochastic.reliability.limit_state import LimitState
from dolfinx_goasc.stochastic.statistic import PROBABILITY

RATE, START = stats.norm(1.0, 0.2), stats.norm(0.3, 0.15)  # the laws of k and a
END = stats.lognorm(0.25, scale=np.exp(-0.7))  # and that of u(1)


class Variables(protocols.Parameters):
    def __init__(self):
        self.names = ["k", "a"]
        self.independent = [Law(RATE), Law(START)]
        self.copula = INDEPENDENT


@dataclass(frozen=True, eq=False)
class Steps(protocols.Resolution, Storable):
    times: np.ndarray
    terms: int

    @property
    def dofs(self):
        return len(self.times)

    def halved(self, marked):
        middles = (self.times[1:] + self.times[:-1]) / 2
        return replace(self, times=np.union1d(self.times, middles[marked]))

    def factors(self, y):
        """The (n, 1 + steps) initial values and growths over each step, at (n, 2) points."""
        orders = np.arange(self.terms)
        initial = (y[:, 1:] ** orders / special.factorial(orders)).sum(axis=1)
        middles = (self.times[1:] + self.times[:-1]) / 2
        half = 1.5 * y[:, :1] * middles**2 * np.diff(self.times)
        return np.column_stack([initial, (1 - half) / (1 + half)])

    def encode(self):
        return {"discretisation": "steps", "terms": self.terms}, {"times": self.times}


class Richer(protocols.Enrichment):
    """Each step in two halves, and two more terms. The first place is the series."""

    def __init__(self, steps):
        self.coarse = steps
        self.fine = replace(steps.halved(slice(None)), terms=steps.terms + 2)
        self.places = {"series": slice(0, 1), "time": slice(1, None)}

    def estimate(self, y, state, outputs, rtol):
        (coarse,) = self.coarse.factors(y[None])
        (fine,) = self.fine.factors(y[None])
        fine = np.append(fine[0], fine[1::2] * fine[2::2])
        # The end value moves from the coarse to the fine one as one factor after another changes.
        ends = [np.prod(fine[:k]) * np.prod(coarse[k:]) for k in range(len(fine) + 1)]
        errors = []
        for output in outputs:
            goals = np.array([output.outer(y, np.array([end])) for end in ends])
            error = protocols.PointError.smooth(
                functionals=np.array(ends[-1:]),
                goal=goals[-1],
                shares=np.diff(goals),
                noise=1e-14 * abs(goals[-1]),
            )
            errors.append(error)
        return errors


class Midpoint(protocols.Discrete):
    """A state is the solution at all times."""

    def __init__(self, steps):
        self.steps = steps

    @property
    def resolution(self):
        return self.steps

    def cost(self):
        return protocols.SolveCost(microseconds=10.0 * self.steps.dofs, batch=1000)

    def solve(self, y, rtol):
        states = np.cumprod(self.steps.factors(y), axis=1)
        return states, states[:, -1:]

    def enriched(self):
        return Richer(self.steps)

    def shown_size(self):
        return self.steps.dofs


class ShorterSteps(protocols.Direction):
    source = "time"

    def request(self, discrete, error, aim):
        return None if aim is None else bulk(error.indicators, 0.9)


class MoreTerms(protocols.Direction):
    source = "series"

    def request(self, discrete, error, aim):
        return None if aim is None else "one more term"


class Decay(protocols.Equation):
    """Each goal is a statistic of u(1). A probability is that of exceeding its limit."""

    def __init__(self, layout, statistics):
        self.layout = layout
        self.statistics = statistics
        self.variables = Variables()

    @property
    def parameters(self):
        return self.variables

    def question(self):
        goals = [goal_of(name, statistic) for name, statistic in self.statistics.items()]
        return protocols.Question(goals=goals, outline=Outline())

    def directions(self, goal):
        return [ShorterSteps(), MoreTerms()]

    def prepare(self, centre, anchor, demand):
        return np.column_stack([anchor, np.abs(anchor)])

    def first(self, demand):
        return Midpoint(Steps(np.linspace(0, 1, 4), terms=2))

    def resumed(self, stored, demand):
        steps = Steps(stored.arrays["times"], stored.header["terms"])
        return protocols.Resumed(discrete=Midpoint(steps))

    def refined(self, present, requests, demand):
        marks = [request for request in requests if not isinstance(request, str)]
        steps = present.steps.halved(np.any(marks, axis=0)) if marks else present.steps
        return replace(steps, terms=steps.terms + (len(marks) < len(requests)))

    def discretise(self, resolution, previous):
        return Midpoint(resolution)

    def hand_over(self, resolution, expansion, grids, levels):
        """The solution is the times, and the mean of u at each."""
        polynomial = expansion()
        means = polynomial.to_coefficients[[0]] @ np.array(list(polynomial.rows))
        return Handover(solution=(resolution.times, means[0]), stored=resolution)


def goal_of(name, statistic):
    limit = statistic.limit if statistic.kind == PROBABILITY else 0.0
    return protocols.Goal(
        name=name,
        statistic=statistic,
        outer=lambda y, functionals: functionals[0],
        slopes=lambda y, functionals: np.ones(1),
        used=[0],
        outline=Outline(),
        limit_state=LimitState(lambda y, functionals: functionals[0] - limit),
    )


def solve(statistics, rtol, checkpoint=None, max_iterations=300):
    """The results for a dict of statistics, as a list. Each rank is a group of its own."""
    layout = Layout(MPI.COMM_SELF, MPI.COMM_WORLD)
    deadline = Deadline(layout, Budget(max_iterations=max_iterations))
    store = Store(Decay(layout, statistics), deadline)
    methods = default_methods(store, [Tolerance(0.0, rtol)] * len(statistics))
    try:
        return run(store, methods, deadline, checkpoint=checkpoint)
    finally:
        layout.close()
