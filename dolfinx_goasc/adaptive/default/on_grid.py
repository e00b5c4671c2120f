"""The grid for a mean on one mesh after another, with a pilot grid for enrichment."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...model.model import Model
from ...results.surrogate import Surrogate
from ...sparse_grid.indices import as_index, closure
from ...stochastic import mass
from ...stochastic.grid_rule import GridRule
from ...stochastic.outline import Outline
from ...stochastic.random_points import RandomPoints, evaluate
from ..method import Tolerance
from ..samples import Samples
from .enriched import Enriched
from .findings import Findings
from .mesh_error import Calibration, MeshError
from .pilots import Pilots, mirrored_batches, typical_size

PILOT_MISFIT = 0.2  # the pilot grid follows the goal and the field this closely,
PILOT_POINTS = 32  # or has this many points
# Enriched dofs from which the centre alone may mark a mesh. It is a poor guide if its materials
# happen to be equal.
ALONE = 100_000
UNPILOTED = 1.25  # times the indicators: the least error without a pilot grid
AMPLE, HOPELESS = 0.6, 2.0  # of the tolerance: outside these, a pilot grid would decide nothing
LACKING = 0.3  # of the goal's size: a pilot grid with less has missed where the mass lies,
AT_THE_MASS = 4  # and so many enriched points go there: as many as sampling draws


class OnGrid:
    """Its methods are collective over the run's ranks.

    Attributes:
        memory: The state that the last estimate started from or found, as JSON data.
    """

    def __init__(self, model: Model, rule: GridRule, outline: Outline) -> None:
        self._model = model
        self._outline = outline
        self.rule = rule
        self._pilot = self.rule.grid
        self.memory = dict[str, Any]()

    def start(self, samples: Samples, checked: bool) -> None:
        """Move to a new mesh. ``checked`` says whether the last check still stands."""
        self._samples = samples
        control = self.rule.control
        control.surpluses.fresh.clear()
        control.checked &= checked
        self._batches: tuple[Any, list[RandomPoints]] | None = None  # and the axes they are on

    def cover(self) -> None:
        """Solve what the grid and its margin lack."""
        self.rule.control.cover(self.rule.grid, self._samples)

    def pilots(self, enriched: Enriched, calibration: Calibration, tolerance: Tolerance) -> Pilots:
        """The enriched solves, after ``cover``.

        Where they are dear and the goal is smooth, they stop once the mesh's fate is clear: at the
        centre if it must be refined, and at the random points if more would not matter.
        """
        grid = self.rule.grid
        surpluses = self.rule.control.surpluses
        if not self._batches or self._batches[0] is not grid.axes:
            self._batches = grid.axes, mirrored_batches(grid, calibration)
        batches = self._batches[1]
        mean = surpluses.mean(surpluses.solved)
        scale = surpluses.norm(surpluses.solved)
        size = typical_size(mean, scale)
        smooth = not (self._model.is_rough or self._outline.steep or grid.piecewise)
        if enriched.enrichment.rich.is_large and smooth:
            allowed = tolerance(mean)
            centre = grid.on([()])
            alone = enriched.enrichment.rich.space.size_global > ALONE
            for own in ([], batches) if alone else (batches,):
                pilots = Pilots(self._samples, enriched, centre, own, calibration, size)
                mesh = pilots.mesh
                # The centre may hold a small share of the goal, and so of its error.
                growth = scale / mesh.magnitude if scale > mesh.magnitude > 0 else 1
                error = (
                    max(mesh.error, growth * UNPILOTED * mesh.size) if own else growth * mesh.error
                )
                if _is_decided(mesh, error, allowed, bool(own)):
                    pilots.mesh = replace(mesh, error=error)
                    return pilots
        self._widen_pilot()
        if weighted := self._pilot_lacks_mass(size):
            batches = [*batches, self._pairs_at_the_mass(calibration)]
        return Pilots(self._samples, enriched, self._pilot, batches, calibration, size, weighted)

    def findings(
        self,
        tolerance: Tolerance,
        spare: list[RandomPoints],
        noise: float,
        pilots: Pilots | None = None,
    ) -> Findings:
        """Measure, after ``cover``. The ``pilots`` add their change."""
        rule = self.rule
        control = self.rule.control
        value = control.surpluses.mean(rule.grid.indices) + (pilots.change[0, 0] if pilots else 0)
        rule.measure(self._samples, spare, tolerance(value), noise)

        found = rule.found
        parameters = self._model.parameters
        goal = found.coefficients[:, 0].copy()
        if pilots is not None:
            for index, rows in pilots.grid.rows.items():
                goal[found.full.rows[index]] += pilots.change[rows, 0]
        solved = [index for index in control.surpluses.solved if index in control.surpluses.fresh]
        lists = {"indices": rule.grid.indices, "solved": solved, "pilot": self._pilot.indices}
        self.memory = control.memory() | lists
        fit = found.full.basis, goal, found.surrogate_error
        surrogate = partial(Surrogate, *fit, parameters.names, parameters.copula)
        predict = partial(evaluate, found.full.basis, found.coefficients[:, 1:])
        return Findings(
            float(value), rule.error, rule.trusted, found.scale, predict, solved, surrogate
        )

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        rule = self.rule
        rule.control.recall(memory)
        rule.grid = rule.control.surpluses.grid.on(as_index(memory["indices"]))
        self._pilot = rule.grid.on(as_index(memory["pilot"]))
        self.memory = memory

    def _widen_pilot(self) -> None:
        """Add the largest surpluses to the pilot grid, until it follows goal and field roughly."""
        self._pilot = self.rule.control.pilot(self._pilot)
        surpluses = self.rule.control.surpluses
        chosen = self._pilot.indices
        known = surpluses.known
        scale = surpluses.norm(surpluses.solved) or 1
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
            self._pilot = self.rule.grid.on(chosen)
        surpluses.refresh(chosen, self._samples)

    def _pilot_lacks_mass(self, size: float) -> bool:
        """Whether the goal on the pilot grid is far below its typical ``size``."""
        weights = np.abs(self._pilot.weights)
        goals = np.abs(self._samples.outputs(self._pilot.keys)[:, 0])
        return bool(weights @ goals < LACKING * size * weights.sum())

    def _pairs_at_the_mass(self, calibration: Calibration) -> RandomPoints:
        """Points that are drawn in proportion to the interpolant. Each is its own partner."""
        full, coefficients = self.rule.control.surpluses.interpolant()
        pool = mass.pool_between_nodes(full, len(calibration.meshes))
        sizes = np.abs(evaluate(full.basis, coefficients[:, 0], pool))
        points = mass.in_proportion(pool, sizes, AT_THE_MASS)
        return points.taking(np.tile(np.arange(len(points.y)), 2), np.tile(points.weights, 2) / 2)

    def shift(self, pilots: Pilots) -> float:
        """The mean absolute change of a steep goal, from the functionals' interpolants."""
        found = self.rule.found
        outer = self._outline.outer
        if not (self._outline.steep and found.full.axes):
            return 0.0
        dense, coarse = self.rule.control.dense(found.full, found.coefficients)
        richer = coarse + evaluate(pilots.grid.basis, pilots.change[:, 1:], dense)
        shifts = outer(dense.y.T, richer.T) - outer(dense.y.T, coarse.T)
        return float(np.abs(np.nan_to_num(shifts)).mean())


def _is_decided(mesh: MeshError, error: float, allowed: float, paired: bool) -> bool:
    """Whether more enriched points would decide nothing. Without them the mesh has ``error``."""
    if mesh.least > allowed or mesh.error > HOPELESS * allowed:
        return True
    return paired and error <= max(AMPLE * allowed, 1.1 * mesh.error)
