"""A space on one mesh, and the ways in which a goal may ask for another."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import zip_longest

import numpy as np

from ...arrays import Array
from ...elements.space import Space


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshResolution:
    """A mesh and a degree.

    Attributes:
        hides_feature: Whether the survey has left a narrow feature of the data unresolved.
        is_matrix_free: Whether residuals come from the operator's action, against rounding.
    """

    space: Space
    hides_feature: bool = False
    is_matrix_free: bool = False

    @property
    def dofs(self) -> int:
        """The global number of unknowns."""
        return self.space.size_global

    @property
    def degree(self) -> int:
        """The degree of the elements."""
        return self.space.degree

    @property
    def ranks(self) -> int:
        """The number of ranks that hold the mesh."""
        return self.space.comm.size


class Change(Enum):
    """The requests that mark no edges. Any of them takes the place of all ``Marks``.

    But a higher degree waits for marks that only calibrate, as their goals may then end.
    """

    FINISH_SURVEY = "refine until no feature of the data is hidden"
    MATRIX_FREE = "solve again, with residuals from the operator's action"
    UNFIT = "refine the fitted mesh from now on, in place of its background"
    RAISE_DEGREE = "go to the next degree"


@dataclass(frozen=True, eq=False)
class Marks:
    """A request to split edges.

    Attributes:
        edges: Flags by (local cell, edge).
        singular_vertices: For each further pass, (n, gdim) vertices whose edges are split again.
        only_calibrates: Whether the goal's error is small enough, and it may end after this step.
    """

    edges: np.ndarray
    singular_vertices: Sequence[Array] = ()
    only_calibrates: bool = False

    def joined(self, other: "Marks") -> "Marks":
        """All that either asks for."""
        passes = zip_longest(self.singular_vertices, other.singular_vertices)
        vertices = [np.vstack([part for part in pair if part is not None]) for pair in passes]
        return Marks(self.edges | other.edges, vertices)
