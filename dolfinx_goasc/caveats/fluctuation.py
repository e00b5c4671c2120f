"""The terms of the second-order expansion in a field's dropped part, at quadrature points.

Modes far shorter than the cells are taken as thin layers, with each axis in turn as their normal
n. The normal flux is continuous across layers, so the gradient changes by r a ⊗ n, where
(n·A n) a = -n·(the flux's derivative by the field). This makes a coefficient's mean harmonic along
n. Everything here is local to a rank.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..assembly.quadrature import Patch, reference_table
from ..bases.cellwise import shape_functions
from ..elements.rules import simplex_rule
from ..elements.sites import State
from ..elements.space import Space
from ..expressions import graph
from ..model.forms import Integral, weights
from ..model.model import Model

BATCH = 2**20  # numbers in a table of all modes on one patch

Entry = tuple[int, int]  # a component of a field, and 0 for its value or 1 + an axis
Weights = dict[tuple[Entry, ...], Any]


@dataclass(frozen=True, eq=False)
class Shift:
    """Parameters at which the field is lower by ``step``, as it is, and higher by ``step``."""

    points: list[Array]
    step: float

    def differences(self, low: Any, middle: Any, high: Any) -> tuple[Any, Any, Any]:
        """A value, and its first and second derivative by the field."""
        return middle, (high - low) / (2 * self.step), (high - 2 * middle + low) / self.step**2


@dataclass(frozen=True, eq=False)
class Fluctuation:
    """A field's dropped terms on a level.

    Attributes:
        element: The scalar element of ``table``.
        table: ``Dropped.values`` by (ancestor, node, column).
        lengths: The correlation lengths. An axis counts as a normal in inverse proportion.
    """

    model: Model
    space: Space
    element: Any
    table: Array
    lengths: Array

    def at(self, cells: np.ndarray, x: Array) -> Array:
        """The (cells, k, columns) dropped terms at (cells, k, gdim) points."""
        level = self.space.level
        shapes = shape_functions(self.element, level.in_ancestor(cells, x))[0]
        return shapes @ self.table[level.slot[cells]]

    def at_dofs(self) -> Array:
        """The dropped terms, as one field per column."""
        space = self.space
        values = np.zeros((space.size // space.bs, self.table.shape[2]))
        values[space.nodes] = self.at(np.arange(len(space.nodes)), space.coordinates[space.nodes])
        return np.repeat(values.T, space.bs, axis=1)

    @cached_property
    def patches(self) -> "list[_Patch]":
        """They cover the owned cells, and the boundary if an integral is taken there."""
        level = self.space.level
        all_patches = []
        groups: list[tuple[int | None, np.ndarray]] = [(None, level.cells(None))]
        if any(part.kind == "exterior_facet" for part in self.model.integrals):
            groups += enumerate(map(np.flatnonzero, level.facets(None)[: level.owned].T))
        for facet, cells in groups:
            rule = simplex_rule(level.dim, 2 * self.space.degree + 1, facet)
            step = max(BATCH // (len(rule.weights) * self.table.shape[2]), 1)
            starts = range(0, len(cells), step)
            all_patches += [_Patch(level, cells[k : k + step], rule, facet) for k in starts]
        return all_patches


class _Patch(Patch):
    """A patch on which a number can be added to one entry of the solution."""

    perturbation: tuple[Entry, float] | None = None

    def solution(self, state: State, component: int, derivative: int) -> Array:
        """A component of the field (``derivative`` 0), or its derivative along an axis."""
        value = super().solution(state, component, derivative)
        if self.perturbation is not None and self.perturbation[0] == (component, derivative):
            return value + self.perturbation[1]
        return value

    def weights(self, form: list[Integral], state: State) -> Weights:
        """The sum of a form's weights here, by the entries of its test and trial functions."""
        sums: Weights = defaultdict(float)
        for part in form:
            if part.terms and part.kind == ("cell" if self.facet is None else "exterior_facet"):
                values = self.values(list(part.terms.values()), state)
                inside = self._in(part.region)
                for slots, value in zip(part.terms, values, strict=True):
                    sums[tuple(slot[1:] for slot in slots)] += np.where(inside, value, 0)
        return sums

    def _in(self, region: int | None) -> np.ndarray:
        """The (cells, 1) flags of a region."""
        known = vars(self).setdefault("_regions", {})
        if region not in known and self.facet is None:
            known[region] = np.isin(self.cells, self.level.cells(region))[:, None]
        elif region not in known:
            known[region] = self.level.facets(region)[self.cells, self.facet, None]
        return known[region]


class Response:
    """How the problem on one patch responds to the dropped terms, at the solution ``u``."""

    def __init__(self, fluctuation: Fluctuation, patch: _Patch, shift: Shift, u: Array) -> None:
        self._field = fluctuation
        self._patch = patch
        self._shift = shift
        self._model = fluctuation.model
        self._space = fluctuation.space
        self._states = [State(y, u, self._space) for y in shift.points]
        self._volume = patch.measures[:, None] * patch.rule.weights
        self._operator = self._derivatives(self._model.operator)
        # The residual's first and second derivative by the field, by the test function's entry.
        self._residual: dict[Entry, Any] = defaultdict(float)
        for (v,), (_, *derivatives) in self._derivatives(self._model.load).items():
            self._residual[v] += np.array([self._volume * d for d in derivatives])
        for (v, w), (_, *derivatives) in self._operator.items():
            factor = self._volume * patch.solution(self._states[1], *w)
            self._residual[v] -= np.array([factor * d for d in derivatives])

    def add_first_order(self, loads: Array) -> None:
        """Add to the (local dofs, next modes) loads of the first-order changes."""
        r = self._field.at(self._patch.cells, self._patch.x)  # too large to keep for all patches
        for v, (slope, _) in self._residual.items():
            if slope.any():
                local = (self._shapes(v) * slope[:, :, None]).mT @ r[:, :, :-1]
                np.add.at(loads, self._dofs(v), local)

    def add_second_order(self, first: Array, load: Array, changes: Array) -> None:
        """Add to the load of the mean change, and to the changes of the functionals.

        Args:
            first: The (local dofs, next modes) first-order changes.
            load: The local load.
            changes: By (next modes + 1, functionals): each mode's first-order change, and then
                the mean change, less what comes through that of the solution.
        """
        goal = self._model.goal
        volume = self._volume
        needed = {w for (_, w), (_, slope, _) in self._operator.items() if np.any(slope)}
        needed |= {node.value for form in goal.functionals for node in _solution_leaves(form)}
        # With the layers as further modes, a mean of products is a sum over the last axis.
        r = self._field.at(self._patch.cells, self._patch.x)
        layers = list(self._layers(r[:, :, -1]))
        r = np.dstack([r[:, :, :-1], *(size for size, _ in layers)])
        du = {
            w: np.dstack(
                [
                    self._shapes(w) @ first[self._dofs(w)],
                    *(size * a[:, :, *w] for size, a in layers),
                ]
            )
            for w in sorted(needed)
        }
        variance = _dot(r, r)
        along = {w: _dot(r, d) for w, d in du.items()}

        density = {v: variance * second / 2 for v, (_, second) in self._residual.items()}
        for (v, w), (_, slope, _) in self._operator.items():
            density[v] -= volume * slope * along.get(w, 0)
        for v, values in density.items():
            np.add.at(load, self._dofs(v), (values[:, None] @ self._shapes(v))[:, 0])

        forms = zip(changes.T, goal.functionals, goal.derivatives, strict=True)
        for change, form, derivative in forms:
            for _, slope, second in self._derivatives(form).values():
                change[:-1] += np.tensordot(volume * slope, r, 2)[: len(change) - 1]
                change[-1] += np.sum(volume * second * variance) / 2
            for (w,), (value, slope, _) in self._derivatives(derivative).items():
                change[:-1] += np.tensordot(volume * value, du[w], 2)[: len(change) - 1]
                change[-1] += np.sum(volume * slope * along[w])
            for w in {node.value for node in _solution_leaves(derivative)}:
                if step := float(np.sqrt(_dot(du[w], du[w]).mean())):
                    low, high = (self._perturbed(derivative, w, sign * step) for sign in (-1, 1))
                    for (v,) in high:
                        second = (high[v,] - low[v,]) / (2 * step)
                        change[-1] += np.sum(volume * second * _dot(du[v], du[w])) / 2

    def _derivatives(self, form: list[Integral]) -> Weights:
        """Each weight, with its first and second derivative by the field."""
        if not any(node.depends & graph.Y for node in weights(form)):
            return {s: (w, 0.0, 0.0) for s, w in self._patch.weights(form, self._states[1]).items()}
        low, middle, high = (self._patch.weights(form, state) for state in self._states)
        return {s: self._shift.differences(low[s], middle[s], high[s]) for s in middle}

    def _perturbed(self, form: list[Integral], entry: Entry, step: float) -> Weights:
        self._patch.perturbation = entry, step
        try:
            return self._patch.weights(form, self._states[1])
        finally:
            self._patch.perturbation = None

    def _layers(self, later: Array) -> Iterator[tuple[Array, Array]]:
        """For each normal: its part of ``later``, and a ⊗ n by (cell, point, *entry)."""
        patch = self._patch
        bs = self._space.bs
        gdim = self._patch.x.shape[2]
        flux = np.zeros((*patch.shape, bs, 1 + gdim))
        for v, (slope, _) in self._residual.items():
            flux[:, :, *v] = slope / self._volume
        if patch.facet is not None or not flux[..., 1:].any():
            yield later, np.zeros_like(flux)
            return
        # The axes, projected into the cells if these lie in a larger space.
        corners = patch.level.corners[patch.cells]
        axes = patch.gradients.mT @ (corners - corners[:, :1])
        shares = np.einsum("cii->ci", axes).clip(0) / self._field.lengths
        shares /= shares.sum(axis=1, keepdims=True)
        for axis in np.flatnonzero(shares.max(axis=0) > 1e-9):
            n = np.insert(axes[:, axis, None], 0, 0, axis=2)
            matrix = np.zeros((*patch.shape, bs, bs))
            for (v, w), (value, _, _) in self._operator.items():
                matrix[:, :, v[0], w[0]] += n[:, :, v[1]] * n[:, :, w[1]] * value
            singular = np.einsum("...ii->...i", matrix) == 0  # no stiffness along n
            matrix[..., range(bs), range(bs)] += singular
            right = flux @ n[..., None] * ~singular[..., None]
            a = right / matrix if bs == 1 else np.linalg.solve(matrix, right)
            yield np.sqrt(shares[:, axis, None]) * later, a * n[:, :, None]

    def _shapes(self, entry: Entry) -> Array:
        """The shape functions or their derivatives, in a shape that broadcasts to (cells, k, n)."""
        table = reference_table(self._space.element, self._patch.rule)
        if not entry[1]:
            return table[0]
        return np.tensordot(self._patch.gradients[:, 1:, entry[1] - 1], table[1:], 1)

    def _dofs(self, entry: Entry) -> np.ndarray:
        return self._space.dofs[self._patch.cells, entry[0]]


def _solution_leaves(form: list[Integral]) -> list[graph.Node]:
    return [node for node in graph.walk(weights(form)) if node.op == "u"]


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ckm,ckm->ck", a, b)
