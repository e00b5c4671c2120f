"""One branch of a nonlinear problem's solutions, followed over samples and meshes."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..bases.cellwise import shape_functions
from ..elements.rules import simplex_rule
from ..elements.space import Space
from ..errors import NewtonError
from ..meshes.level import Data
from ..meshes.simplices import volumes
from ..parallel import total
from ..sparse_grid.polynomials import Array
from .continuation import Continuation
from .equation import Equation, Root
from .subspace import capacity

if TYPE_CHECKING:
    from .discretisation import Discretisation

NEIGHBOURS = 12  # earlier samples from which a start is interpolated
WIDTH = 4.0  # of the kernel over their distance: so wide, it interpolates as a polynomial would
WILD = 30.0  # weights that sum to more than this in size extrapolate too far
WIDE = 3.0  # a positive variable whose bulk spans this factor is taken by its logarithm
JUMP = (
    "Newton's method reached a solution from the first guess in u only by a jump, across a "
    "singular Jacobian or a pole. Check that it is the one you mean, or start closer to that one."
)


@dataclass(eq=False)
class Branch:
    """What a run knows of it.

    Attributes:
        centre: The point at which the user's guess chooses the branch; by default the medians.
        seed: The last mesh's solution there, projected onto each cell of the first mesh.
        is_near_guess: Whether no pole or fold shows between the guess and the first solution.
        has_jumped: Whether a solution was taken that no continuation from the guess reached.
        samples, steps: This group's count of nonlinear solves, and of their Jacobians.
    """

    centre: Array | None = None
    seed: Data | None = None
    is_near_guess: bool = False
    has_jumped: bool = False
    samples: int = 0
    steps: int = 0

    def note_jump(self) -> None:
        """Warn of one, once."""
        if not self.has_jumped:
            self.has_jumped = True
            warnings.warn(JUMP, UserWarning, stacklevel=1)

    def learn(self, space: Space, u: Array) -> None:
        """Make a field the seed. Collective over its mesh's ranks."""
        level = space.level
        element = space.element.basix_element
        rule = simplex_rule(level.dim, 2 * space.degree)
        cells = np.arange(level.owned)
        nodal = np.stack([space.nodal(u, cells, c) for c in range(space.components)], axis=2)
        table = shape_functions(element, rule.positions)[0]
        corners = level.corners[cells]
        tests = shape_functions(element, level.in_ancestor(cells, rule.positions @ corners))[0]
        shares = volumes(corners) / volumes(level.first_corners)[level.slot[cells]]
        count = level.model.mesh.topology.index_map(level.dim).size_global
        moments = np.zeros((count, element.dim, space.components))
        weighted = (shares[:, None] * rule.weights)[:, :, None] * (table @ nodal)
        np.add.at(moments, level.ancestors[cells], tests.mT @ weighted)
        values = np.linalg.inv(table.T * rule.weights @ table) @ total(space.comm, moments)
        nodes = np.arange(count * element.dim).reshape(count, -1)
        self.seed = Data(element, nodes, values.reshape(nodes.size, -1))


class Follower:
    """The branch on one space. Its methods are collective over the mesh's ranks.

    The centre is solved first. Any other sample starts from those around it, and is kept only if
    it is connected to the nearest. Failing that, it is reached by continuation from there.
    """

    def __init__(self, forms: Discretisation) -> None:
        self._forms = forms
        self._branch = forms.context.branch
        self._continuation = Continuation(forms)
        parameters = forms.model.parameters
        space = forms.space
        self._centre = parameters.medians if self._branch.centre is None else self._branch.centre
        low, high = parameters.box(1.5)
        self._by_logarithm = (low > 0) & (high > WIDE * low) & (parameters.box(8.0)[0] > 0)
        spreads = self._coordinates(high) - self._coordinates(low)
        self._units = np.where(spreads > 0, spreads, 1)
        self._known: list[tuple[Array, Array, float]] = []  # each point, its field and its slack
        self._most = capacity(space.size_global / space.comm.size)

    def __call__(self, y: Array, slack: float | None = None) -> Array:
        """The solution at ``y``, by default with the run's slack.

        Raises:
            NewtonError: If it cannot be reached.
        """
        slack = slack or self._forms.context.precision.slack
        if not self._known:
            self._known.append((self._centre, self._first(slack).u, slack))
        points = np.array([point for point, _, _ in self._known])
        offsets = (self._coordinates(points) - self._coordinates(y)) / self._units
        order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:NEIGHBOURS]
        origin, nearest, had = self._known[order[0]]
        if np.array_equal(origin, y) and had <= slack:
            return nearest
        weights = _weights(offsets[order])
        guess = weights @ [self._known[k][1] for k in order[: len(weights)]]
        start = Root(self._equation(origin), nearest)
        equation = self._equation(y)
        root = self._continuation.step(start, equation, guess, slack)
        u = (root or self._continuation.to_point(start, equation, slack)).u
        self._branch.samples += 1
        if np.array_equal(origin, y):
            self._known[order[0]] = y, u, slack
        else:
            self._known = [self._known[0], *[*self._known[1:], (y, u, slack)][1 - self._most :]]
        return u

    def near(self, y: Array, coarser: Array, slack: float) -> Array:
        """The solution beside that of a coarser space, or else the one on this space's branch."""
        continuation = self._continuation
        start = Root(self._equation(y), coarser)
        # Between its own rule's points, the coarser solution may lie beyond a pole.
        if not (self._branch.is_near_guess and continuation.has_pole(self._guess, start, False)):
            with suppress(NewtonError):
                root = continuation.step(start, start.equation, coarser, slack)
                self._branch.samples += 1
                return (root or continuation.from_guess(coarser, start.equation, slack)).u
        return self(y, slack)

    def close(self) -> None:
        """Free the SNES."""
        self._continuation.close()

    @cached_property
    def _guess(self) -> Root:
        """The user's, at the centre."""
        space = self._forms.space
        assert space.level.guess is not None
        return Root(self._equation(self._centre), space.of_data(space.level.guess))

    def _coordinates(self, y: Array) -> Array:
        """Those of (..., M) points, in which samples are compared and interpolated."""
        return np.where(self._by_logarithm, np.log(np.maximum(y, np.finfo(float).tiny)), y)

    def _equation(self, y: Array) -> Equation:
        equation = Equation.at(self._forms, y)
        self._forms.require_finite("A Dirichlet value", y, equation.boundary)
        return equation

    def _first(self, slack: float) -> Root:
        """The centre's solution."""
        self._branch.samples += 1
        return self._from_seed(slack) or self._from_guess(slack)

    def _from_seed(self, slack: float) -> Root | None:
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
        equation = self._guess.equation
        judge = self._guess if self._branch.is_near_guess else Root(equation, u)
        if continuation.has_pole(judge, Root(equation, u)):
            return None
        if root := continuation.root(equation, u, slack, far=True):
            if continuation.is_connected(judge, root, far=True):
                return root
            if self._branch.is_near_guess:
                return None
        with suppress(NewtonError):
            root = continuation.from_guess(u, equation, slack)
            if not self._branch.is_near_guess or continuation.is_connected(judge, root, far=True):
                return root
        return None

    def _from_guess(self, slack: float) -> Root:
        """The root that is connected to the user's guess, or else any that it leads to."""
        guess = self._guess
        continuation = self._continuation
        root = continuation.root(guess.equation, guess.u, slack, far=True)
        is_near = root is not None and continuation.is_connected(guess, root, far=True)
        if not is_near:
            try:
                root = continuation.from_guess(guess.u, guess.equation, slack)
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
        if np.abs(weights).sum() <= WILD:
            return weights
        count -= 1
    return np.ones(1)
