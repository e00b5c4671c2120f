"""The solved points on one mesh."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ..sparse_grid.polynomials import Array
from ..spatial.discretisation import Discretisation
from ..spatial.ellipticity import Ellipticity


@dataclass(frozen=True, eq=False)
class Sample:
    """The local primal and dual fields at ``y``, and the goal followed by its functionals."""

    y: Array
    u: Array
    z: Array | None
    outputs: Array

    @property
    def goal(self) -> float:
        """The goal's value."""
        return float(self.outputs[0])


class Samples(dict[Hashable, Sample]):
    """Samples by key. Each is solved once, by one group, and then known to all groups.

    Attributes:
        guesses: Fields from a checkpoint, which stand in for the primal solves at their keys.
        resumed: Whether the present iteration repeats a checkpoint's last one.
    """

    def __init__(
        self, discretisation: Discretisation, ellipticity: Ellipticity, duals: bool
    ) -> None:
        self.discretisation, self._ellipticity, self._duals = discretisation, ellipticity, duals
        self.guesses: dict[Hashable, Array] = {}
        self.resumed = False

    def solve(self, points: Mapping[Hashable, Array] | Mapping[tuple, Array]) -> None:
        """Add the points that are missing. Collective over the run's ranks."""
        missing = [(key, y) for key, y in points.items() if key not in self]
        solved = self.discretisation.context.layout.map(self._sample, missing)
        self.update(zip((key for key, _ in missing), solved, strict=True))

    def outputs(self, keys: Iterable[Hashable]) -> Array:
        """The (keys, 1 + functionals) outputs."""
        return np.array([self[key].outputs for key in keys])

    def _sample(self, item: tuple[Hashable, Array]) -> Sample:
        (key, y), discretisation = item, self.discretisation
        u, z = self.guesses.get(key), None
        if u is None or self._duals:
            self._ellipticity.check(y)
            system = discretisation.system(y)
            u = system.primal() if u is None else u
            z = system.dual(u) if self._duals else None
        functionals = discretisation.functionals(y, u)
        return Sample(y, u, z, np.append(discretisation.goal(y, functionals), functionals))
