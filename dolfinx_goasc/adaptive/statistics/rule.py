"""What the two rules for an expectation have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ...arrays import Array
from ...stochastic.sequences import Points
from ...stochastic.tails import Divergence
from ..calibration import Calibration
from ..method import Outcome, Tolerance
from ..store.samples import Samples
from .estimator import Balance, Workload
from .pilots import Pilots


@dataclass(frozen=True, eq=False, kw_only=True)
class Average:
    """What a rule finds in one iteration.

    Attributes:
        value, error, is_trusted, scale, outcome: As in ``StatisticEstimate``.
        predict: The (n, functionals) values at any points, without a solve.
        divergence: Why the expectation seems not to exist, if so.
    """

    value: float
    error: float
    is_trusted: bool
    scale: float
    outcome: Outcome
    predict: Callable[[Points], Array]
    divergence: Divergence | None = None


class Rule(Protocol):
    """An iteration calls ``solve``, then perhaps ``pilots``, and then ``measure``.

    The methods are collective over the run's ranks.
    """

    balance: Balance

    def solve(self, samples: Samples, tolerance: Tolerance) -> None:
        """Solve the points that the rule lacks."""

    def size(self, samples: Samples) -> float:
        """The size of the values that it adds up, which sets their rounding error."""

    def pilots(self, samples: Samples, calibration: Calibration, tolerance: Tolerance) -> Pilots:
        """Enrich at a few points."""

    def measure(
        self, samples: Samples, tolerance: Tolerance, noise: float, pilots: Pilots | None
    ) -> Average:
        """The expectation, with the change that any ``pilots`` have found."""

    def shift(self, samples: Samples, pilots: Pilots) -> float:
        """The mean absolute change of a steep goal under enrichment, after ``measure``."""

    def workload(self) -> Workload:
        """What the next iteration will take."""
