"""The estimator of a mean: the grid or sampling, whichever is forecast to end sooner."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import ExhaustedError
from ...model.model import Model
from ...sparse_grid import SparseGrid
from ...stochastic import tails
from ...stochastic.choice import GRID, SAMPLING, Choice
from ...stochastic.grid_rule import GridRule
from ...stochastic.outline import Outline
from ...stochastic.random_points import latin_hypercube
from ..method import Tolerance
from ..samples import Samples
from . import reasons
from .field_moments import TERMS
from .findings import Estimator, Findings
from .mesh_error import SAFETY, Calibration, MeshError
from .on_grid import OnGrid
from .on_samples import OnSamples
from .pilots import mirrored_batches
from .shared import Shared

# Halving the error of sampling takes three times the work, and a finer mesh slows only a few of
# the samples.
MESH_SHARE = {GRID: 0.6, SAMPLING: 0.45}
LEAD = {GRID: 10, SAMPLING: 100}
MAX_POINTS = 200_000
SOLVE_COST = 0.5  # roughly the microseconds of a solve, per dof


class OfMean(Estimator):
    """The mean of the samples' goal, which is ``outline.outer`` of the functionals."""

    def __init__(
        self, model: Model, outline: Outline, shared: Shared, calibration: Calibration
    ) -> None:
        self._model = model
        self._outline = outline
        self._shared = shared
        branches = shared.branches_of(model)
        rule = GridRule(shared.first_grid(branches), branches, outline)
        self._on_grid = OnGrid(model, rule, outline)
        self._calibration = calibration
        self._choice = Choice()
        self._full = 0  # the points of the last grid and its margin

    @property
    def balance(self) -> tuple[float, float]:
        """That of the rule in use."""
        return MESH_SHARE[self._choice.rule], LEAD[self._choice.rule]

    @property
    def grid(self) -> SparseGrid:
        """The last one, also under sampling."""
        return self._on_grid.rule.grid

    @property
    def points(self) -> int:
        """The grid's, or about as many as sampling will solve on the last mesh."""
        return len(self.grid) if self._choice.rule == GRID else self.on_samples.points

    @property
    def fields(self) -> int:
        """A grid's may double with its margin."""
        if self._choice.rule == SAMPLING:
            return 4 * TERMS
        if (fields := 2 * max(len(self.grid), self._full)) > MAX_POINTS:
            raise ExhaustedError(reasons.too_many_points(MAX_POINTS))
        return fields

    @property
    def obstacle(self) -> str | None:
        """What the paths into the tails, or the axes, have shown."""
        rule = self._on_grid.rule
        if rule.no_mean or self._choice.rule == SAMPLING or rule.found.divergent is None:
            return rule.no_mean
        return tails.no_mean(self._model.parameters.names[rule.found.divergent])

    @property
    def is_plain(self) -> bool:
        """Whether the goal is not steep."""
        return not self._outline.steep

    @property
    def is_on_grid(self) -> bool:
        """Whether that is the rule in use."""
        return self._choice.rule == GRID

    @cached_property
    def on_samples(self) -> OnSamples:
        """The sampling rule."""
        return OnSamples(self._model, self._outline, self._shared)

    def start(self, samples: Samples, checked: bool) -> None:
        """Move to a new mesh, or to another function of the same solves."""
        self._samples = samples
        self._on_grid.start(samples, checked)
        if "on_samples" in vars(self) and not checked:
            self.on_samples.start()

    def estimate(self, tolerance: Tolerance) -> tuple[Findings, MeshError]:
        """The few enriched points may not see how far a steep goal moves, so that counts too."""
        if self._choice.rule == GRID:
            self._on_grid.cover()
            pilots = self._on_grid.pilots(self._shared.enriched, self._calibration, tolerance)
            spare = pilots.plain_batches or mirrored_batches(self.grid, self._calibration)
            found = self._on_grid.findings(tolerance, spare, pilots.mesh.noise, pilots)
            shift = self._on_grid.shift(pilots)
            self._full = len(self._on_grid.rule.found.full)
        else:
            self.on_samples.measure(tolerance, self._samples)
            pilots = self.on_samples.pilots(self._samples, self._calibration)
            found = self.on_samples.findings(pilots.change[0, 0])
            shift = self.on_samples.shift(self._samples, pilots)
        centre = self._samples[()]
        mesh = pilots.mesh
        terms = np.abs(self._samples.discretisation.slopes_at(centre.y, centre.outputs[1:]))
        sizes = mesh.magnitude, found.scale, np.nan_to_num(terms @ np.abs(centre.outputs[1:]))
        sensitivity = np.inf if self._outline.steep else max(sizes)
        return found, replace(mesh, error=max(mesh.error, SAFETY * shift), sensitivity=sensitivity)

    def average(self, tolerance: Tolerance, noise: float) -> Findings:
        """The mean on this mesh as it is, for a goal with this rounding error."""
        if self._choice.rule == SAMPLING:
            self.on_samples.measure(tolerance, self._samples)
            return self.on_samples.findings(0.0)
        self._on_grid.cover()
        found = self._on_grid.findings(tolerance, [latin_hypercube(self.grid, 0, 2)], noise)
        self._full = len(self._on_grid.rule.found.full)
        return found

    def check(self) -> bool:
        """Solve the grid's margin anew, and move to new check points."""
        if due := self._choice.rule == GRID and bool(self.grid.axes):
            self._on_grid.rule.control.check(self._samples, repeat=self._samples.resumed)
        return due

    def advance(self, target: float | None, refine_mesh: bool) -> None:
        """Grow the rule in use, or change to the other."""
        choice = self._choice
        self._samples.resumed = False
        if target is None:
            return
        if choice.rule == GRID:
            cost = SOLVE_COST * (self._samples.discretisation.space.size_global + 100)
            self._on_grid.rule.advance(self._samples, choice, target, cost)
            return
        own = self.on_samples
        choice.after_sampling(own.found.cost(target), target, self._shared.levels.fine.cost)
        if refine_mesh:
            return
        # The counts rise on leaving too, or the rules could take turns with neither growing.
        try:
            own.sampler.grow(own.found, target)
        except ExhaustedError:
            if choice.rule == SAMPLING:
                raise

    def follow(self, other: "OfMean") -> None:
        """Sample if another mean of the same solves does, as its samples then cost nothing."""
        if other._choice.rule == SAMPLING:
            self._choice.give_up_grid()

    def memory(self) -> dict[str, Any]:
        """The state of both rules."""
        sampling = self.on_samples.memory() if "on_samples" in vars(self) else None
        return self._on_grid.memory | {"choice": self._choice.memory(), "sampling": sampling}

    def recall(self, memory: dict[str, Any]) -> None:
        """Older files know the grid alone."""
        self._on_grid.recall(memory)
        self._choice = Choice(**memory.get("choice", {}))
        if self._choice.rule == SAMPLING:
            self.on_samples.recall(memory["sampling"])
