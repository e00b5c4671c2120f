"""The Dirichlet dofs of a space, and their values."""

from collections.abc import Sequence

import numpy as np

from ..model.graph import ZERO, Node
from ..model.model import Condition
from ..sparse_grid.polynomials import Array
from .sites import Sites, State
from .space import Space


class Constraints:
    """Construction and calls are collective over the mesh's ranks.

    Attributes:
        fixed: Flags on the local dofs.
    """

    def __init__(self, conditions: Sequence[Condition], space: Space, fitted: bool) -> None:
        level, self._space = space.level, space
        closures = space.element.basix_element.entity_closure_dofs[level.dim - 1]
        self.fixed = np.zeros(space.size, dtype=bool)
        self._homogeneous = all(g == ZERO for c in conditions for g in c.values.values())
        self._sources: list[tuple[Sites, Node, np.ndarray, Array]] = []
        for condition in reversed(conditions):
            sources, visits = [], np.zeros(space.size)
            for facet, flags in enumerate(level.facets(condition.region)[: level.owned].T):
                cells, nodes = np.flatnonzero(flags), closures[facet]
                sites = Sites(level, cells, space.node_positions[nodes], facet, fitted)
                for component, value in condition.values.items() if len(cells) else ():
                    dofs = space.dofs[cells, component][:, nodes]
                    visits += np.bincount(dofs.ravel(), minlength=space.size)
                    sources.append((sites, value, dofs))
            # A node takes the mean over its facets, in the last condition that holds it.
            visits = space.summed(visits)
            shares = ~self.fixed / np.maximum(visits, 1)
            self._sources += [(*source, shares[source[2]]) for source in sources]
            self.fixed |= visits > 0

    def __call__(self, y: Array) -> Array:
        """The field that has the Dirichlet values, and is zero at the free dofs."""
        values = np.zeros(self._space.size)
        if self._homogeneous:
            return values
        for sites, node, dofs, shares in self._sources:
            terms = shares * np.where(shares > 0, sites.values([node], State(y))[0], 0)
            values += np.bincount(dofs.ravel(), terms.ravel(), len(values))
        return self._space.summed(values)
