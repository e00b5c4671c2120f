"""A discrete law as a finite list of values.

Only the mass function is used. SciPy's quantiles of some laws add it up term by term, and do not
return from a heavy tail.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from .distributions import INVALID, family

NEGLIGIBLE = 1e-32  # the mass at which a tail is left off
LISTED = 2**17  # values on each side of the median that are listed one by one
RUNS = 512  # per doubling of the distance past those: each is lumped into its middle value
MAX_LUMPED = 3e-3  # of the mass, so that a jump inside a run moves a mean by about 1e-6 of itself


@dataclass(frozen=True, eq=False)
class Atoms:
    """Increasing values, and their positive masses."""

    values: Array
    masses: Array

    @cached_property
    def below(self) -> Array:
        """The mass before each value, and then the whole."""
        return np.append(0, np.cumsum(self.masses))

    @cached_property
    def above(self) -> Array:
        """The mass from each value on, and then zero."""
        return np.append(np.cumsum(self.masses[::-1])[::-1], 0)

    @cached_property
    def steps(self) -> Array:
        """The normal scores at which the quantile passes from one value to the next."""
        below = self.below[1:-1]
        above = self.above[1:-1]
        return np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))

    def quantiles(self, scores: Array) -> Array:
        """The values that match these standard normal scores."""
        return self.values[np.searchsorted(self.steps, scores)]


def atoms_of(distribution: Any) -> Atoms:
    """The values of a discrete law whose parameters are numbers."""
    kind = family(distribution)
    shift = 0.0
    if kind is not distribution:  # a shift that is no integer would round values off the lattice
        keywords = dict(distribution.kwds)
        count = 0 if hasattr(kind, "xk") else kind.numargs
        shift = keywords.pop("loc", sum(distribution.args[count:]))
        distribution = kind(*distribution.args[:count], **keywords)
    if hasattr(kind, "xk"):
        values = np.asarray(kind.xk, dtype=float)
        masses = np.asarray(kind.pk, dtype=float)
    else:
        median = float(distribution.median())
        if not np.isfinite(median):
            raise ValueError(INVALID)
        values, masses = _lattice(distribution.pmf, median, *distribution.support())
    values = values[masses > 0] + shift
    masses = masses[masses > 0]
    if not (np.isfinite(values).all() and abs(masses.sum() - 1) < 1e-4):
        raise ValueError("The discrete law needs finite values, whose probabilities add up to 1.")
    if len(values) < 2:
        raise ValueError("The discrete law has only one value. For a fixed value use fem.Constant.")
    return Atoms(values, masses / masses.sum())


def _lattice(
    pmf: Callable[[Array], Array], median: float, low: float, high: float
) -> tuple[Array, Array]:
    """Integers and their masses, in stretches that double outwards from the median."""
    values = [np.array([median])]
    masses = [pmf(np.array([median]))]
    lumped = 0.0
    rooms = {-1: median - low, 1: high - median}
    for start in 2.0 ** np.arange(52):
        mass_so_far = sum(part.sum() for part in masses)
        for side, room in list(rooms.items()):
            run = 1 if start < LISTED else start // RUNS + 1  # odd, so that it has a middle
            first = np.arange(start, stop := min(2 * start, room + 1), run)
            last = np.minimum(first + run, stop) - 1
            values.append(median + side * ((first + last) // 2))
            masses.append(np.nan_to_num(pmf(values[-1])) * (last - first + 1))
            lumped += masses[-1].sum() * (run > 1)
            if stop > room or (masses[-1].sum() < NEGLIGIBLE and mass_so_far > 1 - 1e-9):
                del rooms[side]
    if lumped > MAX_LUMPED:
        raise ValueError(
            f"The discrete law is spread over more than {LISTED:,} values. Use a continuous law."
        )
    y = np.concatenate(values)
    w = np.concatenate(masses)
    order = np.argsort(y)
    order = order[w[order] > NEGLIGIBLE / LISTED]
    return y[order], w[order]
