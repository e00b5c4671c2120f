"""Seeded plain functions, each family aimed at one guard. They return an answer and the truth."""

import numpy as np
from plain_functions import mean, tail_statistic
from scipy import stats

from dolfinx_goasc.sparse_grid.laws import Law
from dolfinx_goasc.stochastic.outline import Features, Outline
from dolfinx_goasc.stochastic.reliability.limit_state import LimitState
from dolfinx_goasc.stochastic.statistic import PROBABILITY, Statistic

UNIT, NORMAL = Law(stats.uniform()), Law(stats.norm())
sf = stats.norm.sf
FAMILIES = {}


def family(function):
    FAMILIES[function.__name__.replace("_", "-")] = function
    return function


def direction(rng, count):
    vector = rng.standard_normal(count)
    return vector / np.linalg.norm(vector)


@family
def exact_step(rng):
    """All sequences may pass a step in one variable on the same side."""
    edge = rng.uniform(0.2, 0.8)
    step = [Features((0,), lambda y: 1.0 * (y > edge))]
    answer = mean(
        lambda y: 1.0 + (y[:, 0] > edge),
        [UNIT],
        rtol=10 ** rng.uniform(-3.5, -1.5),
        outline=Outline(inputs=step),
        rule="sampling",
        seed=rng.integers(1000),
        max_solves=3000,
    )
    return answer, 2 - edge


@family
def idle_variables(rng):
    """Two or three variables act only together, beside others that keep the margin large."""
    rates = rng.uniform(0.3, 0.8, rng.integers(1, 4))
    size = 10 ** rng.uniform(-3, -1)
    idle = rng.integers(2, 4)
    places = rng.permutation(idle + len(rates))
    answer = mean(
        lambda y: (
            np.exp(y[:, places[idle:]] @ rates) + size * y[:, places[:idle]].prod(axis=1) ** 2
        ),
        [NORMAL] * len(places),
        rtol=size * rng.uniform(0.2, 3),
    )
    return answer, np.exp(rates @ rates / 2) + size


@family
def rare_overload(rng):
    """A shown event of small probability holds much of the mean, and varies within."""
    count = int(rng.integers(2, 6))
    normal = direction(rng, count)
    rates = rng.uniform(0.2, 1) * direction(rng, count)
    edge = rng.uniform(4.3, 5.3)
    height = rng.uniform(0.05, 1) / sf(edge)
    event = [Features(tuple(range(count)), lambda y: 1.0 * (normal @ y > edge)[None])]
    answer = mean(
        lambda y: 1 + height * (y @ normal > edge) * np.exp(y @ rates),
        [NORMAL] * count,
        rtol=10 ** rng.uniform(-1.7, -0.5),
        outline=Outline(inputs=event if rng.random() < 0.5 else (), watched=event),
        rule="sampling",
        seed=rng.integers(1000),
        max_solves=1500,
    )
    return answer, 1 + height * np.exp(rates @ rates / 2) * sf(edge - normal @ rates)


@family
def step_of_a_poor_fit(rng):
    """The goal is a step in a functional that the control fits only roughly."""
    count = int(rng.integers(2, 12))
    edge = rng.uniform(1, 3)
    normal = direction(rng, count)
    wiggle = rng.uniform(0.1, 0.9)
    height = rng.uniform(0.1, 3) / sf(edge)

    def warped(z):
        return z + wiggle * np.sin(4 * z) / 4

    def outer(_, functionals):
        return 1 + height * (functionals[0] > warped(edge))

    def function(y):
        functional = warped(y @ normal)
        return np.column_stack([outer(y, [functional]), functional])

    answer = mean(
        function,
        [NORMAL] * count,
        rtol=10 ** rng.uniform(-1.5, -0.5),
        outline=Outline(outer, steep=True),
        rule="sampling",
        seed=rng.integers(1000),
        max_solves=3000,
    )
    return answer, 1 + height * sf(edge)


def chance_above_zero(function, count, rng, hidden):
    return tail_statistic(
        function,
        [NORMAL] * count,
        Statistic(PROBABILITY),
        LimitState(lambda y, functionals: functionals[0]),
        rtol=10 ** rng.uniform(-1.5, -0.7),
        outline=Outline(hidden=tuple(range(count)) if hidden else ()),
        seed=rng.integers(1000),
        max_solves=3000,
    )


@family
def plane_limit(rng):
    """The fit is exact, so Student's interval is the whole bar."""
    normal = direction(rng, rng.integers(2, 6))
    edge = rng.uniform(1, 4.5)
    return chance_above_zero(lambda y: y @ normal - edge, len(normal), rng, False), sf(edge)


@family
def faint_ripple(rng):
    """A ripple that no fit follows moves the limit so little that no check point crosses it."""
    edge = rng.uniform(0, 3)
    height = 10 ** rng.uniform(-2.7, -1.7)
    wavenumber = rng.uniform(20, 60)

    def ripple(t):
        return height * np.sin(wavenumber * t) ** 8

    answer = tail_statistic(
        lambda y: y[:, 0] + ripple(y[:, 1]) - edge,
        [NORMAL, UNIT],
        Statistic(PROBABILITY),
        LimitState(lambda y, functionals: functionals[0]),
        rtol=10 ** rng.uniform(-3, -2),
        max_solves=3000,
    )
    midpoints = (np.arange(10**5) + 0.5) / 10**5
    return answer, sf(edge - ripple(midpoints)).mean()


@family
def late_mode(rng):
    """A second way to fail leads only far out, inside the functional."""
    edge = rng.uniform(3, 4.2)
    other = edge + rng.uniform(-0.4, 0.3)
    slope = rng.uniform(2, 12)
    count = int(rng.integers(2, 5))

    def function(y):
        return np.maximum(y[:, 0] - edge, slope * (y[:, 1] - other))

    exact = 1 - sf(-edge) * sf(-other)
    return chance_above_zero(function, count, rng, rng.random() < 0.5), exact


@family
def hidden_window(rng):
    """A likelihood of the solution inside an integral, at which the grid only crawls."""
    count = int(rng.integers(2, 6))
    normal = direction(rng, count)
    centre = rng.uniform(0, 1)
    width = rng.uniform(0.15, 0.7)
    answer = mean(
        lambda y: np.exp(-((y @ normal - centre) ** 2) / (2 * width**2)),
        [NORMAL] * count,
        rtol=10 ** rng.uniform(-2.5, -1),
        outline=Outline(hidden=tuple(range(count)), gated=True, hides_window=True),
    )
    return answer, width * np.sqrt(2 * np.pi) * stats.norm(0, np.hypot(1, width)).pdf(centre)
