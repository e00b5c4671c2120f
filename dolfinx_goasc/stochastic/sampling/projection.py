"""A cheap function as a polynomial that is orthonormal under the laws."""

from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Array
from ...sparse_grid.basis import Basis
from ..sequences import TRAINING, Points, Sequences, joined
from .regression import fit
from .regressors import Variables
from .strata import Signals, Strata, of_tails

POINTS, POOL = 1024, 2**13  # at which it is fitted, and which look for the rare events


def projected(
    function: Callable[[Points], Array],
    solved: Sequence[tuple[Points, Array]],
    variables: Variables,
    sequences: Sequences,
    signals: Sequence[Signals],
    enough: float = 0.0,
) -> tuple[Basis, Array, float]:
    """A basis, the function's coefficients in it, and their root-mean-square error.

    That error is the largest on any of the ``solved`` sets of plain points and true values. The
    fit ends at the function's own error there, or at the share ``enough`` of their deviation.
    """

    def misfit(approximation: Callable[[Points], Array]) -> float:
        return max(float(np.sqrt(np.mean((approximation(p) - q) ** 2))) for p, q in solved)

    # Polynomials of high degree need points in the tails, where their squares have their mass.
    strata = Strata(sequences, [*signals, *of_tails(tuple(range(len(variables))))], pool=POOL)
    points = joined(list(strata.points([TRAINING], 0, POINTS, boosted=False)))
    points = points.taking(points.weights > 0)
    tables = variables.tables(points)
    scales = np.sqrt(points.weights)
    regression = fit(
        tables, function(points), scales, max(misfit(function), enough * solved[0][1].std())
    )
    basis = variables.basis(regression.terms)
    coefficients = regression.coefficients
    return basis, coefficients, misfit(lambda p: coefficients @ basis.at_reference(p.t, p.y))
