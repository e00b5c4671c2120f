"""The reciprocal lengths that the operator's lower terms set, as functions of the parameters."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from scipy.stats import qmc

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import Node, Y
from ..model.model import Model
from ..parallel import total

SITES = 8  # of the domain, at which the operator's terms are compared


class Rates:
    """Construction is collective over the mesh's ranks. Calls are not."""

    def __init__(self, model: Model) -> None:
        # The weights of the terms in cells, by their numbers of derivatives.
        self._weights: dict[int, set[Node]] = {}
        for part in model.operator:
            for slots, node in part.outline.items() if part.kind == "cell" else ():
                order = sum(slot.derivative > 0 for slot in slots)
                self._weights.setdefault(order, set()).add(node)
        is_random = any(node.depends & Y for nodes in self._weights.values() for node in nodes)
        self._sites = _sites(model) if is_random and len(self._weights) > 1 else None

    def __call__(self, y: Array) -> Iterator[Array]:
        """At (n, M) points, the reciprocal length of each lower term, with either sign."""
        sites = self._sites
        if sites is None:
            return
        known: dict[Node, Array] = {}

        def leaf(node: Node) -> Array | float:
            if node.op == "y":
                return np.asarray(y[:, node.value])
            return sites[node.value, :, None] if node.op == "x" else 1.0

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
