"""What the loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np

from ..assembly.quadrature import Accuracy
from ..caveats.comparison import Linearised
from ..elements.space import Space
from ..meshes.level import Level
from ..results.solution import Solution
from ..results.surrogate import Surrogate
from ..sparse_grid.grid import first_grid
from ..sparse_grid.indices import Index, as_index
from ..sparse_grid.nodes import Family
from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import Context
from .samples import Samples


@dataclass(frozen=True)
class Tolerance:
    """The user's two tolerances."""

    atol: float
    rtol: float

    def __call__(self, value: float) -> float:
        """The error that is allowed in this value."""
        return max(self.atol, self.rtol * abs(value))


@dataclass(frozen=True, eq=False)
class Sampled:
    """What an iteration that sampled has in place of a grid's points and fields.

    Attributes:
        count: The number of points that were solved on its mesh.
        points, solution: Build those of the result, at any later time.
    """

    count: int
    points: Callable[[], Array]
    solution: Callable[[], Solution]


@dataclass(frozen=True, eq=False)
class Common:
    """What a checkpoint holds of the state that a run's goals share.

    Attributes:
        memory: JSON data.
        meshes, tables: The cheap levels' meshes, and the samples of all levels.
    """

    memory: dict[str, Any] = field(default_factory=dict)
    meshes: dict[str, Level] = field(default_factory=dict)
    tables: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Kept:
    """A checkpoint's solves.

    Attributes:
        fields: Its local fields, if they lie on the present mesh.
        memory, meshes, tables: As in ``Common``. Building a mesh is collective over all ranks.
        other_degree: Whether the run goes on at a degree that is not the checkpoint's.
    """

    fields: list[Array] | None
    memory: dict[str, Any]
    meshes: dict[str, Callable[[], Level]]
    tables: dict[str, np.ndarray]
    other_degree: bool = False


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a method knows after one iteration.

    Attributes:
        value, error, parts: As in the history.
        trusted: Whether the error may end the run.
        magnitude: The size of the goal if nothing in it cancelled.
        solved: The indices whose points are all solved on the present mesh.
        surrogate: Builds the surrogate, at any later time.
        obstacle: Why going on is pointless, if it is.
        lacks: What the mesh does not resolve, in words for a run that ends here unconverged.
        sampled: Set if the iteration sampled.
        iterative: Whether solvers stopped early, so that a repetition would differ a little.
    """

    value: float
    error: float
    parts: dict[str, float]
    trusted: bool
    magnitude: float
    solved: list[Index]
    surrogate: Callable[[], Surrogate]
    obstacle: str | None = None
    lacks: str | None = None
    sampled: Sampled | None = None
    iterative: bool = False


@dataclass(frozen=True, eq=False)
class Marks:
    """The mesh refinement that a method asks for.

    Attributes:
        edges: Flags by (local cell, edge).
        singular_vertices: For each further pass, (n, gdim) vertices whose edges are split again.
        degree: Whether to raise the degree, in place of all that.
    """

    edges: np.ndarray
    singular_vertices: Sequence[Array] = field(default=())
    degree: bool = False

    def joined(self, other: "Marks") -> "Marks":
        """All that either asks for."""
        passes = zip_longest(self.singular_vertices, other.singular_vertices)
        vertices = [np.vstack([own for own in pair if own is not None]) for pair in passes]
        return Marks(self.edges | other.edges, vertices, self.degree or other.degree)


class Method(ABC):
    """One goal's estimator and marker. All methods are collective over the run's ranks.

    In a run of several goals, any one of these speaks for all on what concerns the mesh alone.

    Attributes:
        name: Identifies the method in a checkpoint.
        shares: The two ``parts`` that the progress table shows.
        duals: Whether each sample needs its dual.
        grid: The collocation grid, without its margin.
        anchor: The centre of the plain axes, at which released checkpoints know their problem.
            A piecewise axis may move its own centre out of a gap.
        samples: The samples on the present mesh.
    """

    name: str
    shares: tuple[str, str]
    duals: bool
    samples: Samples

    def __init__(self, context: Context, family: Family) -> None:
        self.context = context
        self.model = context.model
        self.grid = first_grid(self.model.parameters.independent, family)
        self.anchor = np.array(
            [axis.law.median if axis.law.discrete else axis.values(0)[0] for axis in self.grid.axes]
        )

    @property
    def points(self) -> int:
        """About how many points the next iteration has."""
        return len(self.grid)

    def resume(self, memory: dict[str, Any], kept: Kept) -> None:
        """Take up a checkpoint's solves, after ``recall`` and on its mesh."""
        if kept.fields is not None:
            keys = self.grid.on(as_index(memory["solved"])).keys
            self.samples.guesses = dict(zip(keys, kept.fields, strict=True))

    def common(self) -> Common:
        """The state that it shares with the other goals' methods."""
        return Common()

    def linearised(self) -> Linearised | None:
        """For a statistic other than a mean, how it follows the functionals."""
        return None

    def survey(self, level: Level) -> Level:
        """The mesh to start from, given the user's or a checkpoint's."""
        return level

    def fitted(self, background: Level) -> Level:
        """The mesh to solve on, given the one that is refined."""
        return background

    def accuracy(self, space: Space) -> Accuracy:
        """The quadrature of the samples on this space."""
        return Accuracy()

    @abstractmethod
    def start(self, samples: Samples) -> None:
        """Move to a new mesh."""

    @abstractmethod
    def estimate(self, tolerance: Tolerance) -> Estimate:
        """Solve what is missing, and estimate the goal and its error."""

    @abstractmethod
    def advance(self, tolerance: Tolerance) -> Marks | Level | None:
        """Grow the grid, or mark the mesh, or both; or give the next mesh itself."""

    @abstractmethod
    def footprint(self, space: Space) -> float:
        """Roughly how many bytes the next iteration takes on one group, on this space."""

    @abstractmethod
    def memory(self) -> dict[str, Any]:
        """The state that the last estimate started from or found, as JSON data."""

    @abstractmethod
    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""

    @abstractmethod
    def close(self) -> None:
        """Free what belongs to the present mesh."""
