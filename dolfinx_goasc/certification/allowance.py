"""What the rules may overlook of the bound's terms, given the survey's deviations of the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..sparse_grid.polynomials import Array
from .blocks import Block
from .cover import Cover
from .diffusion import Field
from .residuals import Residuals, Terms
from .survey import Enclosure, Survey, is_polynomial

GAP = 2.0  # a deviation counts once in the integral, and once in the rule

Deviation = Callable[[Field], tuple[Any, Any]]
"""From a field to how far it may lie below and above its values at the points."""


def allowance(residuals: Residuals, cover: Cover, y: Array, weights: Array) -> Array:
    """Bounds on the errors of ``residuals.sums`` that no comparison of two rules can show."""
    errors, floor = residuals.empty_sums(len(y)), residuals.floor(y)
    with np.errstate(all="ignore"):
        for rows, block, values in residuals.on_blocks(cover, y, weights):
            if block.rows.start == 0:  # one survey serves all blocks of a group
                survey, fields = (
                    Survey(block.group, y[rows]),
                    residuals.problem.fields(block.facet is not None),
                )
                found = {
                    id(f): survey.estimated(f)
                    for _, f in fields
                    if not is_polynomial(f, block.group)
                }
            bounds = {key: Enclosure(*(a[block.rows] for a in b)) for key, b in found.items()}
            if any(b.gap.any() or b.share.any() for b in bounds.values()):
                least, sizes = floor[block.cells, None, rows], block.weights.sum(axis=2)
                terms = _overlooked(residuals, block, y[rows], values, bounds, least)
                place = errors[0 if block.facet is None else 1 + block.facet, :, :, rows]
                np.add.at(place.swapaxes(0, 1), block.cells, (terms * sizes).swapaxes(0, 1))
    return errors


def _overlooked(
    residuals: Residuals,
    block: Block,
    y: Array,
    values: list[Array],
    bounds: dict[int, Enclosure],
    floor: Array,
) -> Array:
    """The (terms, pieces, batch) bounds on the mean change of the integrands."""
    total = np.zeros((len(Terms._fields), len(block.cells), len(y)))
    change = partial(_in_cells, floor=floor) if block.facet is None else _on_facets

    def add(factor: Any, reach: dict[int, Array]) -> None:
        def deviation(field: Field) -> tuple[Any, Any]:
            if id(field) not in reach:
                return 0.0, 0.0
            (low, high, _, _), value = bounds[id(field)], block.data(field, y, {})
            most = reach[id(field)][:, None]
            return np.clip(value - low[:, None], 0, most), np.clip(high[:, None] - value, 0, most)

        if any(part.any() for part in reach.values()):
            for row, part in zip(
                total, change(residuals, block, y, values, deviation), strict=True
            ):
                row += factor * np.max(part, axis=1) if np.ndim(part) else 0

    add(GAP, {key: b.gap for key, b in bounds.items()})
    share = np.minimum(sum(b.share for b in bounds.values()), 1)
    share = share + block.weight_of_slab(share)
    add(share, {key: np.where(b.share > 0, b.high - b.low, 0) for key, b in bounds.items()})
    return total


def _in_cells(
    residuals: Residuals,
    block: Block,
    y: Array,
    values: list[Array],
    deviation: Deviation,
    floor: Array,
) -> Terms:
    """Bounds on the change of each integrand, if the data deviate."""
    problem, (u, z, s, t) = residuals.problem, values
    k = block.data(problem.coefficient, y, {}) + np.zeros_like(u[:, 0])
    below, above = deviation(problem.coefficient)
    # The floor is proven too, and is positive where the survey's bound may not be.
    least = np.maximum(k - below, np.minimum(floor, k))
    root, low, high = np.sqrt(k), np.sqrt(least), np.sqrt(k + above)
    by_root, by_inverse = (
        np.maximum(high - root, root - low),
        np.maximum(1 / low - 1 / root, 1 / root - 1 / high),
    )
    centre = np.maximum(below, above) * _norm(u[:, 1:]) * _norm(z[:, 1:])
    centre = centre + np.maximum(*deviation(problem.goal.offset))
    scaled, left = [], []
    for data, own, flux, other in (problem.load, u, s, z), (problem.goal, z, t, u):
        vector = np.stack([block.data(part, y, {}) + 0 * k for part in data.vector], axis=1)
        by_vector = sum(np.maximum(*deviation(part)) for part in data.vector)
        by_density = np.maximum(*deviation(data.density))
        centre = centre + by_density * np.abs(other[:, 0]) + by_vector * _norm(other[:, 1:])
        # The residual over the root of k is (s - F) / √k + √k grad U.
        rest = flux[:, 1:] - vector
        moved = _norm(rest) * by_inverse + _norm(own[:, 1:]) * by_root + by_vector / low
        scaled.append((_norm(rest + k[:, None] * own[:, 1:]) / root, moved))
        left.append((np.abs(block.data(data.density, y, {}) - flux[:, 0]), by_density))
    (r, q), (f, g) = scaled, left
    squares = (_of_product(part, part) for part in (r, q, f, g))
    return Terms(centre + _of_product(r, q) / 2, *squares, f[1], g[1], 0)  # type: ignore[call-arg]


def _on_facets(
    residuals: Residuals, block: Block, y: Array, values: list[Array], deviation: Deviation
) -> Terms:
    problem, (u, z, _, _) = residuals.problem, values
    f, g, offset = (
        np.maximum(*deviation(part))
        for part in (problem.load.trace, problem.goal.trace, problem.goal.trace_offset)
    )
    centre, now = (
        f * np.abs(z[:, 0]) + g * np.abs(u[:, 0]) + offset,
        residuals.on_facets(block, y, *values),
    )
    f, g = (residuals.neumann[block.cells, block.facet, None, None] * part for part in (f, g))
    pairs = (np.abs(now.load_imbalance), f), (np.abs(now.goal_imbalance), g)
    return Terms(centre, 0, 0, *(_of_product(pair, pair) for pair in pairs), f, g, 0)  # type: ignore[call-arg]


def _of_product(a: tuple[Any, Any], b: tuple[Any, Any]) -> Any:
    """The most that a product changes, from each factor's size and change."""
    return a[1] * b[0] + (a[0] + a[1]) * b[1]


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("cikb,cikb->ckb", vectors, vectors))
