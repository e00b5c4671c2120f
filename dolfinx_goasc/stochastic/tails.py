"""Does the mean exist, and how much of it lies far out in a tail? This serves any rule.

The goal is solved at far quantiles of one variable. Its change there, times the mass beyond, must
fall as a power of that mass. The same power bounds what lies past any quantile.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from ..arrays import Array
from ..sparse_grid.distributions import is_mixture
from ..sparse_grid.laws import Law
from .integrand import Integrand
from .lines import Line

MASSES: Array = np.logspace(-3, -29, 14)  # beyond the quantiles that may be solved
FIRST = 4  # are always solved: down to 1e-9, the range over which a coefficient is checked
# A tail is heavy if it lacks, so far out, the moment of this order. So is a lognormal's from
# a deviation of 0.95 on.
HEAVY = 6.5
POWER_LAW = 30.0  # or the moment of this order, if that stays so further out
STEEP_END = 2.5  # at an end at zero, the same for the moments of 1 / y
LEAST_RATE = 0.08  # a slower fall cannot be told from none: y / log(y) under pareto(1) shows 0.05
OFF_CENTRE = 0.8  # the other variables' normal scores, since at their centre a product may vanish
ROUNDING = 1e-11  # a change this small beside the goal is none
SAFETY = 2.0  # on the remainder, which is seen along two lines only


@dataclass(frozen=True, eq=False)
class Tail:
    """The goal towards one end of a variable's law.

    Attributes:
        side: -1 for the lower end, 1 for the upper.
        masses: The falling probabilities beyond the solved values.
        changes: The goal's largest change from the median up to each of them.
        line: The line on which it changes most.
    """

    variable: int
    side: int
    masses: Array
    changes: Array
    line: Line

    @property
    def rate(self) -> float:
        """The power of the mass as which change times mass falls, at the far end."""
        if not self.changes[-1]:
            return 1.0
        with np.errstate(divide="ignore"):
            growth = np.log(self.changes[-1] / self.changes[-2])
        return float(1 - growth / np.log(self.masses[-2] / self.masses[-1]))

    @property
    def diverges(self) -> bool:
        """Whether the mean seems not to exist."""
        return self.rate < LEAST_RATE

    def beyond(self, mass: float) -> float:
        """A bound on what the goal's change adds to the mean in the outermost ``mass``."""
        if self.diverges:
            return np.inf
        last = self.masses[-1]
        rate = self.rate
        rest = self.changes[-1] * last * (min(mass, last) / last) ** rate / rate
        if mass > last and self.changes.any():
            logs = np.linspace(np.log(last), np.log(mass), 200)
            sizes = np.interp(-logs, -np.log(self.masses), np.log(self.changes + 1e-300))
            rest += np.trapezoid(np.exp(sizes + logs), logs)
        return SAFETY * float(rest)


@dataclass(frozen=True)
class Divergence:
    """Why an expectation seems not to exist: a ``variable``'s heavy tail, or a pole in its law."""

    variable: str
    is_pole: bool = False

    def reason(self, statistic: str = "mean", integrand: str = "the goal") -> str:
        """What a run says of a ``statistic`` that needs the mean of this ``integrand``."""
        if self.is_pole:
            return (
                f"The {statistic} does not seem to exist: a divisor vanishes inside the law of "
                f"{self.variable}, and {integrand} has a pole there. Truncate the law, or keep "
                "the divisor from zero."
            )
        return (
            f"The {statistic} does not seem to exist: far out in the law of {self.variable}, "
            f"{integrand} grows about as fast as the probability falls, or faster. Truncate that "
            "heavy tail, or bound the goal."
        )


@lru_cache(64)
def heavy_ends(law: Law) -> tuple[int, ...]:
    """The sides on which the law has a heavy tail, or ends at 0 with much mass near it."""
    if law.uniform or (law.discrete and law.bounded):
        return ()
    sides = []
    for side, end in ((-1, law.low), (1, law.high)):
        if np.isfinite(end) and (end or law.discrete):
            continue
        masses, y = quantiles(law, side)
        if len(y) < FIRST:
            continue
        with np.errstate(all="ignore"):
            sizes = np.log(np.abs(y - law.median)) if end else -np.log(np.abs(y))
            orders = -np.diff(np.log(masses)) / np.diff(sizes)
        order = orders[FIRST - 2]
        steady = order < POWER_LAW and orders[: FIRST + 1][-1] < 1.02 * order
        if (order < HEAVY or steady) if end else order < STEEP_END:
            sides.append(side)
    return tuple(sides)


@lru_cache(64)
def long_ends(law: Law) -> tuple[int, ...]:
    """The sides on which the law has a longer tail than a normal one."""
    steps = (np.diff(law.quantiles(side * np.array([2.0, 4.0, 6.0]))) * side for side in (-1, 1))
    ends = zip((-1, 1), (law.low, law.high), steps, strict=True)
    return tuple(side for side, end, (near, far) in ends if np.isinf(end) and far > 1.01 * near)


def probe(
    integrand: Integrand,
    laws: Sequence[Law],
    variable: int,
    side: int,
    mass: float = 1.0,
    negligible: float = np.inf,
) -> Tail:
    """Follow a tail past ``mass``, until it is seen to fall and to leave only ``negligible``."""
    masses, y = quantiles(laws[variable], side)
    lines = [Line(variable, base) for base in bases(tuple(laws))]
    count = max(FIRST, int(np.sum(masses > 10 * mass)) + 1)
    while True:
        values = np.append(laws[variable].median, y[:count])
        integrand.solve({k: p for line in lines for k, p in line.points(values).items()})
        goals = np.array([line(integrand, values) for line in lines])
        changes = np.abs(goals[:, 1:] - goals[:, :1])
        changes *= changes > ROUNDING * np.abs(goals[:, :1])
        largest = np.maximum.accumulate(changes.mean(axis=0))
        line = lines[
            np.argmax((changes @ masses[:count]) >= 0.9 * (changes @ masses[:count]).max())
        ]
        tail = Tail(variable, side, masses[:count], largest, line)
        if count >= len(y) or (not tail.diverges and tail.beyond(tail.masses[-1]) <= negligible):
            return tail
        count += 1


@lru_cache(64)
def quantiles(law: Law, side: int) -> tuple[Array, Array]:
    """The masses and quantiles of a tail, as far as they are distinct and inside the support."""
    y = law.quantiles(-side * special.ndtri(MASSES))
    with np.errstate(all="ignore"):
        sound = (side * np.diff(y, prepend=law.median) > 0) & (law.low < y) & (y < law.high)
        sound &= (np.abs(y) < 1e150) & (np.abs(y) > 1e-150)
    if law.atoms is not None:  # the list of atoms ends, though the law does not
        sound &= np.abs(y) < np.abs(law.atoms.values).max() / 1e3
    elif not is_mixture(law.distribution):  # some quantile functions level off at a search limit
        sound &= ~((law.sf(y) if side > 0 else law.cdf(y)) > 2 * MASSES + 1e-15)
    first = int(np.argmax(sound))
    rows = slice(first, first + int(np.cumprod(sound[first:]).sum()))
    return MASSES[rows], y[rows]


@lru_cache(4)
def bases(laws: tuple[Law, ...]) -> Array:
    """A mirrored pair of typical points; or one, if there is no other variable."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(laws))
    ends = {law: law.quantiles(np.array([-OFF_CENTRE, OFF_CENTRE])) for law in set(laws)}
    pair = np.array([ends[law][:: int(sign)] for law, sign in zip(laws, signs, strict=True)]).T
    return pair[: min(len(laws), 2)]
