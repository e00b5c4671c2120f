"""Solve, estimate, mark, refine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from ..elements.space import Space
from ..errors import ExhaustedError, SolveError, memory_reported
from ..meshes.level import Level
from ..meshes.refinement import first_level, oriented, refined, refined_at
from ..model.formulas import first_fault
from ..results.archive import PathError
from ..results.encoding import Resume
from ..results.progress import Progress
from ..results.result import Origin, Record, Result
from ..results.solution import Solution
from ..sparse_grid import SparseGrid
from ..sparse_grid.indices import as_index
from ..spatial.discretisation import Discretisation
from ..spatial.ellipticity import Ellipticity
from ..stochastic.choice import GRID, SAMPLING
from . import checkpoints
from .deadline import Deadline
from .fingerprint import fingerprint
from .method import Estimate, Marks, Method, Tolerance
from .samples import Samples
from .stopping import Budget, verdict

UNFINISHED = "The run had not ended."


@dataclass(frozen=True, eq=False)
class Step:
    """A finished iteration, from which a result can be built later."""

    estimate: Estimate
    grid: SparseGrid
    space: Space
    fields: list[np.ndarray]
    memory: dict[str, Any]


class Loop:
    """One run. Collective over the run's ranks."""

    def __init__(
        self,
        method: Method,
        tolerance: Tolerance,
        budget: Budget,
        progress: Progress,
        callback: Callable[[Record], Any] | None,
        checkpoint: str | PathLike[str] | None,
    ) -> None:
        self.method, self.context, self.model = method, method.context, method.model
        self.tolerance, self.budget, self.progress = tolerance, budget, progress
        self.callback, self.checkpoint = callback, checkpoint
        self.history: list[Record] = []
        self.last: Step | None = None
        self._current: Discretisation | None = None
        self._deadline, self._earlier_seconds = Deadline(self.context.layout, budget), 0.0
        self.context.layout.on_task = progress.bar

    def run(self, complete: Callable[[Result], Result] = lambda result: result) -> Result:
        """Iterate until the tolerance is met or nothing more can be done.

        ``complete`` adds to the last result, before that is stored.
        """
        try:
            with memory_reported():
                self._begin()
                result = complete(self.result(*self._iterate()))
                if self.checkpoint is not None:
                    result.save(self.checkpoint)
            return result
        except (SolveError, PathError) as error:
            if self.model.formulas and isinstance(error, SolveError):
                fault = first_fault(self.model.formulas, self.context.layout.world)
                error.args = (fault + str(error),)
            error.result = self.last and self.result(False, str(error))  # type: ignore[union-attr]
            raise
        except KeyboardInterrupt as interrupt:
            interrupt.result = self.last and self.result(False, "The run was interrupted.")  # type: ignore[attr-defined]
            interrupt.add_note("The last finished iteration is this exception's .result.")
            self.progress.close(interrupt.result)  # type: ignore[attr-defined]
            raise
        finally:
            self.progress.close()
            self._leave_mesh()

    def _iterate(self) -> tuple[bool, str]:
        try:
            while True:
                estimate = self.method.estimate(self.tolerance)
                converged, reason = self._finish_iteration(estimate)
                if reason:
                    return converged, reason
                self._refine(self.method.advance(self.tolerance))
        except ExhaustedError as limit:
            return False, self.context.layout.world.bcast(str(limit))  # each group has a clock
        finally:
            self._deadline.active = False

    def result(self, converged: bool, reason: str) -> Result:
        """The last finished iteration as a result."""
        assert self.last is not None
        step, record, names = self.last, self.history[-1], list(self.model.parameters.names)
        level, sampled = step.space.level, step.estimate.sampled
        solved, copula = step.grid.on(step.estimate.solved), self.model.parameters.copula
        meshes = {"background": level.background} if level.background is not level else {}
        if sampled is None:
            lagrange = (solved.to_spectrum @ solved.to_surplus).tocsr()
            points, tables = copula.to_units(step.grid.points), {}
            solution = Solution(
                step.space.dolfinx, step.fields, solved.basis, lagrange, names, copula
            )
        else:
            points, solution, tables = sampled.points(), sampled.solution(), sampled.tables
            solved = step.grid.on(as_index(step.memory["solved"]))
            meshes |= sampled.meshes
        ancestors, centres = level.ancestors[: level.owned], checkpoints.centres(self.model)
        state = self.method.name, step.memory, self._fingerprint, ancestors, centres
        return Result(
            record.value,
            record.error,
            converged,
            reason,
            list(self.history),
            level.mesh,
            points,
            names,
            step.estimate.surrogate(),
            solution,
            self.context.layout.world,
            Resume(*state, checkpoints.slices(meshes), tables),
            Origin(self.context.with_graphs(), step.space, solved, step.fields),
        )

    def _begin(self) -> None:
        """Check the problem on the first mesh, then move to the checkpoint's if there is one."""
        level, centre = first_level(self.model, self.context.layout), self.method.grid.centre
        self._ellipticity = Ellipticity(self.model, level, centre)
        first, centre = self._enter_mesh(self._space(level)), self.model.parameters.coupled(centre)
        self._fingerprint = fingerprint(first, self.model.parameters.coupled(self.method.anchor))
        stored = checkpoints.open_for(self.checkpoint, self.method, self._fingerprint)
        self._ellipticity.check_range()
        if stored is None:
            if (start := self.method.fitted(self.method.survey(level))) is not level:
                first = self._enter_mesh(self._space(start))
            # A load that happens to balance would hide a singular operator; a random one does not.
            first.system(centre).solve(np.random.default_rng(0).random(first.space.size))
            return
        self.history, self._earlier_seconds = stored.history, stored.history[-1].seconds
        self.method.recall(stored.memory)
        level = stored.level(self.context)
        start = self.method.fitted(self.method.survey(oriented(level, self.context.layout)))
        space = self._enter_mesh(self._space(start)).space
        self.method.samples.resumed = True
        same = space.level.mesh is level.mesh and not stored.is_fitted
        self.method.resume(stored.memory, stored.kept(self.context, space if same else None))

    def _finish_iteration(self, estimate: Estimate) -> tuple[bool, str | None]:
        """Record, store and show an iteration, and say whether and why the run ends here."""
        samples, grid = self.method.samples, self.method.grid
        space, seconds = samples.discretisation.space, self._deadline.seconds()
        self._deadline.finish_iteration(space.size_global)
        count, rule = (estimate.sampled.count, SAMPLING) if estimate.sampled else (len(grid), GRID)
        sizes = space.size_global * count, count, self._earlier_seconds + seconds
        record = Record(estimate.value, estimate.error, *sizes, estimate.parts, rule)
        fields = [samples[key].u for index in estimate.solved for key in grid.block(index).new]
        step = Step(estimate, grid, space, fields, self.method.memory())
        # The first pass after a resume only rebuilds the stored iteration, as a rule.
        repeated = self.last is None and self.history and _agree(record, self.history[-1])
        self.last, self.history = step, self.history + [record] * (not repeated)
        converged, reason = verdict(estimate, self.history, self.tolerance)
        reason = reason or self.budget.spent(len(self.history), seconds)
        if self.checkpoint is not None and not repeated:
            self.result(converged, reason or UNFINISHED).save(self.checkpoint)
        self.progress.row(len(self.history) - 1, self.history[-1])
        if self.callback is not None and not repeated:
            self.callback(replace(record, parts=dict(record.parts)))
        return converged, reason

    def _refine(self, marks: Marks | Level | None) -> None:
        space, layout = self.method.samples.discretisation.space, self.context.layout
        if isinstance(marks, Level):
            space = self._space(self.method.fitted(marks))
        elif marks is not None:
            if (level := refined(space.level.background, marks.edges, layout)) is None:
                raise ExhaustedError(
                    "The marked cells are as small as floating point allows. Loosen the "
                    "tolerance, or move the mesh so that its finest part lies at the origin."
                )
            for vertices in marks.singular_vertices:
                level = refined_at(level, vertices, layout) or level
            space = self._space(self.method.fitted(level))
        self.budget.admit(space, self.method.points, self.method.footprint(space))
        if marks is not None:
            self._deadline.admit_mesh(space.size_global)
            self._enter_mesh(space)

    def _space(self, level: Level) -> Space:
        space = Space(level, self.model.space.ufl_element())
        self.context.layout.require_same(
            checkpoints.digest(level.corners, space.nodes) if self._grouped else None,
            "The groups of ranks hold different meshes, or different partitions of one. Build "
            "the mesh in the same way on each group.",
        )
        return space

    def _enter_mesh(self, space: Space) -> Discretisation:
        self._leave_mesh()
        self._current = Discretisation(self.context, space, self.method.accuracy(space))
        self.method.start(Samples(self._current, self._ellipticity, self.method.duals))
        return self._current

    def _leave_mesh(self) -> None:
        if self._current is not None:
            self.method.close()
            self._current.close()

    @cached_property
    def _grouped(self) -> bool:
        return bool(self.context.layout.across.size > 1)


def _agree(a: Record, b: Record) -> bool:
    slack = 1e-6 * b.error + 1e-12 * abs(b.value)
    same_error = a.error == b.error or abs(a.error - b.error) <= slack
    return a.dofs == b.dofs and same_error and abs(a.value - b.value) <= slack
