"""The primal and dual solutions at the collocation points of one mesh."""

from collections.abc import Hashable
from dataclasses import dataclass

from ..adaptive.store.workers import Workers
from ..arrays import Array
from ..sparse_grid.grid import SparseGrid
from ..spatial.discretisation import Discretisation
from ..spatial.ellipticity import Ellipticity


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """A point, the local primal and dual fields there, and the goal's value."""

    y: Array
    u: Array
    z: Array
    goal: float


class PrimalDual(dict[Hashable, Sample]):
    """The samples by their points' keys. One group solves a point, and sends it to all.

    Attributes:
        stored: Fields from a checkpoint, which stand in for the primal solves at their keys.
    """

    def __init__(
        self, discretisation: Discretisation, ellipticity: Ellipticity, workers: Workers
    ) -> None:
        self.discretisation = discretisation
        self.workers = workers
        self.stored: dict[Hashable, Array] = {}
        self._ellipticity = ellipticity

    def solve(self, grid: SparseGrid) -> None:
        """Add the missing points of a grid. Collective over the run's ranks."""
        points = zip(grid.keys, grid.points, strict=True)
        missing = {key: y for key, y in points if key not in self}
        samples = self.workers.map(self._solve_one, list(missing.items()))
        self.update(zip(missing, samples, strict=True))
        self.workers.solves += len(missing)

    def _solve_one(self, item: tuple[Hashable, Array]) -> Sample:
        key, y = item
        discretisation = self.discretisation
        self._ellipticity.check(y)
        system = discretisation.system(y)
        u = self.stored[key] if key in self.stored else system.primal()
        z = system.dual(u)
        return Sample(y=y, u=u, z=z, goal=discretisation.goal(y, discretisation.functionals(y, u)))
