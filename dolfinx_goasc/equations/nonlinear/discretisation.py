"""A nonlinear problem on one space."""

from functools import partial
from typing import Self

from ...arrays import STRICT, Array
from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...spatial.context import Context
from ...spatial.discretisation import Discretisation
from ...spatial.system import System
from .branch import Branch
from .follower import Follower


class NonlinearDiscretisation(Discretisation):
    """Newton's method finds each solution, on the ``branch`` that all of a run's spaces share."""

    def __init__(
        self,
        context: Context,
        space: Space,
        accuracy: Accuracy,
        is_matrix_free: bool,
        branch: Branch,
    ) -> None:
        super().__init__(context, space, accuracy, is_matrix_free)
        self.branch = branch

    @property
    def is_iterative(self) -> bool:
        """Newton's method always stops short."""
        return True

    def on(self, space: Space, accuracy: Accuracy, context: Context | None = None) -> Self:
        """The same kind of equation on another space, and perhaps of another model."""
        context = context or self.context
        return type(self)(context, space, accuracy, self.solvers.is_matrix_free, self.branch)

    def system(self, y: Array, around: Array | None = None, at: Array | None = None) -> System:
        """The system with the Jacobian ``around`` one field, and the true residual ``at`` one.

        By default they are the same field.
        """
        at = around if at is None else at
        assert at is not None
        system = self._assembled(y, around, at)
        return system.with_data(system.load + system.times(at), system.boundary)

    def solved(self, y: Array, rtol: float = STRICT) -> tuple[System, Array]:
        """The system at ``y``, linearised around the solution; and that solution."""
        u = self.solution(y, rtol)
        return self.system(y, u), u

    def solution(self, y: Array, rtol: float = STRICT) -> Array:
        """The field at ``y``.

        Raises:
            NewtonError: If it cannot be reached.
        """
        with self.branch.search(self.context.clock):
            return self._follower().solution(y, rtol)

    def solution_near(self, y: Array, coarser: Array, rtol: float) -> Array:
        """The field at ``y`` that lies beside a coarser space's."""
        with self.branch.search(self.context.clock):
            return self._follower().near(y, coarser, rtol)

    def _follower(self) -> Follower:
        return self.solvers.helper(partial(Follower, self, self.branch))
