"""The field as a polynomial in the parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..sparse_grid.basis import Basis
from ..sparse_grid.polynomials import Array
from ..stochastic.copula import INDEPENDENT, Copula
from .surrogate import CHUNK, independent_points


class Solution:
    """The interpolant of the solved fields, or a fit to them. Calls are collective over the mesh.

    The mesh and the points were adapted to the goal, so the field carries no error bar.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        fields: Sequence[Array],
        basis: Basis,
        lagrange: sparse.csr_array,
        names: Sequence[str],
        copula: Copula = INDEPENDENT,
    ) -> None:
        self._space, self._fields, self._names = space, fields, names
        self._basis, self._lagrange, self._copula = basis, lagrange, copula

    def __call__(self, point: Any) -> fem.Function:
        """The field at one (M,) point, in the variables' own units."""
        y = independent_points(np.atleast_1d(point), self._basis, self._names, self._copula)
        if y.ndim != 1:
            raise ValueError(f"solution takes one point at a time, not shape {y.shape}.")
        return self._combined(self._basis(y[None])[:, 0] @ self._lagrange, "u")

    def mean(self) -> fem.Function:
        """The mean field."""
        if self._sampled:
            return self._combined(np.eye(len(self._fields))[-2], "mean")
        return self._combined(self._lagrange[[0]].toarray()[0], "mean")

    def variance(self) -> fem.Function:
        """The function that has each component's variance at each node."""
        if self._sampled:
            f = self._combined(np.eye(len(self._fields))[-1], "variance")
            np.maximum(f.x.array, 0, out=f.x.array)
            return f
        f, step = fem.Function(self._space, name="variance"), max(CHUNK // len(self._fields), 1)
        for start in range(0, len(f.x.array), step):
            block = np.array([field[start : start + step] for field in self._fields])
            f.x.array[start : start + step] = np.sum((self._lagrange @ block)[1:] ** 2, axis=0)
        return f

    @property
    def _sampled(self) -> bool:
        """Whether the fields are sums over samples. The last two are then mean and variance."""
        return bool(self._lagrange.shape[0] < len(self._fields))

    def _combined(self, weights: Array, name: str) -> fem.Function:
        f = fem.Function(self._space, name=name)
        for weight, field in zip(weights, self._fields, strict=True):
            f.x.array[:] += weight * field
        return f
