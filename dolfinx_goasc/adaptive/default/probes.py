"""The enriched solves for a statistic other than a mean. They lie where it is most easily moved."""

from collections.abc import Callable, Hashable
from dataclasses import asdict, replace
from functools import reduce
from typing import Any

import numpy as np

from ...caveats.comparison import Linearised
from ...sparse_grid.polynomials import Array
from ...spatial.enrichment import Change
from ...stochastic.correction import Correction
from ...stochastic.reliability.limit_state import spread
from ...stochastic.reliability.mixture import points_at
from ...stochastic.reliability.rule import Correct
from ...stochastic.response import Probe, Response
from ..samples import Samples
from .mesh_error import SAFETY, Calibration, MeshError, Rule, mesh_error
from .shared import Shared

FRESH = 2  # probes that are new on each mesh, at least
MOST_KEPT = 8
UNIT_SHIFT = 1e-3  # at which the statistic's slope is taken, for the caveats


class Probes:
    """Each probe has a linear goal of its own, so that its error is one relative to the functionals.

    Some stay on every mesh, so that the history can calibrate them: one for each functional that
    leads somewhere. The others are new. Its methods are collective over the run's ranks.
    """

    def __init__(self, shared: Shared, calibration: Calibration) -> None:
        self._shared, self._calibration = shared, calibration
        self._kept: list[Probe] = []
        self._fresh: list[Probe] = []
        self._centres: list[list[float]] = []  # of the regions from which these were drawn
        self._response: Response | None = None
        self._slope = 0.0, 0.0

    def start(self, samples: Samples) -> None:
        """Move to a new mesh. The last one's response serves to place its probes."""
        self._samples = samples
        if self._response is not None:
            self._draw(self._response)

    def correction(self, typical: Array) -> Correct:
        """What enrichment does anywhere, for functionals with these ``typical`` values."""
        if not self._kept:
            return lambda values: values
        coarse, changes = self._solved()
        differences = np.array([change.functionals for change in changes]) - coarse
        self._correction = Correction.fitted(
            coarse, differences, np.array([*map(spread, typical.T)])
        )
        return self._correction

    def shifts(self, scales: Callable[[Array], Array]) -> Array | float:
        """A rough bound on each functional's relative error, whether or not it leads anywhere."""
        if not self._kept:
            return 0.0
        coarse, changes = self._solved()
        richer = np.array([change.functionals for change in changes])
        return np.minimum(SAFETY * np.max(np.abs(richer - coarse) / scales(richer), axis=0), 0.9)

    def cover(self, response: Response) -> bool:
        """Add the probes that this response needs. Say whether there were any."""
        self._response, known = response, {probe.group for probe in self._kept}
        groups = [group for group in response.shares(response.groups) if group not in known]
        groups = groups[: MOST_KEPT - len(known)]
        rng = np.random.default_rng([0, len(known)])
        self._kept += [response.typical(group, rng) for group in groups]

        def is_new(centre: Array) -> bool:
            gaps = (np.linalg.norm(centre - own) for own in self._centres)
            return all(gap > 1 + np.linalg.norm(centre) / 2 for gap in gaps)

        if new := bool(groups) or any(
            map(is_new, response.centres[[*response.shares(response.modes)]])
        ):
            self._draw(response)
        return new

    def error(self) -> MeshError:
        """The error of the corrected statistic, after ``correction`` and ``cover``."""
        response, probes, forms = (
            self._response,
            self._kept + self._fresh,
            self._samples.discretisation,
        )
        assert response is not None
        coarse, found = self._solved()
        slopes, size = np.vstack([probe.slopes for probe in probes]), len(probes[0].scores)
        # What moving an interface to its curve adds is in the richer goal, and in no functional.
        misfits = [
            change.goal - own @ change.functionals
            for own, change in zip(slopes, found, strict=True)
        ]
        misfits = (
            (misfits + np.sum(slopes * self._correction.misfits, axis=1))
            .reshape(-1, size)
            .mean(axis=1)
        )
        keys: list[Hashable] = [(("kept", k),) if k else () for k in range(len(self._kept))]
        keys += [("fresh", len(self._calibration.meshes), k) for k in range(len(self._fresh))]
        changes = {
            key: reduce(Change.averaged, found[size * k : size * (k + 1)])
            for k, key in enumerate(keys)
        }

        shares, count = response.shares(response.groups), len(self._kept)
        weights = np.array([shares.get(probe.group, 0) + 1e-3 for probe in self._kept])
        weights = np.append(weights / weights.sum(), [probe.weight for probe in self._fresh])
        rules: list[Rule] = [(keys[:count], weights[:count]), (keys[count:], weights[count:])]
        change = weights @ [changes[key].change for key in keys] / 2
        uncertain = weights @ np.abs(misfits) / 2 / np.sqrt(len(keys))
        rough = forms.model.asking(forms.model.goal.linear(slopes[0])).is_rough
        mesh = mesh_error(
            changes, rules, change, uncertain, self._calibration, rough, forms.space.comm
        )
        error = response.moved(mesh.error + abs(weights @ misfits) / 2)
        self._slope = response.moved(UNIT_SHIFT) / UNIT_SHIFT, response.curvature
        return replace(
            mesh, error=error, magnitude=0.0, noise=error * mesh.noise / (mesh.error or 1)
        )

    def linearised(self) -> Linearised:
        """The new probes, with the statistic's slope."""
        scores, slopes = (
            np.vstack([getattr(p, n) for p in self._fresh]) for n in ("scores", "slopes")
        )
        weights = np.repeat(
            [probe.weight for probe in self._fresh], len(scores) // len(self._fresh)
        )
        y = points_at(self._shared.context.model.parameters.independent, scores).y
        return Linearised(y, slopes, self._slope[0] * weights / weights.sum(), self._slope[1])

    def memory(self) -> list[Any]:
        """The probes as JSON data."""
        probes = ([asdict(probe) for probe in own] for own in (self._kept, self._fresh))
        return [*probes, self._centres, self._slope]

    def recall(self, memory: list[Any]) -> None:
        """Take up stored probes."""
        self._kept, self._fresh = ([Probe(**probe) for probe in own] for own in memory[:2])
        self._centres, self._slope = memory[2:]

    def _draw(self, response: Response) -> None:
        rng = np.random.default_rng([1, len(self._calibration.meshes)])
        self._fresh = response.spread(max(self._calibration.pairs, FRESH), rng)
        self._centres = response.centres[[*response.shares(response.modes)]].tolist()

    def _solved(self) -> tuple[Array, list[Change]]:
        """At each probe's points, the (n, functionals) values and what enrichment does."""
        samples, probes = self._samples, self._kept + self._fresh
        model, scores = samples.discretisation.model, np.vstack([probe.scores for probe in probes])
        points = points_at(model.parameters.independent, scores).y
        keys = [y.tobytes() for y in points]
        samples.solve(dict(zip(keys, points, strict=True)))
        goals = [model.goal.linear(own) for probe in probes for own in probe.slopes]
        wanted = [(samples[key], goal) for key, goal in zip(keys, goals, strict=True)]
        return samples.outputs(keys)[:, 1:], self._shared.enriched(wanted)
