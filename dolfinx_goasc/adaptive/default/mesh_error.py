"""The mesh error, from enrichment at a few points, calibrated by the run's own history."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ...parallel import total
from ...sparse_grid import SparseGrid
from ...sparse_grid.polynomials import Array
from ...spatial.enrichment import Change, Enrichment
from ..method import as_index
from ..samples import Samples
from .probes import Probes, evaluate

FALL = 2.5  # of the indicators, after which the goal's movement says what they are worth
SAFETY = 2.5  # on the error that this movement predicts
FLOOR = 0.5  # the least share of the indicators that is reported
SETTLED = 1e-9  # indicators this small beside the goal's magnitude are solver noise
EPSILON = 10.0  # and so are those within this factor of the rounding error


@dataclass(frozen=True, eq=False)
class MeshError:
    """The outcome of enrichment on one mesh.

    Attributes:
        error: The estimated error of the enriched mean.
        calibrated: Whether the history supports it.
        size: The sum of the indicators.
        change: Orthonormal coefficients, on the pilot grid, of the change in the outputs.
        by_vertex: The indicators at the owned vertices.
        magnitude, noise: Means of those of ``Change``.
    """

    error: float
    calibrated: bool
    size: float
    change: Array
    by_vertex: Array
    magnitude: float
    noise: float


class Calibration:
    """The enriched goal and the indicators' sum, by point, on each mesh so far."""

    def __init__(self) -> None:
        self._meshes: list[dict[Hashable, tuple[float, float]]] = []

    def archive(self, changes: dict[Hashable, Change]) -> None:
        """Remember a mesh that the run is leaving."""
        if changes:
            self._meshes.append({key: (c.goal, c.size) for key, c in changes.items()})

    def ratio(
        self, changes: dict[Hashable, Change], weights: dict[Hashable, float]
    ) -> tuple[float, bool]:
        """How far the enriched goal has moved per fall of the indicators, and whether that counts.

        It counts if some earlier mesh had ``FALL`` times today's indicators, and the last
        refinement lowered them too. All meshes back to that one are compared with today's.
        """
        ratio, falling = 0.0, True
        for age, old in enumerate(reversed(self._meshes)):
            keys = [key for key in weights if key in old]
            w, (goals, sizes) = (
                np.array([weights[k] for k in keys]),
                np.array([old[k] for k in keys]).T,
            )
            before, now = w @ sizes, w @ [changes[key].size for key in keys]
            moved = w @ np.abs(goals - [changes[key].goal for key in keys])
            falling &= age > 0 or now < before
            if before > 1.25 * now:  # a smaller fall is too noisy to divide by
                ratio = max(ratio, float(moved / (before - now)))
            if before >= FALL * now:
                return ratio, bool(falling)
        return max(ratio, 1.0), False

    def memory(self) -> list[Any]:
        """The history as JSON data."""
        return [[[key, *pair] for key, pair in mesh.items()] for mesh in self._meshes]

    def recall(self, memory: list[Any]) -> None:
        """Take up a stored history."""
        self._meshes = [{as_index(k): (goal, size) for k, goal, size in mesh} for mesh in memory]


class Pilots:
    """Enriched solves on one mesh. Collective over the run's ranks.

    The change is small and smooth in the parameters, so it is found on a small pilot grid. Random
    points watch for what that grid misses: the mesh may suit its points and no others.
    """

    def __init__(self, samples: Samples) -> None:
        self._samples, self.enrichment = samples, Enrichment(samples.discretisation)
        self.changes: dict[Hashable, Change] = {}

    def measure(
        self, pilot: SparseGrid, batches: Sequence[Probes], calibration: Calibration
    ) -> MeshError:
        """The mesh error, by the pilot grid or by a batch of probes, whichever finds more."""
        self._solve([*pilot.keys, *(key for batch in batches for key in batch.keys)])
        weights = np.abs(pilot.weights) / np.abs(pilot.weights).sum()
        magnitude, noise = (
            self._mean(name, pilot.keys, weights) for name in ("magnitude", "noise")
        )
        rules: list[tuple[Sequence[Hashable], Array]] = [(pilot.keys, weights)]
        for batch in batches:
            # A probe far out in a tail has a large goal, and a large error for that reason alone.
            own = self._mean("magnitude", batch.keys, batch.weights)
            rules.append(
                (batch.keys, batch.weights * (magnitude / own if own > magnitude > 0 else 1))
            )

        change = pilot.coefficients(self._differences(pilot.keys))
        misfits = [self._differences(b.keys) - evaluate(pilot.basis, change, b) for b in batches]
        doubt = 0.0
        if misfits:
            weighted = np.vstack(
                [w[:, None] * len(w) * m for (_, w), m in zip(rules[1:], misfits, strict=True)]
            )
            change[0] += weighted.mean(axis=0)
            doubt = np.abs(weighted[:, 0]).mean() / np.sqrt(len(weighted))

        size = max(abs(change[0, 0]), *(self._mean("size", *rule) for rule in rules))
        by_vertex = sum(self._mean("by_vertex", *rule) for rule in rules)
        if size <= max(EPSILON * noise, SETTLED * magnitude):
            ratio, calibrated = 1.0, True
            if not total(self.enrichment.vertices.comm, by_vertex.any(), MPI.MAX):
                by_vertex = self._mean("energy", *rules[0])
        else:
            pooled = {key: w for keys, ws in rules for key, w in zip(keys, ws, strict=True)}
            ratio, calibrated = calibration.ratio(self.changes, pooled)
        error = size * max(FLOOR, SAFETY * ratio) + doubt + noise
        return MeshError(float(error), calibrated, float(size), change, by_vertex, magnitude, noise)

    def _solve(self, keys: list[Hashable]) -> None:
        samples, missing = self._samples, [key for key in keys if key not in self.changes]
        layout = samples.discretisation.context.layout
        found = layout.map(lambda key: self.enrichment(samples[key].y, samples[key].u), missing)
        self.changes.update(zip(missing, found, strict=True))

    def _mean(self, name: str, keys: Sequence[Hashable], weights: Array) -> Any:
        return weights @ np.array([getattr(self.changes[key], name) for key in keys])

    def _differences(self, keys: Sequence[Hashable]) -> Array:
        richer = [np.append(self.changes[key].goal, self.changes[key].functionals) for key in keys]
        return np.array(richer) - self._samples.outputs(keys)
