"""The fit of the functionals for a tail: polynomials, or networks where these do not follow.

A polynomial's misfit spreads from a kink into the bulk. Ruling out failure there by solves alone
leaves a bar of about 10 over their number, however small the probability is. So networks compete.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ..sampling.control import MOST_FEATURES, Control
from ..sampling.sampler import prediction_cost
from ..sequences import Points
from .committee import MEMBERS, Committee, Scaling
from .mixture import points_at
from .training import Training

POOR = 0.02  # of a functional's spread: below this misfit, the checks cost less than the networks
LEAST_POINTS = 100  # for networks, which have about as many coefficients in two variables
MOST_VARIABLES = 32  # a step of their fit costs as the square of this
COMMITTEE_COST = 1.0  # measured microseconds of a prediction


class Predictor:
    """A fit to the training's points, whose misfits count with some weights.

    Attributes:
        used: The functionals that are worth networks: those of the limit state, or all.
        misfits: The (points, functionals) misfits, each of a fit that left its point out.
        cost: Roughly the microseconds of a prediction.
    """

    def __init__(self, training: Training, weights: Array, used: Sequence[int] | None) -> None:
        points = points_at(training.laws, training.scores, weights)
        values = training.values
        self._features = training.inputs[:MOST_FEATURES]
        self._polynomials = Control(
            training.variables, self._features, points, values, resonates=training.scan is not None
        )
        self._committees: dict[int, Committee] = {}
        self.misfits = self._polynomials.misfits.copy()
        self.used = list(range(values.shape[1]) if used is None else used)
        if len(points) >= LEAST_POINTS and len(training.laws) <= MOST_VARIABLES:
            for j in self.used:
                self._try_networks(training, points, j)
        self.cost = prediction_cost([self._polynomials], len(training.laws))
        self.cost += COMMITTEE_COST * len(self._committees)

    @property
    def has_networks(self) -> bool:
        """Whether any functional is fitted by them."""
        return bool(self._committees)

    def __call__(self, points: Points) -> Array:
        """The (n, functionals) predictions."""
        count = self.misfits.shape[1]
        is_needed = len(self._committees) < count
        values = self._polynomials(points) if is_needed else np.empty((len(points), count))
        for j, committee in self._committees.items():
            votes = committee.votes(self._inputs(points))
            values[:, j] = (votes[(MEMBERS - 1) // 2] + votes[MEMBERS // 2]) / 2
        return values

    def disagreement(self, points: Points) -> Array:
        """The (n, functionals) ranges of the networks' predictions; 0 for a polynomial.

        All networks but one have seen any given point, so a lone dissenter is left out.
        """
        ranges = np.zeros((len(points), self.misfits.shape[1]))
        for j, committee in self._committees.items():
            votes = committee.votes(self._inputs(points))
            ranges[:, j] = np.minimum(votes[-2] - votes[0], votes[-1] - votes[1])
        return ranges

    def _try_networks(self, training: Training, points: Points, j: int) -> None:
        """Fit one functional by networks, if its polynomial is poor and they do better."""
        values = training.values[:, j]
        weights = points.weights
        scaling = Scaling.of(values[None], training.plain)

        def errors(misfits: Array) -> Array:
            return np.asarray(np.abs(scaling(values) - scaling(values - misfits))[0])

        # A few large misfits call for networks. They do not decide, as a jump always leaves some.
        before = errors(self.misfits[:, j])
        if np.average(before**2, weights=weights**2) <= POOR**2:
            return
        # A network is local, so a sharp focus on the level only makes it stray elsewhere.
        committee = Committee(self._inputs(points), values, np.sqrt(weights), training.plain)
        if weights @ errors(committee.misfits) < weights @ before:
            self._committees[j] = committee
            self.misfits[:, j] = committee.misfits

    def _inputs(self, points: Points) -> Array:
        y = points.y.T
        return np.vstack([y, *(features.function(y) for features in self._features)])
