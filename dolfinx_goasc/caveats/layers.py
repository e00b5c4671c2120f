"""How the solution's gradient yields to a fluctuation that is far shorter than the cells.

The fluctuation is taken as thin layers in which the field is one standard deviation above and
below its value. Across such layers the normal flux is continuous, so the gradient alternates by
±a ⊗ n, with (n·A n) a = -(flux above - flux below)·n / 2 for the mean tensor A. This turns an
arithmetic mean of the coefficient into a harmonic one along n. The axes take turns as n.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model import graph
from ..model.graph import Y
from ..model.model import Integral, weights
from ..parallel import total
from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import Discretisation
from ..spatial.quadrature import Patch, reference_table, simplex_rule
from ..spatial.sites import State

CELLS = 4096  # in one batch, which bounds the memory


class _Shifted(Patch):
    """A patch on which the solution's gradient has a (cells, k, components, gdim) addition."""

    shift: Array | None = None

    def solution(self, state: State, component: int, derivative: int) -> Array:
        """A component of the field (``derivative`` 0), or its derivative along an axis."""
        value = super().solution(state, component, derivative)
        if self.shift is None or not derivative:
            return value
        return value + self.shift[:, :, component, derivative - 1]


class Layers:
    """The cell integrals of a problem, under layers. Calls are collective over the mesh's ranks.

    Args:
        forms: The problem, with parameters that add the fluctuation.
        lengths: The correlation lengths. An axis counts in inverse proportion to its own.
    """

    def __init__(self, forms: Discretisation, lengths: Array) -> None:
        self._model, self._space, self._lengths = forms.model, forms.space, lengths
        level = forms.space.level
        rule = simplex_rule(level.dim, 2 * forms.space.degree)
        fluxes = [
            node
            for part in self._model.operator + self._model.load
            for slots, node in (part.terms or {}).items()
            if slots[0].derivative
        ]
        starts = range(0, level.owned if any(n.depends & Y for n in fluxes) else 0, CELLS)
        self._patches = [
            _Shifted(level, np.arange(level.owned)[k : k + CELLS], rule) for k in starts
        ]

    def __call__(self, pair: Sequence[Array], u: Array) -> tuple[Array, Array]:
        """What the layers add to the load and to the functionals, for the two parameter vectors."""
        space, goal = self._space, self._model.goal
        states = [State(y, u, space) for y in pair]
        load, direct = np.zeros(space.size), np.zeros(len(goal.functionals))
        for patch in self._patches:
            gdim, volume = patch.x.shape[2], patch.measures[:, None] * patch.rule.weights
            mean, half, jump = self._tensors(patch, states)
            # The axes, projected into the cells if these lie in a larger space.
            corners = patch.level.corners[patch.cells]
            axes = patch.gradients.mT @ (corners - corners[:, :1])
            shares = np.einsum("cii->ci", axes) / self._lengths
            shares /= shares.sum(axis=1, keepdims=True)
            residual = np.zeros((*patch.shape, space.bs, 1 + gdim))
            for axis in np.flatnonzero(shares.max(axis=0) > 1e-9):
                n, weight = axes[:, axis, None], shares[:, axis, None] * volume
                patch.shift = None
                shift = _yielding(mean, jump, n)
                for (v, w), value in half.items():
                    change = weight * value * shift[:, :, w.component, w.derivative - 1]
                    residual[:, :, v.component, v.derivative] -= change
                for k, form in enumerate(goal.functionals):
                    if _sees_gradient(form):
                        for state, sign in zip(states, (1, -1), strict=True):
                            for patch.shift, factor in ((sign * shift, 0.5), (None, -0.5)):
                                density = sum(_summed(patch, form, state).values())
                                direct[k] += factor * np.sum(weight * density)
            table = reference_table(space.element, patch.rule)
            residual[..., 1 : len(table)] = residual[..., 1:] @ patch.gradients[:, None, 1:].mT
            local = np.tensordot(residual[..., : len(table)], table, ([1, 3], [1, 0]))
            load += np.bincount(space.dofs[patch.cells].ravel(), local.ravel(), space.size)
        return load, total(space.comm, direct)

    def _tensors(self, patch: Patch, states: list[State]) -> tuple[dict, dict, Array]:
        """The mean and half difference of the trial gradient's weights, and half the flux's jump."""
        above, below = (_summed(patch, self._model.operator, state) for state in states)
        jump = np.zeros((*patch.shape, self._space.bs, patch.x.shape[2]))
        mean, half = {}, {}
        for v, w in above:
            difference = (above[v, w] - below[v, w]) / 2
            if w.derivative:
                mean[v, w], half[v, w] = (above[v, w] + below[v, w]) / 2, difference
            if v.derivative:
                slope = patch.solution(states[0], w.component, w.derivative)
                jump[:, :, v.component, v.derivative - 1] += difference * slope
        for state, sign in zip(states, (0.5, -0.5), strict=True):
            for (v,), value in _summed(patch, self._model.load, state, fluxes=True).items():
                jump[:, :, v.component, v.derivative - 1] -= sign * value
        return mean, half, jump


def _yielding(mean: dict, jump: Array, n: Array) -> Array:
    """The (cells, k, components, gdim) values of a ⊗ n, for (cells, 1, gdim) normals."""
    size = jump.shape[2]
    matrix = np.zeros((*jump.shape[:2], size, size))
    for (v, w), value in mean.items():
        if v.derivative:
            factor = n[:, :, v.derivative - 1] * n[:, :, w.derivative - 1]
            matrix[:, :, v.component, w.component] += factor * value
    rigid = np.einsum("...ii->...i", matrix) == 0  # no stiffness along n, and so no flux
    matrix[..., range(size), range(size)] += rigid
    right = -(jump @ n[:, :, :, None]) * ~rigid[..., None]
    return (right / matrix if size == 1 else np.linalg.solve(matrix, right)) * n[:, :, None]


def _sees_gradient(form: list[Integral]) -> bool:
    nodes = graph.walk(weights(part for part in form if part.kind == "cell"))
    return any(node.op == "u" and node.value[1] for node in nodes)


def _summed(patch: Patch, form: list[Integral], state: State, fluxes: bool = False) -> dict:
    """The weights of a form's cell integrals, by slots; with ``fluxes``, of test gradients only."""
    sums: dict[Any, Any] = defaultdict(float)
    for part in form:
        if part.kind == "cell" and part.terms:
            terms = {s: n for s, n in part.terms.items() if not fluxes or s[0].derivative}
            inside = np.isin(patch.cells, patch.level.cells(part.region))[:, None]
            for slots, value in zip(terms, patch.values(list(terms.values()), state), strict=True):
                sums[slots] += np.where(inside, value, 0)
    return sums
