"""The sampling rule for a mean, on one mesh after another."""

from functools import partial
from typing import Any

import numpy as np

from ...model.model import Model
from ...results.surrogate import Surrogate
from ...sparse_grid.polynomials import Array
from ...stochastic.outline import Outline
from ...stochastic.sampling import PILOT, SampledMean, Sampler, known_signals
from ...stochastic.sequences import Points
from ...stochastic.strata import Strata, of_tails
from ..method import Sampled, Tolerance
from ..samples import Samples
from . import enriched_points
from .findings import Findings
from .mesh_error import Calibration
from .pilots import Pilots, mirrored_batches, typical_size
from .sampled_levels import CheapLevelError
from .shared import Shared

SHARE = 0.7  # of the tolerance, for which the levels are chosen
COSTLY = 1.5e6  # microseconds of sampling that repay a try of the levels that need no solve
PAIRS = 2  # of enriched points that are new on each mesh; with no pilot grid, one is too few


class OnSamples:
    """Its methods are collective over the run's ranks.

    Attributes:
        found: The last measurement.
    """

    found: SampledMean

    def __init__(self, model: Model, outline: Outline, shared: Shared) -> None:
        self._model = model
        self._shared = shared
        self.sampler = Sampler(shared.root, outline, share=shared.context.layout.map)
        self._chosen = False
        self._fine = ""
        self._drawn: enriched_points.Drawn = []

    @property
    def points(self) -> int:
        """About how many the next estimate has on the last mesh."""
        return self.sampler.points(self._fine)

    def start(self) -> None:
        """Move to a new mesh."""
        self._chosen = False
        self._drawn = []

    def measure(self, tolerance: Tolerance, samples: Samples) -> None:
        """Solve what the counts ask for. The ``samples`` serve the search for resonances."""
        if not self._chosen:
            self.sampler.find_resonances(samples)
        levels = self._shared.levels
        sampler = self.sampler
        self._fine = levels.fine.name

        def target(value: float) -> float:
            return SHARE * tolerance(value)

        while True:
            try:
                if not self._chosen and sampler.choose(levels.candidates(), target) > COSTLY:
                    sampler.choose(levels.candidates(sampler.training(PILOT)), target)
                self._chosen = True
                self.found = sampler.measure()
                return
            except CheapLevelError as failure:
                levels.failed.add(failure.args[0])
                self._chosen = False

    def pilots(self, samples: Samples, calibration: Calibration) -> Pilots:
        """The enriched solves, after ``measure``."""
        root = self._shared.root
        laws = self._model.parameters.independent
        if not self._drawn:
            pairs = max(calibration.pairs, PAIRS)
            seed = len(calibration.meshes)
            goal = partial(self.sampler.predicted, self.found)
            self._drawn = enriched_points.drawn(self.found.strata, goal, pairs, seed)
        batches = [
            mirrored_batches(root, calibration)[0],
            enriched_points.as_batch(self._drawn, laws),
        ]
        samples.solve({(): root.centre})
        size = typical_size(self.found.value, np.sqrt(self.found.variance))
        enriched = self._shared.enriched
        return Pilots(samples, enriched, root, batches, calibration, size, weighted=True)

    def findings(self, change: float) -> Findings:
        """The last measurement, with the ``change`` that enrichment makes."""
        sampler = self.sampler
        found = self.found
        levels = self._shared.levels
        parameters = self._model.parameters
        value = float(found.value + change)
        ids = levels.fine.ids

        def surrogate() -> Surrogate:
            basis, coefficients, error = sampler.surrogate(found)
            coefficients[0] = value
            return Surrogate(basis, coefficients, error, parameters.names, parameters.copula)

        def points() -> Array:
            return parameters.coupled(_numbered(sampler, ids).y)

        solution = levels.solution(self._model.goal, lambda: (found.value, found.variance))
        scale = float(np.sqrt(found.variance + found.value**2))
        sampled = Sampled(len(ids), points, solution)
        return Findings(
            value, found.error, found.trusted, scale, found.predict, [()], surrogate, sampled
        )

    def shift(self, samples: Samples, pilots: Pilots) -> float:
        """The mean absolute change of a steep goal, if the functionals change in proportion."""
        if (steepness := self.found.steepness) is None:
            return 0.0
        keys = [(), *(key for batch in pilots.batches for key in batch.keys)]
        coarse = samples.outputs(keys)[:, 1:]
        changes = np.array([pilots.changes[key].with_layers for key in keys]) - coarse
        slopes = np.sum(changes * coarse, axis=0) / (np.sum(coarse**2, axis=0) + 1e-300)
        rest = np.sqrt(np.mean((changes - slopes * coarse) ** 2, axis=0))
        return steepness.mean(np.abs(slopes * steepness.functionals) + rest)

    def memory(self) -> dict[str, Any]:
        """The state that the last estimate started from or found, as JSON data."""
        counts = dict(self.sampler.counts)
        watches = self.sampler.watches_goal
        return {"counts": counts, "enriched": self._drawn, "watches_goal": watches}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        self.sampler.counts = dict(memory["counts"])
        self._drawn = memory["enriched"]
        self.sampler.watches_goal = memory["watches_goal"]


def _numbered(sampler: Sampler, ids: np.ndarray) -> Points:
    """The points with these numbers, whichever goal drew them.

    All goals know the same signals. But only some watch their own extremes, for which they spread
    all variables more widely. No event is sought here, so one point does for the pool.
    """
    laws = sampler.sequences.laws
    signals = known_signals(laws, sampler.outline) + of_tails(tuple(range(len(laws))))
    return Strata(sampler.sequences, signals, pool=1).numbered(ids)
