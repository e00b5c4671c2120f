"""What each index of the grid and its margin adds to the interpolant of the goal."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...sparse_grid import SparseGrid, reduced_margin
from ...sparse_grid.indices import Index, as_index, parents, shifted
from ..integrand import Integrand

MANY_MIXED = 16  # more new mixed indices than this are predicted, and solved only once marked
SWEEP = 4  # Leja nodes return to each part of a law within about one in this many of their levels


@dataclass(frozen=True, eq=False)
class Surplus:
    """What one index adds.

    Attributes:
        mean, norm: The mean and the L2 norm of what it adds to the goal. On a piecewise axis
            the norm is ``SparseGrid.norm_by_piece``.
        field_share: See ``Integrand.field_shares``.
        values: The (new points, outputs) hierarchical surpluses; ``None`` if it is a prediction.
    """

    mean: float
    norm: float
    field_share: float = 0.0
    values: Array | None = None


class Surpluses:
    """The surpluses of a grid and its reduced margin.

    The integrand may be replaced by a more accurate one, as on a finer mesh. A margin surplus
    barely changes then, so the old one is kept until the run is about to stop.

    Attributes:
        margin: The reduced margin, in the variables that are active.
        known: A surplus for each index of the grid and its margin.
        fresh: The indices whose points are solved for the present integrand.
        wanted: Predicted indices that the next ``cover`` is to solve.
    """

    def __init__(self, grid: SparseGrid) -> None:
        self.grid = grid
        self.margin: list[Index] = []
        self.known: dict[Index, Surplus] = {}
        self.fresh: set[Index] = set()
        self.wanted: list[Index] = []

    def cover(self, grid: SparseGrid, variables: Iterable[int], integrand: Integrand) -> None:
        """Take up this grid, and solve or predict what it and its margin lack."""
        if grid.axes is not self.grid.axes:
            self._forget({m for m, axis in enumerate(grid.axes) if axis is not self.grid.axes[m]})
        self.grid = grid
        self.margin = [
            index
            for index in reduced_margin(grid.indices, variables)
            if not (grid.piecewise and any(grid.axes[m].completes(k - 1) for m, k in index))
        ]
        self.refresh(grid.indices, integrand)
        new = [index for index in self.margin if index not in self.known]
        mixed = [i for i in new if len(i) > 1 and not any(map(self._flat_parents, parents(i)))]
        postponed = mixed if len(mixed) > MANY_MIXED else []
        self.refresh([*sorted(set(new) - set(postponed)), *self.wanted], integrand)
        self.known.update({index: self._prediction(index) for index in postponed})
        self.wanted = []

    def refresh(self, indices: Iterable[Index], integrand: Integrand) -> None:
        """Solve these indices for the present integrand."""
        blocks = {index: self.grid.block(index) for index in indices if index not in self.fresh}
        points = (zip(b.new, self.grid.new_points(i), strict=True) for i, b in blocks.items())
        integrand.solve({key: y for pairs in points for key, y in pairs})
        shares = integrand.field_shares(list(blocks.values()))
        for (index, block), share in zip(blocks.items(), shares, strict=True):
            self._store(index, block.to_surplus @ integrand.outputs(block.tensor), share)
        self.fresh.update(blocks)

    @property
    def solved(self) -> list[Index]:
        """The indices of the grid, then those of the margin that are no predictions."""
        return self.grid.indices + [i for i in self.margin if self.known[i].values is not None]

    def mean(self, indices: Iterable[Index]) -> float:
        """What these indices add to the mean."""
        return sum(self.known[index].mean for index in indices)

    def norm(self, indices: Iterable[Index]) -> float:
        """About the L2 norm of what these indices add."""
        return float(np.linalg.norm([self.known[index].norm for index in indices]))

    def decay(self, index: Index, variable: int, scale: float) -> float:
        """The norm of a surplus over that of its parent in one variable, at most 1."""
        norm = self.known[index].norm
        parent = shifted(index, variable, -1)
        return norm and norm / max(norm, self.known[parent].norm if parent else scale)

    def slowest_decay(self, index: Index, variable: int, scale: float) -> float:
        """The worst of the last three such ratios, since one can be small by accident."""
        steps = range(min(dict(index)[variable] - 1, 3))
        ratios = (self.decay(shifted(index, variable, -k), variable, scale) for k in steps)
        return max(ratios, default=0.0)

    def sweep_norm(self, index: Index) -> float:
        """For an index in one variable, the largest norm since its nodes last swept the law.

        On a deep axis, several levels in a row may go to the tails, and pass a bend in the bulk by.
        """
        ((variable, level),) = index
        steps = range(max(level // SWEEP, 1))
        return max(self.known[shifted(index, variable, -k)].norm for k in steps)

    def prerequisites(self, index: Index) -> list[Index]:
        """Parents of this index's children that must join the grid whatever their own size.

        In an interaction such as y0 y1 the surplus grows from parent to child. The lower indices
        then add nothing, are never marked, and would keep the children out of the margin.
        """
        steps = (shifted(flat, m, 1) for flat in self._flat_parents(index) for m, _ in flat)
        return list(steps)

    def interpolant(self) -> tuple[SparseGrid, Array]:
        """The grid with its solved margin, and the (points, outputs) coefficients on it."""
        full = self.grid.on(self.solved)
        values: list[Any] = [self.known[index].values for index in full.rows]
        return full, full.to_spectrum @ np.vstack(values)

    def state(self) -> list[Any]:
        """The margin's surpluses, as JSON data."""
        pairs = ((index, self.known[index]) for index in self.margin)
        return [
            [i, s.mean, s.norm, s.field_share, s.values if s.values is None else s.values.tolist()]
            for i, s in pairs
        ]

    def restore(self, state: list[Any]) -> None:
        """Take up stored surpluses."""
        for index, mean, norm, field_share, values in state:
            self.known[as_index(index)] = Surplus(
                mean, norm, field_share, values and np.array(values)
            )

    def _flat_parents(self, index: Index) -> list[Index]:
        """The parents that add far less than the index itself."""
        norm = self.known[index].norm
        return [p for p in parents(index) if p and self.known[p].norm < norm / 3]

    def _forget(self, variables: set[int]) -> None:
        """Drop what was known along axes that have been replaced."""
        self.known = {i: s for i, s in self.known.items() if variables.isdisjoint(dict(i))}
        self.fresh &= set(self.known)
        self.wanted = [index for index in self.wanted if index in self.known]

    def _store(self, index: Index, values: Array, field_share: float) -> None:
        spectrum = self.grid.block(index).to_spectrum @ values[:, 0]
        norm = float(np.linalg.norm(spectrum))
        if self.grid.is_piecewise(index):
            norm = self.grid.norm_by_piece(index, values[:, 0])
        self.known[index] = Surplus(float(spectrum[0]), norm, field_share, values)

    def _prediction(self, index: Index) -> Surplus:
        """The fourth corner of a parallelogram of surpluses, as if the goal were a product."""
        first, second = (shifted(index, m, -1) for m, _ in index[-2:])
        a, b, base = (self.known[i] for i in (first, second, shifted(first, index[-1][0], -1)))
        if not (top := max(a.norm, b.norm, base.norm)):
            return Surplus(0.0, 0.0)
        largest_mean = max(abs(a.mean), abs(b.mean), abs(base.mean))
        return Surplus(abs(a.mean * b.mean) / (largest_mean or 1), a.norm * b.norm / top)
