"""The estimator of a probability, a quantile or a tail mean, on one mesh after another."""

from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np

from ...caveats.comparison import Linearised
from ...model.model import Model
from ...results.surrogate import Surrogate
from ...sparse_grid import SparseGrid
from ...sparse_grid.polynomials import Array
from ...stochastic import suspects, tails
from ...stochastic.projection import projected
from ...stochastic.reliability.limit_state import LimitState
from ...stochastic.reliability.mixture import PLAIN, points_at
from ...stochastic.reliability.rule import State, TailRule, TailValue
from ...stochastic.reliability.search import LEAST
from ...stochastic.response import of_tail
from ...stochastic.sequences import REPLICATES, Points
from ...stochastic.sizes import spread
from ...stochastic.statistic import PROBABILITY, TAIL_MEAN
from ..method import Sampled, Tolerance
from ..samples import Samples, Transformed
from .extreme_probes import ExtremeProbes
from .field_moments import TERMS
from .findings import Estimator, Findings
from .limit_states import limit_state_of
from .mesh_error import Calibration, MeshError
from .probes import Probes
from .shared import Shared

DIGITS = 1e-3  # of the goal's deviation: the surrogate is fitted no more closely, to save time
NEGLIGIBLE = 0.03  # of the mass that is in question: parameters this rare may hide an event
ROUNDS = 4  # in which new probes may move the level set, and so call for further ones


class OfTail(Estimator):
    """The functionals are corrected by enrichment before the statistic is taken."""

    def __init__(self, model: Model, shared: Shared, calibration: Calibration) -> None:
        self._model = model
        self._shared = shared
        self._outline = shared.outline_of(model)
        self._probes = Probes(model, shared, calibration)
        self._kind = model.goal.statistic.kind
        self._rule = TailRule(
            model.goal.statistic, limit_state_of(model), shared.untrained, shared.context.layout.map
        )
        self._extremes = ExtremeProbes(model, shared)
        self._no_mean: str | None = None

    @property
    def balance(self) -> tuple[float, float]:
        """The mesh waits early, as it is adapted to a level set that the fit must first find."""
        return 0.6, 10

    @property
    def grid(self) -> SparseGrid:
        """The centre."""
        return self._shared.root

    @property
    def points(self) -> int:
        """The check points."""
        return REPLICATES * self._rule.state.checks

    @property
    def fields(self) -> int:
        """Those of the running sums."""
        return 4 * TERMS

    @property
    def obstacle(self) -> str | None:
        """What the paths into the tails have shown."""
        return self._no_mean

    def start(self, samples: Samples, checked: bool) -> None:
        """Move to a new mesh."""
        self._samples = samples
        self._probes.start(samples)

    def estimate(self, tolerance: Tolerance) -> tuple[Findings, MeshError]:
        """Locate the level set, enrich there, and measure."""
        training = self._shared.training
        probes = self._probes
        training.find_resonances(self._samples)
        for left in reversed(range(ROUNDS)):
            located = self._rule.locate(probes.correction(training.values[training.plain]))
            response = of_tail(located)
            if not (left and probes.cover(response, regions=left == ROUNDS - 1)):
                break
        self._found = found = self._rule.measure(located)
        if self._kind == TAIL_MEAN and not self._rule.state.round:
            self._no_mean = self._divergence(found.level)
        pool = located.pool
        error = np.inf if self._no_mean else found.error
        scale = spread(pool.values[pool.components == PLAIN]) * (self._kind != PROBABILITY)
        self._samples.solve({(): self.grid.centre})
        surrogate, sampled = self._results(found)
        outcome = found.value, error, not found.heavy, scale, located.predict
        mass = tolerance(found.value) if self._kind == PROBABILITY else pool.tail.mass / 10
        extremes = self._extremes(self._samples, located, max(NEGLIGIBLE * mass, LEAST))
        return Findings(*outcome, [()], surrogate, sampled), probes.error(response, extremes)

    def advance(self, target: float | None, refine_mesh: bool) -> None:
        """Learn from the check points, and raise the counts."""
        self._rule.learn(self._found)
        if target is not None and not (refine_mesh and self._found.empty):
            self._rule.grow(self._found, target)
        if refine_mesh:
            self._rule.relax()

    def linearised(self) -> Linearised:
        """From the probes."""
        return self._probes.linearised()

    def memory(self) -> dict[str, Any]:
        """The state of the rule and of the probes."""
        return {"tail": asdict(self._rule.state), "probes": self._probes.memory()}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        self._rule.state = State(**memory["tail"])
        self._probes.recall(memory["probes"])

    def _divergence(self, level: float) -> str | None:
        """Why the excess over the level has no mean, if a path into a tail shows that."""
        laws = self._model.parameters.independent
        names = self._model.parameters.names
        ends = [(m, side) for m, law in enumerate(laws) for side in tails.heavy_ends(law)]
        paths = [suspects.along_tail(laws, m, side, names[m]) for m, side in ends]
        excess = Transformed(self._samples, lambda values: np.maximum(values - level, 0))
        reason = suspects.divergence([*self._outline.suspects, *paths], excess)
        return reason and reason.replace("The mean", "The tail mean")

    def _results(self, found: TailValue) -> tuple[Any, Sampled]:
        """What builds the goal's surrogate, the points and the solution."""
        training = self._shared.untrained
        located = found.located
        parameters = self._model.parameters
        goal = LimitState(self._outline.outer)
        plain = training.points.taking(training.plain)
        values = training.values[training.plain]
        fits = training.values - located.predictor.misfits
        true, left_out = (goal(plain.y, located.correct(v)) for v in (values, fits[training.plain]))
        scores = np.vstack([training.scores[training.errors == 0], found.scores])

        def predicted(points: Points) -> Array:
            return np.nan_to_num(goal(points.y, located.predict(points)), nan=np.median(true))

        @cache
        def surrogate() -> Surrogate:
            known = training.variables, training.sequences, training.signals
            basis, coefficients, error = projected(predicted, [(plain, true)], *known, DIGITS)
            # The fit has seen these points, so their misfits alone would flatter it.
            error = np.hypot(error, np.sqrt(np.nanmean((left_out - true) ** 2)))
            return Surrogate(basis, coefficients, error, parameters.names, parameters.copula)

        def points() -> Array:
            return parameters.coupled(points_at(training.laws, scores).y)

        def moments() -> tuple[float, float]:
            return surrogate().mean(), surrogate().variance()

        solution = self._shared.levels.solution(self._model.goal, moments)
        return surrogate, Sampled(len(scores), points, solution)
