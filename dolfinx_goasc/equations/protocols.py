"""All that the controller knows of an equation: a map from parameters to functionals, with errors.

An ``Equation`` is solved at one ``Resolution`` after another. At each, a ``Discrete`` gives the K
functionals J at any point y of the M parameters, and its ``Enrichment`` says how wrong they are.
Each ``Direction`` is one way to refine, and answers for one source of that error.

A *state* is a solution as one row of numbers, and a *request* is a wish for refinement. The
controller hands both on without reading them. A method with a body here is optional. All methods
are collective over the run's ranks, unless they say that one group calls them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

from ..arrays import Array
from ..errors import SolveError
from ..estimation.point_error import PointError, Unresolved
from ..parallel import Layout
from ..results.encoding import Stored
from ..results.handover import Handover
from ..sparse_grid.laws import Law
from ..stochastic.copula import Copula
from .records import (
    Aim,
    Assessment,
    Combination,
    Demand,
    DiscretisationError,
    Expansion,
    Goal,
    Needs,
    Output,
    Question,
    SolveCost,
    SolvedGrid,
)

__all__ = [
    "Aim",
    "Approximation",
    "Assessment",
    "Combination",
    "Demand",
    "Direction",
    "Discrete",
    "DiscretisationError",
    "Enrichment",
    "Equation",
    "Expansion",
    "Goal",
    "Needs",
    "Output",
    "Parameters",
    "PointError",
    "Question",
    "Request",
    "Resolution",
    "Resumed",
    "SolveCost",
    "SolvedGrid",
    "Unresolved",
]

Request = Any


class Parameters(Protocol):
    """The random variables.

    Attributes:
        names: One for each of the M columns.
        independent: The laws that the rules see.
        copula: The map from those to the variables that the equation takes.
    """

    names: list[str]
    independent: list[Law]
    copula: Copula

    def describe(self, y: Array) -> str:
        """One point in words, for a message."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, y, strict=True))


class Resolution(Protocol):
    """How finely the equation is discretised: by a mesh and a degree, say, or by steps in time."""

    @property
    def dofs(self) -> int:
        """The global number of unknowns."""

    @property
    def degree(self) -> int:
        """The order of the method, which a direction may raise."""
        return 1

    @property
    def ranks(self) -> int:
        """The size of a group of ranks that shares one solve."""
        return 1


class Enrichment(Protocol):
    """A richer discretisation, which estimates the error of a ``Discrete``.

    Attributes:
        comm: The ranks of one group, among which the places of the errors are spread.
        places: For each direction's source, its part of this rank's places.
        work: About the global dofs times the matrices that one point takes.
        is_large: Whether its solves are so dear that they stop early, and should be few.
    """

    comm: MPI.Intracomm = MPI.COMM_SELF
    places: Mapping[str, slice]
    work: float = 0.0
    is_large: bool = False

    def estimate(
        self, y: Array, state: Array, outputs: Sequence[Output], rtol: float
    ) -> list[PointError]:
        """The error of each output at a solved (M,) point. One group calls this."""


class Approximation(Protocol):
    """Rough functionals that need no solve, at ``cost`` microseconds for each point."""

    cost: float

    def __call__(self, y: Array) -> Array:
        """The (n, K) values at (n, M) points. One group calls this."""


class Discrete(Protocol):
    """The equation at one resolution.

    Attributes:
        is_iterative: Whether a solve may stop short, as its ``rtol`` allows.
        is_crude: Whether it is cheap by a lower order, and not by being an earlier resolution.
    """

    is_iterative: bool = False
    is_crude: bool = False

    @property
    def resolution(self) -> Resolution:
        """The resolution that it was made for."""

    def cost(self) -> SolveCost:
        """What a solve takes."""

    def solve(self, y: Array, rtol: float) -> tuple[Array, Array]:
        """The n states and the (n, K) functionals at (n, M) points. One group calls this.

        ``rtol`` is the error that may be left in each functional, relative to its size if nothing
        in it cancelled.

        Raises:
            SolveError: On all of the group's ranks, if a point cannot be solved.
        """

    def enriched(self) -> Enrichment:
        """The estimator of its error. It is not asked for if the equation has no directions."""
        raise NotImplementedError

    def lower_order(self) -> "Discrete":
        """The same resolution at one order less, if an ``Assessment`` offers that."""
        raise NotImplementedError

    def functionals(self, y: Array, state: Array) -> Array:
        """The (K,) functionals of a state that ``Resumed`` gave. One group calls this."""
        raise NotImplementedError

    def approximation(self, centre: Array, rtol: float) -> Approximation | None:
        """One around this point, if any would save work."""
        return None

    def sketch(self, state: Array) -> Array:
        """A few numbers that are linear in a state, and have about its norm. One group calls it."""
        return state

    def shown(self, states: Array) -> Array:
        """The states as the values whose means and variances a result shows. Not collective."""
        return states

    def shown_size(self) -> int:
        """The length of one row of those on this rank."""

    def close(self) -> None:
        """Free what is costly to keep. A later solve must still work."""
        return


class Direction(Protocol):
    """One way to refine, for one goal. It sees only its own ``source``'s part of the error."""

    source: str

    def assess(
        self, discrete: Any, error: DiscretisationError, allowed: float, whole: float
    ) -> Assessment:
        """Judge the estimate, given the tolerance and the error from all sources."""
        return Assessment(is_calibrated=error.is_calibrated)

    def request(self, discrete: Any, error: DiscretisationError, aim: Aim | None) -> Request | None:
        """The refinement that should meet the aim. Without an aim, none is wanted."""

    def move(self, raised_order: bool) -> None:
        """Note that the run has gone to the next resolution."""
        return

    def state(self) -> Any:
        """What it has learnt, as JSON data."""
        return None

    def restore(self, state: Any) -> None:
        """Take up a stored ``state``."""
        return


def _no_level(name: str, degree: int) -> None:
    return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Resumed:
    """What an equation has rebuilt from a checkpoint.

    Attributes:
        discrete: The equation at the stored resolution.
        states: The rows of the stored ``Expansion``, if they are states of that.
        level: Rebuilds a cheap level of sampling from its name and degree, if it can.
    """

    discrete: Discrete
    states: Sequence[Array] | None = None
    level: Callable[[str, int], Discrete | None] = _no_level


class Equation(Protocol):
    """A problem with its goals. A run calls ``prepare``, and then ``first`` or ``resumed``.

    Attributes:
        layout: The run's ranks.
        solver_source: The name under which the solver's error is reported apart, if it is.
    """

    layout: Layout
    solver_source: str | None = None

    @property
    def parameters(self) -> Parameters:
        """The random variables."""

    def question(self) -> Question:
        """The goals, and what their formulas show."""

    def directions(self, goal: int) -> Sequence[Direction]:
        """New ones for the goal with this number. With none, the functionals count as exact."""
        return ()

    def prepare(self, centre: Array, anchor: Array, demand: Demand) -> Array:
        """Get ready to solve, and give the fingerprint by which a checkpoint is recognised.

        Args:
            centre: The first point that will be solved, in the independent variables.
            anchor: Another such point, which is the same in all releases.
            demand: What the first iteration will need.

        Returns:
            Some (n, 2) numbers that identify the problem, each with the size of its rounding.
        """

    def first(self, demand: Demand) -> Discrete:
        """The equation at its first resolution."""

    def resumed(self, stored: Stored, demand: Demand) -> Resumed:
        """The equation at the resolution that a checkpoint holds."""
        raise NotImplementedError

    def refined(self, present: Any, requests: Sequence[Request], demand: Demand) -> Resolution:
        """The resolution that meets all requests. The run may yet refuse it.

        Raises:
            ExhaustedError: If there is none.
        """
        raise NotImplementedError

    def discretise(self, resolution: Any, previous: Any) -> Discrete:
        """The equation at that resolution. The ``previous`` one is closed first."""
        raise NotImplementedError

    def footprint(self, resolution: Any, states: float) -> float:
        """Roughly the bytes that an iteration takes on one group, if it keeps so many states."""
        return float(8 * resolution.dofs * states)

    def cheaper(self, present: Any) -> Mapping[str, Discrete]:
        """Cheap levels for sampling, by name and cheapest first, beside the earlier resolutions."""
        return {}

    def finish(self, last: Any) -> None:
        """Make any last check of the problem."""
        return

    def hand_over(
        self,
        resolution: Any,
        expansion: Callable[[], Expansion],
        grids: Sequence[SolvedGrid],
        levels: Mapping[str, Any],
    ) -> Handover:
        """The equation's part of the results.

        Args:
            resolution: That of the last finished iteration.
            expansion: Builds the solution there as a polynomial in the parameters.
            grids: One for each goal.
            levels: The resolutions of the cheap levels, which a checkpoint may keep.
        """

    def explain(self, error: SolveError) -> str:
        """Words to put before a failure's message, if the equation knows more of its cause."""
        return ""

    def close(self) -> None:
        """Free all that the run has made."""
        return
