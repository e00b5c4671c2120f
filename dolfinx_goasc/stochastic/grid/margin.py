"""What the margin's surpluses say of the grid's error, and of the remainder past the margin."""

from collections import defaultdict
from math import prod

import numpy as np

from ...arrays import Array
from ...sparse_grid.indices import Index, parents, shifted
from .surpluses import Surpluses

REMAINDER = 4.0  # on the part of the misfit at the check points that is expected not to average out
MISFIT = 2.0  # on their whole mean misfit, where none of it can be expected to
SPREAD = 0.3  # the weight of an index's variance, so that the statistics converge with the mean
FEW, NEGLIGIBLE = 2, 0.01  # surpluses of the margin, without those below this share of its norm
SLOW = 0.3  # along an axis that decays more slowly, the next surplus counts in full
NEXT = 1.5  # on the next surpluses' decay, as each has several children; chosen with CHECKED


class MarginEffects:
    """The effects on a goal whose root mean square is about ``scale``.

    Attributes:
        indicators: One for each margin index.
        error: Their term in the error, which guards against cancellation among the means.
    """

    def __init__(self, surpluses: Surpluses, scale: float, rough: bool) -> None:
        self._surpluses = surpluses
        self._scale = scale
        if rough:  # no cancellation can be counted on
            mean = sizes = np.array([surpluses.known[index].norm for index in surpluses.margin])
            ahead = np.zeros(len(mean))
        else:
            mean, expected, guard, norm, tail, ahead = self._table()
            # The norm's part in the mean is judged by the means, and by how slowly the norms decay.
            self._in_mean = max(np.maximum(mean, expected).sum(), np.linalg.norm(norm * tail) / 4)
            guard /= max(guard.sum() / (np.linalg.norm(norm) or 1), 1)  # no mean exceeds the norm
            sizes = mean + SPREAD * guard
        self.indicators = sizes + ahead
        # The remainder covers a mean that vanishes by accident, unless its points can miss a piece.
        self.error = float(
            (sizes if surpluses.grid.piecewise else mean).sum() + np.linalg.norm(ahead)
        )

    def remainder(self, misfit: float, bias: float, unresolved: float) -> float:
        """What reaches a smooth goal's mean of a misfit with this root mean square and mean.

        ``unresolved`` is the L2 norm that the grid lacks.
        """
        surpluses = self._surpluses
        unresolved = unresolved or np.inf
        expected = misfit * min(REMAINDER * self._in_mean / unresolved, MISFIT)
        # A few surpluses can be small by accident, as many cannot. And the misfit then has few
        # variables, in which a Latin hypercube finds its mean.
        count = sum(
            surpluses.known[index].norm > NEGLIGIBLE * unresolved for index in surpluses.margin
        )
        return float(max(expected, MISFIT * abs(bias) * (FEW / max(count, FEW)) ** 2))

    def next_norm(self) -> float:
        """About the L2 norm of what lies past the margin. A predicted surplus counts in full."""
        surpluses = self._surpluses
        # An index's children decay as it did itself, or as its siblings in the grid did.
        to_children: dict[Index, float] = defaultdict(float)
        for index in surpluses.grid.indices:
            for m, _ in index:
                if parent := shifted(index, m, -1):
                    decay = surpluses.decay(index, m, self._scale)
                    to_children[parent] = max(to_children[parent], decay)
        sizes = []
        for index in surpluses.margin:
            surplus = surpluses.known[index]
            decay = max(surpluses.decay(index, m, self._scale) for m, _ in index)
            decay = max(decay, *(to_children[parent] for parent in parents(index)))
            sizes.append(surplus.norm * (1 if surplus.values is None else min(NEXT * decay, 1)))
        return float(np.linalg.norm(sizes))

    def remainder_by_index(self, remainder: float) -> Array:
        """Share the remainder among the margin's indices, by their norms times their decay.

        None is blamed for more than its own norm. Indices that decay slowly but add next to
        nothing would otherwise be marked step after step, ahead of one that holds the error.
        """
        surpluses = self._surpluses
        scale = self._scale
        norms = np.zeros(len(surpluses.margin))
        ahead = np.zeros(len(surpluses.margin))
        for k, index in enumerate(surpluses.margin):
            for m, level in index:
                rate = surpluses.slowest_decay(index, m, scale) or surpluses.decay(index, m, scale)
                parent = surpluses.known[shifted(index, m, -1)].norm if level > 2 else 0
                # The norm may be small by accident, so it is also forecast from the parent's.
                norm = max(surpluses.known[index].norm, parent * rate)
                norms[k] = max(norms[k], norm)
                ahead[k] += norm * rate
        return np.asarray(np.minimum(remainder * ahead / (ahead.sum() or 1), norms))

    def _table(self) -> Array:
        """By index: its mean, that to expect, a guard, its norm and decay, and its slow child."""
        surpluses = self._surpluses
        scale = self._scale
        rows = []
        for index in surpluses.margin:
            surplus = surpluses.known[index]
            # The mean can vanish by accident. For a smooth goal it is about the L2 norm, times
            # one more step of the observed decay in each variable that the index involves.
            decays = {m: surpluses.decay(index, m, scale) for m, _ in index}
            # Over several pieces the decay of one would hide that of another, so none is assumed.
            plain = prod(d for m, d in decays.items() if m not in surpluses.grid.piecewise)
            slowest = max(surpluses.slowest_decay(index, m, scale) for m, _ in index)
            tail = min(2 * slowest, 1) if len(index) == 1 else 0.0
            expected = surplus.norm * prod(decays.values())
            # Slow decay comes from a tail or an end, which a few check points do not reach.
            is_slow = len(index) == 1 and slowest > SLOW
            ahead = surpluses.sweep_norm(index) * slowest if is_slow else 0.0
            rows.append(
                [abs(surplus.mean), expected, surplus.norm * plain, surplus.norm, tail, ahead]
            )
        return np.reshape(rows, (-1, 6)).T
