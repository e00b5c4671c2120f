"""One iteration of the default method: the two errors, their check, and what to refine."""

from functools import partial
from math import comb
from typing import Any

import numpy as np

from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...errors import ExhaustedError
from ...interfaces.classification import Interfaces
from ...interfaces.fitting import fitted, unfitted
from ...interfaces.survey import resolved
from ...meshes.level import Level
from ...spatial.discretisation import Context
from ...stochastic import tails
from ...stochastic.axes import NODES
from ...stochastic.choice import GRID, SAMPLING, Choice
from ..method import Estimate, Kept, Marks, Method, Tolerance, matrix_bytes
from ..samples import Samples
from . import reasons
from .field_moments import TERMS
from .findings import Findings
from .mesh_error import SAFETY, Calibration
from .mesh_marking import STAGNANT, DominantVertex, MeshMarker
from .on_grid import OnGrid
from .on_samples import OnSamples
from .outline import outline_of

# The mesh's share of the tolerance, if both errors need reducing. Halving the error of sampling
# takes three times the work, and a finer mesh slows only a few of the samples.
MESH_SHARE = {GRID: 0.6, SAMPLING: 0.45}
LEAD = {GRID: 10, SAMPLING: 100}  # the mesh waits once its error is this many times the smaller
STALL = 50  # iterations within which the error must halve
POINTLIKE = 1e-9  # the smallest cell over the largest, at which a vertex ends the run
UNMOVED = 0.99  # if a halving leaves this much of its indicator
# Cells that the survey may add before there is a result, and after that, within the budgets.
FIRST_SURVEY, SURVEY = 4_000, 200_000
MAX_POINTS = 200_000
SOLVE_COST = 0.5  # roughly the microseconds of a solve, per dof


class Default(Method):
    """A run of the default method."""

    name = "default"
    shares = "mesh", "parameter"
    duals = False

    def __init__(self, context: Context) -> None:
        super().__init__(context, NODES)
        self._outline, self._calibration = outline_of(self.model), Calibration()
        self._on_grid = OnGrid(self.model, self._outline, self._calibration)
        self._on_samples: OnSamples | None = None
        self.grid = self._root = self._on_grid.rule.grid
        self._choice, self._marker = Choice(), MeshMarker()
        self._found: Findings | None = None
        self._errors: list[float] = []
        self._full = 0  # the points of the last grid and its margin

    def survey(self, level: Level) -> Level:
        """Find the interfaces, and refine until no narrow feature is hidden."""
        self._interfaces = Interfaces(level)
        level, where = resolved(level, self._interfaces, self.context.layout, FIRST_SURVEY)
        self._feature_hidden = where is not None
        return level

    def fitted(self, background: Level) -> Level:
        """Split the cells along the fixed interfaces."""
        return fitted(background, self._interfaces, self.context.layout)

    def accuracy(self, space: Space) -> Accuracy:
        """Each cell takes the material of its side."""
        return Accuracy(fitted=True)

    def start(self, samples: Samples) -> None:
        """Move to a new mesh."""
        if (last := self._found) is not None:
            self._calibration.archive(last.pilots.readings, last.mesh.overfitted)
        self._on_grid.start(samples, checked=last is None)
        self.samples, self._found = samples, None

    def estimate(self, tolerance: Tolerance) -> Estimate:
        """Estimate; and if that would end a grid's run, again with nothing taken on trust."""
        estimate = self._estimate(tolerance)
        done = estimate.error <= tolerance(estimate.value) and estimate.trusted
        if done and self._choice.rule == GRID and self.grid.axes:
            self._on_grid.rule.control.check(self.samples, repeat=self.samples.resumed)
            estimate = self._estimate(tolerance)
        return estimate

    def advance(self, tolerance: Tolerance) -> Marks | Level | None:
        """Refine the mesh, or add points by the rule that is chosen, or both."""
        found = self._found
        assert found is not None
        self.samples.guesses, self.samples.resumed = {}, False
        if self._feature_hidden:
            return self._rest_of_survey()
        mesh, parameter, allowed = self._mesh_error, found.error, tolerance(found.value)
        self._errors.append(mesh + parameter)
        share, lead = MESH_SHARE[self._choice.rule], LEAD[self._choice.rule]
        mesh_target = allowed - min(parameter, (1 - share) * allowed)
        target = allowed - min(mesh, share * allowed)
        refine_mesh = mesh > max(mesh_target, parameter / lead, 3 * found.mesh.noise)
        refine_mesh = (refine_mesh or not self._calibrated) and not self._final
        # Points are solved again on each mesh, so they wait until their error leads.
        if parameter > max(target, mesh) or not refine_mesh or not found.trusted:
            self._add_points(target, refine_mesh)
        if not refine_mesh:
            return None
        level = self.samples.discretisation.space.level
        flat = level.background is not level and found.pilots.enrichment.gaps.are_flat
        # Refining the background does not halve a thin layer across. Refining its own cells does,
        # and flat interfaces stay fitted under that.
        if flat and self._calibration.has_stalled(found.pilots.readings):
            return unfitted(level)
        reduction = min(mesh_target / mesh, 1 if self._calibrated else 0.35)
        return self._marker(found.pilots.enrichment.vertices, found.mesh.by_vertex, reduction)

    @property
    def points(self) -> int:
        """The grid's, or about as many as sampling will solve on the last mesh."""
        if self._choice.rule == GRID:
            return len(self.grid)
        return self._sampling().points

    def footprint(self, space: Space) -> float:
        """The fields, which may double with a grid's margin, and the matrices of both degrees."""
        fields = 4 * TERMS
        if self._choice.rule == GRID:
            fields = 2 * max(len(self.grid), self._full)
            if fields > MAX_POINTS:
                raise ExhaustedError(reasons.too_many_points(MAX_POINTS))
        richer = comb(space.degree + 1 + space.level.dim, space.level.dim)
        return 8.0 * space.size_global * fields + 1.5 * matrix_bytes(space, richer)

    def memory(self) -> dict[str, Any]:
        """The state of both rules, and all that was learnt on earlier meshes."""
        return self._on_grid.memory | {
            "calibration": self._calibration.memory(),
            "leaders": self._marker.previous,
            "choice": self._choice.memory(),
            "sampling": self._on_samples and self._on_samples.memory,
        }

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state. Older files know the grid alone."""
        self._on_grid.recall(memory)
        self._calibration.recall(memory["calibration"])
        self.grid, self._marker.previous = self._on_grid.rule.grid, memory["leaders"]
        self._choice = Choice(**memory.get("choice", {}))

    def resume(self, memory: dict[str, Any], kept: Kept) -> None:
        """Take up the stored solves."""
        if self._choice.rule == GRID:
            return super().resume(memory, kept)
        self._sampling().resume(self.samples, memory["sampling"], kept)

    def close(self) -> None:
        """Free the solvers that are not the samples' own."""
        if self._found is not None:
            self._found.pilots.enrichment.close()
        if self._on_samples is not None:
            self._on_samples.close()

    def _sampling(self) -> OnSamples:
        if self._on_samples is None:
            fit = partial(fitted, interfaces=self._interfaces, layout=self.context.layout)
            shared = self.context, self._outline, self._calibration
            self._on_samples = OnSamples(*shared, self._root, fit)
        return self._on_samples

    def _estimate(self, tolerance: Tolerance) -> Estimate:
        pilots = self._found.pilots if self._found else None
        if self._choice.rule == GRID:
            self._found = found = self._on_grid.estimate(tolerance, pilots)
            self._full = len(self._on_grid.rule.found.full)
        else:
            self._found = found = self._sampling().estimate(self.samples, tolerance, pilots)
        mesh = found.mesh
        dominant = self._marker.dominant(found.pilots.enrichment.vertices, mesh.by_vertex)
        stagnant = any(vertex.rate > STAGNANT for vertex in dominant)
        # Refining elsewhere would only hide such a vertex's error from the calibration.
        self._final = next((vertex for vertex in dominant if vertex.final), None)
        self._calibrated = mesh.calibrated and (mesh.settled or not stagnant)
        self._mesh_error = np.inf if self._feature_hidden else max(mesh.error, SAFETY * found.shift)
        error = self._mesh_error + found.error
        return Estimate(
            found.value,
            error,
            {"mesh": self._mesh_error, "parameter": found.error},
            trusted=self._calibrated and found.trusted,
            magnitude=max(found.scale, mesh.magnitude),
            solved=found.solved,
            surrogate=found.surrogate,
            obstacle=self._obstacle(found, error, tolerance(found.value), dominant),
            sampled=found.sampled,
        )

    def _add_points(self, target: float, refine_mesh: bool) -> None:
        """Grow the rule in use, or change to the other."""
        rule, choice = self._on_grid.rule, self._choice
        if choice.rule == GRID:
            cost = SOLVE_COST * (self.samples.discretisation.space.size_global + 100)
            rule.advance(self.samples, choice, target, cost)
            self.grid = rule.grid
            return
        own = self._sampling()
        choice.after_sampling(own.found.cost(target), target, own.fine.cost)
        if choice.rule == SAMPLING and not refine_mesh:
            own.sampler.grow(own.found, target)

    def _rest_of_survey(self) -> Level:
        level = self.samples.discretisation.space.level.background
        level, where = resolved(level, self._interfaces, self.context.layout, SURVEY)
        if where is not None:
            raise ExhaustedError(reasons.too_narrow(where, SURVEY))
        self.close()
        self._feature_hidden = False
        self._found = None  # a mesh that hid something calibrates nothing
        self._on_grid.rule.control.checked = False
        return level

    def _obstacle(
        self, found: Findings, error: float, allowed: float, dominant: list[DominantVertex]
    ) -> str | None:
        if reason := self._on_grid.rule.no_mean:
            return reason
        if self._choice.rule == GRID and (m := self._on_grid.rule.found.divergent) is not None:
            return tails.no_mean(self.model.parameters.names[m])
        level = self.samples.discretisation.space.level.background
        if dominant and dominant[0].rate > UNMOVED and level.grading < POINTLIKE:
            return reasons.unmoved(dominant[0], self.model)
        if self._final and (self._mesh_error >= allowed or not self._calibrated):
            return reasons.smallest_cells(self._final)
        if allowed <= error <= 4 * found.mesh.noise:
            return reasons.ROUNDING
        earlier, recent = self._errors[:-STALL], [error, *self._errors[-STALL:]]
        if earlier and min(recent) > min(earlier[-5:]) / 2:
            return reasons.stalled(STALL, self._mesh_error > found.error, self.model)
        return None
