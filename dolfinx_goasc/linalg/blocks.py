"""The matrix of a vector part and a scalar one, as four blocks on spaces of their own."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Array
from ..assembly.pattern import Pattern
from ..bases.parts import Map, is_continuous_lagrange, is_lagrange, leaves
from ..elements.space import Space
from ..parallel import total
from . import matrices

SIDES = (0, 0), (0, 1), (1, 0), (1, 1)


def vector_and_scalar(element: Any) -> tuple[int, int] | None:
    """Their places in a mixed element, if it is a pair that the field split can precondition."""
    pair = leaves(element)
    for k in (0, 1) if len(pair) == 2 else ():
        vector = pair[k]
        scalar = pair[1 - k]
        is_velocity = is_continuous_lagrange(vector) and vector.block_size > 1 < vector.degree
        is_flux = vector.map_type == Map.contravariantPiola and vector.block_size == 1
        if (is_velocity or is_flux) and is_lagrange(scalar) and scalar.block_size == 1:
            return k, 1 - k
    return None


class Blocks:
    """The rows and columns of each part are scaled by one number, and Dirichlet dofs uncoupled.

    PETSc's vectors hold a rank's owned dofs of the vector part, and then those of the scalar one.
    Everything is collective over the mesh's ranks. ``close`` frees the matrices.

    Attributes:
        vector, scalar: The spaces, which are number 0 and 1.
        fixed: For each, flags on the Dirichlet dofs.
        local: This rank's share of each block. PETSc borrows their arrays.
        is_sound: Whether the matrix has the diagonals that the scaling needs.
    """

    def __init__(self, space: Space, pattern: Pattern, fixed: np.ndarray) -> None:
        element = space.dolfinx.ufl_element()
        order = vector_and_scalar(element)
        assert order is not None
        self._space = space
        self._parts = [Space(space.level, leaves(element)[k]) for k in order]
        self.vector, self.scalar = self._parts
        self._dofs = []  # each local dof of a part, as one of the whole
        for k, part in zip(order, self._parts, strict=True):
            dofs = np.zeros(part.size, dtype=int)
            in_cell = np.sort(space.parts[k].dofs, axis=None)
            dofs[part.of_cells(np.arange(len(part.nodes)))] = space.nodes[:, in_cell]
            self._dofs.append(dofs)
        self.fixed = [fixed[dofs] for dofs in self._dofs]

        numbers = pattern.matrix(np.arange(len(pattern.indices), dtype=pattern.indptr.dtype))
        self.local: dict[tuple[int, int], sparse.csr_array] = {}
        self._sources: dict[tuple[int, int], np.ndarray] = {}
        self._petsc = []
        for i, j in SIDES:
            places = self._uncoupled(numbers[self._dofs[i]][:, self._dofs[j]], i, j)
            self._sources[i, j] = places.data
            self.local[i, j] = sparse.csr_array(
                (np.ones(places.nnz), places.indices, places.indptr), places.shape
            )
            self._petsc.append(matrices.unsummed(self._parts[i], self._parts[j], self.local[i, j]))
        self.petsc = PETSc.Mat().createNest([self._petsc[:2], self._petsc[2:]], comm=space.comm)
        self._work = self.vectors()
        self._rows = np.ones(2)
        self._columns = np.ones(2)
        self.is_sound = True

    def vectors(self) -> tuple[Any, Any]:
        """Two new ones."""
        sizes = self.vector.owned + self.scalar.owned, self._space.size_global
        first = PETSc.Vec().createMPI(sizes, comm=self._space.comm)
        return first, first.duplicate()

    def index_sets(self) -> list[Any]:
        """Each part's entries of those."""
        return list(self.petsc.getNestISs()[0])

    def fill(self, entries: Array, keeps_units: bool) -> None:
        """Take a matrix's entries. New units give A and the Schur complement diagonals near 1."""
        for side in SIDES:
            np.take(entries, self._sources[side], out=self.local[side].data)
        if not keeps_units:
            self._choose_units()
        for (i, j), matrix in zip(SIDES, self._petsc, strict=True):
            block = self.local[i, j]
            block.data *= self._rows[i] * self._columns[j]
            if i == j:  # a Dirichlet dof's row holds its diagonal entry alone, if any
                held = self.fixed[i] & (np.diff(block.indptr) > 0)
                block.data[block.indptr[:-1][held]] = 1
            matrix.assemble()
        self.petsc.assemble()

    def diagonal(self) -> Array:
        """That of A, at all local dofs. Where it vanishes, it is infinite."""
        diagonal = self.vector.summed(self.local[0, 0].diagonal())
        return np.where(diagonal != 0, diagonal, np.inf)

    def schur_diagonal(self, diagonal: Array) -> Array:
        """About that of -B' D⁻¹ B, for this D. Products of two ranks' shares are left out."""
        products = self.local[1, 0].multiply(self.local[0, 1].T)
        return -self.scalar.summed(products @ (1 / diagonal))

    def right_side(self, load: Array, transpose: bool) -> Array:
        """The entries of a vector, for a load on the whole space."""
        summed = self._space.summed(load)
        units = self._columns if transpose else self._rows
        return np.concatenate(
            [
                unit * np.where(fixed, 0, summed[dofs])[: part.owned]
                for unit, part, dofs, fixed in zip(
                    units, self._parts, self._dofs, self.fixed, strict=True
                )
            ]
        )

    def field(self, x: Array, transpose: bool) -> Array:
        """The field on the whole space, for the entries of a solution."""
        field = np.zeros(self._space.size)
        units = self._rows if transpose else self._columns
        for k, values in enumerate(np.split(x, [self.vector.owned])):
            field[self._dofs[k]] = units[k] * self._parts[k].field(values) * ~self.fixed[k]
        return field

    def in_units(self, load: Array) -> Array:
        """The load whose scaled entries are these."""
        load = load.copy()
        for unit, dofs in zip(self._rows, self._dofs, strict=True):
            load[dofs] /= abs(unit)
        return load

    def times(self, x: Array, transpose: bool) -> Array:
        """The product with a vector's entries."""
        source, target = self._work
        source.array[:] = x
        (self.petsc.multTranspose if transpose else self.petsc.mult)(source, target)
        return np.array(target.array_r)

    def close(self) -> None:
        """Free the matrices."""
        for item in (self.petsc, *self._petsc, *self._work):
            item.destroy()
        self.local = {}
        self._sources = {}

    def _uncoupled(self, block: sparse.csr_array, i: int, j: int) -> sparse.csr_array:
        """The block with sorted rows, and with only the diagonal entries of Dirichlet dofs."""
        rows = np.repeat(np.arange(block.shape[0], dtype=np.int32), np.diff(block.indptr))
        kept = ~(self.fixed[i][rows] | self.fixed[j][block.indices])
        if i == j:
            kept |= rows == block.indices
        starts = np.append(0, np.cumsum(np.bincount(rows[kept], minlength=block.shape[0])))
        arrays = block.data[kept], block.indices[kept], starts.astype(block.indptr.dtype)
        block = sparse.csr_array(arrays, block.shape)
        block.sort_indices()
        return block

    def _choose_units(self) -> None:
        """The scalar's own unit is the one in which B has the size of A."""
        comm = self._space.comm

        def mean(part: Space, values: Array) -> float:
            return float(total(comm, values[: part.owned].sum()) / part.size_global)

        diagonal = self.diagonal()
        of_vector = mean(self.vector, diagonal)
        schur = self.schur_diagonal(diagonal) + self.scalar.summed(self.local[1, 1].diagonal())
        of_scalar = mean(self.scalar, schur)
        upper, lower = total(comm, [np.abs(self.local[side].data).sum() for side in SIDES[1:3]])
        self.is_sound = bool(0 < abs(of_vector) < np.inf and 0 < abs(of_scalar) < np.inf)
        if self.is_sound:
            balance = np.sqrt(lower / upper) if lower and upper else 1.0
            unit = balance * np.sqrt(abs(of_vector / of_scalar))
            self._rows = np.array([1 / of_vector, 1 / (of_scalar * unit)])
            self._columns = np.array([1.0, unit])
