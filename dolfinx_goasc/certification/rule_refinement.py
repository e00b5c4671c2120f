"""Quadrature in space, refined cell by cell until its error is a small part of the half-width."""

import numpy as np

from ..arrays import Array
from ..meshes.level import Level
from ..parallel import total
from ..topology import anywhere
from .bound_terms import BoundTerms, half_width, widening
from .composite_rule import EXTRA_DEGREES, CompositeRule
from .deviations import deviation_bound
from .equilibration import equilibrated_fluxes
from .refusal import refusal
from .residuals import Residuals, batches
from .sobol_points import WeightedPoints
from .subdivision import Subdivision

TOLERANCE = 0.05  # the error, as a share of the half-width, at which the degrees stop rising
DEVIATION_TOLERANCE = 0.25  # the same for the deviation bound, a worst case that is seldom near
MAX_PIECES = {2: 2500, 3: 600}  # by dimension: the most into which a cell is bisected
GROWTH = 2, 16  # the least and the greatest factor on a cell's pieces in one round
MAX_ROUNDS = 10
SAFETY = 2.0  # the finer rule is used, and its error is taken as this many times the last change
CONVERGING = 0.25  # an error above the tolerance must have fallen to this share of its largest
VACUOUS = 10.0  # a deviation bound this many times the goal's size and the half-width says nothing
MAX_POINTS = 2_000_000  # per rank, beyond which no rule is refined


def refine_rule(
    residuals: Residuals, pilot: WeightedPoints, typical: Array
) -> tuple[CompositeRule, Array]:
    """A rule, and the estimated errors of the terms on it. Collective over the run's ranks.

    The rule suits the ``typical`` parameters and is judged at the ``pilot``'s, which are others.
    It leaves ``residuals`` with fluxes that balance the data under that rule.
    """
    level = residuals.space.level
    degree = residuals.cells.degree
    rule_indices = np.zeros(level.owned, dtype=int)
    max_pieces = np.ones(level.owned, dtype=int)
    top = len(EXTRA_DEGREES[level.dim]) - 1
    history = []
    for _ in range(MAX_ROUNDS):
        subdivision = Subdivision(residuals.problem, level, max_pieces, typical)
        coarse, fine = (
            CompositeRule(subdivision, degree, rule_indices + step) for step in range(2)
        )
        residuals.fluxes = equilibrated_fluxes(residuals, fine)
        by_cell = _compare(residuals, coarse, fine, pilot)
        terms, change, deviations = total(level.comm, by_cell.sum(axis=2))
        history.append(widening(terms, change))
        # Each error has its own remedy: pieces for what is hidden, and degrees for the rest.
        excess = widening(terms, deviations) / (DEVIATION_TOLERANCE * half_width(terms) or np.inf)
        split = _marked(terms, deviations, by_cell[2], DEVIATION_TOLERANCE, level)
        split &= max_pieces < MAX_PIECES[level.dim]
        raised = _marked(terms, change, by_cell[1], TOLERANCE, level)
        raised &= (rule_indices + 1 < top) & ~split
        full = anywhere(level.mesh, fine.size(pilot.y[0]) > MAX_POINTS)
        if full or not anywhere(level.mesh, split | raised):
            break
        # Along a curve in the plane, the deviation bound falls as the square of the piece count.
        growth = np.clip(1.2 * excess ** (level.dim / 4), *GROWTH)
        grown = np.minimum(np.maximum(max_pieces, 2) * growth, MAX_PIECES[level.dim]).astype(int)
        rule_indices = rule_indices + raised
        max_pieces = np.where(split, grown, max_pieces)
    if widening(terms, deviations) > VACUOUS * (BoundTerms(*terms).size + half_width(terms)):
        raise refusal(
            "the coefficient, the load or the goal has a feature that is too narrow to integrate. "
            "Refine the first mesh there."
        )
    # A change that the deviation bound explains is no sign of a singularity.
    expected = CONVERGING * max(history), TOLERANCE * half_width(terms), widening(terms, deviations)
    converging = history[-1] <= max(expected)
    if not (converging or (full and history[-1] <= half_width(terms))):
        raise refusal(
            "the integrals over the cells do not settle. The coefficient, the load or the goal "
            "is singular, or varies far faster than the mesh. Solve to a tighter tolerance."
        )
    return fine, change + deviations


def _marked(terms: Array, errors: Array, by_cell: Array, share: float, level: Level) -> np.ndarray:
    """The cells that hold much of the errors, if these exceed a share of the half-width."""
    allowed = share * half_width(terms)
    matters = [widening(terms, one) > allowed / len(terms) for one in np.diag(errors)]
    large = by_cell > errors[:, None] / (2 * level.cell_count)
    return large[matters].any(axis=0) & (widening(terms, errors) > allowed)


def _compare(
    residuals: Residuals, coarse: CompositeRule, fine: CompositeRule, pilot: WeightedPoints
) -> Array:
    """Rough (terms, cells) expectations: of the terms, their errors, and the deviation bound."""
    lagrange = residuals.lagrange(pilot.y)
    weights = pilot.weights / pilot.weights.sum()

    def task(rows: slice) -> Array:
        y = pilot.y[rows]
        basis = lagrange[:, rows]
        sums = residuals.sums(fine, y, basis)
        old, new = (residuals.by_cell(part, y) for part in (residuals.sums(coarse, y, basis), sums))
        # The dual norms grow with each sum, once a cell's totals over its places are made positive.
        sums[0, 5:7] = np.abs(sums[:, 5:7].sum(axis=0))
        sums[1:, 5:7] = 0
        worst = residuals.by_cell(sums + deviation_bound(residuals, fine, y, basis), y)
        return np.array([new, SAFETY * np.abs(new - old), np.abs(worst - new)]) @ weights[rows]

    return np.sum(residuals.layout.map(task, batches(len(weights))), axis=0)
