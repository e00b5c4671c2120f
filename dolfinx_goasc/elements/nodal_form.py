"""Fields as values at nodes, which is how results hold them.

A dof of an edge or a face means something else when the mesh is numbered anew, and its variance
means nothing. A value at a node has neither fault.
"""

from ..arrays import Array
from ..bases.cellwise import Conversion, nodal_element
from .space import Space


class NodalForm:
    """Construction is collective over the mesh's ranks; calls are not.

    Attributes:
        space: The given one, if all its parts are Lagrange or DG; or such a one that holds it.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self._conversion = None
        given = space.dolfinx.ufl_element()
        if (element := nodal_element(space.dolfinx, given)) != given:
            self.space = Space(space.level, element)
            self._conversion = Conversion(space.dolfinx, self.space.dolfinx, space.level.image)

    @property
    def is_same(self) -> bool:
        """Whether fields stay as they are."""
        return self._conversion is None

    def __call__(self, field: Array) -> Array:
        """A local field of the given space, as one of ``space``."""
        return field if self._conversion is None else self._conversion(field)
