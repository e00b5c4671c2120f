"""The effect of functions that stand for smooth formulas.

Each is replaced by one of two degrees more, recovered from the nodes around each cell. Functions
that are piecewise polynomials of their own degree, or are rough, are taken to be meant as they are.
"""

from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..bases.cellwise import shape_functions
from ..estimation.density import Fields
from ..estimation.gaps import Gaps
from ..meshes.level import corners
from ..model.checks import terminals
from ..model.forms import Integral
from ..model.model import Model
from ..parallel import total
from ..topology import anywhere
from .comparison import Effect, Run, SolvedPoint
from .data_functions import boundary_functions, functions_in, interpolants, values_by_cell
from .smoothness import NodalValues, interpolation_error, node_positions
from .variants import cellwise, data_leaves, on_ancestors, variant, with_data, with_integrals

FURTHER = 2  # degrees: at an even degree, one more gives an odd error whose mean is misleading


def effect(run: Run) -> Effect | None:
    """The effect, if any function is smooth and not exact. Collective over the run's ranks."""
    model = run.forms.model
    level = run.forms.space.level
    given = interpolants(model)
    functions = list(model.functions)
    new = {}
    on_boundary = boundary_functions(run, given)
    for k, f in given.items():
        element = f.function_space.element.basix_element
        used = on_boundary[k].used if k in on_boundary else None
        nodes, values = values_by_cell(f)
        source = values
        known = used
        # On a curve, a formula's values on the chords do not follow from those at the vertices.
        if (
            k in on_boundary
            and (inner := on_boundary[k].values) is not None
            and run.curves is not None
        ):
            source = inner
            known = None
        rich = _of_degree(model, f, element.degree + FURTHER)
        scalar = rich.basix_element
        x = node_positions(element) @ corners(model.mesh)[: len(nodes)]
        if not element.degree and (splitting := model.restatement.splitting) is not None:
            nodes, x = splitting.centres()  # the simplices of one cell share its value
        nodal = NodalValues(element, nodes, source, known, used, x)
        if (error := interpolation_error(model.mesh, nodal, scalar)) is not None:
            if model.is_mapped and f is not functions[k]:  # its nodes alone are where they seem
                element = level.data[k].element
                values = values_by_cell(functions[k])[1]
                rich = _of_degree(model, f, max(scalar.degree, element.degree))
                error = (
                    shape_functions(scalar, node_positions(scalar := rich.basix_element))[0] @ error
                )
            values = shape_functions(element, node_positions(scalar))[0] @ values
            new[k] = cellwise(scalar, on_ancestors(level, values + error))
            functions[k] = ufl.Coefficient(ufl.FunctionSpace(model.mesh.ufl_domain(), rich))
    if not new:
        return None
    mapping = {model.functions[k]: functions[k] for k in new}

    def replaced(part: Integral) -> Integral:
        if part.terms is not None or terminals(part.integrands).isdisjoint(mapping):
            return part
        expanded = map(ufl.algorithms.expand_derivatives, part.integrands)
        return replace(part, integrands=[ufl.replace(e, mapping) for e in expanded])

    smoother = with_integrals(model, replaced, functions=functions)
    forms = variant(run, smoother, data=with_data(level, new))
    # The cells keep their sides, so an interface that these data place moves by a term of its own.
    moves = level.fit and any(leaf.value[0] in new for leaf in data_leaves(level.fit.chords))
    gaps = [Gaps(discretisation.space) for discretisation in (forms, run.forms) if moves]
    in_operator = model.is_nonlinear or not functions_in(model, model.operator).isdisjoint(new)

    def change(point: SolvedPoint) -> float:
        y = point.system.y
        if in_operator:
            system = forms.system(y, point.u)
        else:
            system = point.system.with_data(forms.load(y), forms.constraints(y))
            if anywhere(model.mesh, ~np.isfinite(system.load + system.boundary)):
                return np.inf
        shift = point.change(forms.functionals(y, point.corrected(system)))
        if on_boundary:  # the last mesh may be too coarse to hold the smoother values
            missed = forms.constraints.misfits(y) - run.forms.constraints.misfits(y)
            shift += run.forms.space.pair(point.reaction, missed)
        if gaps:
            dual = point.system.dual(point.u)
            slopes = point.system.forms.slopes(y, point.u)
            after, before = (
                g(Fields(y=y, space=forms.space, u=point.u, z=dual, slopes=slopes)).sum()
                for g in gaps
            )
            shift += total(level.comm, after - before)
        return shift

    return change


def _of_degree(model: Model, f: fem.Function, degree: int) -> Any:
    given_element = f.ufl_element()
    return basix.ufl.element(
        "Lagrange",
        model.mesh.basix_cell(),
        degree,
        discontinuous=given_element.discontinuous,
        shape=f.ufl_shape or None,
        symmetry=True if given_element.is_symmetric else None,
    )
