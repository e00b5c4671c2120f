"""The mean of a plain function: the default method's loop without its mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import ExhaustedError
from ..sparse_grid.grid import first_grid
from ..sparse_grid.laws import Law
from ..sparse_grid.polynomials import Array
from .choice import GRID, Choice
from .grid_control import NODES, GridControl
from .integrand import Branches, PlainFunction
from .levels import Level
from .outline import Outline
from .random_points import latin_hypercube
from .rare_check import BLIND, unseen_error
from .sampling import Sampler
from .sequences import Points, Sequences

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

    choice, outline = Choice(), outline or Outline()
    grid = _OnGrid(function, laws, branches or Branches(), outline, choice, seed)
    samples = _OnSamples(function, laws, grid.rough, outline, choice, seed)
    if rule not in (None, GRID):
        choice.give_up_grid()
    while True:
        own, name = grid if choice.rule == GRID else samples, choice.rule
        value, error, trusted = own.estimate(tolerance)
        converged, solves = trusted and error <= tolerance(value) > 0, grid.solves + samples.solves
        try:
            if not (converged or not error or solves >= max_solves):
                own.advance(tolerance(value))
                continue
        except ExhaustedError:
            pass
        return Mean(value, error, converged, solves, name)


class _OnGrid:
    def __init__(
        self,
        function: Function,
        laws: Sequence[Law],
        branches: Branches,
        outline: Outline,
        choice: Choice,
        seed: int,
    ) -> None:
        self._integrand, self._grid = PlainFunction(function), first_grid(laws, NODES)
        self._control, self.rough = GridControl(self._grid, branches), branches.rough
        self._outline, self._choice, self._sequences = outline, choice, Sequences(laws, seed)
        self._spare = [latin_hypercube(self._grid, 0, 2)]

    @property
    def solves(self) -> int:
        return len(self._integrand)

    def estimate(self, tolerance: Tolerance) -> tuple[float, float, bool]:
        control, grid, integrand = self._control, self._grid, self._integrand
        control.cover(grid, integrand)
        value, unseen = control.surpluses.mean(grid.indices), 0.0
        noise = ROUNDING * np.abs(integrand.outputs(grid.keys)[:, 0]).max()
        found = control.measure(integrand, self._spare, tolerance(value), noise)
        if found.trusted and found.error + noise <= tolerance(value):
            control.check(integrand)
            found = control.measure(integrand, self._spare, tolerance(value), noise)
            fit = found.full, found.coefficients
            unseen = unseen_error(self._sequences, self._outline, *fit, integrand)
        self._found, self._blind = found, found.vanishes or unseen > BLIND * found.error
        self._error = np.inf if found.vanishes else float(max(found.error, unseen) + noise)
        return value, self._error, found.trusted

    def advance(self, target: float) -> None:
        found, choice = self._found, self._choice
        choice.after_grid(self.solves, self._error, found.misfit, target, self.rough, COST)
        try:
            if self._blind:
                choice.give_up_grid()
            elif choice.rule == GRID:
                self._grid = self._control.grown(found, self._integrand)
        except ExhaustedError:
            choice.give_up_grid()


class _OnSamples:
    def __init__(
        self,
        function: Function,
        laws: Sequence[Law],
        rough: bool,
        outline: Outline,
        choice: Choice,
        seed: int,
    ) -> None:
        def functionals(points: Points) -> Array:
            outputs = PlainFunction(function).evaluated(points.y)
            return outputs[:, 1:] if outputs.shape[1] > 1 else outputs

        self._level, self._rough, self._choice = Level("plain", COST, functionals), rough, choice
        self._arguments = laws, outline, seed

    @property
    def solves(self) -> int:
        return len(self._level.ids)

    def estimate(self, tolerance: Tolerance) -> tuple[float, float, bool]:
        if not self.solves:
            self._sampler = Sampler(*self._arguments)
            self._sampler.choose([self._level], tolerance)
        self._found = found = self._sampler.measure()
        return found.value, found.error + ROUNDING * abs(found.value), found.trusted

    def advance(self, target: float) -> None:
        self._choice.after_sampling(self._found.cost(target), target, self._rough, COST)
        if self._choice.rule != GRID:
            self._sampler.grow(self._found, target)
