"""The enriched solves for a statistic other than a mean. They lie where it is most easily moved."""

from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from ...arrays import Array
from ...equations.protocols import Combination, DiscretisationError, Goal, PointError
from ...parallel import total
from ...stochastic.correction import NO_CORRECTION, Correction
from ...stochastic.influence import Influence
from ...stochastic.reliability.mixture import points_at
from ...stochastic.response import Probe, Response
from ..calibration import Calibration
from ..error_bar import error_bar
from ..evidence import Design, Readings, gather_evidence
from ..store.store import Store

FRESH = 2  # probes that are new at each resolution, at least
MOST_KEPT = 8
NEW_SHARE = 0.1  # of the response, in regions that have no probe, for which all are drawn anew
SEEN = 0.05  # a functional with a smaller share in all probes of either kind is watched apart
UNIT_SHIFT = 1e-3  # at which the statistic's slope is taken, for the caveats


@dataclass(frozen=True, eq=False, kw_only=True)
class Probed:
    """An error that probes have found, and what the calibration is to keep of it."""

    error: DiscretisationError
    readings: Readings = field(default_factory=dict)


@dataclass(eq=False)
class ProbeState:
    """What an estimate starts from.

    Attributes:
        kept: The probes that stay at every resolution, so that the history can calibrate them.
            There is one for each functional that leads somewhere.
        fresh: Those that are new at this one.
        centres: Those of the regions from which these were drawn.
        calibrated: The functionals that are watched apart, and have been calibrated once.
        slope, curvature: How the statistic follows a relative shift of the functionals.
    """

    kept: list[Probe] = field(default_factory=list)
    fresh: list[Probe] = field(default_factory=list)
    centres: list[list[float]] = field(default_factory=list)
    calibrated: list[int] = field(default_factory=list)
    slope: float = 0.0
    curvature: float = 0.0

    @property
    def slopes(self) -> Array:
        """The (points, functionals) factors of all probes."""
        return np.vstack([probe.slopes for probe in self.kept + self.fresh])

    def by_probe(self, values: Array) -> Array:
        """The means of the rows that belong to each probe's points."""
        return values.reshape(-1, len(self.kept[0].scores), *values.shape[1:]).mean(axis=1)


class Probes:
    """Each probe has a linear goal of its own, and its error is relative to the functionals.

    A functional that leads nowhere may owe that to the resolution, so its own error is measured
    too. The methods are collective over the run's ranks.
    """

    def __init__(self, goal: Goal, store: Store, calibration: Calibration) -> None:
        self._goal = goal
        self._store = store
        self._calibration = calibration
        self._state = ProbeState()
        self._response: Response | None = None  # the last
        self._correction = NO_CORRECTION

    def move(self) -> None:
        """Go on at a new resolution. The last one's response serves to place its probes."""
        if self._response is not None:
            self._draw(self._response)

    def correction(self, typical: Array) -> Correction:
        """What enrichment does anywhere, for functionals with these ``typical`` values."""
        if not self._state.kept:
            return NO_CORRECTION
        coarse, errors = self._enriched(self._state.slopes)
        richer = np.array([error.functionals for error in errors])
        used = list(self._goal.used)  # the other goals' functionals are left as they are
        fit = Correction.fitted(coarse[:, used], (richer - coarse)[:, used], typical[:, used])
        units = np.equal.outer(used, np.arange(coarse.shape[1]))
        self._correction = Correction(
            offsets=fit.offsets @ units,
            slopes=fit.slopes @ units,
            largest=fit.largest @ units,
            misfits=fit.misfits @ units,
        )
        return self._correction

    def cover(self, response: Response, regions: bool = True) -> bool:
        """Add probes for new groups, and maybe for new ``regions``. Say whether there were any."""
        state = self._state
        self._response = response
        known = {probe.group for probe in state.kept}
        groups = [group for group in response.shares(response.groups) if group not in known]
        groups = groups[: MOST_KEPT - len(known)]
        rng = np.random.default_rng([0, len(known)])
        state.kept += [response.typical(group, rng) for group in groups]

        def is_new(centre: Array) -> bool:
            gaps = (np.linalg.norm(centre - other) for other in state.centres)
            return all(gap > 1 + np.linalg.norm(centre) / 2 for gap in gaps)

        shares = response.shares(response.modes)
        lacking = sum(share for mode, share in shares.items() if is_new(response.centres[mode]))
        needs_more = bool(groups) or (regions and lacking > NEW_SHARE)
        if needs_more:
            self._draw(response)
        return needs_more

    def error(
        self, response: Response, extremes: Iterable[tuple[Array, DiscretisationError]] = ()
    ) -> Probed:
        """The error of the corrected statistic, after ``correction``.

        ``extremes`` are the errors of the functionals at further points, from ``extreme_errors``.
        """
        state = self._state
        self._response = response
        slopes = state.slopes
        coarse, _ = self._enriched(slopes)
        sizes = response.scales(self._correction(coarse))
        shares = state.by_probe(np.abs(slopes) * sizes)
        main = self._relative(slopes, shares.sum(axis=1), self._weights(response), "")
        parts = [(response.moved(main.error.error), main.error)]
        readings = dict(main.readings)

        shares /= shares.sum(axis=1, keepdims=True)
        of_kept, of_fresh = np.split(shares, [len(state.kept)])
        seen = np.minimum(of_kept.max(axis=0), of_fresh.max(axis=0))
        for j in self._goal.used:
            if seen[j] < SEEN:
                unit = np.eye(len(seen))[j]
                apart = self._apart(j, unit, state.by_probe(sizes)[:, j])
                parts.append((response.moved_by(apart.error.error * unit), apart.error))
                readings |= apart.readings

        unresolved = main.error.unresolved
        for shifts, extreme in extremes:
            unresolved = unresolved.averaged(extreme.unresolved)
            # These bound the same change as the parts so far, so only their excess counts.
            excess = response.moved_by(shifts) - sum(size for size, _ in parts)
            if excess > 0:
                parts.append((excess, extreme))
        state.slope = response.moved(UNIT_SHIFT) / UNIT_SHIFT
        state.curvature = response.curvature
        error = replace(self._in_units(parts), unresolved=unresolved)
        return Probed(error=error, readings=readings)

    def influence(self) -> Influence:
        """The new probes, with the statistic's slope."""
        fresh = self._state.fresh
        scores = np.vstack([probe.scores for probe in fresh])
        weights = np.repeat([probe.weight for probe in fresh], len(fresh[0].scores))
        return Influence(
            points=points_at(self._store.equation.parameters.independent, scores).y,
            slopes=np.vstack([probe.slopes for probe in fresh]),
            weights=self._state.slope * weights / weights.sum(),
            curvature=self._state.curvature,
        )

    def state(self) -> dict[str, Any]:
        """The probes as JSON data."""
        return asdict(self._state)

    def restore(self, state: dict[str, Any]) -> None:
        """Take up stored probes."""
        self._state = ProbeState(
            kept=[Probe(**probe) for probe in state["kept"]],
            fresh=[Probe(**probe) for probe in state["fresh"]],
            centres=state["centres"],
            calibrated=list(state["calibrated"]),
            slope=state["slope"],
            curvature=state["curvature"],
        )

    def _in_units(self, parts: list[tuple[float, DiscretisationError]]) -> DiscretisationError:
        """The sum of some relative errors, each given with what it does to the statistic."""
        comm = self._store.discrete.enriched().comm
        main_size, main = parts[0]
        whole = sum(size for size, _ in parts)
        indicators = np.zeros_like(main.indicators)
        for size, part in parts:  # what is not calibrated must be refined, whatever its effect
            share = size / whole if part.is_calibrated and 0 < whole < np.inf else 1
            indicators += share * part.indicators / (total(comm, part.indicators.sum()) or 1)
        # A direction may compare a place's indicators between resolutions, so they keep their unit.
        indicators *= total(comm, main.indicators.sum()) or 1
        unit = main_size / main.error if main.error else self._state.slope
        return replace(
            main,
            error=whole,
            least=unit * main.least,
            layers=unit * main.layers,
            noise=unit * main.noise,
            size=unit * main.size,
            magnitude=0.0,
            sensitivity=max(unit, self._state.slope) * max(main.magnitude, 1),
            is_calibrated=all(part.is_calibrated for _, part in parts),
            is_settled=all(part.is_settled for _, part in parts),
            indicators=indicators,
        )

    def _weights(self, response: Response) -> Array:
        shares = response.shares(response.groups)
        kept = np.array([shares.get(probe.group, 0) + 1e-3 for probe in self._state.kept])
        return np.append(kept / kept.sum(), [probe.weight for probe in self._state.fresh])

    def _apart(self, functional: int, unit: Array, sizes: Array) -> Probed:
        """The relative error of one functional at all probes. One calibration is enough."""
        state = self._state
        counts = [len(state.kept), len(state.fresh)]
        slopes = np.tile(unit, (len(state.slopes), 1))
        probed = self._relative(slopes, sizes, 1 / np.repeat(counts, counts), str(functional))
        if probed.error.is_calibrated and functional not in state.calibrated:
            state.calibrated.append(functional)
        error = replace(probed.error, is_calibrated=functional in state.calibrated)
        return replace(probed, error=error)

    def _relative(self, slopes: Array, sizes: Array, weights: Array, name: str) -> Probed:
        """The error of the goals with these slopes at the points, over each probe's size.

        The sizes go into the weights, since a kept probe's goal must be the same at all
        resolutions.
        """
        state = self._state
        _, at_points = self._enriched(slopes)
        count = len(state.kept)
        width = len(state.kept[0].scores)
        # What moving an interface to its curve adds is in the richer goal, and in no functional.
        gaps = [
            e.goal - factors @ e.functionals for factors, e in zip(slopes, at_points, strict=True)
        ]
        misfits = state.by_probe(gaps + np.sum(slopes * self._correction.misfits, axis=1))
        keys: list[Hashable] = [("kept", name, k) if k or name else () for k in range(count)]
        keys += [
            ("fresh", name, len(self._calibration.history), k) for k in range(len(state.fresh))
        ]
        errors = {
            key: reduce(PointError.averaged, at_points[k * width : (k + 1) * width])
            for k, key in enumerate(keys)
        }
        weights = weights / sizes
        designs = [Design(keys[:count], weights[:count]), Design(keys[count:], weights[count:])]
        evidence = replace(
            gather_evidence(errors, designs, self._store.discrete.enriched().comm),
            change=float(weights @ [errors[key].change for key in keys]) / 2,
            sampling_error=weights @ np.abs(misfits) / 2 / np.sqrt(len(keys)),
            misfit=abs(float(weights @ misfits)) / 2,
        )
        error = error_bar(evidence, self._calibration)
        return Probed(error=error, readings=evidence.readings)

    def _draw(self, response: Response) -> None:
        rng = np.random.default_rng([1, len(self._calibration.history)])
        self._state.fresh = response.spread(FRESH, rng)
        self._state.centres = response.centres[[*response.shares(response.modes)]].tolist()

    def _enriched(self, slopes: Array) -> tuple[Array, list[PointError]]:
        """At the probes' points, the functionals, and the errors of these sums of them."""
        samples = self._store.samples(self._goal)
        scores = np.vstack([probe.scores for probe in self._state.kept + self._state.fresh])
        points = points_at(self._store.equation.parameters.independent, scores).y
        keys = [y.tobytes() for y in points]
        samples.solve(dict(zip(keys, points, strict=True)))
        wanted = [
            (samples[k], Combination(factors)) for k, factors in zip(keys, slopes, strict=True)
        ]
        return samples.outputs(keys)[:, 1:], self._store.point_errors(wanted)
