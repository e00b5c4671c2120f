"""The one store of a run's solves, of every kind and for all goals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...equations.protocols import Discrete, Equation, Goal, Question, Resolution, Resumed
from ...sparse_grid.grid import SparseGrid
from ...stochastic.choice import GRID
from ...stochastic.grid.axes import start_grid
from ...stochastic.integrand import Branches
from ...stochastic.reliability.training import Training
from ...stochastic.statistic import MEAN
from ..deadline import Deadline
from .levels import Levels
from .point_errors import PointErrors
from .samples import Samples, Solutions
from .workers import Workers

TRAINING = "scores", "values", "errors"  # its tables in a checkpoint


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a study of the rules may vary: the ``seed`` of sampling, and a mean's first rule."""

    seed: int = 0
    first_rule: str = GRID


@dataclass(frozen=True, eq=False, kw_only=True)
class StoreCache:
    """What a checkpoint holds of a store.

    Attributes:
        state: JSON data.
        tables: The samples of all levels, and the training points.
        levels: The resolutions of the cheap levels.
    """

    state: dict[str, Any]
    tables: dict[str, np.ndarray]
    levels: Mapping[str, Resolution]


class Store:
    """All solves of a run, each made on first use. Collective over the run's ranks.

    Attributes:
        workers: They share out and count the solves.
        discrete, point_errors: The present resolution's, once ``move_to`` has been called.
    """

    def __init__(
        self, equation: Equation, deadline: Deadline, settings: Settings | None = None
    ) -> None:
        self.equation = equation
        self.workers = Workers(equation.layout, deadline)
        self.settings = settings or Settings()
        self._question: Question | None = None
        self._root: SparseGrid | None = None
        self._levels: Levels | None = None
        self._training: Training | None = None
        self._trained_at: int | None = None  # the number of a resolution
        # These are of the present resolution.
        self.discrete: Discrete
        self.point_errors: PointErrors
        self._solutions: Solutions
        self._samples: dict[tuple[Goal, Any], Samples] = {}
        self._number = -1
        self._earlier_solves = 0

    @property
    def solves_here(self) -> int:
        """The number of solves since the run came to the present resolution."""
        return self.workers.solves - self._earlier_solves

    def question(self) -> Question:
        """The equation's goals."""
        if self._question is None:
            self._question = self.equation.question()
        return self._question

    def root(self) -> SparseGrid:
        """The first grid of one point, whose axes know all goals' kinks."""
        if self._root is None:
            self._root = start_grid(self.equation.parameters.independent, self.question().branches)
        return self._root

    def first_grid(self, branches: Branches) -> SparseGrid:
        """One goal's grid of one point. Goals with the same kinks share its nodes and tables."""
        if branches.kinks == self.question().branches.kinks:
            return self.root()
        return start_grid(self.equation.parameters.independent, branches)

    def move_to(self, discrete: Discrete) -> None:
        """Go on at another resolution."""
        self.discrete = discrete
        self.point_errors = PointErrors(discrete, self.workers)
        self._solutions = Solutions(discrete, self.workers)
        self._samples = {}
        self._number += 1
        self._earlier_solves = self.workers.solves
        self.workers.loosest_rtol = 0.0

    def expect(self, goal: Goal) -> None:
        """Note a goal that goes on at the present resolution."""
        if goal.statistic.kind == MEAN:
            self.point_errors.means.append(goal)

    def samples(self, goal: Goal, function: Callable[[Array], Array] | None = None) -> Samples:
        """A goal, or a function of it, at single points of the present resolution."""
        if (goal, function) not in self._samples:
            samples = Samples(self._solutions, goal, self.equation.parameters, function)
            self._samples[goal, function] = samples
        return self._samples[goal, function]

    def levels(self) -> Levels:
        """The levels of sampling, the last of which is at the present resolution."""
        if self._levels is None:
            self._levels = Levels(self.equation, self.question().goals, self.root(), self.workers)
        self._levels.move(self.discrete, self._level_name)
        return self._levels

    def training(self) -> Training:
        """The points to which tail statistics fit the functionals, as they were last solved."""
        if self._training is None:
            self._training = Training(self.root(), self.question().outline, self.settings.seed)
        return self._training

    def train(self) -> None:
        """Bring those points to the present resolution."""
        if self._trained_at != self._number:
            self.training().move(self.levels().fine)
            self._trained_at = self._number

    def cache(self) -> StoreCache:
        """What a checkpoint should hold."""
        state: dict[str, Any] = {
            "number": self._number,
            "degree": self.discrete.resolution.degree,
            "loosest_rtol": self.workers.loosest_rtol,
            "trained_at": self._trained_at,
        }
        tables: dict[str, np.ndarray] = {}
        cheap: Mapping[str, Resolution] = {}
        if self._levels is not None and self._levels.fine.name == self._level_name:
            state["levels"] = self._levels.state()
            tables |= self._levels.tables()
            cheap = self._levels.cheap_resolutions()
        if self._trained_at is not None:
            state["explored"] = self.training().explored
            tables |= {f"training_{name}": getattr(self.training(), name) for name in TRAINING}
        return StoreCache(state=state, tables=tables, levels=cheap)

    def restore(
        self, state: dict[str, Any] | None, tables: Mapping[str, np.ndarray], resumed: Resumed
    ) -> bool:
        """Take up a checkpoint's cache. Say whether the run goes on at its degree."""
        if state is None:
            return True
        is_same = bool(state["degree"] == self.discrete.resolution.degree)
        self._number = state["number"] if is_same else state["number"] + 1
        self._trained_at = state["trained_at"]
        self.workers.loosest_rtol = state["loosest_rtol"]
        if "levels" in state and is_same:
            self.levels().restore(state["levels"], tables, resumed.level)
        if self._trained_at is not None:
            training = self.training()
            training.explored = state["explored"]
            for name in TRAINING:
                setattr(training, name, tables[f"training_{name}"])
            if self._trained_at == self._number:
                training.take_up(self.levels().fine)
        return is_same

    def restore_sums(self, sums: Sequence[Array] | None) -> None:
        """Give the samples that ``restore`` took up their stored sums, or solve some for those."""
        if self._levels is not None:
            self._levels.restore_sums(sums)

    def close(self) -> None:
        """Free the solvers that are not the present resolution's own."""
        if self._number >= 0:
            self.point_errors.close()
        if self._levels is not None:
            self._levels.close(but=self.discrete)

    @property
    def _level_name(self) -> str:
        return f"level{self._number}"
