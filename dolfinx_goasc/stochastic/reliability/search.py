"""Where is a cheap function large? The answer is a mixture with a component at each such place.

Subset simulation needs no slopes, but loses a region that shows only far out. Wide random points
and the axes find such a region, but only in a few variables. Hasofer and Lind's iteration gives an
exact centre in any number of them, but only near its start. So the first two start the third.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Array
from ..sampling.terms import UNSEEN
from .mixture import DEFENSIVE, SLOTS, Mixture, fitted, wide_width

LEAST = 1e-9  # the probability at which the search ends, as a law's range does
PARTICLES, KEPT, MOVES = 512, 1 / 8, 4  # of subset simulation: on each level
ROUGHLY = 10.0  # the factor within which it finds a probability
WORTH = 1 / 8  # of a particle, in independent points
SCATTERED = 4096  # wide points, and those that weigh the components
DISPUTED = 0.1  # of the tail's mass: the most that a rival's own regions count in the mixture
MOST_WAYS = 16  # that get a simulation of their own
CLUSTERS, MOST_COMPONENTS = 6, 20
LOST = 50.0  # times the tail's mass: the weight of a point that no component serves
APART = 1.5  # centres that lie closer than this serve each other
STEP, ITERATIONS, STRIDE = 0.2, 6, 1.5  # for the slopes; their number; the longest move
MOST_NUMBERS = 2**21  # in the points of one call

Function = Callable[[Array], Array]  # from (n, M) normal scores to n values


@dataclass(frozen=True, eq=False)
class Found:
    """A mixture, and the radius that it is made for.

    Attributes:
        regions: For each simulation that reached the level, its probability and the mean weight of
            its particles. A mixture of normals cannot close in on a thin region, as that can.
    """

    mixture: Mixture
    radius: float
    regions: list[tuple[float, float]]

    def unseen(self, count: int) -> float:
        """What these regions could add, that so many points of the mixture do not meet."""
        sizes = (min(ROUGHLY * mass, UNSEEN * weight / count) for mass, weight in self.regions)
        return max(sizes, default=0.0)


@dataclass(frozen=True, eq=False)
class Search:
    """For a ``function`` of ``count`` scores.

    Attributes:
        ways: Functions of which it is the largest, if there are several.
        events: The (n, M) scores of points in each rare event that the input shows.
        excess: The integrand, from the function's values and a level.
        rival: Another fit, which is nowhere lower. The mixture also covers where only that fails,
            so that the solves there can tell which is right.
    """

    function: Function
    ways: Sequence[Function]
    count: int
    events: Sequence[Array]
    excess: Callable[[Array, float], Array]
    rng: np.random.Generator
    rival: Function | None = None

    def __call__(self, level: float, tail: float = LEAST) -> Found:
        """The mixture for a level, or for the one with this tail if that is lower."""
        climbs = [self._climbed(self.function, level, tail)]
        particles, reached, probability = climbs[0]
        ways = [way for way in (self.rival, *self.ways) if way is not None][:MOST_WAYS]
        radius = max(float(-special.ndtri(probability)), 2.0)
        level = reached if level == np.inf else level
        climbs += [self._climbed(way, level, LEAST) for way in ways]
        groups = list(
            zip([self.function, *ways], [particles for particles, _, _ in climbs], strict=True)
        )
        if len(scattered := self._scattered(reached, radius)):
            groups.append((self.function, scattered))
        exact = []
        rough = [fitted(particles, np.ones(len(particles)), WORTH)]
        for function, of_way in groups:
            clusters = _clusters(of_way, int(np.clip(MOST_NUMBERS // self.count**2, 1, CLUSTERS)))
            means = np.array([cluster.mean(axis=0) for cluster in clusters])
            exact += list(self._design_points(function, level, means))
            rough += [fitted(cluster, np.ones(len(cluster)), WORTH) for cluster in clusters]
        mixture = self._weighed(sorted(exact, key=np.linalg.norm), rough, reached, radius)
        # In many variables a cluster may blend two ways to fail. The lost one has large weights.
        weights = mixture.weights(scattered)
        lost = np.argsort(-weights, kind="stable")[
            : min(CLUSTERS, np.sum(weights > LOST * probability))
        ]
        if len(lost) and self.count**2 * CLUSTERS <= MOST_NUMBERS:
            exact += list(self._design_points(self.function, level, scattered[lost]))
            mixture = self._weighed(sorted(exact, key=np.linalg.norm), rough, reached, radius)
        regions = [
            (mass, float(mixture.weights(particles).mean()))
            for particles, top, mass in climbs
            if top >= level
        ]
        return Found(mixture, radius, regions)

    def _climbed(self, function: Function, level: float, tail: float) -> tuple[Array, float, float]:
        """Particles above the highest level that is reached; that level; its probability."""
        scores = self.rng.standard_normal((PARTICLES, self.count))
        values = function(scores)
        probability = 1.0
        stride = 0.7
        reached = -np.inf
        while reached < level and probability > 1.05 * tail:
            share = max(KEPT, tail / probability)
            step = min(float(np.quantile(values, 1 - share, method="lower")), level)
            if not (values > step).any():  # the top is flat
                step = values[values < step].max(initial=-np.inf)
            if step <= reached:
                break
            rows = np.flatnonzero(values > step)
            reached = step
            probability = probability * len(rows) / PARTICLES
            scores, values = (array[np.resize(rows, PARTICLES)] for array in (scores, values))
            for _ in range(MOVES):
                noise = stride * self.rng.standard_normal(scores.shape)
                at_trial = function(trial := np.sqrt(1 - stride**2) * scores + noise)
                taken = at_trial > step
                scores[taken] = trial[taken]
                values[taken] = at_trial[taken]
                stride = min(stride * np.exp(2 * (taken.mean() - 0.35)), 1.0)
        return scores, max(reached, float(np.nextafter(values.min(), -np.inf))), probability

    def _scattered(self, level: float, radius: float) -> Array:
        """Those above the level among wide points, the axes, and the rare events."""
        size = min(SCATTERED, MOST_NUMBERS // self.count)
        wide = wide_width(radius + 1, self.count) * self.rng.standard_normal((size, self.count))
        axes = np.eye(min(self.count, size // 4), self.count)
        rays = [reach * axes for reach in (radius, -radius, radius + 1.5, -radius - 1.5)]
        scores = np.vstack([wide, *rays, *self.events])
        return scores[self.function(scores) > level]

    def _design_points(self, function: Function, level: float, starts: Array) -> Array:
        """The likeliest points of the level set near (k, M) starts, where the iteration settles."""
        steps = np.vstack([np.zeros(self.count), STEP * np.eye(self.count)])
        centres = starts
        for _ in range(ITERATIONS):
            values = function((centres[:, None] + steps).reshape(-1, self.count))
            values = values.reshape(len(centres), -1)
            with np.errstate(all="ignore"):
                slopes = (values[:, 1:] - values[:, :1]) / STEP
                heights = np.sum(slopes * centres, axis=1) - values[:, 0] + level
                moves = slopes * (heights / np.sum(slopes**2, axis=1))[:, None] - centres
                lengths = np.linalg.norm(moves, axis=1)
                centres = centres + np.nan_to_num(moves * np.minimum(STRIDE / lengths, 1)[:, None])
            if not (lengths > STEP).any():
                break
        return centres[lengths < STRIDE / 2]

    def _weighed(
        self, exact: list[Array], rough: list[tuple[Array, Array]], level: float, radius: float
    ) -> Mixture:
        """The mixture of the distinct components, with shares by the root of what each holds.

        A design point keeps a slot however little it holds, since the mesh may move it.
        """
        ones = np.ones(self.count)
        reach = -special.ndtri(LEAST) + 1
        kept = _distinct([(c, ones) for c in exact if np.linalg.norm(c) < reach])
        kept = kept[: MOST_COMPONENTS // 2]
        kept += [
            fitted(event, np.ones(len(event))) for event in self.events[: MOST_COMPONENTS // 4]
        ]
        candidates = _distinct(rough, kept)[:MOST_COMPONENTS]
        trial = _mixture(candidates, np.ones(len(candidates)), radius)
        size = max(min(SCATTERED, MOST_NUMBERS // self.count), SLOTS)
        normals = self.rng.standard_normal((size, self.count))
        scores = trial.scores(normals, trial.components(np.arange(size), size))
        masses = trial.weights(scores) * self.excess(self.function(scores), level)
        if not masses.any():
            return trial
        if self.rival is not None:
            disputed = (
                trial.weights(scores) * self.excess(self.rival(scores), level) * (masses == 0)
            )
            masses += disputed * min(1, DISPUTED * masses.sum() / (disputed.sum() or 1))
        # The integrand's own moments serve a tail mean, whose mass may lie far past the level.
        candidates = _distinct([fitted(scores, masses)], candidates)
        ratios = _mixture(candidates, np.ones(len(candidates)), radius).ratios(scores)[DEFENSIVE:]
        shares = np.ones(len(candidates))
        for _ in range(10):
            shares = shares * (ratios @ (masses / (shares @ ratios + 1e-300))) / masses.sum()
        rows = [k for k, share in enumerate(shares) if k < len(kept) or share > 1e-3]
        return _mixture([candidates[k] for k in rows], np.sqrt(shares[rows] + 1e-12), radius)


def _mixture(components: list[tuple[Array, Array]], shares: Array, radius: float) -> Mixture:
    centres, widths = map(np.array, zip(*components, strict=True))
    return Mixture.around(centres, widths, shares, radius)


def _distinct(
    components: list[tuple[Array, Array]], kept: Sequence[tuple[Array, Array]] = ()
) -> list[tuple[Array, Array]]:
    """The kept components, and those of the others that differ from all before them."""
    distinct = list(kept)
    for centre, widths in components:
        gaps = (np.linalg.norm([centre - c, 2 * np.log(widths / w)]) for c, w in distinct)
        if all(gap > APART for gap in gaps):
            distinct.append((centre, widths))
    return distinct


def _clusters(scores: Array, count: int) -> list[Array]:
    """The points by the nearest of some that lie far apart. A few outliers get a cluster too."""
    labels = np.zeros(len(scores), dtype=int)
    leader = np.argmin(np.sum(scores**2, axis=1))
    distances = np.sum((scores - scores[leader]) ** 2, axis=1)
    for k in range(1, count):
        to_farthest = np.sum((scores - scores[np.argmax(distances)]) ** 2, axis=1)
        labels[to_farthest < distances] = k
        distances = np.minimum(to_farthest, distances)
    return [scores[labels == k] for k in np.unique(labels)]
