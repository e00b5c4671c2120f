"""Forms that mean on any back end just what DOLFINx computes of them, for ``refine=False``."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.core.expr import Expr

from .bumps import with_projected_bump
from .checks import terminals
from .formulas import formula_of


class Literal:
    """Rewrites the pieces of one problem. The methods are collective over the mesh's ranks."""

    def __init__(self) -> None:
        self._interpolants: dict[Expr, fem.Function] = {}

    def expression(self, expr: Expr) -> Expr:
        """The expression with each formula as its interpolant, which is what DOLFINx sees."""
        formulas = [f for f in terminals([expr]) if isinstance(f, fem.Function) and formula_of(f)]
        for f in sorted(formulas, key=lambda f: f.count()):
            if f not in self._interpolants:
                self._interpolants[f] = f.copy()
        return ufl.replace(expr, self._interpolants) if formulas else expr

    def form(self, integrals: list[Any]) -> list[Any]:
        """A form's UFL integrals, each with the degree of the rule that FFCx would take."""
        integrals = [
            with_projected_bump(part.reconstruct(integrand=self.expression(part.integrand())))
            for part in integrals
        ]
        # FFCx adds up the integrands that share a measure, and takes one rule for the sum.
        degrees: dict[tuple[Any, ...], int] = {}
        for part in integrals:
            degrees[_measure(part)] = max(degrees.get(_measure(part), 0), _degree(part))
        return [
            part.reconstruct(
                metadata=part.metadata() | {"quadrature_degree": degrees[_measure(part)]}
            )
            for part in integrals
        ]


def _measure(part: Any) -> tuple[Any, ...]:
    return part.integral_type(), part.subdomain_id(), repr(sorted(part.metadata().items()))


def _degree(part: Any) -> int:
    """The user's, or UFL's estimate for the integrand times the ratio of the measures."""
    if (chosen := part.metadata().get("quadrature_degree", -1)) >= 0:
        return int(chosen)
    integrand = apply_derivatives(apply_algebra_lowering(part.integrand()))
    _, of_measure = compute_integrand_scaling_factor(part)
    return int(np.max(estimate_total_polynomial_degree(integrand)) + np.max(of_measure))
