"""A test of the grid where the goal's mass lies: on the peaks that it has, and at resonances.

A variable that does nothing at the centre may do much on a peak, as a damping does. So the goal is
solved there with all variables moved. A misfit that the margin does not explain counts in full.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .. import resonances
from ..integrand import Integrand
from ..lines import Line
from ..outline import Features
from . import mass
from .control import CHECKS, ParameterError
from .margin import MISFIT
from .random_points import RandomPoints, evaluate

NODES = 5  # a peak with fewer of the grid's points on it has not been resolved


@dataclass(frozen=True, eq=False)
class MassError:
    """What the grid misses where the mass lies.

    Attributes:
        error: Its effect on the mean.
        worst: The point that adds most to it.
        line, values: For a resonance in one variable that has too few nodes, the line on which it
            was found, and that variable's values at the solved points.
        is_oblique: Whether such a resonance lies across several variables, so that no axis suits.
    """

    error: float = 0.0
    worst: RandomPoints | None = None
    line: Line | None = None
    values: Array | None = None
    is_oblique: bool = False


def at_the_peaks(grid: ParameterError, integrand: Integrand, seed: int, fitted: bool) -> MassError:
    """Check where the interpolant deviates from its mean, if the check points would miss that.

    An axis is only ``fitted`` to a goal with some local feature, so that is always checked.
    A misfit that the margin explains is in the grid's error already.
    """
    if len(grid.full.axes) < 2:
        return MassError()
    pool = mass.pool_between_nodes(grid.full, seed)
    deviations = evaluate(grid.full.basis, grid.coefficients[:, 0], pool) - grid.coefficients[0, 0]
    if not (deviations.any() and (fitted or mass.kurtosis(pool, deviations) > CHECKS)):
        return MassError()
    sizes = np.abs(deviations) / (pool.weights @ np.abs(deviations))
    sizes += sizes**2 / (pool.weights @ sizes**2)
    points = mass.in_proportion(pool, sizes, CHECKS, beside=CHECKS)
    misfits = _weighted_misfits(grid, points, points.solve(integrand))
    return _of_misfits(points, misfits) if misfits.sum() > grid.margin_norm else MassError()


def at_resonances(grid: ParameterError, integrand: Integrand, wavenumber: Features) -> MassError:
    """Check on each resonance that a scan finds."""
    scan = resonances.scan([axis.law for axis in grid.full.axes], wavenumber, integrand)
    bands = scan.in_bands(scan.points.y)
    if not (on_band := bands.any(axis=0)).any():
        return MassError()
    inside = scan.points.taking(on_band)
    points = RandomPoints(list(map(resonances.key, inside.y)), inside.y, inside.t, inside.weights)
    sizes = _weighted_misfits(grid, points, scan.goals[on_band])
    misfit = _of_misfits(points, sizes)
    distinct = np.unique(wavenumber.function(grid.full.points.T), return_index=True)[1]
    nodes = scan.in_bands(grid.full.points[distinct]).sum(axis=1)
    if nodes[np.argmax(bands[:, on_band] @ sizes)] >= NODES:
        return misfit
    if len(wavenumber.variables) > 1:
        return MassError(error=misfit.error, is_oblique=True)
    (m,) = wavenumber.variables
    line = Line(m, scan.points.y[0], grid.full.centre)
    return MassError(error=misfit.error, line=line, values=np.unique(scan.points.y[:, m]))


def _weighted_misfits(grid: ParameterError, points: RandomPoints, goals: Array) -> Array:
    misfits = goals - evaluate(grid.full.basis, grid.coefficients[:, 0], points)
    return np.asarray(points.weights * np.abs(misfits))


def _of_misfits(points: RandomPoints, sizes: Array) -> MassError:
    return MassError(error=MISFIT * float(sizes.sum()), worst=points.taking([int(sizes.argmax())]))
