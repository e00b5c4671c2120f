"""Solutions and functionals at many points at once.

On a small mesh, a single solve spends most of its time in calls and messages. Here each rank
assembles its cells for a block of samples, and then solves the whole systems of some of them.
Any sample that is not clearly sound is solved again in the ordinary way, which explains a failure.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..elements.sites import State, parameter_functions
from ..parallel import agreement, total
from ..sparse_grid.polynomials import Array
from . import reduced
from .costs import sample_cost
from .discretisation import Discretisation
from .ellipticity import Ellipticity
from .options import chooses_solver
from .serial_solver import SerialSolver
from .solver import SAME
from .whole_systems import WholeSystems

SMALL = {1: 20_000, 2: 6_000, 3: 2_500}  # dofs up to which a batch is faster, by dimension
DISTRIBUTED = 3  # times as many on several ranks, where a single solve waits for messages
BLOCK = 2**21  # numbers in a rank's work arrays: enough to hide the calls; more are no faster
HEAP = 3 * 2**20  # numbers in the array that sets glibc's threshold, which ends at 32 MiB
FIELDS = 2**21  # numbers in the fields of one call
MICROSECONDS = 150_000  # of one call, so that a deadline or Ctrl-C is met soon
HUGE = 1e280  # a sum of squares below this rules out the overflow that a single solve reports


class Batches:
    """Construction and calls are collective over the mesh's ranks. ``close`` frees the solver.

    Attributes:
        size: The points per call that bound work memory and time.
        cost: Rough microseconds per point on one rank. Like ``size``, it follows from global
            sizes alone, so it is the same under any partition.
    """

    def __init__(self, discretisation: Discretisation, ellipticity: Ellipticity) -> None:
        self._forms = discretisation
        self._ellipticity = ellipticity
        space = discretisation.space
        options = discretisation.context.petsc_options
        batched = discretisation.model.is_plain and not chooses_solver(options)
        limit = SMALL[space.level.dim] if batched and not discretisation.is_matrix_free else 0
        self._small = space.size_global <= limit * min(space.comm.size, DISTRIBUTED)
        cost = sample_cost(discretisation, ellipticity, space.size_global <= limit)
        self.cost = cost.microseconds
        self.size = max(int(min(MICROSECONDS / self.cost, FIELDS / space.size_global)), 1)
        self._block = max(int(BLOCK / cost.numbers), 1) * space.comm.size
        self._weights = parameter_functions(discretisation.operator.factors or [])
        self._common: _Common | None = None

    @classmethod
    def of(cls, discretisation: Discretisation, ellipticity: Ellipticity) -> "Batches":
        """The discretisation's own, which it closes."""
        return discretisation.kept("batches", lambda: cls(discretisation, ellipticity))

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """The (n, local dofs) fields and (n, functionals) values at (n, M) points.

        Raises:
            SolveError: On all ranks, as a single solve would at the first bad point.
        """
        forms = self._forms
        y = np.asarray(y, dtype=float)
        fields = np.empty((len(y), forms.space.size))
        values = np.full((len(y), len(forms.goal_forms)), np.nan)
        for start in range(0, len(y), self._block):
            rows = slice(start, start + self._block)
            if self._small and not self._whole.fixed.all():
                fields[rows], values[rows] = self._together(y[rows])
            for k in start + np.flatnonzero(~np.isfinite(values[rows]).all(axis=1)):
                self._ellipticity.check(y[k])
                fields[k] = (
                    reduced.solution(forms.system(y[k])) if forms.is_large else forms.solution(y[k])
                )
                values[k] = forms.functionals(y[k], fields[k])
        return fields, values

    def close(self) -> None:
        """Free the solver. A later call makes a new one."""
        self._common = None
        if "_solver" in vars(self):
            vars(self).pop("_solver").close()

    @cached_property
    def _whole(self) -> WholeSystems:
        # Once it has freed so large an array, glibc stops handing each block's work arrays back
        # to the system. Their page faults would take up to a third of the time.
        np.empty(HEAP)
        forms = self._forms
        return WholeSystems(forms.space, forms.operator.pattern, forms.constraints.fixed)

    @cached_property
    def _solver(self) -> SerialSolver:
        whole = self._whole
        forms = self._forms
        known = forms.space.level.dim, forms.operator.is_symmetric
        return SerialSolver(whole.pattern, whole.fixed, whole.coordinates, *known)

    def _together(self, y: Array) -> tuple[Array, Array]:
        """The fields and values of a block. A sample that needs a single solve has NaN values."""
        forms = self._forms
        space = self._forms.space
        state = State(y, shared={})
        refused = self._ellipticity.refused(y)
        with np.errstate(all="ignore"):
            fields = self._fields(state)
            sound = total(space.comm, refused | ~(np.vecdot(fields, fields) < HUGE)) == 0
            values = np.full((len(y), len(forms.goal_forms)), np.nan)
            if sound.any():
                own = state._replace(u=fields) if sound.all() else State(y[sound], fields[sound])
                with agreement(space.comm):
                    shares = forms.integrals.values(own._replace(space=space))
                values[sound] = total(space.comm, shares)
        return fields, values

    def _fields(self, state: State) -> Array:
        """The local fields, which are NaN where a system overflows or has not been solved."""
        forms = self._forms
        whole = self._whole
        y = state.y
        common = self._common_matrix(y)
        with agreement(forms.space.comm):
            local = [forms.right_side(state), forms.constraints.shares(y)]
            local += [] if common else [forms.operator(state)]
        loads, boundary = map(whole.loads, local[:2])
        entries = whole.matrices(local[2]) if not common else loads[:, :0]
        with agreement(forms.space.comm):
            squares = sum(np.vecdot(part, part) for part in (loads, boundary, entries))
            if not len(loads):
                fields = loads
            elif common:
                multiples = common.multiples(self._weights(y))[whole.share(len(y))]
                fields = common.solve(loads / multiples[:, None], boundary)
                squares += multiples**2 * common.square
            else:
                fields = self._solver.solve(entries, loads, boundary)
        fields[~(squares < HUGE)] = np.nan
        return whole.fields(fields, len(y))

    def _common_matrix(self, y: Array) -> "_Common | None":
        """A factored matrix of which the operators at all these points are multiples, if any."""
        forms = self._forms
        comm = self._forms.space.comm
        if not forms.operator.factors:
            return None
        weights = self._weights(y)
        if self._common and _proportional(weights, self._common.weights):
            return self._common
        # One point alone does not show that a second will share its factor.
        if len(y) == 1 < weights.shape[1] or not _proportional(weights, weights[0]):
            return None
        with agreement(comm):
            entries = forms.operator(State(y[0]))
        (entries,) = self._whole.matrices(np.tile(entries, (comm.size, 1)))
        with agreement(comm):
            self._common = _Common(weights[0], entries @ entries, self._solver.factored(entries))
        return self._common


@dataclass(frozen=True, eq=False)
class _Common:
    """A matrix Σ c w: its ``weights`` c, the sum of its entries' squares, and its solver."""

    weights: Array
    square: float
    solve: Callable[[Array, Array], Array]

    def multiples(self, weights: Array) -> Array:
        return _ratios(weights, self.weights)


def _ratios(rows: Array, first: Array) -> Array:
    largest = np.argmax(np.abs(first))
    return rows[:, largest] / first[largest]


def _proportional(rows: Array, first: Array) -> bool:
    """Whether each row is a multiple of ``first``, to rounding."""
    return bool(np.all(np.abs(rows - _ratios(rows, first)[:, None] * first) <= SAME * np.abs(rows)))
