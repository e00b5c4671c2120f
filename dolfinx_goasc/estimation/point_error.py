"""What a richer discretisation does to one goal at one point of the parameters.

The error is shared among *places*: the owned vertices of a mesh, or the steps in time. Each array
here has one entry for each of this rank's places.
"""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, order=True, kw_only=True)
class Wave:
    """The least resolved wave. Of two, the greater is the less resolved.

    Attributes:
        phase: Its radians across a cell; 0 if there is no wave.
        length: Its wavelength.
    """

    phase: float = 0.0
    length: float = np.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class Unresolved:
    """The waves and layers that the coarser and the richer discretisation both miss.

    Attributes:
        wave: The least resolved wave.
        hides_wave: Whether the discretisation cannot carry that, so that no estimate holds.
        too_coarse: Flags on the places where it cannot.
        layers: What the layers that are too thin may add to the goal, by place.
        width: The width of the layer that adds most; infinite if there is none.
        functionals: What they may add to each functional, if the goal is not linear in those.
    """

    wave: Wave
    hides_wave: bool
    too_coarse: np.ndarray
    layers: Array
    width: float
    functionals: Array

    @classmethod
    def nothing(cls, places: int, functionals: int) -> "Unresolved":
        """The record of a discretisation that resolves all."""
        return cls(
            wave=Wave(),
            hides_wave=False,
            too_coarse=np.zeros(places, dtype=bool),
            layers=np.zeros(places),
            width=np.inf,
            functionals=np.zeros(functionals),
        )

    def averaged(self, other: "Unresolved") -> "Unresolved":
        """The waves of both, and the mean of their layers."""
        return Unresolved(
            wave=max(self.wave, other.wave),
            hides_wave=self.hides_wave or other.hides_wave,
            too_coarse=self.too_coarse | other.too_coarse,
            layers=(self.layers + other.layers) / 2,
            width=min(self.width, other.width),
            functionals=(self.functionals + other.functionals) / 2,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PointError:
    """A dual-weighted estimate of the error at one point.

    Attributes:
        functionals, goal: The richer values.
        change: The richer goal less the coarser one.
        shares: Each place's signed share in the part of that which the linearisation explains.
        remainder: The part that it does not explain.
        quadrature: The part of the shares that is due to finer quadrature rules.
        nonsmooth: Each place's share in the errors that a higher order does not show.
        energy: Each place's share in the energy of the change in the solution, or in that of a
            stabilisation. They sum to one.
        saturation: At each place, the error that stays in the richer goal, over its share. It is
            near zero where the solution and the dual are smooth.
        least_saturation: A floor on that, where a smooth part may mask a singular one.
        magnitude: The size of the goal if nothing in it cancelled.
        noise: What rounding alone can do to the goal.
        algebraic_error: What an iteration that stopped early may have done to it.
        unresolved: The waves and layers that neither discretisation shows.
        below: The richer goal and the indicators' sum at one order less; NaN if not measured.
    """

    functionals: Array
    goal: float
    change: float
    shares: Array
    remainder: float
    quadrature: Array
    nonsmooth: Array
    energy: Array
    saturation: Array
    least_saturation: Array
    magnitude: float
    noise: float
    algebraic_error: float
    unresolved: Unresolved
    below: Array = field(default_factory=lambda: np.full(2, np.nan))

    @classmethod
    def smooth(cls, *, functionals: Array, goal: float, shares: Array, noise: float) -> Self:
        """The estimate for a smooth solution on one rank, whose shares add up to the change."""
        zeros = np.zeros(len(shares))
        return cls(
            functionals=functionals,
            goal=goal,
            change=float(shares.sum()),
            shares=shares,
            remainder=0.0,
            quadrature=zeros,
            nonsmooth=zeros,
            energy=np.full(len(shares), 1 / len(shares)),
            saturation=zeros,
            least_saturation=zeros,
            magnitude=abs(goal),
            noise=noise,
            algebraic_error=0.0,
            unresolved=Unresolved.nothing(len(shares), len(functionals)),
        )

    @property
    def indicators(self) -> Array:
        """Each place's error. The remainder, as of a jump, is put where the solution changes."""
        return np.abs(self.shares) + self.nonsmooth + abs(self.remainder) * self.energy

    @property
    def with_layers(self) -> Array:
        """The richer functionals, moved by what hidden layers may add to them."""
        return self.functionals + self.unresolved.functionals

    @property
    def saturation_error(self) -> float:
        """This rank's part of the error that is seen to stay in the richer goal."""
        unexplained = self.nonsmooth.sum() + abs(self.remainder) * self.energy.sum()
        # On data that it does not resolve, a finer rule may remove little of the error.
        saturation = np.maximum(self.saturation, self.least_saturation)
        seen = np.maximum(np.abs(self.shares) * saturation, np.abs(self.quadrature))
        return float(seen.sum() + unexplained)

    def averaged(self, other: "PointError") -> "PointError":
        """The mean of two estimates, in which shares of opposite sign cancel."""
        names = [entry.name for entry in fields(self) if entry.name != "unresolved"]
        means = {name: (getattr(self, name) + getattr(other, name)) / 2 for name in names}
        return PointError(unresolved=self.unresolved.averaged(other.unresolved), **means)
