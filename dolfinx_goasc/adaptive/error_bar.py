"""The one function that turns indicators into the discretisation's part of the error bar."""

import numpy as np

from ..equations.protocols import DiscretisationError, Unresolved
from .calibration import Calibration
from .evidence import Evidence

# These two were set to cover the manufactured problems' mesh errors with a margin of 1.3.
SAFETY = 2.5  # on the error that the goal's movement predicts, whose ratio drifts between meshes
FLOOR = 0.15  # of the indicators: where all is smooth, the error of the mean change leads
SETTLED = 1e-9  # indicators this small beside the goal's magnitude are solver noise
NEAR_NOISE = 10.0  # and so are those within this factor of the rounding error
LAYER_SAFETY = 2.0  # on a hidden layer, whose effect is the larger of two terms that may add up
BESIDE_LAYER = 0.02  # of that effect: smaller indicators cannot matter, and need no calibration
ROUNDING = 1000 * float(np.finfo(float).eps)  # of a goal's size, where no enrichment measures it


def error_bar(evidence: Evidence, calibration: Calibration) -> DiscretisationError:
    """The error that is left in a statistic once enrichment has corrected it.

    It is what the history predicts from the indicators, but no less than a floor. The floor
    holds the error that is seen to stay in the richer goal, and how uncertain the correction is.
    Rounding and hidden layers are added, since neither falls with the indicators. So is the part
    of the enrichment that the value's correction has missed.
    """
    size = float(np.max([abs(evidence.change), *evidence.sizes]))
    sampling_error = evidence.sampling_error
    layers = LAYER_SAFETY * evidence.layers
    negligible = NEAR_NOISE * evidence.noise, SETTLED * evidence.magnitude, BESIDE_LAYER * layers
    is_settled = bool(size <= max(negligible))
    ratio, is_calibrated = (1.0, True) if is_settled else calibration.ratio(evidence)
    predicted = SAFETY * ratio * size + sampling_error

    # The history shows the error that stays in the richer goal only once it leads.
    staying = evidence.saturation_error
    # A step in the order says little of a singularity, and nothing shows how strong that is.
    by_order = calibration.raised_order or not calibration.history
    least = max(FLOOR * size, SAFETY * staying if by_order and not is_settled else staying)
    # The mean change is the less certain, the more the indicators differ between the designs.
    uncertain = FLOOR * size + sampling_error + np.ptp(evidence.sizes)
    floor = max(least, min(np.hypot(uncertain, staying), size + sampling_error))

    at_points = max(floor, predicted) + evidence.noise + layers + evidence.misfit
    error = max(at_points, SAFETY * evidence.shift)

    indicators = evidence.indicators
    # A layer's term does not fall until it is resolved, so it is no help in calibrating the rest.
    if is_calibrated:
        indicators = indicators + evidence.layer_indicators
    return DiscretisationError(
        error=float(error),
        least=least + layers,
        layers=layers,
        noise=evidence.noise,
        size=size,
        magnitude=evidence.magnitude,
        sensitivity=evidence.magnitude,
        is_calibrated=is_calibrated,
        is_settled=is_settled,
        by_order=by_order,
        nonsmooth_share=evidence.nonsmooth_share,
        indicators=indicators,
        saturation=evidence.saturation,
        unresolved=evidence.unresolved,
    )


def rounding_alone(noise: float) -> DiscretisationError:
    """The error of an equation that has no directions, and whose statistic has this noise."""
    return DiscretisationError(
        error=noise,
        least=noise,
        layers=0.0,
        noise=noise,
        size=0.0,
        magnitude=0.0,
        sensitivity=0.0,
        is_calibrated=True,
        is_settled=True,
        by_order=False,
        nonsmooth_share=0.0,
        indicators=np.empty(0),
        saturation=np.empty(0),
        unresolved=Unresolved.nothing(0, 0),
    )
