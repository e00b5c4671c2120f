"""The linear system of one sample, or of one step of Newton's method."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..assembly.stored import Matrices
from ..elements.sites import State
from ..errors import LAW_ADVICE, MEMORY_ADVICE, IllConditionedError, SolveError
from ..parallel import agreement, total
from ..sparse_grid.polynomials import Array
from . import conditioning
from .action import Action
from .failures import Failure, SolverError, raised
from .krylov import TIGHT
from .matrices import Scales
from .null_space import Bordered
from .solver import ACCURACY, Solver

if TYPE_CHECKING:
    from .discretisation import Discretisation


@dataclass(frozen=True, eq=False)
class System:
    """The problem at one point: operator, load, and the field of Dirichlet values.

    With ``terms``, the matrix is not assembled until a solver needs it. That is collective.
    A nonlinear problem is linearised ``around`` a field. On the way between two points, its
    operator is a ``mixture`` of theirs, with some weights.
    """

    discretisation: Discretisation
    y: Array
    terms: Matrices | None
    load: Array
    boundary: Array
    around: Array | None = None
    mixture: Sequence[tuple[float, Array]] = ()

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """This rank's share of the operator."""
        with agreement(self.discretisation.space.comm):
            matrix = self.discretisation.matrix(self.y, self.around)
        self.discretisation.require_finite("The operator", self.y, matrix.data)
        return matrix

    @cached_property
    def action(self) -> Action:
        """The operator without its matrix."""
        forms = self.discretisation
        points = self.mixture or [(1.0, self.y)]
        states = [(weight, State(y, self.around, forms.space)) for weight, y in points]
        return Action(forms.model, forms.space, forms.accuracy, states)

    @cached_property
    def diagonal(self) -> Array:
        """Its diagonal."""
        if self.terms is not None:
            return self.terms.diagonal(self.y)
        entries = self.matrix.data  # before the pattern, for which memory may run out on one rank
        return self.discretisation.operator.pattern.on_diagonal(entries)

    @cached_property
    def scales(self) -> Scales:
        """The sizes of the whole matrix."""
        return Scales(self.discretisation.space, self.diagonal)

    @cached_property
    def bordered(self) -> Bordered:
        """What a solve with a null space needs of this matrix."""
        return Bordered(self)

    def with_data(self, load: Array, boundary: Array) -> System:
        """The same operator, and all that is known of it, with another right-hand side."""
        other = copy(self)
        vars(other).update(load=load, boundary=boundary)
        return other

    def with_matrix(self, entries: Array) -> System:
        """A system that has no matrix yet, with these entries."""
        vars(self)["matrix"] = self.discretisation.operator.pattern.matrix(entries)
        return self

    def times(self, field: Array, transpose: bool = False) -> Array:
        """The load a(field, .), or a(., field). Not collective."""
        transpose &= not self.discretisation.operator.is_symmetric  # by rows it is faster
        if self.discretisation.is_matrix_free:
            return self.action(field, transpose)
        if self.terms is not None and "matrix" not in vars(self):
            return self.terms.times(self.y, field, transpose)
        return np.asarray((self.matrix.T if transpose else self.matrix) @ field)

    def residual(self, u: Array) -> Array:
        """The load L - a(u, .)."""
        return self.load - self.times(u) if u.any() else self.load

    def primal(self, guess: Array | None = None, accuracy: float = ACCURACY) -> Array:
        """The solution, found as a correction to ``guess``."""
        fixed = self.discretisation.constraints.fixed
        start = self.boundary if guess is None else np.where(fixed, self.boundary, guess)
        if (null := self.discretisation.null_space) is not None:
            start = null.orthogonal(start)
        return start + self.solve(self.residual(start), False, accuracy)

    def dual(self, u: Array) -> Array:
        """The solution of the transposed problem, loaded by the goal's derivative at ``u``."""
        return self.solve(self.discretisation.goal_derivative(self.y, u), transpose=True)

    def solve(self, load: Array, transpose: bool = False, accuracy: float = ACCURACY) -> Array:
        """The field with zero Dirichlet values that balances ``load``.

        An iteration starts from the earlier solutions, and stops at an error of this share.
        With a null space, the field is orthogonal to it, and a multiplier takes up any imbalance.
        """
        if self.discretisation.null_space is not None:
            return self.bordered(self, load, transpose, accuracy)
        if (subspace := self.discretisation.subspace) is None:
            return self.iterated(load, transpose, accuracy)
        guess = self.nearest(load, transpose)
        solution = self.iterated(load, transpose, accuracy, guess)
        step, size = total(
            self.discretisation.space.comm, np.abs([solution - guess, solution]).sum(axis=1)
        )
        if step > ACCURACY * size:
            subspace.add(solution - guess)
        return solution

    def nearest(self, loads: Array, transpose: bool = False) -> Array:
        """On a large space, the solutions for (..., dofs) loads in the span of the earlier ones."""
        assert self.discretisation.subspace is not None
        matrix = self.matrix if self.terms is None else None
        return self.discretisation.subspace.nearest(self.y, matrix, loads, transpose)

    def iterated(
        self,
        load: Array,
        transpose: bool,
        accuracy: float,
        guess: Array | None = None,
        sure: bool = True,
    ) -> Array:
        """As ``Solver.solve``, with refinement where rounding needs it, and failures explained."""
        with self._solver() as solver:

            def solve(load: Array, transpose: bool) -> Array:
                return solver.solve(load, transpose, TIGHT)

            x = solver.solve(load, transpose, accuracy, guess, sure)
            spoilt = solver.is_doubtful and conditioning.is_spoilt(self, solve, load, x, transpose)
            if spoilt or self.discretisation.is_matrix_free:
                return conditioning.refined(self, solve, load, x, transpose)
            return x

    def require_regular(self) -> None:
        """Raise ``SolveError`` if the operator is singular, beyond any null space that is named."""
        with self._solver() as solver:
            load = solver.random_load()
        self.iterated(load, False, TIGHT)

    @contextmanager
    def _solver(self) -> Iterator[Solver]:
        try:
            self.discretisation.solver.use(self.matrix, self.scales)
            yield self.discretisation.solver
        except SolverError as error:
            raise self._explained(*error.args) from None
        except PETSc.Error as error:
            raise self._explained(raised(error)) from None

    def _explained(self, failure: Failure) -> SolveError:
        forms = self.discretisation
        what = "The linear solver failed"
        advice = "Name another solver in petsc_options."
        if failure.memory:
            what = "Memory ran out in the linear solver"
            advice = MEMORY_ADVICE
        elif failure.singular:
            what = "The operator is singular to working precision"
            advice = (
                "A pure Neumann problem, a free rigid motion or the pressure of an enclosed flow "
                "needs a Dirichlet condition, or all of its directions in nullspace=. "
                + "Mixed elements must be a stable pair on simplices. "
                * (len(forms.space.parts) > 1)
                + f"If a coefficient vanishes or is huge there: {LAW_ADVICE}"
            )
        elif failure.ill_conditioned:
            what = "The operator is too ill-conditioned for double precision"
            advice = "Lower the ratio of its coefficients, or of the domain's length to its width."
        elif options := forms.context.petsc_options:
            advice = f"Correct petsc_options={dict(options)}, or leave them out."
        detail = f"With {forms.space.size_global:,} dofs, {failure.words}."
        error = forms.failure(what, self.y, f"{detail} {advice}")
        return IllConditionedError(*error.args) if failure.ill_conditioned else error
