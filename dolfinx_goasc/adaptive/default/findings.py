"""What the default method asks of the estimator of one statistic, and what it is told."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...caveats.comparison import Linearised
from ...results.surrogate import Surrogate
from ...sparse_grid import SparseGrid
from ...sparse_grid.indices import Index
from ...sparse_grid.polynomials import Array
from ...stochastic.sequences import Points
from ..method import Sampled, Tolerance
from ..samples import Samples
from .mesh_error import MeshError


@dataclass(frozen=True, eq=False)
class Findings:
    """What a rule in the parameters finds in one iteration.

    Attributes:
        value: The statistic on this mesh, with the change that enrichment makes.
        error: That of the rule.
        trusted: Whether that may end a run.
        scale: A size beside which a far smaller value counts as zero.
        predict: The (n, functionals) values at any points, without a solve.
        solved, surrogate, sampled: As in ``Estimate``.
    """

    value: float
    error: float
    trusted: bool
    scale: float
    predict: Callable[[Points], Array]
    solved: list[Index]
    surrogate: Callable[[], Surrogate]
    sampled: Sampled | None = None


class Estimator(ABC):
    """A statistic on one mesh after another. Its methods are collective over the run's ranks."""

    @property
    @abstractmethod
    def balance(self) -> tuple[float, float]:
        """The mesh's share of the tolerance, and the ratio of the errors at which it waits."""

    @property
    @abstractmethod
    def grid(self) -> SparseGrid:
        """The grid without its margin; its centre alone, if there is none."""

    @property
    @abstractmethod
    def points(self) -> int:
        """About how many the next estimate has."""

    @property
    @abstractmethod
    def fields(self) -> int:
        """About how many the next estimate keeps in memory."""

    @property
    @abstractmethod
    def obstacle(self) -> str | None:
        """Why the statistic seems not to exist, if so."""

    @property
    def is_plain(self) -> bool:
        """Whether it is a mean, of a goal that is not steep."""
        return False

    @property
    def is_on_grid(self) -> bool:
        """Whether its error falls fast with the points, as a grid's does."""
        return False

    @abstractmethod
    def start(self, samples: Samples, checked: bool) -> None:
        """Move to a new mesh. ``checked`` says whether the last check still stands."""

    @abstractmethod
    def estimate(self, tolerance: Tolerance) -> tuple[Findings, MeshError]:
        """Solve what is missing, and measure both errors in the statistic's units."""

    def check(self) -> bool:
        """Stop taking anything on trust. Say whether there was anything."""
        return False

    @abstractmethod
    def advance(self, target: float | None, refine_mesh: bool) -> None:
        """End an iteration. Add points, if there is a ``target`` for the rule's error."""

    def linearised(self) -> Linearised | None:
        """As ``Method.linearised``."""
        return None

    @abstractmethod
    def memory(self) -> dict[str, Any]:
        """The state that the last estimate started from or found, as JSON data."""

    @abstractmethod
    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
