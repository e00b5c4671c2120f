"""Whether a denominator of the equation vanishes between two roots, or nearly so.

A saturating rate c / (K + c) is almost the same at c = 0.1 as at c = -0.1, and so is the Jacobian.
Only the form shows that a pole lies between, and that the second root is on another branch.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ...arrays import Array
from ...assembly.quadrature import Accuracy, patches
from ...bases.cellwise import is_convertible
from ...elements.native_sites import inner_positions, sites_in
from ...elements.sites import Sites, State
from ...elements.space import Space
from ...expressions import graph
from ...expressions.graph import Node, U
from ...model.forms import Integral
from ...parallel import agreement, total

BISECTIONS = 36  # so that a pole stands out even if it is 1e-9 of the step wide
DIP = 0.5  # of a denominator's larger end, since the other may lie within the dip itself
SPIKE = 0.1  # of a quotient's smaller end: it must leave the range of its ends by this


class Quotient(NamedTuple):
    """A ``term`` within a ``weight`` of an integrand, and one factor of its ``denominator``."""

    weight: Node
    term: Node
    denominator: Node


class Poles:
    """The denominators that hold values of u, at the points of the residual's rules."""

    def __init__(self, integrals: list[Integral], space: Space, accuracy: Accuracy) -> None:
        self._space = space
        self._accuracy = accuracy
        self._quotients = [
            (integral, quotient)
            for integral in integrals
            for weight in (integral.terms or {}).values()
            for quotient in dict.fromkeys(_quotients(weight))
        ]

    def lie_between(self, start: State, end: State, near_misses: bool = True) -> bool:
        """Whether the integrand has a spike on the straight way. Collective over the mesh's ranks.

        With ``near_misses``, that of a denominator such as K² + c² counts too. It is sought where
        a value of u passes through zero.
        """
        if not self._quotients:
            return False
        with agreement(self._space.comm), np.errstate(all="ignore"):
            seen = any(
                _Way(patch, quotient.weight, start, end).has_spike(quotient, near_misses)
                for integral, quotient in self._quotients
                for patch in self._sites(integral, end)
            )
        return bool(total(self._space.comm, seen, MPI.MAX))

    def _sites(self, integral: Integral, state: State) -> Iterator[Sites]:
        """The points of an integral's rule. A native model has them only in cells."""
        space = self._space
        level = space.level
        if not level.model.is_native:
            yield from patches(integral, space, self._accuracy, state)
        elif integral.kind == "cell" and is_convertible(space.dolfinx):
            positions = inner_positions(level, integral.metadata["quadrature_degree"])
            yield sites_in(level, level.cells(integral.region), positions)


class _Way:
    """An integrand's weight at the points of a patch, on the straight way between two states."""

    def __init__(self, patch: Sites, weight: Node, start: State, end: State) -> None:
        self._patch = patch
        self._weight = weight
        self._states = (start, end)

    def has_spike(self, quotient: Quotient, near_misses: bool) -> bool:
        """Whether the term leaves its range where the denominator dips, and the weight with it.

        The term does not if its numerator vanishes too, nor the weight if it takes another branch.
        """
        denominator = quotient.denominator
        unknowns = [node for node in graph.walk([denominator]) if node.op == "u"]
        for node in [denominator, *unknowns] if near_misses else [denominator]:
            before, after = self._at_ends([node])[node]
            if not np.any(points := before * after < 0):
                continue
            value = self._along(points)
            share = np.full(points.sum(), 0.5)
            for halving in range(2, BISECTIONS + 2):
                share += np.where(value(node, share) * before[points] > 0, 1, -1) * 0.5**halving
            least, first, last = (np.abs(value(denominator, s)) for s in (share, 0.0, 1.0))
            spikes = least < DIP * np.maximum(first, last)
            for part in (quotient.term, quotient.weight):
                there, first, last = (value(part, s) for s in (share, 0.0, 1.0))
                margin = SPIKE * np.minimum(np.abs(first), np.abs(last))
                low = np.minimum(first, last) - margin
                high = np.maximum(first, last) + margin
                spikes &= (there < low) | (there > high)
            if spikes.any():
                return True
        return False

    @cached_property
    def _inputs(self) -> dict[Node, tuple[Array, Array]]:
        """The values of u and of the weight's largest parts without it, at both ends."""
        nodes = [node for node in graph.walk([self._weight]) if node.depends & U]
        given = [arg for node in nodes for arg in node.args if not arg.depends & U]
        return self._at_ends([*given, *(node for node in nodes if not node.args)])

    def _at_ends(self, nodes: list[Node]) -> dict[Node, Any]:
        ends = [self._patch.values(nodes, state) for state in self._states]
        return {
            node: tuple(np.broadcast_to(end[k], self._patch.shape).astype(float) for end in ends)
            for k, node in enumerate(nodes)
        }

    def _along(self, points: np.ndarray) -> Callable[[Node, Any], Array]:
        """The values of a graph at these points, each at its own share of the way."""
        ends = {node: (a[points], b[points]) for node, (a, b) in self._inputs.items()}

        def value(node: Node, share: Any) -> Array:
            known = {key: a + share * (b - a) for key, (a, b) in ends.items()}
            return np.asarray(graph.evaluate(node, known, known.__getitem__))

        return value


def _quotients(weight: Node) -> Iterator[Quotient]:
    """The quotients whose denominators hold u, and none of its derivatives."""
    for parent in graph.walk([Node("add", (weight,))]):
        for node in filter(_is_reciprocal, parent.args):
            term = parent if parent.op == "multiply" else node
            for factor in _factors(node.args[0]):
                unknowns = [leaf for leaf in graph.walk([factor]) if leaf.op == "u"]
                if unknowns and not any(leaf.value[1] for leaf in unknowns):
                    yield Quotient(weight=weight, term=term, denominator=factor)


def _is_reciprocal(node: Node) -> bool:
    return node.op == "power" and node.args[1].op == "number" and node.args[1].value < 0


def _factors(node: Node) -> list[Node]:
    """Graphs at whose zeros this one vanishes."""
    if node.op == "multiply":
        return [factor for arg in node.args for factor in _factors(arg)]
    return _factors(node.args[0]) if node.op in ("power", "abs", "sqrt") else [node]
