"""Element tensors of a whole patch at once, as one matrix product per block of components."""

from functools import lru_cache
from typing import Any

import basix
import numpy as np

from ..arrays import Array
from ..elements.rules import Rule
from ..elements.sites import State
from ..elements.space import Space
from ..expressions.graph import Node
from ..expressions.lowering import Terms
from .quadrature import Patch, reference_table

FEWER = 0.85  # moments over points, below which they pay
LONG = 60  # rows of a product from which it pays to compute only half of a symmetric one

Derivatives = tuple[int, ...]  # for each argument: its value (0) or a reference derivative
Factors = dict[Node, Array]  # the (simplices, 1) factor G of each weight


class Kernel:
    """The element tensors of Σ w ∂v ∂u, for a form of any rank up to two.

    With the chain rule moved into a factor G per simplex, entry (i, j) is the sum over points q
    and reference derivatives (r, s) of (G_rs w_q) times (weight_q ∂_r φ_i ∂_s φ_j). The second
    factor is the same on every simplex.
    """

    def __init__(self, space: Space, patch: Patch, terms: Terms, rank: int) -> None:
        self.space = space
        self.patch = patch
        self.rank = rank
        self.nodes = list(dict.fromkeys(terms.values()))
        blocks: dict[tuple[int, ...], dict[Derivatives, Factors]] = {}
        for slots, node in terms.items():
            factors: dict[Derivatives, Any] = {(): 1.0}
            for slot in slots:
                chain: dict[int, Any] = {0: 1.0}
                if slot.derivative:
                    along = patch.gradients[:, :, slot.derivative - 1, None]
                    chain = {r: along[:, r] for r in range(1, space.level.dim + 1)}
                factors = {(*rs, r): g * chain[r] for rs, g in factors.items() for r in chain}
            block = blocks.setdefault(tuple(slot.component for slot in slots), {})
            for rs, g in factors.items():
                by_node = block.setdefault(rs, {})
                by_node[node] = by_node.get(node, 0) + g * patch.measures[:, None]
        self.blocks = {components: _merged(block) for components, block in blocks.items()}
        # If no ∂φ varies in a cell, only the mean of each weight matters.
        self._constant = all(s.derivative and space.degree == 1 for slots in terms for s in slots)

    def __call__(self, state: State) -> Array:
        """The tensors, of shape (..., simplices, bs ** rank, n ** rank)."""
        space = self.space
        blocks = self._by_components(state)
        shape = (*state.batch, len(self.patch.cells))
        bs = space.components
        if len(blocks) == bs**self.rank == 1:
            tensors = blocks.popitem()[1]
        else:
            tensors = np.zeros((*shape, *[bs] * self.rank, space.element.dim**self.rank))
            by_block = np.moveaxis(tensors, range(-self.rank - 1, -1), range(self.rank))
            for components, values in blocks.items():
                by_block[components] = values
        return self.patch.on_cells(tensors.reshape(*shape, bs**self.rank, -1), space, self.rank)

    def coupled(self, state: State) -> Array:
        """For a matrix on Lagrange parts, the (..., simplices, entries) of its ``blocks`` alone."""
        space = self.space
        n = space.element.dim
        expansion = None if self.patch.pieces is None else self.patch.expansion(space)
        entries = []
        for components, values in self._by_components(state).items():
            left, right = (space.by_component[c][1] for c in components)
            if expansion is not None:
                left = expansion @ left
                right = expansion @ right
            square = values.reshape(*values.shape[:-1], n, n)
            entries.append((left.mT @ square @ right).reshape(*values.shape[:-1], -1))
        return np.concatenate(entries, axis=-1)

    def _by_components(self, state: State) -> dict[tuple[int, ...], Array]:
        """The (..., simplices, n ** rank) tensors of each block, in the basis of ``element``."""
        space = self.space
        patch = self.patch
        shape = (*state.batch, len(self.patch.cells))
        weights = dict(zip(self.nodes, patch.values(self.nodes, state), strict=True))
        if self._constant:
            weights = {node: _mean(values, patch.rule) for node, values in weights.items()}
        blocks = {}
        for components, block in self.blocks.items():
            used = {node for by_node in block.values() for node in by_node}
            points = max((np.shape(weights[node]) or (1,))[-1] for node in used)
            moments, right, spread = _products(space.element, patch.rule, tuple(block), points == 1)
            of_weight = {node: _moments(weights[node], moments) for node in used}
            left = np.empty((*shape, len(block), len(right) // len(block)))
            for k, by_node in enumerate(block.values()):
                (node, g), *others = by_node.items()
                np.multiply(g, of_weight[node], out=left[..., k, :])
                for node, g in others:
                    left[..., k, :] += g * of_weight[node]
            values = left.reshape(-1, len(right)) @ right
            values = values if spread is None else values.take(spread, axis=1)
            blocks[components] = values.reshape(*shape, -1)
        return blocks


def _mean(values: Any, rule: Rule) -> Any:
    """The (..., 1) mean of values at a rule's points."""
    if np.shape(values)[-1:] in ((), (1,)):
        return values
    means = values.reshape(-1, len(rule.weights)) @ (rule.weights / rule.weights.sum())
    return means.reshape(*values.shape[:-1], 1)


def _merged(block: dict[Derivatives, Factors]) -> dict[tuple[Derivatives, ...], Factors]:
    """The block with (r, s) and (s, r) as one entry wherever their factors are equal."""
    merged: dict[tuple[Derivatives, ...], Factors] = {}
    for rs, summands in block.items():
        twin = merged.get((rs[::-1],), {})
        if twin.keys() == summands.keys() and all(
            np.array_equal(summands[node], twin[node]) for node in summands
        ):
            merged[rs[::-1], rs] = merged.pop((rs[::-1],))
        else:
            merged[rs,] = summands
    return merged


def _moments(values: Any, moments: Array | None) -> Any:
    """The (..., m) moments of values at a rule's points, or the values if none are taken."""
    if moments is None:
        return values
    if np.shape(values)[-1:] in ((), (1,)):
        return values * moments.sum(axis=0)
    return (values.reshape(-1, len(moments)) @ moments).reshape(*values.shape[:-1], -1)


@lru_cache(64)
def _products(
    element: Any, rule: Rule, entries: tuple[tuple[Derivatives, ...], ...], summed: bool
) -> tuple[Array | None, Array, np.ndarray | None]:
    """The reference factor, with the points summed out if the weight does not vary in a cell.

    Returns:
        If its rows can be fewer than the points, the (points, m) map from weights to moments; the
        factor; and if it is symmetric and lacks its lower half, the column of each entry.
    """
    table = reference_table(element, rule)
    rank = len(entries[0][0])

    def product(rs: Derivatives) -> Array:
        values = rule.weights[:, None]
        for r in rs:
            values = (values[:, :, None] * table[r][:, None]).reshape(len(values), -1)
        return values.sum(axis=0, keepdims=True) if summed else values

    parts = [np.sum([product(rs) for rs in entry], axis=0) for entry in entries]
    moments = None
    spread = None
    if rank == 2 and not summed:
        # The products are polynomials, so only the weight's moments up to their degree matter.
        degree = max(sum(element.degree - bool(r) for r in rs) for entry in entries for rs in entry)
        degree = max(degree, 0)
        kind = basix.PolynomialType.legendre
        points = np.ascontiguousarray(rule.positions[:, 1:])
        polynomials = basix.tabulate_polynomials(kind, element.cell_type, degree, points).T
        if polynomials.shape[1] < FEWER * len(polynomials):
            moments = np.linalg.qr(rule.weights[:, None] * polynomials)[0]
            parts = [moments.T @ part for part in parts]
    right = np.vstack(parts)
    if len(right) >= LONG and rank == 2 and all(entry[0][::-1] in entry for entry in entries):
        numbers = np.arange(right.shape[1]).reshape(table.shape[2], -1)
        upper, spread = np.unique(np.minimum(numbers, numbers.T).ravel(), return_inverse=True)
        right = np.ascontiguousarray(right[:, upper])
    return moments, right, spread
