"""What the linear systems on one space share. Each part is made when it is first needed."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..assembly.stored import Matrices
from ..elements.native_sites import sites_in
from ..elements.sites import State
from ..elements.space import Space
from ..linalg.choice import choose_solver
from ..linalg.equilibration import Equilibrated
from ..linalg.multigrid import Coarser
from ..linalg.null_space import NullSpace
from ..linalg.saddle_points import SaddleSolver
from ..linalg.solver import Solver, Sparsity
from ..parallel import agreement, total
from .forms import Forms
from .subspace import Subspace

Helper = TypeVar("Helper")

OVERLAP = 1.5  # stored entries for each of the matrix, up to which the terms are applied one by one


class Solvers:
    """Construction and the methods are collective over the mesh's ranks.

    Args:
        forms: They give the matrices.
        is_matrix_free: As the attribute.
        coarser: The coarse level for multigrid, if it is not to be that of degree 1.

    Attributes:
        choice: How the systems are solved.
        is_matrix_free: Whether products are by the operator's ``Action``, and solves are refined.
        unrefined: The largest share of a solution that such a refinement has left in doubt.
    """

    def __init__(self, forms: Forms, is_matrix_free: bool, coarser: Coarser | None) -> None:
        is_regular = forms.model.is_plain and not is_matrix_free
        self.choice = choose_solver(forms.space, forms.context.petsc_options, is_regular)
        self.is_matrix_free = is_matrix_free
        self.unrefined = 0.0
        # The forms themselves would make a reference cycle, which would keep their mesh alive.
        self._space = forms.space
        self._operator = forms.operator
        self._fixed = forms.constraints.fixed
        self._null_products = forms.null_products
        self._clock = forms.context.clock
        self._coarser = coarser
        self._linear: Solver | SaddleSolver | None = None
        self._null_space: NullSpace | None = None
        self._subspace: Subspace | None = None
        self._terms: Matrices | None = None
        self._has_sought_terms = False
        self._helper: Any = None

    def linear(self) -> Solver | SaddleSolver:
        """The solver of single systems."""
        if self._linear is None:
            null = self.null_space()
            sparsity = Sparsity(
                space=self._space,
                pattern=self._operator.pattern,
                fixed=self._fixed if null is None else self._fixed | null.pins,
                is_symmetric=self._operator.is_symmetric,
                coarser=self._coarser,
            )
            direct = Equilibrated if self.choice.equilibrates else Solver
            kind = SaddleSolver if self.choice.field_split else direct
            self._linear = kind(sparsity, self.choice, self._clock)
        return self._linear

    def null_space(self) -> NullSpace | None:
        """The user's null vectors, if there are any."""
        if self._null_space is None and self._null_products:
            space = self._space
            state = State(space.level.model.parameters.medians)
            products = np.array([form(state) for form in self._null_products])
            self._null_space = NullSpace(space, self._fixed, _null_vectors(space, state), products)
        return self._null_space

    def subspace(self) -> Subspace | None:
        """The span of the systems' solutions, if a reduced basis is used."""
        if self._subspace is None and self.choice.reduced_basis:
            self._subspace = Subspace(self._space, self._operator)
        return self._subspace

    def terms(self, y: Array) -> Matrices | None:
        """The operator's terms, if a sample's few products cost less with them than their sum."""
        operator = self._operator
        if self._has_sought_terms or not self.choice.reduced_basis or operator.factors is None:
            return self._terms
        comm = self._space.comm
        with agreement(comm):
            stored = operator.stored(State(y))
        length, entries = total(comm, [stored.length, len(operator.pattern.indices)])
        with agreement(comm):
            if length <= OVERLAP * entries:
                self._terms = stored.matrices(operator.pattern)
        self._has_sought_terms = True
        return self._terms

    def helper(self, make: Callable[[], Helper]) -> Helper:
        """The one further object that a kind of equation solves with. It must have ``close``."""
        if self._helper is None:
            self._helper = make()
        helper: Helper = self._helper
        return helper

    def close(self) -> None:
        """Free all that was made. A later solve makes it anew."""
        if self._helper is not None:
            self._helper.close()
        self._helper = None
        if self._linear is not None:
            self._linear.close()
        self._linear = None
        self._null_space = None
        self._subspace = None
        self._terms = None
        self._has_sought_terms = False


def _null_vectors(space: Space, state: State) -> Array:
    """The user's, as (k, local dofs) fields."""
    level = space.level
    sites = sites_in(level, np.arange(len(level.corners)), space.node_positions)
    fields = []
    for vector in level.model.nullspace:
        components = sites.values(list(vector.values.values()), state)
        values = np.stack([np.broadcast_to(part, sites.shape) for part in components], axis=2)
        fields.append(space.interpolated(values))
    return np.array(fields)
