"""What the goals of one run have in common: the mesh's survey, and solves of every kind."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from ...errors import ExhaustedError
from ...interfaces.classification import Interfaces
from ...interfaces.fitting import fitted
from ...interfaces.survey import resolved
from ...meshes.level import Level
from ...model.forms import Goal
from ...model.model import Model
from ...sparse_grid import SparseGrid
from ...sparse_grid.polynomials import Array
from ...spatial.discretisation import Context
from ...stochastic.axes import start_grid
from ...stochastic.integrand import Branches
from ...stochastic.outline import Outline
from ...stochastic.reliability.training import Training
from ...stochastic.statistic import MEAN
from ..method import Common, Kept
from ..samples import Samples
from . import reasons
from .branches import branches_of
from .enriched import Enriched
from .level_store import LevelStore
from .outline import outline_of

# Cells that the survey may add before there is a result, and after that, within the budgets.
FIRST_SURVEY, SURVEY = 4_000, 200_000
TRAINING = "scores", "values", "errors"  # its tables


class Shared:
    """Its methods are collective over the run's ranks. What costs time is made on first use.

    Attributes:
        context: The run's, whose model has all goals.
        outline: That model's.
        slack: The largest that the samples on the present mesh have had.
        feature_hidden: Whether the survey has left a narrow feature unresolved.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.outline = outline_of(context.model)
        self._branches = branches_of(context.model)
        self._samples: Samples | None = None
        self._number = -1  # of the present mesh
        self._trained_on: int | None = None
        self._surveyed: Level | None = None
        self.feature_hidden = self._resumed = False
        self.slack = 0.0

    @cached_property
    def root(self) -> SparseGrid:
        """The first grid of one point, whose axes know all goals' kinks."""
        return start_grid(self.context.model.parameters.independent, self._branches)

    def first_grid(self, branches: Branches) -> SparseGrid:
        """One goal's grid of one point. Goals with the same kinks share its nodes and tables."""
        if branches.kinks == self._branches.kinks:
            return self.root
        return start_grid(self.context.model.parameters.independent, branches)

    def branches_of(self, model: Model) -> Branches:
        """The branches of one goal's model."""
        return self._branches if model is self.context.model else branches_of(model)

    def outline_of(self, model: Model) -> Outline:
        """One goal's. All goals watch the same events, so that they draw the same points."""
        if model is self.context.model:
            return self.outline
        return replace(outline_of(model), watched=self.outline.watched, hidden=self.outline.hidden)

    def survey(self, level: Level) -> Level:
        """Find the interfaces, and refine until no narrow feature is hidden."""
        self._interfaces = Interfaces(level)
        self._surveyed = None
        try:
            level, where = resolved(level, self._interfaces, self.context.layout, FIRST_SURVEY)
            self.feature_hidden = where is not None
        except ExhaustedError:  # time is over, and a first iteration still gives a value
            self.feature_hidden = True
        return level

    def rest_of_survey(self, level: Level) -> Level:
        """The mesh on which no feature is hidden any more."""
        if self._surveyed is None:
            level, where = resolved(level, self._interfaces, self.context.layout, SURVEY)
            if where is not None:
                raise ExhaustedError(reasons.too_narrow(where, SURVEY))
            self._surveyed = level
        return self._surveyed

    def fitted(self, background: Level) -> Level:
        """Split the cells along the fixed interfaces."""
        return fitted(background, self._interfaces, self.context.layout)

    def start(self, samples: Samples) -> None:
        """Note a goal that goes on to the mesh of these samples."""
        if self._samples is None or samples.known is not self._samples.known:
            self._samples = samples
            self._number = self._number + 1
            self._means = list[Goal]()
            self.feature_hidden &= self._surveyed is None
            self._surveyed = None
            self.slack = 0.0
            vars(self).pop("enriched", None)
        if (goal := samples.discretisation.model.goal).statistic.kind == MEAN:
            self._means.append(goal)

    @cached_property
    def enriched(self) -> Enriched:
        """The enriched solves on the present mesh."""
        assert self._samples is not None
        return Enriched(self._samples.discretisation, self._means)

    @property
    def levels(self) -> LevelStore:
        """The levels of sampling, the last of which is on the present mesh."""
        assert self._samples is not None
        self._store.move(self._samples, f"mesh{self._number}")
        return self._store

    @property
    def training(self) -> Training:
        """The points to which tail statistics fit the functionals, on the present mesh."""
        if self._trained_on != self._number:
            self.untrained.move(self.levels.fine)
            self._trained_on = self._number
        return self.untrained

    @property
    def events(self) -> list[Array]:
        """The normal scores of some points in each rare event that the input shows."""
        return self.untrained.events

    def common(self) -> Common:
        """The state for a checkpoint."""
        sampled = "_store" in vars(self) and self._store.fine.name == f"mesh{self._number}"
        found = self._store.stored() if sampled else Common()
        found.memory.update(mesh=self._number, trained_on=self._trained_on, slack=self.slack)
        if self._trained_on is not None:
            found.memory.update(explored=self.untrained.explored)
            found.tables.update({f"training_{n}": getattr(self.untrained, n) for n in TRAINING})
        return found

    def resume(self, kept: Kept, older: dict[str, Any]) -> None:
        """Take up a stored state, once. ``older`` stands for the memory in files that have none."""
        assert self._samples is not None
        if self._resumed:
            return
        self._resumed = True
        memory = kept.memory or older
        self._number = memory["mesh"]
        self._trained_on = memory.get("trained_on")
        self.slack = memory.get("slack", 0.0)
        self._number += kept.other_degree  # which makes it another space
        if memory.get("levels") and not kept.other_degree:
            self._store.resume(self._samples, memory, kept)
        if self._trained_on is not None:
            self.untrained.explored = memory["explored"]
            vars(self.untrained).update({n: kept.tables[f"training_{n}"] for n in TRAINING})
        if self._trained_on == self._number:
            self.untrained.take_up(self.levels.fine)

    def close(self) -> None:
        """Free the solvers that are not the samples' own."""
        if "enriched" in vars(self):
            self.enriched.close()
        if "_store" in vars(self):
            self._store.close()

    @cached_property
    def _store(self) -> LevelStore:
        fit = partial(fitted, interfaces=self._interfaces, layout=self.context.layout)
        return LevelStore(self.context, self.root, fit)

    @cached_property
    def untrained(self) -> Training:
        """The same object as ``training``, on whichever mesh it was last used."""
        return Training(self.root, self.outline)
