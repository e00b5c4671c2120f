"""Finite enclosures of data that have a pole, where interval arithmetic gives none."""

from functools import partial

import numpy as np

from ..elements.rules import simplex_rule
from ..expressions.graph import Node
from .enclosures import Enclosure, Enclosures
from .quadrature_block import QuadratureBlock


class EstimatedEnclosures(Enclosures):
    """A part with a pole counts as resolved, with its sampled range. This is no proof.

    It keeps a singularity from hiding the narrow features that stand beside it in a formula.
    """

    def __init__(self, proven: Enclosures) -> None:
        super().__init__(proven.pieces, proven._y, proven._bernstein)
        self._proven = proven

    def _enclosure(self, node: Node) -> Enclosure:
        enclosure = self._proven._enclosure(node)
        if np.isfinite(enclosure.high - enclosure.low).all():
            return enclosure
        if node not in self._known:
            rule = simplex_rule(self.pieces.shapes.shape[1] - 1, 4)
            values = QuadratureBlock(self.pieces, rule).data([(None, node)], self._y, {})
            values = np.nan_to_num(values, posinf=0, neginf=0) + np.zeros((1, 1, 1))
            others = [Enclosure(values.min(axis=1), values.max(axis=1))]
            if node.op != "where":  # a branch must not be sampled where it is not taken
                others.insert(0, super()._enclosure(node))
            for other in others:
                kept = np.isfinite(enclosure.high - enclosure.low)
                enclosure = Enclosure(*map(partial(np.where, kept), enclosure, other))
            self._known[node] = enclosure
        return self._known[node]
