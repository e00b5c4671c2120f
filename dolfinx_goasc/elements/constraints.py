"""The Dirichlet dofs of a space, and their values."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..expressions.graph import ZERO, Node
from ..meshes.simplices import opposite, volumes
from ..model.model import Condition
from ..sparse_grid.polynomials import Array
from .pieces import degree_in_space
from .rules import simplex_rule
from .sites import Sites, State
from .space import Space, shape_functions

DENSE = 19  # the degree of a rule that measures the interpolation error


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
                # Weighted by area, the mean at a jump keeps the integral of the values.
                sides = np.delete(level.corners[cells], opposite(level.dim)[facet], axis=1)
                areas = volumes(sides) if fitted else np.ones(len(cells))
                weights = np.repeat(areas[:, None], len(nodes), axis=1)
                for component, value in condition.values.items() if len(cells) else ():
                    dofs = space.dofs[cells, component][:, nodes]
                    visits += np.bincount(dofs.ravel(), weights.ravel(), space.size)
                    sources.append((sites, value, dofs, weights))
            # A node takes the mean over its facets, in the last condition that holds it.
            visits = space.summed(visits)
            shares = ~self.fixed / np.where(visits > 0, visits, 1)
            self._sources += [(s, g, at, weights * shares[at]) for s, g, at, weights in sources]
            self.fixed |= visits > 0

    def __call__(self, y: Array) -> Array:
        """The field that has the Dirichlet values, and is zero at the free dofs."""
        return self.shares(y) if self._homogeneous else self._space.summed(self.shares(y))

    def shares(self, y: Array) -> Array:
        """This rank's (..., local dofs) share of that field, at (..., M) points. Not collective."""
        values = np.zeros((*y.shape[:-1], self._space.size))
        for sites, node, dofs, shares in [] if self._homogeneous else self._sources:
            terms = shares * np.where(shares > 0, sites.values([node], State(y))[0], 0)
            np.add.at(values.T, dofs.T, np.broadcast_to(terms, values.shape[:-1] + dofs.shape).T)
        return values

    def misfits(self, y: Array) -> Array:
        """The field that has, at the dofs of each facet, its mean interpolation error there."""
        space, means = self._space, np.zeros(self._space.size)
        if self._homogeneous:
            return means
        for (sites, node, dofs, shares), (dense, weights, nodal) in zip(
            self._sources, self._dense_rules, strict=True
        ):
            if node.switches or degree_in_space(node, space.level) > space.degree:
                given, interpolated = (
                    np.broadcast_to(s.values([node], State(y))[0], s.shape) for s in (dense, sites)
                )
                terms = shares * np.nan_to_num(given @ weights - interpolated @ nodal)[:, None]
                means += np.bincount(dofs.ravel(), terms.ravel(), len(means))
        return space.summed(means)

    @cached_property
    def _dense_rules(self) -> list[tuple[Sites, Array, Array]]:
        """For each source: many points, their weights, and the means of the facet's basis."""
        element, level, found = self._space.element.basix_element, self._space.level, []
        for sites, *_ in self._sources:
            rule = simplex_rule(level.dim, DENSE, sites.facet)
            nodes = element.entity_closure_dofs[level.dim - 1][sites.facet]
            means = rule.weights @ shape_functions(element, rule.positions)[0][:, nodes]
            dense = Sites(level, sites.cells, rule.positions, sites.facet, sites.fitted)
            found.append((dense, rule.weights, means))
        return found
