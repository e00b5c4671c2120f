"""A sample on a large space: Galerkin's solution in the span of the earlier ones.

With e the error of that field and s the residual of a functional's dual in the same span, the
functional's error is s(e) to first order. So Σ |sᵢ eᵢ| bounds it, and the preconditioner gives e.
Only while that is too large does the solver iterate, and what it finds joins the span.
"""

from mpi4py import MPI

import numpy as np

from ..elements.sites import State
from ..parallel import total
from ..sparse_grid.polynomials import Array
from .system import System

ROUNDS = 6  # after which the sample is solved in full
MOST_DUALS = 4  # if more functionals fall short, improving the field alone is cheaper
BEYOND = 0.4  # of the error that would do: aiming lower serves the next samples too
NEAR = 10.0  # times the slack: a narrow miss. 5 and 15 saved about as many solves.
MARGIN = 2.0  # on the shortfall of the preconditioner's errors,
MEMORY = 0.9  # which is the largest seen, fading by this factor with each new one


def solution(system: System) -> Array:
    """A field that gives each functional to the run's slack. Collective over the mesh's ranks."""
    forms = system.discretisation
    subspace = forms.subspace
    slack = forms.context.precision.slack
    if subspace is None or forms.model.branches_on_solution:
        return system.primal()
    load = system.residual(system.boundary)
    duals_due = False
    for turn in range(ROUNDS):
        u = system.boundary + system.nearest(load)
        residual = system.residual(u)
        if (rough := forms.solver.error(system.scales, residual)) is None or not len(subspace):
            _improve(system, residual, np.sqrt(slack), None)
            continue
        error = MARGIN * subspace.shortfall * rough
        dual_residuals, first, rest = _errors(system, u, error)
        first = first / slack
        rest = max(rest, _share(system, error, u) ** 2) / slack
        if (excess := max(first.max(), rest)) <= 1:
            return u
        if not excess < np.inf:
            break
        if excess < NEAR and not turn:  # one more direction may do, and this one costs nothing
            subspace.add(rough)
            continue
        # The two errors count as a product, so they take turns, and each does half the digits.
        short = np.flatnonzero(first > 1)
        if duals_due and 0 < len(short) <= MOST_DUALS:
            for k in short:
                subspace.add(
                    system.iterated(dual_residuals[k], True, BEYOND / first[k], sure=False)
                )
        else:
            _improve(system, residual, excess ** (-1 if len(short) > MOST_DUALS else -0.5), rough)
        duals_due = not duals_due
    return system.primal()


def _improve(system: System, residual: Array, accuracy: float, rough: Array | None) -> None:
    """Add the error behind a residual to the span, and compare the ``rough`` one with it."""
    forms = system.discretisation
    subspace = system.discretisation.subspace
    assert subspace is not None
    step = system.iterated(residual, False, BEYOND * accuracy, sure=False)
    space = forms.space
    subspace.add(step)
    rough = forms.solver.error(system.scales, residual) if rough is None else rough
    if rough is not None:
        weights = np.abs(space.summed(residual)[: space.owned])
        found, judged = total(space.comm, np.abs([step, rough])[:, : space.owned] @ weights)
        subspace.shortfall = max(MEMORY * subspace.shortfall, found / (judged or np.inf), 1.0)


def _errors(system: System, u: Array, error: Array) -> tuple[Array, Array, float]:
    """The duals' residuals; each functional's error to first order; and the largest remainder.

    The errors are relative to the functionals' sizes if nothing in them cancelled.
    """
    forms = system.discretisation
    y = system.y
    space = forms.space
    owned = slice(forms.space.owned)
    with np.errstate(all="ignore"):
        slopes = np.array([form(State(y, u, space)) for form in forms.derivatives])
        residuals = slopes - [system.times(z, True) for z in system.nearest(slopes, transpose=True)]
        sums = [
            [np.abs(space.summed(load)[owned]) @ np.abs(field[owned]) for load in loads]
            for loads, field in ((residuals, error), (slopes, u))
        ]
        (first, sizes) = total(space.comm, np.array(sums))
        rest = np.zeros(len(slopes))
        if not forms.model.functionals_are_linear:
            here, there = (forms.functionals(y, field) for field in (u, u + error))
            rest = np.abs(there - here - total(space.comm, slopes @ error))
            sizes = np.maximum(sizes, np.abs(here))
        first, rest = (
            np.nan_to_num(np.where(own == 0, 0, own / sizes), nan=np.inf, posinf=np.inf)
            for own in (first, rest)
        )
    return residuals, first, float(rest.max())


def _share(system: System, error: Array, u: Array) -> float:
    """The largest error over the largest value. The field is a result too, if a rough one."""
    sizes = [np.abs(field).max(initial=0) for field in (error, u)]
    wrong, size = total(system.discretisation.space.comm, sizes, MPI.MAX)
    return float(wrong / size) if size else wrong and np.inf
