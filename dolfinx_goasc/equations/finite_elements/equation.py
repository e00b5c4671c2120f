"""An equation on one adapted mesh, as the controller sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from ...arrays import Array
from ...assembly.quadrature import Accuracy
from ...elements.space import Space, lagrange
from ...errors import SolveError
from ...estimation.enrichment import Enrichment
from ...meshes.level import Level
from ...meshes.refinement import first_level, oriented
from ...model.formulas import first_fault
from ...model.variables import Parameters
from ...results.encoding import Stored
from ...results.handover import Handover
from ...results.origin import Origin
from ...spatial.context import Context
from ...spatial.discretisation import Discretisation
from ...spatial.ellipticity import Ellipticity
from ...spatial.subspace import capacity
from ..protocols import Demand, Expansion, Question, Resumed, SolvedGrid
from . import handover, placement, stored_meshes
from .balance import Balance
from .direction import MeshDirection
from .discrete import MeshDiscrete
from .fingerprint import fingerprint
from .footprint import matrix_bytes
from .meshes import Meshes
from .question import question_of
from .resolution import Change, Marks, MeshResolution

LINEAR, FIRST = "linear", "first"  # cheap levels: the first mesh at degree 1, and at the run's
CRUDE = Accuracy(fitted=True, most=1)  # at degree 1, finer rules would take most of the time
COARSER = 2.5  # the first mesh is a level once the present one has this many times its cells


class MeshEquation(ABC):
    """The protocol ``Equation``. A subclass says how its kind is solved and enriched.

    Attributes:
        centre: The first point that is solved, in the user's variables.
        balance: The check of a load against a null space.
    """

    solver_source: str | None = None

    def __init__(self, context: Context, meshes: Meshes) -> None:
        self.context = context
        self.layout = context.layout
        self.meshes = meshes
        self.balance = Balance(context.model)
        self._model = context.model
        self._views = [context.for_goal(goal) for goal in context.model.goals.values()]
        # These are set by ``prepare``.
        self.centre: Array
        self._ellipticity: Ellipticity
        self._present: MeshDiscrete | None = None

    @abstractmethod
    def discretisation(
        self, context: Context, space: Space, accuracy: Accuracy, is_matrix_free: bool = False
    ) -> Discretisation:
        """The problem on one space."""

    @staticmethod
    @abstractmethod
    def enrichment(coarse: Discretisation, rich: Discretisation | None) -> Enrichment:
        """The estimate of a discretisation's error."""

    @property
    def parameters(self) -> Parameters:
        """The random variables."""
        return self._model.parameters

    @property
    def present(self) -> MeshDiscrete:
        """The equation on the mesh that was entered last."""
        assert self._present is not None
        return self._present

    def question(self) -> Question:
        """The goals, and what their formulas show."""
        return question_of(self._model, [view.model for view in self._views])

    def directions(self, goal: int) -> list[MeshDirection]:
        """The mesh and its degree are the only one, unless they are the model."""
        return [MeshDirection(self._views[goal])] if self._model.is_refined else []

    def prepare(self, centre: Array, anchor: Array, demand: Demand) -> Array:
        """Discretise the problem on the user's mesh, and take its fingerprint there."""
        model = self._model
        self.centre = model.parameters.coupled(centre)
        self.meshes.arrange_first(self._first_degree, demand)
        level = first_level(model, self.layout)
        self._ellipticity = Ellipticity(model, level, centre)
        self._enter(MeshResolution(space=self.meshes.space(level, model.degree)))
        return fingerprint(self.present.discretisation, model.parameters.coupled(anchor))

    def first(self, demand: Demand) -> MeshDiscrete:
        """Check that the problem is well posed, on the first mesh that hides no feature."""
        self._ellipticity.check_range()
        around = self._enter_first(demand)
        self.present.discretisation.system(self.centre, around).require_regular()
        self.balance.check(self.present.discretisation, self.enrichment)
        return self.present

    def resumed(self, stored: Stored, demand: Demand) -> Resumed:
        """Build the stored mesh where the user's lies, and move it if it should lie elsewhere."""
        self._ellipticity.check_range()
        if not self._model.is_refined:
            self._enter_first(demand)
            states = stored_meshes.fields_on_given(stored, self.present.resolution.space)
            rebuild = partial(self._stored_level, stored)
            return Resumed(discrete=self.present, states=states, level=rebuild)
        self._before_resuming(demand)
        layout = self.layout
        least = layout.group.size
        stored_degree = stored_meshes.degree(stored)
        degree = self.context.degree or stored_degree
        with layout.arranged(layout.given):
            level = stored_meshes.last_mesh(stored, self.context)
            home = self.meshes.space(oriented(level, layout), degree)
        layout.arrange(self.meshes.group_size(MeshResolution(space=home), least, demand))
        space = home
        carry = None
        if layout.group.size != layout.given:
            space, carry = placement.moved(home, layout)
        start, hides_feature = self.meshes.surveyed(space.level)
        self._enter(
            MeshResolution(space=self.meshes.space(start, degree), hides_feature=hides_feature)
        )
        states = None
        if start.mesh is space.level.mesh and home.level is level and degree == stored_degree:
            states = stored_meshes.fields(stored, home)
        if states and carry:
            states = [carry(state) for state in states]
        rebuild = partial(self._stored_level, stored)
        return Resumed(discrete=self.present, states=states, level=rebuild)

    def refined(
        self, present: MeshDiscrete, requests: Sequence[Change | Marks], demand: Demand
    ) -> MeshResolution:
        """The next mesh or degree, on the ranks that should hold it."""
        return self.meshes.placed(self.meshes.refined(present.resolution, requests), demand)

    def discretise(self, resolution: MeshResolution, previous: MeshDiscrete) -> MeshDiscrete:
        """Move to the next mesh or degree."""
        self._enter(resolution)
        return self.present

    def footprint(self, resolution: MeshResolution, states: float) -> float:
        """The bytes of the fields, the basis of earlier solutions, and the enriched matrix."""
        space = resolution.space
        groups = self.layout.given // space.comm.size  # which share the fields out
        fields = states / groups + capacity(space.size_global / space.comm.size)
        return float(8.0 * space.size_global * fields + matrix_bytes(self.context, space))

    def cheaper(self, present: MeshDiscrete) -> dict[str, MeshDiscrete]:
        """The first mesh, at degree 1 and at the present degree, where these save work."""
        model = self._model
        fine = present.resolution
        first = first_level(model, self.layout)
        # Another degree would have to be compiled anew.
        is_tabulated = self.context.tabulates and all(p.terms is not None for p in model.integrals)
        names = []
        if is_tabulated and model.is_lagrange and fine.degree > 1:
            names.append(LINEAR)
        if COARSER * first.cell_count <= fine.space.level.cell_count:
            names.append(FIRST)
        return {name: self._cheap_level(name, first, fine.degree) for name in names}

    def finish(self, last: MeshDiscrete) -> None:
        """Check the load's balance again, if the first mesh left that open."""
        self.balance.check(last.discretisation, self.enrichment)

    def hand_over(
        self,
        resolution: MeshResolution,
        expansion: Callable[[], Expansion],
        grids: Sequence[SolvedGrid],
        levels: Mapping[str, MeshResolution],
    ) -> Handover:
        """The mesh and the solution on the user's ranks, and what files and ``certify`` need."""
        earlier = {name: level for name, level in levels.items() if name not in (LINEAR, FIRST)}
        return handover.handed_over(self._views, resolution.space, expansion(), grids, earlier)

    def explain(self, error: SolveError) -> str:
        """The fault of a user's formula, if one has failed."""
        formulas = self._model.formulas
        return first_fault(formulas, self.layout.world) if formulas else ""

    def close(self) -> None:
        """Free the solvers of the present mesh."""
        if self._present is not None:
            self._present.close()

    def for_caveats(self, origin: Origin) -> Discretisation:
        """One goal's problem on its result's space, with graphs. The caller must close it."""
        goal = origin.context.model.goal.alone()
        present = self.present.discretisation
        if present.space is origin.space and self.context.tabulates:
            return present.for_goal(goal)
        present.close()
        accuracy = self.meshes.accuracy(origin.space)
        is_matrix_free = self.present.resolution.is_matrix_free
        context = origin.context.for_goal(goal)
        return self.discretisation(context, origin.space, accuracy, is_matrix_free)

    @property
    def _first_degree(self) -> int:
        return self.context.degree or self._model.degree

    def _enter_first(self, demand: Demand) -> Array | None:
        """Move to the first mesh to solve on. Give the field around which to linearise, if any."""
        given = self.present.resolution
        level, hides_feature = self.meshes.surveyed(given.space.level)
        if level is given.space.level and self._first_degree == self._model.degree:
            self.present.resolution = replace(given, hides_feature=hides_feature)
        else:
            space = self.meshes.space(level, self._first_degree)
            resolution = MeshResolution(space=space, hides_feature=hides_feature)
            self._enter(self.meshes.placed(resolution, demand))
        return None

    def _before_resuming(self, demand: Demand) -> None:
        """Do any work on the user's mesh that a checkpoint does not spare."""
        return

    def _enter(self, resolution: MeshResolution) -> None:
        self.close()
        self._present = self._discrete(resolution, self.meshes.accuracy(resolution.space))

    def _discrete(self, resolution: MeshResolution, accuracy: Accuracy) -> MeshDiscrete:
        discretisation = self.discretisation(
            self.context, resolution.space, accuracy, resolution.is_matrix_free
        )
        return MeshDiscrete(resolution, discretisation, self._ellipticity, self.enrichment)

    def _stored_level(self, stored: Stored, name: str, degree: int) -> MeshDiscrete:
        if name in (LINEAR, FIRST):
            return self._cheap_level(name, first_level(self._model, self.layout), degree)
        return self._cheap_level(name, stored_meshes.cheap_mesh(stored, self.context, name), degree)

    def _cheap_level(self, name: str, background: Level, degree: int) -> MeshDiscrete:
        with self.layout.arranged(background.comm.size):
            level = self.meshes.fitted(background)
        if name == LINEAR:
            space = lagrange(level, 1, tuple(self._model.space.value_shape))
        else:
            space = Space(level, self._model.element(degree))
        resolution = replace(self.present.resolution, space=space)
        discrete = self._discrete(resolution, CRUDE if name == LINEAR else Accuracy(fitted=True))
        discrete.is_crude = name == LINEAR
        return discrete
