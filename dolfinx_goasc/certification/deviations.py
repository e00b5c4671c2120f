"""What the rules may overlook of the bound's terms, where the data are not resolved."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from .bernstein import is_polynomial
from .bound_terms import BoundTerms
from .composite_rule import CompositeRule
from .diffusion import DataFunction
from .enclosures import Enclosure, Enclosures
from .estimated_enclosures import EstimatedEnclosures
from .quadrature_block import QuadratureBlock
from .residuals import Residuals

DEVIATION_FACTOR = 2.0  # a deviation counts once in the integral, and once in the rule

Spread = Callable[[DataFunction], tuple[Any, Any]]
"""From a function to how far it may lie below and above its values at the points."""


def deviation_bound(residuals: Residuals, rule: CompositeRule, y: Array, weights: Array) -> Array:
    """Bounds on the errors of ``residuals.sums`` that no comparison of two rules can show."""
    errors = residuals.empty_sums(len(y))
    k_min = residuals.k_min(y)
    with np.errstate(all="ignore"):
        for rows, block, values in residuals.on_blocks(rule, y, weights):
            if block.rows.start == 0:  # one set of enclosures serves all blocks of a group
                enclosures = Enclosures(block.group, y[rows])
                functions = residuals.problem.functions(block.facet is not None)
                by_name = {
                    id(f): EstimatedEnclosures(enclosures)(f)
                    for _, f in functions
                    if not is_polynomial(f, block.group)
                }
            bounds = {key: Enclosure(*(a[block.rows] for a in b)) for key, b in by_name.items()}
            if any(b.deviation.any() or b.minority.any() for b in bounds.values()):
                least = k_min[block.cells, None, rows]
                sizes = block.weights.sum(axis=2)
                terms = _block_bound(residuals, block, y[rows], values, bounds, least)
                place = errors[0 if block.facet is None else 1 + block.facet, :, :, rows]
                np.add.at(place.swapaxes(0, 1), block.cells, (terms * sizes).swapaxes(0, 1))
    return errors


def _block_bound(
    residuals: Residuals,
    block: QuadratureBlock,
    y: Array,
    values: list[Array],
    bounds: dict[int, Enclosure],
    k_min: Array,
) -> Array:
    """The (terms, pieces, batch) bounds on the mean change of the integrands."""
    total = np.zeros((len(BoundTerms._fields), len(block.cells), len(y)))
    change = partial(_in_cells, k_min=k_min) if block.facet is None else _on_facets

    def add(factor: Any, limits: dict[int, Array]) -> None:
        def spread(function: DataFunction) -> tuple[Any, Any]:
            if id(function) not in limits:
                return 0.0, 0.0
            (low, high, _, _) = bounds[id(function)]
            value = block.data(function, y, {})
            most = limits[id(function)][:, None]
            return np.clip(value - low[:, None], 0, most), np.clip(high[:, None] - value, 0, most)

        if any(part.any() for part in limits.values()):
            for row, part in zip(total, change(residuals, block, y, values, spread), strict=True):
                row += factor * np.max(part, axis=1) if np.ndim(part) else 0

    add(DEVIATION_FACTOR, {key: b.deviation for key, b in bounds.items()})
    share = np.minimum(sum(b.minority for b in bounds.values()), 1)
    share = share + block.weight_of_slab(share)
    add(share, {key: np.where(b.minority > 0, b.high - b.low, 0) for key, b in bounds.items()})
    return total


def _in_cells(
    residuals: Residuals,
    block: QuadratureBlock,
    y: Array,
    values: list[Array],
    spread: Spread,
    k_min: Array,
) -> BoundTerms:
    """Bounds on the change of each integrand, if the data deviate."""
    problem = residuals.problem
    (u, z, s, t) = values
    k = block.data(problem.coefficient, y, {}) + np.zeros_like(u[:, 0])
    below, above = spread(problem.coefficient)
    # k_min is proven too, and is positive where the enclosure's lower end may not be.
    least = np.maximum(k - below, np.minimum(k_min, k))
    root = np.sqrt(k)
    low = np.sqrt(least)
    high = np.sqrt(k + above)
    by_root = np.maximum(high - root, root - low)
    by_inverse = np.maximum(1 / low - 1 / root, 1 / root - 1 / high)
    centre = np.maximum(below, above) * _norm(u[:, 1:]) * _norm(z[:, 1:])
    centre = centre + np.maximum(*spread(problem.goal.offset))
    scaled = []
    defects = []
    for data, field, flux, other in (problem.load, u, s, z), (problem.goal, z, t, u):
        vector = np.stack([block.data(part, y, {}) + 0 * k for part in data.vector], axis=1)
        by_vector = sum(np.maximum(*spread(part)) for part in data.vector)
        by_density = np.maximum(*spread(data.density))
        centre = centre + by_density * np.abs(other[:, 0]) + by_vector * _norm(other[:, 1:])
        # The residual over the root of k is (s - F) / √k + √k grad U.
        rest = flux[:, 1:] - vector
        moved = _norm(rest) * by_inverse + _norm(field[:, 1:]) * by_root + by_vector / low
        scaled.append((_norm(rest + k[:, None] * field[:, 1:]) / root, moved))
        defects.append((np.abs(block.data(data.density, y, {}) - flux[:, 0]), by_density))
    (r, q) = scaled
    (f, g) = defects
    squares = (_of_product(part, part) for part in (r, q, f, g))
    return BoundTerms(centre + _of_product(r, q) / 2, *squares, f[1], g[1], 0)  # type: ignore[call-arg]


def _on_facets(
    residuals: Residuals, block: QuadratureBlock, y: Array, values: list[Array], spread: Spread
) -> BoundTerms:
    problem = residuals.problem
    (u, z, _, _) = values
    f, g, offset = (
        np.maximum(*spread(part))
        for part in (problem.load.trace, problem.goal.trace, problem.goal.trace_offset)
    )
    centre = f * np.abs(z[:, 0]) + g * np.abs(u[:, 0]) + offset
    now = residuals.on_facets(block, y, *values)
    f, g = (residuals.neumann[block.cells, block.facet, None, None] * part for part in (f, g))
    pairs = (np.abs(now.load_imbalance), f), (np.abs(now.goal_imbalance), g)
    return BoundTerms(centre, 0, 0, *(_of_product(pair, pair) for pair in pairs), f, g, 0)  # type: ignore[call-arg]


def _of_product(a: tuple[Any, Any], b: tuple[Any, Any]) -> Any:
    """The most that a product changes, from each factor's size and change."""
    return a[1] * b[0] + (a[0] + a[1]) * b[1]


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("cikb,cikb->ckb", vectors, vectors))
