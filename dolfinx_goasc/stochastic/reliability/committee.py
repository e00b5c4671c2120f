"""One functional as the median of a few networks. Where they disagree, it is poorly known."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..sizes import spread
from .network import Network, trained

MEMBERS = 4  # the fewest whose median ignores one that has gone astray on either side
# The spreads within which a scaling is about linear. A row that stays within the first keeps its
# planes, which hinges fit five times better. One that does not has a peak or grows exponentially.
LINEAR, LINEAR_IF_WILD = 200.0, 3.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """Brings each row of an array to about size 1: linearly, and far out by its logarithm.

    Attributes:
        centres, spreads: The (rows, 1) medians and deviations.
        ranges: The distances from the centres at which the logarithm takes over.
    """

    centres: Array
    spreads: Array
    ranges: Array

    @classmethod
    def of(cls, rows: Array, plain: np.ndarray) -> "Scaling":
        """By the ``plain`` columns, which follow the laws; by all, if a row is flat on those."""
        centres = np.median(rows[:, plain], axis=1, keepdims=True)
        spreads = np.array([[spread(row[plain]) or spread(row) or 1.0] for row in rows])
        is_wild = np.abs(rows - centres).max(axis=1, keepdims=True) > LINEAR * spreads
        ranges = spreads * np.where(is_wild, LINEAR_IF_WILD, LINEAR)
        return cls(centres=centres, spreads=spreads, ranges=ranges)

    def __call__(self, rows: Array, precision: type = np.float64) -> Array:
        """The scaled rows."""
        bent = np.arcsinh((rows - self.centres) / self.ranges, dtype=precision)
        return np.asarray(bent * (self.ranges / self.spreads).astype(precision))

    def undone(self, scaled: Array) -> Array:
        """The inverse, short of overflow."""
        bent = np.clip(scaled * self.spreads / self.ranges, -50, 50)
        return np.asarray(self.centres + self.ranges * np.sinh(bent))


class Committee:
    """Each member leaves out another share of the points.

    Args:
        inputs: The (inputs, n) values of the variables and their features.
        values, weights: The functional at the n points, and how much its misfit counts there.
        plain: The points that follow the laws.

    Attributes:
        misfits: At each point, that of the member which has not seen it.
    """

    def __init__(self, inputs: Array, values: Array, weights: Array, plain: np.ndarray) -> None:
        self._inward = Scaling.of(inputs, plain)
        self._outward = Scaling.of(values[None], plain)
        scaled = self._scaled(inputs)
        targets = self._outward(values)[0]
        rng = np.random.default_rng(len(values))
        folds = rng.permutation(len(values)) % MEMBERS
        self._members = list[Network]()
        left_out = np.empty(len(values))
        for fold in range(MEMBERS):
            rows = rng.permutation(np.flatnonzero(folds != fold))
            start = Network.random(len(scaled), rng)
            member = trained(start, scaled[:, rows], targets[rows], weights[rows])
            left_out[folds == fold] = member(scaled[:, folds == fold])
            self._members.append(member)
        self.misfits = values - self._outward.undone(left_out)[0]

    def votes(self, inputs: Array) -> Array:
        """The (members, n) predictions, in rising order at each point."""
        scaled = self._scaled(inputs)
        votes = np.sort([member(scaled) for member in self._members], axis=0)
        return self._outward.undone(votes)

    def _scaled(self, inputs: Array) -> np.ndarray:
        scaled = np.ones((len(inputs) + 1, inputs.shape[1]), dtype=np.float32)
        scaled[1:] = self._inward(inputs, np.float32)
        scaled[~np.isfinite(scaled)] = 0
        return scaled
