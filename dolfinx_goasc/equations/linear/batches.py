"""Solutions and functionals at many points at once.

On a small mesh, a single solve spends most of its time in calls and messages. Here each rank
assembles its cells for a block of samples, and then solves the whole systems of some of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...elements.sites import State, parameter_functions
from ...linalg.serial_solver import SerialSolver
from ...linalg.solver import SAME
from ...linalg.whole_systems import WholeSystems
from ...parallel import agreement, total
from ...spatial.costs import sample_cost
from ...spatial.discretisation import Discretisation
from ...spatial.ellipticity import Ellipticity

BLOCK = 2**21  # numbers in a rank's work arrays: enough to hide the calls; more are no faster
HEAP = 3 * 2**20  # numbers in the array that sets glibc's threshold, which ends at 32 MiB
HUGE = 1e280  # a sum of squares below this rules out the overflow that a single solve reports


@dataclass(frozen=True, eq=False, kw_only=True)
class _Factored:
    """A matrix Σ c w: its ``weights`` c, the sum of its entries' squares, and its solver."""

    weights: Array
    square: float
    solve: Callable[[Array, Array], Array]


class Batches:
    """Construction and calls are collective over the mesh's ranks. ``close`` frees the solver."""

    def __init__(self, forms: Discretisation, ellipticity: Ellipticity) -> None:
        # Once it has freed so large an array, glibc stops handing each block's work arrays back
        # to the system. Their page faults would take up to a third of the time.
        np.empty(HEAP)
        self._forms = forms
        self._ellipticity = ellipticity
        numbers = sample_cost(forms, ellipticity).numbers
        self._block = max(int(BLOCK / numbers), 1) * forms.space.comm.size
        self._weights = parameter_functions(forms.operator.factors or [])
        self._whole = WholeSystems(forms.space, forms.operator.pattern, forms.constraints.fixed)
        self._solver: SerialSolver | None = None
        self._factored: _Factored | None = None

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """The (n, local dofs) fields and (n, functionals) values at (n, M) points.

        A sample that is not clearly sound has NaN values.
        """
        fields = np.empty((len(y), self._forms.space.size))
        values = np.full((len(y), len(self._forms.goal_forms)), np.nan)
        if not self._whole.fixed.all():
            for start in range(0, len(y), self._block):
                rows = slice(start, start + self._block)
                fields[rows], values[rows] = self._solve_block(y[rows])
        return fields, values

    def close(self) -> None:
        """Free the solver."""
        if self._solver is not None:
            self._solver.close()

    def _serial_solver(self) -> SerialSolver:
        if self._solver is None:
            self._solver = SerialSolver(
                pattern=self._whole.pattern,
                fixed=self._whole.fixed,
                coordinates=self._whole.coordinates,
                dim=self._forms.space.level.dim,
                symmetric=self._forms.operator.is_symmetric,
            )
        return self._solver

    def _solve_block(self, y: Array) -> tuple[Array, Array]:
        forms = self._forms
        space = forms.space
        state = State(y, shared={})
        refused = self._ellipticity.refused(y)
        values = np.full((len(y), len(forms.goal_forms)), np.nan)
        with np.errstate(all="ignore"):
            fields = self._fields(state)
            sound = total(space.comm, refused | ~(np.vecdot(fields, fields) < HUGE)) == 0
            if sound.any():
                state = state._replace(u=fields) if sound.all() else State(y[sound], fields[sound])
                with agreement(space.comm):
                    shares = forms.integrals.values(state._replace(space=space))
                values[sound] = total(space.comm, shares)
        return fields, values

    def _fields(self, state: State) -> Array:
        """The local fields, which are NaN where a system overflows or has not been solved."""
        forms = self._forms
        whole = self._whole
        y = state.y
        factored = self._common_matrix(y)
        with agreement(forms.space.comm):
            loads = forms.right_side(state)
            boundary = forms.constraints.shares(y)
            local_entries = None if factored else forms.operator(state)
        loads = whole.loads(loads)
        boundary = whole.loads(boundary)
        entries = loads[:, :0] if local_entries is None else whole.matrices(local_entries)
        with agreement(forms.space.comm):
            squares = sum(np.vecdot(part, part) for part in (loads, boundary, entries))
            if not len(loads):
                fields = loads
            elif factored:
                multiples = _ratios(self._weights(y), factored.weights)[whole.share(len(y))]
                fields = factored.solve(loads / multiples[:, None], boundary)
                squares += multiples**2 * factored.square
            else:
                fields = self._serial_solver().solve(entries, loads, boundary)
        fields[~(squares < HUGE)] = np.nan
        return whole.fields(fields, len(y))

    def _common_matrix(self, y: Array) -> _Factored | None:
        """A factored matrix of which the operators at all these points are multiples, if any."""
        forms = self._forms
        comm = forms.space.comm
        if not forms.operator.factors:
            return None
        weights = self._weights(y)
        if self._factored and _proportional(weights, self._factored.weights):
            return self._factored
        # One point alone does not show that a second will share its factor.
        if len(y) == 1 < weights.shape[1] or not _proportional(weights, weights[0]):
            return None
        with agreement(comm):
            entries = forms.operator(State(y[0]))
        (entries,) = self._whole.matrices(np.tile(entries, (comm.size, 1)))
        with agreement(comm):
            solve = self._serial_solver().factored(entries)
            self._factored = _Factored(weights=weights[0], square=entries @ entries, solve=solve)
        return self._factored


def _ratios(rows: Array, first: Array) -> Array:
    largest = np.argmax(np.abs(first))
    return rows[:, largest] / first[largest]


def _proportional(rows: Array, first: Array) -> bool:
    """Whether each row is a multiple of ``first``, to rounding."""
    return bool(np.all(np.abs(rows - _ratios(rows, first)[:, None] * first) <= SAME * np.abs(rows)))
