"""Recognising a stored run, and taking it up again."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from hashlib import blake2b
from os import PathLike
from typing import Any

import numpy as np
from scipy import spatial

from ..model.entities import owned_cells
from ..model.model import Model
from ..parallel import agreement, total
from ..results import archive, encoding
from ..results.result import Record
from ..sparse_grid import SparseGrid
from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import Context, Discretisation, outer
from ..spatial.level import Level, corners
from ..spatial.refinement import rebuilt
from ..spatial.space import Space
from .method import Method, as_index


def digest(*arrays: np.ndarray) -> bytes:
    """A hash of the arrays' contents."""
    return blake2b(b"".join(np.ascontiguousarray(a).tobytes() for a in arrays)).digest()


def centres(model: Model) -> Array:
    """The centres of the first mesh's owned cells."""
    return corners(model.mesh)[: owned_cells(model.mesh)].mean(axis=1)


def fingerprint(first: Discretisation, centre: Array) -> Array:
    """Numbers that change with the mesh, laws, forms, conditions or goal, but not with the ranks.

    The forms are applied to two fixed functions at one point off the centre.

    Returns:
        (n, 2) pairs of a number and the size against which its rounding is judged.
    """
    space, laws = first.space, first.model.parameters.laws
    quantiles = {law: law.quantiles(np.array([-2.0, -0.5, 0.5, 2.0])) for law in set(laws)}
    spread = np.array([quantiles[law] for law in laws]).reshape(-1, 4)
    y = centre + (spread[:, 3] - centre) * (0.5 + 0.4 * np.sin(np.arange(len(laws))))
    middles = space.level.corners[: space.level.owned].mean(axis=1)
    count, sums = (
        space.level.cell_count,
        total(space.comm, np.array([middles.sum(0), (middles**2).sum(0)])),
    )
    x = space.coordinates / (np.sqrt(sums[1].sum() / count) or 1)
    phase = (x @ [1.7, 2.3, 3.1][: x.shape[1]])[:, None] + np.arange(space.bs)
    v, w = 2 + np.sin(3 * phase).ravel(), 2 + np.cos(2 * phase).ravel()
    own, matrix = slice(space.owned), first.matrix(y)
    with np.errstate(all="ignore"):
        terms = [
            v * first.load(y),
            (v * first.constraints(y))[own],
            (v * first.constraints.fixed)[own],
        ]
        terms += list(cells := first.by_cell(y, w))
        pairs = [[v @ (matrix @ w), np.abs(matrix.data).sum()]] + [
            [t.sum(), np.abs(t).sum()] for t in terms
        ]
    goal = outer(first.model.goal.outer, y, total(space.comm, cells.sum(axis=1)))
    exact = np.array([count, space.size_global, *sums[1], goal, *spread.ravel()], dtype=float)
    rows = np.vstack(
        [total(space.comm, np.array(pairs)), np.column_stack([exact, 1e4 * abs(exact)])]
    )
    return np.nan_to_num(rows)


@dataclass(frozen=True, eq=False)
class Stored:
    """A checkpoint, whose large arrays lie on each group's rank 0."""

    history: list[Record]
    memory: dict[str, Any]
    arrays: archive.Arrays

    def level(self, context: Context) -> Level:
        """Its mesh. Cells of the first mesh are matched by position, as their numbers may differ."""
        arrays, parts = self.arrays, context.layout.group.gather(centres(context.model))
        ancestors = arrays["ancestors"]
        if parts is not None:
            ancestors = spatial.KDTree(np.vstack(parts)).query(arrays["first_centres"])[1][
                ancestors
            ]
        return rebuilt(context.model, context.layout, arrays["x"], arrays["cells"], ancestors)

    def fields(self, space: Space, grid: SparseGrid) -> dict[Hashable, Array]:
        """Its primal fields, by point."""
        keys = grid.on(as_index(self.memory["solved"])).keys
        return dict(zip(keys, encoding.stored_fields(self.arrays, space.dolfinx), strict=True))


def open_for(path: str | PathLike[str] | None, method: Method, own: Array) -> Stored | None:
    """The checkpoint at ``path``, if there is one. Collective over the run's ranks.

    Raises:
        ValueError: If the groups' problems differ, the path cannot be written, or the file is
            damaged, too new, or from another problem or method.
    """
    layout = method.context.layout
    if layout.world.allreduce(not _match(layout.world.bcast(own), own)):
        raise ValueError("The groups of ranks were given different problems or goals.")
    if path is None:
        return None
    archive.replace(path, lambda file: file.write(b"trial"), layout.world, keep=False)
    if not layout.world.bcast(os.path.exists(path)):
        return None
    with agreement(layout.across):
        header, arrays = archive.read(path, layout.group)
    arrays = encoding.shared(arrays, layout.group)
    advice = "It was left as it is; give another path, or delete it to start afresh."
    if not _match(arrays["fingerprint"], own):
        raise ValueError(
            f"The checkpoint {path} belongs to another problem: its mesh, degree, forms, "
            f"conditions, laws or goal differ. {advice}"
        )
    if header["method"] != method.name:
        raise ValueError(
            f"The checkpoint {path} was made by another method, {header['method']}, where this "
            f"run uses {method.name}. {advice}"
        )
    return Stored([Record(**record) for record in header["history"]], header["memory"], arrays)


def _match(a: Array, b: Array) -> bool:
    return a.shape == b.shape and bool(np.all(np.abs(a - b)[:, 0] <= 1e-13 * a[:, 1]))
