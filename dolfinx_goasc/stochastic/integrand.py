"""All that a rule in the parameters may know of the function that it integrates."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..arrays import Array
from ..sparse_grid.grid import Block


class Integrand(Protocol):
    """A costly function whose values are kept by key. The grid's centre has the key ``()``.

    Its outputs are the goal, and then any smooth functionals from which the goal is computed.
    If it is shared among MPI ranks, all must make the same calls, and all get the same answers.
    """

    def solve(self, points: Mapping[Any, Array]) -> None:
        """Evaluate it at those of the (M,) points whose keys are new."""

    def outputs(self, keys: Iterable[Hashable]) -> Array:
        """The (keys, 1 + functionals) outputs at solved points."""

    def field_shares(self, blocks: Sequence[Block]) -> Sequence[float]:
        """What each solved block adds to a field behind the outputs, as a share of its norm."""


@dataclass(frozen=True)
class Branches:
    """What is known of an integrand's kinks and jumps.

    Attributes:
        rough: Whether it may have any that are not among the ``kinks``.
        switches: Functions whose signs choose its branches. Each maps (M, n) parameters and
            (functionals, n) functionals to n values. The list need not be complete.
        kinks: By variable, the values at which it alone chooses a branch. Its axis is cut there.
    """

    rough: bool = False
    switches: Sequence[Callable[[Array, Array], Array]] = ()
    kinks: Mapping[int, Sequence[float]] = field(default_factory=dict)


class PlainFunction(dict[Hashable, Array]):
    """A NumPy function as an ``Integrand``.

    Args:
        function: Maps (n, M) points to n values, or to (n, 1 + functionals) outputs.
    """

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def solve(self, points: Mapping[Any, Array]) -> None:
        """Evaluate the function at the new points, in one call."""
        if not (keys := [key for key in points if key not in self]):
            return
        outputs = self.evaluated(np.array([points[key] for key in keys]))
        self.update(zip(keys, outputs, strict=True))

    def evaluated(self, y: Array) -> Array:
        """The (n, 1 + functionals) outputs at (n, M) points, which are not kept."""
        outputs = np.asarray(self._function(y), dtype=float).reshape(len(y), -1)
        if (bad := ~np.isfinite(outputs).all(axis=1)).any():
            raise ValueError(f"The function is not finite at {y[bad][0]}.")
        return outputs

    def outputs(self, keys: Iterable[Hashable]) -> Array:
        """The (keys, 1 + functionals) outputs."""
        return np.array([self[key] for key in keys])

    def field_shares(self, blocks: Sequence[Block]) -> Sequence[float]:
        """Zeros, as there is no field."""
        return [0.0] * len(blocks)
