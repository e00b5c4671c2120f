"""The lengths that the operator sets: those of its waves and its layers.

Two spaces that both miss a wave or a layer agree with each other. The operator shows its lengths
without any solve, as the roots of its symbol with the coefficients frozen in each cell.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..elements.sites import Sites, State
from ..expressions.graph import Node, X
from ..expressions.lowering import Slot
from ..meshes.level import Level
from ..model.forms import Integral
from .symbol import CANCELLED, exponents

DECAYED = 3.0  # a wave that falls by this exponent within a cell is a layer there
MAX_COUPLED = 10  # components in one determinant, whose cost doubles with each

Coefficients = dict[tuple[Slot, ...], Array]  # the weight of each test and trial slot, by site


class SizedSites(Sites):
    """Sites at which a penalty or a stabilisation takes the given (cells,) ``sizes`` for h."""

    sizes: Array

    def _leaf(self, node: Node) -> Array:
        if node.op == "size":
            return self.sizes[:, None] ** node.value
        return super()._leaf(node)


class Lengths:
    """The operator's symbol in each owned cell of a mesh. Nothing here communicates.

    Attributes:
        blocks: The sets of components that depend on each other and may have a length. If there
            is none, no method may be called.
        depends: The flags of the graphs, joined over the operator's coefficients in cells.
    """

    def __init__(self, level: Level) -> None:
        self._level = level
        self._integrals = [part for part in level.model.operator if part.kind == "cell"]
        slots = {pair for part in self._integrals for pair in part.outline}
        self.blocks = [block for block in _coupled(slots) if _has_length(block, slots)]
        self.depends = 0
        for part in self._integrals:
            for weight in part.outline.values():
                self.depends |= weight.depends
        if not self.blocks:
            return
        cells = self._site_of_cell = np.arange(level.owned)
        if not self.depends & X:  # one site serves each material
            materials = np.packbits([level.holds(part.region) for part in self._integrals], axis=0)
            _, cells, sites = np.unique(materials.T, return_index=True, return_inverse=True, axis=0)
            self._site_of_cell = sites.ravel()
        centroid = np.full((1, level.dim + 1), 1 / (level.dim + 1))
        self._sites = SizedSites(level, cells, centroid, fitted=True)
        self._sites.sizes = np.zeros(len(cells))  # the equation's lengths, not its stabilisation's

    def rates(self, state: State, block: Sequence[int], cells: np.ndarray, normals: Array) -> Array:
        """One over a block's shortest length along the (n, gdim) normals of these owned cells."""
        sites = self._site_of_cell[cells]
        frozen = {slots: values[sites] for slots, values in self._frozen(state).items()}
        return np.abs(_exponents(frozen, block, normals)).max(axis=1)

    def phases(self, state: State) -> tuple[Array, Array]:
        """The most radians of a travelling wave across each owned cell, and its wavenumber."""
        level = self._level
        sites = self._site_of_cell
        frozen = self._frozen(state)
        phases = np.zeros(level.owned)
        wavenumbers = np.zeros(level.owned)
        corners = level.corners[: level.owned]
        for block in self.blocks:
            for directions in _principal_axes(frozen, block, self._sites):
                roots = _exponents(frozen, block, directions)
                if not roots.imag.any():
                    continue
                widths = np.ptp(np.einsum("cvd,cd->vc", corners, directions[sites]), axis=0)
                travels = np.abs(roots.real)[sites] * widths[:, None] < DECAYED
                fastest = (np.abs(roots.imag)[sites] * travels).max(axis=1)
                wavenumbers = np.where(fastest * widths > phases, fastest, wavenumbers)
                phases = np.maximum(phases, fastest * widths)
        return phases, wavenumbers

    def masses(self, state: State, components: Sequence[int]) -> Array:
        """In each owned cell, the largest weight without derivatives among these components."""
        masses = np.zeros(len(self._sites.cells))
        for pair, weight in self._frozen(state).items():
            if all(slot.component in components and not slot.derivative for slot in pair):
                masses = np.maximum(masses, np.abs(weight))
        return masses[self._site_of_cell]

    def _frozen(self, state: State) -> Coefficients:
        values = coefficients(self._integrals, self._sites, state)
        return {slots: at_points[:, 0] for slots, at_points in values.items()}


def coefficients(integrals: Sequence[Integral], sites: Sites, state: State) -> Coefficients:
    """The (cells, k) weights of these integrals at sites in owned cells. NaN counts as zero."""
    sums: Coefficients = {}
    for part in integrals:
        inside = sites.level.holds(part.region, sites.facet)[sites.cells, None]
        values = sites.values(list(part.outline.values()), state)
        for slots, weight in zip(part.outline, values, strict=True):
            finite = np.where(inside & np.isfinite(weight), weight, 0)
            sums[slots] = sums.get(slots, np.zeros(sites.shape)) + finite
    return sums


def along(weights: Coefficients, block: Sequence[int], directions: Array) -> Array:
    """A bilinear form on fields that vary only along the (..., gdim) directions.

    Returns:
        The (..., m, m, 2, 2) weights, by the block's test and trial components, and by the orders
        of their derivatives.
    """
    form = np.zeros((*directions.shape[:-1], len(block), len(block), 2, 2))
    sizes = np.zeros_like(form)
    for (test, trial), weight in weights.items():
        if test.component not in block or trial.component not in block:
            continue
        for slot in (test, trial):
            if slot.derivative:
                weight = weight * directions[..., slot.derivative - 1]
        row = block.index(test.component)
        column = block.index(trial.component)
        form[..., row, column, _order(test), _order(trial)] += weight
        sizes[..., row, column, _order(test), _order(trial)] += np.abs(weight)
    return np.where(np.abs(form) > CANCELLED * sizes, form, 0)  # as across a wind along a wall


def _exponents(frozen: Coefficients, block: Sequence[int], directions: Array) -> np.ndarray:
    """The roots of a block's symbol. A derivative of the test function is moved by parts."""
    form = along(frozen, block, directions)
    powers = [form[..., 0, 0], form[..., 0, 1] - form[..., 1, 0], -form[..., 1, 1]]
    return exponents(np.stack(powers, axis=-1))


def _principal_axes(frozen: Coefficients, block: Sequence[int], sites: Sites) -> Array:
    """The (gdim, sites, gdim) axes of the diffusion tensor. Waves are shortest along one."""
    dim = sites.level.corners.shape[2]
    tensor = np.zeros((len(sites.cells), dim, dim))
    for (test, trial), weight in frozen.items():
        is_diagonal = test.component == trial.component and test.component in block
        if is_diagonal and test.derivative and trial.derivative:
            tensor[:, test.derivative - 1, trial.derivative - 1] += weight
    axes = np.broadcast_to(np.eye(dim), tensor.shape)
    if np.any(tensor * (1 - axes)):
        axes = np.linalg.eigh(tensor + tensor.mT)[1]
    return np.moveaxis(axes, 2, 0)


def _order(slot: Slot) -> int:
    return min(slot.derivative, 1)


def _coupled(slots: set[tuple[Slot, ...]]) -> list[list[int]]:
    """The diagonal blocks of the operator's block triangular form, which have all its roots."""
    size = 1 + max((slot.component for pair in slots for slot in pair), default=0)
    couples = np.zeros((size, size))
    for test, trial in slots:
        couples[test.component, trial.component] = 1
    count, labels = connected_components(couples, connection="strong")
    blocks = []
    for label in range(count):
        block = np.flatnonzero(labels == label).tolist()
        blocks += [block] if len(block) <= MAX_COUPLED else [[component] for component in block]
    return blocks


def _has_length(block: list[int], slots: set[tuple[Slot, ...]]) -> bool:
    """Whether a block's determinant may have terms of different orders.

    It has not if each term's order is the sum of a number for its row and one for its column, as in
    diffusion, elasticity and Stokes flow.
    """
    pairs = [pair for pair in slots if all(slot.component in block for slot in pair)]
    incidence = np.zeros((len(pairs), 2 * len(block)))
    for row, (test, trial) in zip(incidence, pairs, strict=True):
        row[block.index(test.component)] = 1
        row[len(block) + block.index(trial.component)] = 1
    orders = np.array([_order(test) + _order(trial) for test, trial in pairs])
    return bool(pairs) and not np.allclose(incidence @ np.linalg.pinv(incidence) @ orders, orders)
