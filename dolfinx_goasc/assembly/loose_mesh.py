"""The pieces of cut cells, assembled by DOLFINx as the cells of a mesh of loose simplices.

A compiled form has one rule for all cells. On each piece it sees a smooth integrand, so the same
form serves whole cells and cut ones.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from scipy import sparse

from ..arrays import Array
from ..compatibility import geometry_dofmap
from ..elements.sites import State
from ..elements.space import Space
from ..meshes.simplices import opposite, rounding
from .binding import Binding, listed
from .compiler import CompiledForm
from .quadrature import Patch


class LooseMesh:
    """A compiled form on ``capacity`` simplices that share no vertex, on this rank alone."""

    def __init__(self, compiled: CompiledForm, rank: int, space: Space, capacity: int) -> None:
        self._rank = rank
        self._space = space
        self.capacity = capacity
        level = space.level
        vertices = np.arange(capacity * (level.dim + 1)).reshape(capacity, -1)
        domain = ufl.Mesh(level.mesh.ufl_domain().ufl_coordinate_element())
        x = np.zeros((vertices.size, level.corners.shape[2]))
        self._mesh = create_mesh(MPI.COMM_SELF, vertices, domain, x)
        loose_space = fem.functionspace(self._mesh, space.dolfinx.ufl_element())
        self._dofs = dofs = (
            space.bs * loose_space.dofmap.list[:, None] + np.arange(space.bs)[:, None]
        )
        everything = listed([(None if compiled.kind == "cell" else 0, np.arange(capacity))])
        self._binding = Binding(compiled, rank, level, loose_space, everything)
        self._order = dofs if rank else np.arange(capacity)
        if rank == 2:
            rows, columns = self._binding.couplings()
            numbered = sparse.csr_array((np.arange(len(rows)), (rows, columns)))
            pairs = np.broadcast_arrays(dofs[:, :, None, :, None], dofs[:, None, :, None, :])
            self._order = numbered[pairs[0].ravel(), pairs[1].ravel()].reshape(capacity, -1)
        self._patch: Patch | None = None

    def tensors(self, patch: Patch, state: State, term: int | None) -> Array:
        """What a ``Kernel`` gives for a patch of pieces; for ``term``, see ``Binding``."""
        space = self._space
        count = len(patch.cells)
        u = None
        if patch is not self._patch:
            self._move_to(patch)
        if state.u is not None:
            u = np.zeros(self._dofs.size)
            u[self._dofs[:count]] = state.u[space.dofs[patch.cells]] @ patch.expansion(space).mT
        values = self._binding(state.y, u, term)[self._order[:count]]
        tensors = values.reshape(count, space.bs**self._rank, -1)
        tensors[self._degenerate] = 0
        return patch.on_cells(tensors, space, self._rank)

    def _move_to(self, patch: Patch) -> None:
        assert patch.pieces is not None
        level = patch.level
        geometry = self._mesh.geometry
        count = len(patch.cells)
        # Measured from a vertex of the facet, a coordinate that is constant on it is exact.
        first = patch.facet is not None and opposite(level.dim)[patch.facet] == 0
        whole = level.corners[patch.cells]
        base = whole[:, int(first), None]
        corners = base + patch.pieces @ (whole - base)
        geometry.x[geometry_dofmap(self._mesh)[:count], : geometry.dim] = corners
        # A piece that is thinner than the rounding of its corners has no Jacobian, and no weight.
        self._degenerate = rounding(corners, patch.gradients).max(axis=1) > 1
        self._binding.fill(patch.cells, corners)
        self._binding.restrict(listed([(patch.facet, np.arange(count))]))
        self._patch = patch
