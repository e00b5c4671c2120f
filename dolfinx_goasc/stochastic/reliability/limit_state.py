"""A function of the variables and the functionals whose upper tail is in question."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product

import numpy as np

from ...arrays import Array
from ..sizes import spread


@dataclass(frozen=True, eq=False)
class LimitState:
    """A multiple of one function; or the largest or the least of some ``parts``.

    For an event it is positive where that happens, so "or" is a maximum and "and" a minimum.

    Attributes:
        function: Maps (M, n) variables and (functionals, n) functionals to n values.
        used: The functionals on which it depends, if they are known. A run may have many others.
    """

    function: Callable[[Array, Array], Array] | None = None
    factor: float = 1.0
    parts: Sequence["LimitState"] = ()
    largest: bool = True
    used: Sequence[int] | None = None

    def __call__(self, y: Array, functionals: Array) -> Array:
        """The values at (n, M) points with (n, functionals) values. They may not be finite."""
        if self.function is None:
            values = (part(y, functionals) for part in self.parts)
            return np.asarray(reduce(np.maximum if self.largest else np.minimum, values))
        return self.factor * np.broadcast_to(self.function(y.T, functionals.T), len(y))

    def changes(self, y: Array, functionals: Array, steps: Array) -> Array:
        """Its (2, n, functionals) changes, as each functional falls or rises by its ``steps``."""
        changes = np.zeros((2, *functionals.shape))
        values = self(y, functionals)
        used = range(functionals.shape[1]) if self.used is None else self.used
        moved = functionals.copy()
        for (side, sign), j in product(enumerate((-1, 1)), used):
            moved[:, j] += sign * steps[:, j]
            with np.errstate(invalid="ignore"):
                changes[side, :, j] = np.nan_to_num(self(y, moved) - values, posinf=0, neginf=0)
            moved[:, j] = functionals[:, j]
        return changes

    @property
    def ways(self) -> Sequence["LimitState"]:
        """The parts of which any one can make it large."""
        if self.function is None and self.largest:
            return [way for part in self.parts for way in part.ways]
        return [self]

    def negated(self) -> "LimitState":
        """Minus this one."""
        parts = [part.negated() for part in self.parts]
        return replace(self, factor=-self.factor, parts=parts, largest=not self.largest)

    def normalised(self, y: Array, functionals: Array) -> "LimitState":
        """One of the same sign, whose functions each have a spread of 1 at these points."""
        if self.function is None:
            return replace(self, parts=[part.normalised(y, functionals) for part in self.parts])
        values = np.nan_to_num(self(y, functionals))
        size = spread(values) or max(float(np.abs(values).max()), 1e-100)
        return replace(self, factor=self.factor / size)
