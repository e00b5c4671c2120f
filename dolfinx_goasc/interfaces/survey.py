"""The first mesh is refined until nothing that the UFL shows can hide between its points."""

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..clock import Clock
from ..expressions.graph import Y
from ..meshes.level import Level
from ..meshes.refinement import longest_edges, refined
from ..parallel import Layout, agreement, total
from .classification import Interfaces
from .features import HALVINGS, Feature, features

DRAWS = 6  # random points at which a moving feature is sought, beside the medians
MAX_SCORE = 4.0  # in normal scores: the range of the parameters over which it is then resolved


def resolved(
    first: Level, interfaces: Interfaces, layout: Layout, clock: Clock, most: int
) -> tuple[Level, Array | None]:
    """The mesh with up to ``most`` more cells, and a point where that is not enough, if any.

    Collective over the run's ranks.
    """
    level, sizes = first, {}  # type: ignore[var-annotated]
    candidates = (f for place in interfaces.places for f in features(place, interfaces, first))
    # A curve in the operator, the load and the goal is sought once.
    sought = {(type(f), f.node, f.place.region, f.place.on_facets): f for f in candidates}.values()
    for _ in range(2 * first.dim * HALVINGS if sought else 0):
        with agreement(layout.across), clock.task("survey", 1):
            marks = np.any([_too_large(feature, level, sizes) for feature in sought], axis=0)
        marks &= level.diameters > 0.5**HALVINGS * level.first_diameters[level.slot]
        if (finer := refined(level, marks[:, None] & longest_edges(level), layout)) is None:
            break
        if finer.cell_count > first.cell_count + most:
            centres = level.corners[marks].mean(axis=1)[:1]
            return level, np.vstack(level.comm.allgather(centres))[0]
        level = finer
    return level, None


def _too_large(feature: Feature, level: Level, sizes: dict[Feature, float]) -> np.ndarray:
    """Flags on the local cells. ``sizes`` keeps the least that a moving feature hid in."""
    parameters = level.model.parameters
    parts = list(feature.place.pieces(level))
    is_too_large = np.zeros(len(level.corners), dtype=bool)
    moves = feature.node.depends & Y
    for y in (parameters.medians, *(parameters.draws(DRAWS, 0) if moves else ())):
        for pieces in parts:
            is_too_large[pieces.cells[feature.hidden(pieces, y)]] = True
    if moves:  # what is too large at one position is so at all
        least = level.diameters[is_too_large].min(initial=sizes.get(feature, np.inf))
        sizes[feature] = total(level.comm, least, MPI.MIN)
        for pieces in parts:
            large = pieces.subset(level.diameters[pieces.cells] >= sizes[feature])
            is_too_large[large.cells[feature.present(large, *parameters.box(MAX_SCORE))]] = True
    return is_too_large
