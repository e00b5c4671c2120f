"""How each of a run's meshes is made: surveyed, refined, fitted to interfaces, and placed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from hashlib import blake2b

import numpy as np

from ...arrays import Array
from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...errors import ExhaustedError
from ...interfaces.classification import Interfaces
from ...interfaces.fitting import fitted, unfitted
from ...interfaces.survey import resolved
from ...meshes.level import Level
from ...meshes.refinement import given_level, refined, refined_at, regrouped
from ...spatial.context import Context
from ..protocols import Demand
from . import placement, reasons
from .resolution import Change, Marks, MeshResolution

# Cells that the survey may add before there is a result, and after that, within the budgets.
FIRST_SURVEY, SURVEY = 4_000, 200_000


class Meshes:
    """The maker of a run's meshes and discretisations. Collective over the run's ranks.

    With ``regroups``, it chooses on how many ranks each mesh lies.
    """

    def __init__(self, context: Context, regroups: bool) -> None:
        self._model = context.model
        self._layout = context.layout
        self._clock = context.clock
        self._regroups = regroups
        self._interfaces: Interfaces

    def accuracy(self, space: Space) -> Accuracy:
        """The quadrature of the samples: each cell takes the material of its side."""
        return Accuracy(fitted=True)

    def surveyed(self, level: Level) -> tuple[Level, bool]:
        """Find the interfaces of the user's mesh or a checkpoint's, and resolve narrow features.

        Returns:
            The mesh to solve on, and whether a feature is still hidden.
        """
        with self._clock.search(lambda: "Preparing the first solve", "the survey."):
            self._interfaces = Interfaces(level)
            try:
                level, where = self._resolved(level, FIRST_SURVEY)
                hides_feature = where is not None
            except ExhaustedError:  # time is over, and a first iteration still gives a value
                hides_feature = True
        return self.fitted(level), hides_feature

    def fitted(self, background: Level) -> Level:
        """The mesh to solve on, given the one that is refined: split along fixed interfaces."""
        return fitted(background, self._interfaces, self._layout)

    def space(self, level: Level, degree: int) -> Space:
        """The unknown's space of this degree, which all groups must hold alike."""
        space = Space(level, self._model.element(degree))
        self._layout.require_same(
            _digest(level.corners, space.nodes) if self._layout.across.size > 1 else None,
            "The groups of ranks hold different meshes, or different partitions of one. Build "
            "the mesh in the same way on each group.",
        )
        return space

    def refined(
        self, present: MeshResolution, requests: Sequence[Change | Marks]
    ) -> MeshResolution:
        """The resolution that the goals ask for, on the present groups."""
        level = present.space.level
        degree = present.degree
        following = replace(
            present, is_matrix_free=present.is_matrix_free or Change.MATRIX_FREE in requests
        )
        marks = [request for request in requests if isinstance(request, Marks)]
        raises = Change.RAISE_DEGREE in requests and not any(m.only_calibrates for m in marks)
        if Change.FINISH_SURVEY in requests:
            level = self.fitted(self._rest_of_survey(level.background))
            following = replace(following, hides_feature=False)
        elif Change.UNFIT in requests:
            level = self.fitted(unfitted(level))
        elif raises and Change.MATRIX_FREE not in requests:
            degree += 1
        elif Change.MATRIX_FREE not in requests:
            level = self.fitted(self._split(level.background, reduce(Marks.joined, marks)))
        return replace(following, space=self.space(level, degree))

    def halved(self, present: MeshResolution) -> MeshResolution:
        """The uniform refinement."""
        level = present.space.level
        finer = refined(level.background, np.ones(1, dtype=bool), self._layout)
        return replace(present, space=self.space(self.fitted(finer or level), present.degree))

    def arrange_first(self, degree: int, demand: Demand) -> None:
        """Form the groups that suit the user's mesh at this degree."""
        if self._regroups:
            first = MeshResolution(space=self.space(given_level(self._model), degree))
            self._layout.arrange(self.group_size(first, 1, demand))

    def placed(self, resolution: MeshResolution, demand: Demand) -> MeshResolution:
        """The same resolution, on larger groups if it has outgrown the present ones."""
        layout = self._layout
        size = self.group_size(resolution, layout.group.size, demand)
        if size == layout.group.size:
            return resolution
        layout.arrange(size)
        level = self.fitted(regrouped(resolution.space.level.background, layout))
        return replace(resolution, space=self.space(level, resolution.degree))

    def group_size(self, resolution: MeshResolution, least: int, demand: Demand) -> int:
        """The number of ranks that should hold a resolution, which is a multiple of ``least``."""
        if not self._regroups:
            return self._layout.given
        return placement.group_size(self._layout, least, resolution.space, demand(resolution))

    def _resolved(self, level: Level, most: int) -> tuple[Level, Array | None]:
        return resolved(level, self._interfaces, self._layout, self._clock, most)

    def _rest_of_survey(self, level: Level) -> Level:
        level, where = self._resolved(level, SURVEY)
        if where is not None:
            raise ExhaustedError(reasons.too_narrow(where, SURVEY))
        return level

    def _split(self, background: Level, marks: Marks) -> Level:
        level = refined(background, marks.edges, self._layout)
        if level is None:
            raise ExhaustedError(reasons.CELLS_TOO_SMALL)
        for vertices in marks.singular_vertices:
            level = refined_at(level, vertices, self._layout) or level
        return level


class GivenMesh(Meshes):
    """The user's mesh is the model: nothing is surveyed, and no interface is fitted."""

    def accuracy(self, space: Space) -> Accuracy:
        """Each integral names its own rule."""
        return Accuracy()

    def surveyed(self, level: Level) -> tuple[Level, bool]:
        """The mesh as it is."""
        return level, False

    def fitted(self, background: Level) -> Level:
        """The mesh as it is."""
        return background


def _digest(*arrays: np.ndarray) -> bytes:
    """A hash of the arrays' contents."""
    return blake2b(b"".join(np.ascontiguousarray(a).tobytes() for a in arrays)).digest()
