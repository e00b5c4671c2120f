"""The goal along one variable, with the others held at a point."""

from collections.abc import Hashable
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np

from ..arrays import Array
from .integrand import Integrand


@dataclass(frozen=True, eq=False)
class Line:
    """The points that differ from the (M,) ``base`` in one variable.

    Through the grid's ``centre`` they have the keys that a piecewise axis gives its nodes, so a
    grid finds them solved. Without one, no key is shared with a grid.
    """

    variable: int
    base: Array
    centre: Array | None = None

    def points(self, values: Array) -> dict[Hashable, Array]:
        """The points at these values of the variable, by key."""
        m = self.variable
        points = np.tile(self.base, (len(values), 1))
        points[:, m] = values
        others = np.delete(self.base, m)
        keys: list[Hashable]
        if self.centre is not None and np.array_equal(others, np.delete(self.centre, m)):
            keys = [((m, float(v).hex()),) if v != self.centre[m] else () for v in values]
        else:
            name = blake2b(others.tobytes(), digest_size=8).hexdigest()
            keys = [("line", m, name, float(v).hex()) for v in values]
        return dict(zip(keys, points, strict=True))

    def __call__(self, integrand: Integrand, values: Array) -> Array:
        """The goal at these distinct values."""
        integrand.solve(points := self.points(values))
        return integrand.outputs(points)[:, 0]
