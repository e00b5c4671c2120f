"""The function spaces on a result's mesh, and its fields in the first of them."""

import weakref
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from ..arrays import Array
from ..bases.cellwise import Conversion, cell_dofs, is_convertible
from ..meshes.packed import PackedMesh, former_dofs


class Spaces:
    """All of a solution that depends on DOLFINx's objects.

    Attributes:
        space, fields: The fields are local arrays of that space.
        by_element: One space for each element, so that the functions can stand in one form.
    """

    def __init__(self, space: fem.FunctionSpace, fields: Sequence[Array]) -> None:
        self.space = space
        self.fields = fields
        self.by_element = {space.ufl_element(): space}
        self._conversions: dict[Any, Conversion] = {}

    def of(self, element: Any) -> fem.FunctionSpace:
        """The space of an element. The first call for it is collective over the mesh's ranks."""
        if element not in self.by_element:
            if not is_convertible(self.space):
                raise ValueError(
                    "Fields in this element come only in that element. Take "
                    "result.solution.mean() or variance(), and interpolate it with DOLFINx."
                )
            self.by_element[element] = fem.functionspace(self.space.mesh, element)
        return self.by_element[element]

    def interpolated(self, field: Array, target: fem.FunctionSpace) -> Array:
        """A field of ``space``, as one of another of these spaces."""
        if target is self.space:
            return field
        if (key := target.ufl_element()) not in self._conversions:
            self._conversions[key] = Conversion(self.space, target, target.mesh)
        return self._conversions[key](field)


class PackedSpaces:
    """Their arrays. A mesh or space that the user has kept meanwhile is taken up again.

    Args:
        comm: Has the mesh's ranks, and outlasts it.
        spaces: What is packed, without communication.
    """

    def __init__(self, comm: MPI.Intracomm, spaces: Spaces) -> None:
        self.mesh = PackedMesh.of(spaces.space.mesh, comm)
        self._element = spaces.space.ufl_element()
        self._dofs = cell_dofs(spaces.space)
        self._fields = spaces.fields
        self._former_mesh = weakref.ref(spaces.space.mesh)
        self._former = {key: weakref.ref(space) for key, space in spaces.by_element.items()}

    def unpack(self) -> Spaces:
        """The spaces and fields. Collective over the mesh's ranks."""
        mesh = self._if_kept(self._former_mesh) or self.mesh.unpack()
        kept = {element: self._if_kept(former) for element, former in self._former.items()}
        space = kept[self._element] or fem.functionspace(mesh, self._element)
        dofs = former_dofs(space, self._dofs)
        spaces = Spaces(space, [field[dofs] for field in self._fields])
        spaces.by_element |= {key: space for key, space in kept.items() if space is not None}
        return spaces

    def _if_kept(self, reference: weakref.ref) -> Any:
        """The object, if it is still there on every rank."""
        value = reference()
        return value if self.mesh.comm.allreduce(value is not None, MPI.LAND) else None
