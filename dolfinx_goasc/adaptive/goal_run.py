"""One goal's part in a run: its method, its history, and its last finished iteration."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from ..elements.space import Space
from ..meshes.level import Level
from ..parallel import Scattered
from ..results.origin import Origin
from ..results.result import Record
from ..results.solution import Solution
from ..results.surrogate import Surrogate
from ..sparse_grid import SparseGrid
from ..sparse_grid.indices import as_index
from ..sparse_grid.polynomials import Array
from ..stochastic.choice import GRID, SAMPLING
from .method import Estimate, Marks, Method, Tolerance
from .samples import Samples
from .stopping import verdict


@dataclass(frozen=True, eq=False)
class Fields:
    """The solution on one space, which is built on demand; and any fields at a grid's points."""

    space: Space
    solution: Callable[[], Solution]
    at_grid: Scattered


@dataclass(frozen=True, eq=False)
class Step:
    """A finished iteration, from which a result can be built later.

    Attributes:
        grid: The indices that were solved.
        fields: ``None`` once the run has left this iteration's mesh behind.
        lacks: As in its ``Estimate``.
    """

    surrogate: Callable[[], Surrogate]
    points: Callable[[], Array]
    grid: SparseGrid
    memory: dict[str, Any]
    fields: Fields | None
    lacks: str | None = None


@dataclass(eq=False)
class GoalRun:
    """A goal is open until it has a reason to end. It then rests while the others go on.

    Attributes:
        rests: Whether it had no part in the last iteration.
        marks: What it asks of the mesh. It rests until that is done.
    """

    name: str | None
    method: Method
    tolerance: Tolerance
    history: list[Record] = field(default_factory=list)
    last: Step | None = None
    converged: bool = False
    rests: bool = False
    marks: Marks | Level | None = None
    reason: str | None = None

    def record(self, estimate: Estimate, seconds: float) -> Record:
        """The history's row for an estimate."""
        space = self.method.samples.discretisation.space
        sampled = estimate.sampled
        count, rule = (sampled.count, SAMPLING) if sampled else (len(self.method.grid), GRID)
        sizes = space.size_global * count, count, seconds
        return Record(
            estimate.value, estimate.error, *sizes, estimate.parts, rule, self.name, space.degree
        )

    def finish(self, estimate: Estimate) -> None:
        """Keep an iteration whose record is in the history, and see whether it ends the goal."""
        method = self.method
        memory = self.method.memory()
        self.rests = False
        if (sampled := estimate.sampled) is None:
            grid = method.grid.on(estimate.solved)
            copula = method.model.parameters.copula
            points: Callable[[], Array] = partial(_points, method.grid, copula.to_units)
            fields = interpolated(method.samples, grid)
        else:
            grid = solved_grid(method, memory)
            points = sampled.points
            space = method.samples.discretisation.space
            fields = Fields(space, sampled.solution, method.samples.fields([()]))
        self.last = Step(
            surrogate=cache(estimate.surrogate),
            points=cache(points),
            grid=grid,
            memory=memory,
            fields=fields,
            lacks=estimate.lacks,
        )
        statistic = method.model.goal.statistic
        self.converged, self.reason = verdict(estimate, self.history, self.tolerance, statistic)

    def origin(self, space: Space, with_fields: bool) -> Origin:
        """What its result keeps of the run, which ends on this space. Collective over the run."""
        assert self.last is not None
        fields = self.last.fields
        at_grid = fields.at_grid.whole if with_fields and fields and fields.space is space else []
        return Origin(self.method.context.with_graphs(), space, self.last.grid, at_grid)

    def rest(self, seconds: float, space: Space) -> None:
        """Repeat the last record, and let go of the fields if they lie on another space."""
        assert self.last is not None
        self.rests = True
        self.history = [*self.history, replace(self.history[-1], seconds=seconds)]
        if self.last.fields is not None and self.last.fields.space is not space:
            self.last = replace(self.last, fields=None)
            self.method.samples.clear()
            self.method.samples.known.clear()


def solved_grid(method: Method, memory: dict[str, Any]) -> SparseGrid:
    """The last indices that a method has solved; the centre, if it keeps no list."""
    return method.grid.on(as_index(memory.get("solved", [()])))


def interpolated(samples: Samples, grid: SparseGrid) -> Fields:
    """The interpolant of the fields at a grid's points, which must be solved."""
    forms = samples.discretisation
    fields = samples.fields(grid.keys)
    space = forms.space
    parameters = forms.model.parameters

    def solution() -> Solution:
        lagrange = (grid.to_spectrum @ grid.to_surplus).tocsr()
        names = list(parameters.names)
        scattered: Any = fields  # until the run hands them over
        return Solution(space.dolfinx, scattered, grid.basis, lagrange, names, parameters.copula)

    return Fields(space, solution, fields)


def _points(grid: SparseGrid, to_units: Callable[[Array], Array]) -> Array:
    return to_units(grid.points)
