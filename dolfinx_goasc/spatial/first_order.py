"""How the functionals follow the parameters while the solution stays that of one point.

With u and the dual z of that point, J(u; y) + L(z; y) - a(u, z; y) is right to first order in the
change of the coefficients, however these depend on y. It needs their values, but no matrix.
"""

from typing import Any

import numpy as np

from ..arrays import STRICT, Array
from ..assembly.quadrature import Patch, interface_moves, patches
from ..elements.sites import State
from ..expressions.graph import Node, Y
from ..model.forms import Integral
from ..parallel import total
from .costs import evaluation_cost
from .discretisation import Discretisation

MOST_FUNCTIONALS = 4  # each has a dual, and weights at every quadrature point
BLOCK = 2**17  # values of a coefficient at once, which then stay in the cache


def saves_work(forms: Discretisation) -> bool:
    """Whether a solve would assemble a matrix, from coefficients that can be evaluated alone."""
    model = forms.model
    if model.is_native:
        return False
    level = forms.space.level
    parts = model.operator + model.load + [p for form in model.goal.functionals for p in form]
    fixed = all(
        p.terms is not None and not interface_moves(p, level, forms.accuracy) for p in parts
    )
    return fixed and forms.operator.factors is None and len(forms.goal_forms) <= MOST_FUNCTIONALS


class FirstOrder:
    """The terms of that sum which hold a parameter. Collective over the mesh's ranks.

    Attributes:
        cost: Roughly the microseconds for one point.
    """

    def __init__(self, forms: Discretisation, centre: Array, rtol: float = STRICT) -> None:
        (system, u) = forms.solved(centre, rtol)
        model = forms.model
        self._forms = forms
        self._state = State(centre, u, forms.space)
        duals = [system.solve(form(self._state), transpose=True) for form in forms.derivatives]
        self._parts: list[tuple[Patch, list[Node], list[Array]]] = []
        if not model.is_nonlinear:  # otherwise the load is all of -F
            for part in model.operator:
                self._add(part, -np.ones(len(duals)), duals)
        for part in model.load:
            self._add(part, np.ones(len(duals)), duals)
        for unit, form in zip(np.eye(len(duals)), model.goal.functionals, strict=True):
            for part in form:
                self._add(part, unit, duals)
        self.cost = evaluation_cost(forms, model.integrals)

    def __call__(self, y: Array) -> Array:
        """The (n, functionals) values at (n, M) points."""
        values = np.zeros((len(y), len(self._forms.goal_forms)))
        step = max(BLOCK // max((np.prod(p.shape) for p, _, _ in self._parts), default=1), 8)
        for start in range(0, len(y), step):
            rows = slice(start, start + step)
            state = self._state._replace(y=y[rows], shared={})
            for patch, nodes, weights in self._parts:
                for coefficient, table in zip(patch.values(nodes, state), weights, strict=True):
                    whole = np.broadcast_to(coefficient, (*state.batch, *patch.shape))
                    values[rows] += whole.reshape(len(whole), -1) @ table
        return np.asarray(total(self._forms.space.comm, values))

    def _add(self, part: Integral, factors: Array, duals: list[Array]) -> None:
        """Keep an integral's graphs, each with its (sites, functionals) weights."""
        state = self._state
        forms = self._forms
        terms = {slots: node for slots, node in (part.terms or {}).items() if node.depends & Y}
        for patch in patches(part, forms.space, forms.accuracy, state) if terms else ():
            weights: dict[Node, Any] = {}
            for slots, node in terms.items():
                weight = factors[:, None, None] * np.outer(patch.measures, patch.rule.weights)
                for slot in slots:
                    fields = [state.u] if slot.argument else duals
                    at = slot.component, slot.derivative
                    weight = weight * [patch.solution(state._replace(u=f), *at) for f in fields]
                weights[node] = weights.get(node, 0) + weight
            tables = [weight.reshape(len(weight), -1).T for weight in weights.values()]
            self._parts.append((patch, list(weights), tables))
