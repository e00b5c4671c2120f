"""The effect of a random field's dropped terms r = Σ rₖ ξₖ, to second order.

Let R(u, g) be the residual at the field g, and A the operator. The first-order changes solve
A uₖ = R_g rₖ, and have mean zero. The mean change ū solves A ū = R_gg E[r²] / 2 + R_gu E[r δu].
The next modes are solved for one by one. All later ones are taken as far shorter than the cells.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import linalg

from ..arrays import Array
from ..errors import SolveError
from ..expressions import graph
from ..expressions.graph import Node, substituted
from ..fields.dropped import Modes
from ..meshes.level import Data
from ..model.checks import terminals
from ..model.forms import Integral, weights
from ..model.model import Model
from ..parallel import agreement, total
from ..topology import anywhere, owned_cells
from .comparison import SOLVER_RTOL, Effect, Run, SolvedPoint
from .fluctuation import Fluctuation, Response, Shift
from .variants import cellwise, data_leaves, on_ancestors, variant, with_data, with_integrals

PAIRS = 8, 16, 32  # mirrored pairs: the first of these that gives each mode signs of its own
STEP = 0.5  # their distance, in standard deviations


def effect(run: Run) -> Effect | None:
    """The effect, if the problem holds truncated fields. Collective over the run's ranks."""
    model = run.forms.model
    fields = [
        (_Field if _enters_smoothly(model, k) else _Mirrored)(run, k, f)
        for k, f in enumerate(model.originals)
        if isinstance(f, Modes)
        and f.dropped.variable in model.parameters
        and anywhere(model.mesh, f.dropped.values)
    ]
    return (lambda point: sum(field.change(point) for field in fields)) if fields else None


def _graphs(model: Model) -> list[Node]:
    """Those of the integrals and of the Dirichlet values."""
    values = [g for condition in model.conditions for g in condition.values.values()]
    return [*weights(model.integrals), *values]


def _enters_smoothly(model: Model, k: int) -> bool:
    """Whether a linear Lagrange problem's graphs hold the k-th data by its values, uncompared."""
    if not model.is_lagrange or model.is_nonlinear or model.is_native:
        return False
    roots = _graphs(model)
    leaves = [leaf for leaf in data_leaves(roots) if leaf.value[0] == k]
    compared = set(graph.walk(n for n in graph.walk(roots) if n.op in graph.COMPARISONS))
    if any(leaf.value[2] or leaf in compared for leaf in leaves):
        return False
    compiled = (e for part in model.integrals if part.terms is None for e in part.integrands)
    return model.functions[k] not in terminals(compiled)


def _table(run: Run, k: int, modes: Modes) -> Array:
    """The dropped terms at the nodes of the k-th data, by (ancestor, node, column)."""
    model = run.forms.model
    space = modes.function_space
    values = modes.dropped.values
    if (splitting := model.restatement.splitting) is not None:
        table_space = fem.functionspace(
            space.mesh, ("P", space.ufl_element().degree, values.shape[1:])
        )
        degree = model.functions[k].ufl_element().degree
        carried = splitting.carried(table_space, values.astype(float).ravel(), degree)
        space = carried.function_space
        values = carried.x.array.reshape(-1, values.shape[1])
    table = values[space.dofmap.list[: owned_cells(model.mesh)]]
    return modes.dropped.std * on_ancestors(run.forms.space.level, table).astype(float)


class _Mirrored:
    """Where ``_Field`` does not serve: second differences along sums of the next modes.

    Their signs are the rows of a Hadamard matrix, so the products of two modes cancel, which
    would depend on the signs that the eigenvalue solver gave them. All later modes count as the
    next ones do, in proportion to their variance.
    """

    def __init__(self, run: Run, k: int, modes: Modes) -> None:
        self._run = run
        self._k = k
        self._dropped = modes.dropped
        table = _table(run, k, modes)
        *next_ones, later = total(run.forms.space.comm, np.sum(table**2, axis=(0, 1)))
        pairs = next((count for count in PAIRS if count >= len(next_ones)), PAIRS[-1])
        signs = linalg.hadamard(pairs)[np.arange(len(next_ones)) % pairs]
        self._fields = np.moveaxis(table[:, :, :-1] @ (STEP * signs), 2, 0)
        self._scale = (1 + later / sum(next_ones)) / STEP**2

    def change(self, point: SolvedPoint) -> float:
        """The mean change of the goal over the dropped terms. Collective over the run's ranks."""
        run = self._run
        dropped = self._dropped
        y = point.system.y
        changes = []
        model = run.forms.model
        level = run.forms.space.level
        columns = model.parameters.columns(dropped.variable)
        given = level.data[self._k]
        assert columns is not None
        # The first mode is multiplied by its variable, which this factor undoes.
        factor = dropped.spread / (y[columns[0]] - dropped.centre)
        for field in (sign * field for field in self._fields for sign in (-1, 1)):
            values = given.values[given.nodes]
            values[:, :, 0] += factor * field
            data = with_data(level, {self._k: cellwise(given.element, values)})
            forms = variant(run, model, data=data)
            u = point.corrected(system := forms.system(y, point.u))
            u = point.corrected(forms.system(y, u) if model.is_nonlinear else system, u)
            changes.append(point.change(forms.functionals(y, u)))
        return float(self._scale * np.mean(changes))


class _Field:
    """A problem with one more parameter, which adds a constant to the field's first mode."""

    def __init__(self, run: Run, k: int, modes: Modes) -> None:
        model = run.forms.model
        level = run.forms.space.level
        self._dropped = modes.dropped
        given = level.data[k]
        (size,) = modes.ufl_shape
        values = [g for condition in model.conditions for g in condition.values.values()]
        leaves = [leaf for leaf in data_leaves(_graphs(model)) if leaf.value[0] == k]

        # As a further column of the modes, the constant joins their series at no cost.
        data = [
            *level.data,
            Data(given.element, given.nodes, np.insert(given.values, size, 1, axis=1)),
        ]
        columns = [Node("data", value=(len(level.data), m, 0)) for m in range(size + 1)]
        added = graph.multiply(Node("y", value=len(model.parameters)), columns[size])
        columns[0] = graph.add(columns[0], added)
        known = {leaf: columns[leaf.value[1]] for leaf in leaves}

        def extended(part: Integral) -> Integral:
            if part.terms is None:
                return part
            return replace(part, terms={s: substituted(n, known) for s, n in part.terms.items()})

        conditions = [
            replace(c, values={i: substituted(g, known) for i, g in c.values.items()})
            for c in model.conditions
        ]
        self._in_conditions = any(leaf.value[0] == k for leaf in data_leaves(values))
        model = with_integrals(model, extended, conditions=conditions)
        self._forms = forms = variant(run, model, data=data)
        table = _table(run, k, modes)
        self._fluctuation = Fluctuation(
            model, forms.space, given.element, table, self._dropped.lengths
        )
        # Differences span half the dropped terms' largest standard deviation.
        variance = total(level.comm, np.sum(table**2, axis=2).max(initial=0), MPI.MAX)
        self._step = float(np.sqrt(variance)) / 2

    def change(self, point: SolvedPoint) -> float:
        """The mean change of the goal over the dropped terms. Collective over the mesh's ranks."""
        system = point.system
        field = self._fluctuation
        dropped = self._dropped
        columns = field.model.parameters.columns(dropped.variable)
        count = field.table.shape[2] - 1
        assert columns is not None
        # The first mode is multiplied by its variable, which this factor undoes.
        factor = self._step * dropped.spread / (system.y[columns[0]] - dropped.centre)
        shift = Shift([np.append(system.y, sign * factor) for sign in (-1, 0, 1)], self._step)

        def solved(load: Array, boundary: Array) -> Array:
            load = load - system.matrix() @ boundary if self._in_conditions else load
            if anywhere(field.model.mesh, ~np.isfinite(load)):
                raise SolveError("The problem is not finite with the dropped terms.")
            return boundary + system.solve(load, rtol=SOLVER_RTOL)

        loads, boundaries = np.zeros((2, field.space.size, count + 1))
        if self._in_conditions:
            _, slope, second = shift.differences(*map(self._forms.constraints, shift.points))
            r = field.at_dofs()
            boundaries.T[:] = *(slope * r[:-1]), second / 2 * np.sum(r**2, axis=0)
        with agreement(field.space.comm):
            responses = [Response(field, patch, shift, point.u) for patch in field.patches]
            for response in responses:
                response.add_first_order(loads[:, :-1])
        first = np.empty((field.space.size, count))
        for k in range(count):
            first[:, k] = solved(loads[:, k], boundaries[:, k])

        changes = np.zeros((count + 1, len(point.functionals)))
        middle = point.functionals
        with agreement(field.space.comm):
            for response in responses:
                response.add_second_order(first, loads[:, -1], changes)
        *by_mode, direct = total(field.space.comm, changes)
        mean = point.u + solved(loads[:, -1], boundaries[:, -1])
        change = point.change(system.forms.functionals(system.y, mean) + direct)
        return change + sum(point.change(middle + s * d) for d in by_mode for s in (-1, 1)) / 2
