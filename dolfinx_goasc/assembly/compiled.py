"""The back end that assembles with FFCx and DOLFINx.

It takes any integral, and is the only one for those without a graph: integrals over interior
facets, and those with second derivatives, cell sizes, Bessel functions or a special rule.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..elements.sites import State
from ..expressions.graph import Node
from ..meshes.level import Level
from ..model.domains import Domains
from ..model.forms import Integral
from ..topology import cell_entities, shared_mask
from .binding import Binding, listed
from .compiler import Compiler
from .kernel import Kernel
from .loose_mesh import LooseMesh
from .pattern import Numbering
from .quadrature import Accuracy, Patch, cells_by_facet, interface_moves, interfaces, patches


class Compiled:
    """A ``BackEnd``. Construction is collective over the run's ranks; the methods are not."""

    takes_batches = False

    def __init__(
        self, integral: Integral, numbering: Numbering, accuracy: Accuracy, compiler: Compiler
    ) -> None:
        space = numbering.space
        level = numbering.space.level
        self.integral = integral
        self._numbering = numbering
        self._accuracy = accuracy
        self._form = form = compiler.form(integral, space, accuracy)
        self._whole = Binding(
            form, numbering.rank, level, space.dolfinx, _entities(integral, level)
        )
        self._whole.fill(np.arange(len(level.corners)), level.corners)
        if numbering.rank == 2:
            rows, columns = self._whole.couplings()
            self._own = columns < space.size  # further columns await other ranks' entries
            numbering.couple(rows[self._own], columns[self._own])
        is_cut = bool(integral.terms and interfaces(integral, level, accuracy))
        self._moves = is_cut and interface_moves(integral, level, accuracy)
        self._cut: list[Patch] | None = None if is_cut else []
        self._loose: LooseMesh | None = None
        self.factors = None if self._moves or (is_cut and not space.is_lagrange) else form.factors

    def add_terms(self, state: State, rows: Mapping[Node, Array]) -> None:
        """Add each w of Σ c(y) w to the row of its c."""
        for term, factor in enumerate(self.factors or ()):
            self.add(state, rows[factor], term)

    def add(self, state: State, entries: Array, term: int | None = None) -> None:
        """Add the whole integral, or one w."""
        if self._cut is None or self._moves:
            self._cut = self._leave_out_cut_cells(state)
        values = self._whole(state.y, state.u, term)
        if self._numbering.rank == 2:
            entries[self._places] += values[self._own]
        else:
            entries += values
        for patch in self._cut:
            tensors = self._pieces(patch, state, term)
            np.add.at(entries, self._numbering.of_cells(patch.cells), tensors.ravel())

    @cached_property
    def _places(self) -> np.ndarray:
        rows, columns = self._whole.couplings()
        return self._numbering.pattern.places(rows[self._own], columns[self._own])

    def _leave_out_cut_cells(self, state: State) -> list[Patch]:
        """Restrict the form on the level's mesh to the whole cells, and return the pieces."""
        all_patches = list(patches(self.integral, self._numbering.space, self._accuracy, state))
        self._whole.restrict(listed([(p.facet, p.cells) for p in all_patches if p.pieces is None]))
        return [patch for patch in all_patches if patch.pieces is not None]

    def _pieces(self, patch: Patch, state: State, term: int | None) -> Array:
        """Only a Lagrange space is sure to hold its own functions on a piece of a cell."""
        space = self._numbering.space
        rank = self._numbering.rank
        if space.is_lagrange:
            return self._room_for(patch).tensors(patch, state, term)
        return Kernel(space, patch, self.integral.terms or {}, rank)(state)

    def _room_for(self, patch: Patch) -> LooseMesh:
        if self._loose is None or self._loose.capacity < len(patch.cells):
            numbering, capacity = self._numbering, 2 * len(patch.cells)  # a moving cut may grow
            self._loose = LooseMesh(self._form, numbering.rank, numbering.space, capacity)
        return self._loose


def _entities(integral: Integral, level: Level) -> np.ndarray:
    """This rank's cells or facets of an integral, as ``fem.create_form`` takes them."""
    if isinstance(regions := level.model.regions, Domains):
        return regions.entities[integral.region]
    if integral.kind != "interior_facet":
        return listed(cells_by_facet(integral, level))
    mesh = level.mesh
    dim = level.dim - 1
    mask = level.facets(integral.region, interior=True)
    facets = np.flatnonzero(shared_mask(mesh, dim, cell_entities(mesh, dim)[mask]))
    kind = fem.IntegralType.interior_facet
    return np.asarray(fem.compute_integration_domains(kind, mesh.topology, facets.astype(np.int32)))
