"""A ``NonlinearProblem``, as the controller sees it."""

from contextlib import suppress

from ...arrays import STRICT, Array
from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...errors import NewtonError
from ...estimation.enrichment import Enrichment
from ...parallel import agreement
from ...spatial.context import Context
from ...spatial.discretisation import Discretisation
from ..finite_elements.discrete import MeshDiscrete
from ..finite_elements.equation import MeshEquation
from ..finite_elements.meshes import Meshes
from ..finite_elements.resolution import MeshResolution
from ..protocols import Demand
from .branch import Branch
from .discretisation import NonlinearDiscretisation
from .enrichment import NonlinearEnrichment

FINER, FINER_DOFS = 2, 30_000  # refinements, and dofs, within which Newton's method is tried anew
SEED_RTOL = 1e-4  # a seed is only a guess, so any solution that the run has found will do


class NonlinearEquation(MeshEquation):
    """The solution at the centre fixes the run's branch, and seeds that on the next mesh."""

    solver_source = "newton"

    def __init__(self, context: Context, meshes: Meshes) -> None:
        super().__init__(context, meshes)
        self.branch = Branch()

    def discretisation(
        self, context: Context, space: Space, accuracy: Accuracy, is_matrix_free: bool = False
    ) -> Discretisation:
        """The problem on one space."""
        return NonlinearDiscretisation(context, space, accuracy, is_matrix_free, self.branch)

    @staticmethod
    def enrichment(coarse: Discretisation, rich: Discretisation | None) -> Enrichment:
        """The estimate of a discretisation's error."""
        return NonlinearEnrichment(coarse, rich)

    def discretise(self, resolution: MeshResolution, previous: MeshDiscrete) -> MeshDiscrete:
        """Move to the next mesh, where the previous one's solution at the centre is the guess."""
        self._keep_seed(SEED_RTOL)
        return super().discretise(resolution, previous)

    def _enter_first(self, demand: Demand) -> Array:
        """Find the centre's solution. A mesh may be too coarse for one, so finer ones are tried."""
        super()._enter_first(demand)
        self.branch.centre = self.centre
        with self.branch.search(self.context.clock):
            for _ in range(FINER if self.context.model.is_refined else 0):
                space = self.present.resolution.space
                if space.size_global * 2**space.level.dim > FINER_DOFS:
                    break
                with suppress(NewtonError):
                    return self._keep_seed(STRICT)
                self._enter(self.meshes.halved(self.present.resolution))
            return self._keep_seed(STRICT)

    def _before_resuming(self, demand: Demand) -> None:
        """Find the branch again from the user's guess."""
        self._enter_first(demand)

    def _keep_seed(self, rtol: float) -> Array:
        """The centre's solution on the present mesh, which the branch learns."""
        discretisation = self.present.discretisation
        with agreement(self.layout.world):
            u = discretisation.solution(self.centre, rtol)
            if not discretisation.model.is_native:  # which has no other space to seed
                self.branch.learn(discretisation.space, u)
        return u
