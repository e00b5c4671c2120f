"""The mean of a plain function: the default method's loop without its mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import ExhaustedError
from ..sparse_grid.laws import Law
from ..sparse_grid.polynomials import Array
from .axes import piecewise, start_grid
from .grid_control import GridControl
from .integrand import Branches, PlainFunction
from .random_points import latin_hypercube

ROUNDING = 1000 * np.finfo(float).eps  # of the largest value: as a run allows for its goal


@dataclass(frozen=True)
class Mean:
    """A mean, its estimated error, whether that met the tolerance, and the evaluations spent."""

    value: float
    error: float
    converged: bool
    solves: int


def mean(
    function: Callable[[Array], Array],
    laws: Sequence[Law],
    *,
    atol: float = 0.0,
    rtol: float = 0.0,
    branches: Branches | None = None,
    max_solves: int = 10_000,
) -> Mean:
    """The mean of a function of independent variables, to ``max(atol, rtol * abs(value))``.

    Args:
        function: As for ``PlainFunction``.
        laws: One for each variable.
        atol: The absolute tolerance.
        rtol: The relative one.
        branches: Its kinks and jumps; by default it is taken to be smooth.
        max_solves: No step is begun once this many points are solved.
    """
    branches = branches or Branches()
    integrand, grid = PlainFunction(function), start_grid(laws, branches)
    control, spare = GridControl(grid, branches), [latin_hypercube(grid, 0, 2)]
    while True:
        control.cover(grid, integrand)
        value = control.surpluses.mean(grid.indices)
        allowed = max(atol, rtol * abs(value))
        sizes = np.abs(integrand.outputs(grid.keys)[:, 0])
        # The largest value of a piecewise axis may lie far out in a tail, and have no weight.
        noise = ROUNDING * (np.abs(grid.weights) @ sizes if piecewise(grid) else sizes.max())
        found = control.measure(integrand, spare, allowed, noise)
        if found.trusted and found.error + noise <= allowed:
            control.check(integrand)
            found = control.measure(integrand, spare, allowed, noise)
        error = np.inf if found.vanishes else float(found.error + noise)
        converged = found.trusted and error <= allowed > 0
        if converged or (found.resolved and not found.error) or len(integrand) >= max_solves:
            return Mean(value, error, converged, len(integrand))
        try:
            grid = control.grown(found, integrand)
        except ExhaustedError:
            return Mean(value, error, False, len(integrand))
