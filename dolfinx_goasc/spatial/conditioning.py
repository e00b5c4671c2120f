"""Tells an ill-conditioned operator from a singular one, and solves with it accurately.

The entries of the matrix A are rounded. That can change the solution x of A x = b by a share of
about ε |z|ᵀ|A| |x| / |zᵀb|, where Aᵀz = b. No scaling of the unknowns changes this figure. If it
nears one, the matrix cannot show whether the operator is singular, but the ``Action`` still can.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from ..assembly.pattern import absolute_product
from ..elements.space import Space
from ..parallel import total
from ..sparse_grid.polynomials import Array
from .action import has_action
from .failures import Failure, SolverError
from .solver import ACCURACY, EPSILON

if TYPE_CHECKING:
    from .system import System

DOUBTFUL = 0.5  # of that share: singular matrices measured 1.9 and more
PURIFICATIONS = 2
IMPURE = 1e-10  # of the matrix's rounding error: the energy that a computed null vector may keep
MOST_STEPS = 30  # of refinement; a step or two go to each mode that rounding has spoilt
PATIENCE = 4  # steps without a smaller correction, after which only rounding error is left
UNSOLVED = 1e-2  # of the solution: if a larger correction is left, the solve has failed

Solve = Callable[[Array, bool], Array]  # from a load, and whether to transpose


def is_spoilt(system: System, solve: Solve, load: Array, x: Array, transpose: bool) -> bool:
    """Whether rounding may have changed the matrix's weakest mode by half. Collective.

    ``x`` solves for ``load`` with a large residual. The correction for that residual is the
    weakest mode. If it is as large as x, the factors have spoilt the mode. They do so to a constant
    pressure, on whose rows the matrix itself has no entries to round.

    Raises:
        SolverError: If the operator is singular.
    """
    space = system.discretisation.space
    matrix = system.matrix
    residual = load - (matrix.T if transpose else matrix) @ x
    right = solve(residual, False)
    left = right if system.discretisation.operator.is_symmetric else solve(residual, True)
    of_matrix = EPSILON * space.pair(absolute_product(matrix, right), np.abs(left))
    converges = _size(space, left if transpose else right) < DOUBTFUL * _size(space, x)
    if converges and of_matrix < DOUBTFUL * abs(space.pair(residual, left)):
        return False
    if has_action(system.discretisation.model):
        # Take out the other modes, which the matrix's rounding has mixed in.
        for _ in range(PURIFICATIONS):
            right = right - solve(system.action(right), False)
            left = left - solve(system.action(left, True), True)
        energy = space.pair(system.action(right), left)
        if abs(energy) > system.action.rounding_error(right, left) + IMPURE * of_matrix:
            return True
    words = "it takes a field that is not zero to mere rounding error"
    raise SolverError(Failure(words, singular=True))


def refined(system: System, solve: Solve, load: Array, x: Array, transpose: bool) -> Array:
    """Correct a solution by the action's residuals, until only their rounding is left. Collective.

    Where the corrections fall slowly, Galerkin's method in their span finds the modes that the
    matrix has wrong.

    Raises:
        SolverError: If the corrections stay large.
    """
    space = system.discretisation.space
    size = partial(_size, space)
    directions = []
    images = []
    sizes = [size(x)]
    while len(sizes) <= MOST_STEPS and np.argmin(sizes) >= len(sizes) - PATIENCE:
        residual = load - system.action(x, transpose)
        step = solve(residual, transpose)
        sizes.append(size(step))
        if sizes[-1] <= ACCURACY * size(x):
            return x + step
        if sizes[-1] < sizes[-2] / 10:
            x = x + step
            continue
        directions.append(step / sizes[-1])
        images.append(system.action(directions[-1], transpose))
        products = total(space.comm, np.array(directions) @ np.array([*images, residual]).T)
        x = x + np.linalg.lstsq(products[:, :-1], products[:, -1], 1e-10)[0] @ directions
    if not (left := sizes[-1] / size(x)) < UNSOLVED:
        words = f"iterative refinement left corrections of {left:.1g} times the solution"
        raise SolverError(Failure(words, ill_conditioned=True))
    system.discretisation.unrefined = max(system.discretisation.unrefined, left)
    return x


def _size(space: Space, field: Array) -> float:
    """A field's largest absolute value. Collective."""
    return float(total(space.comm, np.abs(field).max(initial=0), MPI.MAX))
