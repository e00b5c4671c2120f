"""The linear system of one sample, or of one step of Newton's method."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Array
from ..assembly.stored import Matrices
from ..elements.sites import State
from ..errors import LAW_ADVICE, MEMORY_ADVICE, IllConditionedError, SolveError
from ..linalg.conditioning import Conditioning
from ..linalg.failures import Failure, SolverError, raised
from ..linalg.krylov import TIGHT
from ..linalg.matrices import Scales
from ..linalg.null_space import Bordered
from ..linalg.saddle_points import SaddleSolver
from ..linalg.solver import RTOL, Solver
from ..model.model import Model
from ..parallel import agreement, total
from .action import Action, has_action
from .forms import Forms, failure_at
from .solvers import Solvers


class System:
    """The problem at one point. Unless it says otherwise, a method is collective over the mesh.

    Args:
        forms, solvers: Those of its space.
        y: The point.
        load, boundary: The right-hand side, and the field of Dirichlet values.
        around: The field around which a nonlinear problem is linearised.
        mixture: On the way between two points, the weights and points of the operators in it.
        terms: With these, the matrix is not assembled until a solver needs it.
        entries: Those of the matrix, if they are assembled already.
    """

    def __init__(
        self,
        forms: Forms,
        solvers: Solvers,
        y: Array,
        *,
        load: Array,
        boundary: Array,
        around: Array | None = None,
        mixture: Sequence[tuple[float, Array]] = (),
        terms: Matrices | None = None,
        entries: Array | None = None,
    ) -> None:
        self.forms = forms
        self.solvers = solvers
        self.y = y
        self.load = load
        self.boundary = boundary
        self.around = around
        self._mixture = mixture or [(1.0, y)]
        self._terms = terms
        self._matrix = None if entries is None else forms.operator.pattern.matrix(entries)
        self._diagonal: Array | None = None
        self._scales: Scales | None = None
        self._action: Action | None = None
        self._bordered: Bordered | None = None

    def with_data(self, load: Array, boundary: Array) -> "System":
        """The same operator, and all that is known of it, with another right-hand side."""
        other = copy(self)
        other.load = load
        other.boundary = boundary
        return other

    def matrix(self) -> sparse.csr_array:
        """This rank's share of the operator."""
        if self._matrix is None:
            with agreement(self.forms.space.comm):
                matrix = self.forms.matrix(self.y, self.around)
            self.forms.require_finite("The operator", self.y, matrix.data)
            self._matrix = matrix
        return self._matrix

    def diagonal(self) -> Array:
        """This rank's share of the operator's diagonal."""
        if self._diagonal is None and self._terms is not None:
            self._diagonal = self._terms.diagonal(self.y)
        if self._diagonal is None:
            entries = self.matrix().data  # before the pattern, for which memory may run out
            self._diagonal = self.forms.operator.pattern.on_diagonal(entries)
        return self._diagonal

    def scales(self) -> Scales:
        """The sizes of the whole matrix."""
        if self._scales is None:
            self._scales = Scales(self.forms.space, self.diagonal())
        return self._scales

    def action(self) -> Action:
        """The operator without its matrix. Not collective."""
        if self._action is None:
            forms = self.forms
            states = [(weight, State(y, self.around, forms.space)) for weight, y in self._mixture]
            self._action = Action(forms.model, forms.space, forms.accuracy, states)
        return self._action

    def times(self, field: Array, transpose: bool = False) -> Array:
        """The load a(field, .), or a(., field). Not collective."""
        transpose = transpose and not self.forms.operator.is_symmetric  # by rows it is faster
        if self.solvers.is_matrix_free:
            return self.action()(field, transpose)
        if self._terms is not None and self._matrix is None:
            return self._terms.times(self.y, field, transpose)
        matrix = self.matrix()
        return np.asarray((matrix.T if transpose else matrix) @ field)

    def residual(self, u: Array) -> Array:
        """The load L - a(u, .). Not collective."""
        return self.load - self.times(u) if u.any() else self.load

    def primal(self, guess: Array | None = None, rtol: float = RTOL) -> Array:
        """The solution, found as a correction to ``guess``."""
        fixed = self.forms.constraints.fixed
        start = self.boundary if guess is None else np.where(fixed, self.boundary, guess)
        if (null := self.solvers.null_space()) is not None:
            start = null.orthogonal(start)
        return start + self.solve(self.residual(start), False, rtol)

    def dual(self, u: Array) -> Array:
        """The solution of the transposed problem, loaded by the goal's derivative at ``u``."""
        return self.solve(self.forms.goal_derivative(self.y, u), transpose=True)

    def solve(self, load: Array, transpose: bool = False, rtol: float = RTOL) -> Array:
        """The field with zero Dirichlet values that balances ``load``.

        An iteration starts from the earlier solutions, and stops at a relative error of ``rtol``.
        With a null space, the field is orthogonal to it, and a multiplier takes up any imbalance.
        """
        if (null := self.solvers.null_space()) is not None:
            if self._bordered is None:
                self._bordered = Bordered(null, self)
            return self._bordered.solve(self, load, transpose, rtol)
        subspace = self.solvers.subspace()
        if subspace is None:
            return self.iterated(load, transpose, rtol)
        guess = self.nearest(load, transpose)
        solution = self.iterated(load, transpose, rtol, guess)
        step, size = total(self.forms.space.comm, np.abs([solution - guess, solution]).sum(axis=1))
        if step > RTOL * size:
            subspace.add(solution - guess)
        return solution

    def nearest(self, loads: Array, transpose: bool = False) -> Array:
        """The solutions for (..., dofs) loads in the reduced basis."""
        subspace = self.solvers.subspace()
        assert subspace is not None
        matrix = self.matrix() if self._terms is None else None
        return subspace.nearest(self.y, matrix, loads, transpose)

    def rough_error(self, residual: Array) -> Array | None:
        """The preconditioner's guess of the error behind a residual, if there is one."""
        return self.solvers.linear().error(self.scales(), residual)

    def iterated(
        self,
        load: Array,
        transpose: bool,
        rtol: float,
        guess: Array | None = None,
        sure: bool = True,
    ) -> Array:
        """As ``Solver.solve``, with refinement where rounding needs it, and failures explained."""
        solvers = self.solvers
        with self._solver() as solver:
            x = solver.solve(load, transpose, rtol, guess, sure)
            if not (solver.is_doubtful or solvers.is_matrix_free):
                return x
            conditioning = Conditioning(
                space=self.forms.space,
                matrix=self.matrix(),
                is_symmetric=self.forms.operator.is_symmetric,
                solve=partial(solver.solve, rtol=TIGHT),
                action=self.action if has_action(self.forms.model) else None,
            )
            is_spoilt = solver.is_doubtful and conditioning.is_spoilt(load, x, transpose)
            if is_spoilt or solvers.is_matrix_free:
                x, in_doubt = conditioning.refined(load, x, transpose)
                solvers.unrefined = max(solvers.unrefined, in_doubt)
            return x

    def require_regular(self) -> None:
        """Raise ``SolveError`` if the operator is singular, beyond any null space that is named."""
        with self._solver() as solver:
            load = solver.random_load()
        self.iterated(load, False, TIGHT)

    @contextmanager
    def _solver(self) -> Iterator[Solver | SaddleSolver]:
        """The space's solver, set up for this matrix. Its failures become the user's errors."""
        try:
            solver = self.solvers.linear()
            solver.use(self.matrix(), self.scales())
            yield solver
        except SolverError as error:
            raise _explained(self.forms, self.y, error.args[0]) from None
        except PETSc.Error as error:
            raise _explained(self.forms, self.y, raised(error)) from None


def _explained(forms: Forms, y: Array, failure: Failure) -> SolveError:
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
        )
        if len(forms.space.parts) > 1:
            advice += "Mixed elements must be a stable pair on simplices. "
        if forms.model.is_refined and forms.space.size_global > _users_dofs(forms.model):
            advice = (
                "This space is richer than the given one. If the mesh is itself the model, as the "
                f"bars of a truss are, pass refine=False. {advice}"
            )
        advice += f"If a coefficient vanishes or is huge there: {LAW_ADVICE}"
    elif failure.ill_conditioned:
        what = "The operator is too ill-conditioned for double precision"
        advice = "Lower the ratio of its coefficients, or of the domain's length to its width."
    elif options := forms.context.petsc_options:
        advice = f"Correct petsc_options={dict(options)}, or leave them out."
    detail = f"With {forms.space.size_global:,} dofs, {failure.words}."
    error = failure_at(forms.model, what, y, f"{detail} {advice}")
    return IllConditionedError(*error.args) if failure.ill_conditioned else error


def _users_dofs(model: Model) -> int:
    dofmap = model.space.dofmap
    return int(dofmap.index_map.size_global * dofmap.index_map_bs)
