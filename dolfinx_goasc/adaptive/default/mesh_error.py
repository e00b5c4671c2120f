"""The mesh error, from enrichment at a few points, calibrated by the run's own history."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ...parallel import total
from ...sparse_grid import SparseGrid
from ...sparse_grid.indices import as_index
from ...sparse_grid.polynomials import Array
from ...spatial.enrichment import Change, Enrichment
from ...stochastic.inactive import first_active
from ...stochastic.random_points import RandomPoints, evaluate, latin_hypercube
from ..samples import Samples

FALL = 2.5  # of the indicators, after which the goal's movement says what they are worth
SAFETY = 2.5  # on the error that this movement predicts
# These two were set to cover the manufactured problems' mesh errors with a margin of 1.3.
FLOOR = 0.15  # the share of the indicators that is reported where all looks smooth
SAMPLING = 4.0  # on the sampling error of the mean change, which as few as two pairs measure
SETTLED = 1e-9  # indicators this small beside the goal's magnitude are solver noise
EPSILON = 10.0  # and so are those within this factor of the rounding error
PAIRS, MAX_PAIRS = 1, 16  # in a batch of enriched random points

Readings = dict[Hashable, tuple[float, float]]
Rule = tuple[Sequence[Hashable], Array]  # points by their keys, with positive weights


@dataclass(frozen=True, eq=False)
class MeshError:
    """The outcome of enrichment on one mesh.

    Attributes:
        error: The estimated error of the enriched mean.
        calibrated: Whether the history supports it.
        settled: Whether the indicators are down to solver noise.
        overfitted: Whether new points have a far larger error than those that shaped the mesh.
        change: Orthonormal coefficients, on the pilot grid, of the change in the outputs.
        by_vertex: The indicators at the owned vertices.
        magnitude, noise: Means of those of ``Change``.
    """

    error: float
    calibrated: bool
    settled: bool
    overfitted: bool
    change: Array
    by_vertex: Array
    magnitude: float
    noise: float


class Calibration:
    """What earlier meshes have shown.

    Attributes:
        meshes: For each, the enriched goal and the indicators' sum, by point.
        pairs: The number of new pairs of random points that a mesh gets.
    """

    def __init__(self) -> None:
        self.meshes: list[Readings] = []
        self.pairs = PAIRS

    def archive(self, readings: Readings, overfitted: bool) -> None:
        """Remember a mesh that the run is leaving."""
        self.meshes.append(readings)
        if overfitted:
            self.pairs = min(2 * self.pairs, MAX_PAIRS)

    def ratio(self, readings: Readings, weights: dict[Hashable, float]) -> tuple[float, bool]:
        """How far the enriched goal has moved per fall of the indicators, and whether that counts.

        It counts if some earlier mesh had ``FALL`` times today's indicators, and the last
        refinement lowered them too. All meshes back to that one are compared with today's.
        """
        ratio, falling = 0.0, True
        for age, old in enumerate(reversed(self.meshes)):
            keys = [key for key in weights if key in old]
            w = np.array([weights[key] for key in keys])
            then, today = (np.array([mesh[key] for key in keys]) for mesh in (old, readings))
            before, now, moved = w @ then[:, 1], w @ today[:, 1], w @ np.abs(then - today)[:, 0]
            falling &= age > 0 or now < before
            if before > 1.25 * now:  # a smaller fall is too noisy to divide by
                ratio = max(ratio, float(moved / (before - now)))
            if before >= FALL * now:
                return ratio, bool(falling)
        return max(ratio, 1.0), False

    def has_stalled(self, readings: Readings) -> bool:
        """Whether the last two refinements have not halved the indicators at the centre."""
        return len(self.meshes) > 1 and self.meshes[-2][()][1] < 2 * readings[()][1]

    def memory(self) -> list[Any]:
        """The history as JSON data."""
        return [self.pairs, *([[k, *pair] for k, pair in mesh.items()] for mesh in self.meshes)]

    def recall(self, memory: list[Any]) -> None:
        """Take up a stored history."""
        self.pairs, *meshes = memory
        self.meshes = [{as_index(k): (goal, size) for k, goal, size in mesh} for mesh in meshes]


def mirrored_batches(grid: SparseGrid, calibration: Calibration) -> list[RandomPoints]:
    """The batch of pairs that is the same on every mesh, and this mesh's own."""
    draws = {(0, PAIRS), (len(calibration.meshes), calibration.pairs)} if grid.axes else ()
    return [latin_hypercube(grid, *draw, first_active(len(grid.axes))) for draw in sorted(draws)]


class Pilots:
    """Enriched solves on one mesh. Collective over the run's ranks.

    The change is small and smooth in the parameters, so it is found on a small pilot grid. Two
    batches of random points watch for what that grid misses. One is the same on every mesh. The
    other is new, since a mesh may suit the points that it was adapted to and no others. The
    random points count in mirrored pairs: an error that is odd in the parameters, as from modes
    that the mesh does not resolve, leaves the mean alone. Of a long series only the tail is
    mirrored, so that its products with the leading terms cancel too.

    Args:
        samples, batches, calibration: The mesh's solves, its random points, and the history.
        earlier: Others on this mesh, whose solves are kept.
        weighted: Whether the last batch was drawn in proportion to the goal. It needs no damping.

    Attributes:
        readings: The enriched goal and the indicators' sum, for each point or pair that counts.
    """

    def __init__(
        self,
        samples: Samples,
        batches: list[RandomPoints],
        calibration: Calibration,
        earlier: "Pilots | None" = None,
        weighted: bool = False,
    ) -> None:
        self._samples, self._calibration, self._weighted = samples, calibration, weighted
        self.enrichment: Enrichment = (
            earlier.enrichment if earlier else Enrichment(samples.discretisation)
        )
        self.changes: dict[Hashable, Change] = earlier.changes if earlier else {}
        self.batches, self.readings = batches, Readings()
        samples.solve({k: y for b in batches for k, y in zip(b.keys, b.y, strict=True)})

    def measure(self, pilot: SparseGrid) -> MeshError:
        """The mesh error, by the pilot grid or a batch of random points, whichever finds more."""
        self._solve([*pilot.keys, *(key for batch in self.batches for key in batch.keys)])
        rules: list[Rule] = [(pilot.keys, np.abs(pilot.weights) / np.abs(pilot.weights).sum())]
        magnitude, noise = self._mean("magnitude", *rules[0]), self._mean("noise", *rules[0])
        change, sampling_error, misfits = pilot.coefficients(self._differences(pilot.keys)), 0.0, []
        for batch in self.batches:
            half = len(batch.keys) // 2
            pairs = list(zip(batch.keys[:half], batch.keys[half:], strict=True))
            self.changes |= {(a, b): self.changes[a].averaged(self.changes[b]) for a, b in pairs}
            # A point far out in a tail has a large goal, and a large error for that reason alone.
            own = self._mean("magnitude", batch.keys, batch.weights)
            drawn = self._weighted and batch is self.batches[-1]
            damping = magnitude / own if own > magnitude > 0 and not drawn else 1
            weights = 2 * damping * batch.weights[:half]
            rules.append((pairs, weights))
            misses = self._differences(batch.keys) - evaluate(pilot.basis, change, batch)
            misfits += list(half * weights[:, None] * (misses[:half] + misses[half:]) / 2)
        if misfits:
            change[0] += np.mean(misfits, axis=0)
            sampling_error = np.abs(misfits)[:, 0].mean() / np.sqrt(len(misfits))

        pooled = {key: w for keys, ws in rules for key, w in zip(keys, ws, strict=True)}
        comm = self.enrichment.vertices.comm
        sums = total(comm, [self.changes[key].by_vertex.sum() for key in pooled])
        self.readings = {
            key: (self.changes[key].goal, float(s)) for key, s in zip(pooled, sums, strict=True)
        }
        sizes = [weights @ [self.readings[key][1] for key in keys] for keys, weights in rules]
        size = max(abs(change[0, 0]), *sizes)
        by_vertex = np.mean([self._mean("by_vertex", *rule) for rule in rules], axis=0)
        if settled := bool(size <= max(EPSILON * noise, SETTLED * magnitude)):
            ratio, calibrated = 1.0, True
            if not total(comm, np.any(by_vertex), MPI.MAX):
                by_vertex = self._mean("energy", *rules[0])
        else:
            ratio, calibrated = self._calibration.ratio(self.readings, pooled)
        # The mean change is the less certain, the more the indicators differ between the rules.
        uncertain = FLOOR * size + SAMPLING * sampling_error + np.ptp(sizes)
        lasting = self._lasting(size, rules)
        floor = max(lasting, min(np.hypot(uncertain, lasting), size + sampling_error))
        error = float(max(floor, SAFETY * ratio * size + sampling_error) + noise)
        overfitted = bool(sizes[-1] > 3 * max(sizes[:-1], default=np.inf))
        return MeshError(
            error, calibrated, settled, overfitted, change, by_vertex, magnitude, noise
        )

    def _lasting(self, size: float, rules: list[Rule]) -> float:
        """The error seen to stay in the richer goal. The history shows it only once it leads."""
        comm = self.enrichment.vertices.comm
        lasting = max(total(comm, [self._mean("lasting", *rule) for rule in rules]))
        # With branches in the parameters, a few points say little about the change at the others.
        rough = self._samples.discretisation.context.model.is_rough
        return float(max(lasting, size * rough))

    def _solve(self, keys: list[Hashable]) -> None:
        samples, missing = self._samples, [k for k in dict.fromkeys(keys) if k not in self.changes]
        layout = samples.discretisation.context.layout
        found = layout.map(lambda key: self.enrichment(samples[key].y, samples[key].u), missing)
        self.changes.update(zip(missing, found, strict=True))

    def _mean(self, name: str, keys: Sequence[Hashable], weights: Array) -> Any:
        return weights @ np.array([getattr(self.changes[key], name) for key in keys])

    def _differences(self, keys: Sequence[Hashable]) -> Array:
        richer = [np.append(self.changes[key].goal, self.changes[key].functionals) for key in keys]
        return np.array(richer) - self._samples.outputs(keys)
