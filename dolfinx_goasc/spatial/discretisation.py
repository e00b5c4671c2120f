"""The problem and the goal on one space, for any value of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..assembly.assembler import Assembler
from ..assembly.compiler import Compiler
from ..assembly.quadrature import Accuracy
from ..assembly.stored import Matrices
from ..copies import altered
from ..elements.constraints import Constraints
from ..elements.sites import State
from ..elements.space import Space
from ..errors import MEMORY_ADVICE, SolveError
from ..expressions import graph
from ..model.model import Goal, Integral, Model
from ..parallel import Layout, agreement, total
from ..sparse_grid.polynomials import Array
from ..topology import anywhere
from .failures import Failure, SolverError, raised
from .matrices import Scales
from .multigrid import Coarser
from .routes import is_large
from .solver import ACCURACY, Solver
from .subspace import Subspace

Kept = TypeVar("Kept")

LAW_ADVICE = "Use a bounded or positive law, such as stats.truncnorm or stats.lognorm."
OVERLAP = 1.5  # stored entries for each of the matrix, up to which the terms are applied one by one
STRICT = 1e-9  # the slack until a goal knows its needs


@dataclass(eq=False)
class Precision:
    """How far a sample's functionals may be off on a large space, relative to their sizes.

    Attributes:
        wishes: The slack that each goal can bear.
    """

    wishes: dict[Goal, float] = field(default_factory=dict)

    @property
    def slack(self) -> float:
        """The least of those."""
        return min(self.wishes.values(), default=STRICT)


@dataclass(frozen=True, eq=False)
class Context:
    """What stays the same on every mesh of a run."""

    model: Model
    layout: Layout
    compiler: Compiler
    petsc_options: Mapping[str, Any]
    assembly: str = "auto"
    degree: int | None = None  # if the run is not to choose it
    precision: Precision = field(default_factory=Precision)

    def assembler(
        self, integrals: Sequence[Integral], rank: int, space: Space, accuracy: Accuracy
    ) -> Assembler:
        """A form's assembler, with the run's back ends. Collective over the run's ranks."""
        return Assembler(integrals, rank, space, accuracy, self.compiler, self.assembly == "auto")

    def asking(self, goal: Goal) -> "Context":
        """The context of one goal."""
        return self if goal is self.model.goal else replace(self, model=self.model.asking(goal))

    def with_graphs(self) -> "Context":
        """The context for work that reads or alters the graphs, whatever assembles the samples."""
        return self if self.assembly == "auto" else replace(self, assembly="auto")


class Discretisation:
    """Construction is collective over the run's ranks, and all else over the mesh's.

    It owns PETSc objects, which ``close`` frees. ``coarser`` is as for a ``Solver``.

    Attributes:
        operator, right_side, goal_forms, derivatives: The assemblers of a, L, the goal's
            functionals and their derivatives.
    """

    def __init__(
        self, context: Context, space: Space, accuracy: Accuracy, coarser: Coarser | None = None
    ) -> None:
        self.context, self.space, self.accuracy = context, space, accuracy
        self._coarser, self.is_large = coarser, is_large(space, context.petsc_options)
        self.model = model = context.model
        self._kept: dict[str, Any] = {}
        assembler = partial(context.assembler, space=space, accuracy=accuracy)
        self.constraints = Constraints(model.conditions, space, accuracy.fitted)
        with agreement(context.layout.world):  # memory may run out on one rank alone
            self.operator = assembler(model.operator, 2)
            self.right_side = assembler(model.load, 1)
            self.goal_forms = [assembler(form, 0) for form in model.goal.functionals]
            self.derivatives = [assembler(form, 1) for form in model.goal.derivatives]

    def asking(self, context: Context) -> "Discretisation":
        """The same assemblers and solver, for a context that differs only in its goal."""
        return (
            self if context is self.context else altered(self, context=context, model=context.model)
        )

    def matrix(self, y: Array) -> sparse.csr_array:
        """This rank's share of the operator, with no regard to the Dirichlet conditions."""
        return self.operator.pattern.matrix(self.operator(State(y)))

    def load(self, y: Array) -> Array:
        """The load L."""
        return self.right_side(State(y))

    def system(self, y: Array) -> "System":
        """The linear system at ``y``."""
        terms = self.kept("terms", partial(self._terms, y))
        with agreement(self.space.comm):
            load = self.load(y)
        system = System(self, y, terms, load, self.constraints(y))
        self.require_finite("The operator", y, system.diagonal)
        self.require_finite("The load or a Dirichlet value", y, system.load + system.boundary)
        return system

    def by_cell(self, y: Array, u: Array) -> Array:
        """The (functionals, local cells) parts of the goal's functionals."""
        return np.array([form(State(y, u, self.space)) for form in self.goal_forms])

    def functionals(self, y: Array, u: Array) -> Array:
        """The values of the goal's functionals."""
        return total(self.space.comm, self.by_cell(y, u).sum(axis=1))

    def goal(self, y: Array, functionals: Array) -> float:
        """The goal, from its functionals."""
        value = outer(self.model.goal.outer, y, functionals)
        if not np.isfinite(value):
            raise self.failure("The goal is not finite", y, "Check its roots, logs and quotients.")
        return float(value)

    def slopes(self, y: Array, u: Array) -> Array:
        """The goal's derivative by each of its functionals."""
        needed = any(slope.depends & graph.U for slope in self.model.goal.slopes)
        return self.slopes_at(y, self.functionals(y, u) if needed else np.empty(0))

    def slopes_at(self, y: Array, functionals: Array) -> Array:
        """The same, from the functionals' values."""
        return np.array([outer(own, y, functionals) for own in self.model.goal.slopes], dtype=float)

    def goal_derivative(self, y: Array, u: Array) -> Array:
        """The goal's derivative at ``u``, as a load."""
        loads = [form(State(y, u, self.space)) for form in self.derivatives]
        with np.errstate(all="ignore"):
            load = self.slopes(y, u) @ np.array(loads)
        self.require_finite("The goal's derivative", y, load, "Make the goal smooth there.")
        return load

    def failure(self, what: str, y: Array, advice: str) -> SolveError:
        """An error that names the variables' values."""
        where = f" at {self.model.parameters.describe(y)}" if len(y) else ""
        advice = advice if len(y) else advice.replace(LAW_ADVICE, "Check the data.")
        return SolveError(f"{what}{where}. {advice}")

    @property
    def solver(self) -> Solver:
        """The solver that all systems of this discretisation share."""
        system = self.space, self.operator, self.constraints.fixed
        options, permit = self.context.petsc_options, self.context.layout.permit
        return self.kept("solver", lambda: Solver(*system, options, permit, self._coarser))

    @property
    def subspace(self) -> Subspace | None:
        """On a large space, the span of its systems' solutions."""
        made = partial(Subspace, self.space, self.operator)
        return self.kept("subspace", made) if self.is_large else None

    def kept(self, name: str, make: Callable[[], Kept]) -> Kept:
        """An object that the views of all goals share, until ``close``."""
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    def close(self) -> None:
        """Free the solvers. A later solve makes new ones."""
        while self._kept:
            getattr(self._kept.popitem()[1], "close", lambda: None)()

    def require_finite(self, what: str, y: Array, values: Array, advice: str = LAW_ADVICE) -> None:
        """Raise ``SolveError`` on all ranks if the values on any of them are out of range."""
        with np.errstate(all="ignore"):
            square = values @ values
        if anywhere(self.space.level.mesh, not square < 1e300):
            raise self.failure(f"{what} overflows 1e150 or is not a number", y, advice)

    def _terms(self, y: Array) -> Matrices | None:
        """The operator's terms, if a sample's few products cost less with them than their sum."""
        operator, comm = self.operator, self.space.comm
        if not self.is_large or operator.factors is None:
            return None
        with agreement(comm):
            stored = operator.stored(State(y))
        length, entries = total(comm, [stored.length, len(operator.pattern.indices)])
        with agreement(comm):
            return stored.matrices(operator.pattern) if length <= OVERLAP * entries else None


@dataclass(frozen=True, eq=False)
class System:
    """The problem at one point: operator, load, and the field of Dirichlet values.

    With ``terms``, the matrix is not assembled until a solver needs it. That is collective.
    """

    discretisation: Discretisation
    y: Array
    terms: Matrices | None
    load: Array
    boundary: Array

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """This rank's share of the operator."""
        with agreement(self.discretisation.space.comm):
            matrix = self.discretisation.matrix(self.y)
        self.discretisation.require_finite("The operator", self.y, matrix.data)
        return matrix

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

    def with_data(self, load: Array, boundary: Array) -> "System":
        """The same operator, and all that is known of it, with another right-hand side."""
        other = copy(self)
        vars(other).update(load=load, boundary=boundary)
        return other

    def times(self, field: Array, transpose: bool = False) -> Array:
        """The load a(field, .), or a(., field). Not collective."""
        transpose &= not self.discretisation.operator.is_symmetric  # by rows it is faster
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
        return start + self.solve(self.residual(start), False, accuracy)

    def dual(self, u: Array) -> Array:
        """The solution of the transposed problem, loaded by the goal's derivative at ``u``."""
        return self.solve(self.discretisation.goal_derivative(self.y, u), transpose=True)

    def solve(self, load: Array, transpose: bool = False, accuracy: float = ACCURACY) -> Array:
        """The field with zero Dirichlet values that balances ``load``.

        An iteration starts from the earlier solutions, and stops at an error of this share.
        """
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
        """As ``Solver.solve``, with its failure explained."""
        try:
            self.discretisation.solver.use(self.matrix, self.scales)
            return self.discretisation.solver.solve(load, transpose, accuracy, guess, sure)
        except SolverError as error:
            raise self._explained(*error.args) from None
        except PETSc.Error as error:
            raise self._explained(raised(error)) from None

    def _explained(self, failure: Failure) -> SolveError:
        forms = self.discretisation
        what, advice = "The linear solver failed", "Name another solver in petsc_options."
        if failure.memory:
            what, advice = "Memory ran out in the linear solver", MEMORY_ADVICE
        elif failure.singular:
            what = "The operator is singular to working precision"
            advice = (
                "A pure Neumann problem or a free rigid motion needs a Dirichlet condition. If a "
                f"coefficient vanishes or is huge there: {LAW_ADVICE}"
            )
        elif options := forms.context.petsc_options:
            advice = f"Correct petsc_options={dict(options)}, or leave them out."
        detail = f"With {forms.space.size_global:,} dofs, {failure.words}."
        return forms.failure(what, self.y, f"{detail} {advice}")


def outer(node: graph.Node, y: Array, functionals: Array) -> Any:
    """A function of the parameters and the goal's functionals, each given along the first axis."""
    with np.errstate(all="ignore"):
        return graph.evaluate(node, {}, lambda n: (y if n.op == "y" else functionals)[n.value])
