"""The change of the run's value from its problem to one nearby, from two points or a few.

Each cause builds a variant of the problem on the run's last mesh and dofs, so the error of the
discretisation cancels in the difference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from ..assembly.quadrature import Accuracy
from ..errors import SolveError
from ..model.problem import Statement
from ..results.result import Result
from ..spatial.discretisation import Discretisation
from ..spatial.system import System
from ..stochastic.influence import Influence
from .curves import Curves, find_curves
from .step_goals import MeanChange, has_steps, mean_changes

PAIR_SCORES = 1.0, 0.8, 1.25, 1.6, 2.0  # normal scores of the two points that are tried
SIGN_PATTERNS = 8  # tried at each score
SOLVER_RTOL = 1e-4  # to which an iterative solver finds a change: a caveat needs one digit


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run: its input, and its last discretisation with that one's quadrature."""

    problem: Statement
    forms: Discretisation
    accuracy: Accuracy

    @cached_property
    def curves(self) -> Curves | None:
        """The curves that the first mesh stands for. Collective over the mesh's ranks."""
        return None if self.forms.model.restatement.is_curved else find_curves(self.forms.model)


@dataclass(frozen=True, eq=False)
class SolvedPoint:
    """The run's problem, solved at one point. Methods are collective over the mesh's ranks.

    Attributes:
        u, functionals: The local field, and the goal's functionals.
        mean_change: For a statistic or a goal with steps, how it follows the functionals.
    """

    system: System
    u: Array
    functionals: Array
    mean_change: MeanChange | None

    @property
    def reaction(self) -> Array:
        """The load whose product with a change of the Dirichlet values is that of the goal."""
        system = self.system
        forms = self.system.forms
        load = forms.goal_derivative(system.y, self.u) - system.times(system.dual(self.u), True)
        return np.where(forms.constraints.fixed, load, 0)

    def change(self, functionals: Array) -> float:
        """How the goal changes if its functionals take these values."""
        if self.mean_change is not None:
            return self.mean_change(functionals - self.functionals)
        forms = self.system.forms
        y = self.system.y
        return forms.goal(y, functionals) - forms.goal(y, self.functionals)

    def corrected(self, other: System, start: Array | None = None) -> Array:
        """The solution of a nearby system, with no new factorisation.

        It is right to first order, or to one order more than a ``start`` from an earlier call.
        """
        start = self.u + other.boundary - self.system.boundary if start is None else start
        load = other.residual(start) - self.system.residual(self.u)
        return start + self.system.solve(load, rtol=SOLVER_RTOL)


Effect = Callable[[SolvedPoint], float]
"""A cause's change of the goal at a point."""


class Comparison:
    """The points at which a result's caveats are measured. Collective over the run's ranks.

    Attributes:
        failures: Why an effect could not be solved for.
    """

    def __init__(self, run: Run, result: Result, influence: Influence | None) -> None:
        self._forms = run.forms
        self._result = result
        self._model = run.forms.model
        self._has_steps = has_steps(self._model)
        self._influence = influence
        self.failures: dict[Effect, SolveError] = {}

    def means(self, effects: Sequence[Effect]) -> tuple[Array, float]:
        """The mean of each effect, infinite if it cannot be solved for; and the goal's size."""
        means: Sequence[MeanChange | None]
        if (influence := self._influence) is None:
            x = self._mirrored_pair()
            views = [self._forms] * len(x)
            weights = np.full(len(x), 1 / len(x))
            means = [None] * len(x)
            if self._has_steps:
                means = mean_changes(self._forms, self._result, x)
        else:
            x = influence.points
            weights = influence.weights
            views = [self._forms.for_goal(self._model.goal.linear(s)) for s in influence.slopes]
            means = [partial(influence.change, k) for k in range(len(x))]

        def measure(forms: Discretisation, y: Array, mean_change: MeanChange | None) -> list[float]:
            system, u = forms.solved(y)
            point = SolvedPoint(system, u, forms.functionals(y, u), mean_change)
            changes = []
            for effect in effects:
                try:
                    changes.append(effect(point))
                except SolveError as error:
                    self.failures[effect] = error.with_traceback(None)
                    changes.append(np.inf)
            # The size of the goal if nothing in it cancelled.
            sizes = forms.space.comm.allreduce(np.abs(forms.by_cell(y, u)).sum(axis=1))
            return [*changes, np.abs(forms.slopes(y, u)) @ sizes]

        # Every group does the same: the run's clock would stop a shared round of tasks.
        rows = list(map(measure, views, self._model.parameters.coupled(x), means))
        *changes, scale = weights @ np.array(rows)
        return np.array(changes), float(scale + abs(self._result.value))

    def _mirrored_pair(self) -> Array:
        """A mirrored pair of the independent variables, at which the surrogate has about its mean.

        Any pair at normal scores ±1 gives the mean of linear terms and of squares. The choice
        among them, and of other distances, accounts for products and for heavy tails.
        """
        surrogate = self._result.surrogate
        count = len(self._model.parameters)
        if not count:
            return np.empty((1, 0))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (SIGN_PATTERNS, count))
        distances = np.repeat(PAIR_SCORES[: 1 if self._has_steps else None], SIGN_PATTERNS)
        scores = distances[:, None] * np.resize(signs, (len(distances), count))
        laws = self._model.parameters.independent
        t = np.vstack([scores, -scores])
        by_law = {law: [m for m, other in enumerate(laws) if other is law] for law in set(laws)}
        y = np.empty_like(t)
        for law, columns in by_law.items():
            y[:, columns] = law.quantiles(t[:, columns])
            t[:, columns] = law.from_scores(t[:, columns])
        values = surrogate._coefficients @ surrogate._basis.at_reference(t, y)
        misfit = np.abs(values.reshape(2, -1).mean(axis=0) - surrogate.mean())
        spread = np.sqrt(surrogate.variance()) + 1e-9 * abs(surrogate.mean()) or 1.0
        cost = misfit / spread + 0.1 * np.abs(np.log(distances))
        return y.reshape(2, -1, count)[:, np.argmin(cost.round(6))]
