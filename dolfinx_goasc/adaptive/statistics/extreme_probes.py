"""Enriched solves at the parameters for which the equation's layers and waves are shortest.

The other probes lie on the level set that the present resolution gives. A resolution that is poor
for some parameters may hide an event there, and then no level set leads to them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...equations.protocols import Combination, DiscretisationError, Goal
from ...stochastic.reliability.locating import Located
from ...stochastic.reliability.mixture import PLAIN
from ...stochastic.reliability.pool import Pool
from ..calibration import Calibration
from ..error_bar import error_bar
from ..evidence import Design, gather_evidence
from ..store.store import Store

SHORTER = 1.5  # times the median length: within this, one more degree still shows the error
MOST = 3  # such points at a resolution: one for a reaction, and one for each direction of a flow
CANDIDATES = 4096  # of a pool's points, at which the lengths are compared


def extreme_errors(
    store: Store, goal: Goal, located: Located, negligible: float
) -> Iterator[tuple[Array, DiscretisationError]]:
    """The errors that could carry such a point across the level, or that cannot be told.

    Shorter lengths than those probed have a ``negligible`` probability. Collective over the run.

    Yields:
        The relative error of each functional at the point, and that of the one which leads.
    """
    pool = located.pool
    samples = store.samples(goal)
    comm = store.discrete.enriched().comm
    for row in _extreme_rows(store, pool, negligible):
        y = pool.points.y[row]
        key = y.tobytes()
        samples.solve({key: y})
        corrected = located.correct(samples.outputs([key])[:, 1:])[0]
        shifts = np.zeros(pool.sizes.shape[1])
        errors = {}
        for j in goal.used:
            (at_point,) = store.point_errors([(samples[key], Combination(np.eye(len(shifts))[j]))])
            evidence = gather_evidence(
                {key: at_point}, [Design([key], 1 / pool.sizes[row, [j]])], comm
            )
            # The point is new at each resolution, so no history lowers the estimate.
            errors[j] = error_bar(evidence, Calibration())
            shifts[j] = errors[j].error + abs(at_point.goal - corrected[j]) / pool.sizes[row, j]
        is_hidden = any(error.unresolved.hides_wave for error in errors.values())
        if errors and (pool.distances(shifts)[row] < 1 or is_hidden):
            leading = errors[max(errors, key=lambda j: shifts[j])]
            yield shifts, replace(leading, is_calibrated=True, is_settled=True)


def _extreme_rows(store: Store, pool: Pool, negligible: float) -> list[int]:
    """The pool's points at which some length is shortest, if that is unusual."""
    step = max(len(pool.points) // CANDIDATES, 1)
    y = store.equation.parameters.copula.to_units(pool.points.y[::step])
    masses = step * pool.points.weights[::step]
    plain = pool.components[::step] == PLAIN
    contrasts: dict[int, float] = {}
    for rates in store.question().rates(y):
        order = np.argsort(-rates, kind="stable")
        row = int(order[np.argmax(np.cumsum(masses[order]) >= negligible)])
        typical = np.median(np.abs(rates[plain]))
        if rates[row] > SHORTER * typical:
            contrast = float(rates[row] / (typical or 1e-300))
            contrasts[step * row] = max(contrasts.get(step * row, 0), contrast)
    return sorted(contrasts, key=lambda row: (-contrasts[row], row))[:MOST]
