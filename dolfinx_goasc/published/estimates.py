"""The paper's estimates and indicators. One function serves the primal and the dual solution.

L_y is the Lagrange polynomial of the point y. Norms are the H1 seminorm in space, and L2 under the
law in the parameters.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..parallel import total
from ..sparse_grid import SparseGrid
from .two_level import Seminorm, norm


def mesh_estimate(seminorm: Seminorm, grid: SparseGrid, errors: Sequence[Array]) -> float:
    """The norm mu (or eta) of Σ (û_y - u_y) L_y. Collective over the mesh's ranks.

    Args:
        seminorm: That of the fine space.
        grid: The collocation points y.
        errors: For each, the local field û_y - u_y, where û_y is the fine solution.
    """
    return norm(seminorm.gram(errors), grid.gram)


def cumulative_mesh_indicators(
    comm: MPI.Intracomm, grid: SparseGrid, indicators: Sequence[Array]
) -> Array:
    """(mu_bar, eta_bar): Σ ‖L_y‖ √(Σ indicator²). Collective over ``comm``, the mesh's ranks.

    ``indicators`` has a (2, owned midpoints) array for each point of the grid.
    """
    squares = np.array([np.sum(local.astype(float) ** 2, axis=1) for local in indicators])
    return grid.norms @ np.sqrt(total(comm, squares))


class Margin:
    """The points that the reduced margin adds. L̂_y is a Lagrange polynomial of the enriched grid.

    Args:
        grid: The collocation points.
        full: Those, followed by the points of the reduced margin.
    """

    def __init__(self, grid: SparseGrid, full: SparseGrid) -> None:
        self._full = full
        self._new = slice(len(grid), None)
        self._indices = full.indices[len(grid.rows) :]
        lagrange = full.to_spectrum[:, self._new]
        self._basis_gram = (lagrange.T @ lagrange).tocsr()

    def gram(self, seminorm: Seminorm, fields: Sequence[Array]) -> Array:
        """The (new points, new points) inner products of the surpluses u_y - u_SC(y).

        ``fields`` has a local field for each point of ``full``. Collective over the mesh's ranks.
        """
        return seminorm.gram(self._full.to_surplus[self._new] @ np.array(fields))

    def estimate(self, gram: Array) -> float:
        """The norm tau (or sigma) of Σ (u_y - u_SC(y)) L̂_y."""
        return norm(gram, self._basis_gram)

    def indicators(self, gram: Array) -> list[float]:
        """By index, Σ ‖u_y - u_SC(y)‖ ‖L̂_y‖ over its new points. They sum to tau_bar."""
        by_point = np.zeros(len(self._full))
        by_point[self._new] = np.sqrt(np.maximum(gram.diagonal(), 0) * self._basis_gram.diagonal())
        return [by_point[self._full.rows[index]].sum() for index in self._indices]


def goal_estimate(mu: float, tau: float, eta: float, sigma: float, linear: bool) -> float:
    """The product that bounds the corrected value's error, up to a constant."""
    primal = mu + tau
    dual = eta + sigma
    return float(primal * (dual if linear else primal + dual))
