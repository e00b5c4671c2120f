"""The first mesh is refined until nothing that the UFL shows can hide between its points."""

from mpi4py import MPI

import numpy as np

from ..model.graph import Y
from ..parallel import Layout, total
from .features import HALVINGS, features
from .interfaces import Interfaces
from .level import Level
from .refinement import longest_edges, refined

MAX_CELLS = 200_000  # that may be added
DRAWS = 6  # random points at which a moving feature is sought, beside the medians
REACH = 4.0  # in normal scores: the range of the parameters over which it is then resolved


def resolved(first: Level, interfaces: Interfaces, layout: Layout) -> tuple[Level, str | None]:
    """The refined mesh; or the first one, and why it cannot be done. Collective over the run."""
    level, parameters = first, first.model.parameters
    sought = [f for place in interfaces.places for f in features(place, interfaces, first)]
    if not sought:
        return first, None
    draws, sizes = [parameters.medians], np.full(len(sought), np.inf)
    if any(feature.node.depends & Y for feature in sought):
        draws, box = [*draws, *parameters.draws(DRAWS, 0)], parameters.box(REACH)
    for _ in range(2 * first.dim * HALVINGS):
        marks = np.zeros(len(level.corners), dtype=bool)
        for k, feature in enumerate(sought):
            moves, parts = feature.node.depends & Y, list(feature.place.pieces(level))
            found = np.zeros_like(marks)
            for pieces in parts:
                for y in draws if moves else draws[:1]:
                    found[pieces.cells[feature.hidden(pieces, y)]] = True
            if moves:  # a cell that is too large at one position is so at all
                sizes[k] = total(level.comm, level.diameters[found].min(initial=sizes[k]), MPI.MIN)
                for pieces in parts:
                    large = pieces.subset(level.diameters[pieces.cells] >= sizes[k])
                    found[large.cells[feature.present(large, *box)]] = True
            marks |= found
        marks &= level.diameters > 0.5**HALVINGS * level.first_diameters[level.slot]
        if (finer := refined(level, marks[:, None] & longest_edges(level), layout)) is None:
            break
        if finer.cell_count > first.cell_count + MAX_CELLS:
            return first, _too_narrow(level, marks)
        level = finer
    return level, None


def _too_narrow(level: Level, marks: np.ndarray) -> str:
    centres = level.corners[marks].mean(axis=1)[:1]
    where = ", ".join(f"{c:.3g}" for c in np.vstack(level.comm.allgather(centres))[0])
    return (
        f"The forms have a feature near ({where}) that {MAX_CELLS:,} more cells do not resolve, so "
        "the error is unknown. Write a thin layer with conditional(abs(...) < width, ...), which "
        "needs no small cells."
    )
