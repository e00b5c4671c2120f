"""The solutions of a nonlinear problem on one space, each reached from those around it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...errors import NewtonError
from ...spatial.discretisation import Discretisation
from ...spatial.subspace import capacity
from .branch import Branch
from .continuation import Continuation
from .system import NonlinearSystem, Root

NEIGHBOURS = 12  # earlier samples from which a start is interpolated
WIDTH = 4.0  # of the kernel over their distance: so wide, it interpolates as a polynomial would
MAX_LEBESGUE = 30.0  # weights that sum to more than this in size extrapolate too far
WIDE = 3.0  # a positive variable whose bulk spans this factor is taken by its logarithm


@dataclass(frozen=True, eq=False, kw_only=True)
class _Sample:
    """A point, its local field, and the tolerance to which that was found."""

    y: Array
    u: Array
    rtol: float


class Follower:
    """The branch on one space. Its methods are collective over the mesh's ranks.

    The centre is solved first. Any other sample starts from those around it, and is kept only if
    it is connected to the nearest. Failing that, it is reached by continuation from there.
    """

    def __init__(self, forms: Discretisation, branch: Branch) -> None:
        self._forms = forms
        self._branch = branch
        self._continuation = Continuation(forms, branch)
        parameters = forms.model.parameters
        space = forms.space
        self._centre = parameters.medians if self._branch.centre is None else self._branch.centre
        low, high = parameters.box(1.5)
        self._by_logarithm = (low > 0) & (high > WIDE * low) & (parameters.box(8.0)[0] > 0)
        spreads = self._coordinates(high) - self._coordinates(low)
        self._units = np.where(spreads > 0, spreads, 1)
        self._known: list[_Sample] = []
        self._users_guess: Root | None = None
        self._most = capacity(space.size_global / space.comm.size)

    def solution(self, y: Array, rtol: float) -> Array:
        """The solution at ``y``.

        Raises:
            NewtonError: If it cannot be reached.
        """
        if not self._known:
            self._known.append(_Sample(y=self._centre, u=self._first(rtol).u, rtol=rtol))
        points = np.array([sample.y for sample in self._known])
        offsets = (self._coordinates(points) - self._coordinates(y)) / self._units
        order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:NEIGHBOURS]
        nearest = self._known[order[0]]
        is_known = np.array_equal(nearest.y, y)
        if is_known and nearest.rtol <= rtol:
            return nearest.u
        weights = _weights(offsets[order])
        guess = weights @ [self._known[k].u for k in order[: len(weights)]]
        start = Root(self._equation(nearest.y), nearest.u)
        equation = self._equation(y)
        root = self._continuation.step(start, equation, guess, rtol)
        root = root or self._continuation.to_point(start, equation, rtol)
        self._branch.samples += 1
        sample = _Sample(y=y, u=root.u, rtol=rtol)
        if is_known:
            self._known[order[0]] = sample
        else:
            centre, *others = self._known
            self._known = [centre, *[*others, sample][1 - self._most :]]
        return root.u

    def near(self, y: Array, coarser: Array, rtol: float) -> Array:
        """The solution beside that of a coarser space, or else the one on this space's branch."""
        if any(np.array_equal(sample.y, y) for sample in self._known):
            return self.solution(y, rtol)
        continuation = self._continuation
        start = Root(self._equation(y), coarser)
        # Between its own rule's points, the coarser solution may lie beyond a pole.
        if not (self._branch.is_near_guess and continuation.has_pole(self._guess(), start, False)):
            with suppress(NewtonError):
                root = continuation.beside(start, rtol)
                root = root or continuation.step(start, start.equation, coarser, rtol)
                self._branch.samples += 1
                return (root or continuation.from_guess(coarser, start.equation, rtol)).u
        return self.solution(y, rtol)

    def close(self) -> None:
        """Free the SNES."""
        self._continuation.close()

    def _guess(self) -> Root:
        """The user's guess, with the equation at the centre."""
        if self._users_guess is None:
            guess = self._forms.space.first_guess()
            assert guess is not None
            self._users_guess = Root(self._equation(self._centre), guess)
        return self._users_guess

    def _coordinates(self, y: Array) -> Array:
        """The coordinates of (..., M) points, in which samples are compared and interpolated."""
        return np.where(self._by_logarithm, np.log(np.maximum(y, np.finfo(float).tiny)), y)

    def _equation(self, y: Array) -> NonlinearSystem:
        equation = NonlinearSystem.at(self._forms, y)
        self._forms.require_finite("A Dirichlet value", y, equation.boundary)
        return equation

    def _first(self, rtol: float) -> Root:
        """The centre's solution."""
        self._branch.samples += 1
        return self._from_seed(rtol) or self._from_guess(rtol)

    def _from_seed(self, rtol: float) -> Root | None:
        """The root near an earlier mesh's, if there is one.

        The projection may have moved the seed to another root's side. So the user's guess is the
        judge, if it could judge the first solution.
        """
        space = self._forms.space
        seed = self._branch.seed
        continuation = self._continuation
        if seed is None:
            return None
        u = space.of_data(replace(seed, nodes=seed.nodes[np.unique(space.level.ancestors)]))
        equation = self._guess().equation
        judge = self._guess() if self._branch.is_near_guess else Root(equation, u)
        if continuation.has_pole(judge, Root(equation, u)):
            return None
        if root := continuation.root(equation, u, rtol, far=True):
            if continuation.is_connected(judge, root, far=True):
                return root
            if self._branch.is_near_guess:
                return None
        with suppress(NewtonError):
            root = continuation.from_guess(u, equation, rtol)
            if not self._branch.is_near_guess or continuation.is_connected(judge, root, far=True):
                return root
        return None

    def _from_guess(self, rtol: float) -> Root:
        """The root that is connected to the user's guess, or else any that it leads to."""
        guess = self._guess()
        continuation = self._continuation
        root = continuation.root(guess.equation, guess.u, rtol, far=True)
        is_near = root is not None and continuation.is_connected(guess, root, far=True)
        if not is_near:
            try:
                root = continuation.from_guess(guess.u, guess.equation, rtol)
            except NewtonError:
                is_first = self._branch.seed is None
                if root is None or not (is_first or self._branch.has_jumped):
                    raise
                self._branch.note_jump()
            else:
                is_near = continuation.is_connected(guess, root, far=True)
        if self._branch.seed is None:
            self._branch.is_near_guess = is_near
        assert root is not None
        return root


def _weights(offsets: Array) -> Array:
    """The weights that interpolate at zero from (n, M) points, of which the first is nearest."""
    points = np.vstack([offsets, 0 * offsets[:1]])
    count = len(offsets)
    squares = np.square(points[:, None] - points).sum(axis=2)
    while count > 1 and squares[-1, 0] > 0:
        kernel = np.exp(-squares / (WIDTH**2 * squares[-1, count - 1]))
        matrix = np.pad(kernel[:count, :count] + 1e-12 * np.eye(count), (0, 1), constant_values=1)
        matrix[-1, -1] = 0
        weights = np.linalg.solve(matrix, np.append(kernel[-1, :count], 1))[:-1]
        if np.abs(weights).sum() <= MAX_LEBESGUE:
            return weights
        count -= 1
    return np.ones(1)
