"""Numbers that tell one problem from another, and are the same on any number of ranks.

A hash of the bytes would not do, since sums over ranks differ in their last digits. Each number
therefore comes with a size, against which a difference is judged.
"""

import math
import zlib
from collections.abc import Callable
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ...arrays import Array
from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...expressions.graph import Node
from ...meshes.refinement import users_level
from ...model.checks import terminals
from ...model.forms import Integral
from ...model.model import Model
from ...model.variables import declaration
from ...parallel import total
from ...spatial.discretisation import Discretisation
from ...stochastic.statistic import MEAN

GUESSED = 1e4  # on the sizes if there is a first guess, which may itself come from an iteration
NUDGE = 1e-3  # added to Newton's first guess, since a term may vanish at zero
SCORES = np.array([-5.0, -2.0, -0.5, 0.5, 2.0, 5.0])  # where the laws are compared


def fingerprint(first: Discretisation, centre: Array) -> Array:
    """The (n, 2) numbers and sizes of the mesh, forms, conditions, goal and laws. Collective."""
    model = first.model
    laws = first.model.parameters.laws
    # How the mesh is refined around balls depends on the partition, and a formula's interpolant
    # on the back end.
    if (context := first.context.with_graphs()) is not first.context or model.balls:
        space = Space(users_level(model, context.layout), model.space.ufl_element())
        accuracy = Accuracy() if model.balls else first.accuracy
        first = first.on(space, accuracy, context)
    offsets = {law: law.quantiles(SCORES) - law.median for law in set(laws)}
    spread = np.array([offsets[law] for law in laws]).reshape(-1, len(SCORES))
    y = centre + spread[:, -2] * (0.5 + 0.4 * np.sin(np.arange(len(laws))))
    y = np.where([law.discrete for law in laws], centre, y)
    counts = first.space.level.cell_count, first.space.size_global
    exact = np.array([*counts, *(law.median for law in laws), *spread.ravel()])
    # Quantiles do not see a small change in a discrete law's probabilities.
    lists = [law.atoms for law in laws if law.atoms is not None]
    exact = np.append(exact, [a.masses @ np.arcsinh(np.abs(a.values - a.values[0])) for a in lists])
    # Quantile functions differ by more than rounding between releases of SciPy.
    rows = [_applied(first, y), _formulas(model), np.column_stack([exact, 100 * abs(exact)])]
    correlations = model.parameters.copula.correlations()
    rows[0][:, 1] *= GUESSED if model.is_nonlinear else 1
    if not model.is_refined:
        rows.append(np.ones((1, 2)))
    rows.append(np.column_stack([correlations, np.full(len(correlations), 100.0)]))
    return np.nan_to_num(np.vstack(rows), posinf=0, neginf=0)


def _applied(first: Discretisation, y: Array) -> Array:
    """The forms applied to two fixed functions. This sees the mesh, the tags and the data."""
    space = first.space
    corners = first.space.level.corners
    low = total(space.comm, corners.min(axis=(0, 1), initial=np.inf), MPI.MIN)
    high = total(space.comm, corners.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
    # Measured from the bounding box, since map coordinates have few digits to spare.
    v = _waves(space, low, np.max(high - low), lambda phase: 2 + np.sin(3 * phase))
    w = _waves(space, low, np.max(high - low), lambda phase: 2 + np.cos(2 * phase))
    owned = slice(space.owned)
    with np.errstate(all="ignore"):
        guess = space.first_guess()  # near which alone a nonlinear form may have values
        around = None if guess is None else guess + NUDGE * w
        matrix = first.matrix(y, around)
        constraints = first.constraints
        functionals = first.by_cell(y, w)
        terms = [v * first.load(y, around)]
        if space.is_lagrange:
            terms += [(v * constraints(y))[owned], (v * constraints.fixed)[owned]]
            # The logarithm sees a change where the coefficient is tiny beside its other values.
            diagonal = np.log(np.abs(space.summed(matrix.diagonal())) + 1e-300)
            terms += [*functionals, (v * diagonal)[owned]]
        else:  # a single dof depends on how the mesh is numbered
            for field in (constraints(y), w * constraints.fixed):
                terms.append(v * (matrix @ field))
            terms += list(functionals)
        pairs = [[v @ (matrix @ w), np.abs(matrix.data).sum()]]
        sums = total(space.comm, np.array(pairs + [[t.sum(), np.abs(t).sum()] for t in terms]))
    return np.vstack([sums, [[end, abs(end)] for end in (*low, *high)]])


def _waves(space: Space, low: Array, size: float, wave: Callable[[Array], Array]) -> Array:
    """The interpolant of a wave in each component, across a box of this corner and size."""
    level = space.level
    slopes = [1.7, 2.3, 3.1][: len(low)]
    if not level.model.is_native:
        phase = space.node_positions @ ((level.corners - low) / size) @ slopes
        return space.interpolated(wave(phase[:, :, None] + np.arange(space.components)))

    def fill(f: fem.Function) -> None:
        if f.ufl_element().is_mixed:
            for k in range(f.function_space.num_sub_spaces):
                fill(f.sub(k))
            return
        shifts = np.indices(f.ufl_shape).sum(axis=0).reshape(-1, 1)  # a tensor may be symmetric
        f.interpolate(lambda x: wave((x[: len(low)].T - low) / size @ slopes + shifts))

    fill(field := fem.Function(space.dolfinx))
    return space.field(field.x.array)


def _formulas(model: Model) -> Array:
    """One number per formula. This sees a term however small, and a threshold however far."""

    @cache
    def of_node(node: Node) -> float:
        if node.op == "number":
            return _of_number(node.value)
        inner = [of_node(arg) for arg in node.args]
        if node.op == "multiply":  # so that a factor of one counts the same as none
            return sum(inner)
        if node.op == "add":
            return sum(math.sin(h + 1) for h in inner)
        label = _label(f"{node.op} {node.value}")
        return math.sin(label + sum(h * (1 + k / 3) for k, h in enumerate(inner)))

    def of_integral(part: Integral) -> float:
        if part.terms is not None:
            return sum(math.sin(of_node(n) + _label(str(s))) for s, n in part.terms.items())
        symbols = terminals(part.integrands)
        numbers = [t.value() for t in symbols if isinstance(t, ufl.classes.ScalarValue)]
        fixed = [t for t in symbols if isinstance(t, fem.Constant) and not declaration(t)]
        return sum(map(_of_number, numbers + [n for c in fixed for n in c.value.flat]))

    values = [of_integral(part) for part in model.integrals]
    for goal in model.goals.values():
        values.append(of_node(goal.event or goal.outer))
        if goal.statistic.kind != MEAN:
            values.append(_label(str(goal.statistic)))
    values += [of_node(g) for condition in model.conditions for g in condition.values.values()]
    values += [of_node(g) for vector in model.nullspace for g in vector.values.values()]
    return np.column_stack([values, 100 + np.abs(values)])


def _of_number(value: float) -> float:
    if not 0 < abs(value) < math.inf:
        return 0.3
    return math.log(value) if value > 0 else math.log(-value) + 0.7


def _label(text: str) -> float:
    return zlib.crc32(text.encode()) / 2**30
