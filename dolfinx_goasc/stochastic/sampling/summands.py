"""The terms of E[Q] = E[Q_0] + Σ E[Q_k - Q_(k-1)], at the points of their sequences."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from ...arrays import Array
from ..sequences import ALL, Points
from ..windows import Focus
from .control import Control
from .levels import Level
from .strata import Strata
from .terms import Term

KEPT = 1024  # points of each level that are kept to judge a surrogate
NEAREST = 8  # points of a block with the largest goals, whose misfits are taken for those there


def lifted(controls: Sequence[Control], points: Points, values: Array | None = None) -> Array:
    """The finest level's functionals, as predicted from those below the first control's level."""
    for control in controls:
        values = control(points, values)
    assert values is not None
    return values


class Summands:
    """One estimate's view of the samples.

    Args:
        goal: The goal from (n, functionals) values.
        centre: A typical goal, which is subtracted so that the weights add no scatter.
        strata: The source of the points.
        levels, controls: The levels from cheap to fine, and the control of each.
        focus: The points under the goal's narrow windows. No solve need come there, so what the
            solves must vouch for is then the functionals, and not the goal.

    Attributes:
        deviations: On the lowest level, blocks of the goal's distances from the centre, over
            their weights.
        functionals: The blocks of (n, functionals) values that go with these.
        solved: Some plain points of each level, and the goal as that level predicts it.
    """

    def __init__(
        self,
        goal: Callable[[Points, Array], Array],
        centre: float,
        strata: Strata,
        levels: Sequence[Level],
        controls: Sequence[Control],
        focus: Focus,
    ) -> None:
        self._goal = goal
        self._centre = centre
        self._strata = strata
        self._chain = levels
        self._controls = controls
        self._low = np.inf
        self._high = -np.inf
        self.deviations: list[Array] = []
        self.functionals: list[Array] = []
        self._focus = focus
        self.solved: list[tuple[Points, Array]] = []

    def sample(self, k: int, term: Term) -> Array:
        """Fill the term of level k, from 0 up. Give each functional's largest weighted misfit."""
        misfit: Any = 0.0
        for points in self._strata.points(ALL, 0, term.count):
            functionals = lifted(self._controls[k + 1 :], points, self._chain[k](points))
            lower = lifted(self._controls[k:], points, self._chain[k - 1](points) if k else None)
            new, old = (
                self._goal(points, values) - self._centre for values in (functionals, lower)
            )
            term.add(points, new - old, new**2 - old**2)
            misfit = np.maximum(
                misfit, np.max(points.weights * np.abs(functionals - lower).T, axis=1)
            )
            if self._focus.stages:  # those nearest to a window stand for it, whatever their weights
                nearest = np.argsort(-np.abs(new), kind="stable")[:NEAREST]
                misfit = np.maximum(misfit, np.abs(functionals - lower)[nearest].max(axis=0))
            self._low = min(self._low, new.min())
            self._high = max(self._high, new.max())
            if len(self.solved) == k:
                rows = np.argsort(points.ids)[:KEPT]
                self.solved.append((points.taking(rows), self._centre + new[rows]))
            if not k:
                self.deviations.append(np.array([np.abs(new), points.weights]))
                self.functionals.append(functionals)
        return np.asarray(misfit)

    def predicted(self, strata: Strata, count: int, streams: range) -> Term:
        """The part of the first term that some sequences give, after all others are filled."""
        term = Term(count, 0.0)
        solved = np.vstack(self.functionals)
        least = solved.min(axis=0)
        most = solved.max(axis=0)
        ordinary = map(self._focus.weighted, strata.points(streams, 0, count, boosted=False))
        for points in chain(ordinary, self._focus.points(streams, count)):
            functionals = lifted(self._controls, points)
            values = self._goal(points, functionals) - self._centre
            if self._focus.stages:
                tested = self._goal(points, np.clip(functionals, least, most)) - self._centre
            else:
                tested = np.clip(values, self._low, self._high)
            term.add(points, values, values**2, np.abs(values - tested))
        return term
