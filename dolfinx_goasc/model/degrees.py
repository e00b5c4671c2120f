"""Whether a form would mean something else at another degree."""

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from ..bases.parts import parts
from ..bases.relatives import has_degrees
from .checks import terminals
from .forms import Integral
from .model import Model

OF_THE_DOMAIN = classes.SpatialCoordinate, classes.FacetNormal, classes.CellNormal


def depends_on_degree(model: Model) -> bool:
    """Whether the forms hold a device that was chosen for the user's elements."""
    if not has_degrees(model.space.ufl_element()):
        return True
    symbols = terminals(e for part in model.integrals for e in part.integrands)
    geometry = (t for t in symbols if isinstance(t, classes.GeometricQuantity))
    return (
        any(not isinstance(t, OF_THE_DOMAIN) for t in geometry)  # a penalty or a stabilisation
        or any(_is_a_device(part, model) for part in model.operator)
        or any(_has_special_rule(part) or _has_hessian(part, model) for part in model.integrals)
    )


def is_by_refinement(model: Model) -> bool:
    """Whether the error is measured on a finer mesh, since one more degree may be unstable."""
    return not model.is_lagrange and depends_on_degree(model)


def _is_a_device(part: Integral, model: Model) -> bool:
    """Whether a part of the operator is a penalty or Nitsche's term, or has a reduced rule."""
    if part.kind == "interior_facet":
        return True
    if part.kind != "cell" and any(s.derivative for slots in part.outline for s in slots):
        return True
    degrees = [p.element.degree for p in parts(model.space.ufl_element()) for _ in p.components]
    needed = (
        sum(degrees[s.component] - bool(s.derivative) for s in slots) for slots in part.outline
    )
    return 0 <= part.metadata.get("quadrature_degree", -1) < max(needed, default=0)


def _has_special_rule(part: Integral) -> bool:
    return bool(part.metadata.get("quadrature_rule", "default") != "default")


def _has_hessian(part: Integral, model: Model) -> bool:
    """Second derivatives are taken cell by cell, and vanish at degree 1."""
    roots = map(expand_derivatives, part.integrands if part.terms is None else ())
    return any(
        isinstance(t, ufl.Argument) or t == model.unknown
        for root in roots
        for e in unique_pre_traversal(root)
        if isinstance(e, classes.Grad) and isinstance(e.ufl_operands[0], classes.Grad)
        for t in terminals([e])
    )
