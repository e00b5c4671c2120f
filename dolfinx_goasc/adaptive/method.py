"""What the loop asks of a method, and what it is told."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..equations.protocols import Expansion, Parameters, Request, Resumed
from ..parallel import Scattered
from ..results.surrogate import Surrogate
from ..sparse_grid.grid import SparseGrid, first_grid
from ..sparse_grid.indices import Index, as_index
from ..sparse_grid.nodes import Family
from ..stochastic.influence import Influence
from ..stochastic.statistic import Statistic


@dataclass(frozen=True)
class Tolerance:
    """The user's two tolerances."""

    atol: float
    rtol: float

    def __call__(self, value: float) -> float:
        """The error that is allowed in this value."""
        return max(self.atol, self.rtol * abs(value))


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled:
    """What an iteration that sampled has in place of a grid's points and states.

    Attributes:
        count: The number of points that were solved at its resolution.
        points, sums: Build the result's points and solution, at any later time.
    """

    count: int
    points: Callable[[], Array]
    sums: Callable[[], Expansion]


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What a result needs of an iteration, beside its value.

    Attributes:
        surrogate: Builds the surrogate, at any later time.
        solved: The indices of the last grid that was solved. Unless the iteration sampled, all
            their points are solved at the present resolution.
        sampled: Set if it did.
    """

    surrogate: Callable[[], Surrogate]
    solved: list[Index]
    sampled: Sampled | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """What a method knows after one iteration.

    Attributes:
        value, error, parts: As in the history.
        is_trusted: Whether the error may end the run.
        magnitude: The size of the goal if nothing in it cancelled.
        obstacle: Why going on is pointless, if it is.
        lacks: What the resolution misses, in words for a run that ends here unconverged.
        is_iterative: Whether solvers stopped early, so that a repetition would differ a little.
    """

    value: float
    error: float
    parts: dict[str, float]
    is_trusted: bool
    magnitude: float
    outcome: Outcome
    obstacle: str | None = None
    lacks: str | None = None
    is_iterative: bool = False


class Method(ABC):
    """One goal's estimator and marker. All methods are collective over the run's ranks.

    Attributes:
        name: Identifies the method in a checkpoint.
        cache_version: Identifies the layout of its ``state``. Raise it whenever that changes.
        shares: The two ``parts`` that the progress table shows. A name may be empty.
        goal_name, statistic, tolerance: What is asked.
        grid: The collocation grid, without its margin.
        anchor: The centre of the plain axes, at which released checkpoints know their problem.
            A piecewise axis may move its own centre out of a gap.
    """

    name: str
    cache_version: int
    shares: tuple[str, str]
    goal_name: str | None
    statistic: Statistic

    def __init__(self, parameters: Parameters, family: Family, tolerance: Tolerance) -> None:
        self.parameters = parameters
        self.tolerance = tolerance
        self.grid = first_grid(parameters.independent, family)
        self.anchor = np.array(
            [axis.law.median if axis.law.discrete else axis.values(0)[0] for axis in self.grid.axes]
        )

    @abstractmethod
    def start(self) -> None:
        """Go on at the store's resolution, which is new."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """Solve what is missing, and estimate the goal and its error."""

    @abstractmethod
    def mark(self) -> list[Request]:
        """Add points, or ask for refinement, or both."""

    @abstractmethod
    def states(self, grid: SparseGrid) -> Scattered:
        """The states at a grid's points. Any that are missing are solved."""

    def points(self) -> int:
        """About how many points the next iteration has."""
        return len(self.grid)

    @abstractmethod
    def footprint(self, resolution: Any) -> float:
        """Roughly how many bytes the next iteration takes on one group, at this resolution."""

    def influence(self) -> Influence | None:
        """For a statistic other than a mean, how it follows the functionals."""
        return None

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What the last estimate started from or found, as JSON data."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state, before the run has a resolution."""

    @abstractmethod
    def restore_solves(self, state: dict[str, Any], resumed: Resumed, is_same: bool) -> None:
        """Take up a checkpoint's states. ``is_same`` says whether the degree is the stored one."""

    def close(self) -> None:
        """Free what it holds of the present resolution, beside the store."""
        return

    def solved_indices(self, state: dict[str, Any]) -> list[Index]:
        """The ``Outcome.solved`` of the iteration that left this state."""
        return list(as_index(state["solved"]))
