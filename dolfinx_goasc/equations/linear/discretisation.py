"""A linear problem on one space."""

from functools import partial
from typing import Self

import numpy as np

from ...arrays import STRICT, Array
from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...spatial.context import Context
from ...spatial.discretisation import Discretisation
from ...spatial.ellipticity import Ellipticity
from ...spatial.system import System
from . import reduced
from .batches import Batches


class LinearDiscretisation(Discretisation):
    """Small systems are solved in batches, and large ones in a reduced basis."""

    @property
    def is_iterative(self) -> bool:
        """Whether a sample may stop short, as it does in a reduced basis."""
        return self.is_large

    def on(self, space: Space, accuracy: Accuracy, context: Context | None = None) -> Self:
        """The same kind of equation on another space, and perhaps of another model."""
        return type(self)(context or self.context, space, accuracy, self.solvers.is_matrix_free)

    def system(self, y: Array, around: Array | None = None) -> System:
        """The linear system at ``y``, which is the same around any field."""
        return self._assembled(y, around, around)

    def solved(self, y: Array, rtol: float = STRICT) -> tuple[System, Array]:
        """The system at ``y``, and its solution in full."""
        system = self.system(y)
        return system, system.primal()

    def solution(self, y: Array, rtol: float = STRICT) -> Array:
        """The field at ``y``, in full."""
        return self.system(y).primal()

    def solutions(self, y: Array, rtol: float, ellipticity: Ellipticity) -> tuple[Array, Array]:
        """The (n, local dofs) fields and (n, functionals) values at (n, M) points.

        A sample that a batch has not clearly solved is solved alone, which explains any failure.
        """
        if self.solvers.choice.batches:
            batches = self.solvers.helper(partial(Batches, self, ellipticity))
            fields, values = batches(y)
        else:
            fields = np.empty((len(y), self.space.size))
            values = np.full((len(y), len(self.goal_forms)), np.nan)
        for k in np.flatnonzero(~np.isfinite(values).all(axis=1)):
            ellipticity.check(y[k])
            fields[k] = reduced.solution(self.system(y[k]), rtol)
            values[k] = self.functionals(y[k], fields[k])
        return fields, values
