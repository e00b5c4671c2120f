"""The paper's marking criterion. Pairs of numbers or rows are (primal, dual)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..marking import Sum, bulk, largest
from .options import BPRS


@dataclass(frozen=True)
class Criterion:
    """The options' marking, for a goal that is ``linear`` or not."""

    options: BPRS
    linear: bool

    def refines_mesh(self, mesh: Array, grid: Array) -> bool:
        """Whether (mu_bar, eta_bar) outweighs (tau_bar, sigma_bar)."""
        if self.options.join == "primal":
            return bool(mesh[0] >= grid[0])
        sizes: dict[str, Any] = {"squares": np.linalg.norm, "maximum": np.max, "product": np.prod}
        size = sizes[self.options.choice]
        return bool(size(mesh) >= size(grid))

    def midpoints(self, indicators: Sequence[Array], weights: Array, summed: Sum) -> np.ndarray:
        """Flags on the owned midpoints, by Dörfler marking. Collective over the mesh's ranks.

        Args:
            indicators: A (2, owned midpoints) array for each collocation point.
            weights: The (points, 2) factors on them: the Lagrange polynomials' norms, or zero.
            summed: Adds over the mesh's ranks.
        """
        theta = self.options.theta_mesh
        weights = weights.astype(np.float32)
        primal, dual = (weights[:, [k]] * [local[k] for local in indicators] for k in (0, 1))
        sets = []
        for weighted in self._two_sets(primal, dual):
            if self.options.marking == "pooled":
                marked = bulk(weighted, theta, summed)
            else:
                marked = np.array([bulk(row.astype(float) ** 2, theta, summed) for row in weighted])
            sets.append((marked.any(axis=0), weighted.max(axis=0)))
        return self._joined(sets, summed)

    def indices(self, indicators: Array) -> np.ndarray:
        """Flags on the reduced margin, by Dörfler marking of its (2, indices) indicators."""
        sets = [(bulk(s, self.options.theta_grid), s) for s in self._two_sets(*indicators)]
        return self._joined(sets, np.asarray)

    def _two_sets(self, primal: Array, dual: Array) -> tuple[Array, Array]:
        """The two sets of indicators that are marked."""
        return primal, dual if self.linear else primal + dual

    def _joined(self, sets: list[tuple[np.ndarray, Array]], summed: Sum) -> np.ndarray:
        """One marked set from two, each given as flags and the scores that rank its members."""
        counts = [int(summed(flags.sum())) for flags, _ in sets]
        join = self.options.join
        if join == "union" or not all(counts):
            return sets[0][0] | sets[1][0]
        (smaller, _), (other, scores) = (
            sets if join == "primal" or counts[0] <= counts[1] else sets[::-1]
        )
        return (
            smaller | largest(np.where(other, scores, 0), min(counts), summed)
            if join == "enlarged"
            else smaller
        )
