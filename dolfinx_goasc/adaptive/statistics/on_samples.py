"""Sampling as a rule for an expectation, at one resolution after another."""

from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...equations.protocols import Goal
from ...results.surrogate import Surrogate
from ...stochastic.grid.inactive import first_active
from ...stochastic.grid.random_points import latin_hypercube
from ...stochastic.outline import Outline
from ...stochastic.sampling.sampler import PILOT, SampledMean, Sampler, known_signals
from ...stochastic.sampling.strata import Strata, of_tails
from ...stochastic.sequences import Points
from ..calibration import Calibration
from ..error_bar import SETTLED
from ..method import Outcome, Sampled, Tolerance
from ..store.field_moments import TERMS
from ..store.sampled_levels import CheapLevelError
from ..store.samples import Samples
from ..store.store import Store
from . import enriched_points
from .estimator import Balance, Workload
from .pilots import Pilots, enrich_at, mirrored_batches
from .rule import Average

SHARE = 0.7  # of the tolerance, for which the levels are chosen
COSTLY = 1.5e6  # microseconds of sampling that repay a try of the levels that need no solve
PAIRS = 2  # of enriched points that are new at each resolution; with no pilot grid, one is too few
SUMS = 4 * TERMS  # the memory of the running sums and their copies, in states


class OnSamples:
    """The protocol ``Rule``.

    Attributes:
        last: The last measurement.
    """

    # Halving the error of sampling takes three times the work, and a finer mesh slows only a few of
    # the samples. To leave the mesh what is affordable doubles their number.
    balance = Balance(share=0.45, lead=100, affordable=0.65)

    def __init__(self, goal: Goal, outline: Outline, store: Store) -> None:
        self.sampler = Sampler(store.root(), outline, store.settings.seed, share=store.workers.map)
        self.last: SampledMean
        self._goal = goal
        self._store = store
        self._has_chain = False  # whether the levels have been chosen at this resolution
        self._fine_name = ""
        self._drawn: enriched_points.Drawn = []

    def solve(self, samples: Samples, tolerance: Tolerance) -> None:
        """Solve what the counts ask for. The ``samples`` serve the search for resonances."""
        sampler = self.sampler
        if not self._has_chain:
            sampler.find_resonances(samples)
        levels = self._store.levels()
        self._fine_name = levels.fine.name

        def target(value: float) -> float:
            return SHARE * tolerance(value)

        while True:
            try:
                if not self._has_chain and sampler.choose(levels.candidates(), target) > COSTLY:
                    sampler.choose(levels.candidates(sampler.training(PILOT)), target)
                self._has_chain = True
                self.last = sampler.measure()
                return
            except CheapLevelError as failure:
                levels.failed.add(failure.args[0])
                self._has_chain = False

    def size(self, samples: Samples) -> float:
        """The size of the mean."""
        return abs(self.last.value)

    def pilots(self, samples: Samples, calibration: Calibration, tolerance: Tolerance) -> Pilots:
        """Enrich at the centre, at one fixed pair, and at pairs where the goal's mass lies."""
        root = self._store.root()
        if not self._drawn:
            self._drawn = enriched_points.drawn(
                self.last.strata,
                partial(self.sampler.predicted, self.last),
                pairs=PAIRS,
                seed=len(calibration.history),
            )
        fixed = mirrored_batches(root, calibration)[:1]
        by_mass = enriched_points.as_batch(self._drawn, self._store.equation.parameters.independent)
        samples.solve_grid(root)
        enrich = partial(
            enrich_at, self._store, self._goal, root, mean=self.last.value, by_mass=by_mass
        )
        pilots = enrich(fixed)
        # Only the fixed points can calibrate, and a load such as y0 - y1 may vanish at all of them.
        *at_fixed, at_drawn = pilots.evidence.sizes
        if max(at_fixed) < SETTLED * at_drawn:
            return enrich([*fixed, latin_hypercube(root, 0, 1, first_active(len(root.axes)))])
        return pilots

    def measure(
        self, samples: Samples, tolerance: Tolerance, noise: float, pilots: Pilots | None
    ) -> Average:
        """The last measurement, with the change that any ``pilots`` have found."""
        sampler = self.sampler
        last = self.last
        levels = self._store.levels()
        parameters = self._store.equation.parameters
        value = float(last.value + (pilots.change[0, 0] if pilots else 0))
        ids = levels.fine.ids

        def surrogate() -> Surrogate:
            basis, coefficients, error = sampler.surrogate(last)
            coefficients[0] = value
            return Surrogate(basis, coefficients, error, parameters.names, parameters.copula)

        def points() -> Array:
            return parameters.copula.to_units(_numbered(sampler, ids).y)

        sums = levels.sums(self._goal, lambda: (last.value, last.variance))
        sampled = Sampled(count=len(ids), points=points, sums=sums)
        return Average(
            value=value,
            error=last.error,
            is_trusted=last.trusted,
            scale=float(np.sqrt(last.variance + last.value**2)),
            outcome=Outcome(surrogate=surrogate, solved=[()], sampled=sampled),
            predict=last.predict,
        )

    def shift(self, samples: Samples, pilots: Pilots) -> float:
        """The mean absolute change of a steep goal, if the functionals change in proportion."""
        steepness = self.last.steepness
        if steepness is None:
            return 0.0
        keys = [(), *(key for batch in pilots.batches for key in batch.keys)]
        coarse = samples.outputs(keys)[:, 1:]
        changes = np.array([pilots.errors[key].with_layers for key in keys]) - coarse
        slopes = np.sum(changes * coarse, axis=0) / (np.sum(coarse**2, axis=0) + 1e-300)
        rest = np.sqrt(np.mean((changes - slopes * coarse) ** 2, axis=0))
        return steepness.mean(np.abs(slopes * steepness.functionals) + rest)

    def workload(self) -> Workload:
        """About as many points as the last resolution had."""
        return Workload(points=self.sampler.points(self._fine_name), states=SUMS)

    def move(self) -> None:
        """Choose the levels and the enriched points anew."""
        self._has_chain = False
        self._drawn = []

    def state(self) -> dict[str, Any]:
        """What the last estimate started from or found, as JSON data."""
        return {
            "counts": dict(self.sampler.counts),
            "enriched": self._drawn,
            "watches_goal": self.sampler.watches_goal,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state."""
        self.sampler.counts = dict(state["counts"])
        self.sampler.watches_goal = state["watches_goal"]
        self._drawn = state["enriched"]


def _numbered(sampler: Sampler, ids: np.ndarray) -> Points:
    """The points with these numbers, whichever goal drew them.

    All goals know the same signals. But only some watch their own extremes, for which they spread
    all variables more widely. No event is sought here, so one point does for the pool.
    """
    laws = sampler.sequences.laws
    signals = known_signals(laws, sampler.outline) + of_tails(tuple(range(len(laws))))
    return Strata(sampler.sequences, signals, pool=1).numbered(ids)
