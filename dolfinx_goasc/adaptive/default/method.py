"""One iteration of the default method: the two errors, their check, and what to refine."""

from functools import partial
from math import comb
from typing import Any

import numpy as np

from ...model.graph import U
from ...results.surrogate import Surrogate
from ...sparse_grid.indices import Index, closure
from ...sparse_grid.polynomials import Array
from ...spatial.discretisation import Context, outer
from ...spatial.quadrature import Accuracy
from ...spatial.space import Space
from ..marking import bulk
from ..method import Estimate, ExhaustedError, Marks, Method, Tolerance, as_index, matrix_bytes
from ..samples import Samples
from . import probes
from .dormant import Dormant
from .mesh_error import SAFETY, Calibration, Pilots
from .mesh_marking import MeshMarker
from .probes import Probes, evaluate, latin_hypercube
from .surpluses import Surpluses

MESH_SHARE = 0.6  # of the tolerance, if both errors need reducing
BULK = 0.6  # Dörfler's fraction for indices
PILOT_MISFIT, PILOT_POINTS = 0.15, 32  # the pilot grid fits the goal this well, or is this large
CHECKS, ROUGH_CHECKS = 8, 64  # random solves before a run may stop
GAP = 2.0  # times the mean misfit at random points is reported, where the margin is not believed
RESOLVED = 0.3  # a margin that adds more than this share of the goal is not believed at all
STALL = 40  # iterations within which the error must halve
MAX_POINTS = 200_000


class Default(Method):
    """A run of the default method."""

    name = "default"
    shares = "mesh", "parameter"
    accuracy = Accuracy()
    duals = False

    def __init__(self, context: Context) -> None:
        super().__init__(context, "leja-pairs")
        self._rough = self.model.is_rough
        self._surpluses, self._dormant = Surpluses(self.grid, self._rough), Dormant(self.grid)
        self._calibration, self._marker = Calibration(), MeshMarker()
        self._pilots: Pilots | None = None
        self._pilot = self.grid
        self._checks = 0  # so far; each draws new points
        self._checked = False  # whether the last one was on the present mesh
        self._errors: list[float] = []

    def start(self, samples: Samples) -> None:
        """Move to a new mesh."""
        if self._pilots is not None:
            self._calibration.archive(self._pilots.changes)
            self._checked = self._checked and not self._pilots.changes
        self.samples, self._pilots = samples, None
        self._surpluses.fresh.clear()

    def estimate(self, tolerance: Tolerance) -> Estimate:
        """Estimate; and if that would end the run, estimate again with nothing taken on trust."""
        self._surpluses.cover(self.grid, self._dormant.awake, self.samples)
        self._dormant.measure(self.samples)
        estimate = self._estimate(tolerance)
        if self._unchecked <= tolerance(estimate.value) and estimate.trusted and self.grid.axes:
            self._surpluses.refresh(self._surpluses.margin, self.samples)
            self._dormant.measure(self.samples, again=True)
            # A resumed run repeats the stored check; any other draws new points.
            self._checks += not (self._checked and self.samples.guesses)
            self._checked = True
            estimate = self._estimate(tolerance)
        return estimate

    def advance(self, tolerance: Tolerance) -> Marks | None:
        """Refine the mesh, the grid or both."""
        assert self._pilots is not None
        self.samples.guesses = {}
        self._errors.append(self._mesh_error + self._parameter_error)
        mesh, parameter, allowed = self._mesh_error, self._parameter_error, tolerance(self._value)
        mesh_target = allowed - min(parameter, (1 - MESH_SHARE) * allowed)
        grid_target = allowed - min(mesh, MESH_SHARE * allowed)
        # Every point is solved again on each mesh, so the grid waits until its error leads.
        refine_mesh = mesh > max(mesh_target, parameter / 10, 3 * self._mesh.noise)
        refine_mesh |= not self._mesh.calibrated
        if parameter > max(grid_target, mesh) or not refine_mesh or not self._resolved:
            self._grow_grid()
        if not refine_mesh:
            return None
        reduction = mesh_target / mesh if self._mesh.calibrated else min(mesh_target / mesh, 0.2)
        return self._marker(self._pilots.enrichment.vertices, self._mesh.by_vertex, reduction)

    def footprint(self, space: Space) -> float:
        """The samples with the margin, and the matrices of both degrees."""
        indices = self._surpluses.upcoming(self.grid, self._dormant.awake)
        if (points := sum(2 ** len(index) for index in indices)) > MAX_POINTS:
            raise ExhaustedError(f"The next step would need more than {MAX_POINTS:,} points.")
        richer = comb(space.degree + 1 + space.level.dim, space.level.dim)
        return 8.0 * space.size_global * points + 1.5 * matrix_bytes(space, richer)

    def memory(self) -> dict[str, Any]:
        """The grids, and all that was learnt on earlier meshes."""
        return {
            "indices": self.grid.indices,
            "solved": self._solved,
            "pilot": self._pilot.indices,
            "surpluses": self._surpluses.memory(),
            "dormant": self._dormant.memory(),
            "calibration": self._calibration.memory(),
            "leaders": self._marker.leaders,
            "checks": self._checks,
            "checked": self._checked,
        }

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        self.grid = self.grid.on(as_index(memory["indices"]))
        self._pilot = self.grid.on(as_index(memory["pilot"]))
        self._surpluses.recall(memory["surpluses"])
        self._dormant.recall(memory["dormant"])
        self._calibration.recall(memory["calibration"])
        self._marker.leaders = memory["leaders"]
        self._checks, self._checked = memory["checks"], memory["checked"]

    def close(self) -> None:
        """Free the richer solver."""
        if self._pilots is not None:
            self._pilots.enrichment.close()

    @property
    def _solved(self) -> list[Index]:
        return [index for index in self._surpluses.indices if index in self._surpluses.fresh]

    def _estimate(self, tolerance: Tolerance) -> Estimate:
        surpluses, dormant = self._surpluses, self._dormant
        self._widen_pilot()
        self._pilots = self._pilots or Pilots(self.samples)
        self._mesh = mesh = self._pilots.measure(
            self._pilot, self._pilot_probes(), self._calibration
        )
        self._value = surpluses.mean + mesh.change[0, 0]

        scale, unresolved = surpluses.scale, np.hypot(surpluses.unresolved, dormant.unresolved)
        self._indicators = np.append(surpluses.indicators(), dormant.indicators(scale, self._rough))
        self._resolved = unresolved <= max(RESOLVED * scale, 1e3 * mesh.noise)
        self._full, self._coefficients = full, coefficients = surpluses.interpolant()
        misfit, gap = self._test(unresolved, tolerance(self._value))
        self._mesh_error = max(mesh.error, SAFETY * self._threshold_shift())
        self._parameter_error = max(self._indicators.sum(), gap)
        self._unchecked = self._mesh_error + self._parameter_error

        goal = coefficients[:, 0].copy()
        for index, rows in self._pilot.rows.items():
            goal[full.rows[index]] += mesh.change[rows, 0]
        names, error = self.model.parameters.names, self._mesh_error + self._parameter_error
        return Estimate(
            float(self._value),
            float(error),
            {"mesh": float(self._mesh_error), "parameter": float(self._parameter_error)},
            trusted=mesh.calibrated and self._resolved and not (self._rough and not scale),
            magnitude=max(scale, mesh.magnitude),
            solved=self._solved,
            surrogate=partial(Surrogate, full.basis, goal, max(unresolved, misfit), names),
            obstacle=self._obstacle(error, scale),
        )

    def _widen_pilot(self) -> None:
        """Add the largest surpluses to the pilot grid, until it follows the goal roughly."""
        surpluses, chosen = self._surpluses, self._pilot.indices
        rest = sorted(
            set(surpluses.indices) - set(chosen), key=lambda i: (surpluses.known[i].norm, i)
        )
        misfits = np.sqrt(np.cumsum([surpluses.known[index].norm ** 2 for index in rest]))
        for index in reversed(
            rest[np.searchsorted(misfits, PILOT_MISFIT * surpluses.scale, "right") :]
        ):
            if sum(2 ** len(i) for i in closure([*chosen, index])) > PILOT_POINTS:
                break
            chosen = closure([*chosen, index])
        if len(chosen) > len(self._pilot.rows):
            self._pilot = self.grid.on(chosen)
        surpluses.refresh(chosen, self.samples)

    def _pilot_probes(self) -> list[Probes]:
        """The first probes, and those of the last two checks, which grow if checks keep failing."""
        if not self.grid.axes:
            return []
        seeds = sorted({0, max(self._checks - 1, 0), self._checks})
        batches = [
            latin_hypercube(self.grid, seed, min(2 ** max(seed - 1, 1), 16)) for seed in seeds
        ]
        for batch in batches:
            batch.solve(self.samples)
        return batches

    def _crowd(self) -> tuple[Probes, Array]:
        """Many points, and the interpolated functionals there."""
        crowd = latin_hypercube(self.grid, self._checks, probes.CROWD)
        return crowd, evaluate(self._full.basis, self._coefficients[:, 1:], crowd)

    def _test(self, unresolved: float, allowed: float) -> tuple[float, float]:
        """The interpolant's L2 misfit at random points, and the error that this proves."""
        self._worst: Probes | None = None
        if not self.grid.axes:
            return 0.0, 0.0
        batch = (
            latin_hypercube(self.grid, self._checks, CHECKS)
            if self._checked
            else self._pilot_probes()[-1]
        )
        if self._rough and self._checked:
            batch = probes.by_branch(self.model, *self._crowd(), ROUGH_CHECKS)
        goals = batch.solve(self.samples)
        gaps = np.abs(goals - evaluate(self._full.basis, self._coefficients[:, 0], batch))
        misfit = float(np.sqrt(batch.weights @ gaps**2))
        # A smooth goal's misfit averages out, unless it exceeds all that the margin has shown.
        if not self._rough and batch.weights @ gaps <= 2 * unresolved + 10 * self._mesh.noise:
            gaps[:] = 0
            # A variable with no effect along its own axis may still act through others.
            known = self._surpluses.known
            silent = [m for m in self._dormant.awake if self._is_silent(m, 0.01 * allowed)]
            if silent and self._checked and len(known) > 2:
                gaps = np.abs(goals - batch.centred(silent, self.grid).solve(self.samples))
        if (gap := GAP * batch.weights @ gaps) > self._indicators.sum():
            self._worst = batch.taking([np.argmax(batch.weights * gaps)])
        return misfit, float(gap)

    def _is_silent(self, variable: int, level: float) -> bool:
        index = ((variable, 1),)
        return index not in self.grid.rows and self._surpluses.known[index].norm < level

    def _threshold_shift(self) -> float:
        """How enrichment moves the mean of a goal that switches on its functionals.

        The few enriched points may all lie on flat parts of such a goal.
        """
        node = self.model.goal.outer
        if not (self.grid.axes and any(switch.depends & U for switch in node.switches)):
            return 0.0
        crowd, coarse = self._crowd()
        richer = coarse + evaluate(self._pilot.basis, self._mesh.change[:, 1:], crowd)
        shifts = outer(node, crowd.y.T, richer.T) - outer(node, crowd.y.T, coarse.T)
        return float(np.abs(np.nan_to_num(shifts)).mean())

    def _grow_grid(self) -> None:
        axes, margin, groups = self.grid.axes, self._surpluses.margin, list(self._dormant.groups)

        def can_grow(index: Index) -> bool:
            return all(axes[m].has(level + 1) for m, level in index)

        indicators = self._indicators * [*map(can_grow, margin), *[True] * len(groups)]
        if indicators.sum() < 0.2 * self._indicators.sum():
            raise ExhaustedError(
                "A variable has all its nodes, and the mean has not settled. The goal has a kink, "
                "a jump or a heavy tail in the parameters: smooth it, or loosen the tolerance."
            )
        marked = bulk(indicators, BULK)
        chosen = [index for index, flag in zip(margin, marked, strict=False) if flag]
        for group, flag in zip(groups, marked[len(margin) :], strict=True):
            if flag:
                self._dormant.split(group)
        if self._worst is not None:
            found = probes.suspects(self._worst, self._full, self._coefficients[:, 0], self.samples)
            for m in found:
                self._dormant.wake(m)
            chosen += [i for i in margin if {m for m, _ in i} <= set(found) and can_grow(i)]
            chosen += [tuple((m, 1) for m in found)]
        self.grid = self.grid.on(closure(self.grid.indices + chosen))

    def _obstacle(self, error: float, scale: float) -> str | None:
        if self._rough and not scale:
            return (
                "The goal is zero at every sample, so its error is unknown. Smooth its threshold."
            )
        if error <= 4 * self._mesh.noise:
            return "The error is down to rounding error, which is above the tolerance."
        if (
            len(self._errors) > STALL
            and min(error, *self._errors[-STALL:]) > min(self._errors[:-STALL]) / 2
        ):
            cause = (
                "unbounded on H1"
                if self._mesh_error > self._parameter_error
                else "not smooth in the parameters"
            )
            return f"The error has not halved in {STALL} iterations. The goal may be {cause}."
        return None
