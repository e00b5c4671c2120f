"""Paths along which the formulas could make the mean infinite, and the solves that decide it.

An axis probes the heavy tails of its own law. These are the other ways to lose a mean: a light tail
under fast growth, the heavy tail of a correlated variable, and a pole inside the support.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..arrays import Array
from ..sparse_grid.laws import Law
from . import tails
from .integrand import Integrand
from .sequences import Points

NOISE = 1e-6  # of the goal: a smaller step may be an iterative solver's
SCORES = np.linspace(-6, 6, 96)  # between which a divisor is searched for a change of sign
STEP = 0.1  # of a score, for the divisor's slopes
NEAR = 5  # points that approach a pole; the last is 1e-11 deviations away

Function = Callable[[Array], Array]  # from (M, n) variables to n values


@dataclass(frozen=True, eq=False)
class Path:
    """The (n, M) ``points``, the falling ``masses`` beyond them, and the ``cause`` of growth."""

    points: Array
    masses: Array
    cause: tails.Divergence

    def grows(self, values: Array) -> bool:
        """Whether values at the first points end by growing as fast as the mass falls.

        Their steps are compared, so that a smooth part does not hide a weak singular one.
        """
        before, last = np.abs(np.diff(values[-3:]))
        larger, smaller = self.masses[: len(values)][-2:]
        least = before * (larger / smaller) ** (1 - tails.LEAST_RATE)
        return bool(last > max(least, NOISE * abs(values[-1])))


def divergence(paths: Sequence[Path], integrand: Integrand) -> tails.Divergence | None:
    """The cause of the first path along which the goal grows too fast, to its very end."""
    for k, path in enumerate(paths):
        keys: list[Hashable] = [("path", k, row) for row in range(len(path.points))]
        for count in range(tails.FIRST, len(keys) + 1):
            integrand.solve(dict(zip(keys[:count], path.points, strict=False)))
            if not path.grows(integrand.outputs(keys[:count])[:, 0]):
                break
            if count == len(keys):
                return path.cause
    return None


def along_tail(laws: Sequence[Law], m: int, side: int, name: str) -> Path:
    """The path out along one end of an independent variable's law."""
    masses, y = tails.quantiles(laws[m], side)
    points = np.tile(tails.bases(tuple(laws))[0], (len(y), 1))
    points[:, m] = y
    return Path(points, masses, tails.Divergence(name))


def along_score(
    laws: Sequence[Law], columns: np.ndarray, weights: Array, masses: Array, name: str
) -> Path:
    """The path on which a normal score, a sum of these standard normal columns, grows fastest."""
    points = np.tile(tails.bases(tuple(laws))[0], (len(masses), 1))
    steps = -special.ndtri(masses) - points[:, columns] @ weights
    points[:, columns] += np.outer(steps, weights)
    return Path(points, masses, tails.Divergence(name))


def towards_poles(
    laws: Sequence[Law], columns: Sequence[int], divisor: Function, quotient: Function, name: str
) -> Iterator[Path]:
    """Paths to the zeros of a ``divisor`` of these columns, if the ``quotient`` blows up there.

    They lie on the line of normal scores along which the divisor changes fastest at the centre.
    """

    def at(scores: Array) -> Array:
        points = np.tile(tails.bases(tuple(laws))[0], (len(scores), 1))
        of_columns = [laws[m] for m in columns]
        points[:, columns] = Points(
            of_columns, np.arange(len(scores)), scores, np.ones(len(scores))
        ).y
        return points

    ends = divisor(at(np.vstack([np.zeros(len(columns)), STEP * np.eye(len(columns))])).T)
    slopes = np.nan_to_num(ends[1:] - ends[0])
    direction = slopes / (np.linalg.norm(slopes) or 1)

    def on_line(distances: Array | float) -> Array:
        return at(np.outer(distances, direction))

    signs = np.sign(divisor(on_line(SCORES).T))
    distances = tails.MASSES[:NEAR]
    for k in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        root = optimize.bisect(lambda s: divisor(on_line(s).T)[0], *SCORES[k : k + 2], xtol=1e-15)
        path = Path(
            on_line(root - np.copysign(distances, root)),
            distances,
            tails.Divergence(name, is_pole=True),
        )
        values = quotient(path.points.T)
        if np.isfinite(values).all() and path.grows(values):
            yield path
