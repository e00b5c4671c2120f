"""The fit of the functionals for a tail: polynomials, or networks where these do not follow."""

import numpy as np

from ...sparse_grid.polynomials import Array
from ..control import MOST_FEATURES, Control
from ..sampling import prediction_cost
from ..sequences import Points
from .committee import MEMBERS, Committee, Scaling
from .mixture import points_at
from .training import Training

POOR = 0.02  # of a functional's spread: below this misfit, the checks cost less than the networks
LEAST_POINTS = 100  # for networks, which have about as many coefficients in two variables
MOST_VARIABLES = 32  # a step of their fit costs as the square of this
HANDICAP = 2.0  # on a polynomial's misfit, which is flattered by the choice of its terms
COMMITTEE_COST = 1.0  # measured microseconds of a prediction


class Predictor:
    """A fit to the training's points, whose misfits count with some weights.

    Attributes:
        misfits: The (points, functionals) misfits, each of a fit that left its point out.
        cost: Roughly the microseconds of a prediction.
    """

    def __init__(self, training: Training, weights: Array) -> None:
        points, values = points_at(training.laws, training.scores, weights), training.values
        self._features = training.outline.inputs[:MOST_FEATURES]
        self._polynomials = Control(training.variables, self._features, points, values)
        self._committees: dict[int, Committee] = {}
        self.misfits = self._polynomials.misfits.copy()
        scaling = Scaling.of(values.T, training.plain)

        def errors(misfits: Array, power: int) -> Array:
            scaled = np.abs(scaling(values.T) - scaling((values - misfits).T))
            return np.average(scaled**power, axis=1, weights=weights**power) ** (1 / power)

        # A few large misfits call for networks. They do not decide, as a jump always leaves some.
        is_poor, mean_errors = errors(self.misfits, 2) > POOR, errors(self.misfits, 1)
        if len(points) >= LEAST_POINTS and len(training.laws) <= MOST_VARIABLES:
            for j in np.flatnonzero(is_poor).tolist():
                # A network is local, so a sharp focus on the level only makes it stray elsewhere.
                inputs, focus = self._inputs(points), np.sqrt(weights)
                committee = Committee(inputs, values[:, j], focus, training.plain)
                if errors(committee.misfits[:, None], 1)[j] < HANDICAP * mean_errors[j]:
                    self._committees[j] = committee
                    self.misfits[:, j] = committee.misfits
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
        """Half the (n, functionals) ranges of the networks' predictions; 0 for a polynomial."""
        halves = np.zeros((len(points), self.misfits.shape[1]))
        for j, committee in self._committees.items():
            halves[:, j] = np.ptp(committee.votes(self._inputs(points)), axis=0) / 2
        return halves

    def _inputs(self, points: Points) -> Array:
        y = points.y.T
        return np.vstack([y, *(features.function(y) for features in self._features)])
