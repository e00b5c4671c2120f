"""What layers that are thinner than their cells may add to the goal.

A field that breaks a boundary condition, or jumps between cells, hides a layer. If the cells are
far wider than that, no polynomial is moved by it, and one more degree shows nothing. So the
layer's own shape is tried: φ = exp(-s / ℓ), at the distance s from a facet, with ℓ the operator's
length along the normal. Galerkin's method with φ alone gives the amplitudes of the primal and dual
layers, and their product with the energy of φ is the error of the goal.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..elements.rules import simplex_rule
from ..elements.sites import Sites, State
from ..elements.space import Space
from ..meshes.simplices import barycentric_gradients, opposite, volumes
from .density import Density, Fields
from .lengths import Coefficients, Lengths, SizedSites, along, coefficients

VISIBLE = 2.0  # widths of a layer for each degree: in a cell no higher, one more degree shows it
RESOLVING = 0.25  # of a layer's width: the h of a penalty, as on a mesh that resolves the layer
SINGULAR = 1e-2  # of a scaled Galerkin matrix: a smaller singular value determines no amplitude
SCALINGS = 6  # rounds of Ruiz's equilibration, each of which takes the root of the imbalance


@dataclass(frozen=True, eq=False, kw_only=True)
class _Facets:
    """The facets with one local number, of n cells that are too high for the layer of a block.

    Attributes:
        normals, widths: The (n, gdim) outward normals, and the layer's widths.
        positions, weights: The (k, vertices) points of a rule, and its (n, k) weights.
    """

    number: int
    block: list[int]
    cells: np.ndarray
    normals: Array
    widths: Array
    positions: Array
    weights: Array


class _LayeredSites(Sites):
    """Sites at which the solution is off by (cells, k, components, 1 + gdim) ``jets``."""

    jets: Array

    def solution(self, state: State, component: int, derivative: int) -> Array:
        return (
            super().solution(state, component, derivative) + self.jets[..., component, derivative]
        )


class Layers:
    """The layers on one space. Calls are collective over its ranks.

    Args:
        space: That of the fields.
        linear: The scalar space of degree 1 on its mesh.
        lengths: Those of the discretisation whose error is sought.
        degree: The degree of that discretisation.
    """

    def __init__(self, space: Space, linear: Space, lengths: Lengths, degree: int) -> None:
        self._space = space
        self._linear = linear
        self._level = space.level
        self._lengths = lengths
        self._degree = degree
        scalar_parts = [part for part in space.parts if not part.is_piola]
        broken = [part for part in scalar_parts if part.element.discontinuous]
        self._discontinuous = {component for part in broken for component in part.components}

    def __call__(self, fields: Fields, step: Array) -> tuple[Array, Array]:
        """The layers of the richer ``fields``, whose primal one has moved by ``step``.

        Returns:
            By owned cell, what they may add to the goal, and the width of the thinnest.
        """
        errors = np.zeros(self._level.owned)
        widths = np.full(self._level.owned, np.inf)
        for block in self._lengths.blocks:
            parts = [
                (facets, self._at_boundary(facets, fields, step))
                for facets in self._unresolved(fields.state, block, interior=False)
            ]
            if self._discontinuous.intersection(block):
                jumps = self._jumps(fields.u, block), self._jumps(fields.z, block)
                parts += [
                    (facets, self._between_cells(facets, fields, *jumps))
                    for facets in self._unresolved(fields.state, block, interior=True)
                ]
            for facets, densities in parts:
                errors[facets.cells] += (facets.weights * np.nan_to_num(densities)).sum(axis=1)
                widths[facets.cells] = np.minimum(widths[facets.cells], facets.widths)
        return errors, widths

    def _unresolved(self, state: State, block: list[int], interior: bool) -> Iterator[_Facets]:
        level = self._level
        for number, flags in enumerate(level.facets(None, interior)[: level.owned].T):
            cells = np.flatnonzero(flags)
            if not len(cells):
                continue
            inward = barycentric_gradients(level.corners[cells])[:, opposite(level.dim)[number]]
            heights = 1 / np.linalg.norm(inward, axis=1)
            normals = -inward * heights[:, None]
            rates = self._lengths.rates(state, block, cells, normals)
            thin = rates * heights > VISIBLE * self._degree
            if not thin.any():
                continue
            rule = simplex_rule(level.dim, 2 * self._space.degree, number)
            areas = level.dim * volumes(level.corners[cells[thin]]) / heights[thin]
            yield _Facets(
                number=number,
                block=block,
                cells=cells[thin],
                normals=normals[thin],
                widths=1 / rates[thin],
                positions=rule.positions,
                weights=areas[:, None] * rule.weights,
            )

    def _at_boundary(self, facets: _Facets, fields: Fields, step: Array) -> Array:
        """The (n, k) errors per area, from the residuals at exterior facets."""
        inside = self._sites(facets, None)
        on_facet = self._sites(facets, facets.number)
        matrix, energy = self._cell_matrices(facets, inside, fields.state)
        integrals = [part for part in self._level.model.operator if part.kind == "exterior_facet"]
        matrix += _form(facets, coefficients(integrals, on_facet, fields.state)).sum(axis=(-2, -1))

        # By field, the residuals against φ in each component. It integrates to its width.
        widths = facets.widths[:, None, None]
        residuals = widths * _tested(Density(inside, fields), facets)
        residuals += _tested(Density(on_facet, fields), facets)
        held = self._held[facets.cells, facets.number][:, None, facets.block]
        matrix *= ~held[..., :, None] & ~held[..., None, :]
        primal = _solved(matrix, energy, residuals[0] * ~held)
        dual = _solved(matrix.mT, energy.mT, residuals[1] * ~held)

        # Under a strong condition, the layer is smeared over the cell, and one more degree moves
        # it. The indicators then hold its energy, but not what its slope adds to the goal.
        moves = [self._space.nodal(step, facets.cells, component) for component in facets.block]
        smeared = np.abs(moves).max(axis=2).T[:, None] * held
        through_dual = _pairing(dual, energy, primal)
        return np.maximum(through_dual, self._response(facets, fields, primal, primal + smeared))

    def _between_cells(self, facets: _Facets, fields: Fields, primal: Array, dual: Array) -> Array:
        """The (n, k) errors per area, from the ``_jumps`` of both fields at interior facets."""
        vertices = np.arange(self._level.dim + 1) != opposite(self._level.dim)[facets.number]
        # A cell that only touches a jump with one vertex has no layer along this facet.
        primal, dual = (
            jumps[facets.cells][:, vertices].min(axis=1, keepdims=True) for jumps in (primal, dual)
        )
        _, energy = self._cell_matrices(facets, self._sites(facets, None), fields.state)
        response = self._response(facets, fields, np.zeros_like(primal), primal, on_facets=False)
        return np.maximum(_pairing(dual, energy, primal), response)

    def _jumps(self, field: Array, block: list[int]) -> Array:
        """At each cell's vertices, twice the field's distance from its mean over the cells there.

        Returns:
            The (owned cells, vertices, block) jumps. They are zero for continuous components.
        """
        level = self._level
        linear = self._linear
        nodes = linear.nodes[: level.owned]
        corners = Sites(level, np.arange(level.owned), np.eye(level.dim + 1))

        def summed(values: Array) -> Array:
            load = np.bincount(nodes.ravel(), values.ravel(), linear.size).astype(float)
            return linear.summed(load)[nodes]

        counts = summed(np.ones(nodes.shape))
        jumps = np.zeros((*nodes.shape, len(block)))
        for column, component in enumerate(block):
            if component in self._discontinuous:
                values = corners.solution(State(np.empty(0), field, self._space), component, 0)
                jumps[..., column] = 2 * np.abs(values - summed(values) / counts)
        return jumps

    def _cell_matrices(self, facets: _Facets, inside: Sites, state: State) -> tuple[Array, Array]:
        """The (n, k, m, m) matrix of the cell's terms in φ, and the same with absolute terms."""
        integrals = [part for part in self._level.model.operator if part.kind == "cell"]
        terms = _form(facets, coefficients(integrals, inside, state))
        square = facets.widths[:, None, None, None] / 2  # the integral of φ²
        return square * terms.sum(axis=(-2, -1)), square * np.abs(terms).sum(axis=(-2, -1))

    def _response(
        self, facets: _Facets, fields: Fields, values: Array, steps: Array, on_facets: bool = True
    ) -> Array:
        """What a layer itself adds to the goal's integrands, as (n, k) errors per area.

        The dual does not show this if the goal holds a gradient. The layer has these (n, k, m)
        ``values`` at the facet, and its slope is ``steps`` over its width.
        """
        level = self._level
        state = fields.state
        jets = np.zeros(
            (*facets.weights.shape, self._space.components, 1 + facets.normals.shape[1])
        )
        jets[:, :, facets.block, 0] = values
        slopes = facets.normals / facets.widths[:, None]
        jets[:, :, facets.block, 1:] = steps[..., None] * slopes[:, None, None]

        def density(kind: str, share: float) -> Array:
            number = None if kind == "cell" else facets.number
            sites = _LayeredSites(level, facets.cells, facets.positions, number, fitted=True)
            sites.jets = share * jets
            goal = np.zeros(sites.shape)
            for form, slope in zip(level.model.goal.functionals, fields.slopes, strict=True):
                integrals = [part for part in form if part.kind == kind and slope]
                goal += slope * coefficients(integrals, sites, state).get((), 0)
            return goal

        # The midpoint rule in φ, which is exact for a quadratic integrand.
        change = 2 * facets.widths[:, None] * (density("cell", 0.5) - density("cell", 0))
        if on_facets:
            change += density("exterior_facet", 1) - density("exterior_facet", 0)
        return np.abs(change)

    def _sites(self, facets: _Facets, number: int | None) -> SizedSites:
        """The facets' points, for the terms on a facet or, without its number, those in cells."""
        sites = SizedSites(self._level, facets.cells, facets.positions, number, fitted=True)
        sites.sizes = RESOLVING * facets.widths
        return sites

    @cached_property
    def _held(self) -> np.ndarray:
        """Flags by (local cell, facet, component) on what has a strong condition."""
        level = self._level
        held = np.zeros((len(level.corners), level.dim + 1, self._space.components), dtype=bool)
        for condition in level.model.conditions:
            held[:, :, list(condition.values)] |= level.facets(condition.region)[:, :, None]
        return held


def _form(facets: _Facets, weights: Coefficients) -> Array:
    """The (n, k, m, m, 2, 2) terms of a bilinear form in φ at the facet, where φ is one."""
    slopes = facets.normals / facets.widths[:, None]
    shape = *facets.weights.shape, slopes.shape[1]
    return along(weights, facets.block, np.broadcast_to(slopes[:, None], shape))


def _tested(density: Density, facets: _Facets) -> Array:
    """The (2, n, k, m) densities of the primal and dual residuals in φ, at the facet."""
    slopes = facets.normals / facets.widths[:, None]
    tested = density.sources + np.einsum("fnkcd,nd->fnkc", density.fluxes, slopes)
    return np.nan_to_num(tested[..., facets.block], posinf=0, neginf=0)


def _pairing(dual: Array, energy: Array, primal: Array) -> Array:
    """The (n, k) products of two layers' absolute amplitudes with their energy."""
    return (np.abs(dual)[..., None, :] @ energy @ np.abs(primal)[..., None])[..., 0, 0]


def _solved(matrix: Array, energy: Array, loads: Array) -> Array:
    """The solutions of (..., m, m) systems, without the directions that they hardly determine."""
    sizes = np.maximum(np.abs(matrix), energy)
    rows = np.ones(loads.shape)
    columns = np.ones(loads.shape)
    for _ in range(SCALINGS):
        scaled = rows[..., :, None] * sizes * columns[..., None, :]
        for scales, largest in ((rows, scaled.max(axis=-1)), (columns, scaled.max(axis=-2))):
            scales /= np.sqrt(np.where(largest > 0, largest, 1))
    scaled = rows[..., :, None] * matrix * columns[..., None, :]
    normal = scaled.mT @ scaled + SINGULAR**2 * np.eye(loads.shape[-1])
    return columns * np.linalg.solve(normal, scaled.mT @ (rows * loads)[..., None])[..., 0]
