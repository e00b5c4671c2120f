"""The interpolated fields and fluxes, and what the bound needs of them at any parameters."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..elements.space import Space
from ..expressions.graph import Node
from ..parallel import Layout, total
from ..sparse_grid import SparseGrid
from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import outer
from .blocks import Block
from .cover import Cover
from .diffusion import Diffusion, refusal
from .elements import Cells, mapped
from .enclosures import Floor
from .fluxes import Equilibrator, dirichlet_facets

BATCH = 16  # parameter points that are evaluated together
ROUND_OFF = 1e-12  # of the centre, relative to the sum of its terms' sizes


class Terms(NamedTuple):
    """The terms of the bound, as numbers or arrays. All between the first and last are squares.

    Attributes:
        centre: The corrected value plus (r, q) / 2.
        primal, dual: (r, r) and (q, q).
        load_oscillation, goal_oscillation: The remainders' dual norms, less their cell totals.
        load_imbalance, goal_imbalance: The dual norms of those totals.
        size: What the centre would be if nothing in it cancelled.
    """

    centre: Any
    primal: Any
    dual: Any
    load_oscillation: Any
    goal_oscillation: Any
    load_imbalance: Any
    goal_imbalance: Any
    size: Any


def half_width(terms: Array) -> float:
    """The bound on the distance from the centre, from the expectations of the ``Terms``."""
    r, q, f_oscillation, g_oscillation, f_imbalance, g_imbalance = np.sqrt(terms[1:-1])
    f, g = f_oscillation + f_imbalance, g_oscillation + g_imbalance
    return float(r * q / 2 + f * q + g * r + f * g + ROUND_OFF * terms[-1])


def widening(terms: Array, errors: Array) -> float:
    """What errors of at most these sizes in the terms add to the half-width."""
    return float(errors[0]) + half_width(terms + errors) - half_width(terms)


class Residuals:
    """The residuals of the primal and the dual interpolants. Collective over the run's ranks.

    Args:
        problem, layout, space, grid: The run's.
        fields: The (2, local dofs, points) primal and dual samples.
        floor: Lower bounds of the coefficient.
        friedrichs: The domain's constant.

    Attributes:
        fluxes: The (2, cells, dofs, points) primal and dual fluxes, once ``equilibrate`` has run.
    """

    def __init__(
        self,
        problem: Diffusion,
        layout: Layout,
        space: Space,
        grid: SparseGrid,
        fields: Array,
        floor: Floor,
        friedrichs: float,
    ) -> None:
        self.problem, self.layout, self.space, self.grid = problem, layout, space, grid
        # One degree above the solution's gradient, so that the flux's own error is the smaller.
        self.cells = Cells(space.level, space.degree + 1)
        self.fields, self.floor, self._friedrichs = fields, floor, friedrichs
        self._lagrange = (grid.to_spectrum @ grid.to_surplus).T.tocsr()
        self.neumann = ~dirichlet_facets(space.level)
        self.fluxes, self._tangential = np.empty(0), None
        if (piola := self.cells.piola).shape[1] > piola.shape[2]:
            axes = np.linalg.qr(piola).Q
            self._tangential = axes @ axes.mT

    def lagrange(self, y: Array) -> Array:
        """The (points, n) Lagrange polynomials at (n, M) parameters."""
        return self._lagrange @ self.grid.basis(y)

    def equilibrate(self, cover: Cover) -> None:
        """Find the fluxes at the grid's points.

        All are nearest to their targets in the energy of the central sample. That costs a little
        sharpness and no rigour, and one factorisation serves every point.
        """
        count, centre = self.cells.element.values.shape[1], self.grid.centre[None]
        metric = np.zeros((self.space.level.owned, count, count))
        for _, block in cover(centre):
            if block.facet is None:
                k = block.data(self.problem.coefficient, centre, {})
                np.add.at(metric, block.cells, block.moments(block.basis / k))
        equilibrator = Equilibrator(self.cells, metric)
        try:
            parts = self.layout.map(
                lambda rows: np.array([equilibrator(*d) for d in self._moments(cover, rows)]),
                batches(len(self.grid)),
            )
        finally:
            equilibrator.close()
        self.fluxes = np.concatenate(parts, axis=3)

    def __call__(self, cover: Cover, y: Array) -> Array:
        """The (terms, n) values at (n, M) parameters."""
        weights = self.lagrange(y)

        def task(rows: slice) -> Array:
            terms = self.by_cell(self.sums(cover, y[rows], weights[:, rows]), y[rows])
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
        self, cover: Cover, y: Array, weights: Array
    ) -> Iterator[tuple[slice, Block, list[Array]]]:
        """The cover's blocks, each with the values of U, Z, s and t, given ``lagrange(y)``."""
        parts = [self.cells.field(self.space, field @ weights) for field in self.fields]
        parts += [self.cells.flux(flux @ weights) for flux in self.fluxes]
        for rows, block in cover(y):
            yield rows, block, [block.values(part[..., rows]) for part in parts]

    def empty_sums(self, batch: int) -> Array:
        """Zeros of shape (places, terms, cells, batch). The places are a cell, then its facets."""
        level = self.space.level
        return np.zeros((level.dim + 2, len(Terms._fields), level.owned, batch))

    def sums(self, cover: Cover, y: Array, weights: Array) -> Array:
        """The integrals of ``on_cells`` and ``on_facets``, arranged as ``empty_sums``."""
        sums = self.empty_sums(len(y))
        with np.errstate(all="ignore"):  # overflow is reported by the caller
            for rows, block, values in self.on_blocks(cover, y, weights):
                integrands = self.on_cells if block.facet is None else self.on_facets
                terms = integrands(block, y[rows], *values)
                # A thin piece has a measure of few digits, and may hold data that are huge.
                doubt = block.rounding
                factors: list[Any] = [1.0, *[1 + doubt] * 4, 1.0, 1.0, 1 + doubt / ROUND_OFF]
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
        cells, dim, floor = self.cells, self.space.level.dim, self.floor(y)
        least = total(self.space.comm, floor.min(axis=0, initial=np.inf), MPI.MIN)
        if not np.all(least > 0):
            raise refusal("the coefficient could not be bounded away from zero on every cell.")
        # Poincaré's constant on a convex cell, and the trace constants that follow from it.
        area_by_volume = dim * np.linalg.norm(cells.gradients, axis=2).T
        traces = np.sqrt(area_by_volume * (1 / np.pi**2 + 2 / (dim * np.pi)))
        constants = np.vstack([np.full(len(floor), 1 / np.pi), traces]) * cells.diameters
        terms = sums.sum(axis=0)
        terms[3:5] = (constants[:, None, :, None] * np.sqrt(sums[:, 3:5])).sum(axis=0) ** 2 / floor
        terms[5:7] = (self._friedrichs * terms[5:7]) ** 2 / cells.volumes[:, None] / least
        return terms

    def on_cells(self, block: Block, y: Array, u: Array, z: Array, s: Array, t: Array) -> Terms:
        """The integrands. Component 0 is a field's value or a flux's divergence."""
        problem, load, goal = self.problem, self.problem.load, self.problem.goal
        known: dict[Node, Any] = {}
        k, f, g, offset = (
            block.data(part, y, known)
            for part in (problem.coefficient, load.density, goal.density, goal.offset)
        )
        k_grad_u = _each_axis(k) * u[:, 1:]
        r, q = s[:, 1:] + k_grad_u, t[:, 1:] + _each_axis(k) * z[:, 1:]
        value, work, energy = g * u[:, 0], f * z[:, 0], _dot(k_grad_u, z[:, 1:])
        for axis, (in_load, in_goal) in enumerate(zip(load.vector, goal.vector, strict=True)):
            if in_load:
                r[:, axis] -= (part := block.data(in_load, y, known))
                work += part * z[:, 1 + axis]
            if in_goal:
                q[:, axis] -= (part := block.data(in_goal, y, known))
                value += part * u[:, 1 + axis]
        if self._tangential is not None:  # the normal parts of F and G do no work
            r, q = (mapped(self._tangential[block.cells], part) for part in (r, q))
        # A gradient, or a Dirichlet value, is known no better than the size of U allows.
        lost = np.abs(u[:, 0]) * np.sqrt(_dot(t[:, 1:], t[:, 1:])) / self._friedrichs
        f_left, g_left, cross = f - s[:, 0], g - t[:, 0], _dot(r, q) / (2 * k)
        return Terms(
            value + offset + work - energy + cross,
            *(_dot(r, r) / k, _dot(q, q) / k),
            *(f_left**2, g_left**2, f_left, g_left),
            sum(map(np.abs, (value, offset, work, energy, cross)), lost),
        )

    def on_facets(self, block: Block, y: Array, u: Array, z: Array, s: Array, t: Array) -> Terms:
        """The integrands on boundary facets."""
        load, goal = self.problem.load, self.problem.goal
        f, g, offset = (block.data(p, y, {}) for p in (load.trace, goal.trace, goal.trace_offset))
        inward = self.cells.gradients[block.cells, block.facet, :, None, None]
        normal = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
        neumann = self.neumann[block.cells, block.facet, None, None]
        f_left = neumann * (f + (normal * s[:, 1:]).sum(axis=1))
        g_left = neumann * (g + (normal * t[:, 1:]).sum(axis=1))
        parts = g * u[:, 0], offset, f * z[:, 0]
        return Terms(sum(parts), 0, 0, f_left**2, g_left**2, f_left, g_left, sum(map(abs, parts)))

    def _moments(self, cover: Cover, points: slice) -> list[tuple[Array, Array, Array]]:
        """The arguments of the ``Equilibrator`` at some of the grid's points: primal, then dual."""
        problem, y, level = self.problem, self.grid.points[points], self.space.level
        fields = [self.cells.field(self.space, field[:, points]) for field in self.fields]
        # The components hold the divergence and then the target; the facets hold the outflow.
        inner = np.zeros((2, *fields[0].shape))
        outflow = np.zeros((2, level.owned, level.dim + 1, *fields[0].shape[2:]))
        for rows, block in cover(y):
            at, known = y[rows], {}  # type: ignore[var-annotated]
            for i, side in enumerate([problem.load, problem.goal]):
                if block.facet is not None:
                    moments = block.moments(-block.data(side.trace, at, known))
                    np.add.at(outflow[i, :, block.facet, :, rows], block.cells, moments)
                    continue
                k = block.data(problem.coefficient, at, known)
                central = block.data(problem.coefficient, self.grid.centre[None], {})
                gradient = block.values(fields[i][:, 1:, :, rows])
                parts = [block.data(side.density, at, known)] + [
                    (block.data(part, at, known) - k * gradient[:, axis]) / central
                    for axis, part in enumerate(side.vector)
                ]
                for component, values in enumerate(parts):
                    np.add.at(inner[i, :, component, :, rows], block.cells, block.moments(values))
        return [(inner[i, :, 1:], inner[i, :, 0], outflow[i]) for i in range(2)]


def batches(count: int) -> list[slice]:
    """The slices of a list of parameter points that are evaluated together."""
    return [slice(start, start + BATCH) for start in range(0, count, BATCH)]


def _each_axis(scalar: Any) -> Any:
    return scalar[:, None] if np.ndim(scalar) == 3 else scalar


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("cikb,cikb->ckb", a, b)
