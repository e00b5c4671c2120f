"""Interpolation and quadrature on a sparse grid.

Values at the points become hierarchical surpluses, and these become coefficients of orthonormal
polynomials. Both maps are sparse, with one Kronecker product per index, so no dense inverse is
formed. In the orthonormal basis a mean is the first coefficient and an L2 norm is Euclidean.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from .basis import Basis
from .indices import Index, parents, shifted
from .laws import Law
from .nodes import Axis, Family
from .piecewise_axis import PiecewiseAxis

Point = tuple[tuple[int, Any], ...]
"""The nodes of a point that are not the centre's, as sorted ``(variable, label)`` pairs.

An ``Axis`` labels a node by its number. A ``PiecewiseAxis`` labels it by its value, so a key
never changes its meaning when one axis takes the place of another.
"""


@dataclass(frozen=True, eq=False)
class Block:
    """What one index adds to a grid.

    Attributes:
        new: The points that it adds.
        tensor: All points of its tensor grid.
        numbers: The new points by their node numbers. Read as degrees, they name polynomials.
        to_surplus: The (new, tensor) map from values to surpluses.
        to_spectrum: The (tensor, new) map from surpluses to orthonormal coefficients.
    """

    new: list[Point]
    tensor: list[Point]
    numbers: list[Point]
    to_surplus: Array
    to_spectrum: Array


class SparseGrid:
    """The sparse grid of a monotone index set.

    Args:
        axes: An ``Axis`` or a ``PiecewiseAxis`` for each variable. These are independent.
        indices: The index set, with parents before children. The default is the root alone.

    Attributes:
        keys: The points by their node numbers, index by index.
        rows: The slice of the points that each index adds.

    Example:
        >>> axes = [sparse_grid.Axis(stats.uniform(0, 1)), sparse_grid.Axis(stats.norm())]
        >>> indices = map(sparse_grid.multi_index, [(0, 0), (1, 0), (0, 1), (1, 1)])
        >>> grid = sparse_grid.SparseGrid(axes, indices)
        >>> values = grid.points.prod(axis=1)
        >>> round(float(grid.weights @ values**2), 4), round(float(values @ grid.gram @ values), 4)
        (0.3333, 0.3333)
        >>> round(float(np.sum(grid.coefficients(values) ** 2)), 4)
        0.3333
        >>> grid.interpolate(values, np.array([[0.25, 2.0]])).round(4)
        array([0.5])
    """

    def __init__(self, axes: Sequence[Any], indices: Iterable[Index] = ((),)) -> None:
        self.axes = axes
        self._blocks: dict[Index, Block] = {}
        self._fill(indices)

    def on(self, indices: Iterable[Index]) -> "SparseGrid":
        """The grid of another index set, which shares this one's tables."""
        grid = SparseGrid(self.axes, ())
        grid._blocks = self._blocks
        grid._fill(indices)
        return grid

    def _fill(self, indices: Iterable[Index]) -> None:
        self.keys: list[Point] = []
        self.rows: dict[Index, slice] = {}
        for index in indices:
            if index in self.rows or not all(parent in self.rows for parent in parents(index)):
                raise ValueError(f"The index {index} is repeated or comes before a parent.")
            start = len(self.keys)
            self.keys += self.block(index).new
            self.rows[index] = slice(start, len(self.keys))

    def __len__(self) -> int:
        """The number of points."""
        return len(self.keys)

    @property
    def indices(self) -> list[Index]:
        """The index set."""
        return list(self.rows)

    def block(self, index: Index) -> Block:
        """The tables of any index, in the set or not."""
        if index not in self._blocks:
            levels = [(self.axes[m], level) for m, level in index]
            maps = [axis.hierarchy(level) for axis, level in levels]
            numbers = _tensor(index, [range(axis.size(k - 1), axis.size(k)) for axis, k in levels])
            tensor = _tensor(index, [range(axis.size(k)) for axis, k in levels])
            self._blocks[index] = Block(
                self._labelled(numbers) if self.is_piecewise(index) else numbers,
                self._labelled(tensor) if self.is_piecewise(index) else tensor,
                numbers,
                reduce(_kronecker, [pair[0] for pair in maps], np.ones((1, 1))),
                reduce(_kronecker, [pair[1] for pair in maps], np.ones((1, 1))),
            )
        return self._blocks[index]

    def is_piecewise(self, index: Index) -> bool:
        """Whether the index involves a piecewise axis."""
        return bool(self.piecewise) and any(m in self.piecewise for m, _ in index)

    @cached_property
    def piecewise(self) -> frozenset[int]:
        """The variables whose axes are piecewise."""
        return frozenset(m for m, axis in enumerate(self.axes) if isinstance(axis, PiecewiseAxis))

    def norm_by_piece(self, index: Index, surpluses: Array) -> float:
        """The sum, over the pieces, of mass times root mean square of what an index adds.

        It lies between the L1 and the L2 norm. The latter overrates what a rare piece can do to
        the mean.
        """
        matrix = np.ones((1, 1))
        cells = np.zeros(1, dtype=int)
        for m, level in index:
            axis = self.axes[m]
            if isinstance(axis, PiecewiseAxis):
                local, pieces = axis.by_piece(level)
            else:
                local = axis.hierarchy(level)[1]
                pieces = np.zeros(axis.size(level), dtype=int)
            matrix = _kronecker(matrix, local)
            cells = np.add.outer(cells * (pieces.max() + 1), pieces).ravel()
        return float(np.sqrt(np.bincount(cells, (matrix @ surpluses) ** 2)).sum())

    def new_points(self, index: Index) -> Array:
        """The (new, M) points that any index adds, in the variables' units."""
        numbers = self.block(index).numbers
        points = np.tile(self.centre, (len(numbers), 1))
        for k, (m, level) in enumerate(index):
            points[:, m] = self.axes[m].values(level)[[point[k][1] for point in numbers]]
        return points

    @cached_property
    def centre(self) -> Array:
        """The first point, in the variables' units."""
        return np.array([axis.values(0)[0] for axis in self.axes])

    @cached_property
    def points(self) -> Array:
        """The (n, M) points, in the variables' units."""
        return np.vstack([np.empty((0, len(self.axes))), *map(self.new_points, self.rows)])

    @cached_property
    def basis(self) -> Basis:
        """The orthonormal basis of the grid's polynomial space."""
        numbers = [point for index in self.rows for point in self.block(index).numbers]
        pairs = np.array([pair for key in numbers for pair in key], dtype=int).reshape(-1, 2)
        starts = np.cumsum([0, *map(len, self.keys)])
        shape = len(self), len(self.axes)
        degrees = sparse.csr_array((pairs[:, 1], pairs[:, 0], starts), shape=shape)
        laws = [a.functions if isinstance(a, PiecewiseAxis) else a.law for a in self.axes]
        return Basis(laws, degrees)

    @cached_property
    def to_surplus(self) -> sparse.csr_array:
        """The (n, n) map from values to hierarchical surpluses."""
        return self._stacked([self.block(index).to_surplus for index in self.rows])

    @cached_property
    def to_spectrum(self) -> sparse.csc_array:
        """The (n, n) map from surpluses to orthonormal coefficients."""
        return self._stacked([self.block(index).to_spectrum.T for index in self.rows]).T

    def coefficients(self, values: Array) -> Array:
        """Orthonormal coefficients of the interpolant of ``values``, of shape (n,) or (n, k)."""
        return self.to_spectrum @ (self.to_surplus @ values)

    def interpolate(self, values: Array, y: Array) -> Array:
        """The interpolant of ``values`` at the (k, M) points ``y``."""
        return self.basis(np.asarray(y, dtype=float)).T @ self.coefficients(values)

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights: the means of the Lagrange polynomials."""
        return self.to_surplus.T @ (self.to_spectrum.T @ np.eye(1, len(self))[0])

    @cached_property
    def gram(self) -> sparse.csr_array:
        """The (n, n) inner products of the Lagrange polynomials under the law."""
        return (self._lagrange.T @ self._lagrange).tocsr()

    @cached_property
    def norms(self) -> Array:
        """The L2 norms of the Lagrange polynomials under the law."""
        return np.sqrt(self._lagrange.power(2).sum(axis=0))

    def multiplication(self, variable: int) -> sparse.csr_array:
        """The (n, n) means of a reference variable times two orthonormal polynomials."""
        recurrence = self.axes[variable].law.polynomials
        matrix = sparse.dok_array((len(self), len(self)))
        for i, key in enumerate(self.keys):
            degree = dict(key).get(variable, 0)
            matrix[i, i] = recurrence.a[degree]
            if degree:
                j = self._position[shifted(key, variable, -1)]
                matrix[i, j] = matrix[j, i] = recurrence.b[degree - 1]
        return matrix.tocsr()

    def gauss_rule(self) -> tuple[Array, Array]:
        """Points and weights of the rule that puts Gauss nodes in place of each level's nodes."""
        factors: dict[Index, int] = defaultdict(int)
        for index in self.rows:
            for steps in product((0, 1), repeat=len(index)):
                lower = [(m, k - step) for (m, k), step in zip(index, steps, strict=True)]
                factors[tuple(pair for pair in lower if pair[1])] += (-1) ** sum(steps)
        means = [axis.law.to_units(axis.law.polynomials.a[:1])[0] for axis in self.axes]
        points = []
        weights = []
        for index, factor in factors.items():
            if factor:
                block = np.array([means]).reshape(1, -1)
                w = np.array([float(factor)])
                for m, level in index:
                    law = self.axes[m].law
                    t, v = law.polynomials.gauss(self.axes[m].size(level))
                    block = np.repeat(block, len(t), axis=0)
                    block[:, m] = np.tile(law.to_units(t), len(w))
                    w = np.outer(w, v).ravel()
                points.append(block)
                weights.append(w)
        return np.vstack(points), np.concatenate(weights)

    @cached_property
    def _lagrange(self) -> sparse.csc_array:
        return self.to_spectrum @ self.to_surplus

    @cached_property
    def _position(self) -> dict[Point, int]:
        return {key: i for i, key in enumerate(self.keys)}

    def _labelled(self, points: list[Point]) -> list[Point]:
        return [tuple((m, self.axes[m].label(k)) for m, k in point) for point in points]

    def _stacked(self, matrices: list[Array]) -> sparse.csr_array:
        """One (new, tensor) matrix per index, as the rows of an (n, n) matrix."""
        columns: list[int] = []
        lengths = [0]
        for block in map(self.block, self.rows):
            columns += [self._position[key] for key in block.tensor] * len(block.new)
            lengths += [len(block.tensor)] * len(block.new)
        data = np.concatenate([matrix.ravel() for matrix in matrices])
        return sparse.csr_array((data, columns, np.cumsum(lengths)), shape=(len(self), len(self)))


def first_grid(laws: Sequence[Law], family: Family) -> SparseGrid:
    """The grid of one point. Variables of one law share their nodes."""
    axes = {
        law: PiecewiseAxis.first(law) if law.discrete else Axis(law, family)
        for law in dict.fromkeys(laws)
    }
    return SparseGrid([axes[law] for law in laws])


def _tensor(index: Index, numbers: list[range]) -> list[Point]:
    return [
        tuple((m, k) for (m, _), k in zip(index, point, strict=True) if k)
        for point in product(*numbers)
    ]


def _kronecker(a: Array, b: Array) -> Array:
    """As ``np.kron``, whose overhead would dominate on blocks this small."""
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(len(a) * len(b), -1)
