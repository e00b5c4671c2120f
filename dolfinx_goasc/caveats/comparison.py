"""The mean change of the goal from the run's problem to one nearby, from two points.

Each cause builds a variant of the problem on the run's last mesh and dofs, so the error of the
discretisation cancels in the difference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from ..assembly.quadrature import Accuracy
from ..errors import SolveError
from ..expressions import graph
from ..model.problem import Problem
from ..results.result import Result
from ..results.surrogate import CHUNK
from ..sparse_grid.basis import draw
from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import Discretisation, System, outer
from .curves import Curves, find_curves

SCORES = 1.0, 0.8, 1.25, 1.6, 2.0  # distances of the two points from the medians, as normal scores
PATTERNS = 8  # of signs, tried at each distance
STEPS = "tanh", "erf", "atan"  # with the branches, what makes a goal flat at most points
DRAWS, WIDTH = 4096, 0.5  # for differences of such a goal's mean: points, standard deviations
REACH = 3.0  # how far a change is extrapolated beyond the pair, in its own half-width
DIGITS = 1e-4  # to which an iterative solver finds a change

Smoothed = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run: its input, and its last discretisation with that one's quadrature."""

    problem: Problem
    forms: Discretisation
    accuracy: Accuracy

    @cached_property
    def curves(self) -> Curves | None:
        """The curves that the first mesh stands for. Collective over the mesh's ranks."""
        return find_curves(self.forms.model)


@dataclass(frozen=True, eq=False)
class Point:
    """The run's problem, solved at one point. Methods are collective over the mesh's ranks.

    Attributes:
        u, functionals: The local field, and the goal's functionals.
        smoothed: For a goal with steps, its mean change under a change of the functionals.
    """

    system: System
    u: Array
    functionals: Array
    smoothed: Smoothed | None

    def change(self, functionals: Array) -> float:
        """How the goal changes if its functionals take these values."""
        if self.smoothed is not None:
            return self.smoothed(functionals - self.functionals)
        forms, y = self.system.discretisation, self.system.y
        return forms.goal(y, functionals) - forms.goal(y, self.functionals)

    def corrected(self, other: System) -> Array:
        """The solution of a nearby system, to first order, with no new factorisation."""
        start = self.u + other.boundary - self.system.boundary
        load = other.residual(start) - self.system.residual(self.u)
        return start + self.system.solve(load, accuracy=DIGITS)


Effect = Callable[[Point], float]
"""A cause's change of the goal at a point."""


class Comparison:
    """The points at which a result's caveats are measured. Collective over the run's ranks."""

    def __init__(self, run: Run, result: Result) -> None:
        self._forms, self._result, self._model = run.forms, result, run.forms.model

    def means(self, effects: Sequence[Effect]) -> tuple[Array, float]:
        """The mean of each effect, infinite if it cannot be solved for; and the goal's size."""
        forms, points = self._forms, self._points()
        means = self._smoothed(points) if self._is_steplike else [None] * len(points)

        def measure(y: Array, smoothed: Smoothed | None) -> list[float]:
            system = forms.system(y)
            u = system.primal()
            point, changes = Point(system, u, forms.functionals(y, u), smoothed), []
            for effect in effects:
                try:
                    changes.append(effect(point))
                except SolveError:
                    changes.append(np.inf)
            # The size of the goal if nothing in it cancelled.
            sizes = forms.space.comm.allreduce(np.abs(forms.by_cell(y, u)).sum(axis=1))
            return [*changes, np.abs(forms.slopes(y, u)) @ sizes + abs(self._result.value)]

        # Every group does the same: the run's clock would stop a shared round of tasks.
        *changes, scale = np.mean(list(map(measure, points, means)), axis=0)
        return np.array(changes), float(scale)

    def _points(self) -> Array:
        """A mirrored pair at which the surrogate has about its mean.

        Any pair at normal scores ±1 gives the mean of linear terms and of squares. The choice
        among them, and of other distances, accounts for products and for heavy tails.
        """
        surrogate, count = self._result.surrogate, len(self._model.parameters)
        if not count:
            return np.empty((1, 0))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (PATTERNS, count))
        distances = np.repeat(SCORES[: 1 if self._is_steplike else None], PATTERNS)
        scores = distances[:, None] * np.resize(signs, (len(distances), count))
        laws, t = self._model.parameters.laws, np.vstack([scores, -scores])
        by_law = {law: [m for m, other in enumerate(laws) if other is law] for law in set(laws)}
        for law, columns in by_law.items():
            t[:, columns] = law.from_scores(t[:, columns])
        values = surrogate._coefficients @ surrogate._basis.at_reference(t)
        misfit = np.abs(values.reshape(2, -1).mean(axis=0) - surrogate.mean())
        spread = np.sqrt(surrogate.variance()) + 1e-9 * abs(surrogate.mean()) or 1.0
        cost = misfit / spread + 0.1 * np.abs(np.log(distances))
        pair = t.reshape(2, -1, count)[:, np.argmin(cost.round(6))]
        for law, columns in by_law.items():
            pair[:, columns] = law.to_units(pair[:, columns])
        return pair

    @cached_property
    def _is_steplike(self) -> bool:
        node = self._model.goal.outer
        steps = [*node.switches, *(n for n in graph.walk([node]) if n.op in STEPS)]
        return len(self._model.parameters) > 0 and any(n.depends & graph.U for n in steps)

    def _smoothed(self, pair: Array) -> Sequence[Smoothed | None]:
        """For a goal such as a probability: how its mean at many points follows the functionals.

        Their changes at the two points of the pair are interpolated linearly in their values.
        """
        assert self._result._origin is not None
        grid, fields, model = self._result._origin.grid, self._result.solution._fields, self._model
        solved = [self._forms.functionals(y, u) for y, u in zip(grid.points, fields, strict=True)]
        # A Latin hypercube, since differences of counts are noisy.
        scores, rng = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS), np.random.default_rng(0)
        y = np.array([draw(law, rng.permutation(scores)) for law in model.parameters.laws])
        coefficients = grid.coefficients(np.array(solved))
        blocks = np.array_split(y.T, 1 + DRAWS * len(grid) // CHUNK)
        values = np.hstack([coefficients.T @ grid.basis(block) for block in blocks])
        low, high = np.quantile(values, special.ndtr([-1, 1]), axis=1)
        widths = WIDTH * (high - low) / 2 + 1e-6 * np.abs(values).max(axis=1) + 1e-300

        first, second = grid.basis(pair).T @ coefficients
        axis, offsets = (first - second) / 2 / widths, (values.T - (first + second) / 2) / widths
        along = np.clip(offsets @ axis / (axis @ axis + WIDTH), -REACH, REACH)

        def mean(shifts: Array) -> float:
            return float(np.nanmean(outer(model.goal.outer, y, values + shifts)))

        def change(shares: Array, step: Array) -> float:
            if not (size := np.max(np.abs(step) / widths)):
                return 0.0
            wide = step[:, None] / size
            slope = (mean(wide * shares / 2) - mean(-wide * shares / 2)) * size
            return float(slope + (mean(wide) - 2 * mean(0 * wide) + mean(-wide)) * size**2 / 2)

        return [partial(change, 1 + along), partial(change, 1 - along)]
