"""The search for resonances: peaks that no formula shows, and that may lie far out in a tail.

They depend on the variables through the operator's wavenumber. So the goal is solved along the line
of normal scores on which that changes fastest, and each peak there is resolved by bisection. A weak
one makes no peak among the first points. But the functionals are rational in the squared
wavenumber, so a rational fit to those points has a pole there.
"""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from ..arrays import Array
from ..sparse_grid.laws import Law
from .integrand import Integrand
from .outline import Features
from .sampling.strata import Signals
from .sequences import Points

REACH = 6.0  # a law's range ends at this score, a tail of 1e-9
STEP = 0.75  # in scores, at most; resonances that lie closer than twice this can hide each other
HALVINGS = 8  # which resolve a width of 0.003 deviations, and keep away from an undamped pole
MOST_PEAKS = 6  # those nearest to the centre are resolved, at up to 16 solves each
ASIDE = 0.5  # the score of the other variables, since a load may vanish at their medians
RESOLVED = 0.7  # of a peak's height, at both its neighbours
PROMINENT = 1.05  # times its lower neighbour: a smaller peak may be rounding
CORRECTIONS = 4  # of a move along the line, since the wavenumber's level sets are curved
FLANK = 3.0 ** np.arange(1, 5)  # half-widths from a pole: without these its band is far too wide
FIT = 1e-10  # the rational fit's relative misfit, which is about the solves' rounding
BAND = 0.05  # of its rise: where a resonance ends. A Lorentzian has 86% of its mass within.


@dataclass(frozen=True, eq=False)
class Scan:
    """The goal along the line.

    Attributes:
        wavenumber: The feature that the line follows.
        points: In order, with the weights of the trapezoidal rule under the normal density.
        goals, heights: The goal there, and the size of the functionals.
        bands: For each peak, the least and the largest wavenumber of its resonance.
        direction: The line's (M,) unit vector.
        poles: The complex wavenumbers of the narrow resonances that a rational fit shows.
    """

    wavenumber: Features
    points: Points
    goals: Array
    heights: Array
    bands: list[tuple[float, float]]
    direction: Array
    poles: np.ndarray

    def moved_onto(self, band: int, scores: Array) -> Array:
        """The (n, M) scores, moved along the line to lie in a band as densely as the scan does."""
        numbers = self.wavenumber.function(self.points.y.T)[0]
        distances = self.points.scores @ self.direction
        order = np.argsort(numbers)
        inside = distances[self.in_bands(self.points.y)[band]]
        targets = np.interp(np.linspace(0, 1, len(scores)), np.linspace(0, 1, len(inside)), inside)
        scores = scores + np.outer(targets - scores @ self.direction, self.direction)
        for _ in range(CORRECTIONS):
            points = Points(self.points.laws, np.arange(len(scores)), scores, np.ones(len(scores)))
            reached = self.wavenumber.function(points.y.T)[0]
            gaps = targets - np.interp(reached, numbers[order], distances[order])
            scores = np.clip(scores + np.outer(gaps, self.direction), -REACH, REACH)
        return scores

    def in_bands(self, y: Array) -> np.ndarray:
        """The (bands, n) flags of the (n, M) points that lie on each resonance."""
        numbers = self.wavenumber.function(y.T)
        ends = np.reshape(self.bands, (-1, 2))
        return np.asarray((ends[:, :1] <= numbers) & (numbers <= ends[:, 1:]))

    def signals(self) -> Signals:
        """Those of lying on each resonance. They spread all variables, as the goal's does."""
        variables = tuple(range(len(self.points.laws)))
        return Signals(variables, lambda points: self.in_bands(points.y).astype(float))

    def line_shapes(self) -> Features:
        """Both parts of the response at each pole, in which a signed functional is simple too."""

        def shapes(y: Array) -> Array:
            poles = self.poles[:, None]
            responses = poles.imag / (self.wavenumber.function(y) - poles)
            return np.vstack([responses.imag, responses.real])

        return Features(self.wavenumber.variables, shapes)

    def response_curve(self) -> Features:
        """The height as a function of the wavenumber, in which the functionals are simple.

        Its reciprocal is interpolated, since near a resonance that of an energy is a quadratic.
        """
        numbers, rows = np.unique(self.wavenumber.function(self.points.y.T), return_index=True)
        reciprocals = 1 / self.heights[rows]
        spline = interpolate.CubicSpline(numbers, reciprocals)
        least = np.minimum(reciprocals[:-1], reciprocals[1:]) / 2  # a spline may overshoot

        def curve(y: Array) -> Array:
            inside = np.clip(self.wavenumber.function(y), numbers[0], numbers[-1])
            gaps = np.searchsorted(numbers[1:-1], inside)
            return np.asarray(1 / np.maximum(spline(inside), least[gaps]))

        return Features(self.wavenumber.variables, curve)


def scan(laws: list[Law], wavenumber: Features, integrand: Integrand) -> Scan:
    """Solve along the line, and close in on each peak of the functionals."""
    direction = _steepest(laws, wavenumber)
    base = ASIDE * np.random.default_rng(0).choice([-1.0, 1.0], len(laws))
    base[list(wavenumber.variables)] = 0

    def points_at(distances: Array) -> Points:
        scores = base + np.outer(distances, direction)
        return Points(laws, np.arange(len(scores)), scores, np.ones(len(scores)))

    def outputs(points: Points) -> Array:
        keys = list(map(key, points.y))
        integrand.solve(dict(zip(keys, points.y, strict=True)))
        return integrand.outputs(keys)

    distances = np.arange(-REACH, REACH + STEP / 2, STEP)
    first = points_at(distances)
    numbers = wavenumber.function(first.y.T)[0]
    poles = _narrow_poles(numbers, outputs(first))
    distances = np.union1d(distances, _around(poles, numbers, distances))
    for halving in range(HALVINGS + 1):
        heights = _heights(values := outputs(points_at(distances)))
        peaks = sorted(_peaks(heights), key=np.abs(distances).__getitem__)[:MOST_PEAKS]
        steep = [(k, j) for k in peaks for j in (k - 1, k + 1) if 0 <= j < len(heights)]
        steep = [(k, j) for k, j in steep if heights[j] < RESOLVED * heights[k]]
        if not steep or halving == HALVINGS:
            break
        distances = np.union1d(distances, [(distances[k] + distances[j]) / 2 for k, j in steep])
    points = points_at(distances)
    numbers = wavenumber.function(points.y.T)[0]
    cells = np.diff([distances[0], *(distances[:-1] + distances[1:]) / 2, distances[-1]])
    weights = cells * np.exp(-(distances**2) / 2) / np.sqrt(2 * np.pi)
    bands = [_band(numbers, heights, k) for k in peaks]
    return Scan(
        wavenumber=wavenumber,
        points=points.weighted(weights),
        goals=values[:, 0],
        heights=heights,
        direction=direction,
        poles=poles,
        bands=[(low, high) for low, high in bands if low < high],
    )


def key(y: Array) -> Hashable:
    """That of an (M,) point of a scan."""
    return "scan", y.tobytes()


def _steepest(laws: list[Law], wavenumber: Features) -> Array:
    """The (M,) unit vector of scores along which the wavenumber grows fastest."""
    count = len(wavenumber.variables)
    steps = np.zeros((2 * count, len(laws)))
    steps[:, wavenumber.variables] = np.vstack([np.eye(count), -np.eye(count)])
    ends = Points(laws, np.arange(len(steps)), steps, np.ones(len(steps)))
    slopes = np.nan_to_num(wavenumber.function(ends.y.T)[0]) @ steps
    return np.asarray(slopes / (np.linalg.norm(slopes) or 1))


def _narrow_poles(numbers: Array, outputs: Array) -> np.ndarray:
    """The complex poles of a rational fit in the wavenumber that are narrower than its steps."""
    numbers, rows = np.unique(numbers, return_index=True)
    functionals = outputs[rows, 1:] if outputs.shape[1] > 1 else outputs[rows]
    # Any sum of the functionals has all their poles, unless its weights happen to cancel one.
    weights = np.random.default_rng(0).uniform(1, 2, functionals.shape[1])
    values = functionals @ (weights / (np.abs(functionals).mean(axis=0) + 1e-100))
    if len(numbers) < 4 or not np.isfinite(values).all():
        return np.empty(0, dtype=complex)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a poor fit only costs a few solves
        poles = interpolate.AAA(numbers, values, rtol=FIT, max_terms=len(numbers) // 2).poles()
    poles = poles[(numbers[0] < poles.real) & (poles.real < numbers[-1]) & (poles.imag >= 0)]
    steps = np.diff(numbers)[np.searchsorted(numbers, poles.real) - 1]
    widths = np.maximum(poles.imag, steps / 2**HALVINGS)
    return np.asarray((poles.real + 1j * widths)[widths < steps])


def _around(poles: np.ndarray, numbers: Array, distances: Array) -> Array:
    """Distances on and beside each pole, from those at which the wavenumber has these values."""
    order = np.argsort(numbers)
    places = poles.real[:, None] + poles.imag[:, None] * [0, *FLANK, *-FLANK]
    by_pole = np.interp(places, numbers[order], distances[order])
    near = by_pole[np.abs(by_pole - by_pole[:, :1]) < STEP]
    # Bisection could reach these too, so an undamped pole is met no more closely than by that.
    finest = STEP / 2**HALVINGS
    return np.asarray(finest * np.round(near / finest))


def _heights(outputs: Array) -> Array:
    """The size of the functionals at each point, each of them beside its usual size."""
    sizes = np.abs(outputs[:, 1:] if outputs.shape[1] > 1 else outputs) + 1e-100
    return np.asarray(np.sum(sizes / np.exp(np.log(sizes).mean(axis=0)), axis=1))


def _peaks(heights: Array) -> list[int]:
    """The inner points that are higher than both their neighbours."""
    left = heights[:-2]
    middle = heights[1:-1]
    right = heights[2:]
    is_peak = (middle > left) & (middle >= right) & (middle > PROMINENT * np.minimum(left, right))
    return [int(k) + 1 for k in np.flatnonzero(is_peak)]


def _band(numbers: Array, heights: Array, peak: int) -> tuple[float, float]:
    """The wavenumbers between which a peak stands out from its background."""

    def ends(level: float) -> list[int]:
        """Where the heights first fall below the level, or stop falling."""
        rows = []
        for step in (-1, 1):
            k = peak + step
            while 0 < k < len(heights) - 1 and level < heights[k] > heights[k + step]:
                k += step
            rows.append(k)
        return rows

    background = heights[ends(0.0)].max()
    low, high = np.sort(numbers[ends(background + BAND * (heights[peak] - background))])
    return float(low), float(high)
