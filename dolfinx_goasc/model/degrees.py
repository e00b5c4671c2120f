"""What a form that was tuned for the user's elements means at another degree."""

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..bases.relatives import has_degrees
from ..expressions.scaling import OF_THE_DOMAIN
from .checks import terminals
from .forms import Integral
from .model import Model
from .restatement import SIZES

# On the cells' lengths, for each degree above the user's. That is about the 1 / p² which keeps a
# penalty or a stabilisation stable. And one more degree then removes two thirds of the error of an
# inconsistent term, of which it would otherwise show nothing.
SHORTER = 1 / 3


def depends_on_degree(model: Model) -> bool:
    """Whether the forms hold a device that may fail at another degree."""
    if not has_degrees(model.space.ufl_element()):
        return True
    if _has_consistent_penalty(model):
        return True
    for part in model.integrals:
        if model.is_lagrange and _has_only_sizes(part):
            continue
        if _of_the_cells(part) or _has_hessian(part, model) or _has_special_rule(part):
            return True
    return False


def is_by_refinement(model: Model) -> bool:
    """Whether the error is measured on a finer mesh, since one more degree may be unstable."""
    return not model.is_lagrange and depends_on_degree(model)


def is_stabilised(model: Model) -> bool:
    """Whether one more degree measures the error, and changes a term of the equation in cells."""
    in_cells = (part for part in model.operator + model.load if part.kind == "cell")
    return model.is_lagrange and any(map(_has_only_sizes, in_cells))


def at_degree(integrand: Expr, part: Integral, model: Model, degree: int) -> Expr:
    """The integrand of a part, with the cells' sizes that suit this degree.

    It is as if the cells were smaller, so the limit of ever finer meshes stays the same.
    """
    source = part.parent or part
    if degree <= model.degree or not _has_only_sizes(source):
        return integrand
    if part.kind != "cell" and _has_consistent_penalty(model):  # it adds no error of its own
        return integrand
    factor = SHORTER ** (degree - model.degree)
    dim = model.mesh.topology.dim
    powers = {classes.CellVolume: dim, classes.FacetArea: dim - 1}
    scaled = {size: factor ** powers.get(type(size), 1) * size for size in _of_the_cells(source)}
    return ufl.replace(integrand, scaled)


def _of_the_cells(part: Integral) -> list[Expr]:
    """The quantities in it that belong to the cells, and not to the domain.

    If their sizes cancel, as in a unit tangent, they only give a direction, and do not count.
    """
    integrands = part.integrands if part.terms is None else ()
    geometry = (t for t in terminals(integrands) if isinstance(t, classes.GeometricQuantity))
    quantities = [t for t in geometry if not isinstance(t, OF_THE_DOMAIN)]
    return quantities if quantities and part.has_cell_size else []


def _has_only_sizes(part: Integral) -> bool:
    """Whether it holds sizes of the cells, and no Jacobian or special rule that goes with them."""
    quantities = _of_the_cells(part)
    are_sizes = bool(quantities) and all(isinstance(each, SIZES) for each in quantities)
    return are_sizes and not _has_special_rule(part)


def _has_consistent_penalty(model: Model) -> bool:
    """Whether the operator has an interior penalty or Nitsche's terms."""
    for part in model.operator:
        has_gradient = any(slot.derivative for slots in part.outline for slot in slots)
        if part.kind == "interior_facet" or (part.kind != "cell" and has_gradient):
            return True
    return False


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
