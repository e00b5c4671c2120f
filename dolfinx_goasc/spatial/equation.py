"""One nonlinear system of a discretisation: that of a sample, or of a step towards it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..elements.sites import State
from ..parallel import agreement
from ..sparse_grid.polynomials import Array
from .system import System

if TYPE_CHECKING:
    from .discretisation import Discretisation


@dataclass(frozen=True, eq=False)
class Equation:
    """Σ w F(u; y) + ``load`` = 0, for some weights w and points y, with these Dirichlet values.

    The methods are collective over the mesh's ranks. What they give need not be finite.
    """

    forms: Discretisation
    terms: list[tuple[float, Array]]
    boundary: Array
    load: Array | float = 0.0

    @classmethod
    def at(cls, forms: Discretisation, y: Array) -> Equation:
        """F(u; y) = 0."""
        return cls(forms=forms, terms=[(1.0, y)], boundary=forms.constraints(y))

    @property
    def y(self) -> Array:
        """The first of its points."""
        return self.terms[0][1]

    def towards(self, other: Equation, share: float) -> Equation:
        """One whose Jacobian is that at a point between theirs; ``other``, if either is a blend."""
        if len(self.terms) > 1 or len(other.terms) > 1:
            return other
        return replace(other, terms=[(1.0, self.y + share * (other.y - self.y))])

    def residual(self, u: Array) -> Array:
        """Its left side, as a load."""
        with agreement(self.forms.space.comm), np.errstate(all="ignore"):
            loads = (weight * self.forms.load(y, u) for weight, y in self.terms)
            return np.asarray(self.load - sum(loads))

    def jacobian(self, u: Array) -> System:
        """Its linearisation around a field, with no right-hand side."""
        forms = self.forms
        zero = np.zeros_like(u)
        with agreement(forms.space.comm), np.errstate(all="ignore"):
            states = ((weight, State(y, u, forms.space)) for weight, y in self.terms)
            entries: Any = sum(weight * forms.operator(state) for weight, state in states)
        system = System(forms, self.y, None, zero, zero, around=u, mixture=self.terms)
        return system.with_matrix(entries)


@dataclass(frozen=True, eq=False)
class Root:
    """A local field ``u`` that solves an equation, or a guess that stands for one."""

    equation: Equation
    u: Array
