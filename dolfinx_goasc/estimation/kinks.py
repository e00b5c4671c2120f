"""The error in cells that an interface still cuts, which one more degree does not show."""

import numpy as np

from ..arrays import Array
from ..assembly.quadrature import Patch, halvings_for
from ..bases.parts import Map
from ..elements.pieces import Pieces, bernstein
from ..elements.rules import simplex_rule
from ..elements.sites import State
from ..elements.space import Space
from ..expressions.graph import Node, U, Y
from ..interfaces.cutting import Cutter
from ..meshes.level import Level
from ..meshes.simplices import volumes
from ..model.forms import weights_with_gradients
from ..parallel import total
from .density import Density, Fields

POSITIONS = 128, 4096  # the least and most at which a moving interface is tried
TRIALS = 2**23  # cells times positions, within those limits
BATCH = 2**16  # points that are evaluated at once


class Kinks:
    """The error from the kinks of the solution in cells that an interface still cuts.

    The true normal flux s is continuous there, and the discrete one jumps with the coefficient k.
    With Π the projection onto the cell's polynomials, the integral of |s - Πs|² / k is the energy
    of the error, exactly so in one dimension. The geometric mean of the primal and the dual one
    bounds the goal's error. A field in H(div) or H(curl) jumps where the weight m of its square
    does, and s = m u counts likewise, by its tangential or normal part. Construction is collective
    over the mesh's ranks, and so are calls.
    """

    def __init__(self, space: Space, halvings: int) -> None:
        self._level = level = space.level
        integrals = level.model.operator + level.model.load
        turned = {c for part in space.parts if part.is_piola for c in part.components}
        nodes = list(weights_with_gradients(integrals))
        for part in (part for part in integrals if part.kind == "cell"):
            nodes += [node for slots, node in part.outline.items() if slots[0].component in turned]
        self._switches = level.fit.interfaces.to_cut(nodes) if level.fit else []
        if self._switches:
            self._rule = simplex_rule(level.dim, 2 * space.degree)
            self._halvings = halvings_for(self._switches, level, halvings)
            self._chance = _chance_of_a_cut(level, self._switches)
            self._degree = max(space.degree - 1, 0)
            self._volumes = volumes(level.corners[: level.owned])

    def __call__(self, fields: Fields) -> Array:
        """The error by local cell, as expected over all positions of the interfaces.

        A mesh could fit the few positions at which this is called, and no others. So a cell that
        is not cut here counts with the mean error per volume of those that are.
        """
        level = self._level
        errors = np.zeros(len(self._level.corners))
        if not self._switches:
            return errors
        cutter = Cutter(level, None, self._switches, fields.state)
        cells = np.flatnonzero(cutter.crossed(np.arange(level.owned)))
        step = max(BATCH // (len(self._rule.weights) * 2 ** (level.dim * self._halvings)), 1)
        parts = (self._in(cutter, cells[k : k + step], fields) for k in range(0, len(cells), step))
        in_cut_cells = np.concatenate([np.empty(0), *parts])
        error, volume = total(level.comm, [in_cut_cells.sum(), self._volumes[cells].sum()])
        errors[: level.owned] = self._volumes * error / (volume or 1)
        errors[cells] = in_cut_cells
        chance = self._chance.copy()
        if any(switch.depends & U for switch in self._switches):  # known at this point alone
            chance[cells] = 1
        errors[: level.owned] *= chance
        return errors

    def _in(self, cutter: Cutter, cells: np.ndarray, fields: Fields) -> Array:
        level = self._level
        rule = self._rule
        state = fields.state
        owners, pieces = cutter.pieces(cells, self._halvings)
        patch = Patch(level, owners, rule, facet=None, pieces=pieces, fitted=True)
        rows = np.searchsorted(cells, owners)
        density = Density(patch, fields)
        weights = patch.measures[:, None] * rule.weights
        fluxes = np.concatenate([density.fluxes, density.sources[..., None]], axis=4)
        fluxes = np.moveaxis(fluxes, 0, 2).reshape(*patch.shape, -1)

        reference = bernstein(self._degree, rule.positions)
        basis = bernstein(self._degree, patch.positions.reshape(-1, level.dim + 1))
        basis = basis.reshape(*patch.shape, -1)
        moments = np.zeros((len(cells), basis.shape[2], fluxes.shape[2]))
        np.add.at(moments, rows, basis.mT @ (weights[:, :, None] * fluxes))
        inverse = np.linalg.inv(reference.T @ (rule.weights[:, None] * reference))
        rest = fluxes - basis @ (inverse @ moments / self._volumes[cells, None, None])[rows]
        rest = rest.reshape(*patch.shape, 2, fields.space.components, -1)

        normals = []
        for switch in self._switches:
            crossed = Cutter(level, None, [switch], state).crossed(cells)[rows, None, None]
            normal = None
            if level.fit and level.fit.interfaces.is_smooth(switch):
                slope = patch.slope(switch, state)
                normal = slope / (np.linalg.norm(slope, axis=2, keepdims=True) + 1e-300)
            normals.append((crossed, normal))

        def error(tensors: Array, moduli: Array, tangential: bool = False) -> Array:
            """By cell, for the (pieces, k, 2, rows, gdim) misfits of the two fields' fluxes."""
            whole = np.square(tensors).sum(axis=(3, 4))
            squares = np.zeros((*patch.shape, 2))
            for crossed, normal in normals:
                part = whole
                if normal is not None:
                    part = np.square(np.einsum("ckfid,ckd->ckfi", tensors, normal)).sum(axis=3)
                    part = np.abs(whole - part) if tangential else part
                squares = np.fmax(squares, crossed * part)
            compliances = weights / np.where(moduli > 0, moduli, np.inf)
            primal, dual = (
                np.bincount(rows, (compliances * s).sum(1)) for s in np.moveaxis(squares, 2, 0)
            )
            return np.asarray(np.sqrt(primal) * np.sqrt(dual))

        errors = np.zeros(len(cells))
        for part in fields.space.parts:
            misfits = rest[:, :, :, part.components]
            moduli = density.moduli[part.components]
            errors += error(misfits[..., :-1], moduli.mean(axis=0) / level.dim)
            if part.is_piola:
                is_flux = part.element.map_type == Map.contravariantPiola
                errors += error(
                    misfits[..., -1:].mT, density.masses[part.components].mean(0), is_flux
                )
        return errors


def _chance_of_a_cut(level: Level, switches: list[Node]) -> Array:
    """The probability that some switch changes sign in each owned cell; 1 for a fixed one."""
    parameters = level.model.parameters
    chance = np.zeros(level.owned)
    for switch in switches:
        if switch.depends & U:
            continue
        if not switch.depends & Y:
            cutter = Cutter(level, None, [switch], State(np.empty(0)))
            chance[cutter.crossed(np.arange(level.owned))] = 1
            continue
        band = Pieces.whole(level)
        band = band.subset(_straddles(band, switch, *parameters.box(6.0)[:, None])[:, 0])
        count = int(np.clip(TRIALS // (total(level.comm, len(band.cells)) + 1), *POSITIONS))
        y = parameters.draws(count, level.cell_count)
        cut = np.zeros(level.owned)
        for batch in np.array_split(y, min(1 + count * len(band.cells) // 2**20, count)):
            cut[band.cells] += _straddles(band, switch, batch, batch).sum(axis=1) / count
        chance = np.maximum(chance, cut)
    return chance


def _straddles(pieces: Pieces, switch: Node, low: Array, high: Array) -> np.ndarray:
    least, most = pieces.enclose(switch, low, high, {})
    return np.broadcast_to((least < 0) & (most > 0), (len(pieces.cells), len(low)))
