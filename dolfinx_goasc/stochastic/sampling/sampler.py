"""The sampling rule: randomised quasi-Monte Carlo on a chain of levels, under a control.

Each level's functionals are predicted from the variables and the level below; the lowest from the
variables alone. So every level, and no level at all, gives a prediction Q_k of the goal on the
finest. Then E[Q] = E[Q_0] + Σ E[Q_k - Q_(k-1)], where the first term needs no solves, and the
others vary little. All that is fitted comes from a sequence that is not used for the bar.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ExhaustedError
from ...sparse_grid import SparseGrid
from ...sparse_grid.basis import Basis
from ...sparse_grid.laws import Law
from .. import resonances
from ..integrand import Integrand
from ..outline import Outline
from ..sequences import ALL, REPLICATES, TRAINING, Points, Sequences, joined
from ..windows import Focus, narrow_windows
from . import strata as signals
from .control import Control
from .levels import Level, cheapest_chain, unexplained
from .projection import projected
from .regressors import Variables
from .steepness import Steepness
from .strata import Signals, Strata
from .summands import Summands, lifted
from .terms import STUDENT, UNSEEN, Term, bar, has_mean, planned

DENSE = "control"  # the name of the term that needs no solves
# The least length of each sequence: for that term, on the lowest level, and on the others.
LEAST_DENSE, LEAST_LOWEST, LEAST = 256, 16, 4
MOST_DENSE, MOST = 2**24, 2**19  # the greatest length: for that term, and on a level
MOST_FLAT = 256  # a goal that has not varied by this length is given up
PILOT, MOST_TRAINING = 32, 4096  # points that compare the levels, and that fit a control
# Points of the term without solves that each rare event must expect. Their weights are skewed, so
# it takes the second number if that needs no more points than this.
DENSE_HITS, AFFORDABLE = (64, 512), 2**17
POOL = 2**13  # points at which a steep goal is probed
# The goal's extremes begin this many times its usual range beyond that, at 2.3 deviations if it is
# normal.
GOAL_REACH = 0.25
GROWTH = 2.5  # of the cost in one step
# Microseconds of a prediction: for the point, for each term, and for each variable.
POINT_COST, TERM_COST, VARIABLE_COST = 0.15, 0.004, 0.04
UPKEEP = 15.0  # of drawing a level's point and of its predictions, while these are not known
FIT_COST = 200.0  # of a fit, for each point

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledMean:
    """What the samples say.

    Attributes:
        value, error: The mean on the finest level, and its bar.
        variance: The goal's, roughly.
        excess: What the control adds to the mean beyond the range of the solved goals. No sample
            has tested it there, so that is the least that counts as unseen.
        flat: Whether the goal was the same at all solved points, which proves nothing.
        heavy: Whether its tail is so heavy that the mean may not exist.
        terms: The summands by their names.
        predict: The (n, functionals) values on the finest level, without a solve.
        strata: The rare events that were sampled apart.
        solved: Some plain points of each level, and the goal as that level predicts it.
        steepness: Of a steep goal, how it answers to its functionals.
    """

    value: float
    error: float
    variance: float
    excess: float
    flat: bool
    heavy: bool
    terms: dict[str, Term]
    predict: Callable[[Points], Array]
    strata: Strata
    solved: list[tuple[Points, Array]]
    steepness: Steepness | None

    @property
    def trusted(self) -> bool:
        """Whether the error may end a run."""
        return not (self.flat or self.heavy)

    def cost(self, target: float) -> float:
        """Roughly the microseconds of the further samples that the target needs."""
        terms = list(self.terms.values())
        if self.error <= target:
            return 0.0
        counts = zip(terms, planned(terms, target), strict=True)
        return REPLICATES * sum(term.cost * (count - term.count) for term, count in counts)


class Sampler:
    """Estimates the mean from the present counts, and raises these.

    Args:
        grid: Its axes give the independent variables' laws and orthonormal functions.
        outline: What the formulas show.
        seed: Of the scrambling.
        share: Applies a task to some items, maybe on several ranks.

    Attributes:
        counts: The length of the sequences for each level's term, by name.
        chain: The levels in use, from cheap to fine.
        watches_goal: Whether the predicted goal's extremes are sampled apart.
    """

    def __init__(
        self,
        grid: SparseGrid,
        outline: Outline,
        seed: int = 0,
        share: Map = lambda task, items: list(map(task, items)),
    ) -> None:
        laws = [axis.law for axis in grid.axes]
        self.variables = Variables(grid)
        self.sequences = Sequences(laws, seed)
        self.outline = outline
        self._share = share
        self._signals = known_signals(laws, outline)
        if outline.steep:
            self._signals += signals.of_tails(tuple(range(len(laws))))
        self._signals += self._of_input_windows()
        self._lasting = list(self._signals)  # those that no mesh changes
        self.strata = Strata(self.sequences, self._signals)
        self._inputs = list(outline.inputs)
        self._resonates = False
        self.counts: dict[str, int] = {}
        self.chain: list[Level] = []
        self.watches_goal = outline.steep
        self._controls: dict[tuple[str, str | None], tuple[int, Control]] = {}
        self.training = cache(partial(training_points, self.strata))

    def find_resonances(self, integrand: Integrand) -> None:
        """Give each resonance of this integrand points of its own, and the control its shape."""
        if (wavenumber := self.outline.wavenumber) is None:
            return
        scan = resonances.scan(list(self.sequences.laws), wavenumber, integrand)
        self._signals = list(self._lasting)
        self._inputs = list(self.outline.inputs)
        self._resonates = bool(scan.bands)
        if self._resonates:
            self._signals.append(scan.signals())
            self._signals += signals.of_tails(tuple(range(len(self.variables))))
            self._inputs.insert(0, scan.response_curve())
        self.strata = Strata(self.sequences, self._signals)
        self._controls = {}
        self.training = cache(partial(training_points, self.strata))

    def choose(self, levels: Sequence[Level], target: Callable[[float], float]) -> float:
        """Take the chain that should reach the target soonest, and give its microseconds.

        The last level is the finest. ``target`` gives the allowed error from the mean.
        """
        pilot = self.training(PILOT)
        fine = levels[-1]
        goals = self.goal(pilot, fine(pilot))
        mean = np.average(goals, weights=pilot.weights)
        spread = np.sqrt(np.mean((pilot.weights * (goals - mean)) ** 2))
        # Plain Monte Carlo needs this many samples of the whole goal.
        size = spread or abs(mean)
        needed = (STUDENT * size / max(target(mean), 1e-9 * size, 1e-300)) ** 2
        cheapest = min(levels, key=lambda level: level.cost)
        alone = 1.0
        for level, size in [(fine, PILOT), (cheapest, 4 * PILOT)] if len(levels) > 1 else ():
            points = self.training(size)
            fitted = level(points) - self._control(level, None, size).misfits
            alone = min(alone, unexplained(level(points), fitted, points.weights))

        @cache
        def between(lower: Level, upper: Level) -> float:
            return unexplained(upper(pilot), lower(pilot), pilot.weights)

        def price(chain: list[Level]) -> float:
            shares = [between(*pair) for pair in pairwise(chain)]
            left = np.array([alone, *shares])
            costs = np.array([level.cost + UPKEEP for level in chain])
            counts = min(needed, 1e18) * (left @ np.sqrt(costs)) * left / np.sqrt(costs)
            least = REPLICATES * np.array([LEAST_LOWEST] + [LEAST] * len(shares))
            return float(costs @ np.maximum(counts, least))

        self.chain = cheapest_chain(levels, price)
        return price(self.chain)

    def measure(self) -> SampledMean:
        """Solve what the counts ask for, and estimate."""
        chain = self.chain
        counts = self._counts(self.strata)
        sizes = map(_training_size, chain, counts[1:], [4 * PILOT] + [PILOT] * len(chain))
        controls = list(map(self._control, chain, [None, *chain], sizes))
        predict = partial(lifted, controls)
        strata = self.strata
        steepness = None
        if self.watches_goal:
            count = len(self.sequences.laws)
            goal = signals.of_goal(lambda p: self.goal(p, predict(p)), count, GOAL_REACH)
            strata = Strata(self.sequences, [*self._signals, goal])
            counts = self._counts(strata)
        windows = narrow_windows(self.outline.windows, predict, self.sequences)
        focus = Focus(windows, self.sequences)
        at_core = None
        if self.outline.steep or windows:
            pool = focus.pool(training_points(strata, POOL, boosted=False), POOL)
            typical = None
            if windows:
                core = min(windows, key=lambda window: window.stages[-1].widths[0]).core
                typical = predict(core)
                at_core = Steepness(self.outline.outer, core, typical, typical)
            steepness = Steepness(self.outline.outer, pool, predict(pool), typical)
        pilot = self.training(PILOT)
        centre = float(np.median(self.goal(pilot, chain[-1](pilot))))
        cost = prediction_cost(controls, len(self.sequences.laws))
        goal_or_centre = partial(self.goal, otherwise=centre)
        summands = Summands(goal_or_centre, centre, strata, chain, controls, focus)

        # A stratum's edge is a jump, which would spoil the fast convergence on a smooth control.
        dense = strata if self.outline.steep and not windows else self.strata
        scans = dense.scans(boosted=False) + len(focus.stages)
        terms = {DENSE: Term(counts[0], cost * (1 + scans))}
        for k, level in enumerate(chain):
            term = terms[level.name] = Term(
                counts[k + 1], 1.5 * level.cost + cost * (1 + strata.scans())
            )
            misfit = summands.sample(k, term)
            if steepness is not None:
                largest = POOL * steepness.largest(misfit)
                if at_core is not None:  # a solved point would have its full weight there
                    largest = max(largest, at_core.largest(misfit))
                unseen = UNSEEN * largest / (REPLICATES * term.count)
                term.floor = min(unseen, steepness.mean(misfit))
        step = int(np.clip(self.sequences.step(1) // counts[0], 1, REPLICATES // 2))
        streams = [ALL[k : k + step] for k in ALL[::step]]
        for part in self._share(partial(summands.predicted, dense, counts[0]), streams):
            terms[DENSE].merge(part)

        mean, square, excess = np.sum([t.sums.mean(axis=1) / t.count for t in terms.values()], 0)
        terms[chain[0].name].floor += excess
        deviations, weights = np.hstack(summands.deviations)
        flat = bool(deviations.max() <= 1e-12 * abs(centre)) and not windows
        tested = [deviations]
        if windows:  # the flanks of a window look like a heavy tail
            functionals = np.vstack(summands.functionals)
            tested = list(np.abs(functionals - np.median(functionals, axis=0)).T)
        has_means = all(has_mean(sizes, weights, REPLICATES * counts[1]) for sizes in tested)
        return SampledMean(
            value=float(centre + mean),
            error=np.inf if flat else bar(list(terms.values())),
            variance=float(max(square - mean**2, 0)),
            excess=float(excess),
            flat=flat,
            heavy=not (flat or has_means),
            terms=terms,
            predict=predict,
            strata=strata,
            solved=summands.solved,
            steepness=steepness,
        )

    def grow(self, last: SampledMean, target: float) -> None:
        """Raise the counts towards the target."""
        if not self.watches_goal and last.excess > max(last.error, target) / 4:
            self.watches_goal = True
            return
        terms = list(last.terms.values())
        lowest = self.chain[0].name
        counts = dict(zip(last.terms, planned(terms, target, GROWTH), strict=True))
        if not last.trusted:
            counts[lowest] = max(counts[lowest], 2 * last.terms[lowest].count)
        if last.flat and counts[lowest] > MOST_FLAT:
            raise ExhaustedError(
                f"The goal is the same at all {len(self.chain[0].ids):,} solved points, so its "
                "error is unknown. An event that no solve comes near has no estimate."
            )
        needed = dict(zip(last.terms, planned(terms, target), strict=True))
        for name, count in counts.items():
            most = MOST_DENSE if name == DENSE else MOST
            # A forecast from few samples is too rough to end a run.
            if count > most or (needed[name] > 64 * most and 256 * count > most):
                raise ExhaustedError(_too_many(last, REPLICATES * needed[name], REPLICATES * most))
        self.counts |= counts

    def goal(self, points: Points, functionals: Array, otherwise: float = 0.0) -> Array:
        """The goal from (n, functionals) values. A prediction may lie where it has no value."""
        values = self.outline.outer(points.y.T, functionals.T)
        return np.where(np.isfinite(values), values, otherwise)

    def points(self, level: str) -> int:
        """About how many points a level gets at the present counts, with its control's."""
        return 3 * REPLICATES * self.counts.get(level, LEAST_LOWEST) // 2

    def predicted(self, last: SampledMean, points: Points) -> Array:
        """The goal by the control."""
        return self.goal(points, last.predict(points), last.value)

    def surrogate(self, last: SampledMean) -> tuple[Basis, Array, float]:
        """As ``projected``, for the control. So the solved points that judge it are new to it."""
        return self.projected(partial(self.predicted, last), last.solved)

    def projected(
        self, function: Callable[[Points], Array], solved: Sequence[tuple[Points, Array]]
    ) -> tuple[Basis, Array, float]:
        """As ``projected``, in this sampler's variables."""
        return projected(function, solved, self.variables, self.sequences, self._signals)

    def _of_input_windows(self) -> list[Signals]:
        """The signals of lying under the narrow windows that only a solve can follow."""
        formulas = [formula for formula in self.outline.windows if formula.is_input]
        windows = narrow_windows(formulas, lambda p: np.empty((len(p), 0)), self.sequences)
        return [signals.of_goal(window.covers, len(self.sequences.laws)) for window in windows]

    def _counts(self, strata: Strata) -> list[int]:
        """The counts of the dense term and the chain, raised to what each needs at least."""
        names = [DENSE, *(level.name for level in self.chain)]
        few, many = (strata.least(hits, boosted=False) for hits in DENSE_HITS)
        least = [max(LEAST_DENSE, few / REPLICATES, min(many, AFFORDABLE) / REPLICATES)]
        least += [LEAST_LOWEST] + [LEAST] * (len(names) - 2)
        above = 0
        for name, count in reversed(list(zip(names, least, strict=True))):
            above = max(above, self.counts.get(name, 0), 2 ** int(np.ceil(np.log2(count))))
            self.counts[name] = above
        return [self.counts[name] for name in names]

    def _control(self, level: Level, lower: Level | None, size: int) -> Control:
        key = level.name, lower.name if lower else None
        if key not in self._controls or self._controls[key][0] != size:
            points = self.training(size)
            values = level(points), lower(points) if lower else None
            control = Control(
                self.variables,
                self._inputs,
                points,
                *values,
                resonates=self._resonates,
                confined=self.outline.hides_window,
            )
            self._controls[key] = size, control
        return self._controls[key][1]


def _too_many(last: SampledMean, needed: int, limit: int) -> str:
    """Why sampling gives up."""
    if last.heavy:
        return (
            "The goal's tail is so heavy that its mean may not exist. Bound the laws, or ask for a "
            "quantity that stays finite."
        )
    zero = ""
    if abs(last.value) <= last.error:
        zero = " The mean cannot be told from zero, so give atol."
    return (
        f"The tolerance would need about {needed:.0e} samples, and the limit is {limit:,}. "
        f"Loosen it.{zero}"
    )


def _training_size(level: Level, count: int, least: int) -> int:
    """Half as many points as a level's bar has; fewer if the fit would cost more than they do."""
    size = REPLICATES * count / 2 * min(level.cost / FIT_COST, 1)
    return int(np.clip(2 ** int(np.log2(size + 1)), least, MOST_TRAINING))


def known_signals(laws: Sequence[Law], outline: Outline) -> list[Signals]:
    """The signals that the laws and the formulas give, whatever is asked of the goal."""
    shown = signals.of_laws(laws) + signals.of_features(outline.watched)
    return shown + signals.of_tails(outline.hidden)


def prediction_cost(controls: Sequence[Control], variables: int) -> float:
    """Roughly the microseconds of a point through these controls."""
    return (
        POINT_COST
        + TERM_COST * sum(control.terms for control in controls)
        + VARIABLE_COST * variables
    )


def training_points(strata: Strata, size: int, boosted: bool = True) -> Points:
    """The points that stand for the start of the training sequence, without those of weight 0."""
    points = joined(list(strata.points([TRAINING], 0, size, boosted)))
    return points.taking(points.weights > 0)
