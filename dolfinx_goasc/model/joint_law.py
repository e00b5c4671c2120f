"""What the arguments of ``RandomVariable`` say of its components' laws, if they are valid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import stats

from ..arrays import Array
from ..sparse_grid.laws import Law
from ..stochastic.copula import Group, correlated_groups
from .limits import require_few_variables

ROUNDING = 1e-6  # allowed in a matrix's symmetry and diagonal: enough for single precision
SINGULAR = 1e-13  # of the largest: an eigenvalue this small cannot be told from zero
LISTED = 4  # the most laws of a list, or values of a discrete law, that are put into words
MULTIVARIATE_NORMAL = type(stats.multivariate_normal(0, 1))


@dataclass(frozen=True, eq=False)
class JointLaw:
    """The law of one variable.

    Attributes:
        marginals: One for each component.
        shape: The variable's UFL shape.
        groups: The components that are correlated, numbered from 0.
        words: A short description, which is the same on every rank and in every run.
    """

    marginals: Sequence[Law]
    shape: tuple[int, ...]
    groups: Sequence[Group]
    words: str


def joint_law(distribution: Any, size: Any, correlation: Any) -> JointLaw:
    """The law that these arguments of ``RandomVariable`` describe."""
    if size is not None and (isinstance(size, bool) or not isinstance(size, Integral)):
        raise TypeError(f"size must be an integer or None, not {size!r}.")
    if size is not None and size < 1:
        raise ValueError(f"size must be at least 1, not {size}.")
    is_list = isinstance(distribution, list | tuple)
    require_few_variables(len(distribution) if is_list else int(size or 1))
    matrix = None if correlation is None else _square(correlation)
    if isinstance(distribution, MULTIVARIATE_NORMAL):
        if matrix is not None:
            raise ValueError(
                "A multivariate normal has its own covariance. Leave correlation out, or give "
                "it with a list of laws."
            )
        (laws, matrix) = _normal(distribution)
        words = "multivariate_normal"
    elif is_list:
        laws = _listed(distribution)
        words = _shortened([*map(_in_words, distribution[: LISTED + 1])])
    else:
        law = _single(distribution)
        words = _in_words(distribution)
        laws = [law] * int(size or (1 if matrix is None else len(matrix)))
        if size is None and matrix is None:
            return JointLaw(laws, (), (), words)
        if size is None and len(laws) == 1:
            raise ValueError(
                "A scalar has no components to correlate. Give all the correlated variables to "
                "one RandomVariable, as a list of laws, with their correlation matrix."
            )
    if size is not None and size != len(laws):
        raise ValueError(f"size is {size}, but the laws are for {len(laws)}. Leave size out.")
    if correlation is not None and matrix is not None:
        matrix = _correlation(matrix, len(laws))
    groups = [] if matrix is None else correlated_groups(laws, matrix)
    return JointLaw(laws, (len(laws),), groups, words + ", correlated" * bool(groups))


def _single(distribution: Any) -> Law:
    if isinstance(distribution, type(stats.multivariate_normal)):
        raise TypeError(
            "The law is not frozen. Call it with its parameters, as in "
            "stats.multivariate_normal(mean, cov)."
        )
    several = isinstance(distribution, stats.gaussian_kde) and distribution.d > 1
    if several or any("multi_rv" in cls.__name__ for cls in type(distribution).__mro__):
        raise TypeError(
            f"{type(distribution).__name__.removesuffix('_frozen')} is multivariate here, and the "
            "only such law that is supported is a multivariate_normal on its own. Give a list "
            "with one law for each component, and their correlation."
        )
    return Law(distribution)


def _listed(distributions: Sequence[Any]) -> list[Law]:
    if not distributions:
        raise ValueError("The list of laws is empty. Give one law for each component.")
    laws: dict[int, Law] = {}  # a repeated law shares its nodes and tables
    for k, distribution in enumerate(distributions):
        try:
            if id(distribution) not in laws:
                laws[id(distribution)] = _single(distribution)
        except (TypeError, ValueError) as error:
            error.args = (f"Entry {k} of the list of laws: {error}",)
            raise
    return [laws[id(distribution)] for distribution in distributions]


def _normal(distribution: Any) -> tuple[list[Law], Array]:
    """A multivariate normal's marginals and correlation matrix."""
    mean = distribution.mean
    covariance = np.asarray(distribution.cov, dtype=float)
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
        raise ValueError("The multivariate normal's mean or covariance holds NaN or infinity.")
    if (fixed := np.flatnonzero(covariance.diagonal() <= 0)).size:
        raise ValueError(
            f"The covariance matrix is singular: component {fixed[0]} has no variance. For a "
            "fixed value use fem.Constant."
        )
    std = np.sqrt(covariance.diagonal())
    matrix = _positive_definite(covariance / np.outer(std, std), "covariance")
    return [Law(stats.norm(m, s)) for m, s in zip(mean, std, strict=True)], matrix


def _square(correlation: Any) -> Array:
    example = "a square matrix of real numbers, such as [[1, 0.7], [0.7, 1]]"
    try:
        matrix = np.asarray(correlation)
    except ValueError:
        raise ValueError(f"correlation must be {example}, but its rows differ in length.") from None
    if matrix.dtype.kind not in "iuf":
        raise TypeError(f"correlation must be {example}, but holds something else.")
    if matrix.ndim != 2 or not matrix.shape[0] == matrix.shape[1] > 0:
        fault = f"has shape {matrix.shape}" if matrix.ndim else "is one number"
        raise ValueError(f"correlation must be {example}, but {fault}.")
    return matrix.astype(float)


def _correlation(matrix: Array, size: int) -> Array:
    if len(matrix) != size:
        raise ValueError(
            f"The correlation matrix has {len(matrix)} rows, but the variable's size is {size}. "
            "Give one row and one column for each component."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("The correlation matrix holds NaN or infinity. Give finite numbers.")
    if (wrong := np.flatnonzero(np.abs(matrix.diagonal() - 1) > ROUNDING)).size:
        raise ValueError(
            f"The correlation matrix must have ones on its diagonal, but row {wrong[0]} has "
            f"{matrix.diagonal()[wrong[0]]:.8g}. If it is a covariance, divide its rows and "
            "columns by the standard deviations."
        )
    return _positive_definite(matrix, "correlation")


def _positive_definite(matrix: Array, noun: str) -> Array:
    """A matrix of unit diagonal, with its rounding errors removed."""
    if len(wrong := np.argwhere(np.abs(matrix - matrix.T) > ROUNDING)):
        i, j = wrong[0]
        raise ValueError(
            f"The {noun} matrix is not symmetric: its entries [{i}, {j}] and [{j}, {i}] differ. "
            "Fill both triangles alike."
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    least, largest = np.linalg.eigvalsh(matrix)[[0, -1]]
    if least < -SINGULAR * largest:
        raise ValueError(
            f"The {noun} matrix is not positive definite: it has an eigenvalue of {least:.3g}, so "
            "no variables have these correlations together. Make them weaker."
        )
    if least <= SINGULAR * largest:
        raise ValueError(
            f"The {noun} matrix is singular, not positive definite: some components determine "
            "another. Leave that one out, and write it in UFL as a function of them."
        )
    return matrix


def _in_words(given: Any) -> str:
    family = getattr(given, "dist", given)
    if isinstance(given, stats.gaussian_kde):
        return f"gaussian_kde({given.n} points)"
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        text = re.sub(r"<(?:\S*\.)?(\w+) object at \w+>", r"\1", str(given))
        return re.sub(r"(?<=[(\[]) |,? (?=[)\]])", "", " ".join(text.split()))
    keywords = (f"{key}={value}" for key, value in getattr(given, "kwds", {}).items())
    arguments = [*map(str, getattr(given, "args", ())), *keywords]
    name = family.name
    if hasattr(family, "xk"):
        values = _shortened([f"{x:g}" for x in family.xk[: LISTED + 1]])
        name = "rv_discrete"
        arguments = [f"values {values}", *arguments]
    elif name in (None, "Distribution"):
        name = type(family).__name__
    return f"{name}({', '.join(arguments)})"


def _shortened(items: list[str]) -> str:
    return f"[{', '.join(items[:LISTED])}{', ...' * (len(items) > LISTED)}]"
