"""Solve, estimate, mark, refine."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial, reduce
from os import PathLike
from typing import Any

import numpy as np

from ..bases.relatives import with_nodes
from ..elements.space import Space
from ..errors import ExhaustedError, SolveError, attach_result, memory_reported
from ..meshes.level import Level
from ..meshes.refinement import first_level, given_level, oriented, refined, refined_at, regrouped
from ..model.formulas import first_fault
from ..parallel import lasting
from ..results.encoding import Resume, copied_arrays
from ..results.origin import beyond_bounds, packable
from ..results.packing import FOR_A_RESULT, FOR_A_RUN, make_room
from ..results.progress import Progress
from ..results.result import Record, Result, save_together
from ..spatial.balance import Balance
from ..spatial.branch import Branch
from ..spatial.discretisation import Context, Discretisation
from ..spatial.ellipticity import Ellipticity
from ..stochastic.choice import GRID
from . import checkpoints, placement
from .deadline import Deadline
from .fingerprint import fingerprint
from .first_solution import find_branch, keep_seed
from .goal_run import Fields, GoalRun, interpolated
from .method import Estimate, Marks
from .samples import Sample, Samples
from .stopping import Budget

UNFINISHED = "The run had not ended."
PATIENCE = 1000  # solves on one mesh, after which the goals that need a finer one wait no longer


class Loop:
    """One run, of one or more goals on one mesh. Collective over the run's ranks.

    With ``regroups``, it chooses on how many ranks each mesh lies.

    Attributes:
        method: The first goal's, which speaks for all on what concerns the mesh alone.
        forms: The discretisation on the present mesh.
    """

    forms: Discretisation

    def __init__(
        self,
        context: Context,
        goals: Sequence[GoalRun],
        budget: Budget,
        progress: Progress,
        callback: Callable[[Record], Any] | None,
        checkpoint: str | PathLike[str] | None,
        regroups: bool,
    ) -> None:
        self.context = context
        self.model = context.model
        self.goals = goals
        self.method = goals[0].method
        self.budget = budget
        self.progress = progress
        self.callback = callback
        self.checkpoint = checkpoint
        self._regroups = regroups
        self._fields: Fields | None = None  # of the last finished iteration
        show = partial(_show_search, progress, context.branch)
        self._deadline = Deadline(context.layout, budget, self.model.is_nonlinear, show)
        self._earlier_seconds = 0.0
        self.balance = Balance(context.model)
        context.layout.on_task = progress.bar

    def run(
        self, complete: Callable[[GoalRun, Result], Result], present: Callable[[list[Result]], Any]
    ) -> list[Result]:
        """Iterate until each goal has met its tolerance, or nothing more can be done for it.

        ``complete`` adds to a last result, before that is stored. ``present`` gives results the
        shape in which an exception carries them.
        """
        try:
            with memory_reported(), self._first_result_needed():
                self._begin()
                self._iterate()
                self.balance.check(self.forms)
                results = list(map(complete, self.goals, self.results()))
                if self.checkpoint is not None:
                    save_together(results, self.checkpoint)
            return results
        except BaseException as error:
            results = self._salvaged(error)
            attach_result(error, present(results) if results else None)
            if results and not isinstance(error, SolveError):
                error.add_note("The last finished iteration is this exception's .result.")
            if isinstance(error, KeyboardInterrupt):
                self.progress.close(results)
            raise
        finally:
            self.progress.close()
            self._leave_mesh()

    def _iterate(self) -> None:
        try:
            while self._open:
                due = [goal for goal in self._open if goal.marks is None]
                if estimates := self._estimates(due):
                    self._finish_iteration(estimates)
                make_room(self.context.layout.world, FOR_A_RUN)
                for goal in (goal for goal in due if goal.reason is None):
                    with self._limited([goal]):
                        goal.marks = goal.method.advance(goal.tolerance)
                self._refine()
            with suppress(ExhaustedError):  # the fields of the samples then stay
                self._interpolate_fields()
        finally:
            self._deadline.active = False

    def _estimates(self, due: list[GoalRun]) -> dict[GoalRun, Estimate]:
        """The estimates of those goals that meet no limit on the way."""
        estimates = {}
        for goal in due:
            with self._limited([goal]):
                estimates[goal] = goal.method.estimate(goal.tolerance)
        return estimates

    @contextmanager
    def _limited(self, goals: Sequence[GoalRun]) -> Iterator[None]:
        """A limit that the block meets ends these goals at their last iteration, and no others."""
        try:
            yield
        except ExhaustedError as limit:
            if any(goal.last is None for goal in goals):
                raise
            reason = self.context.layout.world.bcast(str(limit))  # each group has a clock
            for goal in goals:
                goal.reason = goal.reason or reason

    @contextmanager
    def _first_result_needed(self) -> Iterator[None]:
        """A limit that is met before there is a result leaves nothing to return."""
        try:
            yield
        except ExhaustedError as limit:
            raise SolveError(str(limit)) from None

    def _salvaged(self, error: BaseException) -> list[Result]:
        """The last finished iteration after an error; nothing if there is none to be had."""
        layout = self.context.layout
        # A result needs all ranks, and the error may have been raised on one alone.
        if not layout.all_arrive():
            return []
        if self.model.formulas and isinstance(error, SolveError):
            error.args = (first_fault(self.model.formulas, layout.world) + str(error),)
        if self._fields is None:
            return []
        if isinstance(error, KeyboardInterrupt):
            reason = "The run was interrupted."
        elif isinstance(error, SolveError | OSError):
            reason = str(error)
        else:
            reason = f"The run was ended by {error!r}."
        try:
            make_room(layout.world, FOR_A_RESULT)
            return self.results(reason)
        except Exception as second:  # such as no memory again: the first error says more
            error.add_note(f"The last result could not be built: {second!r}")
            return []

    def results(self, failure: str | None = None) -> list[Result]:
        """The last finished iteration. A ``failure`` is the reason of each goal that was open."""
        assert self._fields is not None
        space = self._fields.space
        layout = self.context.layout
        common = self._common
        level, solution = placement.handed_over(self._fields, layout)
        background = space.level.background
        meshes = {"background": background} if background is not space.level else {}
        resume = Resume(
            method=self.method.name,
            memory={},
            fingerprint=self._fingerprint,
            ancestors=level.ancestors[: level.owned],
            first_centres=checkpoints.centres(self.model),
            meshes=checkpoints.slices(meshes | common.meshes),
            tables=common.tables,
            straight=copied_arrays(level.mesh),
        )
        world = lasting(layout.world)
        origins = [goal.origin(space, with_fields=level is space.level) for goal in self.goals]
        packable_origins = packable(origins, self.model, world)
        results = []
        for number, goal in enumerate(self.goals):
            step = goal.last
            record = goal.history[-1]
            assert step is not None
            ended = goal.reason is not None and not (failure and len(self.goals) == 1)
            memory = step.memory | {"common": common.memory, "rests": goal.rests}
            reason = (goal.reason if ended else failure) or UNFINISHED
            if step.lacks and not goal.converged:
                reason += f" {step.lacks}"
            result = Result(
                value=record.value,
                error=record.error,
                converged=goal.converged and ended,
                reason=reason,
                history=list(goal.history),
                points=step.points(),
                names=list(self.model.parameters.names),
                surrogate=step.surrogate(),
                solution=solution,
                solves=layout.solves,
                _comm=world,
                _resume=replace(resume, memory=memory),
                _statistic=goal.method.model.goal.statistic,
                _split=self.model.restatement.split,
                _origins=packable_origins,
                _number=number,
                _beyond_bounds=beyond_bounds(self.model),
            )
            results.append(result)
        return results

    @property
    def _open(self) -> list[GoalRun]:
        return [goal for goal in self.goals if goal.reason is None]

    def _begin(self) -> None:
        """Check the problem on the first mesh, then move to the checkpoint's if there is one."""
        model = self.model
        layout = self.context.layout
        centre = self.method.grid.centre
        degree = self.context.degree or model.degree
        if self._regroups:
            layout.arrange(self._group_size(self._space(given_level(model), degree), 1))
        level = first_level(model, layout)
        self._ellipticity = Ellipticity(model, level, centre)
        first = self._enter_mesh(self._space(level, model.degree))
        self._fingerprint = fingerprint(first, model.parameters.coupled(self.method.anchor))
        with layout.arranged(layout.given):
            stored = checkpoints.open_for(self.checkpoint, self.goals, self._fingerprint)
        self._ellipticity.check_range()
        self.context.branch.centre = centre = model.parameters.coupled(centre)
        if stored is not None and not model.is_nonlinear:
            return self._resume(stored)
        start = self._surveyed(level)
        if start is not level or degree != model.degree:
            self._enter_mesh(self._placed(self._space(start, degree)))
        with self._deadline.search():
            around = find_branch(self.forms, self._halve_mesh) if model.is_nonlinear else None
        if stored is not None:
            return self._resume(stored)
        self.forms.system(centre, around).require_regular()
        self.balance.check(self.forms)

    def _surveyed(self, level: Level) -> Level:
        """The first mesh to solve on, given the user's or a checkpoint's."""
        with self._deadline.search():
            level = self.method.survey(level)
        return self.method.fitted(level)

    def _halve_mesh(self) -> Discretisation:
        space = self.forms.space
        level = refined(space.level.background, np.ones(1, dtype=bool), self.context.layout)
        return self._enter_mesh(self._space(self.method.fitted(level or space.level), space.degree))

    def _resume(self, stored: checkpoints.Stored) -> None:
        """Build the stored mesh where the user's lies, and move it if it should lie elsewhere."""
        context = self.context
        layout = self.context.layout
        least = self.context.layout.group.size
        stored.recall(self.goals)
        layout.solves = stored.headers[0]["solves"]
        degree = context.degree or stored.degree
        self._earlier_seconds = self.goals[0].history[-1].seconds
        with layout.arranged(layout.given):
            level = stored.level(context)
            home = self._space(oriented(level, layout), degree)
        layout.arrange(self._group_size(home, least))
        space = home
        carry = None
        has_nodes = with_nodes(element := home.dolfinx.ufl_element()) == element
        if layout.group.size != layout.given:
            space, carry = placement.moved(home, layout)
        start = self._surveyed(space.level)
        same = start.mesh is space.level.mesh and home.level is level and degree == stored.degree
        self._enter_mesh(self._space(start, degree))
        usable = same and stored.holds_samples and not stored.is_fitted and has_nodes
        kept = stored.kept(context, home if usable else None)
        kept = replace(kept, other_degree=degree != stored.degree)
        if carry and kept.fields:
            kept = replace(kept, fields=list(map(carry, kept.fields)))
        for goal in self._open:
            goal.method.samples.resumed = True
            goal.method.resume(stored.memory(self.goals.index(goal)), kept)

    def _finish_iteration(self, estimates: dict[GoalRun, Estimate]) -> None:
        """Record, store and show an iteration, and end the goals that it settles."""
        space = self.forms.space
        seconds = self._deadline.seconds()
        self._deadline.finish_iteration(space.size_global)
        now = self._earlier_seconds + seconds
        common = self.method.common()
        records = {goal: goal.record(estimate, now) for goal, estimate in estimates.items()}
        # The first pass after a resume only rebuilds the stored iteration, as a rule.
        repeated = self._fields is None and all(
            goal.history and _agree(record, goal.history[-1], estimates[goal].iterative)
            for goal, record in records.items()
        )
        for goal in self.goals:
            if goal in estimates:
                goal.history = goal.history + [records[goal]] * (not repeated)
                goal.finish(estimates[goal])
            elif not repeated:
                goal.rest(now, space)
            goal.reason = goal.reason or self.budget.spent(len(goal.history), seconds)
        # An interpolant is more exact than the sums of a few samples.
        ranked = sorted(
            self.goals, key=lambda g: -g.history[-1].points * (g.history[-1].rule == GRID)
        )
        fields = (goal.last.fields for goal in ranked if goal.last and goal.last.fields)
        self._fields = next(own for own in fields if own.space is space)
        self._common = common
        if self.checkpoint is not None and not repeated:
            save_together(self.results(), self.checkpoint)
        for goal in estimates:
            self.progress.row(len(goal.history) - 1, goal.history[-1])
        for goal in self.goals if self.callback is not None and not repeated else ():
            self.callback(replace(goal.history[-1], parts=dict(goal.history[-1].parts)))  # type: ignore[misc]

    def _interpolate_fields(self) -> None:
        """If only sampling has met the last mesh, solve a resting goal's grid there."""
        on_grid = [goal for goal in self.goals if goal.history[-1].rule == GRID and goal.converged]
        assert self._fields is not None
        if self._fields.space is not self.forms.space:  # no goal has finished on the present mesh
            return
        if on_grid and not any(goal.last and goal.last.fields for goal in on_grid):
            grid = max((goal.method.grid for goal in on_grid), key=len)
            samples = Samples(self.forms, self._ellipticity, False, self._known)
            samples.solve(dict(zip(grid.keys, grid.points, strict=True)))
            self._fields = interpolated(samples, grid)

    def _refine(self) -> None:
        """Go to the next mesh, unless some goal needs only points and can end on this one."""
        layout = self.context.layout
        while askers := [goal for goal in self._open if goal.marks is not None]:
            if len(askers) < len(self._open) and layout.solves < self._solves + PATIENCE:
                break
            group_size = layout.group.size
            with self._limited(askers):
                space = self._placed(self._next_space([goal.marks for goal in askers]))
                self._admit(space)
                if all(goal.reason is None for goal in askers):
                    self._deadline.admit_mesh(space.size_global)
                    if self.model.is_nonlinear:
                        keep_seed(self.forms)
                    self._enter_mesh(space)
                    return
            layout.arrange(group_size)  # those that are left may do with a smaller mesh
        self._admit(self.forms.space)

    def _admit(self, space: Space) -> None:
        """End each goal whose next iteration would not fit on this space."""
        for goal in self._open:
            with self._limited([goal]):
                self.budget.admit(space, goal.method.points, goal.method.footprint(space))

    def _next_space(self, asked: Sequence[Marks | Level | None]) -> Space:
        space = self.forms.space
        layout = self.context.layout
        if levels := [own for own in asked if isinstance(own, Level)]:
            return self._space(self.method.fitted(levels[0]), space.degree)
        marks = reduce(Marks.joined, [own for own in asked if isinstance(own, Marks)])
        if marks.degree:
            return self._space(space.level, space.degree + 1)
        if (level := refined(space.level.background, marks.edges, layout)) is None:
            raise ExhaustedError(
                "The marked cells are as small as floating point allows. Loosen the "
                "tolerance, or move the mesh so that its finest part lies at the origin."
            )
        for vertices in marks.singular_vertices:
            level = refined_at(level, vertices, layout) or level
        return self._space(self.method.fitted(level), space.degree)

    def _needs(self, space: Space) -> tuple[int, float]:
        """The points of the next iteration, and its bytes on one group."""
        points = 1
        footprint = 0.0
        for goal in self._open or self.goals:
            with self._limited([goal]):
                footprint = max(footprint, goal.method.footprint(space))
                points = max(points, goal.method.points)
        return points, footprint

    def _group_size(self, space: Space, least: int) -> int:
        if not self._regroups:
            return self.context.layout.given
        points, footprint = self._needs(space)
        room = footprint / self.budget.max_bytes
        return placement.group_size(self.context.layout, least, space, points, room)

    def _placed(self, space: Space) -> Space:
        """The space, on larger groups if it has outgrown the present ones."""
        layout = self.context.layout
        if (size := self._group_size(space, layout.group.size)) == layout.group.size:
            return space
        layout.arrange(size)
        level = self.method.fitted(regrouped(space.level.background, layout))
        return self._space(level, space.degree)

    def _space(self, level: Level, degree: int) -> Space:
        space = Space(level, self.model.element(degree))
        layout = self.context.layout
        layout.require_same(
            checkpoints.digest(level.corners, space.nodes) if layout.across.size > 1 else None,
            "The groups of ranks hold different meshes, or different partitions of one. Build "
            "the mesh in the same way on each group.",
        )
        return space

    def _enter_mesh(self, space: Space) -> Discretisation:
        self._leave_mesh()
        self.forms = Discretisation(self.context, space, self.method.accuracy(space))
        self._known: dict[bytes, Sample] = {}
        self._solves = self.context.layout.solves
        for goal in self._open:
            method = goal.method
            goal.marks = None
            forms = self.forms.asking(method.context)
            method.start(Samples(forms, self._ellipticity, method.duals, self._known))
        return self.forms

    def _leave_mesh(self) -> None:
        if "forms" in vars(self):
            self.method.close()
            self.forms.close()


def _show_search(progress: Progress, branch: Branch, seconds: float) -> None:
    if branch.steps:
        progress.search(f"Seeking the first solution: Newton step {branch.steps}", seconds)
    else:
        progress.search("Preparing the first solve", seconds)


def _agree(a: Record, b: Record, iterative: bool) -> bool:
    slack = (0.1 if iterative else 1e-6) * b.error + 1e-12 * abs(b.value)
    same_error = a.error == b.error or abs(a.error - b.error) <= slack
    return a.dofs == b.dofs and same_error and abs(a.value - b.value) <= slack
