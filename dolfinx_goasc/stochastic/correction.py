"""What enrichment does to each functional anywhere, from what it does at a few points."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .sizes import Scales, scales_like, spread

APART = 0.2  # of a functional's spread: the least over which a slope and an offset are told apart
FEWEST = 4  # points for that


@dataclass(frozen=True, eq=False)
class Correction:
    """Adds ``offsets + slopes * values`` to each functional.

    Attributes:
        largest: Each functional's largest change at the points.
        misfits: The (n, functionals) leave-one-out misfits there.
    """

    offsets: Array | float = 0.0
    slopes: Array | float = 0.0
    largest: Array | float = 0.0
    misfits: Array | float = 0.0

    @classmethod
    def fitted(cls, values: Array, changes: Array, typical: Array) -> "Correction":
        """For each functional, a multiple, a constant or both: whichever predicts best."""
        parts = map(_line, values.T, changes.T, map(spread, typical.T))
        offsets, slopes, misfits = map(np.array, zip(*parts, strict=True))
        return cls(offsets, slopes, np.abs(changes).max(axis=0), misfits.T)

    def __call__(self, values: Array) -> Array:
        """The corrected (n, functionals) values."""
        return np.asarray(values + self.offsets + self.slopes * values)

    def scales(self, typical: Array) -> Scales:
        """The sizes of corrected values. One that the mesh hides is as large as its change."""
        return scales_like(self(typical), self.largest)


NO_CORRECTION = Correction()


def _line(values: Array, changes: Array, deviation: float) -> tuple[float, float, Array]:
    size = np.abs(values).max() or 1
    columns = np.column_stack([np.ones(len(values)), values / size])
    options = []
    both = len(values) >= FEWEST and values.std() > APART * deviation > 0
    for used in [(0, 1), (1, 0), (1, 1)] if both else [(0, 1), (1, 0)]:
        inverse = np.linalg.pinv(columns * used, 1e-10)
        (offset, slope) = inverse @ changes
        leverage = np.einsum("ij,ji->i", columns, inverse)
        misfits = (changes - columns @ (offset, slope)) / np.maximum(1 - leverage, 0.05)
        if abs(slope) < size:  # a larger one comes from values near zero, and could turn the goal
            options.append((offset, slope / size, misfits if len(values) > 1 else changes))
    return min(options, key=lambda option: np.float32(np.linalg.norm(option[2]) / size))
