"""One nonlinear system of a discretisation: that of a sample, or of a step towards it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...elements.sites import State
from ...parallel import agreement
from ...spatial.discretisation import Discretisation
from ...spatial.system import System


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearSystem:
    """Σ w F(u; y) + ``load`` = 0, for some weights w and points y, with these Dirichlet values.

    The methods are collective over the mesh's ranks. What they give need not be finite.
    """

    forms: Discretisation
    terms: list[tuple[float, Array]]
    boundary: Array
    load: Array | float = 0.0

    @classmethod
    def at(cls, forms: Discretisation, y: Array) -> "NonlinearSystem":
        """The system F(u; y) = 0."""
        return cls(forms=forms, terms=[(1.0, y)], boundary=forms.constraints(y))

    @property
    def y(self) -> Array:
        """The first of its points."""
        return self.terms[0][1]

    def towards(self, other: "NonlinearSystem", share: float) -> "NonlinearSystem":
        """One whose Jacobian is that at a point between theirs; ``other``, if either is a blend."""
        if len(self.terms) > 1 or len(other.terms) > 1:
            return other
        return replace(other, terms=[(1.0, self.y + share * (other.y - self.y))])

    def residual(self, u: Array) -> Array:
        """The equation's left side, as a load."""
        with agreement(self.forms.space.comm), np.errstate(all="ignore"):
            loads = (weight * self.forms.load(y, u) for weight, y in self.terms)
            return np.asarray(self.load - sum(loads))

    def jacobian(self, u: Array) -> System:
        """The equation's linearisation around a field, with no right-hand side."""
        forms = self.forms
        with agreement(forms.space.comm), np.errstate(all="ignore"):
            states = ((weight, State(y, u, forms.space)) for weight, y in self.terms)
            entries: Any = sum(weight * forms.operator(state) for weight, state in states)
        zero = np.zeros_like(u)
        return System(
            forms,
            forms.solvers,
            self.y,
            load=zero,
            boundary=zero,
            around=u,
            mixture=self.terms,
            entries=entries,
        )


@dataclass(frozen=True, eq=False)
class Root:
    """A local field ``u`` that solves an equation, or a guess that stands for one."""

    equation: NonlinearSystem
    u: Array
