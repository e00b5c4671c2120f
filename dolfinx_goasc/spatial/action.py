"""The operator applied to a field with no matrix, which loses far less to rounding.

A thin strip bends by nearly rigid motions, and under strong anisotropy a field is nearly constant
along the fast direction. A product with the matrix then subtracts huge, rounded terms. Here the
field's derivatives are taken first, so that the large coefficients multiply small numbers.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from ..arrays import Array
from ..assembly.pattern import scatter
from ..assembly.quadrature import Accuracy, Patch, patches, reference_table
from ..elements.sites import State
from ..elements.space import Space
from ..expressions.lowering import Slot
from ..model.model import Model
from ..parallel import total

MARGIN = 2.0  # on the bound by first-order terms, each of which is rounded more than once

Values = Callable[[Slot], Array]  # a field's value or derivative, at (cells, points)
Weights = dict[tuple[Slot, ...], Array]  # by test and trial slot: coefficient times rule's weight


def has_action(model: Model) -> bool:
    """Whether the whole operator has graphs on simplices, as an ``Action`` needs."""
    return not model.is_native and all(part.terms is not None for part in model.operator)


class Action:
    """The sum Σ w a(u, v) over some weights w and states, by the rules of a discretisation."""

    def __init__(
        self, model: Model, space: Space, accuracy: Accuracy, states: Sequence[tuple[float, State]]
    ) -> None:
        self._space = space
        self._parts = [
            part
            for factor, state in states
            for part in _tabulated(model, space, accuracy, factor, state)
        ]

    def __call__(self, field: Array, transpose: bool = False) -> Array:
        """The load a(field, .), or a(., field). Not collective."""
        space = self._space
        load = np.zeros(self._space.size)
        for patch, weights in self._parts:
            fluxes = _fluxes(weights, self._values(patch, field), transpose)
            scatter(load, space.dofs[patch.cells].ravel(), self._tested(patch, fluxes))
        return load

    def rounding_error(self, u: Array, z: Array) -> float:
        """What rounding can do to a(u, z). Collective over the mesh's ranks.

        Each term of the integrand is rounded. So is each field's derivative, as a sum over nodal
        values, and that error meets the other field's flux.
        """
        size = 0.0
        for patch, weights in self._parts:
            of_u = self._values(patch, u)
            of_z = self._values(patch, z)
            for (test, trial), weight in weights.items():
                size += np.abs(weight * of_u(trial) * of_z(test)).sum()
            for field, values, transpose in ((z, of_u, False), (u, of_z, True)):
                for slot, flux in _fluxes(weights, values, transpose).items():
                    size += np.abs(flux * self._uncancelled(patch, field, slot)).sum()
        return MARGIN * np.finfo(float).eps * float(total(self._space.comm, size))

    def _values(self, patch: Patch, field: Array) -> Values:
        state = State(np.empty(0), field, self._space)
        return cache(lambda slot: patch.solution(state, slot.component, slot.derivative))

    def _uncancelled(self, patch: Patch, field: Array, slot: Slot) -> Array:
        """The (cells, points) sizes of a slot's values, if the nodes' parts did not cancel."""
        table = np.abs(reference_table(self._space.element, patch.rule)).sum(axis=2)
        nodal = self._space.nodal(field, patch.cells, slot.component)
        largest = np.abs(nodal).max(axis=1, keepdims=True)
        if not slot.derivative:
            return largest * table[0]
        return largest * (np.abs(patch.gradients[:, 1:, slot.derivative - 1]) @ table[1:])

    def _tested(self, patch: Patch, fluxes: dict[Slot, Array]) -> Array:
        """The cells' loads, from what multiplies each slot of the test function at the points."""
        space = self._space
        table = reference_table(space.element, patch.rule)
        loads = np.zeros((len(patch.cells), space.components, space.element.dim))
        for slot, flux in fluxes.items():
            if slot.derivative:
                along = patch.gradients[:, 1:, slot.derivative - 1]
                loads[:, slot.component] += np.einsum("cr,rcn->cn", along, flux @ table[1:])
            else:
                loads[:, slot.component] += flux @ table[0]
        return patch.on_cells(loads, space, 1)


def _fluxes(weights: Weights, values: Values, transpose: bool) -> dict[Slot, Array]:
    """What multiplies each slot of the other argument, if one argument has these values."""
    fluxes: dict[Slot, Array] = {}
    for slots, weight in weights.items():
        other, given = slots[::-1] if transpose else slots
        fluxes[other] = fluxes.get(other, 0) + weight * values(given)
    return fluxes


def _tabulated(
    model: Model, space: Space, accuracy: Accuracy, factor: float, state: State
) -> Iterator[tuple[Patch, Weights]]:
    """The operator's patches, each with its (cells, points) weights."""
    for integral in model.operator:
        if not integral.terms:
            continue
        for patch in patches(integral, space, accuracy, state):
            measure = factor * patch.measures[:, None] * patch.rule.weights
            values = patch.values(list(integral.terms.values()), state)
            pairs = zip(integral.terms, values, strict=True)
            yield patch, {slots: measure * value for slots, value in pairs}
