"""The levels of sampling on one mesh after another. Earlier meshes stay on as the cheap ones."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...assembly.quadrature import Accuracy
from ...elements.nodal_form import NodalForm
from ...elements.space import Space, lagrange
from ...meshes.level import Level as Mesh
from ...meshes.refinement import first_level
from ...model.forms import Goal
from ...parallel import total
from ...results.solution import Solution
from ...sparse_grid import SparseGrid
from ...spatial.discretisation import Context, Discretisation
from ...spatial.first_order import saves_work
from ...stochastic.levels import CHEAPER, Level
from ...stochastic.regressors import Variables
from ...stochastic.sampling import PILOT
from ...stochastic.sequences import TRAINING, Points, Sequences, split
from ...stochastic.strata import Strata
from ..method import Common, Kept
from ..samples import Samples
from .field_moments import FieldMoments
from .sampled_levels import UNSOLVED, Solved, Unsolved

LINEAR, FIRST = "linear", "first"  # the first mesh at degree 1, and at the run's degree
CRUDE = Accuracy(fitted=True, most=1)  # at degree 1, finer rules would take most of the time
APART = 2.5  # a mesh is kept as a level if it costs this many times the last that was kept
MOST_KEPT = 5
FIELD_POINTS = 256  # solved again for the fields, if a checkpoint's cannot be used


class LevelStore:
    """Its methods are collective over the run's ranks.

    Args:
        context: The run's.
        root: The first grid of one point.
        fitted: Gives the mesh to solve on, from the one that is refined.

    Attributes:
        failed: The names of cheap levels that could not be solved.
    """

    def __init__(self, context: Context, root: SparseGrid, fitted: Callable[[Mesh], Mesh]) -> None:
        self._context = context
        self._root = root
        self._fitted = fitted
        self._variables = Variables(root)
        self.failed = set[str]()
        self._levels: list[Solved] = []  # by their cost; the last is on the present mesh
        self._keeps_cheap = False  # until a rule asks for them

    @property
    def fine(self) -> Solved:
        """The level on the present mesh."""
        return self._levels[-1]

    def move(self, samples: Samples, name: str) -> None:
        """Move to the mesh of these samples, unless its level has this name already."""
        if not self._levels or self.fine.name != name:
            self._start(samples, name, self._kept() if self._keeps_cheap else [])

    def candidates(self, pilot: Points | None = None) -> list[Level]:
        """The levels that could serve the present mesh, and then its own.

        With ``pilot`` points to fit them, some that need no solve are among them.
        """
        if not self._keeps_cheap:
            self._keeps_cheap, self._levels = True, [*self._first_levels(), self.fine]
        found: list[Level] = []
        centre = self._context.model.parameters.coupled(self._root.centre)
        for level in self._levels[:-1]:
            found.append(level)
            sound = self.failed.isdisjoint((level.name, level.name + UNSOLVED))
            if pilot is not None and sound and saves_work(level.discretisation):
                level.unsolved = level.unsolved or Unsolved(level, centre, pilot)
                found.append(level.unsolved)
        cheap = [own for own in found if CHEAPER * own.cost <= self.fine.cost]
        return [*(own for own in cheap if own.name not in self.failed), self.fine]

    def solution(
        self, goal: Goal, moments: Callable[[], tuple[float, float]]
    ) -> Callable[[], Solution]:
        """Builds the solution of the present samples, given one goal's mean and variance."""
        model = self._context.model
        own = self._moments
        space = self._nodal.space
        gram, sums = own.totals(self._context.layout.across)
        variables = self._variables
        column = list(model.goals.values()).index(goal)

        def solution() -> Solution:
            fields, terms, inverse = own.parts(gram, sums, column, *moments())
            names = model.parameters.names
            copula = model.parameters.copula
            return Solution(space.dolfinx, fields, variables.basis(terms), inverse, names, copula)

        return solution

    def stored(self) -> Common:
        """What a checkpoint needs."""
        across = self._context.layout.across
        tables: dict[str, np.ndarray] = {"gram": np.array(total(across, self._moments.gram))}
        for level in self._levels:
            tables |= {f"{level.name}_ids": level.ids, f"{level.name}_values": level.values}
        meshes = {
            own.name: own.mesh for own in self._levels[:-1] if own.name not in (LINEAR, FIRST)
        }
        names = [level.name for level in self._levels]
        degrees = [level.discretisation.space.degree for level in self._levels]
        memory = {"levels": names, "degrees": degrees, "keeps_cheap": self._keeps_cheap}
        return Common(memory, meshes, tables)

    def resume(self, samples: Samples, memory: dict[str, Any], kept: Kept) -> None:
        """Take up a checkpoint's levels and samples."""
        meshes = {LINEAR: self._first, FIRST: self._first} | kept.meshes
        (*names, last) = memory["levels"]
        self._samples = samples
        degrees = memory.get("degrees", [self._context.model.degree] * len(names))
        cheap = [self._level(n, meshes[n](), p) for n, p in zip(names, degrees, strict=False)]
        self._start(samples, last, cheap)
        self._keeps_cheap = memory["keeps_cheap"]
        for level in self._levels:
            ids = kept.tables[f"{level.name}_ids"]
            values = kept.tables[f"{level.name}_values"]
            restored = level.restore(ids, values, self._sequences([TRAINING], 0, PILOT))
        if restored and kept.fields is None:
            plain = self.fine.ids[split(self.fine.ids)[1] == 0]
            self.fine.solve(Strata(self._sequences, []).numbered(plain[:FIELD_POINTS]))
        elif restored and kept.fields and self._context.layout.across.rank == 0:
            self._moments.gram[:] = kept.tables["gram"]
            self._moments.sums[:] = kept.fields[: len(self._moments.sums)]

    def close(self) -> None:
        """Free the solvers."""
        for level in self._levels:
            level.close()

    @cached_property
    def _sequences(self) -> Sequences:
        return Sequences([axis.law for axis in self._root.axes])

    def _start(self, samples: Samples, name: str, cheap: list[Solved]) -> None:
        forms = samples.discretisation
        self._samples = samples
        self._levels = [*cheap, Solved(name, forms, samples.ellipticity)]
        self._nodal = NodalForm(forms.space)
        self._moments = FieldMoments(self._variables, len(forms.model.goals), self._nodal)
        self.fine.on_fields = self._moments.add

    def _kept(self) -> list[Solved]:
        """The cheap levels for a new mesh."""
        *cheap, last = self._levels
        last.on_fields = None
        if all(APART * level.cost <= last.cost for level in cheap if level.name != LINEAR):
            cheap.append(last)
        if len(cheap) > MOST_KEPT:
            del cheap[1]
        return cheap

    def _first_levels(self) -> list[Solved]:
        model = self._context.model
        first = self._first()
        fine = self.fine.discretisation.space
        # Another degree would have to be compiled anew.
        tabulated = self._context.tabulates and all(p.terms is not None for p in model.integrals)
        wanted = {
            LINEAR: tabulated and fine.degree > 1,
            FIRST: APART * first.cell_count <= fine.level.cell_count,
        }
        return [self._level(name, first, fine.degree) for name in wanted if wanted[name]]

    def _first(self) -> Mesh:
        return first_level(self._context.model, self._context.layout)

    def _level(self, name: str, mesh: Mesh, degree: int) -> Solved:
        model = self._context.model
        with self._context.layout.arranged(mesh.comm.size):
            mesh = self._fitted(mesh)
        if name == LINEAR:
            own = lagrange(mesh, 1, tuple(model.space.value_shape))
            accuracy = CRUDE
        else:
            own = Space(mesh, model.element(degree))
            accuracy = Accuracy(fitted=True)
        return Solved(name, Discretisation(self._context, own, accuracy), self._samples.ellipticity)
