"""The mesh error, from enrichment at a few points, calibrated by the run's own history."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from mpi4py import MPI

import numpy as np

from ...parallel import total
from ...sparse_grid.indices import as_index
from ...sparse_grid.polynomials import Array
from ...spatial.change import Change
from ...spatial.resolution import Unresolved

FALL = 2.5  # of the indicators, after which the goal's movement says what they are worth
SAFETY = 2.5  # on the error that this movement predicts
# These two were set to cover the manufactured problems' mesh errors with a margin of 1.3.
FLOOR = 0.15  # the share of the indicators that is reported where all looks smooth
SAMPLING = 4.0  # on the sampling error of the mean change, which as few as two pairs measure
SETTLED = 1e-9  # indicators this small beside the goal's magnitude are solver noise
EPSILON = 10.0  # and so are those within this factor of the rounding error
LAYER_SAFETY = 2.0  # on a hidden layer, whose effect is the larger of two terms that may add up
BESIDE_LAYER = 0.02  # of that effect: smaller indicators cannot matter, and need no calibration
PAIRS, MAX_PAIRS = 1, 16  # in a batch of enriched random points

Readings = dict[Hashable, tuple[float, float]]
Rule = tuple[Sequence[Hashable], Array]  # points by their keys, with positive weights


@dataclass(frozen=True, eq=False)
class MeshError:
    """The outcome of enrichment on one mesh, for one goal.

    Attributes:
        error: The estimated error of the enriched value.
        calibrated: Whether the history supports it.
        settled: Whether the indicators are down to solver noise.
        overfitted: Whether new points have a far larger error than those that shaped the mesh.
        readings: The enriched goal and the indicators' sum, for each point or pair that counts.
        by_vertex: The indicators at the owned vertices.
        magnitude, noise: Means of those of ``Change``.
        sensitivity: About how far the value moves if the functionals do so by their sizes.
        size: The indicators' sum, or the change if that is more.
        least: The part of the error that neither history nor further points can take away.
        stubborn: The share of the indicators that a higher degree would not lower.
        by_degree: Whether the history's last step is one of the degree, on this same mesh.
        change: That at the first point.
        unresolved: The waves at all points, and the width of a hidden layer.
        layers: The part of the error that is due to hidden layers.
    """

    error: float
    calibrated: bool
    settled: bool
    overfitted: bool
    readings: Readings
    by_vertex: Array
    magnitude: float
    noise: float
    sensitivity: float
    size: float
    least: float
    stubborn: float
    by_degree: bool
    change: Change
    unresolved: Unresolved
    layers: float


class Calibration:
    """What earlier meshes have shown.

    Attributes:
        meshes: For each, the enriched goal and the indicators' sum, by point.
        pairs: The number of new pairs of random points that a mesh gets.
        same_mesh: Whether the last of them differs from the present one only in its degree.
    """

    def __init__(self) -> None:
        self.meshes: list[Readings] = []
        self.pairs = PAIRS
        self.same_mesh = False

    def archive(self, readings: Readings, overfitted: bool) -> None:
        """Remember a mesh that the run is leaving."""
        self.meshes.append(readings)
        if overfitted:
            self.pairs = min(2 * self.pairs, MAX_PAIRS)

    def ratio(
        self, readings: Readings, weights: dict[Hashable, float], below: Readings
    ) -> tuple[float, bool]:
        """How far the enriched goal has moved per fall of the indicators, and whether that counts.

        It counts if some earlier mesh had ``FALL`` times today's indicators, and the last
        refinement lowered them too. All meshes back to that one are compared with today's. If there
        is no earlier mesh, the readings of the degree ``below`` stand for one.
        """
        ratio = 0.0
        falling = True
        for age, old in enumerate(reversed(self.meshes or [below])):
            if not (keys := [key for key in weights if key in old]):
                break
            w = np.array([weights[key] for key in keys])
            then, today = (np.array([mesh[key] for key in keys]) for mesh in (old, readings))
            before = w @ then[:, 1]
            now = w @ today[:, 1]
            moved = w @ np.abs(then - today)[:, 0]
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


def mean_of(
    name: str, changes: Mapping[Any, Change], keys: Sequence[Hashable], weights: Array
) -> Any:
    """The weighted sum of one attribute of some changes."""
    return weights @ np.array([getattr(changes[key], name) for key in keys])


def mesh_error(
    changes: Mapping[Any, Change],
    rules: Sequence[Rule],
    change: float,
    sampling_error: float,
    calibration: Calibration,
    rough: bool,
    comm: MPI.Intracomm,
) -> MeshError:
    """The error by whichever rule finds most. Collective over ``comm``, the mesh's ranks.

    Args:
        changes: What enrichment does at each point or pair.
        rules: The first is the same on each mesh, and the last is new to this one.
        change: The mean change.
        sampling_error: About its standard error.
        calibration: The history.
        rough: Whether there are branches in the parameters. A few points then say little about
            the change at the others.
        comm: The mesh's communicator.
    """
    # The load may vanish at all points of one rule, as it does at the centre if its median is zero.
    magnitude = max(mean_of("magnitude", changes, *rule) for rule in rules)
    noise = max(mean_of("noise", changes, *rule) for rule in rules)
    pooled = {key: w for keys, ws in rules for key, w in zip(keys, ws, strict=True)}
    sums = total(comm, [changes[key].by_vertex.sum() for key in pooled])
    readings = {key: (changes[key].goal, float(s)) for key, s in zip(pooled, sums, strict=True)}
    sizes = [weights @ [readings[key][1] for key in keys] for keys, weights in rules]
    size = float(np.max([abs(change), *sizes]))
    by_vertex = np.mean([mean_of("by_vertex", changes, *rule) for rule in rules], axis=0)
    below = {key: tuple(changes[key].below) for key in pooled if changes[key].below[1] >= 0}
    layers_by_rule = [
        weights @ np.array([changes[key].unresolved.layers for key in keys])
        for keys, weights in rules
    ]
    layers = LAYER_SAFETY * float(max(total(comm, np.sum(layers_by_rule, axis=1))))
    if settled := bool(size <= max(EPSILON * noise, SETTLED * magnitude, BESIDE_LAYER * layers)):
        ratio = 1.0
        calibrated = True
        if not (layers or total(comm, np.any(by_vertex), MPI.MAX)):
            by_vertex = mean_of("energy", changes, *rules[0])
    else:
        ratio, calibrated = calibration.ratio(readings, pooled, below)
    # The mean change is the less certain, the more the indicators differ between the rules.
    uncertain = FLOOR * size + SAMPLING * sampling_error + np.ptp(sizes)
    # The history shows the error that stays in the richer goal only once it leads.
    lasting = max(
        *total(comm, [mean_of("lasting", changes, *rule) for rule in rules]), size * rough
    )
    # A step in the degree says little of a singularity, and nothing shows how strong that is.
    by_degree = calibration.same_mesh or not calibration.meshes
    least = max(FLOOR * size, lasting * (SAFETY if by_degree and not settled else 1))
    floor = max(least, min(np.hypot(uncertain, lasting), size + sampling_error))
    error = float(max(floor, SAFETY * ratio * size + sampling_error) + noise + layers)
    overfitted = bool(sizes[-1] > 3 * max(sizes[:-1], default=np.inf))
    unsigned = np.mean([mean_of("unsigned", changes, *rule).sum() for rule in rules])
    unsigned, whole = total(comm, [unsigned, by_vertex.sum()])
    # A layer's term does not fall until it is resolved, so it is no help in calibrating the rest.
    if calibrated:
        by_vertex = by_vertex + np.mean(layers_by_rule, axis=0)
    return MeshError(
        error=error,
        calibrated=calibrated,
        settled=settled,
        overfitted=overfitted,
        readings=readings,
        by_vertex=by_vertex,
        magnitude=magnitude,
        noise=noise,
        sensitivity=magnitude,
        size=size,
        least=least + layers,
        stubborn=unsigned / (whole or 1),
        by_degree=by_degree,
        change=changes[rules[0][0][0]],
        unresolved=reduce(Unresolved.averaged, (changes[key].unresolved for key in pooled)),
        layers=layers,
    )
