"""The cells or facets on which a term counts."""

import numpy as np

from ..elements.pieces import Pieces
from ..meshes.level import Level
from .diffusion import Datum


def support(level: Level, datum: Datum) -> list[Pieces]:
    """The owned cells on which a graph counts, or their facets: one entry for each local facet."""
    facets = list(range(level.dim + 1)) if datum.on_facets else [None]
    return [Pieces.whole(level, np.flatnonzero(inside(level, datum.region, f)), f) for f in facets]


def inside(level: Level, region: int | None, facet: int | None = None) -> np.ndarray:
    """Which owned cells lie in a region, or have this local facet in it."""
    if facet is not None:
        return level.facets(region)[: level.owned, facet]
    flags = np.zeros(level.owned, dtype=bool)
    flags[level.cells(region)] = True
    return flags
