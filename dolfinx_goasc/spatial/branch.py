"""One branch of a nonlinear problem's solutions, followed over samples and meshes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..bases.cellwise import shape_functions
from ..elements.rules import simplex_rule
from ..elements.space import Space
from ..errors import NewtonError
from ..meshes.level import Data
from ..meshes.simplices import volumes
from ..parallel import agreement, total
from ..sparse_grid.polynomials import Array
from .newton import Equation, Newton, Steps
from .subspace import capacity

if TYPE_CHECKING:
    from .discretisation import Discretisation

NEIGHBOURS = 12  # earlier samples from which a start is interpolated
WIDTH = 4.0  # of the kernel over their distance: so wide, it interpolates as a polynomial would
WILD = 30.0  # weights that sum to more than this in size extrapolate too far
SHORTEST = 2.0**-10  # of the way: a continuation that cannot take such a step has met a fold
ON_THE_WAY = 1e-6  # the slack of its steps


@dataclass(eq=False)
class Branch:
    """What a run knows of it.

    Attributes:
        centre: The point at which the user's guess chooses the branch; by default the medians.
        seed: The last mesh's solution there, projected onto each cell of the first mesh.
        samples, steps: This group's count of nonlinear solves, and of their Jacobians.
    """

    centre: Array | None = None
    seed: Data | None = None
    samples: int = 0
    steps: int = 0

    def learn(self, space: Space, u: Array) -> None:
        """Make a field the seed. Collective over its mesh's ranks."""
        level, element = space.level, space.element.basix_element
        rule, cells = simplex_rule(level.dim, 2 * space.degree), np.arange(level.owned)
        nodal = np.stack([space.nodal(u, cells, c) for c in range(space.components)], axis=2)
        table, corners = shape_functions(element, rule.positions)[0], level.corners[cells]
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

    The centre is solved first. Any other sample starts from those around it, and failing that is
    reached by continuation from the nearest. So all lie on the centre's branch.
    """

    def __init__(self, forms: Discretisation) -> None:
        self._forms, self._newton, self._branch = forms, Newton(forms), forms.context.branch
        parameters, space = forms.model.parameters, forms.space
        self._centre = parameters.medians if self._branch.centre is None else self._branch.centre
        spreads = np.ptp(parameters.box(1.5), axis=0)
        self._units = np.where(spreads > 0, spreads, 1)
        self._known: list[tuple[Array, Array, float]] = []  # each point, its field and its slack
        self._most = capacity(space.size_global / space.comm.size)

    def __call__(self, y: Array) -> Array:
        """The solution at ``y``.

        Raises:
            NewtonError: If it cannot be reached.
        """
        slack = self._forms.context.precision.slack
        if not self._known:
            self._known.append((self._centre, self._first(slack), slack))
        offsets = (np.array([own[0] for own in self._known]) - y) / self._units
        order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:NEIGHBOURS]
        origin, nearest, had = self._known[order[0]]
        if np.array_equal(origin, y) and had <= slack:
            return nearest
        weights = _weights(offsets[order])
        u = self._solved(y, weights @ [self._known[k][1] for k in order[: len(weights)]], slack)
        u = self._continued(y, origin, nearest, slack) if u is None else u
        self._branch.samples += 1
        if np.array_equal(origin, y):
            self._known[order[0]] = y, u, slack
        else:
            self._known = [self._known[0], *[*self._known[1:], (y, u, slack)][1 - self._most :]]
        return u

    def near(self, y: Array, start: Array, slack: float) -> Array:
        """The solution beside that of a coarser space."""
        u = self._solved(y, start, slack)
        self._branch.samples += 1
        return self._continued(y, y, start, slack) if u is None else u

    def close(self) -> None:
        """Free the SNES."""
        self._newton.close()

    def _first(self, slack: float) -> Array:
        """The centre's solution: from the seed, or as DOLFINx would from the user's guess."""
        level, seed = self._forms.space.level, self._branch.seed
        self._branch.samples += 1
        if seed is not None:
            with suppress(NewtonError):
                return self._from(
                    replace(seed, nodes=seed.nodes[np.unique(level.ancestors)]), slack
                )
        assert level.guess is not None
        return self._from(level.guess, slack)

    def _from(self, guess: Data, slack: float) -> Array:
        y, start = self._centre, self._forms.space.of_data(guess)
        u = self._solved(y, start, slack, far=True)
        return self._continued(y, y, start, slack) if u is None else u

    def _solved(self, y: Array, start: Array, slack: float, far: bool = False) -> Array | None:
        equation = Equation([(1.0, y)], self._forms.constraints(y))
        self._forms.require_finite("A Dirichlet value", y, equation.boundary)
        return self._attempt(equation, start, slack, far)

    def _attempt(self, equation: Equation, start: Array, slack: float, far: bool) -> Array | None:
        # Across a kink in u, as in contact, the steps need not shrink until the last.
        kinks = self._forms.model.has_kinks_in_u
        ways = [Steps.FULL if kinks else Steps.NEAR, *[Steps.DAMPED] * (far or kinks)]
        found = (self._newton(equation, start, slack, steps) for steps in ways)
        return next((u for u in found if u is not None), None)

    def _continued(self, y: Array, origin: Array, start: Array, slack: float) -> Array:
        """Follow t F(u; y) + (1 - t) (F(u; origin) - F(start; origin)) = 0, from t = 0 to 1.

        Only the two points' own values enter, so a discrete variable keeps to its values. If they
        are one point, this raises the load step by step.
        """
        forms, same = self._forms, np.array_equal(origin, y)
        with agreement(forms.space.comm):
            offset = forms.load(origin, start)
        boundary, reached, step, u, slope = forms.constraints(y), 0.0, 0.5, start, 0 * start
        while step >= SHORTEST:
            t = min(reached + step, 1.0)
            terms = [(1.0, y)] if same or t == 1 else [(t, y), (1 - t, origin)]
            equation = Equation(terms, t * boundary + (1 - t) * start, (1 - t) * offset)
            guess = u + (t - reached) * slope
            found = self._attempt(equation, guess, slack if t == 1 else ON_THE_WAY, False)
            if found is None:
                step = (t - reached) / (2 if reached else 4)
            elif t == 1:
                return found
            else:
                reached, step, u, slope = t, 1.5 * step, found, (found - u) / (t - reached)
        raise self._failure(y, None if same else origin, reached)

    def _failure(self, y: Array, origin: Array | None, reached: float) -> NewtonError:
        forms, newton = self._forms, self._newton
        source = "its first guess" if origin is None else forms.model.parameters.describe(origin)
        words = (
            f"With {forms.space.size_global:,} dofs, continuation from {source} stopped "
            f"{reached:.1%} of the way, and the last residual was {newton.residual:.2g}. "
        )
        if newton.error is not None and not reached:
            words += f"{newton.error} The Jacobian must be regular at the first guess in u."
        elif forms.model.has_kinks_in_u:
            words += (
                "The form branches on u. If it jumps there, the Jacobian cannot show that: round "
                "the jump off, as with tanh. Otherwise the solution may end in a fold."
            )
        else:
            words += (
                "The branch may end there in a fold, past which it has no solution. Keep the "
                "variables' ranges short of that, or start from a better guess or a finer mesh."
            )
        return NewtonError(*forms.failure("Newton's method failed", y, words).args)


def _weights(offsets: Array) -> Array:
    """The weights that interpolate at zero from (n, M) points, of which the first is nearest."""
    points, count = np.vstack([offsets, 0 * offsets[:1]]), len(offsets)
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
