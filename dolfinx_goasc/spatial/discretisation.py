"""A problem on one space. Each kind of equation says in a subclass how it is solved there."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ..arrays import STRICT, Array
from ..assembly.quadrature import Accuracy
from ..elements.space import Space
from ..linalg.multigrid import Coarser
from ..parallel import agreement
from .context import Context
from .ellipticity import Ellipticity
from .forms import Forms
from .solvers import Solvers
from .system import System


class Discretisation(Forms, ABC):
    """Construction is collective over the run's ranks, and all else over the mesh's.

    It owns PETSc objects, which ``close`` frees. The last two arguments are as for ``Solvers``.
    """

    def __init__(
        self,
        context: Context,
        space: Space,
        accuracy: Accuracy,
        is_matrix_free: bool = False,
        coarser: Coarser | None = None,
    ) -> None:
        super().__init__(context, space, accuracy)
        self.solvers = Solvers(self, is_matrix_free, coarser)

    @property
    def is_large(self) -> bool:
        """Whether samples are sought in the span of earlier ones."""
        return self.solvers.choice.reduced_basis

    @property
    @abstractmethod
    def is_iterative(self) -> bool:
        """Whether a sample's solver may stop short, by its ``rtol``."""

    @abstractmethod
    def on(self, space: Space, accuracy: Accuracy, context: Context | None = None) -> Self:
        """The same kind of equation on another space, and perhaps of another model."""

    @abstractmethod
    def system(self, y: Array, around: Array | None = None) -> System:
        """The linear system at ``y``. A nonlinear problem is linearised ``around`` a field."""

    @abstractmethod
    def solved(self, y: Array, rtol: float = STRICT) -> tuple[System, Array]:
        """The system at ``y``, linearised around the solution; and that solution.

        ``rtol`` is the error that a solver may leave in each functional, relative to its size if
        nothing in it cancelled.
        """

    def solution(self, y: Array, rtol: float = STRICT) -> Array:
        """The field at ``y``."""
        return self.solved(y, rtol)[1]

    def solutions(self, y: Array, rtol: float, ellipticity: Ellipticity) -> tuple[Array, Array]:
        """The (n, local dofs) fields and (n, functionals) values at (n, M) points."""
        fields = np.empty((len(y), self.space.size))
        values = np.empty((len(y), len(self.goal_forms)))
        for k, point in enumerate(y):
            ellipticity.check(point)
            fields[k] = self.solution(point, rtol)
            values[k] = self.functionals(point, fields[k])
        return fields, values

    def close(self) -> None:
        """Free the solvers. A later solve makes new ones."""
        self.solvers.close()

    def _assembled(self, y: Array, around: Array | None, at: Array | None) -> System:
        """The system with the operator ``around`` one field, and the load ``at`` another."""
        terms = self.solvers.terms(y)
        with agreement(self.space.comm):
            load = self.load(y, at)
        boundary = self.constraints(y)
        system = System(
            self, self.solvers, y, load=load, boundary=boundary, around=around, terms=terms
        )
        self.require_finite("The operator", y, system.diagonal())
        self.require_finite("The load or a Dirichlet value", y, load + boundary)
        return system
