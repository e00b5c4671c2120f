"""How a statistic answers to small changes of the functionals, and where.

To first order it changes by the mean of its influence function's slope times the goal's change. So
the mesh's error is looked for where that slope is large, in the direction of the goal's gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from .reliability.limit_state import LimitState
from .reliability.locating import Located
from .reliability.mixture import DEFENSIVE
from .reliability.pool import RESOLVED
from .sequences import Points
from .sizes import Scales

LEAST_SHARE = 0.01  # of the response, for which a way to fail gets a point of its own
MOST_PARTS = 6  # that do
FLAT = 1e-9  # a deviation this small beside the goal is rounding error
STEP = 1e-3  # relative, for the slopes of a goal whose spread is asked


@dataclass(frozen=True, eq=False)
class Probe:
    """A point, or a pair whose changes are averaged. It is JSON data.

    Attributes:
        scores, slopes: For each point, its normal scores, and the factors of the functionals. If
            each functional moves by the share e of its size, that sum moves by e at most.
        group: Tells apart the probes that look at different functionals.
        weight: Its share among those that were drawn with it.
    """

    scores: list[list[float]]
    slopes: list[list[float]]
    group: int
    weight: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """The response at many points.

    Attributes:
        scores, slopes: As in ``Probe``, (n, M) and (n, functionals).
        masses: Each point's share in the response.
        groups: Its leading functional, and the sign of that one's slope.
        modes, centres: Which of the regions with these (K, M) centres it lies in.
        sides: For a spread, whether it lies above the mean. A probe is then a pair, in which a
            shift of the whole goal cancels.
        scales: Gives the sizes of the functionals.
        moved: The most by which the statistic changes, if the probes' sums move by this much.
        moved_by: The same, if each functional moves by its own share of its size.
        curvature: To second order, a change d of these acts as d + curvature d² / 2.
    """

    scores: Array
    slopes: Array
    masses: Array
    groups: np.ndarray
    modes: np.ndarray
    centres: Array
    sides: np.ndarray | None
    scales: Scales
    moved: Callable[[float], float]
    moved_by: Callable[[Array], float]
    curvature: float

    def shares(self, labels: np.ndarray) -> dict[int, float]:
        """The shares of the groups or modes that count, the largest first."""
        sums = np.bincount(labels, self.masses) / self.masses.sum()
        order = np.argsort(-sums, kind="stable")[:MOST_PARTS].tolist()
        return {k: float(sums[k]) for k in order if sums[k] >= LEAST_SHARE or k == order[0]}

    def typical(self, group: int, rng: np.random.Generator) -> Probe:
        """A probe of one group."""
        return self._drawn(self.groups == group, 1, 1.0, rng)[0]

    def spread(self, count: int, rng: np.random.Generator) -> list[Probe]:
        """At least ``count`` probes, and one for each group in each region."""
        labels = self.groups * len(self.centres) + self.modes
        shares = self.shares(labels)
        probes = []
        counts = np.ones(len(shares), dtype=int)
        while counts.sum() < count:
            counts[np.argmax(list(shares.values()) / counts)] += 1
        for (label, share), of_label in zip(shares.items(), counts.tolist(), strict=True):
            probes += self._drawn(labels == label, of_label, share / sum(shares.values()), rng)
        return probes

    def _drawn(
        self, flags: np.ndarray, count: int, share: float, rng: np.random.Generator
    ) -> list[Probe]:
        parts = [flags] if self.sides is None else [flags & self.sides, flags & ~self.sides]
        ends = np.array([np.cumsum(self.masses * part) for part in parts])
        places = (np.arange(count) + rng.uniform(0.02, 0.98)) / count
        rows = np.column_stack(
            [np.searchsorted(cumulative, places * cumulative[-1]) for cumulative in ends]
        )
        factors = len(parts) * ends[:, -1:] / ends[:, -1].sum()
        drawn: list[Any] = [(self.scores[k], factors * self.slopes[k], k[0]) for k in rows]
        return [
            Probe(z.tolist(), s.tolist(), int(self.groups[k]), share / count) for z, s, k in drawn
        ]


def of_tail(located: Located) -> Response:
    """That of a tail statistic. The level set is made thick enough to hold some of the points."""
    pool = located.pool
    tail = located.pool.tail
    level = located.pool.level
    count = pool.functionals.shape[1]
    wide = pool.widened(np.full(count, 1e-9), 4 * RESOLVED)[0]
    down, up = changes = pool.changes(wide)
    low, high = (
        tail.excess(pool.values[:, None] + extreme(changes, 0), level)
        for extreme in (np.min, np.max)
    )
    gaps = np.abs(high - low) / wide
    masses = pool.points.weights * gaps.sum(axis=1)
    if not masses.any():
        masses = pool.points.weights * pool.nearest(RESOLVED)
        gaps = np.abs(up - down)
    slopes = _normalised((up - down) / wide, pool.sizes)
    leading = gaps.argmax(axis=1)
    groups = 2 * leading + (slopes[np.arange(len(slopes)), leading] > 0)
    modes = located.search.mixture.ratios(pool.points.scores)[DEFENSIVE:].argmax(axis=0)

    def moved(shift: float) -> float:
        return pool.moved(np.full(count, shift))

    # The density falls about exponentially, at the rate at which the tail's mass does.
    above = pool.points.weights @ (pool.values > level)
    step = wide.min()
    raised = pool.values + pool.envelope(np.full(count, step))[1]
    rate = np.log(pool.points.weights @ (raised > level) / above) / step if above else 0.0
    return Response(
        scores=pool.points.scores,
        slopes=slopes,
        masses=masses,
        groups=groups,
        modes=modes,
        centres=located.search.mixture.centres[DEFENSIVE:],
        sides=None,
        scales=pool.scales,
        moved=moved,
        moved_by=pool.moved,
        curvature=float(rate),
    )


def of_spread(goal: LimitState, points: Points, functionals: Array, scales: Scales) -> Response:
    """That of the standard deviation, at weighted points with (n, functionals) values."""
    sizes = scales(functionals)
    values = np.nan_to_num(goal(points.y, functionals))
    weights = points.weights / points.weights.sum()
    mean = weights @ values
    deviation = np.sqrt(variance(values, weights))
    influence = (values - mean) / (deviation or 1)
    if deviation <= FLAT * abs(mean):  # it is the mesh's own spread that is then in question
        influence = np.sign(points.scores.sum(axis=1))
    down, up = goal.changes(points.y, functionals, STEP * sizes) / STEP
    masses = weights * np.abs(influence) * np.abs(up - down).sum(axis=1) / 2
    if not (masses[influence > 0].any() and masses[influence < 0].any()):  # the goal has steps
        masses = weights * np.abs(influence) * np.maximum(np.abs(values), deviation or 1e-100)
    slopes = _normalised(up - down, sizes) * np.sign(influence)[:, None]
    order = np.argsort(np.abs(influence), kind="stable")
    factor = float(masses.sum())
    zeros = np.zeros(len(order), dtype=int)
    curvature = np.pi / 2 * factor / deviation if deviation else 0.0

    def moved_by(shifts: Array) -> float:
        """A standard deviation changes by no more than the root mean square of the change."""
        changes = np.abs(goal.changes(points.y, functionals, shifts * sizes)).max(axis=0)
        return float(np.sqrt(weights @ changes.sum(axis=1) ** 2))

    return Response(
        scores=points.scores[order],
        slopes=slopes[order],
        masses=masses[order],
        groups=zeros,
        modes=zeros,
        centres=np.zeros((1, points.scores.shape[1])),
        sides=influence[order] > 0,
        scales=scales,
        moved=lambda shift: factor * shift,
        moved_by=moved_by,
        curvature=float(curvature),
    )


def variance(values: Array, weights: Array) -> float:
    """That of weighted values."""
    mean = np.average(values, weights=weights)
    return float(np.average((values - mean) ** 2, weights=weights))


def _normalised(changes: Array, sizes: Array) -> Array:
    """Slopes from the changes under equal relative shifts. Where all is flat, all count alike."""
    changes = np.where(changes.any(axis=1, keepdims=True), changes, 1)
    return np.asarray(changes / np.abs(changes).sum(axis=1, keepdims=True) / sizes)
