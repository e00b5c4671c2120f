"""Enriched solves at the parameters for which the operator's layers and waves are shortest.

The other probes lie on the level set that the present mesh gives. A mesh that is poor for some
parameters may hide an event there, and then no level set leads to them.
"""

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy.stats import qmc

from ...expressions import graph
from ...expressions.graph import Node, Y
from ...model.model import Model
from ...parallel import total
from ...sparse_grid.polynomials import Array
from ...stochastic.reliability.locating import Located
from ...stochastic.reliability.mixture import PLAIN
from ...stochastic.reliability.pool import Pool
from ..samples import Samples
from .mesh_error import Calibration, MeshError, mesh_error
from .shared import Shared

SHORTER = 1.5  # times the median length: within this, one more degree still shows the error
MOST = 3  # such points on a mesh: one for a reaction, and one for each direction of a flow
SITES = 8  # of the domain, at which the operator's terms are compared
CANDIDATES = 4096  # of a pool's points, at which that is done


class ExtremeProbes:
    """Construction and calls are collective over the run's ranks."""

    def __init__(self, model: Model, shared: Shared) -> None:
        self._model = model
        self._shared = shared
        # The weights of the terms in cells, by their numbers of derivatives.
        self._weights: dict[int, set[Node]] = {}
        for part in model.operator:
            for slots, node in part.outline.items() if part.kind == "cell" else ():
                order = sum(slot.derivative > 0 for slot in slots)
                self._weights.setdefault(order, set()).add(node)
        self._sites = _sites(model)

    def __call__(
        self, samples: Samples, located: Located, negligible: float
    ) -> Iterator[tuple[Array, MeshError]]:
        """The errors that could carry such a point across the level, or that cannot be told.

        Shorter lengths than those probed have a ``negligible`` probability.

        Yields:
            The relative error of each functional at the point, and that of the one which leads.
        """
        pool = located.pool
        space = samples.discretisation.space
        for row in self._rows(pool, negligible):
            y = pool.points.y[row]
            shifts = np.zeros(pool.sizes.shape[1])
            errors = {}
            key = y.tobytes()
            samples.solve({key: y})
            corrected = located.correct(samples.outputs([key])[:, 1:])[0]
            for j in self._model.goal.used:
                goal = self._model.goal.linear(np.eye(len(shifts))[j])
                (change,) = self._shared.enriched([(samples[key], goal)])
                rule = [key], 1 / pool.sizes[row, [j]]
                # The point is new on each mesh, so no history lowers the estimate.
                history = Calibration(), False, space.comm
                errors[j] = mesh_error({key: change}, [rule], 0.0, 0.0, *history)
                shifts[j] = errors[j].error + abs(change.goal - corrected[j]) / pool.sizes[row, j]
            is_seen = all(e.unresolved.wave.is_resolved(space.degree) for e in errors.values())
            if errors and (pool.distances(shifts)[row] < 1 or not is_seen):
                leading = errors[max(errors, key=lambda j: shifts[j])]
                yield shifts, replace(leading, calibrated=True, settled=True)

    def _rows(self, pool: Pool, negligible: float) -> list[int]:
        """The pool's points at which some term has its shortest length, if that is unusual."""
        weights = [node for nodes in self._weights.values() for node in nodes]
        if len(self._weights) < 2 or not any(node.depends & Y for node in weights):
            return []
        step = max(len(pool.points) // CANDIDATES, 1)
        y = self._model.parameters.coupled(pool.points.y[::step])
        masses = step * pool.points.weights[::step]
        plain = pool.components[::step] == PLAIN
        contrasts: dict[int, float] = {}
        for rates in self._rates(y):
            order = np.argsort(-rates, kind="stable")
            row = int(order[np.argmax(np.cumsum(masses[order]) >= negligible)])
            typical = np.median(np.abs(rates[plain]))
            if rates[row] > SHORTER * typical:
                contrast = float(rates[row] / (typical or 1e-300))
                contrasts[step * row] = max(contrasts.get(step * row, 0), contrast)
        return sorted(contrasts, key=lambda row: (-contrasts[row], row))[:MOST]

    def _rates(self, y: Array) -> Iterator[Array]:
        """At (n, M) points, the reciprocal length of each lower term, with either sign."""
        known: dict[Node, Array] = {}

        def leaf(node: Node) -> Array | float:
            if node.op == "y":
                return np.asarray(y[:, node.value])
            return self._sites[node.value, :, None] if node.op == "x" else 1.0

        def values(node: Node) -> Array:
            with np.errstate(all="ignore"):
                evaluated = np.nan_to_num(graph.evaluate(node, known, leaf))
            return np.broadcast_to(evaluated, (SITES, len(y)))

        highest = max(self._weights)
        leading = np.max([np.abs(values(node)) for node in self._weights[highest]], axis=0)
        for order in set(self._weights) - {highest}:
            for node in self._weights[order]:
                ratios = values(node) / np.where(leading > 0, leading, np.inf)
                ratios = np.take_along_axis(ratios, np.abs(ratios).argmax(axis=0)[None], 0)[0]
                rates = np.sign(ratios) * np.abs(ratios) ** (1 / (highest - order))
                yield from (rates, -rates)


def _sites(model: Model) -> Array:
    """Some (gdim, sites) points of the mesh's bounding box. Collective over the mesh's ranks."""
    msh = model.mesh
    x = msh.geometry.x[:, : msh.geometry.dim]
    low = total(msh.comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    high = total(msh.comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
    return np.asarray(low + qmc.Halton(len(low), rng=0).random(SITES) * (high - low)).T
