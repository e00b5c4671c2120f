"""Which rule goes on: the one whose remaining cost is forecast to be less."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from .sampling.terms import STUDENT

GRID, SAMPLING = "grid", "sampling"
SET_UP = 1000  # solves that sampling is taken to cost at least, before it has been tried
REFIT = 10  # and this many for each point of the grid, to fit a control that is as good
PATIENCE = 2000  # points after which a grid that is not half done lets sampling try in any case
CRAWLING, MONTE_CARLO = 600, 0.5  # and so, after these points, does one that is below this rate
OVERHEAD = 500.0  # microseconds by which a grid's point costs more than one of a batch
SLOWEST = 0.25  # the least power of its points as which a grid's error is taken to fall
ONE_VARIABLE = 3.0, 1.0  # the same for a smooth goal of one variable, and for a rough one
FIRST_MARGIN = 5  # a forecast from a smooth goal's first levels can be this many times too high
SAMPLES_PER_POINT = 2000  # a grid stays while sampling is forecast to take more than this
EARLY_POINTS = 150  # points up to which a stall may be chance, so that the first levels say more


@dataclass
class Choice:
    """The forecasts. Costs are in microseconds, by formula, so that all ranks agree.

    Attributes:
        rule: The one in use.
        grid: The grid's points and error at each of its steps.
        rate: The least power at which that error is taken to fall.
        finished: Whether the grid cannot go on.
        sampling: Its last forecast, in solves on the finest level; ``None`` before it is tried.
    """

    rule: str = GRID
    grid: list[tuple[int, float]] = field(default_factory=list)
    rate: float = SLOWEST
    finished: bool = False
    sampling: float | None = None

    def record(self, points: int, error: float, effects: Array, target: float, rough: bool) -> None:
        """Note a step of the grid, and each variable's effect.

        The effects and the ``target`` are relative to the goal's size.
        """
        self.grid = [step for step in self.grid if step[0] < points] + [(points, error)]
        count = max(int(np.sum(effects > target)), 1)
        rates = [SLOWEST, ONE_VARIABLE[rough] / count]
        if not rough and points < EARLY_POINTS and (strength := np.linalg.norm(effects)):
            # One more order takes twice the dimension times the points, and gains the strength².
            dimension = (effects.sum() / strength) ** 2
            rates.append(-2 * np.log(strength) / np.log(1 + 2 * dimension))
        self.rate = float(max(rates))

    def after_grid(self, misfit: float, target: float, cost: float, rough: bool) -> None:
        """Choose after that step. Sampling would have to average a ``misfit`` of this L2 norm."""
        if rough:  # a fit to the features may then leave far less than the interpolant
            misfit = 0.0
        points = self.grid[-1][0]
        needed = min(STUDENT * misfit / (target or 1e-300), 1e100) ** 1.5
        expected = max(SET_UP, needed + REFIT * points)
        dear = expected > SAMPLES_PER_POINT * points and points < PATIENCE
        if self.sampling is not None:
            expected = self.sampling
        elif points >= PATIENCE:
            expected = points
        elif points < EARLY_POINTS and self.rate > SLOWEST and not rough:
            expected *= FIRST_MARGIN
        # An error that hovers just above its target is forecast to be nearly there, for ever.
        crawls = self.sampling is None and points >= CRAWLING and self._seen_rate() < MONTE_CARLO
        if (crawls or self._remaining(target, cost) > expected) and not dear:
            self.rule = SAMPLING

    def after_sampling(self, remaining: float, target: float, cost: float) -> None:
        """Choose after a step of sampling, which forecasts this ``remaining`` cost."""
        self.sampling = remaining / cost
        if not self.finished and self._remaining(target, cost) < self.sampling:
            self.rule = GRID

    def give_up_grid(self) -> None:
        """Sample from now on."""
        self.rule = SAMPLING
        self.finished = True

    def state(self) -> dict[str, Any]:
        """The state as JSON data."""
        return dict(vars(self))

    def _remaining(self, target: float, cost: float) -> float:
        """The grid's further cost in batched solves."""
        points, errors = np.array(self.grid).T
        recent = errors[points >= points[-1] / 2].min()  # an estimate has spikes
        rate = np.fmax(self.rate, self._seen_rate())
        excess = np.clip(recent / (target or 1e-300), 1, 1e30)
        return float(points[-1] * (excess ** (1 / rate) - 1) * (1 + OVERHEAD / cost))

    def _seen_rate(self) -> float:
        """The power at which its error has fallen since it was a quarter as big; NaN if unknown."""
        points, errors = np.array(self.grid).T
        errors = np.minimum.accumulate(errors)
        then = max(int(np.searchsorted(points, points[-1] / 4, side="right")) - 1, 0)
        if not (points[-1] >= 2 * points[then] and 0 < errors[-1] <= errors[then] < np.inf):
            return np.nan
        return float(np.log(errors[then] / errors[-1]) / np.log(points[-1] / points[then]))
