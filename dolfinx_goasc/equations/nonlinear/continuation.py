"""Steps from one root to the next, each of which is checked to stay on the branch."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...elements.sites import State
from ...errors import NewtonError, SolveError
from ...parallel import total
from ...spatial.discretisation import Discretisation
from ...spatial.forms import failure_at
from .branch import Branch
from .folds import crosses_fold
from .newton import Newton, Steps
from .poles import Poles
from .system import NonlinearSystem, Root

SHORTEST = 2.0**-20  # of the way: enough to pass two roots that come within a millionth
GROWTH, EASY_GROWTH = 1.5, 4.0  # of a step after a success, and after one that was easy
EASY = 2  # of Newton's steps
ON_THE_WAY = 1e-6  # the rtol of the steps before the last
FAR_APART = 2.0  # values with a larger ratio are passed by equal factors, as a rate's should be
RETREATS = 0.5, 0.0  # shares of a prediction that are tried if a pole lies before it

Path = Callable[[float], NonlinearSystem]


class Continuation:
    """Newton's method along a path. Collective over the mesh's ranks; ``close`` frees the SNES."""

    def __init__(self, forms: Discretisation, branch: Branch) -> None:
        self._forms = forms
        self._newton = Newton(forms, branch)
        self._poles = Poles(forms.model.load, forms.space, forms.accuracy)
        self._reached = 0.0  # the share of the way that the last continuation came
        self._too_few_steps: int | None = None  # the limit at which the last solve was cut short

    def root(
        self, equation: NonlinearSystem, start: Array, rtol: float, far: bool, leeway: float = 0.0
    ) -> Root | None:
        """Whichever root Newton's method finds. From a ``far`` start, a line search may help."""
        # Across a kink in u, as in contact, the steps need not shrink until the last.
        kinks = self._forms.model.has_kinks_in_u
        ways = [Steps.FULL if kinks else Steps.NEAR]
        self._too_few_steps = None
        for steps in [*ways, Steps.DAMPED] if far or kinks else ways:
            if (u := self._newton(equation, start, rtol, steps, leeway)) is not None:
                return Root(equation, u)
            self._too_few_steps = self._newton.too_few_steps or self._too_few_steps
        return None

    def is_connected(self, start: Root, end: Root, far: bool) -> bool:
        """Whether no pole or fold is seen between them. ``end`` is the last root that was found."""
        jacobian = self._newton.jacobian
        if self.has_pole(start, end):
            return False
        return jacobian is None or not crosses_fold(start, end, jacobian, far)

    def has_pole(self, start: Root, end: Root, near_misses: bool = True) -> bool:
        """As ``Poles.lie_between``."""
        states = (State(root.equation.y, root.u, self._forms.space) for root in (start, end))
        return self._poles.lie_between(next(states), next(states), near_misses)

    def step(
        self, start: Root, equation: NonlinearSystem, guess: Array, rtol: float
    ) -> Root | None:
        """The root that is connected to ``start``, if Newton's method finds it from the guess."""
        move = guess - start.u
        for share in RETREATS:
            if not self.has_pole(start, Root(equation, guess)):
                break
            guess = start.u + share * move
        # A correction that is no longer than the prediction is no sign of a jump.
        space = self._forms.space
        leeway = np.sqrt(total(space.comm, np.square(guess - start.u)[: space.owned].sum()))
        root = self.root(equation, guess, rtol, far=False, leeway=float(leeway))
        return root if root and self.is_connected(start, root, far=False) else None

    def beside(self, start: Root, rtol: float) -> Root | None:
        """The root to which the chord method contracts from a field that is nearly one.

        That needs no test for a fold. A root at which J₀⁻¹J₁ has a negative eigenvalue repels it.
        """
        u = self._newton(start.equation, start.u, rtol, Steps.CHORD)
        if u is None or self.has_pole(start, root := Root(start.equation, u)):
            return None
        return root

    def to_point(self, start: Root, end: NonlinearSystem, rtol: float) -> Root:
        """Follow the branch from one sample to another.

        The variables move in a line, or by equal factors if they are far apart. If that fails,
        as it does where the forms jump or mean nothing between, the two residuals are blended.

        Raises:
            NewtonError: If both fail.
        """
        forms = self._forms
        origin = start.equation.y
        y = end.y
        ratios = np.divide(y, origin, out=np.ones(len(y)), where=origin * y > 0)
        by_factors = np.maximum(ratios, 1 / ratios) > FAR_APART

        def moved(t: float) -> NonlinearSystem:
            point = np.where(by_factors, origin * ratios**t, origin + t * (y - origin))
            return NonlinearSystem.at(forms, point)

        def blended(t: float) -> NonlinearSystem:
            boundary = t * end.boundary + (1 - t) * start.equation.boundary
            return NonlinearSystem(forms=forms, terms=[(t, y), (1 - t, origin)], boundary=boundary)

        if root := self._follow(start, moved, end, rtol):
            return root
        stop = forms.model.parameters.describe(moved(self._reached).y)
        source = forms.model.parameters.describe(origin)
        failure = self._failure(y, f"continuation from {source} stopped at {stop}")
        root = self._follow(start, blended, end, rtol)
        if root is None or self.has_pole(start, root, near_misses=False):
            raise failure
        return root

    def from_guess(self, guess: Array, end: NonlinearSystem, rtol: float) -> Root:
        """Follow F(u) = (1 - t) F(guess) from t = 0 to 1, which raises the load step by step.

        Raises:
            NewtonError: If that fails.
        """
        forms = self._forms
        residual = end.residual(guess)
        too_few = self._too_few_steps

        def loaded(t: float) -> NonlinearSystem:
            boundary = t * end.boundary + (1 - t) * guess
            load = (t - 1) * residual
            return NonlinearSystem(forms=forms, terms=end.terms, boundary=boundary, load=load)

        if root := self._follow(Root(loaded(0.0), guess), loaded, end, rtol):
            return root
        self._too_few_steps = too_few or self._too_few_steps
        words = f"continuation from its first guess stopped {self._reached:.1%} of the way"
        raise self._failure(end.y, words)

    def close(self) -> None:
        """Free the SNES."""
        self._newton.close()

    def _follow(self, root: Root, path: Path, end: NonlinearSystem, rtol: float) -> Root | None:
        """The root at the path's end, by steps that shrink when they fail."""
        self._reached = 0.0
        length = 0.5
        slope = np.zeros_like(root.u)
        while length >= SHORTEST:
            t = min(self._reached + length, 1.0)
            taken = t - self._reached
            equation = end if t == 1 else path(t)
            ahead = self.step(
                root, equation, root.u + taken * slope, rtol if t == 1 else ON_THE_WAY
            )
            if ahead is None:
                length = taken / (2 if self._reached else 4)
            elif t == 1:
                return ahead
            else:
                slope = (ahead.u - root.u) / taken
                length *= EASY_GROWTH if self._newton.steps <= EASY else GROWTH
                self._reached = t
                root = ahead
        return None

    def _failure(self, y: Array, how_far: str) -> SolveError:
        forms = self._forms
        newton = self._newton
        words = (
            f"With {forms.space.size_global:,} dofs, {how_far}, and the last residual was "
            f"{newton.residual:.2g}. "
        )
        if newton.error is not None and not self._reached:
            words += f"{newton.error} The Jacobian must be regular at the first guess in u."
        elif self._too_few_steps is not None:
            words += (
                f"It ran out of steps, after {self._too_few_steps}, while the residual was still "
                'falling. Raise "snes_max_it" in petsc_options, or start from a better guess.'
            )
        elif forms.model.has_kinks_in_u:
            words += (
                "The form branches on u. If it jumps there, the Jacobian cannot show that: round "
                "the jump off, as with tanh. Otherwise the solution may end in a fold."
            )
        else:
            words += (
                "The branch may end there in a fold, past which it has no solution. Keep the "
                "variables' ranges short of that, or start from a better guess or a finer mesh. "
                "Or it may fork, as at buckling. A small imperfection then chooses the way."
            )
        return NewtonError(*failure_at(forms.model, "Newton's method failed", y, words).args)
