"""The grid as one of two rules: its control, its test at rare events, and when it hands over."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..errors import ExhaustedError
from ..sparse_grid.laws import Law
from . import suspects, tails
from .axes import start_grid
from .choice import GRID, YOUNG, Choice
from .grid_control import GridControl, OutOfNodesError, ParameterError
from .integrand import Branches, Integrand
from .outline import Outline
from .random_points import RandomPoints
from .rare_check import unseen_error
from .sequences import Sequences

BLIND = 10.0  # a grid that misses this many times its own estimate has no way to find the rest


class GridRule:
    """A grid that grows until it is done, or until sampling promises to be done sooner.

    Attributes:
        found: The last measurement.
        error: The estimated error of the grid's quadrature.
        no_mean: Why the mean seems not to exist, if one of the outline's paths shows that.
    """

    found: ParameterError
    no_mean: str | None = None

    def __init__(self, laws: Sequence[Law], branches: Branches, outline: Outline) -> None:
        self._laws, self._outline, self._rough = laws, outline, branches.rough
        self.grid = start_grid(laws, branches)
        self.control, self.error, self._blind = GridControl(self.grid, branches), np.inf, False
        self._suspects = outline.suspects

    @property
    def trusted(self) -> bool:
        """Whether the error may end a run."""
        return bool(self.found.trusted and self.error < np.inf)

    def measure(
        self, integrand: Integrand, spare: list[RandomPoints], allowed: float, noise: float
    ) -> None:
        """As ``GridControl.measure``; after a check, with the rare events too."""
        control, unseen = self.control, 0.0
        if self._suspects:  # once, on the first mesh
            self.no_mean, self._suspects = suspects.divergence(self._suspects, integrand), ()
        self.found = found = control.measure(integrand, spare, allowed, noise)
        if control.checked and found.error <= allowed:
            unseen = unseen_error(self._sequences, self._outline, found, integrand)
        varies = control.surpluses.norm(control.surpluses.solved[1:]) > 10 * noise
        if self.no_mean or found.vanishes or (self._outline.gated and self._laws and not varies):
            unseen = np.inf
        self.error, self._blind = max(found.error, unseen), unseen > BLIND * found.error

    def advance(self, integrand: Integrand, choice: Choice, target: float, cost: float) -> None:
        """Grow the grid, or change the choice. ``cost`` is the microseconds of a solve."""
        if not self._laws:
            return
        if self.no_mean:
            raise ExhaustedError(self.no_mean)
        if self.found.divergent is not None:
            raise ExhaustedError(tails.no_mean(f"variable {self.found.divergent}"))
        if self._blind and self.error > target:
            return choice.give_up_grid()
        scale = self.found.scale or 1
        effects = self.control.main_effects / scale
        if self._outline.square and len(self.found.full) >= YOUNG:
            effects = np.sqrt(effects)  # its interactions are products of its root's effects
        choice.record(len(self.found.full), self.error, effects, target / scale, self._rough)
        choice.after_grid(self.found.misfit, target, cost, self._rough)
        try:
            if choice.rule == GRID:
                self.grid = self.control.grown(self.found, integrand)
        except OutOfNodesError:
            choice.give_up_grid()

    @cached_property
    def _sequences(self) -> Sequences:
        return Sequences(self._laws)
