"""The Dirichlet dofs of a space, and their values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..bases.cellwise import shape_functions
from ..expressions.graph import ZERO, Node
from ..meshes.simplices import opposite, volumes
from ..model.conditions import Held
from ..model.forms import Condition
from .native_sites import as_positions, sites_in
from .pieces import degree_in_space
from .rules import simplex_rule
from .sites import Sites, State, by_cell, parameter_functions
from .space import Space

DENSE = 19  # the degree of a rule that measures the interpolation error


@dataclass(frozen=True, eq=False)
class _Source:
    """One block of a condition's values, on the facets that have one local number.

    Attributes:
        dofs, shares: The (cells, n) dofs, and the weight of each in the mean over its facets.
        matrices: From the values at the sites to the dofs; ``None`` if those are the dofs.
    """

    element: Any
    sites: Sites
    values: list[Node]
    dofs: np.ndarray
    shares: Array
    matrices: Array | None

    def __call__(self, y: Array) -> Array:
        at_sites = self.sites.values(self.values, State(y))
        if self.matrices is not None:
            shape = *y.shape[:-1], *self.sites.shape
            joined = np.concatenate(
                [np.broadcast_to(of_component, shape) for of_component in at_sites], axis=-1
            )
            at_sites = [by_cell(self.matrices, joined)]
        return self.shares * np.where(self.shares > 0, at_sites[0], 0)


@dataclass(frozen=True, eq=False)
class _AtDofs:
    """A condition that lists its ``dofs``. The ``shares`` are as for a ``_Source``."""

    held: Held
    constant: Callable[[Array], Array]
    dofs: np.ndarray
    shares: Array

    @classmethod
    def of(cls, held: Held, values: dict[int, Node]) -> "_AtDofs":
        constant = parameter_functions(list(values.values()))
        return cls(held, constant, held.dofs, np.ones(len(held.dofs)))

    def __call__(self, y: Array) -> Array:
        if self.held.values is not None:
            return self.shares * self.held.values
        components = self.constant(y)
        return self.shares * components[..., self.dofs % components.shape[-1]]


class Constraints:
    """Construction and calls are collective over the mesh's ranks.

    Attributes:
        fixed: Flags on the local dofs.
    """

    def __init__(self, conditions: Sequence[Condition], space: Space, fitted: bool) -> None:
        self._space = space
        self.fixed = np.zeros(space.size, dtype=bool)
        self._homogeneous = all(map(_is_zero, conditions))
        self._sources: list[_Source | _AtDofs] = []
        for condition in reversed(conditions):
            sources = _all_sources(condition, space, fitted)
            visits = np.zeros(space.size)
            for source in sources:
                visits += np.bincount(source.dofs.ravel(), source.shares.ravel(), space.size)
            # A dof takes the mean over its facets, in the last condition that holds it.
            visits = space.summed(visits)
            shares = ~self.fixed / np.where(visits > 0, visits, 1)
            self._sources += [
                replace(source, shares=source.shares * shares[source.dofs]) for source in sources
            ]
            self.fixed |= visits > 0

    def __call__(self, y: Array) -> Array:
        """The field that has the Dirichlet values, and is zero at the free dofs."""
        return self.shares(y) if self._homogeneous else self._space.summed(self.shares(y))

    def shares(self, y: Array) -> Array:
        """This rank's (..., local dofs) share of that field, at (..., M) points. Not collective."""
        values = np.zeros((*y.shape[:-1], self._space.size))
        for source in [] if self._homogeneous else self._sources:
            terms = np.broadcast_to(source(y), values.shape[:-1] + source.dofs.shape)
            np.add.at(values.T, source.dofs.T, terms.T)
        return values

    def misfits(self, y: Array) -> Array:
        """The field that has, at the nodes of each facet, its mean interpolation error there."""
        space = self._space
        means = np.zeros(self._space.size)
        if self._homogeneous:
            return means
        for source, dense, weights, nodal in self._dense_rules:
            (node,) = source.values
            if node.switches or degree_in_space(node, space.level) > source.element.degree:
                given, interpolated = (
                    np.broadcast_to(sites.values([node], State(y))[0], sites.shape)
                    for sites in (dense, source.sites)
                )
                terms = (
                    source.shares * np.nan_to_num(given @ weights - interpolated @ nodal)[:, None]
                )
                means += np.bincount(source.dofs.ravel(), terms.ravel(), len(means))
        return space.summed(means)

    @cached_property
    def _dense_rules(self) -> list[tuple[_Source, Sites, Array, Array]]:
        """Each source with nodes: many points, their weights, and the basis's means."""
        level = self._space.level
        rules = []
        for source in self._sources:
            if not isinstance(source, _Source) or source.matrices is not None:
                continue
            sites = source.sites
            rule = simplex_rule(level.dim, DENSE, source.sites.facet)
            nodes = source.element.entity_closure_dofs[level.dim - 1][sites.facet]
            means = rule.weights @ shape_functions(source.element, rule.positions)[0][:, nodes]
            dense = Sites(level, sites.cells, rule.positions, sites.facet, sites.fitted)
            rules.append((source, dense, rule.weights, means))
        return rules


def _is_zero(condition: Condition) -> bool:
    return bool(condition.values) and all(g == ZERO for g in condition.values.values())


def _all_sources(condition: Condition, space: Space, fitted: bool) -> list[_Source | _AtDofs]:
    if condition.held is not None:
        return [_AtDofs.of(condition.held, condition.values)]
    level = space.level
    sources: list[_Source | _AtDofs] = []
    for facet, flags in enumerate(level.facets(condition.region)[: level.owned].T):
        if len(cells := np.flatnonzero(flags)):
            sources += _sources(condition, space, cells, facet, fitted)
    return sources


def _sources(
    condition: Condition, space: Space, cells: np.ndarray, facet: int, fitted: bool
) -> Iterator[_Source]:
    level = space.level
    local = space.of_cells(cells)
    areas = np.ones(len(cells))
    if fitted:  # weighted by area, the mean at a jump keeps the integral of the values
        areas = volumes(np.delete(level.corners[cells], opposite(level.dim)[facet], axis=1))
    for part in (part for part in space.parts if part.fixed_by(condition.values)):
        element = part.element
        closure = part.on_facet(facet)
        matrices = None
        used = np.array(closure)
        if not part.has_nodes:
            rows = element.interpolation_matrix[closure].reshape(-1, len(element.points))
            used = np.flatnonzero(np.abs(rows).max(axis=0) > 1e-14)
            matrices = np.zeros((len(cells), len(closure), element.value_size * len(used)))
            if not _is_zero(condition):
                jacobians = level.jacobians(cells, element.points[used])
                matrices = space.basis.functionals(part, cells, used, jacobians)[:, closure]
        sites = sites_in(level, cells, as_positions(element.points[used]), facet, fitted)
        weights = np.repeat(areas[:, None], len(closure), axis=1)
        for block, components in part.fixed_by(condition.values):
            values = [condition.values[c] for c in components]
            dofs = part.dofs[block, closure]
            yield _Source(element, sites, values, local[:, dofs], weights, matrices)
