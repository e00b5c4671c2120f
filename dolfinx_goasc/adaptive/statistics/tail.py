"""The estimator of a probability, a quantile or a tail mean."""

from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np

from ...arrays import Array
from ...equations.protocols import Goal
from ...results.surrogate import Surrogate
from ...sparse_grid.grid import SparseGrid
from ...stochastic import suspects, tails
from ...stochastic.influence import Influence
from ...stochastic.reliability.limit_state import LimitState
from ...stochastic.reliability.locating import Located
from ...stochastic.reliability.mixture import PLAIN, points_at
from ...stochastic.reliability.rule import State, TailRule, TailValue
from ...stochastic.reliability.search import LEAST
from ...stochastic.response import Response, of_tail
from ...stochastic.sampling.projection import projected
from ...stochastic.sequences import REPLICATES, Points
from ...stochastic.sizes import spread
from ...stochastic.statistic import PROBABILITY, TAIL_MEAN
from ..calibration import Calibration
from ..error_bar import ROUNDING, rounding_alone
from ..method import Outcome, Sampled, Tolerance
from ..store.store import Store
from .estimator import Balance, Estimator, StatisticEstimate, Workload
from .extreme_probes import extreme_errors
from .on_samples import SUMS
from .probes import Probed, Probes

DIGITS = 1e-3  # of the goal's deviation: the surrogate is fitted no more closely, to save time
NEGLIGIBLE = 0.03  # of the mass that is in question: parameters this rare may hide an event
ROUNDS = 4  # in which new probes may move the level set, and so call for further ones
# The resolution waits early, as it is adapted to a level set that the fit must first find.
BALANCE = Balance(share=0.6, lead=10)


class TailEstimator(Estimator):
    """The functionals are corrected by enrichment before the statistic is taken."""

    def __init__(self, goal: Goal, store: Store, calibration: Calibration | None) -> None:
        super().__init__(goal, store, calibration)
        assert goal.limit_state is not None
        self._kind = goal.statistic.kind
        self._rule = TailRule(
            goal.statistic,
            goal.limit_state,
            store.training(),
            store.workers.map,
            store.settings.seed,
        )
        self._probes = None if calibration is None else Probes(goal, store, calibration)
        self._divergence: tails.Divergence | None = None
        self._last: TailValue

    @property
    def grid(self) -> SparseGrid:
        """The centre."""
        return self.store.root()

    def estimate(self, tolerance: Tolerance) -> StatisticEstimate:
        """Locate the level set, enrich there, and measure."""
        samples = self.store.samples(self.goal)
        self.store.train()
        self.store.training().find_resonances(samples)
        if self._probes is None:
            last = self._measure(self._rule.locate())
            probed = Probed(error=rounding_alone(ROUNDING * abs(last.value)))
            outcome = self._outcome(last)
        else:
            located, response = self._locate_with(self._probes)
            last = self._measure(located)
            samples.solve_grid(self.grid)
            outcome = self._outcome(last)
            is_probability = self._kind == PROBABILITY
            mass = tolerance(last.value) if is_probability else located.pool.tail.mass / 10
            extremes = extreme_errors(self.store, self.goal, located, max(NEGLIGIBLE * mass, LEAST))
            probed = self._probes.error(response, extremes)
        pool = last.located.pool
        divergence = self._divergence
        return StatisticEstimate(
            value=last.value,
            error=np.inf if divergence else last.error,
            is_trusted=not last.heavy,
            discretisation=probed.error,
            readings=probed.readings,
            scale=0.0
            if self._kind == PROBABILITY
            else spread(pool.values[pool.components == PLAIN]),
            balance=BALANCE,
            outcome=outcome,
            obstacle=divergence.reason("tail mean") if divergence else None,
        )

    def refine(self, target: float | None, is_leaving: bool) -> None:
        """Learn from the check points, and raise the counts."""
        self._rule.learn(self._last)
        if target is not None and not (is_leaving and self._last.empty):
            self._rule.grow(self._last, target)
        if is_leaving:
            self._rule.relax()

    def move(self) -> None:
        """Go on at a new resolution."""
        if self._probes is not None:
            self._probes.move()

    def workload(self) -> Workload:
        """The check points, and the running sums."""
        return Workload(points=REPLICATES * self._rule.state.checks, states=SUMS)

    def influence(self) -> Influence | None:
        """How the statistic follows the functionals at the probes."""
        return None if self._probes is None else self._probes.influence()

    def state(self) -> dict[str, Any]:
        """The state of the rule and of the probes."""
        probes = None if self._probes is None else self._probes.state()
        return {"tail": asdict(self._rule.state), "probes": probes}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state."""
        self._rule.state = State(**state["tail"])
        if self._probes is not None:
            self._probes.restore(state["probes"])

    def _locate_with(self, probes: Probes) -> tuple[Located, Response]:
        """The level set of the corrected functionals, with probes on each of its parts."""
        training = self.store.training()
        for number in range(ROUNDS):
            located = self._rule.locate(probes.correction(training.values[training.plain]))
            response = of_tail(located)
            if number == ROUNDS - 1 or not probes.cover(response, regions=number == 0):
                break
        return located, response

    def _measure(self, located: Located) -> TailValue:
        self._last = self._rule.measure(located)
        if self._kind == TAIL_MEAN and not self._rule.state.round:
            self._divergence = self._divergence_beyond(self._last.level)
        return self._last

    def _divergence_beyond(self, level: float) -> tails.Divergence | None:
        """Why the excess over the level has no mean, if a path into a tail shows that."""
        parameters = self.store.equation.parameters
        laws = parameters.independent
        ends = [(m, side) for m, law in enumerate(laws) for side in tails.heavy_ends(law)]
        paths = [suspects.along_tail(laws, m, side, parameters.names[m]) for m, side in ends]
        excess = self.store.samples(self.goal, lambda values: np.maximum(values - level, 0))
        return suspects.divergence([*self.goal.outline.suspects, *paths], excess)

    def _outcome(self, last: TailValue) -> Outcome:
        """What builds the goal's surrogate, the points and the solution."""
        training = self.store.training()
        parameters = self.store.equation.parameters
        located = last.located
        quantity = LimitState(self.goal.outline.outer)
        plain = training.points.taking(training.plain)
        fits = training.values - located.predictor.misfits
        true = quantity(plain.y, located.correct(training.values[training.plain]))
        left_out = quantity(plain.y, located.correct(fits[training.plain]))
        scores = np.vstack([training.scores[training.errors == 0], last.scores])

        def predicted(points: Points) -> Array:
            return np.nan_to_num(quantity(points.y, located.predict(points)), nan=np.median(true))

        @cache
        def surrogate() -> Surrogate:
            basis, coefficients, error = projected(
                predicted,
                [(plain, true)],
                training.variables,
                training.sequences,
                training.signals,
                DIGITS,
            )
            # The fit has seen these points, so their misfits alone would flatter it.
            error = np.hypot(error, np.sqrt(np.nanmean((left_out - true) ** 2)))
            return Surrogate(basis, coefficients, error, parameters.names, parameters.copula)

        def points() -> Array:
            return parameters.copula.to_units(points_at(training.laws, scores).y)

        def moments() -> tuple[float, float]:
            return surrogate().mean(), surrogate().variance()

        sums = self.store.levels().sums(self.goal, moments)
        sampled = Sampled(count=len(scores), points=points, sums=sums)
        return Outcome(surrogate=surrogate, solved=[()], sampled=sampled)
