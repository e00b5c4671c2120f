"""The data that an equation and the controller hand to each other. See ``protocols.py``."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from scipy import sparse

from ..arrays import Array
from ..estimation.point_error import Unresolved
from ..parallel import Scattered
from ..sparse_grid.basis import Basis
from ..sparse_grid.grid import SparseGrid
from ..stochastic.integrand import Branches
from ..stochastic.outline import Outline
from ..stochastic.reliability.limit_state import LimitState
from ..stochastic.statistic import Statistic

Formula = Callable[[Array, Array], Any]  # of (M, ...) parameters and (K, ...) functionals


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal:
    """A statistic of the quantity Q = outer(y, J), in which only the functionals J are costly.

    Attributes:
        name: ``None`` unless the user gave a dict of goals.
        outer, slopes: Q, and at one point its (K,) derivatives by the functionals.
        used: The functionals that it holds.
        outline, branches: What its formulas show of steps, peaks and kinks.
        limit_state: For a tail statistic, the function whose upper tail is in question.
        is_rough: Whether Q may have kinks or jumps in the parameters.
        has_rough_functionals: Whether the functionals themselves may.
    """

    name: str | None = None
    statistic: Statistic
    outer: Formula
    slopes: Formula
    used: Sequence[int]
    outline: Outline
    branches: Branches = field(default_factory=Branches)
    limit_state: LimitState | None = None
    is_rough: bool = False
    has_rough_functionals: bool = False


@dataclass(frozen=True, eq=False)
class Combination:
    """The sum of the functionals times (K,) ``factors``."""

    factors: Array

    def outer(self, y: Array, functionals: Array) -> Any:
        """The value of the sum."""
        return self.factors @ functionals

    def slopes(self, y: Array, functionals: Array) -> Array:
        """The sum's derivatives by the functionals."""
        return self.factors


Output = Goal | Combination


def _no_rates(y: Array) -> Iterable[Array]:
    return ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """All goals of a run.

    Attributes:
        outline, branches: Those of the goals together.
        rates: At (n, M) points, one over each length that the equation sets, with either sign.
            Where one is unusually large, the discretisation may hide an event.
    """

    goals: Sequence[Goal]
    outline: Outline
    branches: Branches = field(default_factory=Branches)
    rates: Callable[[Array], Iterable[Array]] = _no_rates


@dataclass(frozen=True, kw_only=True)
class SolveCost:
    """It must follow from global sizes, never from a clock, so that all ranks choose alike.

    Attributes:
        microseconds: Roughly the time for one point on one rank.
        batch: The most points in one call, which bounds its time and its work memory.
    """

    microseconds: float
    batch: int


@dataclass(frozen=True, kw_only=True)
class Needs:
    """About how many ``points`` an iteration solves, and how many ``ranks``' memory it fills."""

    points: int
    ranks: float


Demand = Callable[[Any], Needs]  # of a resolution


@dataclass(frozen=True, eq=False, kw_only=True)
class DiscretisationError:
    """How wrong a statistic is at one resolution, after enrichment has corrected it.

    Attributes:
        error: The estimate, which goes into the error bar.
        least: The part of it that neither history nor further points can take away.
        layers: The part of it that is due to hidden layers.
        noise: The part of it that is rounding.
        size: The indicators' sum, or the change under enrichment if that is more.
        magnitude: The size of the goal if nothing in it cancelled.
        sensitivity: About how far the statistic moves if the functionals do so by their sizes.
        is_calibrated: Whether the run's history supports the estimate.
        is_settled: Whether the indicators are down to solver noise.
        by_order: Whether the history's last step only raised the order, or there is no history.
        nonsmooth_share: The share of the indicators that a higher order would not lower.
        indicators: The error by place, on this rank.
        saturation: As in ``PointError``, at the first point.
        unresolved: The waves at all points, and the width of a hidden layer.
    """

    error: float
    least: float
    layers: float
    noise: float
    size: float
    magnitude: float
    sensitivity: float
    is_calibrated: bool
    is_settled: bool
    by_order: bool
    nonsmooth_share: float
    indicators: Array
    saturation: Array
    unresolved: Unresolved

    def part(self, places: slice, share: float) -> "DiscretisationError":
        """The error at some of the places, which have this share of it."""
        unresolved = replace(
            self.unresolved,
            too_coarse=self.unresolved.too_coarse[places],
            layers=self.unresolved.layers[places],
        )
        return replace(
            self,
            error=share * self.error if share else 0.0,
            indicators=self.indicators[places],
            saturation=self.saturation[places],
            unresolved=unresolved,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessment:
    """What a direction makes of an estimate.

    Attributes:
        is_calibrated: Whether the estimate may end a run.
        is_blind: Whether the resolution misses a feature or a wave, so that the error is unknown.
        is_exhausted: Whether it cannot be refined where the error lies.
        offers_lower_order: Whether one order less could calibrate a first estimate.
        remedy: A request that must come before all else: for blindness, or against rounding.
        lacks: What the resolution does not resolve, in words for a run that ends unconverged.
        obstacle: Why going on is pointless, if it is.
        advice: What to try if this source's error stalls.
    """

    is_calibrated: bool
    is_blind: bool = False
    is_exhausted: bool = False
    offers_lower_order: bool = False
    remedy: Any = None
    lacks: str | None = None
    obstacle: str | None = None
    advice: str = "Loosen the tolerance."


@dataclass(frozen=True, kw_only=True)
class Aim:
    """What a refinement should achieve.

    Attributes:
        target: This source's share of the tolerance.
        reduction: The share of the present error that should be left.
        has_stalled: Whether the last two refinements have hardly lowered the indicators.
    """

    target: float
    reduction: float
    has_stalled: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Expansion:
    """The solution as a polynomial in the independent variables.

    Attributes:
        rows: The states at a grid's points; or under sampling, a list of sums of shown states.
        basis: Orthonormal polynomials.
        to_coefficients: The matrix that takes the rows to coefficients in that basis.
    """

    rows: Scattered | list[Array]
    basis: Basis
    to_coefficients: sparse.csr_array


@dataclass(frozen=True, eq=False, kw_only=True)
class SolvedGrid:
    """A goal's last grid, and the states at its first points if they are of the last resolution."""

    grid: SparseGrid
    states: Scattered | None
