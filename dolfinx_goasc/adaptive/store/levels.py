"""The levels of sampling at one resolution after another. Earlier ones stay on as cheap ones."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...equations.protocols import Discrete, Equation, Expansion, Goal, Resolution
from ...parallel import total
from ...sparse_grid.grid import SparseGrid
from ...stochastic.sampling.levels import CHEAPER, Level
from ...stochastic.sampling.regressors import Variables
from ...stochastic.sampling.sampler import PILOT
from ...stochastic.sampling.strata import Strata
from ...stochastic.sequences import TRAINING, Points, Sequences, split
from .field_moments import FieldMoments
from .sampled_levels import APPROXIMATE, SolvedLevel
from .workers import Workers

APART = 2.5  # a resolution is kept as a level if it costs this many times the last that was kept
MOST_KEPT = 5
FIELD_POINTS = 256  # solved again for the sums, if a checkpoint's cannot be used


class Levels:
    """The levels of multilevel sampling, up to the finest. Collective over the run's ranks.

    Attributes:
        failed: The names of cheap levels that could not be solved.
    """

    def __init__(
        self, equation: Equation, goals: Sequence[Goal], root: SparseGrid, workers: Workers
    ) -> None:
        self.failed: set[str] = set()
        self._equation = equation
        self._goals = goals
        self._root = root
        self._workers = workers
        self._variables = Variables(root)
        self._sequences = Sequences([axis.law for axis in root.axes])
        self._levels: list[SolvedLevel] = []  # by their cost; the last is the present resolution
        self._moments: FieldMoments
        self._keeps_cheap = False  # until a rule asks for them
        self._stored_gram: Array | None = None  # between ``restore`` and ``restore_sums``

    @property
    def fine(self) -> SolvedLevel:
        """The level of the present resolution."""
        return self._levels[-1]

    def move(self, discrete: Discrete, name: str) -> None:
        """Move to this resolution, unless its level has this name already."""
        if self._levels and self.fine.name == name:
            return
        cheap = self._kept() if self._keeps_cheap else []
        self._moments = FieldMoments(self._variables, len(self._goals), discrete.shown_size())
        fine = self._level(name, discrete)
        fine.watch(self._goals, self._moments)
        self._levels = [*cheap, fine]

    def candidates(self, pilot: Points | None = None) -> list[Level]:
        """The levels that could serve the present resolution, and then its own.

        With ``pilot`` points to fit them, some that need no solve are among them.
        """
        if not self._keeps_cheap:
            self._keeps_cheap = True
            cheaper = self._equation.cheaper(self.fine.discrete)
            self._levels = [*map(self._level, cheaper, cheaper.values()), self.fine]
        centre = self._equation.parameters.copula.to_units(self._root.centre)
        levels: list[Level] = []
        for level in self._levels[:-1]:
            levels.append(level)
            is_sound = self.failed.isdisjoint((level.name, level.name + APPROXIMATE))
            if pilot is not None and is_sound and (rough := level.approximation(centre, pilot)):
                levels.append(rough)
        cheap = [level for level in levels if CHEAPER * level.cost <= self.fine.cost]
        return [*(level for level in cheap if level.name not in self.failed), self.fine]

    def sums(
        self, goal: Goal, moments: Callable[[], tuple[float, float]]
    ) -> Callable[[], Expansion]:
        """Builds the solution of the present samples, given one goal's mean and variance."""
        totals = self._moments.totals(self._workers.layout.across)
        column = self._goals.index(goal)
        return lambda: totals.expansion(column, *moments())

    def state(self) -> dict[str, Any]:
        """The cheap levels' names and degrees, as JSON data."""
        degrees = {name: resolution.degree for name, resolution in self.cheap_resolutions().items()}
        return {"degrees": degrees, "keeps_cheap": self._keeps_cheap}

    def cheap_resolutions(self) -> dict[str, Resolution]:
        """The resolutions of the cheap levels, by name."""
        return {level.name: level.discrete.resolution for level in self._levels[:-1]}

    def tables(self) -> dict[str, np.ndarray]:
        """The samples of all levels."""
        tables = {"gram": np.array(total(self._workers.layout.across, self._moments.gram))}
        for level in self._levels:
            tables |= {f"{level.name}_ids": level.ids, f"{level.name}_values": level.values}
        return tables

    def restore(
        self,
        state: dict[str, Any],
        tables: Mapping[str, np.ndarray],
        rebuild: Callable[[str, int], Discrete | None],
    ) -> None:
        """Take up a checkpoint's levels and samples, after ``move``."""
        rebuilt = {name: rebuild(name, degree) for name, degree in state["degrees"].items()}
        cheap = [self._level(name, discrete) for name, discrete in rebuilt.items() if discrete]
        self._levels = [*cheap, self.fine]
        self._keeps_cheap = state["keeps_cheap"]
        trials = self._sequences([TRAINING], 0, PILOT)
        for level in self._levels:
            level.restore(tables[f"{level.name}_ids"], tables[f"{level.name}_values"], trials)
        if len(self.fine.ids):
            self._stored_gram = tables["gram"]

    def restore_sums(self, sums: Sequence[Array] | None) -> None:
        """Give the restored samples their stored sums; or without those, solve some again."""
        gram = self._stored_gram
        self._stored_gram = None
        if gram is None:
            return
        if sums is None:
            plain = self.fine.ids[split(self.fine.ids)[1] == 0]
            self.fine.solve(Strata(self._sequences, []).numbered(plain[:FIELD_POINTS]))
        elif self._workers.layout.across.rank == 0:
            self._moments.gram[:] = gram
            self._moments.sums[:] = sums[: len(self._moments.sums)]

    def close(self, but: Discrete) -> None:
        """Free the solvers of all levels, except for one resolution's."""
        for level in self._levels:
            if level.discrete is not but:
                level.discrete.close()

    def _level(self, name: str, discrete: Discrete) -> SolvedLevel:
        return SolvedLevel(name, discrete, self._equation.parameters, self._workers)

    def _kept(self) -> list[SolvedLevel]:
        """The cheap levels for a new resolution."""
        *cheap, last = self._levels
        last.watch((), None)
        earlier = [level for level in cheap if not level.discrete.is_crude]
        if all(APART * level.cost <= last.cost for level in earlier):
            cheap.append(last)
        if len(cheap) > MOST_KEPT:
            del cheap[1]
        return cheap
