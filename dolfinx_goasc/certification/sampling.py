"""Weighted random points in the parameters, in independent replicates.

The mean over a replicate is unbiased for any integrand, however rough and whatever its
interactions. Points are also sent where plain sampling seldom goes: to the tails, where squares
of polynomials have their mass, and into every branch that depends on one variable.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..model import graph
from ..model.graph import Node, Y
from ..sparse_grid import SparseGrid
from ..sparse_grid.laws import SCORES, Law
from ..sparse_grid.polynomials import Array

REPLICATES = 16
REACH = 12.0  # the largest normal score; the mass beyond is 2e-33
FRINGE = 0.85  # of the reach: an integrable function has nothing left beyond this
PANEL = 0.5  # width in normal scores, over which the weight is constant
DECAY = 4.0  # in normal scores, of the density of the points that are sent to the tails
DIVERTED = 1.5  # the variables' diverted shares sum to this, so no weight exceeds 8
BITS = 30


@dataclass(frozen=True, eq=False)
class Points:
    """Parameters of shape (n, M), with weights. Point i belongs to replicate i mod REPLICATES.

    Attributes:
        fringe: Whether a point lies at the far end of a tail.
    """

    y: Array
    weights: Array
    fringe: np.ndarray


class Sampler:
    """Scrambled Sobol' sequences. The seeds are fixed, so every rank draws the same points.

    Args:
        grid: Its laws are sampled, and more widely where its degrees are high.
        switches: The expressions at whose zeros the integrand changes branch, inner ones first.
    """

    def __init__(self, grid: SparseGrid, switches: Iterable[Node]) -> None:
        alone: list[list[Node]] = [[] for _ in grid.axes]
        for switch in (s for s in switches if s.depends == Y):
            if len(variables := [n.value for n in graph.walk([switch]) if n.op == "y"]) == 1:
                alone[variables[0]].append(switch)
        need = np.array([1.0 + 4 * len(found) for found in alone])
        need += grid.basis.degrees.toarray().max(axis=0)
        shares = np.minimum(DIVERTED * need / need.sum(), 0.5)
        self._axes = [
            _Axis(axis.law, found, share)
            for axis, found, share in zip(grid.axes, alone, shares, strict=True)
        ]
        self._streams = [qmc.Sobol(len(alone), bits=BITS, rng=seed) for seed in range(REPLICATES)]
        self._drawn = np.empty((0, len(alone)))

    def __call__(self, start: int, stop: int) -> Points:
        """A stretch of the sequence. Each end is zero, or REPLICATES times a power of two."""
        if (missing := (stop - len(self._drawn)) // REPLICATES) > 0:
            new = np.stack([stream.random(missing) for stream in self._streams], axis=1)
            self._drawn = np.vstack(
                [self._drawn, new.reshape(missing * REPLICATES, len(self._axes))]
            )
        uniform = self._drawn[start:stop] + 2.0 ** -(BITS + 1)
        y, weights, fringe = (
            np.empty(uniform.shape),
            np.ones(len(uniform)),
            np.zeros(len(uniform), bool),
        )
        for m, axis in enumerate(self._axes):
            y[:, m], factor, far = axis(uniform[:, m])
            weights, fringe = weights * factor, fringe | far
        return Points(y, weights, fringe)


class _Axis:
    """One law, cut into panels of normal scores. A ``share`` of the points is diverted."""

    def __init__(self, law: Law, switches: Sequence[Node], share: float) -> None:
        self._law, edges = law, np.arange(-REACH, REACH + PANEL, PANEL)
        values = law.quantiles(edges)  # some quantile functions give out early
        edges = edges[
            np.isfinite(values) & (law.bounded | (law.low < values) & (values < law.high))
        ]
        roots = _roots(law, switches, edges[0], edges[-1])
        self._edges = edges = np.union1d(edges, roots)
        middles = (edges[:-1] + edges[1:]) / 2
        # Probabilities are counted from the nearer end, so that the tails keep their digits.
        self._sides = np.sign(middles)
        self._starts = special.ndtr(-np.abs(edges[:-1]))
        self._steps = np.diff(special.ndtr(-np.abs(edges)))
        diverted = np.diff(edges) * np.exp(-np.abs(middles) / DECAY)
        branches = np.searchsorted(roots, middles)
        diverted /= np.bincount(branches, diverted)[branches] * len(np.unique(branches))
        self._chances = (1 - share) * np.abs(self._steps) + share * diverted
        self._far = (middles < FRINGE * edges[0]) | (middles > FRINGE * edges[-1])

    def __call__(self, uniform: Array) -> tuple[Array, Array, np.ndarray]:
        starts = np.cumsum(self._chances) - self._chances
        panel = np.searchsorted(starts, uniform, side="right") - 1
        within = np.minimum((uniform - starts[panel]) / self._chances[panel], 1)
        tail = self._starts[panel] + within * self._steps[panel]
        y = self._law.quantiles(-self._sides[panel] * special.ndtri(tail))
        return y, np.abs(self._steps[panel]) / self._chances[panel], self._far[panel]


def _roots(law: Law, switches: Sequence[Node], low: float, high: float) -> Array:
    """The normal scores at which the switches change sign."""

    def sign(switch: Node, scores: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.sign(graph.evaluate(switch, {}, lambda _: law.quantiles(scores)))

    roots = np.empty(0)
    for switch in switches:
        # An inner switch's root is a kink of the outer one, and may lie in a narrow dip of it.
        scores = np.union1d(SCORES[(low <= SCORES) & (high >= SCORES)], roots)
        signs = sign(switch, scores)
        scores, signs = scores[signs != 0], signs[signs != 0]
        flips = np.flatnonzero(signs[:-1] * signs[1:] < 0)
        left, right = scores[flips], scores[flips + 1]
        for _ in range(48):  # from the table's spacing down to round-off
            middle = (left + right) / 2
            same = sign(switch, middle) == signs[flips]
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        roots = np.union1d(roots, right.round(13))
    return roots
