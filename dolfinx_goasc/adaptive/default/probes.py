"""The enriched solves for a statistic other than a mean. They lie where it is most easily moved."""

from collections.abc import Hashable, Iterable
from dataclasses import asdict, replace
from functools import reduce
from typing import Any

import numpy as np

from ...caveats.comparison import Linearised
from ...expressions import graph
from ...model.model import Model
from ...parallel import total
from ...sparse_grid.polynomials import Array
from ...spatial.change import Change
from ...stochastic.correction import NO_CORRECTION, Correction
from ...stochastic.reliability.mixture import points_at
from ...stochastic.response import Probe, Response
from ..samples import Samples
from .mesh_error import Calibration, MeshError, mesh_error
from .shared import Shared

FRESH = 2  # probes that are new on each mesh, at least
MOST_KEPT = 8
NEW_SHARE = 0.1  # of the response, in regions that have no probe, for which all are drawn anew
SEEN = 0.05  # a functional with a smaller share in all probes of either kind is watched apart
ELSEWHERE = 2.0  # on its error, which is measured where it does not lead
UNIT_SHIFT = 1e-3  # at which the statistic's slope is taken, for the caveats


class Probes:
    """Each probe has a linear goal of its own, and its error is relative to the functionals.

    Some stay on every mesh, so that the history can calibrate them: one for each functional that
    leads somewhere. The others are new. A functional that leads nowhere may owe that to the mesh,
    so its own error is measured too. The methods are collective over the run's ranks.
    """

    def __init__(self, model: Model, shared: Shared, calibration: Calibration) -> None:
        self._model = model
        self._shared = shared
        self._calibration = calibration
        nodes = graph.walk([model.goal.event or model.goal.outer])
        self._used = sorted(node.value for node in nodes if node.op == "integral")
        self._rough = model.asking(model.goal.linear([])).is_rough
        self._kept: list[Probe] = []
        self._fresh: list[Probe] = []
        self._centres: list[list[float]] = []  # of the regions from which these were drawn
        self._calibrated: list[int] = []  # the watched functionals that have been so once
        self._response: Response | None = None
        self._slope = 0.0, 0.0

    def start(self, samples: Samples) -> None:
        """Move to a new mesh. The last one's response serves to place its probes."""
        self._samples = samples
        if self._response is not None:
            self._draw(self._response)

    def correction(self, typical: Array) -> Correction:
        """What enrichment does anywhere, for functionals with these ``typical`` values."""
        if not self._kept:
            return NO_CORRECTION
        coarse, changes = self._solved(self._slopes)
        richer = np.array([change.functionals for change in changes])
        used = self._used  # the other goals' functionals are left as they are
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
        self._response = response
        known = {probe.group for probe in self._kept}
        groups = [group for group in response.shares(response.groups) if group not in known]
        groups = groups[: MOST_KEPT - len(known)]
        rng = np.random.default_rng([0, len(known)])
        self._kept += [response.typical(group, rng) for group in groups]

        def is_new(centre: Array) -> bool:
            gaps = (np.linalg.norm(centre - own) for own in self._centres)
            return all(gap > 1 + np.linalg.norm(centre) / 2 for gap in gaps)

        shares = response.shares(response.modes)
        lacking = sum(share for mode, share in shares.items() if is_new(response.centres[mode]))
        if new := bool(groups) or (regions and lacking > NEW_SHARE):
            self._draw(response)
        return new

    def error(
        self, response: Response, extremes: Iterable[tuple[Array, MeshError]] = ()
    ) -> MeshError:
        """The error of the corrected statistic, after ``correction``.

        ``extremes`` are the errors of the functionals at further points, from ``ExtremeProbes``.
        """
        self._response = response
        slopes = self._slopes
        sizes = response.scales(self._correction(self._solved(slopes)[0]))
        shares = self._by_probe(np.abs(slopes) * sizes)
        mesh = self._relative(slopes, shares.sum(axis=1), self._weights(response), "")
        parts = [(response.moved(mesh.error), mesh)]
        readings = dict(mesh.readings)
        shares /= shares.sum(axis=1, keepdims=True)
        seen = np.minimum(*(own.max(axis=0) for own in np.split(shares, [len(self._kept)])))
        for j in (j for j in self._used if seen[j] < SEEN):
            alone = np.eye(len(seen))[j]
            counts = [len(self._kept), len(self._fresh)]
            weights = 1 / np.repeat(counts, counts)
            own = self._relative(alone + 0 * slopes, self._by_probe(sizes)[:, j], weights, str(j))
            self._calibrated += [j] * (own.calibrated and j not in self._calibrated)
            own = replace(own, calibrated=j in self._calibrated)
            parts.append((response.moved_by(ELSEWHERE * own.error * alone), own))
            readings |= own.readings
        unresolved = mesh.unresolved
        for shifts, extreme in extremes:
            unresolved = unresolved.averaged(extreme.unresolved)
            # These bound the same change as the parts so far, so only their excess counts.
            if (excess := response.moved_by(shifts) - sum(size for size, _ in parts)) > 0:
                parts.append((excess, extreme))
        self._slope = response.moved(UNIT_SHIFT) / UNIT_SHIFT, response.curvature

        error = sum(size for size, _ in parts)
        comm = self._samples.discretisation.space.comm
        by_vertex = 0 * mesh.by_vertex
        for size, own in parts:  # what is not calibrated must be refined, whatever its effect
            share = size / error if own.calibrated and 0 < error < np.inf else 1
            by_vertex += share * own.by_vertex / (total(comm, own.by_vertex.sum()) or 1)
        # The marker compares a vertex's indicators between meshes, so they keep their units.
        by_vertex *= total(comm, mesh.by_vertex.sum()) or 1
        unit = parts[0][0] / mesh.error if mesh.error else self._slope[0]
        return replace(
            mesh,
            error=error,
            calibrated=all(own.calibrated for _, own in parts),
            settled=all(own.settled for _, own in parts),
            readings=readings,
            by_vertex=by_vertex,
            magnitude=0.0,
            noise=unit * mesh.noise,
            sensitivity=max(unit, self._slope[0]) * max(mesh.magnitude, 1),
            size=unit * mesh.size,
            least=unit * mesh.least,
            layers=unit * mesh.layers,
            unresolved=unresolved,
        )

    def linearised(self) -> Linearised:
        """The new probes, with the statistic's slope."""
        scores = np.vstack([probe.scores for probe in self._fresh])
        slopes = np.vstack([probe.slopes for probe in self._fresh])
        weights = np.repeat([probe.weight for probe in self._fresh], len(self._fresh[0].scores))
        y = points_at(self._model.parameters.independent, scores).y
        return Linearised(y, slopes, self._slope[0] * weights / weights.sum(), self._slope[1])

    def memory(self) -> list[Any]:
        """The probes as JSON data."""
        probes = ([asdict(probe) for probe in own] for own in (self._kept, self._fresh))
        return [*probes, self._centres, list(self._calibrated), self._slope]

    def recall(self, memory: list[Any]) -> None:
        """Take up stored probes."""
        self._kept, self._fresh = ([Probe(**probe) for probe in own] for own in memory[:2])
        self._centres, self._calibrated, self._slope = memory[2:]

    @property
    def _slopes(self) -> Array:
        return np.vstack([probe.slopes for probe in self._kept + self._fresh])

    def _by_probe(self, values: Array) -> Array:
        """The means of the rows that belong to each probe's points."""
        return values.reshape(-1, len(self._kept[0].scores), *values.shape[1:]).mean(axis=1)

    def _weights(self, response: Response) -> Array:
        shares = response.shares(response.groups)
        kept = np.array([shares.get(probe.group, 0) + 1e-3 for probe in self._kept])
        return np.append(kept / kept.sum(), [probe.weight for probe in self._fresh])

    def _relative(self, slopes: Array, sizes: Array, weights: Array, name: str) -> MeshError:
        """The error of the goals with these slopes at the points, over each probe's size.

        The sizes go into the weights, since a kept probe's goal must be the same on all meshes.
        """
        found = self._solved(slopes)[1]
        count = len(self._kept)
        width = len(self._kept[0].scores)
        # What moving an interface to its curve adds is in the richer goal, and in no functional.
        gaps = [
            change.goal - own @ change.functionals
            for own, change in zip(slopes, found, strict=True)
        ]
        misfits = self._by_probe(gaps + np.sum(slopes * self._correction.misfits, axis=1))
        keys: list[Hashable] = [("kept", name, k) if k or name else () for k in range(count)]
        keys += [("fresh", name, len(self._calibration.meshes), k) for k in range(len(self._fresh))]
        parts = (found[start : start + width] for start in range(0, len(found), width))
        changes = {key: reduce(Change.averaged, own) for key, own in zip(keys, parts, strict=True)}
        weights = weights / sizes
        rules = [(keys[:count], weights[:count]), (keys[count:], weights[count:])]
        change = float(weights @ [changes[key].change for key in keys]) / 2
        uncertain = weights @ np.abs(misfits) / 2 / np.sqrt(len(keys))
        history = self._calibration, self._rough, self._samples.discretisation.space.comm
        mesh = mesh_error(changes, rules, change, uncertain, *history)
        return replace(mesh, error=mesh.error + abs(float(weights @ misfits)) / 2)

    def _draw(self, response: Response) -> None:
        rng = np.random.default_rng([1, len(self._calibration.meshes)])
        self._fresh = response.spread(max(self._calibration.pairs, FRESH), rng)
        self._centres = response.centres[[*response.shares(response.modes)]].tolist()

    def _solved(self, slopes: Array) -> tuple[Array, list[Change]]:
        """At the probes' points, the functionals, and what enrichment does to these sums."""
        samples = self._samples
        scores = np.vstack([own.scores for own in self._kept + self._fresh])
        points = points_at(self._model.parameters.independent, scores).y
        keys = [y.tobytes() for y in points]
        samples.solve(dict(zip(keys, points, strict=True)))
        goals = map(self._model.goal.linear, slopes)
        wanted = [(samples[key], goal) for key, goal in zip(keys, goals, strict=True)]
        return samples.outputs(keys)[:, 1:], self._shared.enriched(wanted)
