"""The mean of a plain function: the default method's loop without its mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import ExhaustedError
from ..sparse_grid.laws import Law
from ..sparse_grid.polynomials import Array
from .axes import piecewise, start_grid
from .choice import GRID, Choice
from .grid_rule import GridRule
from .integrand import Branches, PlainFunction
from .levels import PlainLevel
from .outline import Outline
from .random_points import latin_hypercube
from .sampling import Sampler

ROUNDING = 1000 * np.finfo(float).eps  # of the largest value: as a run allows for its goal
COST = 200.0  # microseconds that an evaluation is taken to cost, as a solve on a small mesh does

Function = Callable[[Array], Array]
Tolerance = Callable[[float], float]


@dataclass(frozen=True)
class Mean:
    """A mean, its estimated error, whether that met the tolerance, and by which rule."""

    value: float
    error: float
    converged: bool
    solves: int
    rule: str


def mean(
    function: Function,
    laws: Sequence[Law],
    *,
    atol: float = 0.0,
    rtol: float = 0.0,
    branches: Branches | None = None,
    outline: Outline | None = None,
    max_solves: int = 10_000,
    rule: str | None = None,
    seed: int = 0,
) -> Mean:
    """The mean of a function of independent variables, to ``max(atol, rtol * abs(value))``.

    Args:
        function: As for ``PlainFunction``.
        laws: One for each variable.
        atol: The absolute tolerance.
        rtol: The relative one.
        branches: Its kinks and jumps; by default it is taken to be smooth.
        outline: What else is known of it.
        max_solves: No step is begun once this many points are solved.
        rule: ``"sampling"`` leaves out the grid.
        seed: Of the samples.
    """

    def tolerance(value: float) -> float:
        return max(atol, rtol * abs(value))

    def functionals(y: Array) -> Array:
        outputs = integrand.evaluated(y)
        return outputs[:, 1:] if outputs.shape[1] > 1 else outputs

    integrand = PlainFunction(function)
    level = PlainLevel("plain", COST, functionals)
    choice = Choice()
    outline = outline or Outline()
    sampler = None
    branches = branches or Branches()
    grid = GridRule(start_grid(laws, branches), branches, outline)
    if rule not in (None, GRID):
        choice.give_up_grid()
    first = grid.grid
    while True:
        if (name := choice.rule) == GRID:
            value, error, trusted = _on_grid(grid, integrand, tolerance)
        else:
            if sampler is None:
                sampler = Sampler(first, outline, seed)
                sampler.find_resonances(integrand)
                sampler.choose([level], tolerance)
            found = sampler.measure()
            value = found.value
            error = found.error + ROUNDING * abs(found.value)
            trusted = found.trusted
        allowed = tolerance(value)
        solves = len(integrand) + len(level.ids)
        outcome = Mean(value, float(error), bool(trusted and error <= allowed > 0), solves, name)
        if outcome.converged or (trusted and not error) or solves >= max_solves:
            return outcome
        try:
            if sampler is None or name == GRID:
                grid.advance(integrand, choice, allowed, COST)
            else:
                choice.after_sampling(found.cost(allowed), allowed, COST)
                sampler.grow(found, allowed)
        except ExhaustedError:
            return outcome


def _on_grid(
    rule: GridRule, integrand: PlainFunction, tolerance: Tolerance
) -> tuple[float, float, bool]:
    """The value, its error, and whether that may end the run."""
    control = rule.control
    grid = rule.grid
    control.cover(grid, integrand)
    value = control.surpluses.mean(grid.indices)
    spare = [latin_hypercube(grid, 0, 2)]
    sizes = np.abs(integrand.outputs(grid.keys)[:, 0])
    # The largest value of a piecewise axis may lie far out in a tail, and have no weight.
    noise = ROUNDING * (np.abs(grid.weights) @ sizes if piecewise(grid) else sizes.max())
    rule.measure(integrand, spare, tolerance(value), noise)
    if rule.trusted and rule.error + noise <= tolerance(value):
        control.check(integrand)
        rule.measure(integrand, spare, tolerance(value), noise)
    return value, float(rule.error + noise), rule.trusted
