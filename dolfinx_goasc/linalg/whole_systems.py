"""A batch of small systems on a distributed mesh, regrouped so that each rank has some whole."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..assembly.pattern import Pattern, scatter
from ..elements.space import Space
from ..parallel import allgather


class WholeSystems:
    """Construction and the methods are collective over the mesh's ranks.

    Attributes:
        pattern: A matrix with the global sparsity.
        fixed: The global Dirichlet flags.
        coordinates: The (global dofs, gdim) positions.
    """

    def __init__(self, space: Space, pattern: Pattern, fixed: np.ndarray) -> None:
        self._comm = space.comm
        size = space.size_global
        owned = slice(space.owned)
        numbers = space.global_dofs.astype(np.int64)
        x = np.repeat(space.coordinates, space.bs, 0)
        keys = np.repeat(numbers, np.diff(pattern.indptr)) * size + numbers[pattern.indices]
        shares = allgather(self._comm, (numbers, keys, fixed[owned], x[owned]))
        self._dofs, all_keys, flags, positions = zip(*shares, strict=True)
        self.fixed = np.concatenate(flags)
        self.coordinates = np.concatenate(positions)
        keys, places = np.unique(np.concatenate(all_keys), return_inverse=True)
        self.pattern = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, size)), (size, size))
        self._places = np.split(places, np.cumsum([len(rank_keys) for rank_keys in all_keys])[:-1])

    def share(self, count: int) -> slice:
        """This rank's samples, of so many."""
        return slice(*self._starts(count)[self._comm.rank :][:2])

    def matrices(self, entries: Array) -> Array:
        """The (share, global entries) sums of the ranks' (samples, local entries)."""
        return self._summed(entries, self._places, self.pattern.nnz)

    def loads(self, loads: Array) -> Array:
        """The (share, global dofs) sums of the ranks' (samples, local dofs) loads."""
        return self._summed(loads, self._dofs, len(self.fixed))

    def fields(self, fields: Array, count: int) -> Array:
        """All ``count`` local fields, from each rank's (share, global dofs)."""
        if self._comm.size == 1:
            return fields
        parts = [fields.take(dofs, axis=1).ravel() for dofs in self._dofs]
        local = np.empty((count, len(self._dofs[self._comm.rank])))
        counts = np.diff(self._starts(count)) * local.shape[1]
        self._comm.Alltoallv([np.concatenate(parts), list(map(len, parts))], [local, counts])
        return local

    def _starts(self, count: int) -> np.ndarray:
        return count * np.arange(self._comm.size + 1) // self._comm.size

    def _summed(self, local: Array, places: Sequence[np.ndarray], size: int) -> Array:
        if self._comm.size == 1:
            return local
        shares = np.diff(self._starts(len(local)))
        counts = shares[self._comm.rank] * np.array(list(map(len, places)))
        received = np.empty(counts.sum())
        sums = np.zeros((shares[self._comm.rank], size))
        sent = [np.ascontiguousarray(local), shares * local.shape[1]]
        self._comm.Alltoallv(sent, [received, counts])
        for at, part in zip(places, np.split(received, np.cumsum(counts)[:-1]), strict=True):
            scatter(sums, at, part)
        return sums
