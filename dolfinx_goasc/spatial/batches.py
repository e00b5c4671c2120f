"""Solutions and functionals at many points at once."""

import numpy as np

from ..sparse_grid.polynomials import Array
from .discretisation import Discretisation
from .ellipticity import Ellipticity


class Batches:
    """Construction and calls are collective over the mesh's ranks.

    Attributes:
        size: The points per call that bound work memory and time.
        cost: Rough microseconds per point, from sizes alone.
    """

    def __init__(self, discretisation: Discretisation, ellipticity: Ellipticity) -> None:
        self._forms, self._ellipticity = discretisation, ellipticity
        self.cost = 500.0 + 2.0 * discretisation.space.size_global
        self.size = max(int(1e5 / self.cost), 1)

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """The (n, local dofs) fields and (n, functionals) values at (n, M) points."""
        forms = self._forms
        fields = np.empty((len(y), forms.space.size))
        values = np.empty((len(y), len(forms.model.goal.functionals)))
        for k, point in enumerate(y):
            self._ellipticity.check(point)
            fields[k] = forms.system(point).primal()
            values[k] = forms.functionals(point, fields[k])
        return fields, values

    def close(self) -> None:
        """Let go of the tables."""
