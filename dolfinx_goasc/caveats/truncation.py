"""The effect of a random field's dropped terms.

They have mean zero, so the effect is of second order. The next modes are long enough for the mesh,
and are added and subtracted in true solves. All later ones are taken as far shorter than the
scale of the solution, and act through their variance at each point.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import SolveError
from ..model import graph
from ..model.dropped import PROBES, Dropped, Modes
from ..model.entities import anywhere, owned_cells
from ..model.graph import Node
from ..model.model import Integral, weights
from ..spatial.discretisation import Discretisation, System
from ..spatial.level import Data
from .comparison import DIGITS, Effect, Point, Run
from .layers import Layers
from .variants import data_leaves, on_ancestors, substituted, variant, with_integrals

SOLVES = 40  # of the run on its last mesh, for each probe that is solved apart from the others


def effect(run: Run) -> Effect | None:
    """The effect, if the problem holds truncated fields. Collective over the run's ranks."""
    model = run.forms.model
    effects = [
        partial(_change, forms, Layers(forms, f.dropped.lengths), f.dropped)
        for k, f in enumerate(model.functions)
        if isinstance(f, Modes) and _is_random(run, f) and anywhere(model.mesh, f.dropped.values)
        for forms in [_extended(run, k, f)]
    ]
    return (lambda point: sum(one(point) for one in effects)) if effects else None


def _is_random(run: Run, modes: Modes) -> bool:
    """Whether the modes come with their variable, and are not used alone as given functions."""
    return modes.dropped.variable in run.forms.model.parameters


def _extended(run: Run, k: int, modes: Modes) -> Discretisation:
    """The problem in which further parameters add multiples of ``Dropped.values`` to mode 0."""
    model, level = run.forms.model, run.forms.space.level
    own, (size,), count = level.data[k], modes.ufl_shape, len(model.parameters)
    cells = modes.function_space.dofmap.list[: owned_cells(model.mesh)]
    values = np.hstack([own.values, np.zeros((len(own.values), PROBES + 1))])
    values[own.nodes, size:] = on_ancestors(level, modes.dropped.values[cells])

    def leaf(component: int, derivative: int) -> Node:
        return Node("data", value=(len(level.data), component, derivative))

    roots = [*weights(model.integrals), *(g for c in model.conditions for g in c.values.values())]
    known = {}
    for node in data_leaves(roots):
        function, component, derivative = node.value
        if function == k:
            more = [
                graph.multiply(Node("y", value=count + p), leaf(size + p, derivative))
                for p in range(0 if component else PROBES + 1)
            ]
            known[node] = graph.add(leaf(component, derivative), *more)
    if not known:
        raise NotImplementedError("The field stands only in compiled integrals.")

    def extended(part: Integral) -> Integral:
        if part.terms is None:
            return part
        return replace(part, terms={s: substituted(n, known) for s, n in part.terms.items()})

    conditions = [
        replace(c, values={i: substituted(g, known) for i, g in c.values.items()})
        for c in model.conditions
    ]
    model = with_integrals(model, extended, conditions=conditions)
    return variant(run, model, data=[*level.data, Data(own.element, own.nodes, values)])


def _change(forms: Discretisation, layers: Layers, dropped: Dropped, point: Point) -> float:
    base, y = point.system.discretisation, point.system.y
    columns = base.model.parameters.columns(dropped.variable)
    assert columns is not None
    # Mode 0 is multiplied by its variable, which this factor undoes.
    factor = dropped.spread / (y[columns[0]] - dropped.centre)

    def mirrored(flags: np.ndarray) -> list[np.ndarray]:
        return [np.append(y, sign * factor * flags) for sign in (1, -1)]

    def system(z: np.ndarray) -> System:
        found = System(base, y, forms.matrix(z), forms.load(z), forms.constraints(z))
        if anywhere(base.model.mesh, not np.isfinite(found.residual(found.boundary)).all()):
            raise SolveError("The problem is not finite with the dropped terms.")
        return found

    # The short modes first, while the solver still holds the point's own factorisation.
    column = np.arange(PROBES + 1)
    pair = mirrored(column == PROBES)
    plus, minus = map(system, pair)
    load, direct = layers(pair, point.u)
    matrix, boundary = (plus.matrix + minus.matrix) / 2, (plus.boundary + minus.boundary) / 2
    u = point.corrected(System(base, y, matrix, (plus.load + minus.load) / 2 + load, boundary))
    change = point.change(np.mean([forms.functionals(z, u) for z in pair], axis=0) + direct)

    groups = int(np.clip(point.solves // SOLVES, 1, PROBES))
    for group in range(groups):
        for z in mirrored((column % groups == group) & (column < PROBES)):
            change += point.change(forms.functionals(z, system(z).primal(point.u, DIGITS**2))) / 2
    return change
