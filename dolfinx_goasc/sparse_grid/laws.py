"""A SciPy distribution, seen through a reference variable t.

A bounded law is scaled to [-1, 1]. An unbounded one is the image of a standard normal, because
polynomials need not be dense under the law itself (under a lognormal they are not).
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from .polynomials import Array, Polynomials

MAX_DEGREE = 130  # of the orthonormal polynomials; enough for a Gauss rule on 129 nodes
SCORES = np.linspace(-14.0, 14.0, 3585)  # where quantiles are tabulated: beyond the last node
LEGENDRE, HERMITE = Polynomials.legendre(MAX_DEGREE), Polynomials.hermite(MAX_DEGREE)


class Law:
    """A continuous univariate ``scipy.stats`` distribution, frozen or new-style.

    Attributes:
        low, high: The support, in the variable's own units.
        median: The median, in those units.
    """

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution = _continuous(distribution)
        frozen = hasattr(distribution, "ppf")
        self._ppf = distribution.ppf if frozen else distribution.icdf
        self._isf = distribution.isf if frozen else distribution.iccdf
        with np.errstate(all="ignore"):
            low, high = distribution.support()
            quartiles = None if np.ndim(low) else self._ppf(np.array([0.25, 0.5, 0.75]))
        if quartiles is None:
            raise ValueError(
                "The distribution has array parameters, so it is not one law. Give scalar "
                "parameters, and use size= for independent copies."
            )
        if not (np.all(np.isfinite(quartiles)) and quartiles[0] < quartiles[2]):
            raise ValueError(
                "The distribution's parameters are not valid: its scale must be positive and its "
                "shape parameters in range. For a fixed value use fem.Constant."
            )
        self.low, self.high, self.median = float(low), float(high), float(quartiles[1])
        self.bounded = bool(np.isfinite(self.high - self.low))

    def to_units(self, t: Array) -> Array:
        """The variable's values at the reference values ``t``."""
        if self.bounded:
            return self.low * (1 - t) / 2 + self.high * (1 + t) / 2
        return self.quantiles(t)

    def quantiles(self, scores: Array) -> Array:
        """The quantiles that match these standard normal scores, accurate in both tails."""
        tail, upper = special.ndtr(-np.abs(scores)), scores > 0
        values = np.empty(np.shape(scores))
        # Quantile functions complain in the far tails, where callers check the values anyway.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            values[upper], values[~upper] = self._isf(tail[upper]), self._ppf(tail[~upper])
        return values

    def from_scores(self, scores: Array) -> Array:
        """The reference values that match these standard normal scores."""
        return self._scaled(self.quantiles(scores)) if self.bounded else scores

    def log_density(self, t: Array) -> Array:
        """The logarithm of the density of t, up to a constant."""
        if not self.bounded:
            return -t * t / 2
        if self.polynomials is LEGENDRE:
            return np.zeros_like(t)
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.distribution.logpdf(self.to_units(t)), nan=-np.inf)

    @cached_property
    def table(self) -> Array:
        """The quantiles at ``SCORES``: the law as plain numbers."""
        return self.quantiles(SCORES)

    @cached_property
    def polynomials(self) -> Polynomials:
        """The polynomials in t that are orthonormal under the law."""
        if not self.bounded:
            return HERMITE
        family = getattr(self.distribution, "dist", self.distribution)
        if isinstance(family, type(stats.uniform)) or type(family).__name__ == "Uniform":
            return LEGENDRE
        return Polynomials.of_measure(*self._discretised(), MAX_DEGREE)

    def _scaled(self, y: Array) -> Array:
        return np.clip(2 * (y - self.low) / (self.high - self.low) - 1, -1, 1)

    def _discretised(self) -> tuple[Array, Array]:
        """A composite Gauss rule for the law of t, bisected at kinks, jumps and poles."""
        nodes, weights = special.roots_legendre(12)
        quantiles = self.from_scores(np.linspace(-7, 7, 57))
        breaks = np.union1d(np.cos(np.linspace(0, np.pi, 97)), quantiles[np.isfinite(quantiles)])
        left, right, points, masses = breaks[:-1], breaks[1:], [], []
        while len(left):
            half = (right - left) / 2
            t = (left + half)[:, None] + half[:, None] * nodes
            with np.errstate(all="ignore"):
                density = self.distribution.pdf(self.to_units(t)) * (self.high - self.low) / 2
            w = half[:, None] * weights * np.nan_to_num(density, posinf=0.0)
            cdf = self.distribution.cdf
            mass, total = cdf(self.to_units(right)) - cdf(self.to_units(left)), w.sum(axis=1)
            # Once a panel has its true mass, a moment errs by the misfit times the width.
            misfit = np.abs(total - mass)
            done = (misfit * half < 1e-16) | (len(left) > 20_000)
            rough = misfit > 1e-15
            w[rough & (total == 0)] = weights
            w[rough] *= (np.maximum(mass[rough], 0) / w[rough].sum(axis=1))[:, None]
            points.append(t[done].ravel())
            masses.append(w[done].ravel())
            middle = (left + half)[~done]
            left, right = np.append(left[~done], middle), np.append(middle, right[~done])
        w = np.concatenate(masses)
        return np.concatenate(points), w / w.sum()


def _continuous(distribution: Any) -> Any:
    """The distribution, if it is one continuous law."""
    family = getattr(distribution, "dist", distribution)
    lineage = " ".join(cls.__name__ for cls in type(family).__mro__)
    if isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in lineage:
        raise TypeError(
            "The law is discrete, and only continuous laws are supported. Solve once for each "
            "value of the discrete variable, and average the results."
        )
    if "multi_rv" in lineage:
        raise TypeError(
            "The law is multivariate. Write it in UFL as a function of independent variables, "
            "such as mean + factor * y with y = RandomVariable(mesh, stats.norm(), size=n)."
        )
    if isinstance(distribution, stats.rv_histogram):
        return distribution()  # it has no parameters to freeze
    if isinstance(distribution, stats.rv_continuous | type):
        raise TypeError(
            "The law is not frozen. Call it with its parameters, as in stats.norm(0, 1)."
        )
    if not (isinstance(family, stats.rv_continuous) or hasattr(family, "iccdf")):
        raise TypeError(
            "The law must be a continuous scipy.stats distribution, such as stats.uniform(-1, 2), "
            f"not {type(distribution).__name__}."
        )
    return distribution
