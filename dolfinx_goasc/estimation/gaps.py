"""The error from the gaps between curved interfaces and the chords that a fitted mesh has."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..elements.pieces import Pieces, degree_in_space
from ..elements.rules import simplex_rule
from ..elements.sites import Sites, State
from ..elements.space import Space
from ..expressions.graph import Node
from ..meshes.level import Level
from ..meshes.simplices import barycentric_gradients, opposite, volumes
from .density import Density, Fields


class Gaps:
    """The change in the goal if the chords moved out to their curves. It needs no communication.

    To first order it is the integral over the chords of V · E n, from both sides. Here V is the
    displacement, n the outward normal, and E = ℓ I - ∇zᵀ ∂ℓ/∂∇z - ∇uᵀ ∂ℓ/∂∇u Eshelby's tensor.

    Attributes:
        are_flat: Whether all surfaces are flat, and have gaps only where they graze a vertex.
    """

    def __init__(self, space: Space) -> None:
        self._chords = [
            _Chords(pieces, corner, surface, 2 * space.degree)
            for pieces, corner, surface in _sides(space.level)
        ]
        surfaces = space.level.fit.chords if space.level.fit else ()
        self.are_flat = all(degree_in_space(s, space.level) <= 1 for s in surfaces)

    def __call__(self, fields: Fields) -> Array:
        """The change, shared among the (local cells, vertices)."""
        shares = np.zeros(fields.space.level.corners.shape[:2])
        for chords in self._chords:
            shares[chords.sites.cells] += chords(fields) @ chords.sites.positions
        return shares


def _sides(level: Level) -> Iterator[tuple[Pieces, int, Node]]:
    """Cells or exterior facets whose side opposite one corner is a chord, and its surface."""
    if not (level.fit and level.fit.chords):
        return
    exterior = level.facets(None)[: level.owned]
    vertices = np.arange(level.dim + 1)
    wholes = [(Pieces.whole(level), vertices)]
    if level.dim > 1 and any(part.kind == "exterior_facet" for part in level.model.integrals):
        for facet, flags in enumerate(exterior.T):
            facets = Pieces.whole(level, np.flatnonzero(flags), facet)
            wholes.append((facets, np.delete(vertices, facet)))
    for pieces, corners in wholes:
        for k in range(len(corners)):
            free = ~exterior[pieces.cells, opposite(level.dim)[k]] | (pieces.facet is not None)
            for surface, flags in level.fit.chords.items():
                chord = free & flags[pieces.cells][:, np.delete(corners, k)].all(axis=1)
                free &= ~chord  # a curve that was written in two ways counts once
                if chord.any():
                    yield pieces.subset(chord), k, surface


class _Chords:
    """A rule of some degree on the sides opposite corner k, and the displacements there."""

    def __init__(self, pieces: Pieces, k: int, surface: Node, degree: int) -> None:
        level = pieces.level
        side = np.delete(pieces.shapes[0], k, axis=0)
        rule = simplex_rule(len(side) - 1, degree)
        corners = level.corners[pieces.cells]
        self.sites = Sites(level, pieces.cells, rule.positions @ side, pieces.facet, fitted=True)
        self._weights = volumes(side @ corners)[:, None] * rule.weights
        inward = barycentric_gradients(pieces.shapes @ corners)[:, k]
        self._normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)

        state = State(np.empty(0))
        limit = level.first_diameters[level.slot[pieces.cells], None] / 2
        slope = self.sites.slope(surface, state) @ pieces.tangents()
        with np.errstate(all="ignore"):  # one step of Newton's method
            steepness = np.linalg.norm(slope, axis=2)
            distance = (self.sites.values([surface], state)[0] / steepness).clip(-limit, limit)
            self._shift = np.nan_to_num(-slope * (distance / steepness)[:, :, None])
        self._outward = np.einsum("ckd,cd->ck", self._shift, self._normals)
        assert level.fit is not None
        is_kink = surface in level.fit.interfaces.kinks
        self._shifted_sites = [self.sites.shifted(n * self._shift) for n in (1, 2) if is_kink]

    def __call__(self, fields: Fields) -> Array:
        """The (cells, points) contributions."""
        density = Density(self.sites, fields)
        along = np.einsum("fckid,ckd->fcki", density.gradients, self._shift)
        across = np.einsum("fckid,cd->fcki", density.fluxes, self._normals)
        work = density.value * self._outward - np.einsum("fcki,fcki->ck", along, across)
        if not fields.space.is_lagrange:
            work += np.einsum("cki,ckij,cj->ck", self._shift, density.turning(), self._normals)
        if self._shifted_sites:
            # Where ℓ only bends, that vanishes. What is left is the triangle between the two
            # branches, in the cell that holds the gap. Its height is a second difference.
            at_curve, further = (Density(sites, fields).value for sites in self._shifted_sites)
            work += np.maximum(-self._outward, 0) * (density.value - 2 * at_curve + further) / 2
        return np.where(np.isfinite(work), self._weights * work, 0)
