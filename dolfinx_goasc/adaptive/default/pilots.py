"""The enriched solves for a mean: a small pilot grid, and mirrored pairs of random points."""

from collections.abc import Hashable, Sequence

import numpy as np

from ...sparse_grid import SparseGrid
from ...sparse_grid.polynomials import Array
from ...spatial.change import Change
from ...stochastic.inactive import first_active
from ...stochastic.random_points import RandomPoints, evaluate, latin_hypercube
from ..samples import Samples
from .enriched import Enriched
from .mesh_error import PAIRS, Calibration, Rule, mean_of, mesh_error

TYPICAL = 0.2  # of a goal's root mean square: below its mean size, unless its tail is very heavy


def typical_size(mean: float, root_mean_square: float) -> float:
    """About the least that a goal's mean absolute value can be."""
    return max(abs(mean), TYPICAL * root_mean_square)


def mirrored_batches(grid: SparseGrid, calibration: Calibration) -> list[RandomPoints]:
    """The batch of pairs that is the same on every mesh, and this mesh's own."""
    draws = {(0, PAIRS), (len(calibration.meshes), calibration.pairs)} if grid.axes else ()
    return [latin_hypercube(grid, *draw, first_active(len(grid.axes))) for draw in sorted(draws)]


class Pilots:
    """What enrichment does to a mean on one mesh. Collective over the run's ranks.

    The change is small and smooth in the parameters, so it is found on a small pilot grid. Two
    batches of random points watch for what that grid misses. One is the same on every mesh. The
    other is new, since a mesh may suit the points that it was adapted to and no others. The
    random points count in mirrored pairs: an error that is odd in the parameters, as from modes
    that the mesh does not resolve, leaves the mean alone. Of a long series only the tail is
    mirrored, so that its products with the leading terms cancel too.

    Args:
        samples, enriched: The mesh's solves of both degrees.
        pilot, batches, calibration: The pilot grid, the random points, and the history.
        size: The goal's typical size, which the pilot grid lacks if the load vanishes there.
        weighted: Whether the last batch was drawn in proportion to the goal. It needs no damping.

    Attributes:
        grid: The pilot grid.
        plain_batches: Those of the batches that follow the laws themselves.
        changes: At each point and pair, by its key.
        change: Orthonormal coefficients, on the pilot grid, of the change in the outputs.
        mesh: The error of the enriched mean.
    """

    def __init__(
        self,
        samples: Samples,
        enriched: Enriched,
        pilot: SparseGrid,
        batches: list[RandomPoints],
        calibration: Calibration,
        size: float,
        weighted: bool = False,
    ) -> None:
        self._samples = samples
        self.batches = batches
        model = samples.discretisation.model
        self.grid = pilot
        self.plain_batches = batches[:-1] if weighted else batches
        samples.solve({k: y for b in batches for k, y in zip(b.keys, b.y, strict=True)})
        keys = [*pilot.keys, *(key for batch in batches for key in batch.keys)]
        found = enriched([(samples[key], model.goal) for key in keys])
        self.changes = changes = dict[Hashable, Change](zip(keys, found, strict=True))
        rules: list[Rule] = [(pilot.keys, np.abs(pilot.weights) / np.abs(pilot.weights).sum())]
        magnitude = max(mean_of("magnitude", changes, *rules[0]), size)
        self.change = change = pilot.coefficients(self._differences(pilot.keys))
        sampling_error = 0.0
        misfits = []
        for batch in batches:
            half = len(batch.keys) // 2
            pairs = list(zip(batch.keys[:half], batch.keys[half:], strict=True))
            changes |= {(a, b): changes[a].averaged(changes[b]) for a, b in pairs}
            # A point far out in a tail has a large goal, and a large error for that reason alone.
            own = mean_of("magnitude", changes, batch.keys, batch.weights)
            drawn = weighted and batch is batches[-1]
            damping = magnitude / own if own > magnitude > 0 and not drawn else 1
            weights = 2 * damping * batch.weights[:half]
            rules.append((pairs, weights))
            misses = self._differences(batch.keys) - evaluate(pilot.basis, change, batch)
            misfits += list(half * weights[:, None] * (misses[:half] + misses[half:]) / 2)
        if misfits:
            change[0] += np.mean(misfits, axis=0)
            sampling_error = np.abs(misfits)[:, 0].mean() / np.sqrt(len(misfits))
        history = calibration, model.is_rough, samples.discretisation.space.comm
        self.mesh = mesh_error(changes, rules, change[0, 0], sampling_error, *history)

    def _differences(self, keys: Sequence[Hashable]) -> Array:
        richer = [np.append(self.changes[key].goal, self.changes[key].with_layers) for key in keys]
        return np.array(richer) - self._samples.outputs(keys)
