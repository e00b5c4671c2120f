"""First meshes: 8 x 8 squares on a bounding box, cut along alternating diagonals."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh

SQUARES = 8


def unit_square(comm: MPI.Intracomm) -> Mesh:
    """The square (0, 1)². Collective over ``comm``.

    Example:
        >>> domain = goasc.unit_square(MPI.COMM_SELF)
        >>> round(fem.assemble_scalar(fem.form(1 * dx(domain))), 6)
        1.0
    """
    return _distribute(comm, *_triangles(0, 1))


def l_shape(comm: MPI.Intracomm) -> Mesh:
    """The square (-1, 1)² without its lower left quarter. Collective over ``comm``.

    Example:
        >>> domain = goasc.l_shape(MPI.COMM_SELF)
        >>> round(fem.assemble_scalar(fem.form(1 * dx(domain))), 6)
        3.0
    """
    return _distribute(comm, *_triangles(-1, 1, keep=lambda centres: centres.max(axis=1) > 0))


def slit_square(comm: MPI.Intracomm, opening: float = 0.005) -> Mesh:
    """The square (-1, 1)² without the wedge from the origin to (-1, ±opening). Collective.

    Example:
        >>> domain = goasc.slit_square(MPI.COMM_SELF)
        >>> round(fem.assemble_scalar(fem.form(1 * dx(domain))), 6)
        3.995
    """
    if not 0 <= opening < 2 / SQUARES:
        raise ValueError(f"The opening must lie in [0, {2 / SQUARES}), not {opening}.")
    x, cells = _triangles(-1, 1)
    lip = (x[:, 0] < 0) & (x[:, 1] == 0)
    below = x[cells, 1].mean(axis=1) < 0
    cells = np.where(below[:, None] & lip[cells], cells + len(x), cells)
    lift = np.outer(-opening * x[:, 0] * lip, [0, 1])
    return _distribute(comm, np.vstack([x + lift, x - lift]), cells)


def _triangles(
    low: float, high: float, keep: Callable[[np.ndarray], np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    n = SQUARES + 1
    x = np.linspace(low, high, n)[np.indices((n, n)).reshape(2, -1).T]
    i, j = np.indices((SQUARES, SQUARES)).reshape(2, -1)
    squares = (i * n + j)[:, None] + [0, n, n + 1, 1]
    turned = np.where((i + j)[:, None] % 2, np.roll(squares, 1, axis=1), squares)
    cells = turned[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return x, cells if keep is None else cells[keep(x[cells].mean(axis=1))]


def _distribute(comm: MPI.Intracomm, x: np.ndarray, cells: np.ndarray) -> Mesh:
    used, cells = np.unique(cells, return_inverse=True)
    mine = slice(None) if comm.rank == 0 else slice(0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return create_mesh(comm, cells.reshape(-1, 3)[mine], domain, x[used][mine])
