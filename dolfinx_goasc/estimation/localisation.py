"""Sharing loads and values in cells among the vertices of the mesh that is refined."""

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..elements.space import Space, interpolation, lagrange
from ..meshes.simplices import volumes
from ..parallel import total
from .background import ToBackground


class Localisation:
    """It uses the hat functions, which sum to one. Collective over the mesh's ranks.

    Args:
        space, richer: The two spaces of an enrichment.
        parents: If the richer one lies on a refinement, each of its cells' parent.

    Attributes:
        linear: The scalar space of degree 1 on the mesh.
        vertices: That on the background mesh. Its owned dofs are the places of the indicators.
    """

    def __init__(self, space: Space, richer: Space, parents: np.ndarray | None) -> None:
        self.linear = lagrange(space.level, 1)
        self._to_background = ToBackground(self.linear)
        self.vertices = self._to_background.vertices
        self._space = space
        self._richer = richer
        self._hats = _owned_hats(interpolation(self.linear, space), space)
        self._richer_hats = _owned_hats(interpolation(self.linear, richer, parents), richer)

    def at_vertices(self, load: Array) -> Array:
        """A load on ``linear``, as shares of the background's owned vertices."""
        return self._to_background(self.linear.summed(load))

    def sizes_at_vertices(self, load: Array) -> Array:
        """The absolute values of a load, summed over the ranks and taken to the vertices."""
        return self._to_background(np.abs(self.linear.summed(load)))

    def of_coarse(self, load: Array) -> Array:
        """A load on the coarser space, as one on ``linear``."""
        return self._hats @ _by_node(self._space, load)

    def of_rich(self, load: Array) -> Array:
        """A load on the richer space, as one on ``linear``."""
        return self._richer_hats @ _by_node(self._richer, load)

    def of_cells(self, values: Array) -> Array:
        """Values on the first local cells, as a load that their vertices share equally."""
        nodes = self.linear.nodes[: len(values)]
        shares = np.repeat(values / nodes.shape[1], nodes.shape[1])
        return np.bincount(nodes.ravel(), shares, self.linear.size).astype(float)

    def of_diffusion(self, u: Array, z: Array) -> Array:
        """Each owned vertex's fraction of ∫ h |∇u| |∇z|, for two fields of the richer space.

        A stabilisation is a diffusion of the order of the cells' size h, so its effect lies there.
        """
        level = self._richer.level
        dofs = self._richer.dofs[: level.owned]
        rise_of_u, rise_of_z = (np.ptp(field[dofs], axis=2).sum(axis=1) for field in (u, z))
        sizes = volumes(level.corners[: level.owned]) / level.diameters[: level.owned]
        parts = self.at_vertices(self.of_cells(sizes * rise_of_u * rise_of_z))
        return parts / (total(level.comm, parts.sum()) or 1)


def _owned_hats(interpolant: sparse.csr_array, space: Space) -> sparse.sparray:
    return interpolant[: space.owned // space.bs].T


def _by_node(space: Space, load: Array) -> Array:
    """The sum over its components at each owned node."""
    return np.asarray(space.summed(load)[: space.owned].reshape(-1, space.bs).sum(axis=1))
