"""What enrichment does to each functional anywhere, from what it does at a few points."""

from dataclasses import dataclass

import numpy as np

from ..sparse_grid.polynomials import Array

APART = 0.2  # of a functional's spread: the least over which a slope and an offset are told apart
FEWEST = 4  # points for that


@dataclass(frozen=True, eq=False)
class Correction:
    """Adds ``offsets + slopes * values`` to each functional.

    Attributes:
        misfits: The (n, functionals) leave-one-out misfits at the points.
    """

    offsets: Array
    slopes: Array
    misfits: Array

    @classmethod
    def fitted(cls, values: Array, changes: Array, spreads: Array) -> "Correction":
        """For each functional, a multiple, a constant or both: whichever predicts best."""
        parts = map(_line, values.T, changes.T, spreads)
        offsets, slopes, misfits = map(np.array, zip(*parts, strict=True))
        return cls(offsets, slopes, misfits.T)

    def __call__(self, values: Array) -> Array:
        """The corrected (n, functionals) values."""
        return np.asarray(values + self.offsets + self.slopes * values)


def _line(values: Array, changes: Array, spread: float) -> tuple[float, float, Array]:
    size = np.abs(values).max() or 1
    columns, options = np.column_stack([np.ones(len(values)), values / size]), []
    both = len(values) >= FEWEST and values.std() > APART * spread > 0
    for used in [(0, 1), (1, 0)] + [(1, 1)] * bool(both):
        inverse = np.linalg.pinv(columns * used, 1e-10)
        (offset, slope), leverage = inverse @ changes, np.einsum("ij,ji->i", columns, inverse)
        misfits = (changes - columns @ (offset, slope)) / np.maximum(1 - leverage, 0.05)
        if abs(slope) < size:  # a larger one comes from values near zero, and could turn the goal
            options.append((offset, slope / size, misfits if len(values) > 1 else changes))
    return min(options, key=lambda option: np.float32(np.linalg.norm(option[2]) / size))
