"""Weighted random points in the parameters, in independent replicates.

The mean over a replicate is unbiased for any integrand, however rough and whatever its
interactions. Points are also sent where plain sampling seldom goes: to the tails, where squares
of polynomials have their mass, and into every branch and narrow feature of a function of one
variable.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from ..arrays import Array
from ..expressions import graph
from ..expressions.graph import COMPARISONS, Node
from ..sparse_grid import SparseGrid
from .graph_queries import only_variable, switches
from .importance_density import ImportanceDensity

REPLICATES = 16
PILOT = 4 * REPLICATES  # size of the pilot sample, which is used where each point is costly
IMPORTANCE_SHARES = 1.5  # summed over the variables, so that no weight exceeds 8
BITS = 30
PIECEWISE = {"add", "multiply", "abs", "min", "max", "where", "&&", "||", "!", *COMPARISONS}


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    """Parameters of shape (n, M), with weights. Point i belongs to replicate i mod REPLICATES.

    Attributes:
        far_tail: Whether a point lies at the far end of a tail.
    """

    y: Array
    weights: Array
    far_tail: np.ndarray


class SobolPoints:
    """Scrambled Sobol' sequences. The seeds are fixed, so every rank draws the same points.

    Args:
        grid: Its laws are sampled, and more widely where its degrees are high.
        data: The graphs of which the integrand is made.
    """

    def __init__(self, grid: SparseGrid, data: Iterable[Node]) -> None:
        data = list(data)
        level_sets = dict.fromkeys(switch for node in data for switch in switches(node))
        smooth = [node for node in graph.walk(data) if node.args and node.op not in PIECEWISE]
        alone: list[tuple[list[Node], list[Node]]] = [([], []) for _ in grid.axes]
        for kind, nodes in enumerate([level_sets, smooth]):
            for node in nodes:
                if (m := only_variable(node)) is not None:
                    alone[m][kind].append(node)
        self._axes = [
            ImportanceDensity(axis.law, *arguments)
            for axis, arguments in zip(grid.axes, alone, strict=True)
        ]
        need = np.array([1.0 + 4 * axis.features for axis in self._axes])
        need += grid.basis.degrees.toarray().max(axis=0)
        self._shares = np.minimum(IMPORTANCE_SHARES * need / need.sum(), 0.5)
        self._streams = [qmc.Sobol(len(alone), bits=BITS, rng=seed) for seed in range(REPLICATES)]
        self._drawn = np.empty((0, len(alone)))

    def __call__(self, start: int, stop: int) -> WeightedPoints:
        """A stretch of the sequence. Each end is zero, or REPLICATES times a power of two."""
        if (missing := (stop - len(self._drawn)) // REPLICATES) > 0:
            new = np.stack([stream.random(missing) for stream in self._streams], axis=1)
            self._drawn = np.vstack(
                [self._drawn, new.reshape(missing * REPLICATES, len(self._axes))]
            )
        uniform = self._drawn[start:stop] + 2.0 ** -(BITS + 1)
        y = np.empty(uniform.shape)
        weights = np.ones(len(uniform))
        far_tail = np.zeros(len(uniform), bool)
        for m, axis in enumerate(self._axes):
            y[:, m], factor, far = axis(uniform[:, m], self._shares[m])
            weights = weights * factor
            far_tail = far_tail | far
        return WeightedPoints(y, weights, far_tail)
