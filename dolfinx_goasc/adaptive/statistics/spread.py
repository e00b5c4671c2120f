"""The estimator of a variance or a standard deviation.

For any c, the variance is E[(Q - c)²] - (E[Q] - c)². These are two expectations, each by the rule
that suits it, from the same solves. With c near E[Q], the second counts only to second order, so it
needs few digits.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...equations.protocols import DiscretisationError, Goal
from ...results.surrogate import Surrogate
from ...sparse_grid.grid import SparseGrid
from ...stochastic import response
from ...stochastic.correction import NO_CORRECTION, Correction
from ...stochastic.influence import Influence
from ...stochastic.reliability.limit_state import LimitState
from ...stochastic.reliability.mixture import PLAIN, Mixture, fitted
from ...stochastic.sequences import Points, Sequences
from ...stochastic.statistic import STD
from ...stochastic.windows import Focus, narrow_windows
from ..calibration import Calibration
from ..error_bar import ROUNDING, rounding_alone
from ..method import Outcome, Tolerance
from ..store.samples import Samples
from ..store.store import Store
from .estimator import Estimator, StatisticEstimate, Workload
from .expectation import Expectation
from .probes import Probed, Probes
from .rule import Average

MEAN_SHARE = 0.05  # of the variance's tolerance, for the square of the mean's error
POOL, RADIUS = 2**12, 3.0  # points among which the probes are drawn, and how far out they reach
ZERO = 1e-3  # of the goal's size: the scale of a deviation that is zero


@dataclass(eq=False)
class SpreadState:
    """What an estimate starts from.

    Attributes:
        centre, is_centred: The number c, and whether it has been set in the present iteration.
        mean_tolerance: The error that the mean may have.
        variance: The last value.
    """

    centre: float = 0.0
    is_centred: bool = False
    mean_tolerance: float = 0.0
    variance: float = 0.0

    def squared(self, values: Array) -> Array:
        """The squares (Q - c)² of some values of the goal."""
        return (values - self.centre) ** 2


@dataclass(frozen=True, eq=False, kw_only=True)
class _Parts:
    """The two expectations of an estimate, their errors in the variance, and the whole error."""

    square: Average
    mean: Average
    of_square: float
    of_mean: float
    error: float


class SpreadEstimator(Estimator):
    """The discretisation's error is found for the standard deviation, in which it is linear."""

    def __init__(self, goal: Goal, store: Store, calibration: Calibration | None) -> None:
        super().__init__(goal, store, calibration)
        outline = goal.outline
        self._is_std = goal.statistic.kind == STD
        self._quantity = LimitState(outline.outer, used=goal.used)
        self._state = SpreadState()
        squared = partial(_composed, self._state.squared, outline.outer)
        self._mean = Expectation(goal, replace(outline, steep=False, suspects=()), store)
        self._square = Expectation(goal, replace(outline, outer=squared, square=True), store)
        self._probes = None if calibration is None else Probes(goal, store, calibration)
        self._pool: tuple[Points, np.ndarray] | None = None
        self._last: _Parts

    @property
    def grid(self) -> SparseGrid:
        """The grid of the mean of squares."""
        return self._square.grid

    def estimate(self, tolerance: Tolerance) -> StatisticEstimate:
        """Enrichment scales the spread as it scales that of the predictions."""
        state = self._state
        mean, square, noise = self._expectations(tolerance)
        offset = abs(mean.value - state.centre)
        correct, factor, probed = self._probed(square.predict, noise)
        variance = max(float(factor * (square.value - offset**2)), 0.0)
        deviation = math.sqrt(variance)
        of_mean = mean.error * (mean.error + 2 * offset)
        error = factor * (square.error + of_mean)
        scale = ZERO * max(mean.scale, abs(mean.value))
        # A solver's errors differ from point to point, so they spread even a constant.
        discretisation = replace(
            probed.error, sensitivity=max(probed.error.sensitivity, mean.scale)
        )
        if self._is_std:
            value = deviation
            allowed = _in_variance(tolerance(deviation), deviation)
            above = math.sqrt(variance + error) - deviation
            error = max(above, deviation - math.sqrt(max(variance - error, 0)))
        else:
            value = variance
            allowed = tolerance(variance)
            scale = ZERO**2 * scale**2
            discretisation = _of_variance(discretisation, deviation)
        state.variance = variance
        state.mean_tolerance = math.sqrt(MEAN_SHARE * allowed)
        self._last = _Parts(
            square=square, mean=mean, of_square=square.error, of_mean=of_mean, error=error
        )
        divergence = square.divergence or mean.divergence
        return StatisticEstimate(
            value=value,
            error=error,
            is_trusted=square.is_trusted and mean.is_trusted,
            discretisation=discretisation,
            readings=probed.readings,
            scale=scale,
            balance=self._square.rule().balance,
            is_on_grid=self._square.is_on_grid,
            outcome=self._outcome(square, mean, correct),
            obstacle=divergence.reason("variance", "the goal's square") if divergence else None,
        )

    def verify(self) -> bool:
        """Check both expectations."""
        of_mean = self._mean.verify(self._values())
        of_square = self._square.verify(self._squares())
        return of_mean or of_square

    def refine(self, target: float | None, is_leaving: bool) -> None:
        """Add points to the expectations whose errors exceed their shares."""
        for_square, for_mean = (None, None) if target is None else self._targets(target)
        self._state.is_centred = False
        self._square.refine(self._squares(), for_square, is_leaving)
        self._mean.refine(self._values(), for_mean, is_leaving)
        self._mean.follow(self._square)

    def move(self) -> None:
        """Go on at a new resolution."""
        self._state.is_centred = False
        self._mean.move()
        self._square.move()
        if self._probes is not None:
            self._probes.move()

    def workload(self) -> Workload:
        """The two expectations have most of their points in common."""
        of_mean = self._mean.rule().workload()
        of_square = self._square.rule().workload()
        return Workload(
            points=max(of_mean.points, of_square.points),
            states=max(of_mean.states, of_square.states),
            is_on_grid=of_square.is_on_grid,
        )

    def influence(self) -> Influence | None:
        """A variance changes by twice the deviation times the change of that."""
        if self._probes is None:
            return None
        influence = self._probes.influence()
        factor = 1 if self._is_std else 2 * math.sqrt(self._state.variance)
        return replace(influence, weights=factor * influence.weights)

    def state(self) -> dict[str, Any]:
        """The state of both expectations and of the probes."""
        return {
            "mean": self._mean.state(),
            "square": self._square.state(),
            "probes": None if self._probes is None else self._probes.state(),
            "spread": asdict(self._state),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state."""
        self._mean.restore(state["mean"])
        self._square.restore(state["square"])
        if self._probes is not None:
            self._probes.restore(state["probes"])
        for name, value in state["spread"].items():  # in place, as the rules hold ``squared``
            setattr(self._state, name, value)

    def _values(self) -> Samples:
        return self.store.samples(self.goal)

    def _squares(self) -> Samples:
        return self.store.samples(self.goal, self._state.squared)

    def _expectations(self, tolerance: Tolerance) -> tuple[Average, Average, float]:
        """The mean, the mean of squares around a c that is near it, and the goal's rounding."""
        state = self._state
        values = self._values()
        values.solve({(): self._mean.grid.centre})
        deviation = math.sqrt(state.variance)  # by the last estimate
        size = max(abs(values.outputs([()])[0, 0]), math.hypot(state.centre, deviation))
        noise = ROUNDING * size
        for_mean = Tolerance(state.mean_tolerance, 0.0)
        self._mean.rule().solve(values, for_mean)
        mean = self._mean.measure(values, for_mean, noise)
        # Within an iteration c stays, as another would need another check.
        is_astray = abs(mean.value - state.centre) > min(mean.error, state.mean_tolerance)
        if is_astray and not state.is_centred:
            state.centre = mean.value
            self._square.move()
        state.is_centred = True
        for_square = Tolerance(tolerance.atol**2, 2 * tolerance.rtol) if self._is_std else tolerance
        self._square.rule().solve(self._squares(), for_square)
        square = self._square.measure(self._squares(), for_square, _in_variance(noise, deviation))
        return mean, square, noise

    def _targets(self, target: float) -> tuple[float | None, float | None]:
        """The errors that the mean of squares and the mean should reach, if they need points."""
        last = self._last
        allowed = self._state.mean_tolerance**2 / MEAN_SHARE
        if 0 < last.error < math.inf:  # the target, in the variance's units
            allowed = target * (last.of_square + last.of_mean) / last.error
        mean_may_have = 3 * MEAN_SHARE * allowed
        for_mean = None
        if not last.mean.is_trusted or last.of_mean > max(mean_may_have, last.of_square / 4):
            for_mean = np.sqrt(MEAN_SHARE * allowed)
        for_square = allowed - min(last.of_mean, mean_may_have)
        square_is_done = last.square.is_trusted and not last.of_square > for_square
        return (None if square_is_done and for_mean is not None else for_square), for_mean

    def _weighted_points(self, predict: Callable[[Points], Array]) -> tuple[Points, np.ndarray]:
        """Points in the tails, rare events and narrow windows; and flags on the plain ones."""
        if self._pool is None:
            laws = self.store.equation.parameters.independent
            events = self.store.training().events
            fits = [fitted(scores, np.ones(len(scores))) for scores in events]
            parts = np.reshape(fits, (-1, 2, len(laws)))
            mixture = Mixture.around(parts[:, 0], parts[:, 1], np.ones(len(events)), RADIUS)
            plain = mixture.components(np.arange(POOL), POOL) == PLAIN
            self._pool = mixture.drawn(laws, POOL, np.random.default_rng(0)), plain
        points, plain = self._pool
        windows = self.goal.outline.windows
        if not windows:
            return points, plain
        sequences = Sequences(points.laws)
        focus = Focus(narrow_windows(windows, predict, sequences), sequences)
        points = focus.pool(points.weighted(POOL), POOL)
        return points, np.append(plain, np.zeros(len(points) - POOL, dtype=bool))

    def _probed(
        self, predict: Callable[[Points], Array], noise: float
    ) -> tuple[Correction, float, Probed]:
        """What enrichment does to the functionals; its factor on the variance; the error left."""
        probes = self._probes
        if probes is None:
            return NO_CORRECTION, 1.0, Probed(error=rounding_alone(noise))
        points, plain = self._weighted_points(predict)
        coarse = predict(points)
        for is_last_round in (False, True):
            correct = probes.correction(coarse[plain])
            scales = correct.scales(coarse[plain])
            of_spread = response.of_spread(self._quantity, points, correct(coarse), scales)
            if is_last_round or not probes.cover(of_spread):
                break

        def variance(functionals: Array) -> float:
            values = np.nan_to_num(self._quantity(points.y, functionals))
            return response.variance(values, points.weights)

        before = variance(coarse)
        factor = variance(correct(coarse)) / before if before else 1.0
        return correct, factor, probes.error(of_spread)

    def _outcome(self, square: Average, mean: Average, correct: Correction) -> Outcome:
        """The squares' outcome, with the goal's surrogate and solution in place of theirs."""
        quantity = self._quantity
        parameters = self.store.equation.parameters
        surrogate = partial(Surrogate, names=parameters.names, copula=parameters.copula)
        sampled = square.outcome.sampled
        if sampled is None:
            grid = self.grid.on(square.outcome.solved)
            samples = self._values()
            samples.solve_grid(grid)
            values = quantity(grid.points, correct(samples.outputs(grid.keys)[:, 1:]))

            def interpolant() -> Surrogate:
                error = mean.outcome.surrogate().error
                return surrogate(grid.basis, grid.coefficients(values), error)

            return replace(square.outcome, surrogate=interpolant)

        levels = self.store.levels()
        sampler = self._square.on_samples().sampler
        on_finest, _ = self._square.on_samples().last.solved[-1]
        solved = [(on_finest, quantity(on_finest.y, correct(levels.fine(on_finest))))]
        variance = self._state.variance

        def predicted(points: Points) -> Array:
            return np.nan_to_num(quantity(points.y, correct(square.predict(points))))

        return Outcome(
            surrogate=lambda: surrogate(*sampler.projected(predicted, solved)),
            solved=[()],
            sampled=replace(sampled, sums=levels.sums(self.goal, lambda: (mean.value, variance))),
        )


def _composed(
    function: Callable[[Array], Array],
    outer: Callable[[Array, Array], Array],
    y: Array,
    functionals: Array,
) -> Array:
    return function(outer(y, functionals))


def _in_variance(change: float, deviation: float) -> float:
    """The most by which a variance changes, if its root changes by this much."""
    return change * (2 * deviation + change)


def _of_variance(error: DiscretisationError, deviation: float) -> DiscretisationError:
    """The error of a variance, from that of its root."""
    return replace(
        error,
        error=_in_variance(error.error, deviation),
        noise=_in_variance(error.noise, deviation),
        size=_in_variance(error.size, deviation),
        least=_in_variance(error.least, deviation),
        sensitivity=2 * deviation * error.sensitivity,
    )
