"""The user's own mesh, of any cells, as the one level of a native model."""

import numpy as np

from ..arrays import Array
from ..bases.cellwise import coordinate_element, shape_functions
from .level import Level


class NativeLevel(Level):
    """Each cell is its own ancestor, and its ``corners`` are all nodes of its geometry.

    A position is (1 - Σ ξ, ξ) at the reference point ξ, as on a simplex. What needs barycentric
    coordinates themselves, such as ``in_ancestor``, has no meaning here.
    """

    def facets(self, region: int | None, interior: bool = False) -> np.ndarray:
        """A (local cells, facets) mask of a condition's region."""
        assert region is not None
        return self._masks[region][self.slot]

    def located(self, cells: np.ndarray | slice, positions: Array) -> Array:
        """The (cells, k, gdim) coordinates of (k, 1 + dim) positions."""
        table = shape_functions(coordinate_element(self.mesh), positions)[0]
        return table @ self.corners[cells]

    def jacobians(self, cells: np.ndarray, points: Array) -> Array:
        """The (cells, k, gdim, dim) Jacobians at (k, dim) reference points."""
        table = coordinate_element(self.mesh).tabulate(1, points)[1:, :, :, 0]
        return np.einsum("dkn,cng->ckgd", table, self.corners[cells], optimize=True)
