"""The expectations in the corrected value E[Q(u)] + E[L(z) - a(u, z)], for interpolants u and z."""

import numpy as np

from ..arrays import Array
from ..parallel import total
from ..sparse_grid import SparseGrid
from .samples import PrimalDual


class Interpolants:
    """The primal and dual interpolants on a grid. Collective over the run's ranks.

    Attributes:
        u, z: Their (points, local dofs) coefficients in the orthonormal basis.
    """

    def __init__(self, grid: SparseGrid, samples: PrimalDual) -> None:
        self.grid = grid
        self.discretisation = samples.discretisation
        self.u = grid.coefficients(np.array([samples[key].u for key in grid.keys]))
        self.z = grid.coefficients(np.array([samples[key].z for key in grid.keys]))
        self._map = samples.workers.map
        self._comm = self.discretisation.space.comm

    def correction(self, points: Array, weights: Array) -> float:
        """The correction by a quadrature rule."""

        def residual(y: Array) -> float:
            basis = self.grid.basis(y[None])[:, 0]
            forms = self.discretisation
            return forms.space.pair(
                forms.load(y) - forms.matrix(y) @ (basis @ self.u), basis @ self.z
            )

        return float(weights @ self._map(residual, list(points)))

    def affine_correction(self) -> float:
        """The correction, exactly, for forms that are affine in the parameters."""
        forms = self.discretisation
        laws = [axis.law for axis in self.grid.axes]
        middle = np.array([(law.low + law.high) / 2 for law in laws])
        matrix = forms.matrix(middle)
        load = forms.load(middle)

        def term(m: int | None) -> float:
            if m is None:
                a = matrix
                b = load
                z = self.z
            else:
                end = np.where(np.arange(len(laws)) == m, laws[m].high, middle)
                a = forms.matrix(end) - matrix
                b = forms.load(end) - load
                z = self.grid.multiplication(m) @ self.z
            pairs = zip(self.u, z, strict=True)
            return float(total(self._comm, b @ z[0] - sum(dual @ (a @ u) for u, dual in pairs)))

        return sum(self._map(term, [None, *range(len(laws))]))

    def goal(self, points: Array, weights: Array) -> float:
        """E[Q(u)] by a quadrature rule."""

        def value(y: Array) -> float:
            return self._goal(y, self.grid.basis(y[None])[:, 0] @ self.u)

        return float(weights @ self._map(value, list(points)))

    def polynomial_goal(self, quadratic: bool) -> float:
        """E[Q(u)], exactly, for a linear or quadratic goal without random variables of its own."""
        y = self.grid.centre
        mean = self._goal(y, self.u[0])
        if not quadratic:
            return mean
        # The basis is orthonormal, so each coefficient adds its second difference once.
        steps = self._map(
            lambda c: (self._goal(y, self.u[0] + c) + self._goal(y, self.u[0] - c)) / 2 - mean,
            list(self.u[1:]),
        )
        return mean + sum(steps)

    def _goal(self, y: Array, u: Array) -> float:
        return self.discretisation.goal(y, self.discretisation.functionals(y, u))
