"""The mesh of a packed result on several ranks, which one rank can still read alone."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from dolfinx import graph
from dolfinx.mesh import Mesh

from ..meshes.packed import PackedMesh


class MeshView(Mesh):
    """Stands for a mesh that has not been unpacked yet.

    Its sizes, coordinates and cells are read from the arrays, without communication. Any other use
    unpacks it, which is collective over its ranks, and from then on all is the true mesh's.
    """

    def __init__(self, packed: PackedMesh, unpack: Callable[[], Mesh]) -> None:
        self._packed = packed
        self._unpack = unpack
        self._unpacked: Mesh | None = None

    def __getattr__(self, name: str) -> Any:
        """The attributes that DOLFINx's constructor would have set."""
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.true_mesh(), name)

    def true_mesh(self) -> Mesh:
        """The unpacked mesh. The first call is collective over its ranks."""
        if self._unpacked is None:
            self._unpacked = self._unpack()
        return self._unpacked

    @property
    def comm(self) -> Any:
        """A communicator of the mesh's ranks."""
        return self._packed.comm

    @property
    def topology(self) -> Any:
        """The true one, or its stand-in."""
        return _Topology(self, self._packed) if self._unpacked is None else self._unpacked.topology

    @property
    def geometry(self) -> Any:
        """The true one, or its stand-in."""
        return _Geometry(self, self._packed) if self._unpacked is None else self._unpacked.geometry


class _Topology:
    def __init__(self, view: MeshView, packed: PackedMesh) -> None:
        self._view = view
        self._packed = packed
        self.comm = packed.comm
        self.dim = packed.dim
        self.cell_type = packed.cell_type
        self.original_cell_index = packed.original_cell_index

    def __getattr__(self, name: str) -> Any:
        return getattr(self._view.true_mesh().topology, name)

    def cell_name(self) -> str:
        return str(self.cell_type.name)

    def index_map(self, dim: int) -> Any:
        if dim in self._packed.entities:
            return self._packed.entities[dim]
        return self._view.true_mesh().topology.index_map(dim)

    def connectivity(self, d0: int, d1: int) -> Any:
        if (d0, d1) == (self.dim, 0):
            return self._vertices
        return self._view.true_mesh().topology.connectivity(d0, d1)

    @cached_property
    def _vertices(self) -> Any:
        return graph.adjacencylist(self._packed.cells)


class _Geometry:
    def __init__(self, view: MeshView, packed: PackedMesh) -> None:
        self._view = view
        self._packed = packed
        self.dim = packed.gdim
        self.x = packed.x
        self.dofmap = packed.dofmap
        self.dofmaps = [packed.dofmap]
        self.cmap = packed.cmap
        self.cmaps = [packed.cmap]
        self.input_global_indices = packed.input_global_indices

    def __getattr__(self, name: str) -> Any:
        return getattr(self._view.true_mesh().geometry, name)

    def index_map(self) -> Any:
        return self._packed.points
