"""The interpolated fields and fluxes, and what the bound needs of them at any parameters."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..elements.space import Space
from ..expressions.graph import Node
from ..model.forms import outer
from ..parallel import Layout, total
from ..sparse_grid import SparseGrid
from .bound_terms import ROUND_OFF, BoundTerms
from .composite_rule import CompositeRule
from .diffusion import Diffusion
from .expansions import CellExpansions, apply_by_cell
from .fluxes import dirichlet_facets
from .lower_bounds import LowerBounds
from .quadrature_block import QuadratureBlock
from .refusal import refusal

BATCH = 16  # parameter points that are evaluated together


class Residuals:
    """The residuals of the primal and the dual interpolants. Collective over the run's ranks.

    Args:
        problem, layout, space, grid: The run's.
        fields: The (2, local dofs, points) primal and dual samples.
        k_min: Lower bounds of the coefficient.
        friedrichs: The domain's constant.

    Attributes:
        fluxes: The (2, cells, dofs, points) primal and dual fluxes, from ``equilibrated_fluxes``.
    """

    def __init__(
        self,
        problem: Diffusion,
        layout: Layout,
        space: Space,
        grid: SparseGrid,
        fields: Array,
        k_min: LowerBounds,
        friedrichs: float,
    ) -> None:
        self.problem = problem
        self.layout = layout
        self.space = space
        self.grid = grid
        # One degree above the solution's gradient, so that the flux's own error is the smaller.
        self.cells = CellExpansions(space.level, space.degree + 1)
        self.fields = fields
        self.k_min = k_min
        self._friedrichs = friedrichs
        self._lagrange = (grid.to_spectrum @ grid.to_surplus).T.tocsr()
        self.neumann = ~dirichlet_facets(space.level)
        self.fluxes = np.empty(0)
        self._tangential = None
        if (piola := self.cells.piola).shape[1] > piola.shape[2]:
            axes = np.linalg.qr(piola).Q
            self._tangential = axes @ axes.mT

    def lagrange(self, y: Array) -> Array:
        """The (points, n) Lagrange polynomials at (n, M) parameters."""
        return self._lagrange @ self.grid.basis(y)

    def __call__(self, rule: CompositeRule, y: Array) -> Array:
        """The (terms, n) values at (n, M) parameters."""
        weights = self.lagrange(y)

        def task(rows: slice) -> Array:
            terms = self.by_cell(self.sums(rule, y[rows], weights[:, rows]), y[rows])
            return total(self.space.comm, terms.sum(axis=1))

        terms = np.hstack(self.layout.map(task, batches(len(y))))
        constant = outer(self.problem.constant, y.T, np.empty(0))
        terms[0] += constant
        terms[-1] += np.abs(constant)
        if not np.isfinite(terms).all():
            where = self.space.level.model.parameters.describe(
                y[np.isfinite(terms).all(0).argmin()]
            )
            raise refusal(f"the coefficient, the load or the goal is not finite at {where}.")
        return terms

    def on_blocks(
        self, rule: CompositeRule, y: Array, weights: Array
    ) -> Iterator[tuple[slice, QuadratureBlock, list[Array]]]:
        """The rule's blocks, each with the values of U, Z, s and t, given ``lagrange(y)``."""
        parts = [self.cells.field(self.space, field @ weights) for field in self.fields]
        parts += [self.cells.flux(flux @ weights) for flux in self.fluxes]
        for rows, block in rule(y):
            yield rows, block, [block.values(part[..., rows]) for part in parts]

    def empty_sums(self, batch: int) -> Array:
        """Zeros of shape (places, terms, cells, batch). The places are a cell, then its facets."""
        level = self.space.level
        return np.zeros((level.dim + 2, len(BoundTerms._fields), level.owned, batch))

    def sums(self, rule: CompositeRule, y: Array, weights: Array) -> Array:
        """The integrals of ``on_cells`` and ``on_facets``, arranged as ``empty_sums``."""
        sums = self.empty_sums(len(y))
        with np.errstate(all="ignore"):  # overflow is reported by the caller
            for rows, block, values in self.on_blocks(rule, y, weights):
                integrands = self.on_cells if block.facet is None else self.on_facets
                terms = integrands(block, y[rows], *values)
                # A thin piece has a measure of few digits, and may hold data that are huge.
                squares = 1 + block.rounding
                size = 1 + block.rounding / ROUND_OFF
                factors: list[Any] = [1.0, *[squares] * 4, 1.0, 1.0, size]
                place = sums[0 if block.facet is None else 1 + block.facet, :, :, rows]
                for target, integrand, factor in zip(place, terms, factors, strict=True):
                    if np.ndim(integrand):
                        np.add.at(target, block.cells, factor * block.integral(integrand))
        return sums

    @np.errstate(all="ignore")
    def by_cell(self, sums: Array, y: Array) -> Array:
        """The (terms, cells, batch) shares. Collective over the mesh.

        The remainders' squared L2 norms and their totals become squared dual norms.
        """
        cells = self.cells
        dim = self.space.level.dim
        k_min = self.k_min(y)
        least = total(self.space.comm, k_min.min(axis=0, initial=np.inf), MPI.MIN)
        if not np.all(least > 0):
            raise refusal("the coefficient could not be bounded away from zero on every cell.")
        # Poincaré's constant on a convex cell, and the trace constants that follow from it.
        area_by_volume = dim * np.linalg.norm(cells.gradients, axis=2).T
        traces = np.sqrt(area_by_volume * (1 / np.pi**2 + 2 / (dim * np.pi)))
        constants = np.vstack([np.full(len(k_min), 1 / np.pi), traces]) * cells.diameters
        terms = sums.sum(axis=0)
        terms[3:5] = (constants[:, None, :, None] * np.sqrt(sums[:, 3:5])).sum(axis=0) ** 2 / k_min
        terms[5:7] = (self._friedrichs * terms[5:7]) ** 2 / cells.volumes[:, None] / least
        return terms

    def on_cells(
        self, block: QuadratureBlock, y: Array, u: Array, z: Array, s: Array, t: Array
    ) -> BoundTerms:
        """The integrands. Component 0 is a field's value or a flux's divergence."""
        problem = self.problem
        load = self.problem.load
        goal = self.problem.goal
        known: dict[Node, Any] = {}
        k, f, g, offset = (
            block.data(part, y, known)
            for part in (problem.coefficient, load.density, goal.density, goal.offset)
        )
        k_grad_u = _each_axis(k) * u[:, 1:]
        r = s[:, 1:] + k_grad_u
        q = t[:, 1:] + _each_axis(k) * z[:, 1:]
        value = g * u[:, 0]
        work = f * z[:, 0]
        energy = _dot(k_grad_u, z[:, 1:])
        for axis, (in_load, in_goal) in enumerate(zip(load.vector, goal.vector, strict=True)):
            if in_load:
                r[:, axis] -= (part := block.data(in_load, y, known))
                work += part * z[:, 1 + axis]
            if in_goal:
                q[:, axis] -= (part := block.data(in_goal, y, known))
                value += part * u[:, 1 + axis]
        if self._tangential is not None:  # the normal parts of F and G do no work
            r, q = (apply_by_cell(self._tangential[block.cells], part) for part in (r, q))
        # A gradient, or a Dirichlet value, is known no better than the size of U allows.
        cancelled = np.abs(u[:, 0]) * np.sqrt(_dot(t[:, 1:], t[:, 1:])) / self._friedrichs
        f_defect = f - s[:, 0]
        g_defect = g - t[:, 0]
        cross = _dot(r, q) / (2 * k)
        return BoundTerms(
            value + offset + work - energy + cross,
            *(_dot(r, r) / k, _dot(q, q) / k),
            *(f_defect**2, g_defect**2, f_defect, g_defect),
            sum(map(np.abs, (value, offset, work, energy, cross)), cancelled),
        )

    def on_facets(
        self, block: QuadratureBlock, y: Array, u: Array, z: Array, s: Array, t: Array
    ) -> BoundTerms:
        """The integrands on boundary facets."""
        load = self.problem.load
        goal = self.problem.goal
        f, g, offset = (block.data(p, y, {}) for p in (load.trace, goal.trace, goal.trace_offset))
        inward = self.cells.gradients[block.cells, block.facet, :, None, None]
        normal = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
        neumann = self.neumann[block.cells, block.facet, None, None]
        f_defect = neumann * (f + (normal * s[:, 1:]).sum(axis=1))
        g_defect = neumann * (g + (normal * t[:, 1:]).sum(axis=1))
        parts = g * u[:, 0], offset, f * z[:, 0]
        return BoundTerms(
            sum(parts), 0, 0, f_defect**2, g_defect**2, f_defect, g_defect, sum(map(abs, parts))
        )


def batches(count: int) -> list[slice]:
    """The slices of a list of parameter points that are evaluated together."""
    return [slice(start, start + BATCH) for start in range(0, count, BATCH)]


def _each_axis(scalar: Any) -> Any:
    return scalar[:, None] if np.ndim(scalar) == 3 else scalar


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("cikb,cikb->ckb", a, b)
