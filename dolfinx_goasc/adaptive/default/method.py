"""One iteration of the default method: the two errors, their check, and what to refine."""

from functools import partial
from math import comb
from typing import Any

import numpy as np

from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...errors import ExhaustedError
from ...expressions.graph import U
from ...interfaces.classification import Interfaces
from ...interfaces.fitting import fitted, unfitted
from ...interfaces.survey import resolved
from ...meshes.level import Level
from ...results.surrogate import Surrogate
from ...sparse_grid.indices import Index, as_index, closure
from ...spatial.discretisation import Context, outer
from ...stochastic import tails
from ...stochastic.axes import NODES, start_grid
from ...stochastic.grid_control import GridControl
from ...stochastic.random_points import evaluate
from ..method import Estimate, Marks, Method, Tolerance, matrix_bytes
from ..samples import Samples
from . import reasons
from .branches import branches_of
from .mesh_error import SAFETY, Calibration, Pilots
from .mesh_marking import STAGNANT, DominantVertex, MeshMarker

MESH_SHARE = 0.6  # of the tolerance, if both errors need reducing
PILOT_MISFIT = 0.2  # the pilot grid follows the goal and the field this closely,
PILOT_POINTS = 32  # or has this many points
STALL = 50  # iterations within which the error must halve
POINTLIKE = 1e-9  # the smallest cell over the largest, at which a vertex ends the run
UNMOVED = 0.99  # if a halving leaves this much of its indicator
# Cells that the survey may add before there is a result, and after that, within the budgets.
FIRST_SURVEY, SURVEY = 4_000, 200_000
MAX_POINTS = 200_000


class Default(Method):
    """A run of the default method."""

    name = "default"
    shares = "mesh", "parameter"
    duals = False

    def __init__(self, context: Context) -> None:
        super().__init__(context, NODES)
        branches = branches_of(self.model)
        self.grid = start_grid(self.model.parameters.laws, branches)
        self._control, self._pilot = GridControl(self.grid, branches), self.grid
        self._calibration, self._marker = Calibration(), MeshMarker()
        self._pilots: Pilots | None = None
        self._errors: list[float] = []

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
        if self._pilots is not None:
            self._calibration.archive(self._pilots.readings, self._mesh.overfitted)
            self._control.checked = False
        self.samples, self._pilots = samples, None
        self._control.surpluses.fresh.clear()

    def estimate(self, tolerance: Tolerance) -> Estimate:
        """Estimate; and if that would end the run, estimate again with nothing taken on trust."""
        self._control.cover(self.grid, self.samples)
        estimate = self._estimate(tolerance)
        if estimate.error <= tolerance(estimate.value) and estimate.trusted and self.grid.axes:
            self._control.check(self.samples, repeat=self.samples.resumed)
            estimate = self._estimate(tolerance)
        return estimate

    def advance(self, tolerance: Tolerance) -> Marks | Level | None:
        """Refine the mesh, the grid or both."""
        assert self._pilots is not None
        self.samples.guesses, self.samples.resumed = {}, False
        if self._feature_hidden:
            return self._rest_of_survey()
        mesh, parameter, allowed = self._mesh_error, self._parameter.error, tolerance(self._value)
        self._errors.append(mesh + parameter)
        mesh_target = allowed - min(parameter, (1 - MESH_SHARE) * allowed)
        grid_target = allowed - min(mesh, MESH_SHARE * allowed)
        refine_mesh = mesh > max(mesh_target, parameter / 10, 3 * self._mesh.noise)
        refine_mesh = (refine_mesh or not self._calibrated) and not self._final
        # Every point is solved again on each mesh, so the grid waits until its error leads.
        if parameter > max(grid_target, mesh) or not refine_mesh or not self._parameter.resolved:
            self.grid = self._control.grown(self._parameter, self.samples)
        if not refine_mesh:
            return None
        level = self.samples.discretisation.space.level
        flat = level.background is not level and self._pilots.enrichment.gaps.are_flat
        # Refining the background does not halve a thin layer across. Refining its own cells does,
        # and flat interfaces stay fitted under that.
        if flat and self._calibration.has_stalled(self._pilots.readings):
            return unfitted(level)
        reduction = min(mesh_target / mesh, 1 if self._calibrated else 0.35)
        return self._marker(self._pilots.enrichment.vertices, self._mesh.by_vertex, reduction)

    def footprint(self, space: Space) -> float:
        """The samples, which may double with the margin, and the matrices of both degrees."""
        if (points := 2 * max(len(self.grid), len(self._parameter.full))) > MAX_POINTS:
            raise ExhaustedError(reasons.too_many_points(MAX_POINTS))
        richer = comb(space.degree + 1 + space.level.dim, space.level.dim)
        return 8.0 * space.size_global * points + 1.5 * matrix_bytes(space, richer)

    def memory(self) -> dict[str, Any]:
        """The grids, and all that was learnt on earlier meshes."""
        return self._control.memory() | {
            "indices": self.grid.indices,
            "solved": self._fresh,
            "pilot": self._pilot.indices,
            "calibration": self._calibration.memory(),
            "leaders": self._marker.previous,
        }

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        self._control.recall(memory)
        self.grid = self._control.surpluses.grid.on(as_index(memory["indices"]))
        self._pilot = self.grid.on(as_index(memory["pilot"]))
        self._calibration.recall(memory["calibration"])
        self._marker.previous = memory["leaders"]

    def close(self) -> None:
        """Free the richer solver."""
        if self._pilots is not None:
            self._pilots.enrichment.close()

    @property
    def _fresh(self) -> list[Index]:
        surpluses = self._control.surpluses
        return [index for index in surpluses.solved if index in surpluses.fresh]

    def _estimate(self, tolerance: Tolerance) -> Estimate:
        self._widen_pilot()
        control = self._control
        self._pilots = pilots = self._pilots or Pilots(self.samples, self.grid, self._calibration)
        self._mesh = mesh = pilots.measure(self._pilot)
        self._value = control.surpluses.mean(self.grid.indices) + mesh.change[0, 0]
        allowed = tolerance(self._value)
        self._parameter = grid = control.measure(self.samples, pilots.batches, allowed, mesh.noise)
        dominant = self._marker.dominant(pilots.enrichment.vertices, mesh.by_vertex)
        stagnant = any(vertex.rate > STAGNANT for vertex in dominant)
        # Refining elsewhere would only hide such a vertex's error from the calibration.
        self._final = next((vertex for vertex in dominant if vertex.final), None)
        self._calibrated = mesh.calibrated and (mesh.settled or not stagnant)
        self._mesh_error = max(mesh.error, SAFETY * self._threshold_shift())
        if self._feature_hidden:
            self._mesh_error = np.inf

        goal, error = grid.coefficients[:, 0].copy(), self._mesh_error + grid.error
        for index, rows in self._pilot.rows.items():
            goal[grid.full.rows[index]] += mesh.change[rows, 0]
        return Estimate(
            float(self._value),
            error,
            {"mesh": self._mesh_error, "parameter": grid.error},
            trusted=self._calibrated and grid.trusted,
            magnitude=max(grid.scale, mesh.magnitude),
            solved=self._fresh,
            surrogate=partial(
                Surrogate, grid.full.basis, goal, grid.misfit, self.model.parameters.names
            ),
            obstacle=self._obstacle(error, allowed, dominant),
        )

    def _rest_of_survey(self) -> Level:
        level = self.samples.discretisation.space.level.background
        level, where = resolved(level, self._interfaces, self.context.layout, SURVEY)
        if where is not None:
            raise ExhaustedError(reasons.too_narrow(where, SURVEY))
        self.close()
        self._feature_hidden = False
        self._pilots = None  # a mesh that hid something calibrates nothing
        self._control.checked = False
        return level

    def _widen_pilot(self) -> None:
        """Add the largest surpluses to the pilot grid, until it follows goal and field roughly."""
        self._pilot = self._control.pilot(self._pilot)
        surpluses, chosen = self._control.surpluses, self._pilot.indices
        known, scale = surpluses.known, surpluses.norm(surpluses.solved) or 1
        rest = sorted(
            (round(max(known[index].norm / scale, known[index].field_share), 9), index)
            for index in set(surpluses.solved) - set(chosen)
        )
        misfits = np.sqrt(np.cumsum([size**2 for size, _ in rest]))
        for _, index in reversed(rest[np.searchsorted(misfits, PILOT_MISFIT) :]):
            if sum(2 ** len(i) for i in closure([*chosen, index])) > PILOT_POINTS:
                break
            chosen = closure([*chosen, index])
        if len(chosen) > len(self._pilot.rows):
            self._pilot = self.grid.on(chosen)
        surpluses.refresh(chosen, self.samples)

    def _threshold_shift(self) -> float:
        """How enrichment moves the mean of a goal that switches on its functionals.

        The few enriched points may all lie on flat parts of such a goal.
        """
        node = self.model.goal.outer
        if not (self.grid.axes and any(switch.depends & U for switch in node.switches)):
            return 0.0
        dense, coarse = self._control.dense(self._parameter.full, self._parameter.coefficients)
        richer = coarse + evaluate(self._pilot.basis, self._mesh.change[:, 1:], dense)
        shifts = outer(node, dense.y.T, richer.T) - outer(node, dense.y.T, coarse.T)
        return float(np.abs(np.nan_to_num(shifts)).mean())

    def _obstacle(self, error: float, allowed: float, dominant: list[DominantVertex]) -> str | None:
        if (variable := self._parameter.divergent) is not None:
            return tails.no_mean(self.model.parameters.names[variable])
        level = self.samples.discretisation.space.level.background
        if dominant and dominant[0].rate > UNMOVED and level.grading < POINTLIKE:
            return reasons.unmoved(dominant[0], self.model)
        if self._final and (self._mesh_error >= allowed or not self._calibrated):
            return reasons.smallest_cells(self._final)
        if self._parameter.vanishes:
            return reasons.VANISHES
        if allowed <= error <= 4 * self._mesh.noise:
            return reasons.ROUNDING
        earlier, recent = self._errors[:-STALL], [error, *self._errors[-STALL:]]
        if earlier and min(recent) > min(earlier[-5:]) / 2:
            return reasons.stalled(STALL, self._mesh_error > self._parameter.error, self.model)
        return None
