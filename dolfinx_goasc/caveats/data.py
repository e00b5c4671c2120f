"""The effect of functions that stand for smooth formulas.

Each is replaced by one of two degrees more, recovered from the nodes around each cell. Functions
that are piecewise polynomials of their own degree, or are rough, are taken to be meant as they are.
"""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..elements.space import shape_functions
from ..fields.dropped import Modes
from ..model.checks import terminals
from ..model.model import Integral, Model, weights
from ..parallel import total
from ..sparse_grid.polynomials import Array
from ..spatial.density import Fields
from ..spatial.discretisation import System
from ..spatial.gaps import Gaps
from ..topology import anywhere, owned_cells
from .comparison import Effect, Point, Run
from .smoothing import Nodal, extremes, lost, node_positions
from .variants import cellwise, data_leaves, on_ancestors, variant, with_data, with_integrals


@dataclass(frozen=True, eq=False)
class OnBoundary:
    """A function that is only a Dirichlet value, as tables over the first mesh's owned cells.

    Attributes:
        used: Flags by (cell, node) on the conditions' facets.
        values: The user's (cells, nodes, components) values, if they go on into the domain.
    """

    used: np.ndarray
    values: Array | None


def effect(run: Run) -> Effect | None:
    """The effect, if any function is smooth and not exact. Collective over the run's ranks."""
    model, level = run.forms.model, run.forms.space.level
    hidden, functions, new = boundary_functions(run), list(model.functions), {}
    for k, f in enumerate(model.functions):
        if isinstance(f, Modes):
            continue
        element, used = level.data[k].element, hidden[k].used if k in hidden else None
        nodes, values = _by_cell(f)
        source, known = values, used
        # On a curve, a formula's values on the chords do not follow from those at the vertices.
        if k in hidden and (inner := hidden[k].values) is not None and run.curves is not None:
            source, known = inner, None
        rich = _richer(model, f)
        scalar = (rich.sub_elements[0] if rich.sub_elements else rich).basix_element
        if (
            more := lost(model.mesh, Nodal(element, nodes, source, known, used), scalar)
        ) is not None:
            values = shape_functions(element, node_positions(scalar))[0] @ values
            new[k] = cellwise(scalar, on_ancestors(level, values + more))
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
    gaps = [Gaps(own.space) for own in (forms, run.forms) if moves]
    in_operator = not _functions_in(model, model.operator).isdisjoint(new)

    def change(point: Point) -> float:
        y = point.system.y
        if in_operator:
            system = forms.system(y)
        else:
            system = System(forms, y, point.system.matrix, forms.load(y), forms.constraints(y))
            if anywhere(model.mesh, ~np.isfinite(system.load + system.boundary)):
                return np.inf
        found = point.change(forms.functionals(y, point.corrected(system)))
        if gaps:
            dual, slopes = point.system.dual(point.u), run.forms.slopes(y, point.u)
            after, before = (g(Fields(y, forms.space, point.u, dual, slopes)).sum() for g in gaps)
            found += total(level.comm, after - before)
        return found

    return change


def boundary_functions(run: Run) -> dict[int, OnBoundary]:
    """The functions that stand only in Dirichlet values. Collective over the mesh's ranks."""
    model, found = run.forms.model, {}
    if not model.functions:
        return {}
    inside, owned = _functions_in(model, model.integrals), owned_cells(model.mesh)
    for k, f in enumerate(model.functions):
        holders = [
            (condition, bc)
            for condition, bc in zip(model.conditions, run.problem._bcs, strict=True)
            if any(leaf.value[0] == k for leaf in data_leaves(condition.values.values()))
        ]
        if k in inside or not holders:
            continue
        element, (nodes, values) = f.function_space.element.basix_element, _by_cell(f)
        facets = np.any([model.regions.masks[c.region] for c, _ in holders], axis=0)
        if element.discontinuous or element.degree == 0:
            found[k] = OnBoundary(np.repeat(facets.any(axis=1)[:, None], element.dim, 1), values)
            continue
        closures = np.array(element.entity_closure_dofs[model.mesh.topology.dim - 1])
        on_facets = np.unique(nodes[:, closures][facets])
        used = np.isin(nodes, np.concatenate(model.mesh.comm.allgather(on_facets)))
        condition, bc = holders[0]
        if isinstance(bc, fem.DirichletBC) and hasattr(bc.g, "x"):
            # The model's copy has only the fixed dofs' values.
            dofmap = bc.g.function_space.dofmap
            given = np.asarray(bc.g.x.array).reshape(-1, dofmap.bs)[dofmap.map()[:owned]]
            if given.shape[1:] == (element.dim, len(condition.values)):
                # Far from the boundary, a formula may have a pole.
                values[:, :, list(condition.values)] = np.where(np.isfinite(given), given, 0)
        near = values[used.any(axis=1)[:, None] & ~used]
        # A function that was set on the boundary alone has one value everywhere else.
        ends = total(model.mesh.comm, extremes(near), MPI.MAX)
        found[k] = OnBoundary(used, values if np.any(ends[0] > -ends[1]) else None)
    return found


def _functions_in(model: Model, integrals: list[Integral]) -> set[int]:
    compiled = terminals(e for part in integrals if part.terms is None for e in part.integrands)
    found = {k for k, f in enumerate(model.functions) if f in compiled}
    return found | {leaf.value[0] for leaf in data_leaves(weights(integrals))}


def _by_cell(f: fem.Function) -> tuple[np.ndarray, Array]:
    """The owned cells' global node numbers, and their (cells, nodes, components) values."""
    if len(f.function_space.component()):
        f = f.collapse()
    dofmap = f.function_space.dofmap
    local = dofmap.list[: owned_cells(f.function_space.mesh)]
    numbers = dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
    return numbers, f.x.array.reshape(-1, dofmap.bs)[local]


def _richer(model: Model, f: fem.Function) -> Any:
    """Two degrees more: at an even degree, one more gives an odd error whose mean is misleading."""
    own = f.ufl_element()
    return basix.ufl.element(
        "Lagrange",
        model.mesh.basix_cell(),
        own.degree + 2,
        discontinuous=own.discontinuous,
        shape=f.ufl_shape or None,
        symmetry=True if own.is_symmetric else None,
    )
