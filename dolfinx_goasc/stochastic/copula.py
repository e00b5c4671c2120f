"""A Gaussian copula: correlated variables as a function of independent standard normals.

The rules see independent variables x only. In a group of correlated columns these are standard
normal, the group's normal scores are s = F x, where F Fᵀ is their correlation matrix, and each
variable is its law's quantile at its score. Any other column of x is the variable itself.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..sparse_grid.laws import Law
from .score_map import ScoreMap

UNCORRELATED = 1e-14  # a correlation this small is rounding error, and couples nothing
DEGENERATE = 1e-6  # of the largest: eigenvalues this close do not determine their vectors
PIVOT = 0.618  # of the longest row, which a pivot must reach; no tidy matrix ties at this ratio
SWEEPS = 20  # towards likely scores for discrete values, which need no more than a digit


@dataclass(frozen=True, eq=False)
class Group:
    """Variables that are correlated with each other, and with no others.

    Attributes:
        columns: Their (n,) columns, in rising order.
        factor: The (n, n) map from independent standard normals to their normal scores.
        marginals: For each, the map from its score to its units.
    """

    columns: np.ndarray
    factor: Array
    marginals: Sequence[ScoreMap]

    def to_units(self, x: Array) -> Array:
        """The variables at (k, n) independent normals."""
        y = x @ self.factor.T
        for marginal, members in self._members.items():
            y[:, members] = marginal.values(y[:, members])
        return y

    def from_units(self, y: Array) -> Array:
        """Independent normals that give the (k, n) values ``y``."""
        low, high = np.empty((2, *y.shape))
        for marginal, members in self._members.items():
            low[:, members], high[:, members] = marginal.scores(y[:, members])
        scores = np.clip(0, low, high)
        # A discrete value stands for an interval of scores. Each moves to its median, given the
        # others, since a surrogate is accurate only where the joint law has its mass.
        discrete = [j for j, marginal in enumerate(self.marginals) if marginal.discrete]
        for j in discrete * (SWEEPS if len(discrete) > 1 else 1):
            precision = self._inverse[:, j] @ self._inverse
            mean = scores[:, j] - scores @ precision / precision[j]
            std = precision[j] ** -0.5
            middle = _normal_median((low[:, j] - mean) / std, (high[:, j] - mean) / std)
            scores[:, j] = np.clip(mean + std * middle, low[:, j], high[:, j])
        return scores @ self._inverse.T

    def excess(self, member: int, value: float, x: Array, _: Array) -> Array:
        """How far one variable lies above a value, at (M, k) independent values."""
        return self.marginals[member].values(self.factor[member] @ x[self.columns]) - value

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.factor)

    @cached_property
    def _members(self) -> dict[ScoreMap, list[int]]:
        """Variables of one law are mapped together, as each call of SciPy's is slow."""
        members: dict[ScoreMap, list[int]] = {}
        for j, marginal in enumerate(self.marginals):
            members.setdefault(marginal, []).append(j)
        return members


@dataclass(frozen=True, eq=False)
class Copula:
    """The map between the M independent variables that a rule sees and the user's M variables."""

    groups: Sequence[Group] = ()

    def to_units(self, x: Array) -> Array:
        """The variables at (..., M) independent values; ``x`` itself if none is correlated."""
        return self._mapped(Group.to_units, x)

    def from_units(self, y: Array) -> Array:
        """The inverse of ``to_units``. Of the many points behind a discrete value, a likely one."""
        return self._mapped(Group.from_units, y)

    def behind(self, columns: Iterable[int]) -> tuple[int, ...]:
        """The independent variables that move these: for a correlated one, its whole group."""
        given = set(columns)
        groups = (set(group.columns.tolist()) for group in self.groups)
        return tuple(sorted(given.union(*(group for group in groups if given & group))))

    @cached_property
    def marginals(self) -> dict[int, ScoreMap]:
        """Those of the correlated variables, by column."""
        pairs = (zip(group.columns, group.marginals, strict=True) for group in self.groups)
        return {int(m): marginal for of_group in pairs for m, marginal in of_group}

    @cached_property
    def switches(self) -> list[Callable[[Array, Array], Array]]:
        """Functions, as in ``Branches``, that change sign at the largest jumps of ``to_units``."""
        return [
            partial(group.excess, j, value)
            for group in self.groups
            for j, marginal in enumerate(group.marginals)
            for value in marginal.gaps
        ]

    def extremes(self, centre: Array, reach: float) -> Array:
        """The likeliest points, in units, at which a correlated variable has a score of ±reach.

        ``centre`` has the (M,) independent values of all other variables.
        """
        points = [np.empty((0, len(centre)))]
        for group in self.groups:
            points.append(np.tile(centre, (2 * len(group.columns), 1)))
            points[-1][:, group.columns] = reach * np.vstack([-group.factor, group.factor])
        return self.to_units(np.vstack(points))

    def correlations(self) -> Array:
        """Each group's columns and correlations, in one row. No choice of factor changes it."""
        parts = [np.empty(0)]
        for group in self.groups:
            matrix = group.factor @ group.factor.T
            parts += [group.columns, matrix[np.triu_indices_from(matrix, 1)]]
        return np.concatenate(parts)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays that docs/file-format.md lists for a copula; none if it has no groups."""
        if not self.groups:
            return {}
        distinct = list(dict.fromkeys(self.marginals.values()))
        rows = [
            (m, k, distinct.index(self.marginals[m]))
            for k, group in enumerate(self.groups)
            for m in group.columns
        ]
        return {
            "copula_members": np.array(rows, dtype=int),
            "copula_factors": np.concatenate([group.factor.ravel() for group in self.groups]),
            "copula_supports": np.array([[law.low, law.high] for law in distinct]),
            "copula_quantiles": np.array([law.table for law in distinct]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Copula":
        """The copula of a file of any version."""
        if "copula_members" not in arrays:
            return cls()
        tables = zip(arrays["copula_supports"], arrays["copula_quantiles"], strict=True)
        distinct = [ScoreMap(low, high, table) for (low, high), table in tables]
        columns, group_of, law_of = arrays["copula_members"].T
        sizes = np.bincount(group_of)
        factors = np.split(arrays["copula_factors"], np.cumsum(sizes**2)[:-1])
        groups = []
        for k, (n, factor) in enumerate(zip(sizes, factors, strict=True)):
            is_member = group_of == k
            marginals = [distinct[row] for row in law_of[is_member]]
            groups.append(Group(columns[is_member], factor.reshape(n, n), marginals))
        return cls(groups)

    def _mapped(self, function: Callable[[Group, Array], Array], points: Array) -> Array:
        if not self.groups:
            return points
        rows = np.array(points, dtype=float).reshape(-1, np.shape(points)[-1])
        for group in self.groups:
            rows[:, group.columns] = function(group, rows[:, group.columns])
        return rows.reshape(np.shape(points))


INDEPENDENT = Copula()


def correlated_groups(laws: Sequence[Law], correlation: Array) -> list[Group]:
    """The diagonal blocks of a valid correlation matrix, without those of a single variable."""
    count, labels = connected_components(np.abs(correlation) > UNCORRELATED, directed=False)
    blocks = [
        members_of for k in range(count) if len(members_of := np.flatnonzero(labels == k)) > 1
    ]
    used = {laws[m] for block in blocks for m in block.tolist()}
    maps = {law: ScoreMap(law.low, law.high, law.table, law) for law in used}
    return [
        Group(
            block,
            principal_factor(correlation[np.ix_(block, block)]),
            [maps[laws[m]] for m in block.tolist()],
        )
        for block in blocks
    ]


def principal_factor(correlation: Array) -> Array:
    """The F with F Fᵀ = correlation whose columns are the principal components, largest first.

    Sparse grids and Sobol sequences both serve their first variables best. LAPACK is free to
    choose signs, and bases for equal eigenvalues, so these are fixed here: ranks must agree, and
    a checkpoint may be resumed on another machine.
    """
    values, vectors = np.linalg.eigh(correlation)
    values = values[::-1]
    vectors = vectors[:, ::-1]
    factor = vectors * np.sqrt(values)
    starts = 1 + np.flatnonzero(-np.diff(values) > DEGENERATE * values[0])
    for equal in np.split(np.arange(len(values)), starts):
        factor[:, equal] = factor[:, equal] @ _rotation(vectors[:, equal])
    return factor


def _rotation(vectors: Array) -> Array:
    """The (k, k) orthogonal map from (n, k) orthonormal vectors to a basis fixed by their span."""
    rest = vectors.copy()
    axes = []
    for _ in range(vectors.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        pivot = np.argmax(lengths >= PIVOT * lengths.max())
        axes.append(rest[pivot] / lengths[pivot])
        rest -= np.outer(rest @ axes[-1], axes[-1])
    return np.column_stack(axes)


def _normal_median(low: Array, high: Array) -> Array:
    """The median of a standard normal within intervals, however far out they lie."""
    side = np.where(low + high > 0, -1.0, 1.0)
    log_sum = np.logaddexp(special.log_ndtr(side * low), special.log_ndtr(side * high))
    return side * special.ndtri_exp(log_sum - np.log(2))
