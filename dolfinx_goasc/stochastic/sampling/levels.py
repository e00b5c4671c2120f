"""Discretisations of one integrand, from cheap to fine, and which of them are worth sampling."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from ...arrays import Array
from ..sequences import Points

CHEAPER = 2.0  # a level serves another only if it costs this many times less


class Level(ABC):
    """One discretisation, with the functionals at each point that it has solved.

    Args:
        name: Tells it from the run's other levels, also in a checkpoint.
        cost: Roughly the microseconds of a solve. It must not come from a clock.

    Attributes:
        ids, values: The sorted numbers of the solved points, and their functionals.
    """

    def __init__(self, name: str, cost: float) -> None:
        self.name = name
        self.cost = cost
        self.ids = np.empty(0, dtype=np.int64)
        self.values = np.empty((0, 0))

    @abstractmethod
    def solve(self, points: Points) -> Array:
        """The (n, functionals) values, whether or not they are known."""

    def __call__(self, points: Points) -> Array:
        """The (n, functionals) values, solving the points that are new."""
        places = np.searchsorted(self.ids, points.ids)
        new = np.append(self.ids, -1)[places] != points.ids
        if new.any():
            solved = self.solve(points.taking(new))
            ids = np.append(self.ids, points.ids[new])
            order = np.argsort(ids, kind="stable")
            values = np.vstack([self.values, solved]) if len(self.ids) else solved
            self.ids = ids[order]
            self.values = values[order]
            places = np.searchsorted(self.ids, points.ids)
        return self.values[places]


class PlainLevel(Level):
    """A NumPy function from (n, M) points to (n, functionals) values, as a level."""

    def __init__(self, name: str, cost: float, function: Callable[[Array], Array]) -> None:
        super().__init__(name, cost)
        self._function = function

    def solve(self, points: Points) -> Array:
        """The function's values."""
        return self._function(points.y)


@dataclass(frozen=True, eq=False)
class Blend:
    """A linear function of some estimates; or with a ``sign``, a product of their powers."""

    coefficients: Array
    sign: float = 0.0

    @classmethod
    def fitted(cls, estimates: Array, values: Array, weights: Array) -> "Blend":
        """The better of the two least-squares fits of (n,) values to (n, k) estimates."""

        def solved(columns: Array, targets: Array) -> Array:
            rows = weights[:, None] * np.column_stack([np.ones(len(targets)), columns])
            sizes = np.linalg.norm(rows, axis=0) + 1e-300
            return np.linalg.lstsq(rows / sizes, weights * targets, 1e-9)[0] / sizes

        options = [cls(solved(estimates, values))]
        both = np.column_stack([estimates, values])
        if (np.sign(both) * np.sign(both[0]) > 0).all():
            logs = np.log(np.abs(both))
            options.append(cls(solved(logs[:, :-1], logs[:, -1]), np.sign(values[0])))
        return min(options, key=lambda f: float(np.linalg.norm(weights * (f(estimates) - values))))

    def __call__(self, estimates: Array) -> Array:
        """The (n,) values."""
        columns = np.log(np.abs(estimates) + 1e-300) if self.sign else estimates
        values = self.coefficients[0] + columns @ self.coefficients[1:]
        return np.asarray(self.sign * np.exp(np.minimum(values, 300)) if self.sign else values)


def unexplained(values: Array, lower: Array, weights: Array) -> float:
    """The largest share of a functional's deviation that a line through a lower level's leaves."""
    share = 0.0
    for column, other in zip(values.T, lower.T, strict=True):
        a, b = (weights * (v - np.average(v, weights=weights**2)) for v in (column, other))
        if (size := np.linalg.norm(a)) > 1e-12 * np.linalg.norm(weights * column):
            share = max(share, float(np.linalg.norm(a - b * (a @ b) / (b @ b or 1)) / size))
    return share


def cheapest_chain(levels: Sequence[Level], price: Callable[[list[Level]], float]) -> list[Level]:
    """The levels, ending in the last, whose ``price`` is least."""
    *cheap, fine = levels
    cheap.sort(key=lambda level: level.cost)
    chains = ([*some, fine] for k in range(len(levels)) for some in combinations(cheap, k))
    apart = (c for c in chains if all(CHEAPER * a.cost <= b.cost for a, b in pairwise(c)))
    return min(apart, key=price)
