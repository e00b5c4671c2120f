"""Fluxes in equilibrium, from a hybridised mixed problem that is factored once."""

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from ..arrays import Array
from ..elements.pieces import exponents
from ..meshes.level import Level
from ..parallel import total
from ..topology import anywhere, cell_entities
from .expansions import CellExpansions, apply_by_cell
from .refusal import refusal

DIRECT = {2: 3_000_000, 3: 150_000}  # facet dofs beyond which a factor takes too much memory
MIN_COST_RATIO = 1e-8  # of a flux in a cell's cheapest direction to one in its dearest
ITERATIVE_RTOL = 1e-11  # of the solver beyond DIRECT; what it leaves is in the remainder


class Equilibrator:
    """Finds the flux nearest to a target, among those with a given divergence and Neumann trace.

    The flux is broken, and multipliers on the facets join it again. Eliminating all else cell by
    cell leaves a positive definite system for these. Everything is collective over the mesh's
    ranks, and ``close`` frees the PETSc objects.

    Args:
        cells: The mesh and the element.
        metric: The (cells, polynomials, polynomials) inner products that measure nearness.
    """

    def __init__(self, cells: CellExpansions, metric: Array) -> None:
        self._cells = cells
        element = cells.element
        level = cells.level
        self._moments = element.tests.shape[1]
        self._index_map = level.mesh.topology.index_map(level.dim - 1)
        self._dofs = _facet_dofs(level, cells.degree - 1)
        self._fixed = np.repeat(dirichlet_facets(level), self._moments, axis=1)
        self._outer = np.repeat(level.facets(None)[: level.owned], self._moments, axis=1)
        self._buffer = la.vector(self._index_map, self._moments)
        if anywhere(level.mesh, self._jumps(np.ones((*self._dofs.shape, 1))) > 2):
            raise refusal("the mesh has branches: a facet joins more than two cells.")

        products = cells.piola.mT @ cells.piola
        axes = range(level.dim)
        # Across a thin cell a flux costs next to nothing, and its matrix would be singular.
        regularisation = MIN_COST_RATIO * np.einsum("cii->c", products)[:, None, None]
        products += regularisation * np.eye(level.dim)
        self._pull_back = cells.piola.mT + regularisation * np.linalg.pinv(cells.piola)
        mass = sum(
            products[:, a, b, None, None] * (element.values[a].T @ metric @ element.values[b])
            for a in axes
            for b in axes
        )
        # Rows of moments: the mean of a polynomial times the divergence, times the cell's volume.
        moments = element.divergence[: element.constraints] / np.prod(np.arange(1, level.dim + 1))
        n = moments.shape[1]
        scale = np.einsum("cii->c", mass)[:, None, None]
        saddle = np.zeros((level.owned, n + len(moments), n + len(moments)))
        saddle[:, :n, :n] = mass / scale
        saddle[:, n:, :n] = moments
        saddle[:, :n, n:] = moments.T
        inverse = np.linalg.inv(saddle)
        self._from_target = inverse[:, :n, :n] / scale
        self._from_source = inverse[:, :n, n:]
        self._divergence = moments
        self._factor()

    def __call__(self, target: Array, source: Array, outflow: Array) -> Array:
        """The (cells, dofs, batch) fluxes, with exactly continuous normal components.

        Args:
            target: The (cells, gdim, polynomials, batch) moments of the target, in the metric.
            source: The (cells, polynomials, batch) moments of the divergence.
            outflow: The (cells, facets, polynomials, batch) moments of the normal trace. Those on
                Dirichlet sides are ignored, and those on inner facets must be zero.
        """
        element = self._cells.element
        n = self._dofs.shape[1]
        load = (element.values.mT @ apply_by_cell(self._pull_back, target)).sum(axis=1)
        flux = self._from_target @ load
        given = (element.tests @ outflow).reshape(flux[:, :n].shape)
        for _ in range(2):  # the second pass removes the first one's rounding error
            flux += self._from_source @ (source[:, : element.constraints] - self._divergence @ flux)
            multipliers = self._solve(self._jumps(flux[:, :n] - given))[self._dofs]
            flux -= self._from_target[:, :, :n] @ multipliers
        # Removing the last jumps moves the solver's error to the divergence, where it is measured.
        shares = np.where(self._fixed, 0, 0.5)[:, :, None]
        joined = flux[:, :n] - shares * self._jumps(flux[:, :n])[self._dofs]
        flux[:, :n] = np.where((self._outer & ~self._fixed)[:, :, None], given, joined)
        return flux

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in (self._ksp, self._matrix, self._x, self._b):
            item.destroy()

    def _jumps(self, outward: Array) -> Array:
        """The (local facet dofs, batch) sums over both sides of each facet that is not fixed."""
        buffer = self._buffer
        free = ~self._fixed
        sums = np.empty((len(buffer.array), outward.shape[2]))
        for column, values in zip(sums.T, outward[free].T, strict=True):
            buffer.array[:] = np.bincount(self._dofs[free], values, len(column))
            buffer.scatter_reverse(la.InsertMode.add)
            buffer.scatter_forward()
            column[:] = buffer.array
        return sums

    def _solve(self, loads: Array) -> Array:
        owned = self._b.getLocalSize()
        for column in loads.T:
            self._b.array[:] = column[:owned]
            self._ksp.solve(self._b, self._x)
            self._buffer.array[:owned] = self._x.array_r * self._scale
            self._buffer.scatter_forward()
            column[:] = self._buffer.array
        return loads

    def _factor(self) -> None:
        level = self._cells.level
        index_map = self._index_map
        n = self._dofs.shape[1]
        facets = np.append(np.arange(*index_map.local_range), index_map.ghosts)
        numbers = (self._moments * facets[:, None] + np.arange(self._moments)).ravel()[self._dofs]
        size = self._moments * index_map.size_global
        entries = self._from_target[:, :n, :n]
        # PETSc's pivot thresholds are absolute. A fixed dof keeps only its diagonal entry.
        self._scale = size / total(level.comm, np.einsum("cii->", entries))
        kept = ~(self._fixed[:, :, None] | self._fixed[:, None]) | np.eye(n, dtype=bool)
        pairs = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
        self._matrix = matrix = PETSc.Mat().create(level.comm)
        matrix.setSizes([(self._moments * index_map.size_local, size)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(*(side[kept].astype(PETSc.IntType) for side in pairs))
        matrix.setValuesCOO((entries + entries.mT)[kept] * (self._scale / 2))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._x, self._b = matrix.createVecs()
        self._ksp = ksp = PETSc.KSP().create(level.comm)
        ksp.setOperators(matrix)
        if size <= DIRECT[level.dim] and PETSc.Sys.hasExternalPackage("mumps"):
            ksp.setType("preonly")
            ksp.pc.setType("cholesky")
            ksp.pc.setFactorSolverType("mumps")
        else:
            ksp.setType("cg")
            ksp.pc.setType("gamg")
            ksp.setTolerances(rtol=np.sqrt(ITERATIVE_RTOL), atol=0)  # there are two passes


def dirichlet_facets(level: Level) -> np.ndarray:
    """The (owned cells, facets) mask of the facets on which the solution is given."""
    masks = [level.facets(condition.region) for condition in level.model.conditions]
    return np.logical_or.reduce(masks)[: level.owned]


def _facet_dofs(level: Level, degree: int) -> np.ndarray:
    """The (owned cells, facets × moments) local numbers, on which both sides of a facet agree."""
    mesh = level.mesh
    dim = level.dim
    vertices = cell_entities(mesh, 0)[: level.owned]
    vertices = mesh.topology.index_map(0).local_to_global(vertices.ravel()).reshape(vertices.shape)
    facets = cell_entities(mesh, dim - 1)[: level.owned]
    powers = exponents(dim, degree)
    digits = (degree + 1) ** np.arange(dim)[::-1]
    dofs = []
    for facet in range(dim + 1):
        # A moment is known by its exponents, listed by rising global vertex number.
        order = np.argsort(np.delete(vertices, facet, axis=1), axis=1)
        places = np.searchsorted(powers @ digits, powers[:, order] @ digits).T
        dofs.append(len(powers) * facets[:, facet, None] + places)
    return np.hstack(dofs)
