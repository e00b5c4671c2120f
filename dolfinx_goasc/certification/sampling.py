"""Weighted random points in the parameters, in independent replicates.

The mean over a replicate is unbiased for any integrand, however rough and whatever its
interactions. Points are also sent where plain sampling seldom goes: to the tails, where squares
of polynomials have their mass, and into every branch and narrow feature of a function of one
variable.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..expressions import graph
from ..expressions.graph import COMPARISONS, Node, Y
from ..expressions.intervals import TAME_DEGREE, Interval, enclose, is_tame
from ..sparse_grid import SparseGrid
from ..sparse_grid.laws import SCORES, Law
from ..sparse_grid.polynomials import Array
from .diffusion import switches

REPLICATES = 16
PILOT = 4 * REPLICATES  # points that stand for all, where each is costly
REACH = 12.0  # the largest normal score; the mass beyond is 2e-33
FRINGE = 0.85  # of the reach: an integrable function has nothing left beyond this
PANEL = 0.5  # width in normal scores, over which the weight is constant
DECAY = 4.0  # in normal scores, of the density of the points that are sent to the tails
DIVERTED = 1.5  # the variables' diverted shares sum to this, so no weight exceeds 8
BITS = 30
BISECTIONS = 44  # take a panel down to round-off
MAX_PANELS = 4096
FAINT = 1e-6  # of a function's variation: far less than sampling can resolve
PIECEWISE = {"add", "multiply", "abs", "min", "max", "where", "&&", "||", "!", *COMPARISONS}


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
        data: The graphs of which the integrand is made.
    """

    def __init__(self, grid: SparseGrid, data: Iterable[Node]) -> None:
        data = list(data)
        found = dict.fromkeys(switch for node in data for switch in switches(node))
        smooth = [node for node in graph.walk(data) if node.args and node.op not in PIECEWISE]
        alone: list[tuple[list[Node], list[Node]]] = [([], []) for _ in grid.axes]
        for kind, nodes in enumerate([found, smooth]):
            for node in nodes:
                if (m := only_variable(node)) is not None:
                    alone[m][kind].append(node)
        self._axes = [_Axis(axis.law, *own) for axis, own in zip(grid.axes, alone, strict=True)]
        need = np.array([1.0 + 4 * axis.features for axis in self._axes])
        need += grid.basis.degrees.toarray().max(axis=0)
        self._shares = np.minimum(DIVERTED * need / need.sum(), 0.5)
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
            y[:, m], factor, far = axis(uniform[:, m], self._shares[m])
            weights, fringe = weights * factor, fringe | far
        return Points(y, weights, fringe)


def only_variable(node: Node) -> int | None:
    """The parameter on which a graph depends, if it depends on nothing else."""
    variables = [n.value for n in graph.walk([node]) if n.op == "y"] if node.depends == Y else []
    return variables[0] if len(variables) == 1 else None


class _Axis:
    """One law, cut into panels of normal scores, given the switches and smooth functions of it."""

    def __init__(self, law: Law, switches: Sequence[Node], smooth: Sequence[Node]) -> None:
        self._law, edges = law, np.arange(-REACH, REACH + PANEL, PANEL)
        values = law.quantiles(edges)  # some quantile functions give out early
        edges = edges[
            np.isfinite(values) & (law.bounded | (law.low < values) & (values < law.high))
        ]
        roots = _roots(law, switches, edges)
        plain = edges = np.union1d(edges, roots)
        for _ in range(BISECTIONS):
            variations, wild = _variations(law, smooth, edges)
            marked = (wild & (variations > FAINT)).any(axis=0)
            if not marked.any() or len(edges) > MAX_PANELS:
                break
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[marked] / 2)
        self._edges = edges
        middles = (edges[:-1] + edges[1:]) / 2
        # Probabilities are counted from the nearer end, so that the tails keep their digits.
        self._sides = np.sign(middles)
        self._starts = special.ndtr(-np.abs(edges[:-1]))
        self._steps = np.diff(special.ndtr(-np.abs(edges)))
        diverted = np.diff(edges) * np.exp(-np.abs(middles) / DECAY)
        branches = np.searchsorted(roots, middles)
        diverted /= np.bincount(branches, diverted)[branches] * len(np.unique(branches))
        # The bisected panels get as many points again, which go where the functions vary.
        bisected = ~(np.isin(edges[:-1], plain) & np.isin(edges[1:], plain))
        narrow = _variations(law, smooth, edges)[0].sum(axis=0) * bisected
        if narrow.any():
            diverted += narrow / narrow.sum()
        self._diverted, self.features = diverted / diverted.sum(), len(switches) + narrow.any()
        self._far = (middles < FRINGE * edges[0]) | (middles > FRINGE * edges[-1])

    def __call__(self, uniform: Array, share: float) -> tuple[Array, Array, np.ndarray]:
        """Values, their weights and their ``fringe`` flags, if this share is diverted."""
        chances = (1 - share) * np.abs(self._steps) + share * self._diverted
        starts = np.cumsum(chances) - chances
        panel = np.searchsorted(starts, uniform, side="right") - 1
        within = np.minimum((uniform - starts[panel]) / chances[panel], 1)
        tail = self._starts[panel] + within * self._steps[panel]
        y = self._law.quantiles(-self._sides[panel] * special.ndtri(tail))
        return y, np.abs(self._steps[panel]) / chances[panel], self._far[panel]


def _enclosures(law: Law, edges: Array) -> Callable[[Node], Interval]:
    """The map from a graph in one variable to its bounds on each panel."""
    ends = law.quantiles(edges)

    @cache
    def bounds(node: Node) -> Interval:
        if not node.args:
            return (ends[:-1], ends[1:]) if node.op == "y" else (node.value, node.value)
        if node.op == "multiply":
            counts = Counter(node.args).items()
            return enclose(node.op, *(enclose("power", bounds(a), (n, n)) for a, n in counts))
        return enclose(node.op, *map(bounds, node.args))

    return bounds


def _variations(law: Law, nodes: Sequence[Node], edges: Array) -> tuple[Array, np.ndarray]:
    """(nodes, panels) shares of each function's mean range, and whether it is not tame there."""
    shares, wild = (
        np.zeros((len(nodes), len(edges) - 1)),
        np.zeros((len(nodes), len(edges) - 1), bool),
    )
    if nodes:
        bounds, chances = _enclosures(law, edges), np.abs(np.diff(special.ndtr(-np.abs(edges))))
    for row, node in enumerate(nodes):
        with np.errstate(all="ignore"):
            low, high = bounds(node)
            shares[row] = np.nan_to_num(chances * (high - low), posinf=0)
            shares[row] /= shares[row].sum() or 1
        if graph.degree(node, lambda _: 1) > TAME_DEGREE:
            wild[row] = np.logical_not(is_tame(node.op, *map(bounds, node.args)))
    return shares, wild


def _roots(law: Law, switches: Sequence[Node], edges: Array) -> Array:
    """The normal scores at which the switches change sign."""

    def sign(switch: Node, scores: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.sign(graph.evaluate(switch, {}, lambda _: law.quantiles(scores)))

    roots = np.empty(0)
    for switch in switches:
        # Two roots may lie close together, so bisect the panels on which the sign is in doubt.
        scores = np.union1d(edges, roots)
        for _ in range(BISECTIONS):
            low, high = _enclosures(law, scores)(switch)
            doubt = (low < 0) & (high > 0)
            if not 0 < doubt.sum() < MAX_PANELS:
                break
            scores = np.union1d(scores, (scores[:-1] + scores[1:])[doubt] / 2)
        scores = np.union1d(scores, SCORES[(edges[0] <= SCORES) & (edges[-1] >= SCORES)])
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
