"""Recognising a stored run, and taking it up again."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from os import PathLike
from typing import Any

import numpy as np
from scipy import spatial

from ..bases.description import highest_degree
from ..elements.space import Space
from ..meshes.level import Level, corners
from ..meshes.refinement import oriented, rebuilt, regrouped
from ..model.model import Model
from ..parallel import agreement, gather
from ..results import archive, encoding
from ..results.result import Record
from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import Context
from ..stochastic.statistic import MEAN
from ..topology import owned_cells
from .fingerprint import match
from .goal_run import GoalRun, Step, solved_grid
from .method import Kept


def digest(*arrays: np.ndarray) -> bytes:
    """A hash of the arrays' contents."""
    return blake2b(b"".join(np.ascontiguousarray(a).tobytes() for a in arrays)).digest()


def centres(model: Model) -> Array:
    """The centres of the first mesh's owned cells."""
    return corners(model.mesh)[: owned_cells(model.mesh)].mean(axis=1)


def slices(meshes: dict[str, Level]) -> archive.Arrays:
    """This rank's slices of the arrays of some meshes, under their names.

    Of several copies of a mesh within the user's group, only the first counts.
    """
    return {
        f"{name}_{part}": array if own.model.mesh.comm.rank < own.comm.size else array[:0]
        for name, own in meshes.items()
        for part, array in zip(
            archive.MESH,
            (*encoding.copied_arrays(own.mesh), own.ancestors[: own.owned]),
            strict=True,
        )
    }


@dataclass(frozen=True, eq=False)
class Stored:
    """A checkpoint, whose large arrays lie on rank 0 of the user's mesh. Each goal has a header."""

    headers: list[dict[str, Any]]
    arrays: archive.Arrays

    def memory(self, goal: int) -> dict[str, Any]:
        """The state of one goal's method."""
        return dict(self.headers[goal]["memory"])

    def recall(self, goals: Sequence[GoalRun]) -> None:
        """Give the goals their histories and states. One that rests may go on resting."""
        for k, (goal, header) in enumerate(zip(goals, self.headers, strict=True)):
            goal.history = [Record(**row) for row in header["history"]]
            memory = self.memory(k)
            goal.method.recall(memory)
            last = goal.history[-1]
            rests = memory.get("rests") and header["converged"]
            if rests and last.error <= goal.tolerance(last.value):
                surrogate, points = encoding.decode_goal(self.headers, self.arrays, k)
                grid = solved_grid(goal.method, memory)
                goal.last = Step(
                    partial(_same, surrogate), partial(_same, points), grid, memory, None
                )
                goal.converged = True
                goal.rests = True
                goal.reason = header["reason"]

    @property
    def holds_samples(self) -> bool:
        """Whether its fields are those from which its method can go on: of one goal's mean."""
        return len(self.headers) == 1 and self.headers[0]["statistic"]["kind"] == MEAN

    @property
    def degree(self) -> int:
        """That of its fields."""
        return highest_degree(self.headers[0]["element"])

    @property
    def is_fitted(self) -> bool:
        """Whether the fields lie on a mesh that was split from another one."""
        return "background_x" in self.arrays

    def level(self, context: Context, name: str = "background") -> Level:
        """Its background mesh, or another. First cells are matched by position, not by number."""
        arrays = self.arrays
        parts = gather(context.layout.group, centres(context.model))
        prefix = f"{name}_" * (f"{name}_x" in arrays)
        x, cells, ancestors = (arrays[prefix + part] for part in archive.MESH)
        if parts:
            ancestors = spatial.KDTree(np.vstack(parts)).query(arrays["first_centres"])[1][
                ancestors
            ]
        return rebuilt(context.model, context.layout, x, cells, ancestors)

    def kept(self, context: Context, space: Space | None) -> Kept:
        """Its solves; with its fields, if ``space`` is given, which must be on its own mesh."""
        layout = context.layout

        def mesh(name: str) -> Level:
            with layout.arranged(layout.given):
                level = oriented(self.level(context, name), layout)
            return level if layout.group.size == layout.given else regrouped(level, layout)

        names = [name[:-2] for name in self.arrays if name.endswith("_x")]
        fields = encoding.stored_fields(self.arrays, space.dolfinx) if space else None
        meshes: dict[str, Callable[[], Level]] = {name: partial(mesh, name) for name in names}
        return Kept(fields, self.memory(0).get("common", {}), meshes, encoding.tables(self.arrays))


def open_for(
    path: str | PathLike[str] | None, goals: Sequence[GoalRun], own: Array
) -> Stored | None:
    """The checkpoint at ``path``, if there is one. Collective over the run's ranks.

    Raises:
        ValueError: If the groups' problems differ, the path cannot be written, or the file is
            damaged, too new, or from another problem or method.
    """
    method = goals[0].method
    layout = method.context.layout
    if layout.world.allreduce(not match(layout.world.bcast(own), own)):
        raise ValueError(
            "The ranks were given different problems or goals. Constants, laws and forms must be "
            "the same on all of them."
        )
    if path is None:
        return None
    archive.replace(path, lambda file: file.write(b"trial"), layout.world, keep=False)
    if not layout.world.bcast(os.path.exists(path)):
        return None
    with agreement(layout.across):
        header, arrays = archive.read(path, layout.group)
    arrays = encoding.shared(arrays, layout.group)
    advice = "It was left as it is; give another path, or delete it to start afresh."
    headers = [header, *header["others"]]
    names = [goal.name for goal in goals]
    if (stored := [own["history"][-1].get("goal") for own in headers]) != names:
        raise ValueError(
            f"The checkpoint {path} holds {_listed(stored)}, and this run has {_listed(names)}. "
            f"A run of several goals resumes from its own checkpoint, with the same dict. {advice}"
        )
    if not match(arrays["fingerprint"], own):
        raise ValueError(
            f"The checkpoint {path} belongs to another problem: its mesh, degree, forms, "
            f"conditions, laws or goal differ. {advice}"
        )
    if header["method"] != method.name:
        raise ValueError(
            f"The checkpoint {path} was made by another method, {header['method']}, where this "
            f"run uses {method.name}. {advice}"
        )
    return Stored(headers, arrays)


def _listed(names: list[str | None]) -> str:
    return "one goal without a name" if names == [None] else f"the goals {names}"


def _same(value: Any) -> Any:
    return value
