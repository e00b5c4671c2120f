"""The single points that are solved at one resolution, and a goal's values at them."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...equations.protocols import Discrete, Goal, Parameters
from ...errors import SolveError
from ...parallel import Scattered
from ...sparse_grid.grid import Block, SparseGrid
from .workers import Workers


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    """One solved point.

    Attributes:
        y: The point, in the equation's variables.
        state: ``None`` on all but the group that solved it.
        sketch: That of the state.
    """

    y: Array
    state: Array | None
    functionals: Array
    sketch: Array


class Solutions:
    """What any goal has solved at one resolution. One group solves a point, and tells all.

    Its methods are collective over the run's ranks.
    """

    def __init__(self, discrete: Discrete, workers: Workers) -> None:
        self.across = workers.layout.across
        self._discrete = discrete
        self._workers = workers
        self._known: dict[bytes, Solved] = {}

    def at(self, y: Array) -> list[Solved]:
        """The solutions at (n, M) points. Those that are new are solved in batches."""
        names = [point.tobytes() for point in y]
        new = {name: p for name, p in zip(names, y, strict=True) if name not in self._known}
        if new:
            self._solve(np.array(list(new.values())))
        return [self._known[name] for name in names]

    def restore(self, y: Array, states: Sequence[Array]) -> None:
        """Take up the states at (n, M) points, which every group has."""
        discrete = self._discrete

        def evaluate(k: int) -> tuple[Array, Array]:
            return discrete.functionals(y[k], states[k]), discrete.sketch(states[k])

        for k, (functionals, sketch) in enumerate(self._workers.map(evaluate, range(len(y)))):
            solved = Solved(y=y[k], state=states[k], functionals=functionals, sketch=sketch)
            self._known[y[k].tobytes()] = solved

    def _solve(self, y: Array) -> None:
        discrete = self._discrete
        workers = self._workers
        rtol = workers.rtol()
        states: dict[int, Array] = {}  # these stay with their group

        def solve(rows: np.ndarray) -> list[tuple[Array, Array]]:
            batch, functionals = discrete.solve(y[rows], rtol)
            states.update(zip(rows.tolist(), batch, strict=True))
            return list(zip(functionals, map(discrete.sketch, batch), strict=True))

        size = discrete.cost().batch
        batches = workers.batches(solve, len(y), size, discrete.resolution.ranks, "samples")
        for k, (functionals, sketch) in enumerate(pair for batch in batches for pair in batch):
            solved = Solved(y=y[k], state=states.get(k), functionals=functionals, sketch=sketch)
            self._known[y[k].tobytes()] = solved
        workers.solves += len(y)


class Samples:
    """A goal at one resolution, as an ``Integrand``. Collective over the run's ranks.

    Args:
        solutions: Those of all goals.
        goal, parameters: The goal, and the variables that it takes.
        function: If it is given, the integrand is this function of the goal.
    """

    def __init__(
        self,
        solutions: Solutions,
        goal: Goal,
        parameters: Parameters,
        function: Callable[[Array], Array] | None = None,
    ) -> None:
        self._solutions = solutions
        self._goal = goal
        self._parameters = parameters
        self._function = function
        self._solved: dict[Hashable, Solved] = {}
        self._outputs: dict[Hashable, Array] = {}

    def __getitem__(self, key: Hashable) -> Solved:
        """A solved point."""
        return self._solved[key]

    def solve(self, points: Mapping[Any, Array]) -> None:
        """Add the missing points of the independent variables."""
        keys = [key for key in points if key not in self._solved]
        if not keys:
            return
        y = self._parameters.copula.to_units(np.array([points[key] for key in keys]))
        solved = self._solutions.at(y)
        functionals = np.array([point.functionals for point in solved])
        values = goal_values(self._goal, self._parameters, y, functionals)
        self._solved.update(zip(keys, solved, strict=True))
        self._outputs.update(zip(keys, np.column_stack([values, functionals]), strict=True))

    def solve_grid(self, grid: SparseGrid) -> None:
        """Add the missing points of a grid."""
        if not all(key in self._solved for key in grid.keys):
            self.solve(dict(zip(grid.keys, grid.points, strict=True)))

    def restore(self, grid: SparseGrid, states: Sequence[Array]) -> None:
        """Take up a checkpoint's states at a grid's points."""
        self._solutions.restore(self._parameters.copula.to_units(grid.points), states)
        self.solve_grid(grid)

    def outputs(self, keys: Iterable[Hashable]) -> Array:
        """The (keys, 1 + functionals) values: the integrand, and then the functionals."""
        outputs = np.array([self._outputs[key] for key in keys])
        if self._function is not None:
            outputs[..., :1] = self._function(outputs[..., :1])
        return outputs

    def states(self, keys: Iterable[Hashable]) -> Scattered:
        """The states at solved points."""
        return Scattered(self._solutions.across, [self._solved[key].state for key in keys])

    def field_shares(self, blocks: Sequence[Block]) -> list[float]:
        """About the norm of what each block adds to the state, over the centre's; at most 1."""
        squares = [np.sum(self[()].sketch ** 2)]
        for block in blocks:
            fields = block.to_surplus @ [self[key].sketch for key in block.tensor]
            squares.append(np.sum((block.to_spectrum.T @ block.to_spectrum) * (fields @ fields.T)))
        centre, *norms = np.sqrt(np.abs(squares))
        return [float(norm / max(centre, norm)) if norm else 0.0 for norm in norms]


def goal_values(goal: Goal, parameters: Parameters, y: Array, functionals: Array) -> Array:
    """A goal at (n, M) points with (n, K) functionals.

    Raises:
        SolveError: If it is not finite at one of them.
    """
    values = np.broadcast_to(np.asarray(goal.outer(y.T, functionals.T), dtype=float), len(y))
    for point in y[~np.isfinite(values)]:
        where = f" at {parameters.describe(point)}" if len(point) else ""
        raise SolveError(f"The goal is not finite{where}. Check its roots, logs and quotients.")
    return values
