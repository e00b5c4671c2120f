"""Covariance functions, and the eigenpairs of their operators on a union of simplices.

Nyström's method runs on a few thousand quadrature points however many cells there are, so the cost
of the dense eigenproblem depends on the number of modes alone. Nothing here is parallel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations, combinations_with_replacement
from math import comb, factorial
from numbers import Real
from typing import Any

import basix
import numpy as np
from scipy import interpolate, linalg, optimize, special
from scipy.spatial.distance import cdist

from ..arrays import Array

FAMILIES = "matern", "exponential", "separable-exponential", "gaussian"
MAX_SMOOTHNESS = 50  # beyond this the Bessel function overflows where the kernel is not yet 1
BLOCK = 2**20  # kernel values held at a time by ``apply``: 8 MB

CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
ORDER = {1: 5, 2: 4, 3: 3}  # of the rule on a patch, by dimension: at most 20 points each
MIN_POINTS = {1: 600, 2: 1500, 3: 2000}  # give three digits of the leading eigenvalues
MAX_POINTS = 6000  # a 290 MB matrix
POINTS_PER_MODE = {1: 10, 2: 30, 3: 30}  # for the last eigenvalues of a rough field
PIECES_PER_POINT = 12  # so that the fine rule's own error is the smaller one
MAX_TERMS = 1000
MAX_BIAS = 0.01  # the points are doubled while the eigenvalues' correction is a larger share
ROUND_OFF = 1e-14  # eigenvalues below this share of the variance are noise


class Covariance:
    """A checked covariance function. Points are (n, dim) arrays.

    Attributes:
        lengths: The correlation length along each axis; ones for the user's own function.
    """

    def __init__(self, kind: Any, dim: int, lengths: Any, smoothness: float | None) -> None:
        if not (callable(kind) or isinstance(kind, str)):
            raise TypeError(f"covariance is one of {FAMILIES} or a function, not {kind!r}.")
        if isinstance(kind, str) and kind not in FAMILIES:
            raise ValueError(f"Unknown covariance {kind!r}. Give one of {FAMILIES} or a function.")
        if smoothness is not None and kind != "matern":
            raise ValueError('smoothness belongs to the "matern" covariance only.')
        self._own = kind if callable(kind) else None
        if callable(kind):
            if lengths is not None:
                raise ValueError("A covariance function sets its own correlation_length.")
            self.lengths = np.ones(dim)
            return
        self.lengths = _lengths(lengths, dim)
        self._metric: Any = "cityblock" if kind == "separable-exponential" else "euclidean"
        self._profile: Callable[[Array], Array] = lambda r: np.exp(-r)
        if kind == "gaussian":
            self._profile = lambda r: np.exp(-r * r / 2)
        elif kind == "matern":
            self._profile = _matern(1.5 if smoothness is None else smoothness)

    def __call__(self, x: Array, y: Array) -> Array:
        """The covariances of all pairs, of shape (len(x), len(y))."""
        if self._own is not None:
            return _checked(self._own, x.T[:, :, None], y.T[:, None, :])
        return self._profile(cdist(x / self.lengths, y / self.lengths, self._metric))

    def variance(self, x: Array) -> Array:
        """The covariance of each point with itself."""
        if self._own is not None:
            return _checked(self._own, x.T[:, :, None], x.T[:, :, None])[:, 0]
        return np.ones(len(x))

    def apply(self, x: Array, y: Array, vectors: Array) -> Array:
        """``self(x, y) @ vectors``, without holding the whole matrix."""
        result = np.empty((len(x), vectors.shape[1]))
        step = BLOCK // len(y)
        for start in range(0, len(x), step):
            result[start : start + step] = self(x[start : start + step], y) @ vectors
        return result


def positive(value: Any, name: str) -> float:
    """The value, if it is a positive and finite number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def _lengths(lengths: Any, dim: int) -> Array:
    given = list(lengths) if np.iterable(lengths) else [lengths] * dim
    checked = [positive(length, "correlation_length") for length in given]
    if len(checked) != dim:
        raise ValueError(f"correlation_length is one number, or one for each of the {dim} axes.")
    return np.array(checked)


def _matern(smoothness: float) -> Callable[[Array], Array]:
    """The function r ↦ 2¹⁻ᵛ zᵛ K_ν(z) / Γ(ν), where z = √(2ν) r."""
    nu = positive(smoothness, "smoothness")
    if nu > MAX_SMOOTHNESS:
        raise ValueError(f'smoothness is at most {MAX_SMOOTHNESS}. Its limit is "gaussian".')
    scale = np.sqrt(2 * nu)
    if factor := {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}.get(nu):
        return partial(_damped, np.array(factor), scale)
    # A table is several times faster than the Bessel function, and in log z it is smooth.
    logs = np.linspace(-40, 7, 8192)
    z = np.exp(logs)
    exponent = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * logs - z
    values = np.exp(exponent + np.log(special.kve(nu, z)))
    table = interpolate.CubicSpline(logs, np.minimum(values, 1))
    return lambda r: np.where(r > 0, table(np.log(np.clip(scale * r, z[0], z[-1]))), 1.0)


def _damped(polynomial: Array, scale: float, r: Array) -> Array:
    z = scale * r
    return np.polyval(polynomial, z) * np.exp(-z)


def _checked(function: Callable[[Array, Array], Any], x: Array, y: Array) -> Array:
    advice = (
        "A covariance function takes two points with the axis first, and works entry by entry, "
        "as in lambda x, y: np.exp(-abs(x[0] - y[0]))."
    )
    shape = np.broadcast_shapes(x.shape, y.shape)[1:]
    try:
        values = np.asarray(function(x, y))
    except Exception as error:
        raise ValueError(f"{advice} This one raised {error!r}.") from error
    if values.shape != shape:
        raise ValueError(f"{advice} This one gave shape {values.shape}, where {shape} is needed.")
    if values.dtype.kind not in "fiub" or not np.isfinite(values).all():
        raise ValueError("The covariance function gave values that are not real and finite.")
    return values.astype(float)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The leading eigenpairs. The modes √λ φ at x are ``covariance(x, points) @ coefficients``.

    Attributes:
        weights: Those of the quadrature rule on ``points``.
        total: The integral of the variance, which is the sum of all eigenvalues.
        bias: The relative size of the correction that the eigenvalues needed.
    """

    eigenvalues: Array
    points: Array
    coefficients: Array
    weights: Array
    total: float
    bias: float


def spectrum(cells: Array, covariance: Covariance, terms: int | None, share: float) -> Spectrum:
    """The first ``terms`` eigenpairs, or else the fewest that hold ``share`` of the variance.

    Args:
        cells: The (n, vertices, dim) corners of all cells.
        covariance: The operator's kernel.
        terms: The number of eigenpairs, or ``None``.
        share: Used only if ``terms`` is ``None``.
    """
    dim = cells.shape[1] - 1
    size = max(MIN_POINTS[dim], POINTS_PER_MODE[dim] * (terms or 0))
    while True:
        last = size >= MAX_POINTS
        size = min(size, MAX_POINTS)
        count = terms or (MAX_TERMS if last else size // POINTS_PER_MODE[dim])
        eigenpairs = _eigenpairs(cells, covariance, size, count)
        held = np.cumsum(eigenpairs.eigenvalues) / eigenpairs.total
        kept = terms or 1 + int(np.searchsorted(held, share))
        if kept <= len(held) and (last or eigenpairs.bias <= MAX_BIAS):
            values = eigenpairs.eigenvalues[:kept]
            vectors = eigenpairs.coefficients[:, :kept]
            return Spectrum(
                values,
                eigenpairs.points,
                vectors,
                eigenpairs.weights,
                eigenpairs.total,
                eigenpairs.bias,
            )
        if len(held) < min(kept, count):
            raise ValueError(
                f"The covariance has only {len(held)} modes above round-off. Ask for at most "
                f"terms={len(held)}."
            )
        if last:
            raise ValueError(
                f"{MAX_TERMS} terms hold only {held[-1]:.1%} of the variance. Ask for a smaller "
                "variance_share, or give terms."
            )
        size *= 2


def _eigenpairs(cells: Array, covariance: Covariance, size: int, count: int) -> Spectrum:
    """Up to ``count`` eigenpairs, from a rule of about ``size`` points."""
    fine = _fine_rule(cells, covariance.lengths, pieces=PIECES_PER_POINT * size)
    x, w = _thinned(*fine, covariance.lengths, size)
    matrix = covariance(x, x)
    matrix *= np.sqrt(w)
    matrix *= np.sqrt(w)[:, None]
    _check_definite(matrix)
    first = max(len(x) - count, 0)
    rough, vectors = linalg.eigh(matrix.T, subset_by_index=(first, len(x) - 1), overwrite_a=True)
    total = float(fine[1] @ covariance.variance(fine[0]))
    real = rough > ROUND_OFF * total
    rough = rough[real]
    vectors = np.sqrt(w)[:, None] * vectors[:, real]

    # The matrix samples the kernel's peak on its diagonal, which lifts every eigenvalue of a
    # rough field. The norm of Cφ, taken by another rule, is free of that bias to first order.
    z, v = _thinned(*fine, covariance.lengths, 3 * size)
    images = covariance.apply(z, x, vectors)
    values = np.sqrt(v @ images**2)
    # Make each mode positive where it first becomes large, whichever sign LAPACK chose.
    large = np.argmax(np.abs(images) > np.abs(images).max(axis=0) / 2, axis=0)
    vectors *= np.sign(images[large, np.arange(len(values))]) / np.sqrt(values)
    order = np.argsort(-values, kind="stable")
    bias = float(np.abs(rough - values).sum() / values.sum())
    return Spectrum(values[order], x, vectors[:, order], w, total, bias)


def _check_definite(matrix: Array) -> None:
    shift = 1e-9 * np.trace(matrix)
    if not linalg.issymmetric(matrix, atol=abs(shift) / len(matrix)):
        raise ValueError("The covariance function is not symmetric in its two points.")
    shifted = matrix.copy()
    np.fill_diagonal(shifted, matrix.diagonal() + shift)
    try:
        linalg.cholesky(shifted.T, overwrite_a=True)
    except linalg.LinAlgError:
        raise ValueError(
            "The function is zero or not positive semi-definite, so no random field has it as "
            "its covariance."
        ) from None


def volumes(cells: Array) -> Array:
    """The measure of each simplex, which may lie in a space of higher dimension."""
    edges = cells[:, 1:] - cells[:, :1]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.mT))) / factorial(edges.shape[1])


def mapped(cells: Array, reference: Array) -> Array:
    """The images of reference points in each cell, of shape (cells, points, dim)."""
    return cells[:, :1] + reference @ (cells[:, 1:] - cells[:, :1])


def _fine_rule(cells: Array, lengths: Array, pieces: int) -> tuple[Array, Array]:
    """A composite rule on the cells, after bisecting those above 1 / ``pieces`` of the domain."""
    ends = np.array(list(combinations(range(cells.shape[1]), 2))).T
    sizes = volumes(cells)
    limit = sizes.sum() / pieces
    while (large := sizes > limit).any():
        left = cells[large]
        right = cells[large]
        rows = np.arange(large.sum())
        edges = (left[:, ends[0]] - left[:, ends[1]]) / lengths
        i, j = ends[:, np.argmax((edges**2).sum(axis=2), axis=1)]
        left[rows, i] = right[rows, j] = (left[rows, i] + left[rows, j]) / 2
        cells = np.concatenate([cells[~large], left, right])
        sizes = np.concatenate([sizes[~large], sizes[large] / 2, sizes[large] / 2])
    reference, w = basix.make_quadrature(CELLS[cells.shape[1] - 1], 2)
    points = mapped(cells, reference).reshape(-1, cells.shape[2])
    return points, np.outer(sizes, w / w.sum()).ravel()


def _thinned(x: Array, w: Array, lengths: Array, size: int) -> tuple[Array, Array]:
    """At most ``size`` of a rule's points, with positive weights and its moments on each patch.

    Non-negative least squares ends with no more nonzero weights than there are moments.
    """
    dim = x.shape[1]
    scaled = x / lengths
    # Products of ORDER factors from (1, t₁, ..., t_dim) are the monomials up to that degree.
    factors = np.array(list(combinations_with_replacement(range(dim + 1), ORDER[dim])))
    count = size // comb(ORDER[dim] + dim, dim)
    chosen = []
    weights = []
    for patch in _patches(scaled, w, np.arange(len(w)), count):
        t = scaled[patch] - scaled[patch].mean(axis=0)
        mass = w[patch].sum()
        moments = np.vstack([np.ones(len(t)), t.T / np.abs(t).max()])[factors].prod(axis=1)
        # Unit columns keep the solver from favouring the patch's corners.
        norms = np.linalg.norm(moments, axis=0)
        shares = optimize.nnls(moments / norms, moments @ w[patch] / mass, maxiter=10_000)[0]
        used = shares > 1e-12
        chosen.append(patch[used])
        weights.append(mass * (shares / norms)[used])
    return x[np.concatenate(chosen)], np.concatenate(weights)


def _patches(x: Array, w: Array, members: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Split the points into ``count`` compact sets of equal weight."""
    if count == 1:
        yield members
        return
    of_members = x[members]
    members = members[
        np.argsort(of_members[:, np.argmax(np.ptp(of_members, axis=0))], kind="stable")
    ]
    mass = np.cumsum(w[members])
    half = count // 2
    cut = np.searchsorted(mass, mass[-1] * half / count)
    yield from _patches(x, w, members[:cut], half)
    yield from _patches(x, w, members[cut:], count - half)
