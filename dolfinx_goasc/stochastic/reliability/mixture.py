"""A density for importance sampling: a mixture of normals in the variables' normal scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...sparse_grid.laws import Law
from ..sampling.strata import MAX_SCORE
from ..sequences import STREAMS, Points

SLOTS = 64  # equal shares of the points, which the components divide among them
PLAIN, WIDE, DEFENSIVE = 0, 1, 2  # the two components that every mixture begins with; their number
DEFENSIVE_SLOTS = 6, 10
SIGNIFICANT = 2.5  # standard errors by which a fitted component must differ from the laws


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components with (K, M) ``centres`` and ``widths``, and (K,) ``slots``.

    No width is below 1 and the laws themselves have some slots, so the weights are bounded.
    """

    centres: Array
    widths: Array
    slots: np.ndarray

    @classmethod
    def around(cls, centres: Array, widths: Array, shares: Array, radius: float) -> "Mixture":
        """These components, after the laws and a wide one that reaches out to ``radius``."""
        count = centres.shape[1]
        room = SLOTS - sum(DEFENSIVE_SLOTS) - len(shares)
        slots = np.array([*DEFENSIVE_SLOTS, *np.ones(len(shares), dtype=int)])
        if len(shares):
            ends = np.round(room * np.cumsum(shares) / np.sum(shares)).astype(int)
            slots[DEFENSIVE:] += np.diff(ends, prepend=0)
        else:
            slots += room // 2
        defensive = np.outer([1, wide_width(radius, count)], np.ones(count))
        return cls(np.vstack([0 * defensive, centres]), np.vstack([defensive, widths]), slots)

    def components(self, places: np.ndarray, count: int) -> np.ndarray:
        """The component of each place among ``count``. Runs of places keep a sequence's order."""
        return np.repeat(np.arange(len(self.slots)), self.slots)[places * SLOTS // count]

    def scores(self, normals: Array, components: np.ndarray) -> Array:
        """The (n, M) standard normal values, moved to their components.

        They are first reflected so that their first column points to the centre. A level set is
        then nearly parallel to the other axes, which suits Sobol' sequences.
        """
        mirrors = self.centres / (np.linalg.norm(self.centres, axis=1, keepdims=True) + 1e-300)
        mirrors[:, 0] += np.copysign(1, mirrors[:, 0])
        mirrors /= np.linalg.norm(mirrors, axis=1, keepdims=True)
        mirror = mirrors[components]
        turned = normals - 2 * np.einsum("ij,ij->i", normals, mirror)[:, None] * mirror
        return self.centres[components] + self.widths[components] * turned

    def ratios(self, scores: Array) -> Array:
        """The (K, n) densities of the components over that of the laws."""
        precisions = self.widths**-2
        logs = (1 - precisions) / 2 @ (scores**2).T + (precisions * self.centres) @ scores.T
        offsets = np.sum(precisions * self.centres**2 / 2 + np.log(self.widths), axis=1)
        return np.exp(np.minimum(logs - offsets[:, None], 300))

    def weights(self, scores: Array) -> Array:
        """The density of the laws over that of the mixture."""
        return np.asarray(SLOTS / (self.slots @ self.ratios(scores)))

    def drawn(self, laws: Sequence[Law], count: int, rng: np.random.Generator) -> Points:
        """Random points, component by component, whose weights sum to about 1."""
        components = self.components(np.arange(count), count)
        scores = self.scores(rng.standard_normal((count, len(laws))), components)
        return points_at(laws, scores, self.weights(scores) / count)


def wide_width(radius: float, count: int) -> float:
    """The width at which a typical point lies as far out as a typical one of an event there."""
    return float(np.sqrt((radius**2 + count - 1) / count))


def fitted(scores: Array, masses: Array, worth: float = 1.0) -> tuple[Array, Array]:
    """The centre and widths of weighted points, each ``worth`` so many independent ones.

    In many variables, noise in either would spoil the weights, so what may be chance is dropped.
    """
    masses = masses / masses.sum()
    noise = SIGNIFICANT**2 * float(masses @ masses) / worth
    centre = masses @ scores
    variances = masses @ (scores - centre) ** 2
    centre *= np.maximum(1 - noise / (centre**2 + 1e-300), 0)
    return centre, np.sqrt(np.where(variances > 1 + np.sqrt(2 * noise), variances, 1))


def points_at(laws: Sequence[Law], scores: Array, weights: Array | None = None) -> Points:
    """Points that belong to no sequence. Their numbers only say that they are not plain."""
    ones = np.ones(len(scores))
    scores = np.clip(scores, -MAX_SCORE, MAX_SCORE)
    return Points(laws, np.full(len(scores), STREAMS), scores, ones if weights is None else weights)
