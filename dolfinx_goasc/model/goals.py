"""Building blocks for goals."""

from collections.abc import Sequence
from numbers import Real

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh, entities_to_geometry
from scipy import integrate
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..topology import exterior_mask, owned_cells, require_facets
from .problem import check_precision

FLAT = 1e-6  # of a mesh's extent: single-precision coordinates are this far from their plane


class IntegralValue(ufl.Constant):
    """The value of a functional, as a UFL scalar."""

    def __init__(self, form: ufl.Form) -> None:
        super().__init__(form.ufl_domains()[0])
        self.form = form


class Ball(fem.Constant):
    """The centre and radius of a ``point_value``. A run looks for it, to resolve it first."""


def integral(form: ufl.Form) -> Expr:
    """A functional's value as a UFL scalar, from which a goal can be built.

    ``integral(u * dx) ** 2`` is a goal, and so is a quotient of two integrals. The result cannot
    stand inside an integrand.

    Example:
        >>> centroid = goasc.integral(x[0] * problem.u * dx) / goasc.integral(problem.u * dx)
        >>> round(goasc.solve(problem, centroid, progress=False).value, 2)
        0.5
    """
    if not isinstance(form, ufl.Form) or form.empty():
        raise TypeError("integral takes a UFL functional, such as problem.u * ufl.dx.")
    if form.arguments():
        raise ValueError("A goal cannot hold a test or trial function. Write it in problem.u.")
    return IntegralValue(form)


def point_value(u: Expr, point: Sequence[float] | float, radius: float) -> ufl.Form:
    """The average of a scalar expression with a smooth bump of unit mass around a point.

    The bump is proportional to exp(-1 / (1 - r²)), with r the distance over the radius. A true
    point value is unbounded on H1. For a smooth solution the two differ by a multiple of the radius
    squared. A curved surface or line is refused. Collective over the mesh's ranks.

    Args:
        u: A scalar expression, such as ``problem.u``, ``problem.u[1]`` or ``problem.u.dx(0)``.
        point: The centre. On a flat mesh in a larger space, the ball is a disc or a segment, and
            last coordinates that are the same all over the mesh may be left out.
        radius: The ball must lie inside the domain. It may be far smaller than the cells.

    Example:
        >>> centre = goasc.point_value(problem.u, (0.5, 0.5), radius=0.02)
        >>> round(goasc.solve(problem, centre, progress=False).value, 3)
        0.051
    """
    if not isinstance(u, Expr) or u.ufl_shape or len(domains := extract_domains(u)) != 1:
        raise ValueError("point_value averages a scalar expression, such as problem.u or u[0].")
    if not (isinstance(radius, Real) and 0 < radius < np.inf):
        raise ValueError(f"The radius must be a positive number, not {radius!r}.")
    mesh = Mesh(domains[0].ufl_cargo(), domains[0])
    check_precision(mesh)
    require_facets(mesh, "point_value")
    centre = _centre(mesh, point)
    dim = mesh.topology.dim
    _require_inside(mesh, centre, float(radius))

    ball = Ball(mesh, np.append(centre, float(radius)))
    x = ufl.SpatialCoordinate(mesh)
    n = len(centre)
    gap = 1 - sum((x[i] - ball[i]) ** 2 for i in range(n)) / ball[n] ** 2
    profile = integrate.quad(lambda r: r ** (dim - 1) * np.exp(1 / (r * r - 1)), 0, 1, epsabs=1e-14)
    mass = (2, 2 * np.pi, 4 * np.pi)[dim - 1] * profile[0] * ball[n] ** dim
    return ufl.conditional(gap > 0, ufl.exp(-1 / gap), 0) / mass * u * ufl.dx(domains[0])


def flat_axes(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, float] | None:
    """A point of the mesh's plane or line, its (gdim, n) normals, and the tolerance of the fit.

    It is ``None`` if the mesh is curved. Collective over the mesh's ranks.
    """
    comm = mesh.comm
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    mean = comm.allreduce(x.sum(axis=0)) / comm.allreduce(len(x))
    axes = np.linalg.eigh(comm.allreduce((x - mean).T @ (x - mean))).eigenvectors
    normals = comm.bcast(axes[:, : mesh.geometry.dim - mesh.topology.dim])
    extent, height = (
        comm.allreduce(np.abs(part).max(initial=0), MPI.MAX)
        for part in (x - mean, (x - mean) @ normals)
    )
    return (mean, normals, FLAT * extent) if height <= FLAT * extent else None


def _centre(mesh: Mesh, point: Sequence[float] | float) -> np.ndarray:
    """The point's gdim coordinates, in the plane or on the line of the mesh."""
    if (flat := flat_axes(mesh)) is None:
        raise ValueError(
            "point_value needs a flat mesh, and this surface or line is curved, so the bump would "
            "not have unit mass. Write a weighted mean as integral(w * u * dx) / integral(w * dx)."
        )
    (origin, normals, tolerance) = flat
    dim = mesh.geometry.dim
    centre = np.atleast_1d(np.asarray(point, dtype=float))
    if centre.ndim == 1 and np.allclose((normals[len(centre) :] ** 2).sum(axis=1), 1, 0, FLAT):
        centre = np.append(centre, origin[len(centre) :])
    if centre.shape not in ((dim,), (3,)) or centre[dim:].any() or not np.isfinite(centre).all():
        raise ValueError(f"The point must have {dim} finite coordinates, not {point!r}.")
    heights = (centre[:dim] - origin) @ normals
    if np.linalg.norm(heights) > 10 * tolerance:
        raise ValueError(
            f"The point {point!r} lies {np.linalg.norm(heights):.3g} off the mesh's plane or line."
        )
    return centre[:dim] - normals @ heights


def _require_inside(mesh: Mesh, centre: np.ndarray, radius: float) -> None:
    def distance(dim: int, entities: np.ndarray) -> float:
        # The geometry routines have absolute tolerances, so work in units of the radius.
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        nodes = entities_to_geometry(mesh, dim, entities.astype(np.int32))
        bodies = (mesh.geometry.x[nodes] - np.pad(centre, (0, 3 - len(centre)))) / radius
        near = np.all((bodies.min(axis=1) < 1) & (bodies.max(axis=1) > -1), axis=1)
        gaps = [geometry.compute_distance_gjk(body, np.zeros((1, 3))) for body in bodies[near]]
        return float(mesh.comm.allreduce(min(map(np.linalg.norm, gaps), default=1.0), MPI.MIN))

    dim = mesh.topology.dim
    to_boundary = distance(dim - 1, np.flatnonzero(exterior_mask(mesh)))
    if distance(dim, np.arange(owned_cells(mesh))) > 0.5 or to_boundary < 1 - 1e-9:
        raise ValueError(
            f"The ball of radius {radius:g} around {tuple(centre.tolist())} leaves the domain. "
            "Move it or shrink it, or average over boundary facets with ds."
        )
