"""The density ℓ of the Lagrangian Q(u) + L(z) - a(u, z), from which errors at interfaces come."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from ..arrays import Array
from ..bases.parts import Map
from ..elements.sites import Sites, State
from ..elements.space import Space
from ..expressions.lowering import Slot
from ..model.forms import Integral


@dataclass(frozen=True, eq=False, kw_only=True)
class Fields:
    """The parameters, the primal and dual fields, and the goal's slope in each functional."""

    y: Array
    space: Space
    u: Array
    z: Array
    slopes: Array

    @property
    def state(self) -> State:
        """The state of the primal field."""
        return State(self.y, self.u, self.space)


class Density:
    """The Lagrangian's density at some points of cells, or of exterior facets.

    Attributes:
        value: ℓ, of shape (cells, k).
        gradients: ∇z and ∇u, as (2, cells, k, components, gdim).
        fluxes: The derivatives of ℓ by those.
        sources: Its (2, cells, k, components) derivatives by z and u themselves.
        moduli, masses: By (component, cell, k), the weights of |∇u|² and of u² in the operator.
    """

    def __init__(self, sites: Sites, fields: Fields) -> None:
        space = fields.space
        model = sites.level.model
        self._sites = sites
        self._state = fields.state
        shape = 2, *sites.shape, space.components, 1 + sites.level.corners.shape[2]
        jets, changes = np.empty(shape), np.zeros(shape)  # values, and then derivatives
        for k, c, d in np.ndindex(2, *shape[-2:]):
            state = State(fields.y, (fields.z, fields.u)[k], space)
            jets[k, :, :, c, d] = sites.solution(state, c, d)

        def at(slot: Slot) -> tuple[int | slice, ...]:
            return slot.argument, slice(None), slice(None), slot.component, slot.derivative

        self.value = np.zeros(sites.shape)
        self.moduli, self.masses = np.zeros((2, space.components, *sites.shape))
        forms = [(model.operator, -1.0), (model.load, 1.0)]
        used = np.flatnonzero(fields.slopes)  # a run of many goals has many other functionals
        forms += [(model.goal.functionals[j], fields.slopes[j]) for j in used]
        for form, factor in forms:
            for slots, weight in self._terms(form):
                # A Jacobian is no term of ℓ, but gives the derivative of the load by u.
                is_jacobian = model.is_nonlinear and len(slots) == 2
                if not is_jacobian:
                    self.value += factor * weight * prod(jets[at(slot)] for slot in slots)
                for slot in slots[1:] if is_jacobian else slots:
                    others = prod(jets[at(other)] for other in slots if other != slot)
                    changes[at(slot)] += factor * weight * others
                if len(slots) == 2 and slots[0][1:] == slots[1][1:]:
                    sizes = self.moduli if slots[0].derivative else self.masses
                    sizes[slots[0].component] += np.abs(weight)
        for j in used:
            for (slot,), weight in self._terms(model.goal.derivatives[j]):
                changes[at(slot._replace(argument=1))] += fields.slopes[j] * weight
        self.gradients = jets[..., 1:]
        self.fluxes = changes[..., 1:]
        self.sources = changes[..., 0]
        self._jets = jets
        self._changes = changes
        self._parts = space.parts

    def turning(self) -> Array:
        """The (cells, k, gdim, gdim) derivative of ℓ by a strain, through the Piola maps alone."""
        dim = self.gradients.shape[-1]
        stress = np.zeros((*self.value.shape, dim, dim))
        for part in (part for part in self._parts if part.is_piola):
            factors = (a[:, :, :, part.components] for a in (self._changes, self._jets))
            work = np.einsum("fckid,fckjd->ckij", *factors)
            if part.element.map_type == Map.covariantPiola:
                stress -= work.mT
            else:
                stress += work - np.einsum("ckii,mn->ckmn", work, np.eye(dim))
        return stress

    def _terms(self, form: list[Integral]) -> Iterator[tuple[tuple[Slot, ...], Array]]:
        sites = self._sites
        level = self._sites.level
        for part in form:
            if part.kind == ("cell" if sites.facet is None else "exterior_facet"):
                inside = level.holds(part.region, sites.facet)[sites.cells, None]
                values = sites.values(list(part.outline.values()), self._state)
                for slots, weight in zip(part.outline, values, strict=True):
                    yield slots, np.where(inside, weight, 0)
