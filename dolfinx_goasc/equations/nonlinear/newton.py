"""Newton's method with PETSc's SNES, which stops by the error in the goal's functionals.

After each step, the last Jacobian gives one more correction for the price of a substitution. To
first order that is the error which is left. Once it is within the tolerance, it is added too.
"""

from collections.abc import Callable
from enum import Enum
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...elements.sites import State
from ...errors import SolveError
from ...linalg import failures
from ...linalg.residuals import EPSILON
from ...parallel import agreement, total
from ...spatial.discretisation import Discretisation
from ...spatial.forms import failure_at
from ...spatial.system import System
from .branch import Branch
from .folds import HIDDEN
from .system import NonlinearSystem

NEAR_STEPS, FAR_STEPS = 12, 50  # from a solution nearby, and from any guess
DRIFT = 1e-3  # of the field: so little movement after the first step is no jump to another branch
STALLED = 1e-8  # of the field: corrections this small that no longer fall are rounding error
SLOW = 0.4  # a correction over its step: at a root of any multiplicity, it is below 1 / e
SLOWEST = 0.1  # so that the error is taken as at most 100 corrections
FALLING = 0.9  # of the last residual: a step that leaves less is making headway
FORCING = 1e-4  # to which an iterative solver finds a step

Reason = PETSc.SNES.ConvergedReason
_prefixes = (f"goasc_newton{k}_" for k in count())


class Steps(Enum):
    """How the method moves. From a start that is near, it must not jump to another branch."""

    NEAR = "full steps, which end within the first one's length of where that led"
    CHORD = "the same, all with the first Jacobian"
    FULL = "full steps, wherever they lead"
    DAMPED = "a line search"

    @property
    def stay_near(self) -> bool:
        """Whether they are few, and are given up if they drift."""
        return self in (Steps.NEAR, Steps.CHORD)


class Newton:
    """Construction and calls are collective over the mesh's ranks. ``close`` frees the SNES.

    Attributes:
        residual: The norm of the last residual that was finite.
        error: What the last linear solve raised, if it failed.
        jacobian: That of the last step, if there was one.
        too_few_steps: The limit on them, if only that ended the last call.
    """

    def __init__(self, forms: Discretisation, branch: Branch) -> None:
        self._forms = forms
        self._branch = branch
        space = forms.space
        self.residual = np.nan
        self.error: SolveError | None = None
        self.jacobian: System | None = None
        self.too_few_steps: int | None = None
        # These describe the present call, for PETSc's callbacks.
        self._equation: NonlinearSystem
        self._start: Array
        self._after_first_step: Array
        self._rtol = 0.0
        self._leeway = 0.0
        self._steps = Steps.NEAR
        self._correction: Array | None = None  # of the last iterate, by the last Jacobian
        self._root: Array | None = None
        self._last_correction = np.inf
        self._residuals: list[float] = []
        sizes = (space.owned, space.size_global)
        self._raised = list[BaseException]()
        self._jacobian = PETSc.Mat().createPython((sizes, sizes), _Hooks(self), space.comm)
        self._jacobian.setUp()
        self._x, self._f = self._jacobian.createVecs()
        self._snes = snes = PETSc.SNES().create(space.comm)
        snes.setOptionsPrefix(next(_prefixes))
        snes.setFunction(self._guarded(self._function), self._f)
        snes.setJacobian(self._guarded(self._linearise), self._jacobian)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(_Hooks(self))
        self._options = PETSc.Options(snes.getOptionsPrefix())
        for key, value in forms.context.snes_options.items():
            self._options[key] = value
        snes.setFromOptions()
        snes.setErrorIfNotConverged(False)  # continuation may yet succeed
        snes.setConvergenceTest(self._guarded(self._test, Reason.DIVERGED_FUNCTION_DOMAIN))

    def __call__(
        self,
        equation: NonlinearSystem,
        start: Array,
        rtol: float,
        steps: Steps,
        leeway: float = 0.0,
    ) -> Array | None:
        """The solution, or ``None``. ``NEAR`` steps may end further away by the ``leeway``."""
        near = steps.stay_near
        forms = self._forms
        snes = self._snes
        options = self._forms.context.snes_options
        self._equation = equation
        self._rtol = rtol
        self._steps = steps
        self._correction = None
        self._leeway = leeway
        self._root = None
        self.jacobian = None
        self.error = None
        self.too_few_steps = None
        self._last_correction = np.inf
        self._residuals = list[float]()
        null = forms.solvers.null_space()
        self._start = start if null is None else null.orthogonal(start)
        self._x.array[:] = self._start[: forms.space.owned]
        if "snes_linesearch_type" not in options:
            snes.getLineSearch().setType("bt" if steps is Steps.DAMPED else "basic")
        limit = int(options.get("snes_max_it", NEAR_STEPS if near else FAR_STEPS))
        snes.setTolerances(max_it=max(limit, NEAR_STEPS) if near else limit)
        try:
            snes.solve(None, self._x)
        except PETSc.Error as error:
            if isinstance(error.__cause__, KeyboardInterrupt):  # it came outside of any guard
                raise error.__cause__ from None
            words = failures.raised(error).words
            y = equation.y
            advice = f"{words}. Correct petsc_options={dict(options)}, or leave them out."
            self._raised.append(
                failure_at(forms.model, "Newton's method could not be run", y, advice)
            )
        if snes.getConvergedReason() == Reason.DIVERGED_MAX_IT and self._is_making_headway():
            self.too_few_steps = self.steps
        if self._raised:
            first = self._raised[0]
            self._raised = []
            raise first
        return self._root

    @property
    def steps(self) -> int:
        """The number that the last call took."""
        return int(self._snes.getIterationNumber())

    def close(self) -> None:
        """Free the PETSc objects."""
        for key in self._forms.context.snes_options:
            del self._options[key]
        for item in (self._snes, self._jacobian, self._x, self._f):
            item.destroy()

    def multiply(self, x: Any, product: Any) -> None:
        """The Jacobian, with a unit row for each Dirichlet dof, times a vector."""
        product.set(np.nan)
        if self.jacobian is not None:
            field = self._forms.space.field(x.array_r)
            product.array[:] = self._rows(self.jacobian.times(field), field)

    def divide(self, f: Any, x: Any) -> None:
        """The inverse of that."""
        x.set(np.nan)
        step = self._correction  # the chord method's test has found its next step already
        self._correction = None
        if step is None:
            step = self._guarded(self._step)(f)
        if step is not None:
            x.array[:] = step[: x.local_size]

    def _is_making_headway(self) -> bool:
        """Whether the later half of the steps all lowered the residual, as none do past a fold."""
        later = np.array(self._residuals[len(self._residuals) // 2 :])
        return bool(np.all(later[1:] < FALLING * later[:-1]))

    def _guarded(self, callback: Callable[..., Any], failed: Any = None) -> Callable[..., Any]:
        """Nothing is raised through PETSc. A failure leaves a NaN, at which the SNES stops."""

        def call(*arguments: Any) -> Any:
            try:
                return failed if self._raised or self.error else callback(*arguments)
            except SolveError as error:
                self.error = error.with_traceback(None)
            except BaseException as error:  # the deadline, Ctrl-C or the memory
                self._raised.append(error)
            return failed

        return call

    def _rows(self, load: Array, field: Array) -> Array:
        """The owned entries of a load, with those of a field at the Dirichlet dofs."""
        space = self._forms.space
        return np.where(self._forms.constraints.fixed, field, space.summed(load))[: space.owned]

    def _function(self, _: Any, x: Any, f: Any) -> None:
        forms = self._forms
        equation = self._equation
        u = self._forms.space.field(x.array_r)
        f.set(np.nan)
        load = equation.residual(u)
        with np.errstate(all="ignore"):
            if (null := forms.solvers.null_space()) is not None:
                load = load - null.unbalanced(load)
            f.array[:] = self._rows(load, u - equation.boundary)

    def _linearise(self, _: Any, x: Any, *__: Any) -> None:
        forms = self._forms
        forms.context.clock.permit("Newton's next step")
        if self._steps is Steps.CHORD and self.jacobian is not None:
            return
        self.jacobian = None
        self._correction = None
        self._branch.steps += 1
        system = self._equation.jacobian(forms.space.field(x.array_r))
        advice = "Start from another guess in u."
        forms.require_finite("The Jacobian", system.y, system.matrix().data, advice)
        self.jacobian = system

    def _step(self, f: Any) -> Array:
        forms = self._forms
        system = self.jacobian
        assert system is not None
        field = forms.space.field(f.array_r)
        load = np.zeros(forms.space.size)
        load[: forms.space.owned] = f.array_r
        boundary = np.where(forms.constraints.fixed, field, 0)
        other = system.with_data(np.where(forms.constraints.fixed, 0, load), boundary)
        step = other.primal(rtol=FORCING)
        self.jacobian = other
        return step

    def _test(self, snes: Any, steps: int, norms: tuple[float, ...]) -> Any:
        """The SNES's test of convergence. ``norms`` are of the field, the step and the residual."""
        space = self._forms.space
        _, step_length, self.residual = norms
        u = space.field(snes.getSolution().array_r)
        self._residuals.append(self.residual)
        if not self.residual:
            self._root = u
            return Reason.CONVERGED_FNORM_ABS
        if not steps or self.jacobian is None:
            return Reason.CONVERGED_ITERATING
        error = self._correction = self._step(snes.getFunction()[0])
        if steps == 1:
            self._after_first_step = u
        first = self._after_first_step
        # The drift leaves out the correction. A rotation stretches a slender body, and the old
        # Jacobian takes that for a large load, where the next step only undoes it.
        fields = np.array([u, error, first - self._start, u - first])
        squares = total(space.comm, np.square(fields[:, : space.owned]).sum(axis=1))
        size, correction, first_step, drift = np.sqrt(squares)
        if self._steps.stay_near and not drift <= first_step + DRIFT * size + self._leeway:
            return Reason.DIVERGED_DTOL
        scale = size + DRIFT * first_step
        has_stalled = self._last_correction / 2 < correction <= STALLED * scale
        self._last_correction = correction
        # Where the Jacobian is near singular the steps shrink slowly, and one is not the whole way.
        growth = max(1 - correction / (SLOW * step_length or np.inf), SLOWEST) ** -2
        is_close = growth * correction <= np.sqrt(self._rtol) * scale
        if self._steps is Steps.CHORD:
            is_close = is_close and correction <= HIDDEN * first_step
        is_close = is_close and self._is_within_rtol(u, growth * error)
        if is_close or has_stalled or correction <= EPSILON * scale:
            self._root = u - error
            return Reason.CONVERGED_SNORM_RELATIVE
        return Reason.CONVERGED_ITERATING

    def _is_within_rtol(self, u: Array, error: Array) -> bool:
        """Whether each functional is, beside its size if nothing in it cancelled."""
        forms = self._forms
        space = self._forms.space
        y = self._equation.y
        with agreement(space.comm):
            loads = [form(State(y, u, space)) for form in forms.derivatives]
        slopes = np.abs([space.summed(load)[: space.owned] for load in loads])
        wrong, sizes = total(space.comm, np.abs([error, u])[:, : space.owned] @ slopes.T)
        if not forms.model.functionals_are_linear:
            here, there = (forms.functionals(y, field) for field in (u, u - error))
            wrong = np.fmax(wrong, np.abs(there - here))
            sizes = np.fmax(sizes, np.abs(here))
        return bool(np.all(~(wrong > self._rtol * sizes)))


class _Hooks:
    """What PETSc calls of a matrix and a preconditioner that are written in Python."""

    def __init__(self, newton: Newton) -> None:
        self._newton = newton

    def mult(self, _: Any, x: Any, product: Any) -> None:
        self._newton.multiply(x, product)

    def apply(self, _: Any, f: Any, x: Any) -> None:
        self._newton.divide(f, x)
