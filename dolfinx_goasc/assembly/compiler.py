"""Integrals compiled by FFCx, once per run and element, with no tie to any one mesh."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import (
    compute_form_data,
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_arguments,
)
from ufl.algorithms.check_arities import ArityMismatch
from ufl.core.expr import Expr

from ..elements.rules import has_interior_variant
from ..elements.space import Space
from ..expressions import graph
from ..expressions.graph import Node
from ..expressions.sums import tree_sum
from ..model.checks import NOT_LINEAR
from ..model.degrees import at_degree
from ..model.forms import Integral
from ..model.model import Model
from .affine import separated
from .quadrature import MAX_DEGREE, Accuracy, chosen_degree, is_literal, rule_degree
from .sides import with_flags

REGION = 1  # the subdomain of every compiled integral
INTERIOR = {"quadrature_rule": "Xiao-Gimbutas"}


@dataclass(frozen=True, eq=False)
class CompiledForm:
    """An integral as DOLFINx's ``compile_form`` gives it, and what its symbols stand for.

    Attributes:
        form: The compiled form. A functional has a piecewise constant test function, which
            splits it by cells, unless the model is native.
        symbols: The symbol of the unknown and of each formula.
        flags, tests: The symbol that tells each cell its side of these comparisons, if any.
        weights, factors: For a sum of terms c(y) w, the constant for the factors, and these.
    """

    form: Any
    kind: str
    symbols: dict[ufl.Coefficient, ufl.Coefficient]
    flags: ufl.Coefficient | None
    tests: list[Node]
    weights: ufl.Constant | None
    factors: list[Node] | None


class Compiler:
    """The compiled forms of a run. Compiling is collective over ``comm``, all of its ranks."""

    def __init__(self, model: Model, comm: MPI.Intracomm) -> None:
        self.model = model
        self.comm = comm
        self._forms: dict[tuple[Integral, Any, Accuracy], CompiledForm] = {}

    def form(self, integral: Integral, space: Space, accuracy: Accuracy) -> CompiledForm:
        """The integral compiled for a space's element."""
        if (key := (integral, space.dolfinx.ufl_element(), accuracy)) not in self._forms:
            self._forms[key] = self._compile(integral, space, accuracy)
        return self._forms[key]

    def _compile(self, integral: Integral, space: Space, accuracy: Accuracy) -> CompiledForm:
        model = self.model
        domain = self.model.mesh.ufl_domain()
        elements = {f: _formula_element(f, space.degree, accuracy) for f in model.formulas}
        elements[model.unknown] = space.dolfinx.ufl_element()
        symbols = {f: ufl.Coefficient(ufl.FunctionSpace(domain, e)) for f, e in elements.items()}

        def on_space(integrand: Expr) -> Expr:
            unknown_space = symbols[model.unknown].ufl_function_space()
            arguments = {
                v: ufl.Argument(unknown_space, v.number()) for v in extract_arguments(integrand)
            }
            return ufl.replace(integrand, arguments | symbols)

        if integral.terms is None:
            degree = estimate_total_polynomial_degree(
                on_space(_integrand(integral.parent or integral, model))
            )
            metadata = _estimated_rule(integral, degree, space, accuracy)
        else:
            metadata = _rule_of_graphs(integral, space, accuracy)
            symbols |= _at_quadrature_points(integral, model, metadata)

        integrand = at_degree(_integrand(integral, model), integral, model, space.degree)
        flags = None
        weights = None
        tests: list[Node] = []
        if integral.terms is not None and accuracy.fitted:
            integrand, flags, tests = with_flags(integrand, model)
        if products := separated(integrand, model):
            weights = ufl.Constant(domain, (len(products),))
            integrand = tree_sum([weights[k] * w for k, w in enumerate(products.values())])
        integrand = on_space(integrand)
        if not (extract_arguments(integrand) or model.is_native):
            constants = basix.ufl.element("DG", model.mesh.basix_cell(), 0)
            cellwise = ufl.TestFunction(ufl.FunctionSpace(domain, constants))
            integrand *= ufl.avg(cellwise) if integral.kind == "interior_facet" else cellwise

        form = integrand * ufl.Measure(integral.kind, domain, REGION, metadata)
        _check(form, integral)
        compiled = fem.compile_form(self.comm, form)
        factors = list(products) if products else None
        return CompiledForm(compiled, integral.kind, symbols, flags, tests, weights, factors)


def _integrand(integral: Integral, model: Model) -> Expr:
    if integral.parent is not None and not integral.integrands:
        return model.differentiated(integral.parent, 1)
    return expand_derivatives(tree_sum(integral.integrands))


def _rule_of_graphs(integral: Integral, space: Space, accuracy: Accuracy) -> dict[str, Any]:
    """The metadata for the rule that the tabulated back end takes."""
    degree = rule_degree(integral, space, accuracy)
    interior = integral.kind == "cell" and has_interior_variant(space.level.dim, degree)
    rule = INTERIOR if interior and not is_literal(integral, accuracy) else {}
    return {"quadrature_degree": degree} | rule


def _estimated_rule(
    integral: Integral, estimate: int, space: Space, accuracy: Accuracy
) -> dict[str, Any]:
    """The metadata for an integral without graphs, given UFL's estimate of its degree."""
    chosen = chosen_degree(integral, space, accuracy)
    if is_literal(integral, accuracy):
        return integral.metadata | {"quadrature_degree": chosen}
    if space.level.model.is_mapped:  # UFL counts a quotient as a product, and the map has many
        estimate = min(estimate, 2 * space.degree + accuracy.margin)
    degree = max(estimate, chosen) + accuracy.extra
    metadata = {} if accuracy.extra else integral.metadata
    branches = accuracy.fitted and any(node.has_branches for node in integral.outline.values())
    if branches and integral.kind == "cell" and has_interior_variant(space.level.dim, degree):
        metadata = INTERIOR | metadata
    return metadata | {"quadrature_degree": min(degree, MAX_DEGREE)}


def _formula_element(f: Any, degree: int, accuracy: Accuracy) -> Any:
    """Where a formula is interpolated, for an unknown of this degree: more finely if enriched."""
    given_element = f.ufl_element()
    shape = f.ufl_shape or None
    if given_element.sobolev_space == ufl.H1:
        degree = max(given_element.degree + bool(accuracy.extra), degree)
        return basix.ufl.element("Lagrange", given_element.cell_type, degree, shape=shape)
    # Inner nodes see the right side of a jump between cells.
    degree = given_element.degree + bool(accuracy.extra)
    variant = basix.LagrangeVariant.gl_centroid
    return basix.ufl.element("DG", given_element.cell_type, degree, variant, shape=shape)


def _at_quadrature_points(
    integral: Integral, model: Model, metadata: dict[str, Any]
) -> dict[ufl.Coefficient, ufl.Coefficient]:
    """Symbols for the formulas that need no interpolation: in cells, and not differentiated."""
    leaves = [n.value for n in graph.walk(integral.outline.values()) if n.op == "formula"]
    plain = {k for k, _, _ in leaves} - {k for k, _, derivative in leaves if derivative}
    rule = metadata.get("quadrature_rule", "default"), metadata["quadrature_degree"]
    symbols = {}
    formulas = [model.formulas[k] for k in sorted(plain)] if integral.kind == "cell" else []
    for f in formulas:
        element = basix.ufl.quadrature_element(model.mesh.basix_cell(), f.ufl_shape, *rule)
        symbols[f] = ufl.Coefficient(ufl.FunctionSpace(model.mesh.ufl_domain(), element))
    return symbols


def _check(form: ufl.Form, integral: Integral) -> None:
    """Analyse a form on every rank. FFCx does so on one, whose failure can strand the others."""
    try:
        compute_form_data(
            form,
            do_apply_function_pullbacks=True,
            do_apply_geometry_lowering=True,
            preserve_geometry_types=(ufl.classes.Jacobian,),
        )
    except ArityMismatch:
        raise ValueError(NOT_LINEAR) from None
    except (ValueError, RuntimeError) as error:
        advice = ' In dS, choose a side with ("+"), ufl.avg or ufl.jump.'
        raise ValueError(
            f"An integral over {integral.kind.replace('_', ' ')}s cannot be compiled: {error}"
            + advice * (integral.kind == "interior_facet")
        ) from None
