"""How far a sample's solver may stop short, on a large space or in Newton's method.

Its ``rtol`` is the error in each functional, relative to its size if nothing in it cancelled. That
adds a term to the bar.
"""

import math

from ..arrays import STRICT

SHARE = 2.5e-2  # of the tolerance
FEW_POINTS = 40  # a larger grid gets less in proportion, since its margin adds up the errors
FIRST = 3e-4  # of the goal's rtol, before a smooth mean knows its size
LOOSEST = 1e-4


def first_rtol(goal_rtol: float) -> float:
    """The solver's tolerance in a smooth mean's first iteration."""
    return _confined(FIRST * goal_rtol)


def rtol_for(allowed: float, sensitivity: float, grid_points: int) -> float:
    """The solver's tolerance, if one of 1 would move the value by ``sensitivity``."""
    if not 0 < sensitivity < math.inf:
        return STRICT
    return _confined(SHARE * allowed / sensitivity / max(grid_points / FEW_POINTS, 1))


def size(rtol: float, sensitivity: float) -> float:
    """The term in the bar. The strict tolerance counts as none, as a solver's usual one does."""
    if rtol <= STRICT:
        return 0.0
    return math.inf if math.isnan(sensitivity) else rtol * sensitivity


def _confined(rtol: float) -> float:
    return float(min(max(STRICT, rtol), LOOSEST))
