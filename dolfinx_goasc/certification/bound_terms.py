"""The terms of the bound, and the half-width that they give."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array

ROUND_OFF = 1e-12  # of the centre, relative to the sum of its terms' sizes


class BoundTerms(NamedTuple):
    """The terms of the bound, as numbers or arrays. All between the first and last are squares.

    Attributes:
        centre: The corrected value plus (r, q) / 2.
        primal, dual: (r, r) and (q, q).
        load_oscillation, goal_oscillation: The remainders' dual norms, less their cell totals.
        load_imbalance, goal_imbalance: The dual norms of those totals.
        size: What the centre would be if nothing in it cancelled.
    """

    centre: Any
    primal: Any
    dual: Any
    load_oscillation: Any
    goal_oscillation: Any
    load_imbalance: Any
    goal_imbalance: Any
    size: Any


def half_width(terms: Array) -> float:
    """The bound on the distance from the centre, from the expectations of the ``BoundTerms``."""
    r, q, f_oscillation, g_oscillation, f_imbalance, g_imbalance = np.sqrt(terms[1:-1])
    f = f_oscillation + f_imbalance
    g = g_oscillation + g_imbalance
    return float(r * q / 2 + f * q + g * r + f * g + ROUND_OFF * terms[-1])


def widening(terms: Array, errors: Array) -> float:
    """What errors of at most these sizes in the terms add to the half-width."""
    return float(errors[0]) + half_width(terms + errors) - half_width(terms)
