"""What interfaces do to the goal, that one more degree does not show.

Both terms come from the density ℓ of the Lagrangian Q(u) + L(z) - a(u, z), and from its
derivatives by ∇z and ∇u, which are the primal and the dual flux.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from ..model.graph import Node, Y
from ..model.lowering import Slot
from ..model.model import Integral, weights_with_gradients
from ..parallel import total
from ..sparse_grid.polynomials import Array
from .bounds import Pieces, bernstein
from .cutting import Cutter
from .features import REACH, at_scores, normal_scores
from .level import Level, barycentric_gradients, volumes
from .quadrature import Patch, halvings_for
from .rules import simplex_rule
from .sites import Sites, State
from .space import Space

POSITIONS = 128, 4096  # the least and most at which a moving interface is tried
TRIALS = 2**23  # cells times positions, within those limits
BATCH = 2**16  # points that are evaluated at once


@dataclass(frozen=True, eq=False)
class Fields:
    """The parameters, the primal and dual fields, and the goal's slope in each functional."""

    y: Array
    space: Space
    u: Array
    z: Array
    slopes: Array


class Density:
    """The Lagrangian's density at some points of cells, or of exterior facets.

    Attributes:
        value: ℓ, of shape (cells, k).
        gradients: ∇z and ∇u, as (2, cells, k, components, gdim).
        fluxes: The derivatives of ℓ by those.
        modulus: The size of the operator's leading coefficient.
    """

    def __init__(self, sites: Sites, fields: Fields) -> None:
        space, model = fields.space, sites.level.model
        self._sites, self._state = sites, State(fields.y, fields.u, space)
        shape = 2, *sites.shape, space.bs, 1 + sites.level.corners.shape[2]
        jets, changes = np.empty(shape), np.zeros(shape)  # values, and then derivatives
        for k, c, d in np.ndindex(2, *shape[-2:]):
            state = State(fields.y, (fields.z, fields.u)[k], space)
            jets[k, :, :, c, d] = sites.solution(state, c, d)

        def at(slot: Slot) -> tuple[int | slice, ...]:
            return slot.argument, slice(None), slice(None), slot.component, slot.derivative

        self.value, self.modulus = np.zeros((2, *sites.shape))
        forms = [(model.operator, -1.0), (model.load, 1.0)]
        for form, factor in forms + list(zip(model.goal.functionals, fields.slopes, strict=True)):
            for slots, weight in self._terms(form):
                self.value += factor * weight * prod(jets[at(slot)] for slot in slots)
                for slot in slots:
                    others = prod(jets[at(other)] for other in slots if other != slot)
                    changes[at(slot)] += factor * weight * others
                if len(slots) == 2 and slots[0].derivative and slots[0][1:] == slots[1][1:]:
                    self.modulus += np.abs(weight) / (space.bs * sites.level.dim)
        for form, factor in zip(model.goal.derivatives, fields.slopes, strict=True):
            for (slot,), weight in self._terms(form):
                changes[at(slot._replace(argument=1))] += factor * weight
        self.gradients, self.fluxes = jets[..., 1:], changes[..., 1:]

    def _terms(self, form: list[Integral]) -> Iterator[tuple[tuple[Slot, ...], Array]]:
        sites, level = self._sites, self._sites.level
        for part in form:
            if part.kind == ("cell" if sites.facet is None else "exterior_facet"):
                inside = level.holds(part.region, sites.facet)[sites.cells, None]
                values = sites.values(list(part.outline.values()), self._state)
                for slots, weight in zip(part.outline, values, strict=True):
                    yield slots, np.where(inside, weight, 0)


class Gaps:
    """The change in the goal if the chords of the fitted mesh moved out to their curves.

    To first order it is the integral over the chords of V · E n, from both sides. Here V is the
    displacement, n the outward normal, and E = ℓ I - ∇zᵀ ∂ℓ/∂∇z - ∇uᵀ ∂ℓ/∂∇u Eshelby's tensor.
    """

    def __init__(self, space: Space) -> None:
        level = space.level
        self._parts: list[tuple[Sites, Array, Array, Array]] = []
        if not (level.fit and level.fit.chords):
            return
        exterior = level.facets(None)[: level.owned]
        simplices = [Pieces.whole(level)] if level.dim > 1 else []
        if level.dim == 3 and any(p.kind == "exterior_facet" for p in level.model.integrals):
            simplices += [Pieces.whole(level, np.flatnonzero(exterior[:, f]), f) for f in range(4)]
        for pieces in simplices:
            corners = np.flatnonzero(
                Pieces.whole(level, np.zeros(1, int), pieces.facet).shapes[0].sum(0)
            )
            for k in range(len(corners)):
                free = ~exterior[pieces.cells, k] | (pieces.facet is not None)
                for surface, flags in level.fit.chords.items():
                    chord = free & flags[pieces.cells][:, np.delete(corners, k)].all(axis=1)
                    free &= ~chord  # a curve that was written in two ways counts once
                    if chord.any():
                        self._parts.append(_chords(pieces.subset(chord), k, surface, space.degree))

    def __call__(self, fields: Fields) -> Array:
        """The change, shared among the vertices of each local cell."""
        shares = np.zeros(fields.space.level.corners.shape[:2])
        for sites, weights, shift, normal in self._parts:
            density = Density(sites, fields)
            along = np.einsum("fckid,ckd->fcki", density.gradients, shift)
            across = np.einsum("fckid,cd->fcki", density.fluxes, normal)
            work = density.value * np.einsum("ckd,cd->ck", shift, normal)
            work -= np.einsum("fcki,fcki->ck", along, across)
            shares[sites.cells] += np.nan_to_num(weights * work) @ sites.positions
        return shares


def _chords(
    pieces: Pieces, k: int, surface: Node, degree: int
) -> tuple[Sites, Array, Array, Array]:
    """Points on the side opposite corner k: their weights, displacements and outward normals."""
    level, side = pieces.level, np.delete(pieces.shapes[0], k, axis=0)
    rule, corners = simplex_rule(len(side) - 1, 2 * degree), level.corners[pieces.cells]
    positions, state = rule.positions @ side, State(np.empty(0))
    sites = Sites(level, pieces.cells, positions, pieces.facet, fitted=True)
    inward = barycentric_gradients(pieces.shapes @ corners)[:, k]
    slope = sites.slope(surface, state) @ pieces.tangents()
    with np.errstate(all="ignore"):
        steepness = np.linalg.norm(slope, axis=2)
        distance = sites.values([surface], state)[0] / steepness
        limit = level.first_diameters[level.slot[pieces.cells], None] / 2
        shift = np.nan_to_num(-slope * (distance.clip(-limit, limit) / steepness)[:, :, None])
    weights = volumes(side @ corners)[:, None] * rule.weights
    return sites, weights, shift, -inward / np.linalg.norm(inward, axis=1, keepdims=True)


class Kinks:
    """The error from the kinks of the solution in cells that an interface still cuts.

    The true normal flux s is continuous there, and the discrete one jumps with the coefficient k.
    With Π the projection onto the cell's polynomials, the integral of |s - Πs|² / k is the energy
    of the error, exactly so in one dimension. The geometric mean of the primal and the dual one
    bounds the goal's error. Construction is collective over the mesh's ranks, and so are calls.
    """

    def __init__(self, space: Space, halvings: int) -> None:
        self._level = level = space.level
        nodes = list(weights_with_gradients(level.model.operator + level.model.load))
        self._switches = level.fit.interfaces.to_cut(nodes) if level.fit else []
        if self._switches:
            self._rule = simplex_rule(level.dim, 2 * space.degree)
            self._halvings = halvings_for(self._switches, level, halvings)
            self._chance = _chance_of_a_cut(level, self._switches)
            self._degree, self._volumes = space.degree - 1, volumes(level.corners[: level.owned])

    def __call__(self, fields: Fields) -> Array:
        """The error by local cell, as expected over all positions of the interfaces.

        A mesh could fit the few positions at which this is called, and no others. So a cell that
        is not cut here counts with the mean error per volume of those that are.
        """
        level, errors = self._level, np.zeros(len(self._level.corners))
        if not self._switches:
            return errors
        cutter = Cutter(level, None, self._switches, State(fields.y))
        cells = np.flatnonzero(cutter.crossed(np.arange(level.owned)))
        step = max(BATCH // (len(self._rule.weights) * 2 ** (level.dim * self._halvings)), 1)
        own = [self._in(cutter, cells[k : k + step], fields) for k in range(0, len(cells), step)]
        own = np.concatenate([[], *own])
        error, volume = total(level.comm, [own.sum(), self._volumes[cells].sum()])
        errors[: level.owned] = self._volumes * error / (volume or 1)
        errors[cells] = own
        errors[: level.owned] *= self._chance
        return errors

    def _in(self, cutter: Cutter, cells: np.ndarray, fields: Fields) -> Array:
        level, rule, state = self._level, self._rule, State(fields.y)
        owners, pieces = cutter.pieces(cells, self._halvings)
        patch, rows = Patch(level, owners, rule, None, pieces, True), np.searchsorted(cells, owners)
        density, weights = Density(patch, fields), patch.measures[:, None] * rule.weights
        fluxes = np.moveaxis(density.fluxes, 0, 2).reshape(*patch.shape, -1)

        reference = bernstein(self._degree, rule.positions)
        basis = bernstein(self._degree, patch.positions.reshape(-1, level.dim + 1))
        basis = basis.reshape(*patch.shape, -1)
        moments = np.zeros((len(cells), basis.shape[2], fluxes.shape[2]))
        np.add.at(moments, rows, basis.mT @ (weights[:, :, None] * fluxes))
        inverse = np.linalg.inv(reference.T @ (rule.weights[:, None] * reference))
        rest = fluxes - basis @ (inverse @ moments / self._volumes[cells, None, None])[rows]
        rest = rest.reshape(*patch.shape, 2, fields.space.bs, -1)

        squares = np.zeros((*patch.shape, 2))
        for switch in self._switches:
            crossed = Cutter(level, None, [switch], state).crossed(cells)[rows, None, None]
            if level.fit.interfaces.is_smooth(switch):
                slope = patch.slope(switch, state)
                normal = slope / (np.linalg.norm(slope, axis=2, keepdims=True) + 1e-300)
                part = np.einsum("ckfid,ckd->ckfi", rest, normal)
            else:
                part = np.linalg.norm(rest, axis=4)
            squares = np.fmax(squares, crossed * (part**2).sum(axis=3))
        weights = weights / np.where(density.modulus > 0, density.modulus, np.inf)
        energies = [
            np.bincount(rows, (weights * s).sum(axis=1)) for s in np.moveaxis(squares, 2, 0)
        ]
        return np.sqrt(energies[0]) * np.sqrt(energies[1])


def _chance_of_a_cut(level: Level, switches: list[Node]) -> Array:
    """The probability that some switch changes sign in each owned cell; 1 for a fixed one."""
    laws, chance = level.model.parameters.laws, np.zeros(level.owned)
    for switch in switches:
        if not switch.depends & Y:
            cutter = Cutter(level, None, [switch], State(np.empty(0)))
            chance[cutter.crossed(np.arange(level.owned))] = 1
            continue
        box = at_scores(laws, np.outer([-2 * REACH, 2 * REACH], np.ones(len(laws))))
        band = Pieces.whole(level)
        band = band.subset(_straddles(band, switch, box[:1], box[1:])[:, 0])
        count = int(np.clip(TRIALS // (total(level.comm, len(band.cells)) + 1), *POSITIONS))
        y = at_scores(laws, normal_scores(count, len(laws), level.cell_count))
        own = np.zeros(level.owned)
        for batch in np.array_split(y, min(1 + count * len(band.cells) // 2**20, count)):
            own[band.cells] += _straddles(band, switch, batch, batch).sum(axis=1) / count
        chance = np.maximum(chance, own)
    return chance


def _straddles(pieces: Pieces, switch: Node, low: Array, high: Array) -> np.ndarray:
    least, most = pieces.enclose(switch, low, high, {})
    return np.broadcast_to((least < 0) & (most > 0), (len(pieces.cells), len(low)))
