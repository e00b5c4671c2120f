"""The decay of a field's polynomial coefficients in each cell, which is slow at a singularity."""

import basix
import numpy as np

from ..elements.space import Space
from ..sparse_grid.polynomials import Array

NOISE = 1e-12  # of a cell's values: smaller coefficients are rounding, which does not decay


class Spectrum:
    """The two highest degrees of a field, in each cell's orthonormal polynomials."""

    def __init__(self, space: Space) -> None:
        element, self._dofs = space.element.basix_element, space.dofs
        self._owned = np.arange(len(space.dofs)) < space.level.owned
        kind, cell, degree = basix.PolynomialType.legendre, element.cell_type, space.degree
        ends = [basix.polynomials.dim(kind, cell, degree - k) for k in (2, 1)]
        inverse = np.linalg.inv(basix.tabulate_polynomials(kind, cell, degree, element.points))
        self._blocks = inverse[:, ends[1] :], inverse[:, ends[0] : ends[1]]

    def __call__(self, field: Array) -> list[Array]:
        """By local cell, the squared norms of the two highest degrees. A ghost has zeros."""
        cells, components, nodes = self._dofs.shape
        values = field[self._dofs].reshape(-1, nodes)
        top, below, whole = (
            np.square(own).sum(axis=1).reshape(cells, components).sum(axis=1)
            for own in (values @ self._blocks[0], values @ self._blocks[1], values)
        )
        return [top * (top > NOISE**2 * whole) * self._owned, below * self._owned]
