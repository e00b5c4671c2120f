"""What enrichment at a few points shows of the discretisation's error, summed over the ranks."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..equations.protocols import PointError, Unresolved
from ..parallel import total

Readings = dict[Hashable, tuple[float, float]]  # by point, the richer goal and the indicators' sum


@dataclass(frozen=True, eq=False)
class Design:
    """Some enriched points by their keys, with positive weights: one way to average."""

    keys: Sequence[Hashable]
    weights: Array

    def mean(self, errors: Mapping[Any, PointError], of: Callable[[PointError], Any]) -> Any:
        """The weighted sum of some quantity of the errors at these points."""
        return self.weights @ np.array([of(errors[key]) for key in self.keys])


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """All that goes into the error bar. Where designs differ, a number is the largest of theirs.

    Attributes:
        sizes: The indicators' mean sum by each design. The first design is the same at each
            resolution, and the last is new to this one.
        readings, weights: Those of each point.
        below: The readings at one order less, where they were taken.
        magnitude, noise, saturation_error: The means of those of ``PointError``.
        layers: What hidden layers may add.
        nonsmooth_share: The share of the indicators that a higher order would not lower.
        indicators, layer_indicators: The means by place, on this rank.
        saturation, unresolved: As in ``DiscretisationError``.

    The rest is what a statistic adds, on what so few points may miss:

    Attributes:
        change, sampling_error: The mean change under enrichment, and about its standard error.
        misfit: What the correction of the statistic misses of the change at these points.
        shift: The mean absolute change of a steep goal, over all of the parameters.
    """

    sizes: list[float]
    readings: Readings
    weights: dict[Hashable, float]
    below: Readings
    magnitude: float
    noise: float
    saturation_error: float
    layers: float
    nonsmooth_share: float
    indicators: Array
    layer_indicators: Array
    saturation: Array
    unresolved: Unresolved

    change: float = 0.0
    sampling_error: float = 0.0
    misfit: float = 0.0
    shift: float = 0.0


def gather_evidence(
    errors: Mapping[Any, PointError], designs: Sequence[Design], comm: MPI.Intracomm
) -> Evidence:
    """The evidence from the errors at the designs' points. Collective over ``comm``."""

    def by_design(of: Callable[[PointError], Any]) -> Array:
        return np.array([design.mean(errors, of) for design in designs])

    weights = {k: w for d in designs for k, w in zip(d.keys, d.weights, strict=True)}
    sums = total(comm, [errors[key].indicators.sum() for key in weights])
    readings = {key: (errors[key].goal, float(s)) for key, s in zip(weights, sums, strict=True)}
    indicators = by_design(lambda error: error.indicators).mean(axis=0)
    layer_indicators = by_design(lambda error: error.unresolved.layers)
    layers = float(max(total(comm, layer_indicators.sum(axis=1))))
    nonsmooth = by_design(lambda error: error.nonsmooth).sum(axis=1).mean()
    nonsmooth, whole = total(comm, [nonsmooth, indicators.sum()])
    if not (layers or whole):  # any marking must still have something to go by
        indicators = designs[0].mean(errors, lambda error: error.energy)
    below = {key: errors[key].below for key in weights}
    sizes = [float(d.weights @ [readings[key][1] for key in d.keys]) for d in designs]
    return Evidence(
        sizes=sizes,
        readings=readings,
        weights=weights,
        below={key: (goal, size) for key, (goal, size) in below.items() if size >= 0},
        # The load may vanish at all points of a design, as at the centre if its median is zero.
        magnitude=max(by_design(lambda error: error.magnitude)),
        noise=max(by_design(lambda error: error.noise)),
        saturation_error=max(total(comm, by_design(lambda error: error.saturation_error))),
        layers=layers,
        nonsmooth_share=nonsmooth / (whole or 1),
        indicators=indicators,
        layer_indicators=layer_indicators.mean(axis=0),
        saturation=errors[designs[0].keys[0]].saturation,
        unresolved=reduce(Unresolved.averaged, (errors[key].unresolved for key in weights)),
    )
