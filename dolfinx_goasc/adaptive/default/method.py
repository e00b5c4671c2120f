"""One iteration of the default method for one goal: the two errors, and what to refine."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...assembly.quadrature import Accuracy
from ...caveats.comparison import Linearised
from ...elements.space import Space
from ...interfaces.fitting import unfitted
from ...meshes.level import Level
from ...model.degrees import depends_on_degree, is_by_refinement
from ...spatial.action import has_action
from ...spatial.discretisation import STRICT, Context
from ...spatial.enrichment import Enrichment
from ...spatial.subspace import capacity
from ...stochastic.axes import NODES
from ...stochastic.choice import SAMPLING
from ...stochastic.statistic import MEAN, STD, VARIANCE
from ..method import Common, Estimate, Kept, Marks, Method, Tolerance
from ..samples import Samples
from . import degree, reasons, slack
from .findings import Estimator
from .mesh_error import Calibration, MeshError
from .mesh_marking import STAGNANT, DominantVertex, MeshMarker, edges_at
from .of_mean import OfMean
from .of_spread import OfSpread
from .of_tail import OfTail
from .shared import Shared

STALL = 50  # iterations within which the error must halve
POINTLIKE = 1e-9  # the smallest cell over the largest, at which a vertex ends the run
UNMOVED = 0.99  # if a halving leaves this much of its indicator
CALIBRATING = 0.35  # of the indicators: what a step that is to calibrate them should leave
PLAIN = 0.1  # a step in the degree calibrates only if no more of the indicators is stubborn
# Measured bytes per entry of an enriched cell's matrix, for a scalar and a vector: with a factor,
# and in three dimensions with multigrid.
ENTRY_BYTES = (150, 120), (85, 45)
FILL = 150.0  # and there with a factor, at 1e7 entries; that grows as their cube root
NOTICEABLE = 0.02  # of the error: well before rounding, at a quarter, would end the run
DEAR = 0.85  # of the tolerance: on a large space, more points cost less than another mesh


def default_methods(context: Context) -> list[Method]:
    """One for each of the run's goals."""
    shared = Shared(context)
    return [Default(context.asking(goal), shared) for goal in context.model.goals.values()]


class Default(Method):
    """The default method, for the goal of its context."""

    name = "default"
    shares = "mesh", "parameter"
    duals = False

    def __init__(self, context: Context, shared: Shared) -> None:
        super().__init__(context, NODES)
        self._shared = shared
        self._calibration = Calibration()
        self._marker = MeshMarker()
        self._estimator = _estimator(context, shared, self._calibration)
        self.grid = self._estimator.grid
        self._mesh: MeshError | None = None
        self._errors: list[float] = []
        self._hid = self._marked = False  # whether the last mesh hid something, and was marked here
        self._any_degree = not depends_on_degree(self.model)
        self._wishes = context.precision.wishes
        self._wishes[self.model.goal] = STRICT

    def survey(self, level: Level) -> Level:
        """Find the interfaces, and refine until no narrow feature is hidden."""
        return self._shared.survey(level)

    def fitted(self, background: Level) -> Level:
        """Split the cells along the fixed interfaces."""
        return self._shared.fitted(background)

    def accuracy(self, space: Space) -> Accuracy:
        """Each cell takes the material of its side."""
        return Accuracy(fitted=True)

    def start(self, samples: Samples) -> None:
        """Move to a new mesh."""
        if (last := self._mesh) is not None:
            before, now = (own.discretisation.space for own in (self.samples, samples))
            self._calibration.same_mesh = before.degree != now.degree
            if not self._hid:  # a mesh that hid something says nothing
                self._calibration.archive(last.readings, last.overfitted)
            if self._calibration.same_mesh or not self._marked:  # its marks were not followed
                self._marker.previous = []
        self._shared.start(samples)
        self._estimator.start(samples, checked=last is None)
        self.samples = samples
        self._mesh = None

    def estimate(self, tolerance: Tolerance) -> Estimate:
        """Estimate; and if that would end the run, again with nothing taken on trust."""
        if self._estimator.is_plain and not (self._errors or self.samples.resumed):
            self._wishes[self.model.goal] = slack.first(tolerance.rtol)
        estimate = self._estimate(tolerance)
        if self._may_look_below(tolerance(estimate.value)) and self._shared.enriched.look_below():
            estimate = self._estimate(tolerance)
        done = estimate.error <= tolerance(estimate.value) and estimate.trusted
        return self._estimate(tolerance) if done and self._estimator.check() else estimate

    def advance(self, tolerance: Tolerance) -> Marks | Level | None:
        """Refine the mesh, raise the degree or add points; or the last with one of the others."""
        found = self._found
        forms = self.samples.discretisation
        estimator = self._estimator
        assert self._mesh is not None
        self.samples.guesses = {}
        self.samples.resumed = False
        if self._shared.feature_hidden:
            return self._shared.rest_of_survey(forms.space.level.background)
        if self._hid:
            return self._towards_waves(self._mesh)
        mesh = self._mesh.error
        parameter = found.error
        allowed = tolerance(found.value)
        if self._needs_action(self._mesh.noise, mesh + parameter, allowed):
            self.context.precision.matrix_free = True
            return forms.space.level.background
        self._errors.append(mesh + parameter)
        (share, lead) = estimator.balance
        on_grid = estimator.is_on_grid
        mesh_target = allowed - min(parameter, (1 - share) * allowed)
        most = DEAR * allowed * (on_grid and forms.is_large)
        target = allowed - min(mesh, max(share * allowed, most))
        refine_mesh = mesh > max(mesh_target, most, parameter / lead, 3 * self._mesh.noise)
        # While a hidden layer decides the goal, what the points show of it means little.
        refine_mesh |= self._mesh.layers > allowed or not self._calibrated
        refine_mesh &= not self._final
        # Points are solved again on each mesh, so they wait until their error leads; or where they
        # are dear, until the mesh waits for them.
        leads = parameter > max(target, mesh) and not (on_grid and self._enrichment.rich.is_large)
        add_points = leads or not refine_mesh or not found.trusted
        estimator.advance(target if add_points else None, refine_mesh)
        if on_grid and not estimator.is_on_grid:  # the grid's stall is not that of sampling
            del self._errors[:-1]
        self.grid = estimator.grid
        self._marked = refine_mesh
        bearable = slack.bearable(allowed, self._mesh.sensitivity, self.points * on_grid)
        self._wishes[self.model.goal] = bearable
        return self._finer(self._mesh, mesh_target) if refine_mesh else None

    @property
    def points(self) -> int:
        """The estimator's."""
        return self._estimator.points

    def footprint(self, space: Space) -> float:
        """The fields, the basis of earlier solutions, and the matrices of both degrees."""
        dim = space.level.dim
        by_refinement = is_by_refinement(self.model)
        entries = (
            space.level.cell_count * self.model.element(space.degree + (not by_refinement)).dim ** 2
        )
        entries *= 2**dim * (dim + 2) if by_refinement else 1  # each cell couples to its neighbours
        each = ENTRY_BYTES[dim == 3][space.components > 1]
        if dim == 3 and not space.is_lagrange:
            each = int(FILL * max(entries / 1e7, 1) ** (1 / 3))
        groups = self.context.layout.given // space.comm.size  # which share the fields out
        fields = self._estimator.fields / groups + capacity(space.size_global / space.comm.size)
        return 8.0 * space.size_global * fields + entries * each

    def linearised(self) -> Linearised | None:
        """The estimator's."""
        return self._estimator.linearised()

    def memory(self) -> dict[str, Any]:
        """The estimator's state, and all that was learnt on earlier meshes."""
        return self._estimator.memory() | {
            "calibration": self._calibration.memory(),
            "same_mesh": self._calibration.same_mesh,
            "leaders": self._marker.previous,
            "slack": self._wishes[self.model.goal],
        }

    def common(self) -> Common:
        """The shared samples."""
        return self._shared.common()

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        self._estimator.recall(memory)
        self._calibration.recall(memory["calibration"])
        self._calibration.same_mesh = memory.get("same_mesh", False)
        self._wishes[self.model.goal] = memory.get("slack", STRICT)
        self.grid = self._estimator.grid
        self._marker.previous = memory["leaders"]

    def resume(self, memory: dict[str, Any], kept: Kept) -> None:
        """Take up the stored solves. Before version 4, a file's one goal knew the levels."""
        sampled = memory.get("choice", {}).get("rule") == SAMPLING
        older = {"mesh": len(self._calibration.meshes), "keeps_cheap": True}
        self._calibration.same_mesh |= kept.other_degree
        own = kept if sampled else replace(kept, fields=None)  # a grid's fields are no sums
        self._shared.resume(own, older | (memory["sampling"] if sampled else {}))
        if not sampled:
            super().resume(memory, kept)

    def close(self) -> None:
        """Free the solvers that are not the samples' own."""
        self._shared.close()

    @property
    def _enrichment(self) -> Enrichment:
        return self._shared.enriched.enrichment

    def _estimate(self, tolerance: Tolerance) -> Estimate:
        shared = self._shared
        shared.slack = max(shared.slack, self.context.precision.slack)
        self._found, mesh = self._estimator.estimate(tolerance)
        iterates = self.samples.discretisation.is_large or self.model.is_nonlinear
        unsolved = slack.error(shared.slack, mesh.sensitivity) if iterates else 0.0
        spatial = mesh.error
        mesh = replace(mesh, error=mesh.error + unsolved)
        found = self._found
        self._mesh = mesh
        dominant = self._marker.dominant(self._enrichment.vertices, mesh.by_vertex)
        stagnant = any(vertex.rate > STAGNANT for vertex in dominant)
        # Refining elsewhere would only hide such a vertex's error from the calibration.
        self._final = next((vertex for vertex in dominant if vertex.final), None)
        # Only a halving shows how the error falls at such a vertex, or in cells that are cut.
        self._spread_out = not dominant and mesh.stubborn <= PLAIN
        doubtful = stagnant or (mesh.by_degree and not self._spread_out)
        self._calibrated = mesh.calibrated and (mesh.settled or not doubtful)
        carries_waves = mesh.unresolved.wave.is_resolved(self.samples.discretisation.space.degree)
        self._hid = self._shared.feature_hidden or not carries_waves
        parts = {"mesh": np.inf if self._hid else float(mesh.error), "parameter": found.error}
        if self.model.is_nonlinear:
            parts |= {"mesh": np.inf if self._hid else float(spatial), "newton": unsolved}
        obstacle = self._obstacle(parts, mesh, tolerance(found.value), dominant)
        return Estimate(
            *self.model.goal.statistic.confined(found.value, sum(parts.values())),
            parts,
            trusted=self._calibrated and found.trusted,
            magnitude=max(found.scale, mesh.magnitude),
            solved=found.solved,
            surrogate=found.surrogate,
            obstacle=obstacle if carries_waves else None,
            lacks=reasons.lacking(mesh, tolerance(found.value), carries_waves),
            sampled=found.sampled,
            iterative=self._enrichment.rich.is_large or self.model.is_nonlinear,
        )

    def _finer(self, mesh: MeshError, target: float) -> Marks | Level:
        """The step towards a mesh error of ``target``."""
        space = self.samples.discretisation.space
        level = self.samples.discretisation.space.level
        flat = level.background is not level and self._enrichment.gaps.are_flat
        # Refining the background does not halve a thin layer across. Refining its own cells does,
        # and flat interfaces stay fitted under that.
        if flat and self._calibration.has_stalled(mesh.readings):
            return unfitted(level)
        reduction = min(
            target / mesh.error if mesh.error else 1, 1 if self._calibrated else CALIBRATING
        )
        chooses = self._any_degree and self.context.degree is None
        helps = self._spread_out or mesh.error > target
        if chooses and helps and degree.pays(space, mesh, reduction):
            return Marks(np.zeros(1, dtype=bool), degree=True)
        return self._marker(self._enrichment.vertices, mesh.by_vertex, reduction)

    def _needs_action(self, noise: float, error: float, allowed: float) -> bool:
        """Whether rounding is in the way, and this mesh should be solved again with less of it."""
        unused = has_action(self.model) and not self.samples.discretisation.is_matrix_free
        # A value that is still near zero allows no error at all, which is no fault of rounding.
        return unused and 4 * noise > allowed and noise > NOTICEABLE * error

    def _towards_waves(self, mesh: MeshError) -> Marks:
        """The step from a space that does not carry a wave. A wave gains most from the degree."""
        space = self.samples.discretisation.space
        self._marked = False
        chooses = self._any_degree and self.context.degree is None
        if chooses and space.degree + 1 < degree.HIGHEST[space.level.dim]:
            return Marks(np.zeros(1, dtype=bool), degree=True)
        return Marks(edges_at(self._enrichment.vertices, mesh.unresolved.too_coarse))

    def _may_look_below(self, allowed: float) -> bool:
        """Whether the first mesh may do, if the degree below calibrates its estimate."""
        assert self._mesh is not None
        first = not (self._calibration.meshes or self._calibrated or self._hid)
        space = self.samples.discretisation.space
        lower = self._any_degree and space.is_lagrange and space.degree > 1
        lower = lower and self._mesh.unresolved.wave.is_resolved(space.degree - 1)
        return first and lower and self._spread_out and self._mesh.least < allowed

    def _obstacle(
        self,
        parts: dict[str, float],
        mesh: MeshError,
        allowed: float,
        dominant: list[DominantVertex],
    ) -> str | None:
        if mesh.layers <= allowed and (reason := self._estimator.obstacle):
            return reason
        level = self.samples.discretisation.space.level.background
        error = sum(parts.values())
        if dominant and dominant[0].rate > UNMOVED and level.grading < POINTLIKE:
            return reasons.unmoved(dominant[0], self.model)
        if self._final and (parts["mesh"] >= allowed or not self._calibrated):
            return reasons.smallest_cells(self._final)
        if allowed <= error <= 4 * mesh.noise and not self._needs_action(
            mesh.noise, error, allowed
        ):
            return reasons.ROUNDING
        earlier = self._errors[:-STALL]
        recent = [error, *self._errors[-STALL:]]
        if earlier and min(recent) > min(earlier[-5:]) / 2:
            return reasons.stalled(STALL, parts["mesh"] > parts["parameter"], self.model)
        return None


def _estimator(context: Context, shared: Shared, calibration: Calibration) -> Estimator:
    model = context.model
    kind = context.model.goal.statistic.kind
    if kind == MEAN:
        return OfMean(model, shared.outline_of(model), shared, calibration)
    return (OfSpread if kind in (VARIANCE, STD) else OfTail)(model, shared, calibration)
