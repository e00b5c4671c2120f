"""How a UFL expression changes if the cells shrink, while all functions stay as they are."""

import math

from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .lowering import LENGTHS

OF_THE_DOMAIN = classes.SpatialCoordinate, classes.FacetNormal, classes.CellNormal
# Operators that scale as their operands do, if those scale alike.
ALIKE = (
    classes.Sum,
    classes.ListTensor,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Variable,
    classes.Restricted,
    classes.Conj,
    classes.Abs,
    classes.Grad,
    classes.Div,
)


def power_of_size(expr: Expr) -> float:
    """The power of the cells' size to which it is proportional; NaN if there is none."""
    powers: dict[Expr, float] = {}
    for node in unique_post_traversal(root := apply_algebra_lowering(expr)):
        skipped = classes.MultiIndex, classes.Label, classes.Zero
        operands = [powers[each] for each in node.ufl_operands if not isinstance(each, skipped)]
        powers[node] = _of_operator(node, operands) if operands else _of_terminal(node)
    return powers[root]


def _of_terminal(node: Expr) -> float:
    if not isinstance(node, classes.GeometricQuantity) or isinstance(node, OF_THE_DOMAIN):
        return 0
    dim = node.ufl_domains()[0].ufl_coordinate_element().basix_element.points.shape[1]
    powers = dict.fromkeys(LENGTHS, 1) | {
        classes.Jacobian: 1,
        classes.JacobianInverse: -1,
        classes.JacobianDeterminant: dim,
        classes.CellVolume: dim,
        classes.FacetArea: dim - 1,
    }
    return float(powers.get(type(node), math.nan))


def _of_operator(node: Expr, operands: list[float]) -> float:
    first = operands[0]
    if not any(operands):
        return 0
    if isinstance(node, classes.Product):
        return sum(operands)
    if isinstance(node, classes.Division):
        return first - operands[1]
    if isinstance(node, classes.Sqrt):
        return first / 2
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        return first * float(node.ufl_operands[1].value())
    is_alike = isinstance(node, ALIKE) and all(power == first for power in operands)
    return first if is_alike else math.nan
