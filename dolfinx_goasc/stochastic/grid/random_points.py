"""Seeded random points. Those that are solved, the check points, test what the grid says."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice, product
from math import prod

import numpy as np
from scipy import special

from ...arrays import Array
from ...sparse_grid import SparseGrid
from ...sparse_grid.basis import Basis
from ..integrand import Branches, Integrand
from ..sequences import Points

DENSE = 2**14  # points at which only the interpolants are evaluated
BRANCHES = 16  # the rarest patterns of branches that get check points of their own
RARE = 0.15  # a part of the laws that is less likely than this gets check points of its own:
PER_PART, RARE_PARTS = 2, 32  # so many each, for so many parts
MAX_CHOICES = 500  # pairs or triples of variables whose parts are combined
INTERACTING = 5  # the most variables in an interaction that is added at once


@dataclass(frozen=True, eq=False)
class RandomPoints:
    """Weights that sum to one, and (n, M) points: y in units, and t in reference values."""

    keys: list[Hashable]
    y: Array
    t: Array
    weights: Array

    def solve(self, integrand: Integrand) -> Array:
        """The goal at the points."""
        integrand.solve(dict(zip(self.keys, self.y, strict=True)))
        return integrand.outputs(self.keys)[:, 0]

    def taking(
        self, rows: Sequence[int] | np.ndarray, weights: Array | None = None
    ) -> "RandomPoints":
        """Some of the points, by default with equal weights."""
        weights = np.full(len(rows), 1 / len(rows)) if weights is None else weights
        return RandomPoints([self.keys[i] for i in rows], self.y[rows], self.t[rows], weights)

    def centred(self, variables: Sequence[int], grid: SparseGrid) -> "RandomPoints":
        """The same points with some variables moved to the grid's centre."""
        y = self.y.copy()
        t = self.t.copy()
        y[:, variables] = grid.centre[variables]
        t[:, variables] = [grid.axes[m].nodes(0)[0] for m in variables]
        return RandomPoints([(key, *variables) for key in self.keys], y, t, self.weights)


def latin_hypercube(
    grid: SparseGrid, seed: int, count: int, mirror_from: int | None = None
) -> RandomPoints:
    """Points that hit each of ``count`` equally likely intervals of each variable once.

    With ``mirror_from``, as many again follow, at the opposite quantiles from that variable on.
    """
    rng = np.random.default_rng([seed, count])
    strata = rng.permuted(np.tile(np.arange(count), (len(grid.axes), 1)), axis=1).T
    scores = special.ndtri((strata + rng.uniform(0.05, 0.95, strata.shape)) / count)
    return _at_scores(grid, scores, (seed, count), mirror_from)


def unit_pair(grid: SparseGrid, mirror_from: int) -> RandomPoints:
    """A mirrored pair at which each variable has the normal score 1 or -1.

    It has each variable's own variance, whereas a random pair leaves some at their medians.
    """
    return _at_scores(grid, _signs(grid), ("unit",), mirror_from)


def far_pair(grid: SparseGrid, mirror_from: int) -> RandomPoints:
    """The unit pair with twice its normal scores."""
    return _at_scores(grid, 2 * _signs(grid), ("far",), mirror_from)


def _signs(grid: SparseGrid) -> Array:
    return np.random.default_rng(0).choice([-1, 1], (1, len(grid.axes))).astype(float)


def _at_scores(
    grid: SparseGrid, scores: Array, name: tuple[Hashable, ...], mirror_from: int | None
) -> RandomPoints:
    laws = [axis.law for axis in grid.axes]
    count = len(scores)
    if mirrored := mirror_from is not None:
        scores = np.vstack([scores, scores])
        scores[count:, mirror_from:] *= -1
    y = np.empty_like(scores)
    t = np.empty_like(scores)
    for law in set(laws):
        columns = np.flatnonzero([other is law for other in laws])
        y[:, columns] = law.quantiles(scores[:, columns])
        t[:, columns] = law.from_scores(scores[:, columns])
    # Checkpoints hold these keys.
    keys: list[Hashable] = [("probe", *name, mirrored, i) for i in range(len(y))]
    return RandomPoints(keys, y, t, np.full(len(y), 1 / len(y)))


def joined(batches: Sequence[RandomPoints]) -> RandomPoints:
    """All points of the batches, with equal weights."""
    keys = [key for batch in batches for key in batch.keys]
    y = np.vstack([batch.y for batch in batches])
    t = np.vstack([batch.t for batch in batches])
    return RandomPoints(keys, y, t, np.full(len(keys), 1 / len(keys)))


def evaluate(basis: Basis, coefficients: Array, points: RandomPoints | Points) -> Array:
    """An interpolant at the points."""
    count = 1 + len(points.t) * len(coefficients) // 2**21
    blocks = zip(np.array_split(points.t, count), np.array_split(points.y, count), strict=True)
    return np.concatenate([basis.at_reference(t, y).T @ coefficients for t, y in blocks])


def by_branch(
    branches: Branches, dense: RandomPoints, functionals: Array, count: int
) -> RandomPoints:
    """About ``count`` of the dense points, with some from each pattern of branches, however rare.

    The functionals are smooth where the goal is not, so their (n, functionals) interpolants can
    predict the branches.
    """
    signs = np.zeros((len(dense.y), len(branches.switches) + 1), dtype=bool)
    for k, switch in enumerate(branches.switches):
        signs[:, k] = switch(dense.y.T, functionals.T) > 0
    _, pattern, sizes = np.unique(signs, axis=0, return_inverse=True, return_counts=True)
    rank = np.minimum(np.argsort(np.argsort(sizes, kind="stable")), BRANCHES)[pattern]
    rows = []
    weights = []
    for k in np.unique(rank):
        members = np.flatnonzero(rank == k)
        share = len(members) / len(rank)
        rows.append(members[: max(4, round(count * share))])
        weights.append(np.full(len(rows[-1]), share / len(rows[-1])))
    return dense.taking(np.concatenate(rows), np.concatenate(weights))


def in_rare_parts(grid: SparseGrid, edges: Mapping[int, Array], seed: int) -> RandomPoints | None:
    """Points in the rare parts between these edges, and where up to three variables' parts meet.

    The weights add up to each part's probability. Along an axis a part is solved with the other
    variables at the centre, which shows nothing of what they do there.
    """
    parts = {}
    for m, of_axis in edges.items():
        rules = map(grid.axes[m].law.measure, [-np.inf, *of_axis], [*of_axis, np.inf])
        parts[m] = [(m, y, np.cumsum(w)) for y, w in rules if len(y)]
    cells: list[tuple[tuple[int, Array, Array], ...]] = []
    for count in (1, 2, 3):
        choices = islice(combinations(parts.values(), count), MAX_CHOICES)
        with_masses = [(prod(p[2][-1] for p in c), c) for lists in choices for c in product(*lists)]
        rare = sorted((pair for pair in with_masses if pair[0] < RARE), key=lambda pair: -pair[0])
        cells += [cell for _, cell in rare[: RARE_PARTS - len(cells)]]
        if len(cells) == RARE_PARTS:
            break
    if not cells or len(grid.axes) < 2:
        return None
    points = latin_hypercube(grid, seed, PER_PART * len(cells))
    y = points.y
    weights = points.weights
    rng = np.random.default_rng(seed)
    for row, cell in enumerate(cells * PER_PART):
        weights[row] = prod(below[-1] for _, _, below in cell) / PER_PART
        for m, values, below in cell:
            y[row, m] = values[np.searchsorted(below, rng.uniform(0.02, 0.98) * below[-1])]
    keys: list[Hashable] = [("part", seed, len(y), row) for row in range(len(y))]
    return RandomPoints(keys, y, points.t, weights)


def interacting(
    point: RandomPoints, full: SparseGrid, coefficients: Array, integrand: Integrand
) -> list[int]:
    """The variables without which the interpolant's misfit at one point would change most."""
    variants = [point] + [point.centred([m], full) for m in range(len(full.axes))]
    integrand.solve({p.keys[0]: p.y[0] for p in variants})
    fitted = evaluate(full.basis, coefficients, joined(variants))
    misfit, *others = integrand.outputs(p.keys[0] for p in variants)[:, 0] - fitted
    changes = np.abs(np.array(others) - misfit)
    largest = np.argsort(-changes, kind="stable")[:INTERACTING]
    return sorted(int(m) for m in largest if changes[m] > 0.3 * changes.max())
