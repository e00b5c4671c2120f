"""Nested nodes for one variable, and the hierarchical basis on them."""

from collections.abc import Iterator
from itertools import count
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from .laws import Law
from .polynomials import lagrange

Family = Literal["clenshaw-curtis", "leja", "leja-pairs"]

MAX_NODES = 129  # on a bounded law
MAX_NORMAL_NODES = 49  # reach 13 standard deviations, where few quantile functions still work


class Axis:
    """A law with nested nodes. Nodes are known by their numbers, never by their values.

    Args:
        distribution: A continuous ``scipy.stats`` distribution.
        family: ``"clenshaw-curtis"`` doubles the intervals at each level, and needs a bounded
            law. ``"leja"`` adds one weighted Leja node per level, and ``"leja-pairs"`` two, so
            that each level sees both odd and even functions. Leja nodes start at the mean of
            the reference variable.

    Example:
        >>> axis = sparse_grid.Axis(stats.uniform(0, 1), "clenshaw-curtis")
        >>> grid = sparse_grid.SparseGrid([axis], map(sparse_grid.multi_index, [(0,), (1,)]))
        >>> np.sort(grid.points[:, 0]).round(3)
        array([0. , 0.5, 1. ])
    """

    def __init__(self, distribution: Any, family: Family = "leja-pairs") -> None:
        self.law = distribution if isinstance(distribution, Law) else Law(distribution)
        if self.law.discrete:
            raise TypeError("The law is discrete, and these nodes need a continuous one.")
        if family not in ("clenshaw-curtis", "leja", "leja-pairs"):
            raise ValueError(f"Unknown node family {family!r}.")
        if family == "clenshaw-curtis" and not self.law.bounded:
            raise ValueError("Clenshaw-Curtis nodes need a bounded law. Use Leja nodes.")
        self.family = family
        self._source = (
            _clenshaw_curtis() if family == "clenshaw-curtis" else _leja(self.law, family != "leja")
        )
        self._nodes = np.empty(0)
        self._values = np.empty(0)
        self._levels: dict[int, tuple[Array, Array]] = {}

    def size(self, level: int) -> int:
        """The number of nodes up to this level."""
        if level <= 0:
            return max(level + 1, 0)
        return {"clenshaw-curtis": 2**level, "leja": level, "leja-pairs": 2 * level}[
            self.family
        ] + 1

    def has(self, level: int) -> bool:
        """Whether the level exists, with nodes that are distinct numbers."""
        if self.size(level) > (MAX_NODES if self.law.bounded else MAX_NORMAL_NODES):
            return False
        y = self.values(level)
        inside = self.law.bounded or np.all((self.law.low < y) & (y < self.law.high))
        return bool(inside) and len(set(y.tolist())) == len(y)

    def completes(self, level: int) -> bool:
        """Whether this level holds every value of the variable, which here it never does."""
        return False

    def label(self, number: int) -> int | str:
        """What stands for a node in the key of a point."""
        return number

    def nodes(self, level: int) -> Array:
        """The nodes up to this level, in the reference variable."""
        if (missing := self.size(level) - len(self._nodes)) > 0:
            new = np.fromiter(self._source, float, missing)
            self._nodes = np.append(self._nodes, new)
            self._values = np.append(self._values, self.law.to_units(new))
        return self._nodes[: self.size(level)]

    def values(self, level: int) -> Array:
        """The nodes up to this level, in the variable's own units."""
        size = len(self.nodes(level))
        return self._values[:size]

    def hierarchy(self, level: int) -> tuple[Array, Array]:
        """The two maps that belong to the nodes that are new on this level.

        Returns:
            The (new, all) matrix from values to the misfit of the level below at the new nodes,
            and the (all, new) orthonormal coefficients of the new nodes' Lagrange polynomials.
        """
        if level not in self._levels:
            nodes = self.nodes(level)
            old = self.size(level - 1)
            surplus = np.hstack([-lagrange(nodes[:old], nodes[old:]), np.eye(len(nodes) - old)])
            t, w = self.law.polynomials.gauss(len(nodes))
            spectrum = (self.law.polynomials(t, len(nodes)) * w) @ lagrange(nodes, t)[:, old:]
            self._levels[level] = surplus, spectrum
        return self._levels[level]


def _clenshaw_curtis() -> Iterator[float]:
    yield from (0.0, -1.0, 1.0)
    for level in count(2):
        yield from np.sin(np.pi * (np.arange(1, 2**level, 2) / 2**level - 0.5))


def _leja(law: Law, in_pairs: bool) -> Iterator[float]:
    """Each node maximises sqrt(density) times the product of its distances to those before."""
    a = law.polynomials.a
    b = law.polynomials.b
    symmetric = np.abs(a[:8]).max() < 1e-10
    nodes = [0.0 if symmetric else a[0]]
    yield nodes[0]

    candidates = np.linspace(16, -16, 2049)
    ceiling = np.inf
    if law.bounded:
        bulk = np.clip(a[0] + b[0] * candidates, -1, 1)
        candidates = np.union1d(np.cos(np.linspace(0, np.pi, 2049)), bulk)[::-1]
        # A pole of the density would attract every node.
        ceiling = law.log_density(law.from_scores(np.linspace(-1.5, 1.5, 31))).max()

    def objective(t: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            distances = np.log(np.abs(t[:, None] - nodes)).sum(axis=1)
            return np.minimum(law.log_density(t), ceiling) / 2 + distances

    while True:
        t = candidates[candidates >= 0] if symmetric and in_pairs else candidates
        for _ in range(3):
            score = objective(t)
            best = int(np.argmax(score >= score.max() - 1e-13))  # ties go to the right
            node = float(t[best])
            t = np.linspace(t[max(best - 1, 0)], t[min(best + 1, len(t) - 1)], 65)
        for new in (node, -node) if symmetric and in_pairs else (node,):
            nodes.append(new)
            yield new
