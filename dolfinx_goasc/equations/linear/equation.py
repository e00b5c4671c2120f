"""A ``Problem``, as the controller sees it."""

from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...estimation.enrichment import Enrichment
from ...spatial.context import Context
from ...spatial.discretisation import Discretisation
from ..finite_elements.equation import MeshEquation
from .discretisation import LinearDiscretisation
from .enrichment import LinearEnrichment


class LinearEquation(MeshEquation):
    """One linear system gives the solution at a point."""

    def discretisation(
        self, context: Context, space: Space, accuracy: Accuracy, is_matrix_free: bool = False
    ) -> Discretisation:
        """The problem on one space."""
        return LinearDiscretisation(context, space, accuracy, is_matrix_free)

    @staticmethod
    def enrichment(coarse: Discretisation, rich: Discretisation | None) -> Enrichment:
        """The estimate of a discretisation's error."""
        return LinearEnrichment(coarse, rich)
