"""The decay of a field's polynomial coefficients in each cell, which is slow at a singularity."""

from collections.abc import Iterator

import basix
import numpy as np

from ..arrays import Array
from ..elements.space import Space
from ..parallel import total
from .localisation import Localisation

NOISE = 1e-12  # of a cell's values: smaller coefficients are rounding, which does not decay
CORNER = 4  # degree p + 1 is about p / (p + CORNER) of degree p, as measured at singular corners
SHARPNESS = 6  # a faster decay counts by this power: the highest tried that kept a twofold margin
# Where a body bends, its curvature masks the slow decay at a clamped edge. The error is still
# concentrated there, and one more degree left 0.3 to 0.45 of what it found.
CONCENTRATED = 10.0  # times the mean over the vertices
MASKED = 0.5


class Spectrum:
    """The two highest full degrees of a field's parts, in each cell's orthonormal polynomials.

    Attributes:
        parts: Those that show a decay. Below degree 2 none does.
        degrees: The highest of each.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self.parts = [part for part in space.parts if part.element.embedded_subdegree >= 2]
        self.degrees = [part.element.embedded_subdegree for part in self.parts]
        element = space.element.basix_element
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
        for part, (to_top, to_below) in zip(self.parts, self._blocks, strict=True):
            values = np.array([self._space.nodal(field, cells, c) for c in part.components])
            top = _squares(values @ to_top)
            is_seen = owned & (top > NOISE**2 * _squares(values))
            yield [np.where(is_seen, top, 0), np.where(owned, _squares(values @ to_below), 0)]

    def slowness(self, field: Array, local: Localisation) -> Array:
        """At each owned vertex, how slowly the squares decay: 1 at a singularity. Collective."""
        slowest = np.zeros(local.vertices.owned)
        for degree, squares in zip(self.degrees, self(field), strict=True):
            top, below = (np.abs(local.at_vertices(local.of_cells(part))) for part in squares)
            most = np.maximum(top, below * ((degree - 1) / (degree - 1 + CORNER)) ** 2)
            slowest = np.maximum(slowest, top / np.where(most > 0, most, 1))
        return slowest


def saturation_of(slowness: Array, degree: int) -> Array:
    """The error that one more degree leaves, over the error that it finds.

    At a singular point the error falls only as a power of the degree p. One more degree then
    leaves up to p + 1 times what it finds. Such a point shows in the decay of either field's
    coefficients, on the first mesh already, and long before its error leads.
    """
    return np.asarray((degree + 1) * slowness ** (SHARPNESS / 2))


def least_saturation_of(shares: Array, vertices: Space) -> Array:
    """What one more degree may leave, whatever the decay, by the vertices' shares. Collective."""
    mean = total(vertices.comm, np.abs(shares).sum()) / vertices.size_global
    return np.where(np.abs(shares) > CONCENTRATED * mean, MASKED, 0.0)


def slowness_of(saturation: Array, degree: int) -> Array:
    """The inverse of ``saturation_of``."""
    return np.asarray((saturation / (degree + 1)) ** (2 / SHARPNESS))


def _squares(values: Array) -> Array:
    """The sums by cell of the squares of (components, cells, n) values."""
    return np.asarray(np.square(values).sum(axis=(0, 2)))
