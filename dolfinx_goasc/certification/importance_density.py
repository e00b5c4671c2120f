"""The importance density of one variable: its tails, its branches and its narrow features."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import Node
from ..expressions.intervals import RESOLVED_DEGREE, Enclosures, Interval, is_resolved
from ..sparse_grid.laws import SCORES, Law
from ..stochastic.grid.kinks import Switch

MAX_SCORE = 12.0  # the largest normal score; the mass beyond is 2e-33
FAR_TAIL = 0.85  # of the largest score: an integrable function has nothing left beyond this
PANEL_WIDTH = 0.5  # width in normal scores, over which the weight is constant
DECAY = 4.0  # in normal scores, of the density of the points that are sent to the tails
BISECTIONS = 44  # take a panel down to round-off
MAX_PANELS = 4096
NEGLIGIBLE_VARIATION = 1e-6  # of a function's variation: far less than sampling can resolve


class ImportanceDensity:
    """One law, cut into panels of normal scores, given the switches and smooth functions of it."""

    def __init__(self, law: Law, switches: Sequence[Node], smooth: Sequence[Node]) -> None:
        self._law = law
        edges = np.arange(-MAX_SCORE, MAX_SCORE + PANEL_WIDTH, PANEL_WIDTH)
        values = law.quantiles(edges)  # some quantile functions give out early
        edges = edges[
            np.isfinite(values) & (law.bounded | (law.low < values) & (values < law.high))
        ]
        roots = _roots(law, switches, edges)
        plain = edges = np.union1d(edges, roots)
        for _ in range(BISECTIONS):
            variations, unresolved = _variations(law, smooth, edges)
            marked = (unresolved & (variations > NEGLIGIBLE_VARIATION)).any(axis=0)
            if not marked.any() or len(edges) > MAX_PANELS:
                break
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[marked] / 2)
        self._edges = edges
        middles = (edges[:-1] + edges[1:]) / 2
        # Probabilities are counted from the nearer end, so that the tails keep their digits.
        self._sides = np.sign(middles)
        self._starts = special.ndtr(-np.abs(edges[:-1]))
        self._steps = np.diff(special.ndtr(-np.abs(edges)))
        importance = np.diff(edges) * np.exp(-np.abs(middles) / DECAY)
        branches = np.searchsorted(roots, middles)
        importance /= np.bincount(branches, importance)[branches] * len(np.unique(branches))
        # The bisected panels get as many points again, which go where the functions vary.
        bisected = ~(np.isin(edges[:-1], plain) & np.isin(edges[1:], plain))
        narrow = _variations(law, smooth, edges)[0].sum(axis=0) * bisected
        if narrow.any():
            importance += narrow / narrow.sum()
        self._importance = importance / importance.sum()
        self.features = len(switches) + narrow.any()
        self._far = (middles < FAR_TAIL * edges[0]) | (middles > FAR_TAIL * edges[-1])

    def __call__(self, uniform: Array, share: float) -> tuple[Array, Array, np.ndarray]:
        """Values, their weights and their ``far_tail`` flags, if this share follows the density."""
        chances = (1 - share) * np.abs(self._steps) + share * self._importance
        starts = np.cumsum(chances) - chances
        panel = np.searchsorted(starts, uniform, side="right") - 1
        within = np.minimum((uniform - starts[panel]) / chances[panel], 1)
        tail = self._starts[panel] + within * self._steps[panel]
        y = self._law.quantiles(-self._sides[panel] * special.ndtri(tail))
        return y, np.abs(self._steps[panel]) / chances[panel], self._far[panel]


def _enclosures(law: Law, edges: Array) -> Callable[[Node], Interval]:
    """The map from a graph in one variable to its bounds on each panel."""
    ends = law.quantiles(edges)
    return Enclosures(lambda _: (ends[:-1], ends[1:]))


def _variations(law: Law, nodes: Sequence[Node], edges: Array) -> tuple[Array, np.ndarray]:
    """(nodes, panels) shares of each function's mean range, and whether it is unresolved there."""
    shares = np.zeros((len(nodes), len(edges) - 1))
    unresolved = np.zeros(shares.shape, bool)
    if nodes:
        bounds = _enclosures(law, edges)
        chances = np.abs(np.diff(special.ndtr(-np.abs(edges))))
    for row, node in enumerate(nodes):
        with np.errstate(all="ignore"):
            low, high = bounds(node)
            shares[row] = np.nan_to_num(chances * (high - low), posinf=0)
            shares[row] /= shares[row].sum() or 1
        if graph.degree(node, lambda _: 1) > RESOLVED_DEGREE:
            unresolved[row] = np.logical_not(is_resolved(node.op, *map(bounds, node.args)))
    return shares, unresolved


def _roots(law: Law, switches: Sequence[Node], edges: Array) -> Array:
    """The normal scores at which the switches change sign."""

    def values(switch: Node, scores: Array) -> Array:
        return np.asarray(graph.evaluate(switch, {}, lambda _: law.quantiles(scores)))

    roots = np.empty(0)
    for switch in switches:
        # Two roots may lie close together, so bisect the panels on which the sign is undecided.
        scores = np.union1d(edges, roots)
        for _ in range(BISECTIONS):
            low, high = _enclosures(law, scores)(switch)
            undecided = (low < 0) & (high > 0)
            if not 0 < undecided.sum() < MAX_PANELS:
                break
            scores = np.union1d(scores, (scores[:-1] + scores[1:])[undecided] / 2)
        scores = np.union1d(scores, SCORES[(edges[0] <= SCORES) & (edges[-1] >= SCORES)])
        in_scores = Switch(partial(values, switch))
        scores = scores[np.abs(in_scores.signs(scores)) == 1]
        roots = np.union1d(roots, in_scores.changes(scores).round(13))
    return roots
