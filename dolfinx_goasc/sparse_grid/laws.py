"""A SciPy distribution, seen through a reference variable t.

A bounded law is scaled to [-1, 1]. An unbounded one is the image of a standard normal, because
polynomials need not be dense under the law itself (under a lognormal they are not).
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from ..arrays import Array
from . import distributions
from .atoms import Atoms, atoms_of
from .distributions import is_mixture, is_named
from .inversion import Inverse
from .panels import Panels
from .polynomials import Polynomials

MAX_DEGREE = 130  # of the orthonormal polynomials; enough for a Gauss rule on 129 nodes
SCORES = np.linspace(-14.0, 14.0, 3585)  # where quantiles are tabulated: beyond the last node
LEGENDRE, HERMITE = Polynomials.legendre(MAX_DEGREE), Polynomials.hermite(MAX_DEGREE)
PANEL_SCORES = np.linspace(-11.5, 11.5, 185)  # the edges of ``measure``: tails of 1e-30 are left
MANY = 4000  # more quantiles than this repay a table of the inverse,
MANY_ROOTS = 100  # or than this, if SciPy finds each by iteration
TABULATED = 5.5  # the scores that this table serves; past them SciPy's cdf may have few digits
MAX_GAPS = 11  # each part costs solves of its own
WIDE_STEP = 10  # times the median step between a discrete law's values, to count as a gap

_ROUGH = ContextVar("rough", default=False)


@contextmanager
def rough_quantiles() -> Iterator[None]:
    """Within this, quantiles come from lines through a table, which is far faster than SciPy."""
    token = _ROUGH.set(True)
    try:
        yield
    finally:
        _ROUGH.reset(token)


class Law:
    """A univariate ``scipy.stats`` distribution of either style, or a ``gaussian_kde``.

    Attributes:
        low, high: The support, in the variable's own units.
        median: The median, in those units.
        atoms: The values of a discrete law.
    """

    atoms: Atoms | None = None  # released pickles lack it

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution = distributions.univariate(distribution)
        with _quiet():
            low, high = distribution.support()
            if np.ndim(low):
                raise ValueError(
                    "The distribution has array parameters, so it is not one law. Give scalar "
                    "parameters, and use size= for independent copies."
                )
            if not low <= high:
                raise ValueError(distributions.INVALID)
            self.low = float(low)
            self.high = float(high)
            self.bounded = bool(np.isfinite(self.high - self.low))
            if distributions.is_discrete(distribution):
                self.atoms = atoms_of(distribution)
                self.median = float(self.atoms.quantiles(np.zeros(1))[0])
                return
            if isinstance(distribution, distributions.KernelDensity):
                self.median = distribution.mean()  # tells the two tails apart, for the table
                self.median = float(self.quantiles(np.zeros(1))[0])
                return
            frozen = hasattr(distribution, "ppf")
            self._ppf = distribution.ppf if frozen else distribution.icdf
            self._isf = distribution.isf if frozen else distribution.iccdf
            quartiles = self._ppf(np.array([0.25, 0.5, 0.75]))
        if not (np.all(np.isfinite(quartiles)) and quartiles[0] < quartiles[2]):
            raise ValueError(distributions.INVALID)
        self.median = float(quartiles[1])

    @property
    def discrete(self) -> bool:
        """Whether the variable takes separate values only."""
        return self.atoms is not None

    def cdf(self, y: Any) -> Array:
        """The probability of a value of at most ``y``."""
        if self.atoms is not None:
            return self.atoms.below[np.searchsorted(self.atoms.values, y, side="right")]
        with _quiet():
            return self.distribution.cdf(y)

    def sf(self, y: Any) -> Array:
        """The probability of a value above ``y``, accurate where it is small."""
        if self.atoms is not None:
            return self.atoms.above[np.searchsorted(self.atoms.values, y, side="right")]
        with _quiet():
            return (getattr(self.distribution, "sf", None) or self.distribution.ccdf)(y)

    def scores(self, y: Array) -> Array:
        """The standard normal scores that match these values."""
        upper = y > self.median
        scores = np.empty(np.shape(y))
        scores[upper] = -special.ndtri(self.sf(y[upper]))
        scores[~upper] = special.ndtri(self.cdf(y[~upper]))
        return scores

    def to_units(self, t: Array) -> Array:
        """The variable's values at the reference values ``t``."""
        if not self.bounded:
            return self.quantiles(t)
        y = self.low * (1 - t) / 2 + self.high * (1 + t) / 2
        if self.atoms is None:
            return y
        values = self.atoms.values
        return values[np.searchsorted((values[:-1] + values[1:]) / 2, y)]

    def quantiles(self, scores: Array) -> Array:
        """The quantiles that match these standard normal scores, accurate in both tails.

        Many at once may come from a table, and then err by about 1e-9 in the score.
        """
        scores = np.asarray(scores, dtype=float)
        if self.atoms is not None:
            return self.atoms.quantiles(scores)
        with _quiet():
            if (values := self._closed_form(scores)) is not None:
                return values
            if _ROUGH.get():
                return np.interp(scores, *self._finite_table)
            if is_mixture(self.distribution):
                flat = scores.ravel()
                return self._inverse(flat, polished=flat.size <= MANY_ROOTS).reshape(scores.shape)
            if scores.size <= self._few:
                return self._by_scipy(scores)
            values = self._inverse(scores)
            far = np.abs(scores) > TABULATED
            if far.any():
                values[far] = self._by_scipy(scores[far])
        return values

    @cached_property
    def gaps(self) -> Array:
        """Increasing values that separate the law's distinct parts; none for an ordinary law."""
        if self.atoms is None:
            return self._panels.valleys(MAX_GAPS) if len(self._landmarks) else np.empty(0)
        values = self.atoms.values
        steps = np.diff(self.atoms.values)
        widest = np.argsort(-steps, kind="stable")[: MAX_GAPS * self.bounded]
        if len(steps) > MAX_GAPS:
            widest = widest[steps[widest] > WIDE_STEP * np.median(steps)]
        return np.sort(values[widest] + steps[widest] / 2)

    def measure(self, low: float = -np.inf, high: float = np.inf) -> tuple[Array, Array]:
        """Increasing values that the variable takes in (low, high], and weights that integrate."""
        if self.atoms is not None:
            inside = slice(*np.searchsorted(self.atoms.values, [low, high], side="right"))
            return self.atoms.values[inside], self.atoms.masses[inside]
        with _quiet():
            return self._panels.between(low, high)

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
        if self.uniform:
            return LEGENDRE
        return Polynomials.of_measure(*self._discretised(), MAX_DEGREE)

    @cached_property
    def uniform(self) -> bool:
        """Whether it is SciPy's uniform law."""
        return is_named(self.distribution, "uniform", "Uniform")

    def _closed_form(self, scores: Array) -> Array | None:
        """The quantiles of a uniform, normal or lognormal law."""
        given = self.distribution
        if self.uniform:
            inset = (self.high - self.low) * special.ndtr(-np.abs(scores))
            return np.where(scores > 0, self.high - inset, self.low + inset)
        if is_named(given, "norm", "Normal StandardNormal"):
            return self.median + self._deviation * scores
        if is_named(given, "lognorm"):
            shape = given.kwds["s"] if "s" in given.kwds else given.args[0]
            return self.low + (self.median - self.low) * np.exp(shape * scores)
        return None

    @cached_property
    def _finite_table(self) -> tuple[Array, Array]:
        table = Context().run(lambda: self.table)  # which is never rough itself
        return SCORES[np.isfinite(table)], table[np.isfinite(table)]

    @cached_property
    def _deviation(self) -> float:
        given = self.distribution
        return float(given.std() if hasattr(given, "std") else given.standard_deviation())

    @cached_property
    def _few(self) -> float:
        """How many quantiles SciPy is asked for at once."""
        kind = distributions.family(self.distribution)
        if isinstance(kind, stats.rv_histogram):
            return np.inf
        return MANY_ROOTS if getattr(type(kind), "_ppf", None) is stats.rv_continuous._ppf else MANY

    @cached_property
    def _landmarks(self) -> Array:
        with _quiet():
            return distributions.landmarks(self.distribution)

    @cached_property
    def _inverse(self) -> Inverse:
        start = self._landmarks
        if not is_mixture(self.distribution):
            start = self._by_scipy(np.linspace(-TABULATED, TABULATED, 45))
        return Inverse(self.scores, self.distribution.pdf, start)

    @cached_property
    def _panels(self) -> Panels:
        edges = np.concatenate([self.quantiles(PANEL_SCORES), [self.low, self.high]])
        edges = np.clip(edges[np.isfinite(edges)], self.low, self.high)
        marks = self._landmarks[(edges.min() < self._landmarks) & (self._landmarks < edges.max())]
        with _quiet():
            return Panels.adapted(self.distribution.pdf, self._mass, np.union1d(edges, marks))

    def _mass(self, left: Array, right: Array) -> Array:
        return self.cdf(right) - self.cdf(left)

    def _by_scipy(self, scores: Array) -> Array:
        tail = special.ndtr(-np.abs(scores))
        upper = scores > 0
        values = np.empty(np.shape(scores))
        values[upper] = self._isf(tail[upper])
        values[~upper] = self._ppf(tail[~upper])
        return values

    def _scaled(self, y: Array) -> Array:
        return np.clip(2 * (y - self.low) / (self.high - self.low) - 1, -1, 1)

    def _discretised(self) -> tuple[Array, Array]:
        """A composite Gauss rule for the law of t, bisected at kinks, jumps and poles."""
        nodes, weights = special.roots_legendre(12)
        quantiles = self.from_scores(np.linspace(-7, 7, 57))
        breaks = np.union1d(np.cos(np.linspace(0, np.pi, 97)), quantiles[np.isfinite(quantiles)])
        left = breaks[:-1]
        right = breaks[1:]
        points = []
        masses = []
        while len(left):
            half = (right - left) / 2
            t = (left + half)[:, None] + half[:, None] * nodes
            with np.errstate(all="ignore"):
                density = self.distribution.pdf(self.to_units(t)) * (self.high - self.low) / 2
            w = half[:, None] * weights * np.nan_to_num(density, posinf=0.0)
            cdf = self.distribution.cdf
            mass = cdf(self.to_units(right)) - cdf(self.to_units(left))
            total = w.sum(axis=1)
            # Once a panel has its true mass, a moment errs by the misfit times the width.
            misfit = np.abs(total - mass)
            done = (misfit * half < 1e-16) | (len(left) > 20_000)
            rough = misfit > 1e-15
            w[rough & (total == 0)] = weights
            w[rough] *= (np.maximum(mass[rough], 0) / w[rough].sum(axis=1))[:, None]
            points.append(t[done].ravel())
            masses.append(w[done].ravel())
            middle = (left + half)[~done]
            left = np.append(left[~done], middle)
            right = np.append(middle, right[~done])
        w = np.concatenate(masses)
        return np.concatenate(points), w / w.sum()


@contextmanager
def _quiet() -> Iterator[None]:
    """SciPy's functions complain in the far tails, where callers check the values anyway."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield
