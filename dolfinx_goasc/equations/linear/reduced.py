"""A sample on a large space: Galerkin's solution in the span of the earlier ones.

With e the error of that field and s the residual of a functional's dual in the same span, the
functional's error is s(e) to first order. So Σ |sᵢ eᵢ| bounds it, and the preconditioner gives e.
Only while that is too large does the solver iterate, and what it finds joins the span.
"""

from mpi4py import MPI

import numpy as np

from ...arrays import Array
from ...elements.sites import State
from ...parallel import total
from ...spatial.subspace import Subspace
from ...spatial.system import System

ROUNDS = 6  # after which the sample is solved in full
MOST_DUALS = 4  # if more functionals fall short, improving the field alone is cheaper
AIM = 0.4  # of the error that would do: aiming lower serves the next samples too
NEAR = 10.0  # times the tolerance: a narrow miss. 5 and 15 saved about as many solves.
MARGIN = 2.0  # on the shortfall of the preconditioner's errors,
MEMORY = 0.9  # which is the largest seen, fading by this factor with each new one


def solution(system: System, rtol: float) -> Array:
    """A field that gives each functional to ``rtol``. Collective over the mesh's ranks."""
    subspace = system.solvers.subspace()
    if subspace is None or system.forms.model.branches_on_solution:
        return system.primal()
    load = system.residual(system.boundary)
    duals_due = False
    for turn in range(ROUNDS):
        u = system.boundary + system.nearest(load)
        residual = system.residual(u)
        rough = system.rough_error(residual)
        if rough is None or not len(subspace):
            _improve(system, subspace, residual, np.sqrt(rtol), None)
            continue
        error = MARGIN * subspace.shortfall * rough
        dual_residuals, first_order, remainder = _errors(system, u, error)
        first_order = first_order / rtol
        remainder = max(remainder, _share(system, error, u) ** 2) / rtol
        excess = max(first_order.max(), remainder)
        if excess <= 1:
            return u
        if not excess < np.inf:
            break
        if excess < NEAR and not turn:  # one more direction may do, and this one costs nothing
            subspace.add(rough)
            continue
        # The two errors count as a product, so they take turns, and each does half the digits.
        short = np.flatnonzero(first_order > 1)
        if duals_due and 0 < len(short) <= MOST_DUALS:
            for k in short:
                step = system.iterated(dual_residuals[k], True, AIM / first_order[k], sure=False)
                subspace.add(step)
        else:
            reduction = excess ** (-1 if len(short) > MOST_DUALS else -0.5)
            _improve(system, subspace, residual, reduction, rough)
        duals_due = not duals_due
    return system.primal()


def _improve(
    system: System, subspace: Subspace, residual: Array, reduction: float, rough: Array | None
) -> None:
    """Add the error behind a residual to the span, and compare the ``rough`` one with it."""
    space = system.forms.space
    step = system.iterated(residual, False, AIM * reduction, sure=False)
    subspace.add(step)
    rough = system.rough_error(residual) if rough is None else rough
    if rough is not None:
        weights = np.abs(space.summed(residual)[: space.owned])
        true, guessed = total(space.comm, np.abs([step, rough])[:, : space.owned] @ weights)
        subspace.shortfall = max(MEMORY * subspace.shortfall, true / (guessed or np.inf), 1.0)


def _errors(system: System, u: Array, error: Array) -> tuple[Array, Array, float]:
    """The duals' residuals; each functional's error to first order; and the largest remainder.

    The errors are relative to the functionals' sizes if nothing in them cancelled.
    """
    forms = system.forms
    space = forms.space
    y = system.y

    def uncancelled(loads: Array, field: Array) -> list[Array]:
        owned = slice(space.owned)
        return [np.abs(space.summed(load)[owned]) @ np.abs(field[owned]) for load in loads]

    with np.errstate(all="ignore"):
        slopes = np.array([form(State(y, u, space)) for form in forms.derivatives])
        residuals = slopes - [system.times(z, True) for z in system.nearest(slopes, transpose=True)]
        sums = np.array([uncancelled(residuals, error), uncancelled(slopes, u)])
        first_order, sizes = total(space.comm, sums)
        remainders = np.zeros(len(slopes))
        if not forms.model.functionals_are_linear:
            here = forms.functionals(y, u)
            there = forms.functionals(y, u + error)
            remainders = np.abs(there - here - total(space.comm, slopes @ error))
            sizes = np.maximum(sizes, np.abs(here))
        return residuals, _relative(first_order, sizes), float(_relative(remainders, sizes).max())


def _relative(errors: Array, sizes: Array) -> Array:
    return np.nan_to_num(np.where(errors == 0, 0, errors / sizes), nan=np.inf, posinf=np.inf)


def _share(system: System, error: Array, u: Array) -> float:
    """The largest error over the largest value. The field is a result too, if a rough one."""
    sizes = [np.abs(field).max(initial=0) for field in (error, u)]
    wrong, size = total(system.forms.space.comm, sizes, MPI.MAX)
    if size:
        return float(wrong / size)
    return np.inf if wrong else 0.0
