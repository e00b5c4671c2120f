"""How far a sample's solver may stop short, on a large space or in Newton's method.

A slack is an error in each functional, relative to its size if nothing in it cancelled. It adds a
term to the bar.
"""

import math

from ...spatial.discretisation import STRICT

SHARE = 2.5e-2  # of the tolerance
FEW_POINTS = 40  # a larger grid gets less in proportion, since its margin adds up the errors
FIRST = 3e-4  # of rtol, before a plain mean knows its size
LOOSEST = 1e-4
AMPLIFIED = 2.0  # on the slack in the bar, since a grid has negative weights


def first(rtol: float) -> float:
    """The slack of a plain mean's first iteration."""
    return _confined(FIRST * rtol)


def bearable(allowed: float, sensitivity: float, grid_points: int) -> float:
    """The slack for a tolerance, if a slack of one would move the value by ``sensitivity``."""
    if not 0 < sensitivity < math.inf:
        return STRICT
    return _confined(SHARE * allowed / sensitivity / max(grid_points / FEW_POINTS, 1))


def error(slack: float, sensitivity: float) -> float:
    """The term in the bar. The strict slack counts as none, as a solver's usual tolerance does."""
    if slack <= STRICT:
        return 0.0
    return math.inf if math.isnan(sensitivity) else AMPLIFIED * slack * sensitivity


def _confined(slack: float) -> float:
    return float(min(max(STRICT, slack), LOOSEST))
