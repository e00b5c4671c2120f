"""Which objects are laws, and what their kinds show of themselves."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from ..arrays import Array

REACH = 14  # normal scores, or bandwidths, out to which each part of a mixture is followed
CHUNK = 2**20  # kernel values held at once

INVALID = (
    "The distribution's parameters are not valid: its scale must be positive and its shape "
    "parameters in range. For a fixed value use fem.Constant."
)


class KernelDensity:
    """A ``stats.gaussian_kde`` of one variable, with the methods of a frozen law."""

    def __init__(self, kde: Any) -> None:
        if kde.d != 1:
            raise TypeError(
                f"The kernel density is multivariate, of {kde.d} variables. Give one density for "
                "each variable."
            )
        self.data = np.array(kde.dataset[0], dtype=float)
        self.weights = np.array(kde.weights)
        self.bandwidth = float(np.sqrt(kde.covariance[0, 0]))
        if not (np.isfinite(self.data).all() and self.bandwidth > 0 and self.weights.min() >= 0):
            raise ValueError(
                "The kernel density needs finite data, a positive bandwidth, and weights that are "
                "not negative."
            )

    def __repr__(self) -> str:
        """The law in words."""
        return f"gaussian_kde({len(self.data)} values, bandwidth={self.bandwidth:.6g})"

    def support(self) -> tuple[float, float]:
        """The whole line."""
        return -np.inf, np.inf

    def mean(self) -> float:
        """That of the data."""
        return float(self.weights @ self.data)

    def std(self) -> float:
        """That of the data, widened by the kernel."""
        return float(np.sqrt(self.weights @ (self.data - self.mean()) ** 2 + self.bandwidth**2))

    def pdf(self, y: Array) -> Array:
        """The density."""
        return self._sum(lambda z: np.exp(-z * z / 2), y) / (np.sqrt(2 * np.pi) * self.bandwidth)

    def cdf(self, y: Array) -> Array:
        """The mass below ``y``."""
        return self._sum(special.ndtr, y)

    def sf(self, y: Array) -> Array:
        """The mass above ``y``."""
        return self._sum(lambda z: special.ndtr(-z), y)

    def _sum(self, kernel: Callable[[Array], Array], y: Array) -> Array:
        blocks = np.array_split(np.ravel(y), 1 + np.size(y) * len(self.data) // CHUNK)
        sums = [kernel((b[:, None] - self.data) / self.bandwidth) @ self.weights for b in blocks]
        return np.concatenate(sums).reshape(np.shape(y))


def univariate(distribution: Any) -> Any:
    """The distribution with all its parameters given, if it is one law of one variable."""
    if isinstance(distribution, stats.gaussian_kde):
        return KernelDensity(distribution)
    kind = family(distribution)
    if "multi_rv" in _lineage(kind):
        raise TypeError(
            "The law is multivariate. Write it in UFL as a function of independent variables, "
            "such as mean + factor * y with y = RandomVariable(mesh, stats.norm(), size=n)."
        )
    if isinstance(distribution, stats.rv_histogram) or (
        isinstance(distribution, stats.rv_discrete)
        and (hasattr(distribution, "xk") or not distribution.numargs)
    ):
        return distribution()  # it has no parameters to freeze
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete | type):
        raise TypeError(
            "The law is not frozen. Call it with its parameters, as in stats.norm(0, 1)."
        )
    known = stats.rv_continuous | stats.rv_discrete | KernelDensity
    if not (isinstance(kind, known) or hasattr(kind, "iccdf")):
        raise TypeError(
            "The law must be a scipy.stats distribution, such as stats.uniform(-1, 2), "
            f"not {type(distribution).__name__}."
        )
    return distribution


def family(distribution: Any) -> Any:
    """What a frozen law was made from. Any other is its own family."""
    return getattr(distribution, "dist", distribution)


def is_discrete(distribution: Any) -> bool:
    """Whether it is a discrete law of either style."""
    kind = family(distribution)
    return isinstance(kind, stats.rv_discrete) or "DiscreteDistribution" in _lineage(kind)


def is_mixture(distribution: Any) -> bool:
    """Whether it is a sum of parts, and so has no quantile function in closed form."""
    return isinstance(distribution, stats.Mixture | KernelDensity)


def is_named(distribution: Any, old: str, new: str = "") -> bool:
    """Whether it is of the family that has these names in SciPy's two styles."""
    kind = family(distribution)
    return type(kind) is type(getattr(stats, old)) or type(kind).__name__ in new.split()


def landmarks(distribution: Any) -> Array:
    """Sorted values between which a mixture or a histogram hides nothing; none for other laws."""
    if isinstance(distribution, KernelDensity):
        h = distribution.bandwidth
        steps = np.unique(np.round(distribution.data / h))[:, None] + np.arange(-REACH, REACH + 1)
        return h * np.unique(steps)
    if isinstance(distribution, stats.Mixture):
        tails = special.ndtr(-np.arange(0, REACH + 0.1, 0.5))
        parts = distribution.components
        y = np.concatenate([[*p.icdf(tails), *p.iccdf(tails), *p.support()] for p in parts])
        return np.unique(y[np.isfinite(y)])
    if (bins := getattr(family(distribution), "_hbins", None)) is not None:
        low, high = distribution.support()
        return low + (bins - bins[0]) * ((high - low) / (bins[-1] - bins[0]))
    return np.empty(0)


def _lineage(kind: Any) -> str:
    return " ".join(cls.__name__ for cls in type(kind).__mro__)
