"""The estimator of a mean."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...equations.protocols import DiscretisationError, Goal
from ...sparse_grid.grid import SparseGrid
from ..calibration import Calibration
from ..error_bar import ROUNDING, error_bar, rounding_alone
from ..method import Tolerance
from ..store.samples import Solved
from ..store.store import Store
from .estimator import Estimator, StatisticEstimate, Workload
from .expectation import Expectation
from .rule import Average


class MeanEstimator(Estimator):
    """The change under enrichment is averaged over a few pilot points, and added."""

    def __init__(self, goal: Goal, store: Store, calibration: Calibration | None) -> None:
        super().__init__(goal, store, calibration)
        self._expectation = Expectation(goal, goal.outline, store)

    @property
    def grid(self) -> SparseGrid:
        """The last grid, also under sampling."""
        return self._expectation.grid

    def estimate(self, tolerance: Tolerance) -> StatisticEstimate:
        """Solve what the rule in use lacks, enrich at a few points, and measure."""
        samples = self.store.samples(self.goal)
        rule = self._expectation.rule()
        rule.solve(samples, tolerance)
        if self.calibration is None:
            noise = ROUNDING * rule.size(samples)
            average = self._expectation.measure(samples, tolerance, noise)
            return self._estimate(average, rounding_alone(noise))
        pilots = rule.pilots(samples, self.calibration, tolerance)
        average = self._expectation.measure(samples, tolerance, pilots.evidence.noise, pilots)
        # The few enriched points may not see how far a steep goal moves, so that counts too.
        evidence = replace(pilots.evidence, shift=rule.shift(samples, pilots))
        error = error_bar(evidence, self.calibration)
        sensitivity = self._sensitivity(samples[()], max(error.magnitude, average.scale))
        estimate = self._estimate(average, replace(error, sensitivity=sensitivity))
        return replace(estimate, readings=evidence.readings)

    def verify(self) -> bool:
        """Solve a grid's margin anew, and move to new check points."""
        return self._expectation.verify(self.store.samples(self.goal))

    def refine(self, target: float | None, is_leaving: bool) -> None:
        """Grow the rule in use, or change to the other."""
        self._expectation.refine(self.store.samples(self.goal), target, is_leaving)

    def move(self) -> None:
        """Go on at a new resolution."""
        self._expectation.move()

    def workload(self) -> Workload:
        """What the rule in use will take."""
        return self._expectation.rule().workload()

    def state(self) -> dict[str, Any]:
        """The state of both rules."""
        return self._expectation.state()

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state."""
        self._expectation.restore(state)

    def _estimate(self, average: Average, error: DiscretisationError) -> StatisticEstimate:
        return StatisticEstimate(
            value=average.value,
            error=average.error,
            is_trusted=average.is_trusted,
            discretisation=error,
            scale=average.scale,
            balance=self._expectation.rule().balance,
            is_on_grid=self._expectation.is_on_grid,
            outcome=average.outcome,
            obstacle=average.divergence.reason() if average.divergence else None,
        )

    def _sensitivity(self, centre: Solved, size: float) -> float:
        """About how far the mean moves if the functionals do so by their sizes."""
        if self.goal.outline.steep:
            return np.inf
        slopes = self.goal.slopes(centre.y, centre.functionals)
        return float(max(size, np.nan_to_num(np.abs(slopes) @ np.abs(centre.functionals))))
