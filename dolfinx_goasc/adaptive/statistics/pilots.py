"""The enriched solves for a mean: a small pilot grid, and mirrored pairs of random points.

The change is small and smooth in the parameters, so it is found on a small pilot grid. Two batches
of points watch for what that grid misses. The unit pair is the same at every resolution. The other
is new, since a mesh may suit the points that it was adapted to and no others. Their points count
in mirrored pairs: an error that is odd in the parameters, as from modes that the mesh does not
resolve, leaves the mean alone. Of a long series only the tail is mirrored, so that its products
with the leading terms cancel too.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...equations.protocols import Enrichment, Goal, PointError
from ...parallel import total
from ...sparse_grid.grid import SparseGrid
from ...stochastic.grid.inactive import first_active
from ...stochastic.grid.random_points import RandomPoints, evaluate, latin_hypercube, unit_pair
from ..calibration import Calibration
from ..evidence import Design, Evidence, gather_evidence
from ..store.store import Store


@dataclass(frozen=True, eq=False, kw_only=True)
class Pilots:
    """What enrichment does to a mean at one resolution.

    Attributes:
        grid, batches: The pilot grid, and the random points.
        errors: At each point and pair, by its key.
        change: Orthonormal coefficients, on the pilot grid, of the change in the outputs.
        evidence: For the error of the enriched mean.
        steepness: The first batch's indicators over the pilot grid's, for the source of error in
            which that is largest.
    """

    grid: SparseGrid
    batches: list[RandomPoints]
    errors: dict[Hashable, PointError]
    change: Array
    evidence: Evidence
    steepness: float


def mirrored_batches(grid: SparseGrid, calibration: Calibration) -> list[RandomPoints]:
    """The unit pair; and once that has helped to mark, a random pair of this resolution's own."""
    if not grid.axes:
        return []
    mirror_from = first_active(len(grid.axes))
    batches = [unit_pair(grid, mirror_from)]
    if any(len(readings) > 1 for readings in calibration.history):
        seed = len(calibration.history)
        batches.append(latin_hypercube(grid, seed, 1, mirror_from))
    return batches


def enrich_at(
    store: Store,
    goal: Goal,
    grid: SparseGrid,
    plain: list[RandomPoints],
    *,
    mean: float,
    by_mass: RandomPoints | None = None,
) -> Pilots:
    """Enrich on a solved pilot grid and at some random pairs. Collective over the run's ranks.

    Args:
        store: The run's solves.
        goal: The one whose mean is asked.
        grid: The pilot grid.
        plain: Batches of pairs that follow the laws.
        mean: About the goal's mean, which the pilot grid lacks if the load vanishes there.
        by_mass: Any further pairs, which were drawn in proportion to the goal.
    """
    samples = store.samples(goal)
    batches = plain if by_mass is None else [*plain, by_mass]
    samples.solve({key: y for batch in batches for key, y in zip(batch.keys, batch.y, strict=True)})
    keys = [*grid.keys, *(key for batch in batches for key in batch.keys)]
    at_points = store.point_errors([(samples[key], goal) for key in keys])
    errors: dict[Hashable, PointError] = dict(zip(keys, at_points, strict=True))

    def differences(keys: Sequence[Hashable]) -> Array:
        richer = [np.append(errors[key].goal, errors[key].with_layers) for key in keys]
        return np.array(richer) - samples.outputs(keys)

    designs = [Design(grid.keys, np.abs(grid.weights) / np.abs(grid.weights).sum())]
    magnitude = max(designs[0].mean(errors, lambda error: error.magnitude), abs(mean))
    change = grid.coefficients(differences(grid.keys))
    misfits = []
    for batch in batches:
        half = len(batch.keys) // 2
        pairs = list(zip(batch.keys[:half], batch.keys[half:], strict=True))
        errors |= {(a, b): errors[a].averaged(errors[b]) for a, b in pairs}
        of_batch = Design(batch.keys, batch.weights).mean(errors, lambda error: error.magnitude)
        damping = 1.0 if batch is by_mass else _damping(of_batch, magnitude)
        weights = 2 * damping * batch.weights[:half]
        designs.append(Design(pairs, weights))
        misses = differences(batch.keys) - evaluate(grid.basis, change, batch)
        misfits += list(half * weights[:, None] * (misses[:half] + misses[half:]) / 2)
    sampling_error = 0.0
    if misfits:
        change[0] += np.mean(misfits, axis=0)
        sampling_error = np.abs(misfits)[:, 0].mean() / np.sqrt(len(misfits))

    enrichment = store.discrete.enriched()
    evidence = replace(
        gather_evidence(errors, designs, enrichment.comm),
        change=change[0, 0],
        sampling_error=sampling_error,
    )
    return Pilots(
        grid=grid,
        batches=batches,
        errors=errors,
        change=change,
        evidence=evidence,
        steepness=_steepness(errors, designs, enrichment, evidence.noise),
    )


def _steepness(
    errors: dict[Hashable, PointError], designs: list[Design], enrichment: Enrichment, noise: float
) -> float:
    if len(designs) < 2:
        return 1.0
    indicators = np.array([design.mean(errors, lambda e: e.indicators) for design in designs[:2]])
    by_source = [indicators[:, places].sum(axis=1) for places in enrichment.places.values()]
    on_grid, at_pairs = total(enrichment.comm, np.transpose(by_source))
    return float(np.max(at_pairs / np.maximum(on_grid + noise, np.finfo(float).tiny)))


def _damping(at_points: float, usual: float) -> float:
    """A point far out in a tail has a large goal, and a large error for that reason alone."""
    return usual / at_points if at_points > usual > 0 else 1.0
