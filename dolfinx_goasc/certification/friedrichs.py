"""A proven constant for Friedrichs' inequality on the domain."""

from mpi4py import MPI

import numpy as np

from ..meshes.level import Level
from ..parallel import total
from .expansions import CellExpansions, legendre
from .fluxes import Equilibrator


def friedrichs(level: Level) -> float:
    """A number C with ‖v‖ ≤ C ‖grad v‖ for all v that vanish on the Dirichlet facets. Collective.

    Let w be a flux with div w ≥ d > 0 and no flow through the Neumann sides. Then
    d ‖v‖² ≤ ∫ v² div w = -2 ∫ v w · grad v, so C = 2 max |w| / d. A coarse mesh gives the best
    constant, since it does not resolve the peaks of w at corners.
    """
    cells = CellExpansions(level, 1)
    n = level.dim + 1
    metric = cells.volumes[:, None, None] * np.eye(n)
    equilibrator = Equilibrator(cells, metric)
    try:
        zero = np.zeros((level.owned, n, n, 1))
        w = cells.flux(
            equilibrator(np.zeros((*cells.piola.shape[:2], n, 1)), metric[:, :, :1], zero)
        )
    finally:
        equilibrator.close()
    at_vertices = legendre(1, np.eye(n)) @ w
    largest = np.linalg.norm(at_vertices[:, 1:], axis=1).max(initial=0)
    least = total(level.comm, at_vertices[:, 0].min(initial=np.inf), MPI.MIN)
    return float(2 * total(level.comm, largest, MPI.MAX) / least) if least > 0 else np.inf
