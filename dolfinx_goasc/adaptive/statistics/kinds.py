"""Which estimator serves which statistic."""

from ...stochastic.statistic import MEAN, PROBABILITY, QUANTILE, STD, TAIL_MEAN, VARIANCE
from .estimator import Estimator
from .mean import MeanEstimator
from .spread import SpreadEstimator
from .tail import TailEstimator

ESTIMATORS: dict[str, type[Estimator]] = {
    MEAN: MeanEstimator,
    VARIANCE: SpreadEstimator,
    STD: SpreadEstimator,
    PROBABILITY: TailEstimator,
    QUANTILE: TailEstimator,
    TAIL_MEAN: TailEstimator,
}
