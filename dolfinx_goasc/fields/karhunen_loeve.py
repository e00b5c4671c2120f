"""A random field from its mean, spread and correlation length."""

import math
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import stats
from threadpoolctl import threadpool_limits
from ufl.core.expr import Expr

from ..arrays import Array
from ..compatibility import geometry_dofmap, has_simplices
from ..model.problem import check_precision
from ..model.splitting import Splitting
from ..model.variables import RandomVariable
from ..parallel import agreement, bcast, gather
from ..sparse_grid.laws import Law
from ..topology import owned_cells
from .covariance import CELLS, MAX_TERMS, Covariance, Spectrum, mapped, positive, spectrum, volumes
from .dropped import Dropped, Modes, continuation, nodal

MAX_DEGREE = {1: 10, 2: 6, 3: 4}  # of the modes, by dimension: at most 35 nodes in a cell
SPLIT_DEGREE = 6  # a product of polynomials along the axes has their sum on a simplex: at most this
INTERPOLATION_ERROR = 0.005  # relative, in the mean square; well below a usual truncation
POOR = 0.05  # a relative error in the modes or eigenvalues that deserves a warning


class RandomField(ufl.classes.Variable):
    """The UFL scalar mean + Σ √λₖ φₖ(x) ξₖ, where ξ is ``variable``, standardised.

    Attributes:
        variable: The ``RandomVariable``, with one component per term.
        modes: The vector-valued ``fem.Function`` whose components are √λₖ φₖ.
        eigenvalues: The λₖ, largest first.
        variance_left_out: The share of the variance, integrated over the domain, that the
            dropped terms hold.

    Example:
        >>> line = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
        >>> field = goasc.karhunen_loeve(line, "gaussian", correlation_length=1.0, terms=3)
        >>> field.variable.ufl_shape, field.modes.ufl_shape
        ((3,), (3,))
        >>> round(float(field.eigenvalues.sum() + field.variance_left_out), 2)
        1.0
    """

    variable: RandomVariable
    modes: fem.Function
    eigenvalues: Array
    variance_left_out: float


def karhunen_loeve(
    mesh: Mesh,
    covariance: str | Callable[[Array, Array], Array],
    *,
    correlation_length: float | Sequence[float] | None = None,
    std: float = 1.0,
    mean: float | Expr = 0.0,
    terms: int | None = None,
    variance_share: float | None = None,
    smoothness: float | None = None,
    distribution: Any = None,
    degree: int | None = None,
    name: str | None = None,
) -> RandomField:
    """The truncated Karhunen-Loève expansion of a random field. Collective over the mesh's ranks.

    Args:
        mesh: The problem's mesh. The modes do not depend on how it is distributed.
        covariance: With d = (x - y) / ``correlation_length``: ``"exponential"`` is exp(-‖d‖₂),
            ``"separable-exponential"`` exp(-‖d‖₁), ``"gaussian"`` exp(-‖d‖₂² / 2), and
            ``"matern"`` the Matérn function of √(2ν) ‖d‖₂. Or a function of two arrays of
            points, axis first, such as ``lambda x, y: np.minimum(x[0], y[0])``.
        correlation_length: One number, or one per axis. For the named covariances only.
        std: The standard deviation before truncation. Its square multiplies the covariance.
        mean: A number or a scalar UFL expression.
        terms: The number of terms. Give either this or ``variance_share``.
        variance_share: Keep the fewest terms that hold this share of the variance.
        smoothness: The Matérn ν, up to 50; 1.5 by default.
        distribution: The law of each term's variable; standard normal by default. It is shifted
            and scaled to mean 0 and variance 1, so it does not change the covariance.
        degree: The modes' Lagrange degree; by default the lowest that holds the field to 0.5%, and
            at most 10, 6 and 4 in one, two and three dimensions, 3 on quadrilaterals and 2 on
            hexahedra. Refinement does not change the modes.
        name: The variable's name in results and messages.

    Returns:
        A UFL scalar with the attributes ``variable``, ``modes``, ``eigenvalues`` and
        ``variance_left_out``.

    Example:
        >>> line = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
        >>> brownian = goasc.karhunen_loeve(line, lambda x, y: np.minimum(x[0], y[0]), terms=3)
        >>> brownian.eigenvalues.round(3)  # 1 / (π (k + 1/2))²
        array([0.405, 0.045, 0.016])
    """
    if not isinstance(mesh, Mesh):
        raise TypeError("The first argument of karhunen_loeve is the DOLFINx mesh.")
    check_precision(mesh)
    kernel = Covariance(covariance, mesh.geometry.dim, correlation_length, smoothness)
    std = positive(std, "std")
    share = _share(terms, variance_share)
    _check_count(degree, "degree", MAX_DEGREE[1])
    _check_mean(mean)
    distribution = stats.norm() if distribution is None else distribution
    centre, spread = _moments(distribution)

    cells = _gathered(mesh if has_simplices(mesh) else Splitting(mesh).mesh)
    dim = mesh.topology.dim
    most = MAX_DEGREE[dim] if has_simplices(mesh) else SPLIT_DEGREE // dim
    answer: Any = None
    # One rank, one thread and one order of the cells make the arithmetic the same in every run.
    # Nothing less would fix the basis of an eigenspace, or the part of it that a cut-off keeps.
    with agreement(mesh.comm), threadpool_limits(1):
        if cells is not None:
            eigenpairs = spectrum(cells, kernel, terms, share)
            further = continuation(kernel, eigenpairs, mesh.topology.dim)
            answer = eigenpairs, further, *_resolution(cells, kernel, eigenpairs, degree, most)
    eigenpairs, further, degree, misfit = bcast(mesh.comm, answer)
    _warn_if_poor(eigenpairs.bias, misfit)

    size = len(eigenpairs.eigenvalues)
    y = RandomVariable(mesh, distribution, size, name)
    modes = Modes(fem.functionspace(mesh, ("Lagrange", degree, (size,))), name="modes")
    nodes = modes.function_space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    with agreement(mesh.comm), threadpool_limits(1):
        kept, dropped = nodal(kernel, eigenpairs, further, nodes)
    np.multiply(std, kept.ravel(), out=modes.x.array)
    modes.x.scatter_forward()
    modes.dropped = Dropped(y, centre, spread, std, kernel.lengths, dropped)

    centred = y - ufl.as_vector([centre] * size) if centre else y
    field = RandomField(mean + (1 / spread) * ufl.dot(centred, modes))
    field.variable = y
    field.modes = modes
    field.eigenvalues = std**2 * eigenpairs.eigenvalues
    field.variance_left_out = max(1 - float(eigenpairs.eigenvalues.sum()) / eigenpairs.total, 0.0)
    return field


def _gathered(mesh: Mesh) -> Array | None:
    """On rank 0, the corners of all cells, in an order that depends on their positions alone."""
    corners = geometry_dofmap(mesh)[: owned_cells(mesh), : mesh.topology.dim + 1]
    parts = gather(mesh.comm, mesh.geometry.x[corners, : mesh.geometry.dim])
    if not parts:
        return None
    cells = np.concatenate(parts)
    within = np.lexsort(np.moveaxis(cells, 2, 0)[::-1])
    cells = np.take_along_axis(cells, within[:, :, None], axis=1)
    return cells[np.lexsort(cells.reshape(len(cells), -1).T[::-1])]


def _resolution(
    cells: Array, kernel: Covariance, eigenpairs: Spectrum, degree: int | None, most: int
) -> tuple[int, float]:
    """The modes' degree, and their relative interpolation error on a sample of the cells."""
    dim = cells.shape[1] - 1
    mass = np.cumsum(volumes(cells))
    picks = np.searchsorted(mass, np.random.default_rng(0).uniform(0, mass[-1], 64))
    chosen, repeats = np.unique(picks, return_counts=True)

    def modes(reference: Array) -> Array:
        x = mapped(cells[chosen], reference).reshape(-1, cells.shape[2])
        values = kernel.apply(x, eigenpairs.points, eigenpairs.coefficients)
        return values.reshape(len(chosen), len(reference), -1)

    for p in [int(degree)] if degree else range(1, most + 1):
        variant = basix.LagrangeVariant.gll_warped
        element = basix.create_element(basix.ElementFamily.P, CELLS[dim], p, variant)
        points, w = basix.make_quadrature(CELLS[dim], 2 * p + 2)
        exact = modes(points)
        error = element.tabulate(0, points)[0, :, :, 0] @ modes(element.points) - exact
        squares = [repeats @ (f**2).sum(axis=2) @ w for f in (error, exact)]
        if squares[0] <= INTERPOLATION_ERROR**2 * squares[1]:
            break
    return p, float(np.sqrt(squares[0] / squares[1])) if squares[1] else 0.0


def _warn_if_poor(bias: float, misfit: float) -> None:
    if bias > POOR:
        warnings.warn(
            f"The field's eigenvalues may be wrong by {bias:.0%}: its correlation length is too "
            "short for a Karhunen-Loève expansion on this domain.",
            stacklevel=3,
        )
    if misfit > POOR:
        warnings.warn(
            f"The mesh holds the field's modes only to {misfit:.0%}, and refinement does not "
            "improve them. Start from a finer mesh, raise degree, or keep fewer terms.",
            stacklevel=3,
        )


def _share(terms: int | None, share: float | None) -> float:
    if (terms is None) == (share is None):
        raise ValueError("Give either terms or variance_share, to say where to cut the field off.")
    _check_count(terms, "terms", MAX_TERMS)
    if share is not None and positive(share, "variance_share") >= 1:
        raise ValueError(f"variance_share must be below 1, such as 0.95; not {share}.")
    return 1.0 if share is None else float(share)


def _check_count(value: Any, name: str, most: int) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not 1 <= int(value) <= most:
        raise ValueError(f"{name} must lie between 1 and {most}, not {value}.")


def _check_mean(mean: Any) -> None:
    if not isinstance(mean, Real | Expr):
        raise TypeError(f"mean must be a number or a UFL expression, not {mean!r}.")
    if not (ufl.checks.is_true_ufl_scalar(mean) if isinstance(mean, Expr) else math.isfinite(mean)):
        raise ValueError("mean must be a finite scalar.")


def _moments(distribution: Any) -> tuple[float, float]:
    """The law's mean and standard deviation."""
    law = Law(distribution).distribution
    spread = law.std() if hasattr(law, "std") else law.standard_deviation()
    if not np.isfinite(spread):
        raise ValueError(
            "The distribution has no finite variance, so the field would have no covariance."
        )
    return float(law.mean()), float(spread)
