"""An iteration whose preconditioner serves many matrices, and which knows its own error."""

import math
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc

TIGHT = 1e-7  # a finer rtol refers to the residual, and a coarser one to the error
REUSE = 15  # iterations that an old preconditioner may add: about the cost of a new one
CLOCK_INTERVAL = 10  # iterations between two looks at the clock

_prefixes = (f"goasc{k}_" for k in count())


class NamedOptions:
    """A KSP's entries in PETSc's database. Inner solvers read them late, so they last as long."""

    def __init__(self, ksp: Any) -> None:
        ksp.setOptionsPrefix(next(_prefixes))
        self._database = PETSc.Options(ksp.getOptionsPrefix())
        self._keys: set[str] = set()

    def add(self, options: dict[str, Any]) -> None:
        """Set these, under the KSP's prefix."""
        for key, value in options.items():
            self._database[key] = value
        self._keys.update(options)

    def close(self) -> None:
        """Take them all out."""
        while self._keys:
            del self._database[self._keys.pop()]


class Krylov:
    """Drives a KSP. Collective over its ranks.

    Args:
        ksp: This object then owns it.
        gain: A first guess of that attribute.
        clock: Called now and then. What it raises ends the solve.

    Attributes:
        gain: How far the preconditioned residual may fall short of the error, for the matrix that
            the preconditioner was made for: the reciprocal of the least Ritz value seen.
        pace: The most iterations that a digit has taken for that matrix.
        patience: The iterations that a stale preconditioner may add.
        stale_iterations: Those under a stale preconditioner, since its owner last reset this.
    """

    def __init__(self, ksp: Any, gain: float, clock: Callable[[], None]) -> None:
        self.ksp = ksp
        self.gain = gain
        self._clock = clock
        self.pace = 0.0
        self.patience: float = REUSE
        self.stale_iterations = 0
        self._stale = False
        self._first = 0.0
        self._last = 0.0
        self._refusal: Exception | None = None

    def watch(self) -> None:
        """Add the test for the clock and for slowness, once the KSP has taken its options."""
        self.ksp.addConvergenceTest(self._test)

    def solve(self, b: Any, x: Any, transpose: bool, stale: bool = False) -> None:
        """Solve as the KSP is set. With a ``stale`` preconditioner, give up if it is too slow."""
        self._stale = stale
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(b, x)
        if stale:
            self.stale_iterations += self.ksp.its
        if self._refusal is not None:
            refusal = self._refusal
            self._refusal = None
            raise refusal

    def improve(
        self, b: Any, x: Any, transpose: bool, rtol: float, drift: float | None, sure: bool
    ) -> None:
        """Iterate from ``x``, until the error is the share ``rtol`` of the solution.

        ``drift`` is how much softer the matrix has become since the preconditioner was made, or
        ``None`` if it is the same. Unless it is to be ``sure``, the preconditioned residual stands
        for the error.
        """
        ksp = self.ksp
        norms = PETSc.KSP.NormType
        is_cg = ksp.getType() == "cg"
        is_loose = rtol > TIGHT
        error_norm = norms.NATURAL if is_cg else norms.PRECONDITIONED
        ksp.setPCSide(PETSc.PC.Side.LEFT if is_loose or is_cg else PETSc.PC.Side.RIGHT)
        ksp.setNormType(error_norm if is_loose else norms.UNPRECONDITIONED)
        assumed_gain = 0.0
        while self.gain > 2 * assumed_gain:  # an iteration may show that it has stopped too soon
            assumed_gain = math.inf
            shortfall = 1.0
            if is_loose and sure:
                assumed_gain = self.gain
                shortfall = (self.gain * (drift or 1)) ** (0.5 if is_cg else 1)
            ksp.rtol = max(rtol / shortfall, min(rtol, 1e-12))
            ksp.setInitialGuessNonzero(bool(x.norm()))
            self.solve(b, x, transpose, drift is not None)
            if drift is not None or ksp.its < 2 or ksp.getConvergedReason() < 0:
                return
            self.pace = max(self.pace, ksp.its / max(self._digits, 1))
            least_ritz_value = np.abs(ksp.computeEigenvalues()).min(initial=1)
            self.gain = max(self.gain, 1 / max(least_ritz_value, 1e-9))

    def close(self) -> None:
        """Free the KSP."""
        self.ksp.destroy()

    @property
    def _digits(self) -> float:
        return math.log10(self._first / self._last) if self._first > self._last > 0 else 0.0

    def _test(self, ksp: Any, iteration: int, residual: float) -> int:
        """A further convergence test. An error must not unwind PETSc's own frames."""
        if not iteration:
            self._first = residual
        self._last = residual
        reasons = PETSc.KSP.ConvergedReason
        try:
            if iteration % CLOCK_INTERVAL == CLOCK_INTERVAL - 1:
                self._clock()
        except Exception as refusal:
            self._refusal = refusal
        slow = self._stale and iteration > self.patience + self.pace * self._digits
        return int(reasons.DIVERGED_MAX_IT if slow or self._refusal else reasons.ITERATING)
