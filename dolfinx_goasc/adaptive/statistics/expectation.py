"""An expectation by the grid or by sampling, whichever is forecast to end sooner."""

from dataclasses import replace
from typing import Any

from ...equations.protocols import Goal
from ...errors import ExhaustedError
from ...sparse_grid.grid import SparseGrid
from ...stochastic.choice import GRID, SAMPLING, Choice
from ...stochastic.outline import Outline
from ..method import Tolerance
from ..store.samples import Samples
from ..store.store import Store
from .on_grid import OnGrid
from .on_samples import OnSamples
from .pilots import Pilots
from .rule import Average, Rule

SOLVE_COST = 0.5  # roughly the microseconds of a solve on a grid, per dof


class Expectation:
    """The mean of ``outline.outer``, a function of a goal. Collective over the run's ranks."""

    def __init__(self, goal: Goal, outline: Outline, store: Store) -> None:
        self._goal = goal
        self._outline = outline
        self._store = store
        self._choice = Choice()
        if store.settings.first_rule != GRID:
            self._choice.give_up_grid()
        self._on_grid = OnGrid(goal, outline, store)
        self._on_samples: OnSamples | None = None

    @property
    def grid(self) -> SparseGrid:
        """The last grid, also under sampling."""
        return self._on_grid.rule.grid

    @property
    def is_on_grid(self) -> bool:
        """Whether that is the rule in use."""
        return self._choice.rule == GRID

    def rule(self) -> Rule:
        """The rule in use."""
        return self._on_grid if self.is_on_grid else self.on_samples()

    def on_samples(self) -> OnSamples:
        """The sampling rule."""
        if self._on_samples is None:
            self._on_samples = OnSamples(self._goal, self._outline, self._store)
        return self._on_samples

    def measure(
        self, samples: Samples, tolerance: Tolerance, noise: float, pilots: Pilots | None = None
    ) -> Average:
        """As ``Rule.measure``. Under sampling, a result still has the last grid."""
        average = self.rule().measure(samples, tolerance, noise, pilots)
        if self.is_on_grid:
            return average
        outcome = replace(average.outcome, solved=self._on_grid.solved)
        return replace(average, outcome=outcome, divergence=self._on_grid.rule.no_mean)

    def verify(self, samples: Samples) -> bool:
        """Solve the grid's margin anew, and move to new check points. Say whether it has any."""
        if not (self.is_on_grid and self.grid.axes):
            return False
        self._on_grid.verify(samples)
        return True

    def refine(self, samples: Samples, target: float | None, is_leaving: bool) -> None:
        """Grow the rule in use, or change to the other."""
        choice = self._choice
        self._on_grid.is_verified = False
        if target is None:
            return
        if self.is_on_grid:
            cost = SOLVE_COST * (self._store.discrete.resolution.dofs + 100)
            self._on_grid.rule.advance(samples, choice, target, cost)
            return
        rule = self.on_samples()
        choice.after_sampling(rule.last.cost(target), target, self._store.levels().fine.cost)
        if is_leaving:
            return
        # The counts rise on a change of rule too, or the two could take turns with neither growing.
        try:
            rule.sampler.grow(rule.last, target)
        except ExhaustedError:
            if choice.rule == SAMPLING:
                raise

    def move(self) -> None:
        """Go on at a new resolution, or with another function of the same solves."""
        self._on_grid.move()
        if self._on_samples is not None:
            self._on_samples.move()

    def follow(self, other: "Expectation") -> None:
        """Sample if another expectation of the same solves does, as that then costs nothing."""
        if not other.is_on_grid:
            self._choice.give_up_grid()

    def state(self) -> dict[str, Any]:
        """The state of both rules."""
        return {
            "choice": self._choice.state(),
            "grid": self._on_grid.state(),
            "sampling": None if self._on_samples is None else self._on_samples.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state."""
        self._choice = Choice(**state["choice"])
        self._on_grid.restore(state["grid"])
        if not self.is_on_grid:
            self.on_samples().restore(state["sampling"])
