"""Where the user's functions stand in the problem, and their values by cell."""

from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..bases.cellwise import standing_alone
from ..bases.parts import is_lagrange
from ..fields.dropped import Modes
from ..model.checks import terminals
from ..model.forms import Integral, weights
from ..model.model import Model
from ..parallel import total
from ..topology import owned_cells
from .comparison import Run
from .smoothness import extremes
from .variants import data_leaves


@dataclass(frozen=True, eq=False)
class OnBoundary:
    """A function that is only a Dirichlet value, as tables over the first mesh's owned cells.

    Attributes:
        used: Flags by (cell, node) on the conditions' facets.
        values: The user's (cells, nodes, components) values, if they go on into the domain.
    """

    used: np.ndarray
    values: Array | None


def interpolants(model: Model) -> dict[int, fem.Function]:
    """The functions that may have been interpolated at nodes, by their numbers. Collective.

    One on quadrilaterals or hexahedra comes as the interpolant of its own degree on the simplices.
    """
    by_function = {}
    splitting = model.restatement.splitting
    for k, (f, original) in enumerate(zip(model.functions, model.originals, strict=True)):
        if (
            original is None
            or isinstance(original, Modes)
            or not is_lagrange(original.ufl_element())
        ):
            continue
        if (
            splitting is not None
            and (degree := original.ufl_element().degree) < f.ufl_element().degree
        ):
            whole = standing_alone(original)
            f = splitting.carried(whole.function_space, whole.x.array, degree)
        by_function[k] = f
    return by_function


def boundary_functions(run: Run, functions: Mapping[int, fem.Function]) -> dict[int, OnBoundary]:
    """Those of them that stand only in Dirichlet values. Collective over the mesh's ranks."""
    model = run.forms.model
    by_function = {}
    if not model.functions:
        return {}
    inside = functions_in(model, model.integrals)
    owned = owned_cells(model.mesh)
    for k, f in functions.items():
        holders = [
            (condition, bc)
            for condition, bc in zip(model.conditions, run.problem._bcs, strict=True)
            if any(leaf.value[0] == k for leaf in data_leaves(condition.values.values()))
        ]
        if k in inside or not holders:
            continue
        element = f.function_space.element.basix_element
        (nodes, values) = values_by_cell(f)
        facets = np.any([model.regions.masks[c.region] for c, _ in holders], axis=0)
        if element.discontinuous or element.degree == 0:
            by_function[k] = OnBoundary(
                np.repeat(facets.any(axis=1)[:, None], element.dim, 1), values
            )
            continue
        closures = np.array(element.entity_closure_dofs[model.mesh.topology.dim - 1])
        on_facets = np.unique(nodes[:, closures][facets])
        used = np.isin(nodes, np.concatenate(model.mesh.comm.allgather(on_facets)))
        condition, bc = holders[0]
        if isinstance(bc, fem.DirichletBC) and hasattr(bc.g, "x") and f is model.originals[k]:
            # The model's copy has only the fixed dofs' values.
            dofmap = bc.g.function_space.dofmap
            given = np.asarray(bc.g.x.array).reshape(-1, dofmap.bs)[dofmap.map()[:owned]]
            if given.shape[1:] == (element.dim, len(condition.values)):
                # Far from the boundary, a formula may have a pole.
                columns = [node.value[1] for node in condition.values.values()]
                values[:, :, columns] = np.where(np.isfinite(given), given, 0)
        near = values[used.any(axis=1)[:, None] & ~used]
        # A function that was set on the boundary alone has one value everywhere else.
        ends = total(model.mesh.comm, extremes(near), MPI.MAX)
        by_function[k] = OnBoundary(used, values if np.any(ends[0] > -ends[1]) else None)
    return by_function


def functions_in(model: Model, integrals: list[Integral]) -> set[int]:
    """The numbers of the functions that these integrals hold."""
    compiled = terminals(e for part in integrals if part.terms is None for e in part.integrands)
    in_compiled = {k for k, f in enumerate(model.functions) if f in compiled}
    return in_compiled | {leaf.value[0] for leaf in data_leaves(weights(integrals))}


def values_by_cell(f: fem.Function) -> tuple[np.ndarray, Array]:
    """The owned cells' global node numbers, and their (cells, nodes, components) values."""
    f = standing_alone(f)
    dofmap = f.function_space.dofmap
    local = dofmap.list[: owned_cells(f.function_space.mesh)]
    numbers = dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
    return numbers, f.x.array.reshape(-1, dofmap.bs)[local]
