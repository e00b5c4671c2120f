"""A tail statistic of a plain function: the default method's loop without its mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import ExhaustedError
from ...sparse_grid.laws import Law
from ...sparse_grid.polynomials import Array
from ..axes import start_grid
from ..integrand import Branches, PlainFunction
from ..levels import PlainLevel
from ..mean import COST, ROUNDING
from ..outline import Outline
from ..statistic import Statistic
from .limit_state import LimitState
from .rule import TailRule
from .training import Training


@dataclass(frozen=True)
class Answer:
    """A statistic, its estimated error, whether that met the tolerance, and why not."""

    value: float
    error: float
    converged: bool
    solves: int
    reason: str = ""


def tail_statistic(
    function: Callable[[Array], Array],
    laws: Sequence[Law],
    statistic: Statistic,
    limit_state: LimitState,
    *,
    atol: float = 0.0,
    rtol: float = 0.0,
    outline: Outline | None = None,
    max_solves: int = 10_000,
    seed: int = 0,
) -> Answer:
    """The statistic of a limit state, whose functionals a function of (n, M) points gives.

    The keywords are as for ``mean``.
    """
    solves = 0

    def counted(y: Array) -> Array:
        nonlocal solves
        solves += len(y)
        return PlainFunction(function).evaluated(y)

    training = Training(start_grid(laws, Branches()), outline or Outline(), seed)
    training.move(PlainLevel("plain", COST, counted))
    rule = TailRule(statistic, limit_state, training, seed=seed)
    while True:
        found = rule.measure(rule.locate())
        error = found.error + ROUNDING * np.abs(found.value)
        value, error = statistic.confined(found.value, error)
        allowed = max(atol, rtol * abs(value))
        if (converged := bool(error <= allowed and not found.heavy)) or solves >= max_solves:
            return Answer(value, error, converged, solves)
        try:
            rule.learn(found)
            rule.grow(found, allowed)
        except ExhaustedError as limit:
            return Answer(value, error, False, solves, str(limit))
