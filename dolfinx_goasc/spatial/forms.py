"""The problem's forms and the goal on one space, at any parameters. Nothing is solved here."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..assembly.functionals import Functionals
from ..assembly.quadrature import Accuracy
from ..elements.constraints import Constraints
from ..elements.sites import State
from ..elements.space import Space
from ..errors import LAW_ADVICE, SolveError
from ..expressions import graph
from ..model.forms import Goal, outer
from ..model.model import Model
from ..parallel import agreement, total
from ..topology import anywhere
from .context import Context


class Forms:
    """Construction is collective over the run's ranks, and all else over the mesh's.

    Attributes:
        operator, right_side, goal_forms, derivatives: The assemblers of a, L, the goal's
            functionals and their derivatives.
        null_products: Those of the L2 products with the user's null vectors.
        integrals: Assembles many functionals at once.
    """

    def __init__(self, context: Context, space: Space, accuracy: Accuracy) -> None:
        model = context.model
        self.context = context
        self.model = model
        self.space = space
        self.accuracy = accuracy
        self.constraints = Constraints(model.conditions, space, accuracy.fitted)
        assembler = partial(context.assembler, space=space, accuracy=accuracy)
        with agreement(context.layout.world):  # memory may run out on one rank alone
            self.operator = assembler(model.operator, 2)
            self.right_side = assembler(model.load, 1)
            self.goal_forms = [assembler(form, 0) for form in model.goal.functionals]
            self.derivatives = [assembler(form, 1) for form in model.goal.derivatives]
            self.null_products = [assembler(vector.product, 1) for vector in model.nullspace]
        self.integrals = Functionals(
            model.goal, self.goal_forms, self.derivatives, space, accuracy, context.tabulates
        )

    def for_goal(self, goal: Goal) -> Self:
        """A view for another goal in the same functionals. It shares all that is costly."""
        if goal is self.model.goal:
            return self
        view = copy(self)
        view.context = self.context.for_goal(goal)
        view.model = view.context.model
        return view

    def matrix(self, y: Array, u: Array | None = None) -> sparse.csr_array:
        """This rank's share of the operator or the Jacobian, with no regard to the conditions."""
        return self.operator.pattern.matrix(self.operator(State(y, u, self.space)))

    def load(self, y: Array, u: Array | None = None) -> Array:
        """The load L, or -F(u)."""
        return self.right_side(State(y, u, self.space))

    def by_cell(self, y: Array, u: Array, wanted: Sequence[int] | None = None) -> Array:
        """The (functionals, local cells) parts of all functionals, or of those ``wanted``."""
        return self.integrals.by_cell(State(y, u, self.space), wanted)

    def functionals(self, y: Array, u: Array, wanted: Sequence[int] | None = None) -> Array:
        """The values of all functionals. Those that are not ``wanted`` may be left at zero."""
        return total(self.space.comm, self.integrals.values(State(y, u, self.space), wanted))

    def goal(self, y: Array, functionals: Array) -> float:
        """The goal, from its functionals."""
        return goal_value(self.model, y, functionals)

    def slopes(self, y: Array, u: Array) -> Array:
        """The goal's derivative by each of its functionals."""
        goal = self.model.goal
        is_nonlinear = any(goal.slopes[j].depends & graph.U for j in goal.used)
        return goal.slopes_at(y, self.functionals(y, u, goal.used) if is_nonlinear else np.empty(0))

    def goal_derivative(self, y: Array, u: Array) -> Array:
        """The goal's derivative at ``u``, as a load."""
        slopes = self.slopes(y, u)
        with np.errstate(all="ignore"):
            load = self.integrals.derivative(State(y, u, self.space), slopes, self.model.goal.used)
        self.require_finite("The goal's derivative", y, load, "Make the goal smooth there.")
        return load

    def require_finite(self, what: str, y: Array, values: Array, advice: str = LAW_ADVICE) -> None:
        """Raise ``SolveError`` on all ranks if the values on any of them are out of range."""
        with np.errstate(all="ignore"):
            square = values @ values
        if anywhere(self.space.level.mesh, not square < 1e300):
            raise failure_at(self.model, f"{what} overflows 1e150 or is not a number", y, advice)


def goal_value(model: Model, y: Array, functionals: Array) -> float:
    """A model's goal at one point, from its functionals. It must be finite."""
    value = outer(model.goal.outer, y, functionals)
    if not np.isfinite(value):
        raise failure_at(model, "The goal is not finite", y, "Check its roots, logs and quotients.")
    return float(value)


def failure_at(model: Model, what: str, y: Array, advice: str) -> SolveError:
    """An error that names the variables' values."""
    if not len(y):
        return SolveError(f"{what}. {advice.replace(LAW_ADVICE, 'Check the data.')}")
    return SolveError(f"{what} at {model.parameters.describe(y)}. {advice}")
