"""Which rule goes on: the one whose remaining cost is forecast to be less."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .terms import STUDENT

GRID, SAMPLING = "grid", "sampling"
SET_UP = 1000  # solves that sampling is taken to cost at least, before it has been tried
PATIENCE = 2000  # points after which a grid that is not done lets sampling try in any case
LOYALTY = 4.0  # the grid comes back only if it promises this many times less
OVERHEAD = 500.0  # microseconds by which a grid's point costs more than one of a batch
# The least power of its points by which a grid's error is taken to fall. A smooth goal's may stall
# at first, and then falls ever faster.
SMOOTH_RATE, ROUGH_RATE = 1.0, 0.25


@dataclass
class Choice:
    """The forecasts. Costs are in microseconds, by formula, so that all ranks agree.

    Attributes:
        rule: The one in use.
        grid: The grid's points and error at each of its steps.
        finished: Whether the grid cannot go on.
        sampling: Its last forecast, in solves on the finest level; ``None`` before it is tried.
    """

    rule: str = GRID
    grid: list[tuple[int, float]] = field(default_factory=list)
    finished: bool = False
    sampling: float | None = None

    def after_grid(
        self, points: int, error: float, misfit: float, target: float, rough: bool, cost: float
    ) -> None:
        """Choose after a step of the grid, whose interpolant leaves this L2 ``misfit``."""
        self.grid = [step for step in self.grid if step[0] < points] + [(points, error)]
        if error <= target:
            return
        remaining = self._remaining(target, rough, cost)
        if self.sampling is not None:
            expected = self.sampling
        elif points >= PATIENCE:
            expected = 0.0
        elif rough:  # a fit to the features may well leave far less than the interpolant does
            expected = SET_UP
        else:
            expected = max(SET_UP, min(STUDENT * misfit / (target or 1e-300), 1e100) ** 1.5)
        if remaining > expected:
            self.rule = SAMPLING

    def after_sampling(self, remaining: float, target: float, rough: bool, cost: float) -> None:
        """Choose after a step of sampling, which forecasts this ``remaining`` cost."""
        self.sampling = remaining / cost
        if not self.finished and LOYALTY * self._remaining(target, rough, cost) < self.sampling:
            self.rule = GRID

    def give_up_grid(self) -> None:
        """Sample from now on."""
        self.rule, self.finished = SAMPLING, True

    def memory(self) -> dict[str, Any]:
        """The state as JSON data."""
        return dict(vars(self), grid=list(self.grid))

    def _remaining(self, target: float, rough: bool, cost: float) -> float:
        """The grid's further cost, in batched solves, by the rate since it was a quarter its size."""
        points, errors = np.array(self.grid).T
        errors, rate = np.minimum.accumulate(errors), 0.0
        then = max(int(np.searchsorted(points, points[-1] / 4, side="right")) - 1, 0)
        if points[-1] >= 2 * points[then] and 0 < errors[-1] <= errors[then] < np.inf:
            rate = np.log(errors[then] / errors[-1]) / np.log(points[-1] / points[then])
        elif len(points) < 3:
            rate = SMOOTH_RATE
        rate = max(rate, ROUGH_RATE if rough else SMOOTH_RATE)
        excess = np.clip(self.grid[-1][1] / (target or 1e-300), 1, 1e30)
        return float(points[-1] * (excess ** (1 / rate) - 1) * (1 + OVERHEAD / cost))
