"""The maps of fields between a space and a richer one: of higher degree, or on a finer mesh."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..arrays import Array
from ..bases.cellwise import chunks, shape_functions
from ..meshes.simplices import barycentric, barycentric_gradients
from .space import Space, interpolation

ZERO = 1e-10  # entries are of order one, whatever the cell's size

Blocks = tuple[np.ndarray, np.ndarray, Array]  # target cells, source cells, and their matrices


@dataclass(frozen=True, eq=False)
class Transfer:
    """A linear map of fields. Its methods are collective over the mesh's ranks.

    Attributes:
        target: Set if the ``matrix`` gives only this rank's share of a field there.
    """

    matrix: sparse.csr_array
    target: Space | None = None

    def __call__(self, field: Array) -> Array:
        """The field on the other space."""
        product = self.matrix @ field
        return product if self.target is None else self.target.summed(product)

    def transposed(self, load: Array) -> Array:
        """A load of the other space, as one on this."""
        return self._transpose @ (load if self.target is None else self.target.summed(load))

    @cached_property
    def _transpose(self) -> sparse.csc_array:
        """It shares the matrix's arrays, and on a small mesh takes longer to make than to apply."""
        return self.matrix.T


def transfers(coarse: Space, rich: Space, parents: np.ndarray | None) -> tuple[Transfer, Transfer]:
    """The embedding, and an interpolation back. Collective over the mesh's ranks.

    Where cells disagree on a dof, as after a refinement they may, it takes their mean.

    Args:
        coarse: A space.
        rich: One that holds it, or nearly so.
        parents: If ``rich`` lies on a refinement, the local parent of each of its owned cells.
    """
    if coarse.is_lagrange and parents is None:
        up, down = (interpolation(a, b, None, a.bs) for a, b in ((coarse, rich), (rich, coarse)))
        return Transfer(up), Transfer(down)
    if coarse.has_lagrange_parts and parents is None:
        return _at_nodes(coarse, rich), _at_nodes(rich, coarse)
    if parents is None:
        cells = np.arange(coarse.level.owned)
        blocks = list(_blocks(coarse, rich, cells)), list(_blocks(rich, coarse, cells))
        return _averaged(coarse, rich, blocks[0], cells), _averaged(rich, coarse, blocks[1], cells)
    # The way back is a least-squares fit in each parent.
    forth = list(_blocks(coarse, rich, parents))
    count = coarse.basis.dofs.shape[1]
    grams = np.zeros((coarse.level.owned, count, count))
    for _, sources, matrices in forth:
        np.add.at(grams, sources, matrices.mT @ matrices)
    inverses = np.linalg.inv(grams)
    back = [(sources, cells, inverses[sources] @ block.mT) for cells, sources, block in forth]
    return (
        _averaged(coarse, rich, forth, np.arange(len(parents))),
        _averaged(rich, coarse, back, np.arange(coarse.level.owned)),
    )


def _at_nodes(source: Space, target: Space) -> Transfer:
    """For Lagrange parts on one mesh, any cell of a dof gives its value."""
    pairs = zip(source.parts, target.parts, strict=True)
    tables = [
        np.kron(given.element.tabulate(0, wanted.points)[0, :, :, 0], np.eye(given.blocks))
        for given, wanted in pairs
    ]
    table = linalg.block_diag(*tables)
    in_cell = sparse.csr_array(np.where(np.abs(table) < ZERO, 0, table))
    _, places = np.unique(target.nodes, return_index=True)
    cells, local = np.divmod(places, target.nodes.shape[1])
    rows = in_cell[local]
    columns = source.nodes[np.repeat(cells, np.diff(rows.indptr)), rows.indices]
    return Transfer(sparse.csr_array((rows.data, columns, rows.indptr), (target.size, source.size)))


def _blocks(source: Space, target: Space, parents: np.ndarray) -> Iterator[Blocks]:
    """The interpolants of the source's basis functions, in each owned cell of the target."""
    nodal = source.element.basix_element
    for cells in chunks(len(parents), source.components * nodal.dim * source.basis.dofs.shape[1]):
        values = source.shapes(parents[cells])
        if source.level is not target.level:
            whole = source.level.corners[parents[cells]]
            x = target.level.corners[cells]
            at = barycentric(whole, barycentric_gradients(whole), x)
            values = shape_functions(nodal, source.node_positions @ at)[0][:, None] @ values
        matrices = target.basis.interpolated(values, cells, nodal, target.jacobians(cells))
        yield cells, parents[cells], np.where(np.abs(matrices) < ZERO, 0, matrices)


def _averaged(source: Space, target: Space, blocks: list[Blocks], cells: np.ndarray) -> Transfer:
    visits = np.zeros(target.size)
    np.add.at(visits, target.basis.dofs[cells], 1)
    visits = target.summed(visits)
    matrix = sparse.csr_array((target.size, source.size))
    for targets, sources, matrices in blocks:
        cell, i, j = np.nonzero(matrices)
        rows = target.basis.dofs[targets[cell], i]
        columns = source.basis.dofs[sources[cell], j]
        entries = matrices[cell, i, j] / visits[rows]
        matrix += sparse.csr_array((entries, (rows, columns)), matrix.shape)
    return Transfer(matrix, target)
