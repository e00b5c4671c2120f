"""The parameter error, read from the goal's hierarchical surpluses on the margin."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sparse_grid import SparseGrid, reduced_margin
from ...sparse_grid.grid import Point
from ...sparse_grid.indices import Index, parents
from ...sparse_grid.polynomials import Array
from ..method import as_index
from ..samples import Samples

TAIL = 1.0  # what lies beyond a margin index, as a multiple of that index's own effect


@dataclass(frozen=True, eq=False)
class Surplus:
    """What one index adds to the interpolant of the outputs.

    Attributes:
        values: The (new points, outputs) hierarchical surpluses.
        mean, norm: The mean and the L2 norm of what it adds to the goal.
    """

    values: Array
    mean: float
    norm: float


class Surpluses:
    """The surpluses of a grid and its reduced margin.

    A margin surplus is small and barely depends on the mesh, so one from a coarser mesh is kept
    until the run is about to stop.

    Attributes:
        margin: The reduced margin, in the variables that are awake.
        known: A surplus for each index of the grid and its margin.
        fresh: The indices whose points are solved on the present mesh.
    """

    def __init__(self, grid: SparseGrid, rough: bool) -> None:
        self._grid, self._rough = grid, rough
        self.margin: list[Index] = []
        self.known: dict[Index, Surplus] = {}
        self.fresh: set[Index] = set()

    def cover(self, grid: SparseGrid, variables: Iterable[int], samples: Samples) -> None:
        """Take up this grid, and solve what it and its margin lack. Collective over the run."""
        self._grid, self.margin = grid, reduced_margin(grid.indices, variables)
        self.refresh(grid.indices + [i for i in self.margin if i not in self.known], samples)

    def upcoming(self, grid: SparseGrid, variables: Iterable[int]) -> list[Index]:
        """The indices that ``cover`` would take up."""
        return grid.indices + reduced_margin(grid.indices, variables)

    def refresh(self, indices: Iterable[Index], samples: Samples) -> None:
        """Bring these indices up to the present mesh. Collective over the run's ranks."""
        blocks = {index: self._grid.block(index) for index in indices if index not in self.fresh}
        samples.solve({key: self.point(key) for block in blocks.values() for key in block.new})
        for index, block in blocks.items():
            self._store(index, block.to_surplus @ samples.outputs(block.tensor))
        self.fresh.update(blocks)

    def point(self, key: Point) -> Array:
        """A point in the variables' units."""
        y = self._grid.centre.copy()
        for m, node in key:
            y[m] = self._grid.axes[m].values((node + 1) // 2)[node]
        return y

    @property
    def indices(self) -> list[Index]:
        """Those of the grid, then those of the margin."""
        return self._grid.indices + self.margin

    @property
    def mean(self) -> float:
        """The mean of the goal's interpolant on the grid and its margin."""
        return sum(self.known[index].mean for index in self.indices)

    @property
    def scale(self) -> float:
        """About the root mean square of the goal."""
        return float(np.linalg.norm([self.known[index].norm for index in self.indices]))

    @property
    def unresolved(self) -> float:
        """About the L2 norm of what the margin adds."""
        return float(np.linalg.norm([self.known[index].norm for index in self.margin]))

    def indicators(self) -> Array:
        """For each margin index, the error in the mean that is put down to it."""
        scale = self.scale
        return np.array([self._indicator(index, scale) for index in self.margin])

    def interpolant(self) -> tuple[SparseGrid, Array]:
        """The grid with its margin, and the (points, outputs) orthonormal coefficients on it."""
        full = self._grid.on(self.indices)
        return full, full.to_spectrum @ np.vstack([self.known[i].values for i in full.rows])

    def memory(self) -> list[Any]:
        """The surpluses that the stored fields cannot give, as JSON data."""
        return [[i, self.known[i].values.tolist()] for i in self.margin if i not in self.fresh]

    def recall(self, memory: list[Any]) -> None:
        """Take up stored surpluses."""
        for index, values in memory:
            self._store(as_index(index), np.array(values))

    def _store(self, index: Index, values: Array) -> None:
        spectrum = self._grid.block(index).to_spectrum @ values[:, 0]
        self.known[index] = Surplus(values, float(spectrum[0]), float(np.linalg.norm(spectrum)))

    def _indicator(self, index: Index, scale: float) -> float:
        own = self.known[index]
        if self._rough or not own.norm:
            return own.norm
        # The mean can vanish by accident. For a smooth goal it is about the L2 norm, times one
        # more step of the observed decay in each variable that the index involves.
        before = [self.known[parent].norm if parent else scale for parent in parents(index)]
        decay = [own.norm / max(norm, own.norm) for norm in before]
        effect = max(abs(own.mean), own.norm * float(np.prod(decay)))
        # Slow decay has a long tail: geometric, or at worst as long as the way so far.
        tails = [q / max(1 - q, 1 / level) for q, (_, level) in zip(decay, index, strict=True)]
        return effect * max(TAIL, 2 * max(tails))
