"""The estimator of a variance or a standard deviation.

For any c, the variance is E[(Q - c)²] - (E[Q] - c)². These are two means, each by the rule that
suits it, from the same solves. With c near E[Q], the second counts only to second order, so it
needs few digits.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...caveats.comparison import Linearised
from ...model.model import Model
from ...results.surrogate import Surrogate
from ...sparse_grid import SparseGrid
from ...sparse_grid.polynomials import Array
from ...stochastic import response
from ...stochastic.correction import Correction
from ...stochastic.mean import ROUNDING
from ...stochastic.reliability.limit_state import LimitState
from ...stochastic.reliability.mixture import PLAIN, Mixture, fitted
from ...stochastic.sequences import Points, Sequences
from ...stochastic.statistic import STD
from ...stochastic.windows import Focus, narrow_windows
from ..method import Tolerance
from ..samples import Samples, Transformed
from .findings import Estimator, Findings
from .mesh_error import Calibration, MeshError
from .of_mean import OfMean
from .probes import Probes
from .shared import Shared

MEAN_SHARE = 0.05  # of the variance's tolerance, for the square of the mean's error
POOL, RADIUS = 2**12, 3.0  # points among which the probes are drawn, and how far out they reach
ZERO = 1e-3  # of the goal's size: the scale of a deviation that is zero


class OfSpread(Estimator):
    """The mesh's error is found for the standard deviation, in which it is linear."""

    def __init__(self, model: Model, shared: Shared, calibration: Calibration) -> None:
        self._model = model
        self._shared = shared
        outline = shared.outline_of(model)
        self._goal = LimitState(outline.outer, used=model.goal.used)
        self._is_std = model.goal.statistic.kind == STD
        self._centre = centre = np.zeros(1)  # c, in an array so that the functions below follow it
        self._squared = squared = lambda values: (values - centre[0]) ** 2
        of_square = replace(
            outline, outer=lambda y, functionals: squared(outline.outer(y, functionals))
        )
        self._mean = OfMean(model, replace(outline, steep=False, suspects=()), shared, calibration)
        self._square = OfMean(model, replace(of_square, square=True), shared, calibration)
        self._windows = outline.windows
        self._probes = Probes(model, shared, calibration)
        self._checking = False
        self._slack = self._variance = 0.0  # the mean's tolerance, and the last value

    @property
    def balance(self) -> tuple[float, float]:
        """That of the mean of squares."""
        return self._square.balance

    @property
    def grid(self) -> SparseGrid:
        """That of the mean of squares."""
        return self._square.grid

    @property
    def points(self) -> int:
        """The two means have most of theirs in common."""
        return max(self._mean.points, self._square.points)

    @property
    def fields(self) -> int:
        """As for the points."""
        return max(self._mean.fields, self._square.fields)

    @property
    def obstacle(self) -> str | None:
        """That of either mean."""
        reason = self._square.obstacle or self._mean.obstacle
        return reason and reason.replace("The mean", "The variance").replace(
            "the goal", "the goal's square", 1
        )

    @property
    def is_on_grid(self) -> bool:
        """Whether the mean of squares is."""
        return self._square.is_on_grid

    def start(self, samples: Samples, checked: bool) -> None:
        """Move to a new mesh."""
        self._samples = samples
        self._squares = Transformed(samples, self._squared)
        self._mean.start(samples, checked)
        self._square.start(self._squares, checked)
        self._probes.start(samples)

    def estimate(self, tolerance: Tolerance) -> tuple[Findings, MeshError]:
        """Enrichment scales the spread as it scales that of the predictions."""
        samples = self._samples
        self._squares.resumed = self._samples.resumed
        samples.solve({(): self._mean.grid.centre})
        size = math.hypot(self._centre[0], math.sqrt(self._variance))  # by the last estimate
        noise = ROUNDING * max(abs(samples[()].goal), size)
        mean = self._mean.average(Tolerance(self._slack, 0.0), noise)
        astray = abs(mean.value - self._centre[0]) > min(mean.error, self._slack)
        if astray and not (self._checking or samples.resumed):
            self._centre[0] = mean.value
            self._square.start(self._squares, checked=False)
        offset = abs(mean.value - self._centre[0])
        own = Tolerance(tolerance.atol**2, 2 * tolerance.rtol) if self._is_std else tolerance
        square = self._square.average(own, _in_variance(noise, math.sqrt(self._variance)))
        self._errors = square.error, mean.error * (mean.error + 2 * offset)
        self._trusted = square.trusted, mean.trusted

        correct, factor, mesh = self._probed(square.predict)
        self._variance = variance = max(float(factor * (square.value - offset**2)), 0.0)
        error = factor * sum(self._errors)
        deviation = math.sqrt(variance)
        scale = ZERO * max(mean.scale, abs(mean.value))
        # A solver's errors differ from point to point, so they spread even a constant.
        mesh = replace(mesh, sensitivity=max(mesh.sensitivity, mean.scale))
        if self._is_std:
            value = deviation
            allowed = _in_variance(tolerance(deviation), deviation)
            error = max(
                math.sqrt(variance + error) - value, value - math.sqrt(max(variance - error, 0))
            )
        else:
            value = variance
            allowed = tolerance(variance)
            scale = ZERO**2 * scale**2
            names = "error", "noise", "size", "least"
            sizes: dict[str, Any] = {n: _in_variance(getattr(mesh, n), deviation) for n in names}
            mesh = replace(mesh, **sizes, sensitivity=2 * deviation * mesh.sensitivity)
        self._slack = math.sqrt(MEAN_SHARE * allowed)
        self._error = error
        found = replace(square, value=value, error=error, trusted=all(self._trusted), scale=scale)
        return self._of_goal(found, mean, correct), mesh

    def check(self) -> bool:
        """Check both means. c then stays, as another would need another check."""
        self._checking = True
        return any([self._mean.check(), self._square.check()])

    def advance(self, target: float | None, refine_mesh: bool) -> None:
        """Add points to the means whose errors exceed their shares."""
        targets: list[float | None] = [None, None]
        self._checking = False
        if target is not None:
            (square, mean) = self._errors
            allowed = self._slack**2 / MEAN_SHARE
            if 0 < self._error < math.inf:  # the target, in the variance's units
                allowed = target * (square + mean) / self._error
            if not self._trusted[1] or mean > max(3 * MEAN_SHARE * allowed, square / 4):
                targets[1] = np.sqrt(MEAN_SHARE * allowed)
            aim = allowed - min(mean, 3 * MEAN_SHARE * allowed)
            if not self._trusted[0] or square > aim or targets[1] is None:
                targets[0] = aim
        for own, wanted in zip((self._square, self._mean), targets, strict=True):
            own.advance(wanted, refine_mesh)
        self._mean.follow(self._square)

    def linearised(self) -> Linearised:
        """A variance changes by twice the deviation times the change of that."""
        found = self._probes.linearised()
        factor = 1 if self._is_std else 2 * math.sqrt(self._variance)
        return replace(found, weights=factor * found.weights)

    def memory(self) -> dict[str, Any]:
        """The state of both means and of the probes."""
        numbers = [float(self._centre[0]), self._slack, self._variance]
        means = {"mean": self._mean.memory(), "square": self._square.memory()}
        return means | {"probes": self._probes.memory(), "spread": numbers}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        self._mean.recall(memory["mean"])
        self._square.recall(memory["square"])
        self._probes.recall(memory["probes"])
        self._centre[0], self._slack, self._variance = memory["spread"]

    @cached_property
    def _pool(self) -> tuple[Points, np.ndarray]:
        """Weighted points that reach the tails and the rare events; flags on the plain ones."""
        laws = self._model.parameters.independent
        events = self._shared.events
        parts = np.reshape([fitted(own, np.ones(len(own))) for own in events], (-1, 2, len(laws)))
        mixture = Mixture.around(parts[:, 0], parts[:, 1], np.ones(len(events)), RADIUS)
        plain = mixture.components(np.arange(POOL), POOL) == PLAIN
        return mixture.drawn(laws, POOL, np.random.default_rng(0)), plain

    def _pool_with_windows(self, predict: Callable[[Points], Array]) -> tuple[Points, np.ndarray]:
        """As ``_pool``, with points under the goal's narrow windows, where its spread then lies."""
        points, plain = self._pool
        if not self._windows:
            return points, plain
        sequences = Sequences(points.laws)
        focus = Focus(narrow_windows(self._windows, predict, sequences), sequences)
        points = focus.pool(points.weighted(POOL), POOL)
        return points, np.append(plain, np.zeros(len(points) - POOL, dtype=bool))

    def _probed(self, predict: Callable[[Points], Array]) -> tuple[Correction, float, MeshError]:
        """What enrichment does to the functionals; its factor on the variance; the error left."""
        (points, plain) = self._pool_with_windows(predict)
        probes = self._probes
        coarse = predict(points)
        for left in (1, 0):
            correct = probes.correction(coarse[plain])
            found = response.of_spread(
                self._goal, points, correct(coarse), correct.scales(coarse[plain])
            )
            if not (left and probes.cover(found)):
                break
        before, after = (
            response.variance(np.nan_to_num(self._goal(points.y, own)), points.weights)
            for own in (coarse, correct(coarse))
        )
        return correct, after / before if before else 1.0, probes.error(found)

    def _of_goal(self, found: Findings, mean: Findings, correct: Correction) -> Findings:
        """The findings, with the goal's surrogate and solution in place of its square's."""
        goal = self._goal
        parameters = self._model.parameters
        variance = self._variance
        known = parameters.names, parameters.copula
        if found.sampled is None:
            grid = self.grid.on(found.solved)
            self._samples.solve(dict(zip(grid.keys, grid.points, strict=True)))
            values = goal(grid.points, correct(self._samples.outputs(grid.keys)[:, 1:]))

            def interpolant() -> Surrogate:
                return Surrogate(
                    grid.basis, grid.coefficients(values), mean.surrogate().error, *known
                )

            return replace(found, surrogate=interpolant)

        rule = self._square.on_samples
        levels = self._shared.levels
        sampler = rule.sampler
        points = rule.found.solved[-1][0]
        solved = [(points, goal(points.y, correct(levels.fine(points))))]

        def predicted(points: Points) -> Array:
            return np.nan_to_num(goal(points.y, correct(found.predict(points))))

        def projection() -> Surrogate:
            return Surrogate(*sampler.projected(predicted, solved), *known)

        solution = levels.solution(self._model.goal, lambda: (mean.value, variance))
        return replace(
            found, surrogate=projection, sampled=replace(found.sampled, solution=solution)
        )


def _in_variance(change: float, deviation: float) -> float:
    """The most by which a variance changes, if its root changes by this much."""
    return change * (2 * deviation + change)
