"""Indicators on a fitted mesh, handed to the mesh that is refined."""

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..elements.space import Space, lagrange
from ..parallel import fetch, send


class ToBackground:
    """Hands values at a mesh's vertices to those of its background, by its hat functions.

    Construction and calls are collective over the mesh's ranks.

    Attributes:
        vertices: The background's scalar space of degree 1.
    """

    def __init__(self, linear: Space) -> None:
        level = linear.level
        self.vertices = linear
        self._matrix = None
        if level.fit is None or level.fit.background is None:
            return
        self.vertices = target = lagrange(level.background, 1)
        numbers = target.global_dofs[target.nodes[: target.level.owned]]
        (numbers,) = fetch(level.comm, [numbers], level.fit.parents)
        self._numbers, rows = np.unique(numbers, return_inverse=True)
        nodes = linear.nodes[: level.owned]
        visits = linear.summed(np.bincount(nodes.ravel(), minlength=linear.size).astype(float))
        weights = level.fit.shapes / visits[nodes, None]
        places = np.broadcast_arrays(rows[:, None], nodes[:, :, None])
        self._matrix = sparse.csr_array(
            (weights.ravel(), [p.ravel() for p in places]), shape=(len(self._numbers), linear.size)
        )

    def __call__(self, field: Array) -> Array:
        """The values at the background's owned vertices, which have the same sum."""
        target = self.vertices
        if self._matrix is None:
            return field[: target.owned]
        rows, values = send(target.comm, target.owned, self._numbers, self._matrix @ field)
        return np.bincount(rows, values, target.owned).astype(float)
