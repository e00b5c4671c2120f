"""The richer solution of a linear problem. On a large space, the solvers stop early."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...elements.sites import State
from ...estimation.enrichment import STEP_RTOL, Dual, Enrichment, Step
from ...estimation.point_error import PointError
from ...linalg.solver import RTOL
from ...model.forms import Goal, outer
from ...parallel import total
from ...spatial.discretisation import Discretisation
from .reduced import MOST_DUALS

CORRECTED_RTOL = 0.04  # of the step, if the coarser duals then correct the functionals
ALGEBRAIC = 0.01  # of the indicators: if a solver may leave more in the goal, it goes further
# The coarser solution and duals, from which the step is measured, may be off by this share of it.
POLISH = 0.03
NEGLIGIBLE = (
    1e-6  # of the goal's magnitude: smaller indicators may be that error, so it must vanish
)


class LinearEnrichment(Enrichment):
    """It tightens its solvers' tolerances until the indicators stand clear of their errors."""

    def __init__(self, coarse: Discretisation, rich: Discretisation | None = None) -> None:
        super().__init__(coarse, rich)
        self._coarse_rtol = POLISH * np.sqrt(10 * NEGLIGIBLE)
        self._corrected_rtol = CORRECTED_RTOL
        self._coarse_duals: Array | None = None  # of the functionals, at the present point

    def __call__(self, y: Array, u: Array, goals: Sequence[Goal], rtol: float) -> list[PointError]:
        """The error of each goal at ``y``, where the coarser solution is u."""
        system = self.rich.system(y)
        while True:
            start, left = self._polished(y, u)
            step_rtol = STEP_RTOL if self._coarse_duals is None else self._corrected_rtol
            step = self._step(system, start, left, system.primal(self._embed(start), step_rtol))
            errors = [self._error(step, goal) for goal in goals]
            if not (self.rich.is_large and self._tightens(errors)):
                return errors

    def _polished(self, y: Array, u: Array) -> tuple[Array, Array]:
        """The coarser solution and its residual. If they are few, its duals are found too.

        On a large space a sample's field is only as good as its functionals need.
        """
        coarse = self.coarse
        if not coarse.space.is_lagrange:  # the field may be from an iteration, or an interpolant
            return u, self._left_of(coarse.system(y).residual(u))
        if not self.rich.is_large:
            return u, np.zeros_like(u)
        system = coarse.system(y)
        if coarse.is_large:
            u = system.primal(rtol=self._coarse_rtol)
        left = np.where(coarse.constraints.fixed, 0, system.residual(u))
        if len(coarse.derivatives) <= MOST_DUALS:
            duals = []
            for form in coarse.derivatives:
                load = np.nan_to_num(form(State(y, u, coarse.space)), posinf=0, neginf=0)
                # The dual of a compliance is a multiple of u, and should pass as it is.
                duals.append(self._embed(system.solve(load, True, 3 * self._coarse_rtol)))
            self._coarse_duals = np.array(duals)
        return u, left

    def _dual(self, step: Step, goal: Goal, derivative: Array, slopes: Array) -> Dual:
        """Start from the coarser duals, which also correct what the richer solver has left."""
        if self._coarse_duals is None:
            dual = super()._dual(step, goal, derivative, slopes)
            if not self.rich.solvers.choice.field_split:
                return dual
            left = step.system.residual(step.richer)
            return replace(dual, correction=self.rich.space.pair(left, dual.z))
        system = step.system
        space = self.rich.space
        guess = slopes @ self._coarse_duals
        left = system.residual(step.richer)
        load = derivative - system.times(guess, True)
        further = system.solve(load, True, 2 * self._corrected_rtol)
        z = guess + further
        residual = derivative - system.times(z, True)
        free_residual = np.where(self.rich.constraints.fixed, 0, residual)
        return Dual(
            z=z,
            residual=residual,
            functionals=step.functionals + total(space.comm, self._coarse_duals @ left),
            correction=space.pair(left, further),
            unexplained=float(free_residual @ (step.richer - step.embedded)),
            algebraic_error=self._algebraic_error(step, goal, left, residual, derivative),
        )

    def _algebraic_error(
        self, step: Step, goal: Goal, left: Array, dual_residual: Array, derivative: Array
    ) -> float:
        """What the solvers may leave in the richer goal, from the primal and dual residuals."""
        rich = self.rich.for_goal(goal)
        space = rich.space
        y = step.system.y
        error = step.system.rough_error(left)
        if error is None:
            return 0.0
        size = total(space.comm, np.abs(space.summed(dual_residual) * error)[: space.owned].sum())
        if not rich.model.goal_is_linear:
            here = outer(goal.outer, y, rich.functionals(y, step.richer, goal.used))
            there = outer(goal.outer, y, rich.functionals(y, step.richer + error, goal.used))
            size += abs(there - here - space.pair(derivative, error))
        return float(size)

    def _tightens(self, errors: list[PointError]) -> bool:
        """Suit the solvers' tolerances to these errors. Say whether they were too loose."""
        sizes = total(self.vertices.comm, [error.indicators.sum() for error in errors])
        pairs = list(zip(sizes, errors, strict=True))
        is_spoilt = any(e.algebraic_error > max(ALGEBRAIC * size, e.noise) for size, e in pairs)
        if is_spoilt and self._corrected_rtol > STEP_RTOL / 100:
            self._corrected_rtol /= 10
            return True
        share = min(size / error.magnitude if size else 0 for size, error in pairs)
        used = self._coarse_rtol
        self._coarse_rtol = POLISH * np.sqrt(min(share, 1e-2)) if share > NEGLIGIBLE else RTOL
        return bool(self.coarse.is_large and used > 4 * self._coarse_rtol)
