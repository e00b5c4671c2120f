"""Rare events that the input shows, and points that sample each of them often.

A *signal* is a function of the variables that costs no solve. An *event* is a value far outside a
signal's usual range: a rare branch, a mixture's small part, a heavy tail, the far side of a steep
threshold. Each event is a stratum with points of its own. They are picked from a longer stretch of
the sequences, in which the signal's variables are spread more widely.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from scipy import special, stats

from ...arrays import Array
from ...sparse_grid.laws import Law
from ..outline import Features
from ..sequences import TRAINING, VIEWS, Points, Sequences, joined, split
from ..tails import heavy_ends

USUAL = 1 / 16  # a signal's usual range leaves out this probability at each end
REACH = 2.0  # an event lies this many times that range beyond it; for a normal law, 7.7 deviations
NEGLIGIBLE = 1e-3  # of that range: the least mean excess of an event
HEAVY = 30.0  # a law is watched if its quantile at score 6 lies this many such ranges out
POOL, SMALL_POOL = 2**16, 2**12  # points that look for events, and that find the usual ranges
MOST_EVENTS = 4  # of one signal function; more are pooled
MOST_BOOST = 2**10  # picking a point from more than this would cost as much as solving it
# A point that stands for less is left out, as a law's range ends at a tail of 1e-9.
LEAST_WEIGHT = 1e-7
MAX_SCORE = 13.0  # a heavy tail is followed this far, where few quantile functions still work


@dataclass(frozen=True)
class Signals:
    """A function from points to (signals, n) values, and the variables to spread for it.

    Attributes:
        heavy: Whether a tail is to be followed past the usual end of a law's range.
        reach: How many times its usual range an event lies beyond that.
    """

    variables: tuple[int, ...]
    function: Callable[[Points], Array]
    heavy: bool = False
    reach: float = REACH


def of_features(watched: Sequence[Features]) -> list[Signals]:
    """The signals of the watched features."""
    return [Signals(f.variables, partial(_of_features, f), f.heavy) for f in watched]


def of_goal(goal: Callable[[Points], Array], count: int, reach: float = REACH) -> Signals:
    """The signal of a predicted goal of ``count`` variables."""
    return Signals(tuple(range(count)), lambda points: goal(points)[None], reach=reach)


def of_laws(laws: Sequence[Law]) -> list[Signals]:
    """The signals of the laws that have rare values."""
    odd = {law: has_rare_values(law) for law in set(laws)}
    return [Signals((m,), partial(_of_law, m), True) for m, law in enumerate(laws) if odd[law]]


def of_tails(variables: tuple[int, ...]) -> list[Signals]:
    """The signal of lying far out in these variables, if any, where a hidden branch may be."""

    def far(points: Points) -> Array:
        return 1.0 * (np.sum(points.scores[:, variables] ** 2, axis=1) > limit)[None]

    limit = stats.chi2.isf(USUAL / 4, len(variables))
    return [Signals(variables, far)] if variables else []


@dataclass(frozen=True)
class Event:
    """Some signals of one view are out of range.

    Attributes:
        view: The widening in which its points are picked.
        rows: Its rows among the view's flags.
        share: Its probability under that widening.
        boost: The length of its stretch over that of the ordinary points.
    """

    view: int
    rows: tuple[int, ...]
    share: float
    boost: int = 1


class Strata:
    """The ordinary points and those of each event. Together they sample the laws without bias.

    Args:
        sequences: The source of the points.
        signals: What to watch. The same list must give the same numbers to the points.
        seen: If given, the usual ranges are those at these points, not the laws' bulk.
        pool: The number of points that look for each event.
    """

    def __init__(
        self,
        sequences: Sequences,
        signals: Sequence[Signals],
        seen: Points | None = None,
        pool: int = POOL,
    ) -> None:
        self._sequences = sequences
        views = _pooled(signals, len(sequences.laws))
        self._views = {view: of_view for view, of_view in enumerate(views, 1) if of_view}
        self._ranges: dict[int, tuple[Array, Array]] = {}
        events = [event for view in self._views for event in self._events(view, seen, pool)]
        wanted = 1 / max(len(events), 4)  # of the ordinary points, for each event
        boosts = [np.clip(2 ** round(np.log2(wanted / e.share)), 1, MOST_BOOST) for e in events]
        events = [replace(e, boost=int(b)) for e, b in zip(events, boosts, strict=True)]
        self.events = sorted(events, key=lambda event: event.share)

    def least(self, hits: int, boosted: bool = True) -> float:
        """The number of ordinary points at which each event expects this many."""
        return max((hits / (e.share * e.boost**boosted) for e in self.events), default=0.0)

    def scans(self, boosted: bool = True) -> int:
        """How many points are looked through for the events, for each ordinary one."""
        return sum(boost for _, boost in {(e.view, e.boost**boosted) for e in self.events})

    def points(
        self, streams: Sequence[int], start: int, stop: int, boosted: bool = True
    ) -> Iterator[Points]:
        """Blocks of points that stand for this stretch of each sequence.

        An ordinary point that lies in an event has the weight zero.
        """
        for plain in self._blocks(streams, start, stop, 0):
            yield plain.weighted((self.stratum(plain) < 0).astype(float)) if self.events else plain
        yield from self.rare(streams, start, stop, boosted)

    def rare(
        self, streams: Sequence[int], start: int, stop: int, boosted: bool = True
    ) -> Iterator[Points]:
        """The events' points alone."""
        scans: dict[tuple[int, int], list[int]] = {}
        for k, event in enumerate(self.events):
            scans.setdefault((event.view, event.boost**boosted), []).append(k)
        for (view, boost), of_scan in scans.items():
            rows = [row for k in of_scan for row in self.events[k].rows]
            blocks = []
            for block in self._blocks(streams, boost * start, boost * stop, view):
                block = block.taking(self._flags(view, block)[rows].any(axis=0))
                blocks.append(
                    block.taking(np.isin(self.stratum(block), of_scan)).weighted(1 / boost)
                )
                if sum(map(len, blocks)) > self._sequences.step(1):
                    yield joined(blocks)
                    blocks = []
            if sum(map(len, blocks)):
                yield joined(blocks)

    def numbered(self, ids: np.ndarray) -> Points:
        """The points with these numbers, in that order, without their weights."""
        scores = np.empty((len(ids), len(self._sequences.laws)))
        streams, views, places = split(ids)
        for stream, view in set(zip(streams.tolist(), views.tolist(), strict=True)):
            rows = np.flatnonzero((streams == stream) & (views == view))
            for block in self._blocks([stream], 0, 2 ** int(places[rows].max()).bit_length(), view):
                _, in_block, in_ids = np.intersect1d(
                    block.ids, ids[rows], True, return_indices=True
                )
                scores[rows[in_ids]] = block.scores[in_block]
        return Points(self._sequences.laws, ids, scores, np.ones(len(ids)))

    def _blocks(self, streams: Sequence[int], start: int, stop: int, view: int) -> Iterator[Points]:
        step = self._sequences.step(len(streams))
        for first in range(start, stop, step):
            points = self._sequences(streams, first, min(first + step, stop), view)
            yield _widened(points, self._views[view]) if view else points

    def _events(self, view: int, seen: Points | None, pool: int) -> list[Event]:
        with np.errstate(all="ignore"):
            usual = seen or self._sequences([TRAINING], 0, SMALL_POOL)
            parts = [signal.function(usual) for signal in self._views[view]]
            values = np.vstack(parts)
            sizes = [len(part) for part in parts]
            reaches = np.repeat([signal.reach for signal in self._views[view]], sizes)
            heavy = np.repeat([signal.heavy for signal in self._views[view]], sizes)
            ends = [0, 1] if seen else [USUAL, 1 - USUAL]
            low, high = np.quantile(np.nan_to_num(values), ends, axis=1, method="nearest")
            margin = reaches * (high - low) + 1e-12 * np.maximum(abs(low), abs(high))
        self._ranges[view] = (low - margin)[:, None], (high + margin)[:, None]
        size = min(pool, 16 * self._sequences.step(1))
        by_block = []
        excess = np.zeros(2 * len(values))
        for block in self._blocks([TRAINING], 0, size, view):
            overshoot = self._beyond(view, block)
            by_block.append(overshoot > 0)
            excess += np.where(by_block[-1], overshoot, 0) @ block.weights / size
        # The mere tail of a signal that varies anyway needs no points of its own.
        least = NEGLIGIBLE * (high - low) * ~heavy
        flags = np.hstack(by_block) & (excess > np.tile(least, 2))[:, None]
        # Signals that show the same event count once.
        firsts = {flags[row].tobytes(): row for row in np.flatnonzero(flags.any(axis=1)).tolist()}
        rows = sorted(firsts.values(), key=lambda row: flags[row].sum())
        groups = [(row,) for row in rows[: MOST_EVENTS - 1]] + [tuple(rows[MOST_EVENTS - 1 :])]
        return [Event(view, g, flags[list(g)].any(axis=0).sum() / size) for g in groups if g]

    def _beyond(self, view: int, points: Points) -> Array:
        """The (2 signals, n) distances below and above the usual ranges; negative within."""
        with np.errstate(all="ignore"):
            values = np.vstack([signal.function(points) for signal in self._views[view]])
            low, high = self._ranges[view]
            return np.vstack([low - values, values - high])

    def _flags(self, view: int, points: Points) -> np.ndarray:
        return self._beyond(view, points) > 0

    def stratum(self, points: Points) -> np.ndarray:
        """Each point's rarest event, or -1."""
        stratum = np.full(len(points), -1)
        if len(points):
            flags = {view: self._flags(view, points) for view in {e.view for e in self.events}}
            for k, event in reversed(list(enumerate(self.events))):
                stratum[flags[event.view][list(event.rows)].any(axis=0)] = k
        return stratum


def _widened(points: Points, signals: list[Signals]) -> Points:
    """The points with some scores multiplied, and the weights that undo this."""
    columns = sorted({m for signal in signals for m in signal.variables})
    # With this width the weights' variance is about 2, however many variables there are.
    width = np.sqrt(1 + 5 / len(columns) ** 0.75)
    scores = points.scores.copy()
    weights = np.prod(width * np.exp((1 - width**2) * scores[:, columns] ** 2 / 2), axis=1)
    scores[:, columns] = np.clip(width * scores[:, columns], -MAX_SCORE, MAX_SCORE)
    wide = Points(points.laws, points.ids, scores, weights)
    return wide if any(signal.heavy for signal in signals) else wide.taking(weights > LEAST_WEIGHT)


def _pooled(signals: Sequence[Signals], count: int) -> list[list[Signals]]:
    """The signals by their variables. Those past the room for views share the last.

    The first view is for all variables, so that watching the goal changes no point's number.
    """
    groups: dict[tuple[int, ...], list[Signals]] = {tuple(range(count)): []}
    for signal in signals:
        groups.setdefault(signal.variables, []).append(signal)
    lists = [groups[variables] for variables in sorted(groups, key=len, reverse=True)]
    rest = list(chain(*lists[VIEWS // 2 :]))
    return lists[: VIEWS // 2] + ([rest] if rest else [])


def _of_features(features: Features, points: Points) -> Array:
    return np.asarray(features.function(points.y.T), dtype=float)


def _of_law(m: int, points: Points) -> Array:
    """A variable, and a flag for each of its law's parts."""
    law = points.laws[m]
    y = law.quantiles(points.scores[:, m])
    return np.vstack([y, np.searchsorted(law.gaps, y) == np.arange(len(law.gaps) + 1)[:, None]])


def has_rare_values(law: Law) -> bool:
    """Whether a law has separate parts, or a long tail."""
    y = law.quantiles(np.array([-6, special.ndtri(USUAL), -special.ndtri(USUAL), 6]))
    below, usual, above = np.diff(y)
    long = max(below, above) > HEAVY * usual
    long |= any(np.isinf([law.low, law.high][side > 0]) for side in heavy_ends(law))
    return law.discrete or len(law.gaps) > 0 or bool(long)
