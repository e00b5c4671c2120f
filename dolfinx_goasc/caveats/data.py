"""The effect of functions that stand for smooth formulas.

Each is replaced by one of two degrees more, recovered from the nodes around each cell. Functions
that are piecewise polynomials of their own degree, or are rough, are taken to be meant as they are.
"""

from dataclasses import dataclass, replace
from math import comb
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ..model.checks import terminals
from ..model.dropped import Modes
from ..model.entities import anywhere, owned_cells
from ..model.model import Integral, Model, weights
from ..parallel import agreement, total
from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import System
from ..spatial.level import corners
from ..spatial.space import shape_functions
from .comparison import Effect, Point, Run
from .recovery import batches, fit, frames, incidence
from .variants import cellwise, data_leaves, on_ancestors, variant, with_data, with_integrals

EXACT = 1e-11  # of the function's size: a smaller misfit is rounding error
SMOOTH = 0.4  # of a continuous function's misfit, what a fit may leave; of noise it leaves 0.6
PLAIN = 0.1  # the same for a discontinuous one; of a staircase it leaves 0.2
JUMP = 0.25  # the same for one cell of a discontinuous function that is smooth elsewhere
SURPLUS = 1.5  # nodes in a patch for each coefficient of its fit
RINGS = 5  # of cells in a patch, at most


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
        if (lost := _lost(model, element, scalar, nodes, source, known, used)) is not None:
            values = shape_functions(element, node_positions(scalar))[0] @ values
            new[k] = cellwise(scalar, on_ancestors(level, values + lost))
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
    in_operator = not _functions_in(model, model.operator).isdisjoint(new)

    def change(point: Point) -> float:
        y = point.system.y
        if in_operator:
            system = forms.system(y)
        else:
            system = System(forms, y, point.system.matrix, forms.load(y), forms.constraints(y))
            if anywhere(model.mesh, ~np.isfinite(system.load + system.boundary)):
                return np.inf
        return point.change(forms.functionals(y, point.corrected(system)))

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
                values[:, :, list(condition.values)] = given
        near = values[used.any(axis=1)[:, None] & ~used]
        # A function that was set on the boundary alone has one value everywhere else.
        ends = total(model.mesh.comm, _extremes(near), MPI.MAX)
        found[k] = OnBoundary(used, values if np.any(ends[0] > -ends[1]) else None)
    return found


def node_positions(element: Any) -> Array:
    """The (n, vertices) barycentric coordinates of a scalar basix element's nodes."""
    return np.column_stack([1 - element.points.sum(axis=1), element.points])


def _extremes(values: Array) -> Array:
    """The largest of (n, components) values, and the largest of their negatives."""
    return np.max([values, -values], axis=1, initial=-np.inf)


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


def _lost(
    model: Model,
    element: Any,
    rich: Any,
    nodes: np.ndarray,
    values: Array,
    known: np.ndarray | None,
    used: np.ndarray | None,
) -> Array | None:
    """What interpolation lost, at the (owned cells, richer nodes, components); or ``None``.

    Collective over the mesh's ranks. Each gets the whole function, and fits its own cells.

    Args:
        model: Has the first mesh.
        element, rich: The function's scalar element, and the richer one.
        nodes, values: As from ``_by_cell``.
        known, used: Flags by (cell, node) on the nodes that may be fitted, and that matter.
    """
    mesh, comm, dim = model.mesh, model.mesh.comm, model.mesh.topology.dim
    relevant = values.reshape(-1, values.shape[2]) if used is None else values[used]
    high, low = total(comm, _extremes(relevant), MPI.MAX)
    if np.max(high + low) <= (noise := EXACT * max(high.max(), low.max())):
        return None
    if element.degree == 0:  # a few values are materials
        distinct = np.vstack(comm.allgather(np.unique(relevant, axis=0)[:5]))
        if len(np.unique(distinct, axis=0)) < 5:
            return None

    local, x = mesh.geometry.dofmaps[0][: len(nodes)], corners(mesh)[: len(nodes)]
    vertices = mesh.geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)
    keep = slice(None) if known is None else known.any(axis=1)
    tables = vertices, x, nodes if known is None else np.where(known, nodes, -1), values
    wanted = np.ones(len(nodes), bool) if used is None else used.any(axis=1)
    parts = comm.allgather([table[keep] for table in (*tables, wanted)])
    *whole, all_wanted = map(np.concatenate, zip(*parts, strict=True))
    start = sum(len(part[0]) for part in parts[: comm.rank])
    rows = start + np.flatnonzero(wanted[keep])
    with agreement(comm):
        cells = _Cells(element, *whole)
        degree, flat = rich.degree, known is not None and not element.discontinuous
        patches = cells.patches(rows, SURPLUS * comb(degree + dim - flat, degree))
        found, before, after, exact = cells.fitted(rows, patches, rich, noise)
    before, after, exact = (np.concatenate(comm.allgather(a)) for a in (before, after, exact))

    # A cell is exact if it lies in a ring of cells that hold one polynomial.
    rings = cells.rings(np.flatnonzero(all_wanted))
    exact = rings.T @ exact
    inside = ~(rings @ exact)
    limit = PLAIN if element.discontinuous else SMOOTH
    if not 2 * np.sum(inside & (after < limit * before)) > inside.sum():
        return None
    mine = np.searchsorted(np.flatnonzero(all_wanted), rows)
    jumps = element.discontinuous & ~(after < JUMP * before)[mine]
    lost = np.zeros((len(nodes), rich.dim, values.shape[2]))
    lost[wanted] = found * ~(exact[rows] | jumps)[:, None, None]
    return lost


class _Cells:
    """A function on cells, given by vertex numbers, corners, node numbers (or -1) and values."""

    def __init__(
        self, element: Any, vertices: np.ndarray, x: Array, nodes: np.ndarray, values: Array
    ) -> None:
        self._element, self._x, count = element, x, nodes.max() + 1
        self._vertices, self._nodes = (
            incidence(vertices, vertices.max() + 1),
            incidence(nodes, count),
        )
        self._around = self._vertices.T.tocsr()
        self._positions = np.empty((count + 1, x.shape[2]))
        self._values = np.empty((count + 1, values.shape[2]))
        self._positions[nodes], self._values[nodes] = node_positions(element) @ x, values

    def rings(self, rows: np.ndarray) -> sparse.csr_array:
        """The (rows, cells) flags of the cells that touch each of these."""
        return self._vertices[rows] @ self._around

    def patches(self, rows: np.ndarray, count: float) -> sparse.csr_array:
        """The (rows, nodes) flags of the fewest rings that have ``count`` nodes."""
        cells = self.rings(rows)
        for _ in range(RINGS - 1):
            if not (few := np.diff((cells @ self._nodes).indptr) < count).any():
                break
            short = sparse.diags_array(few, dtype=bool, format="csr") @ cells
            cells = cells + short @ self._vertices @ self._around
        return cells @ self._nodes

    def fitted(
        self, rows: np.ndarray, patches: sparse.csr_array, rich: Any, noise: float
    ) -> tuple[Array, Array, Array, np.ndarray]:
        """What was lost at the richer nodes, the two misfits, and whether a cell's ring is exact."""
        x, old = self._x[rows], self._element.degree
        tangents = frames(x) if x.shape[1] <= x.shape[2] else np.eye(x.shape[2])[None]
        tangents = np.broadcast_to(tangents, (len(x), *tangents.shape[1:]))
        own, richer = node_positions(self._element), node_positions(rich)
        interpolate = shape_functions(self._element, richer)[0]
        lost = np.zeros((len(x), rich.dim, self._values.shape[1]))
        before, after, ring = np.zeros((3, len(x)))
        for at, members, mask in batches(self.rings(rows) @ self._nodes, self._element.dim):
            t = self._positions[members] - x[at, :1]
            # With no node to spare, as on one facet, a ring would be exact whatever it held.
            ring[at] = fit(t, self._values[members], mask, old, old).before
        for at, members, mask in batches(patches, rich.dim):
            t, local = ((p - x[at, :1]) @ tangents[at] for p in (self._positions[members], x[at]))
            found = fit(t, self._values[members], mask, old, rich.degree)
            lost[at] = found(richer @ local) - interpolate @ found(own @ local)
            before[at], after[at] = found.before, found.after
        return lost, before, after, ring <= noise
