"""The problem and the goal on one space, for any value of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..assembly.assembler import Assembler
from ..assembly.compiler import Compiler
from ..assembly.functionals import Functionals
from ..assembly.quadrature import Accuracy
from ..assembly.stored import Matrices
from ..copies import altered
from ..elements.constraints import Constraints
from ..elements.sites import State
from ..elements.space import Space
from ..errors import LAW_ADVICE, SolveError
from ..expressions import graph
from ..model.forms import Goal, Integral
from ..model.model import Model
from ..parallel import Layout, agreement, total
from ..sparse_grid.polynomials import Array
from ..topology import anywhere
from .branch import Branch, Follower
from .equilibration import Equilibrated
from .multigrid import Coarser
from .null_space import NullSpace
from .routes import is_large
from .solver import Solver
from .subspace import Subspace
from .system import System

Kept = TypeVar("Kept")

OVERLAP = 1.5  # stored entries for each of the matrix, up to which the terms are applied one by one
STRICT = 1e-9  # the slack until a goal knows its needs


@dataclass(eq=False)
class Precision:
    """How far an iteration may leave a sample's functionals off, relative to their sizes.

    Attributes:
        wishes: The slack that each goal can bear.
        matrix_free: Whether rounding has come near a tolerance, so that later discretisations
            take their residuals from the operator's ``Action``.
    """

    wishes: dict[Goal, float] = field(default_factory=dict)
    matrix_free: bool = False

    @property
    def slack(self) -> float:
        """The least of those."""
        return min(self.wishes.values(), default=STRICT)


@dataclass(frozen=True, eq=False)
class Context:
    """What stays the same on every mesh of a run.

    Attributes:
        petsc_options, snes_options: The user's, for the linear solver and for Newton's method.
        assembly: As for ``solve``; or ``"graphs"``, to tabulate whatever has them.
    """

    model: Model
    layout: Layout
    compiler: Compiler
    petsc_options: Mapping[str, Any]
    assembly: str = "auto"
    degree: int | None = None  # if the run is not to choose it
    snes_options: Mapping[str, Any] = field(default_factory=dict)
    precision: Precision = field(default_factory=Precision)
    branch: Branch = field(default_factory=Branch)

    @property
    def tabulates(self) -> bool:
        """Whether integrals with graphs are tabulated. Other elements and cells go to DOLFINx."""
        usual = self.model.is_lagrange and not self.model.is_mapped
        return self.assembly == "graphs" or (self.assembly == "auto" and usual)

    def assembler(
        self, integrals: Sequence[Integral], rank: int, space: Space, accuracy: Accuracy
    ) -> Assembler:
        """A form's assembler, with the run's back ends. Collective over the run's ranks."""
        return Assembler(integrals, rank, space, accuracy, self.compiler, self.tabulates)

    def asking(self, goal: Goal) -> "Context":
        """The context of one goal."""
        return self if goal is self.model.goal else replace(self, model=self.model.asking(goal))

    def with_graphs(self) -> "Context":
        """The context for work that reads or alters the graphs, whatever assembles the samples."""
        return self if self.tabulates else replace(self, assembly="graphs")


class Discretisation:
    """Construction is collective over the run's ranks, and all else over the mesh's.

    It owns PETSc objects, which ``close`` frees. ``coarser`` is as for a ``Solver``.

    Attributes:
        operator, right_side, goal_forms, derivatives: The assemblers of a, L, the goal's
            functionals and their derivatives.
        is_large: Whether samples are sought in the span of earlier ones.
        is_matrix_free: Whether products are by the operator's ``Action``, and solves are refined.
        unrefined: The largest share of a solution that such a refinement has left in doubt.
    """

    def __init__(
        self, context: Context, space: Space, accuracy: Accuracy, coarser: Coarser | None = None
    ) -> None:
        self.context = context
        self.space = space
        self.accuracy = accuracy
        self._coarser = coarser
        self.model = (model := context.model)
        self.is_matrix_free = context.precision.matrix_free
        self.unrefined = 0.0
        reuses = model.is_plain and not self.is_matrix_free
        self.is_large = reuses and is_large(space, context.petsc_options)
        self._kept: dict[str, Any] = {}
        assembler = partial(context.assembler, space=space, accuracy=accuracy)
        self.constraints = Constraints(model.conditions, space, accuracy.fitted)
        with agreement(context.layout.world):  # memory may run out on one rank alone
            self.operator = assembler(model.operator, 2)
            self.right_side = assembler(model.load, 1)
            self.goal_forms = [assembler(form, 0) for form in model.goal.functionals]
            self.derivatives = [assembler(form, 1) for form in model.goal.derivatives]
            self._products = [assembler(vector.product, 1) for vector in model.nullspace]
        assemblers = self.goal_forms, self.derivatives
        self.integrals = Functionals(model.goal, *assemblers, space, accuracy, context.tabulates)

    def asking(self, context: Context) -> "Discretisation":
        """The same assemblers and solver, for a context that differs only in its goal."""
        return (
            self if context is self.context else altered(self, context=context, model=context.model)
        )

    def matrix(self, y: Array, u: Array | None = None) -> sparse.csr_array:
        """This rank's share of the operator or the Jacobian, with no regard to the conditions."""
        return self.operator.pattern.matrix(self.operator(State(y, u, self.space)))

    def load(self, y: Array, u: Array | None = None) -> Array:
        """The load L, or -F(u)."""
        return self.right_side(State(y, u, self.space))

    def solution(self, y: Array) -> Array:
        """The field at ``y``."""
        return self.follower(y) if self.model.is_nonlinear else self.system(y).primal()

    def solved(self, y: Array) -> tuple[System, Array]:
        """The system at ``y``, which is linearised around its solution; and that."""
        if self.model.is_nonlinear:
            return self.system(y, u := self.follower(y)), u
        return (system := self.system(y)), system.primal()

    def system(self, y: Array, around: Array | None = None, at: Array | None = None) -> System:
        """The linear system at ``y``.

        That of a nonlinear problem has the Jacobian ``around`` one field, and the true residual
        ``at`` that or another.
        """
        terms = self.kept("terms", partial(self._terms, y))
        at = around if at is None else at
        with agreement(self.space.comm):
            load = self.load(y, at)
        system = System(self, y, terms, load, self.constraints(y), around)
        self.require_finite("The operator", y, system.diagonal)
        if self.model.is_nonlinear:
            assert at is not None
            system = system.with_data(load + system.times(at), system.boundary)
        self.require_finite("The load or a Dirichlet value", y, system.load + system.boundary)
        return system

    def by_cell(self, y: Array, u: Array, wanted: Sequence[int] | None = None) -> Array:
        """The (functionals, local cells) parts of all functionals, or of those ``wanted``."""
        return self.integrals.by_cell(State(y, u, self.space), wanted)

    def functionals(self, y: Array, u: Array, wanted: Sequence[int] | None = None) -> Array:
        """The values of all functionals. Those that are not ``wanted`` may be left at zero."""
        return total(self.space.comm, self.integrals.values(State(y, u, self.space), wanted))

    def goal(self, y: Array, functionals: Array) -> float:
        """The goal, from its functionals."""
        value = outer(self.model.goal.outer, y, functionals)
        if not np.isfinite(value):
            raise self.failure("The goal is not finite", y, "Check its roots, logs and quotients.")
        return float(value)

    def slopes(self, y: Array, u: Array) -> Array:
        """The goal's derivative by each of its functionals."""
        goal = self.model.goal
        needed = any(goal.slopes[j].depends & graph.U for j in goal.used)
        return self.slopes_at(y, self.functionals(y, u, goal.used) if needed else np.empty(0))

    def slopes_at(self, y: Array, functionals: Array) -> Array:
        """The same, from the functionals' values."""
        goal = self.model.goal
        slopes = np.zeros(len(goal.slopes))
        slopes[goal.used] = [outer(goal.slopes[j], y, functionals) for j in goal.used]
        return slopes

    def goal_derivative(self, y: Array, u: Array) -> Array:
        """The goal's derivative at ``u``, as a load."""
        state = State(y, u, self.space)
        slopes = self.slopes(y, u)
        with np.errstate(all="ignore"):
            load = self.integrals.derivative(state, slopes, self.model.goal.used)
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
        null = self.null_space
        fixed = self.constraints.fixed if null is None else self.constraints.fixed | null.pins
        system = self.space, self.operator, fixed
        options = self.context.petsc_options
        permit = self.context.layout.permit
        kind = Solver if self.space.is_lagrange else Equilibrated
        return self.kept("solver", lambda: kind(*system, options, permit, self._coarser))

    @property
    def null_space(self) -> NullSpace | None:
        """The user's null vectors, if there are any."""
        made = partial(NullSpace, self.space, self._products, self.constraints.fixed)
        return self.kept("null space", made) if self._products else None

    @property
    def follower(self) -> Follower:
        """The solutions of a nonlinear problem."""
        return self.kept("follower", partial(Follower, self))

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
        operator = self.operator
        comm = self.space.comm
        if not self.is_large or operator.factors is None:
            return None
        with agreement(comm):
            stored = operator.stored(State(y))
        length, entries = total(comm, [stored.length, len(operator.pattern.indices)])
        with agreement(comm):
            return stored.matrices(operator.pattern) if length <= OVERLAP * entries else None


def outer(node: graph.Node, y: Array, functionals: Array) -> Any:
    """A function of the parameters and the goal's functionals, each given along the first axis."""
    with np.errstate(all="ignore"):
        return graph.evaluate(node, {}, lambda n: (y if n.op == "y" else functionals)[n.value])
