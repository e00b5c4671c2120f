"""What the default method asks of the estimator of one statistic, and what it is told."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from ...equations.protocols import DiscretisationError, Goal
from ...sparse_grid.grid import SparseGrid
from ...stochastic.influence import Influence
from ..calibration import Calibration
from ..evidence import Readings
from ..method import Outcome, Tolerance
from ..store.store import Store


@dataclass(frozen=True, kw_only=True)
class Balance:
    """How a rule shares the tolerance. The attributes are those of ``policy.RuleError``."""

    share: float
    lead: float
    affordable: float = 0.0  # under sampling, it counts only on a large space


@dataclass(frozen=True, kw_only=True)
class Workload:
    """What the next estimate will take.

    Attributes:
        points, states: About how many it solves at the finest level, and keeps in memory.
        is_on_grid: Whether it is by a grid, whose error falls fast with the points.
    """

    points: int
    states: int
    is_on_grid: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class StatisticEstimate:
    """A statistic at one resolution, with both errors in its own units.

    Attributes:
        value: With the change that enrichment makes.
        error, is_trusted: That of the rule in the parameters, and whether it may end a run.
        discretisation: The error of the resolution.
        readings: What the calibration is to keep of it. See ``Evidence``.
        scale: A size beside which a far smaller value counts as zero.
        is_on_grid: Whether the rule was a grid.
        obstacle: Why the statistic seems not to exist, if so.
    """

    value: float
    error: float
    is_trusted: bool
    discretisation: DiscretisationError
    readings: Readings = field(default_factory=dict)
    scale: float
    balance: Balance
    is_on_grid: bool = False
    outcome: Outcome
    obstacle: str | None = None


class Estimator(ABC):
    """One goal's statistic at one resolution after another. Collective over the run's ranks.

    An iteration calls ``estimate``, then perhaps ``verify`` and ``estimate`` again, and then
    ``refine``. Until ``refine`` or ``move``, another ``estimate`` gives the same answer. So does
    one after ``restore``, which is how a run resumes.

    Args:
        goal: What is asked.
        store: It makes and keeps all solves.
        calibration: What earlier resolutions have shown; ``None`` if the functionals are exact.
    """

    def __init__(self, goal: Goal, store: Store, calibration: Calibration | None) -> None:
        self.goal = goal
        self.store = store
        self.calibration = calibration

    @property
    @abstractmethod
    def grid(self) -> SparseGrid:
        """The grid without its margin; its centre alone, if there is none."""

    @abstractmethod
    def estimate(self, tolerance: Tolerance) -> StatisticEstimate:
        """Solve what is missing, and measure both errors."""

    def verify(self) -> bool:
        """Stop taking anything on trust. Say whether there was anything."""
        return False

    @abstractmethod
    def refine(self, target: float | None, is_leaving: bool) -> None:
        """End an iteration.

        Args:
            target: The error that the rule should reach with more points; ``None`` to add none.
            is_leaving: Whether the next estimate will be at a finer resolution.
        """

    @abstractmethod
    def move(self) -> None:
        """Note that the store has gone to the next resolution."""

    @abstractmethod
    def workload(self) -> Workload:
        """What the next estimate will take."""

    def influence(self) -> Influence | None:
        """For a statistic other than a mean, how it follows the functionals."""
        return None

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What the last estimate started from or found, as JSON data."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state."""
