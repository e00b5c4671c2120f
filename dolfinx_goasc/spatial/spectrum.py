"""The decay of a field's polynomial coefficients in each cell, which is slow at a singularity."""

from collections.abc import Iterator

import basix
import numpy as np

from ..elements.space import Space
from ..sparse_grid.polynomials import Array

NOISE = 1e-12  # of a cell's values: smaller coefficients are rounding, which does not decay


class Spectrum:
    """The two highest full degrees of a field's parts, in each cell's orthonormal polynomials.

    Attributes:
        parts: Those that show a decay. Below degree 2 none does.
        degrees: The highest of each.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        element = space.element.basix_element
        self.parts = [part for part in space.parts if part.element.embedded_subdegree >= 2]
        self.degrees = [part.element.embedded_subdegree for part in self.parts]
        kind = basix.PolynomialType.legendre
        cell = element.cell_type
        table = basix.tabulate_polynomials(kind, cell, space.degree, element.points)
        ends = [[basix.polynomials.dim(kind, cell, p - k) for k in range(3)] for p in self.degrees]
        inverse = np.linalg.inv(table)
        self._blocks = [(inverse[:, b:a], inverse[:, c:b]) for a, b, c in ends]

    def __call__(self, field: Array) -> Iterator[list[Array]]:
        """For each part, the squared norms of those degrees by local cell. A ghost has zeros."""
        cells = np.arange(len(self._space.nodes))
        owned = cells < self._space.level.owned
        for part, blocks in zip(self.parts, self._blocks, strict=True):
            values = np.array([self._space.nodal(field, cells, c) for c in part.components])
            top, below, whole = (
                np.square(own).sum(axis=(0, 2))
                for own in (values @ blocks[0], values @ blocks[1], values)
            )
            yield [top * (top > NOISE**2 * whole) * owned, below * owned]
