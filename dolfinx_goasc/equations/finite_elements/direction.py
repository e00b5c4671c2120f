"""The direction of the mesh: split its edges, or raise its degree."""

from dataclasses import replace

from ...estimation.waves import carries
from ...model.degrees import depends_on_degree
from ...spatial.action import has_action
from ...spatial.context import Context
from ..protocols import Aim, Assessment, DiscretisationError
from . import degree, reasons
from .discrete import MESH, MeshDiscrete
from .marking import MeshMarker, edges_at
from .resolution import Change, Marks

POINTLIKE = 1e-9  # the smallest cell over the largest, at which a vertex ends the run
UNMOVED = 0.99  # if a halving leaves this much of its indicator
NOTICEABLE = 0.02  # of the error: well before rounding, at a quarter, would end the run


class MeshDirection:
    """The protocol ``Direction``, for the goal of its context."""

    source = MESH

    def __init__(self, context: Context) -> None:
        self._model = context.model
        self._allows_any_degree = not depends_on_degree(context.model)
        self._chooses_degree = self._allows_any_degree and context.degree is None
        self._marker = MeshMarker()
        # These describe the last assessment, and what was done about it.
        self._is_smooth = False  # whether no vertex dominates the error
        self._was_marked = False

    def assess(
        self, discrete: MeshDiscrete, error: DiscretisationError, allowed: float, whole: float
    ) -> Assessment:
        """Look for hidden features and waves, and for singular vertices."""
        space = discrete.resolution.space
        dominant = self._marker.dominant(discrete.enriched().vertices, error.indicators)
        # Refining elsewhere would only hide the error of such a vertex from the calibration.
        smallest = next((vertex for vertex in dominant if vertex.is_smallest), None)
        # Only a halving shows how the error falls at a dominant vertex.
        self._is_smooth = not dominant
        needs_halving = error.by_order and not self._is_smooth
        is_calibrated = error.is_calibrated and (error.is_settled or not needs_halving)

        obstacle = None
        if dominant and dominant[0].rate > UNMOVED and space.level.background.grading < POINTLIKE:
            obstacle = reasons.unmoved(dominant[0], self._model)
        elif smallest and (error.error >= allowed or not is_calibrated):
            obstacle = reasons.smallest_cells(smallest)

        has_lower_degree = self._allows_any_degree and space.has_lagrange_parts and space.degree > 1
        lower_carries_waves = carries(error.unresolved.wave, space.degree - 1)
        return Assessment(
            is_calibrated=is_calibrated,
            is_blind=discrete.resolution.hides_feature or error.unresolved.hides_wave,
            is_exhausted=smallest is not None,
            offers_lower_order=has_lower_degree and lower_carries_waves and self._is_smooth,
            remedy=self._remedy(discrete, error, allowed, whole),
            lacks=reasons.lacking(error, allowed),
            obstacle=obstacle,
            advice=reasons.singularities(self._model),
        )

    def request(
        self, discrete: MeshDiscrete, error: DiscretisationError, aim: Aim | None
    ) -> Change | Marks | None:
        """The step towards the aim, after ``assess``."""
        self._was_marked = aim is not None
        if aim is None:
            return None
        space = discrete.resolution.space
        enrichment = discrete.enriched()
        # Refining the background does not halve a thin layer across. Refining its own cells does,
        # and flat interfaces stay fitted under that.
        is_fitted = space.level.background is not space.level
        if aim.has_stalled and is_fitted and enrichment.has_flat_interfaces:
            return Change.UNFIT
        may_help = self._is_smooth or error.error > aim.target
        if self._chooses_degree and may_help and degree.pays(space, error, aim.reduction):
            return Change.RAISE_DEGREE
        marks = self._marker(enrichment.vertices, error.indicators, aim.reduction)
        return replace(marks, only_calibrates=error.error <= aim.target)

    def move(self, raised_order: bool) -> None:
        """Forget the dominant vertices, unless the step was one that halved their cells."""
        if raised_order or not self._was_marked:
            self._marker.previous = []
        self._was_marked = False

    def state(self) -> list[list[float]]:
        """The last mesh's dominant vertices."""
        return self._marker.previous

    def restore(self, state: list[list[float]]) -> None:
        """Take up stored ones."""
        self._marker.previous = state

    def _remedy(
        self, discrete: MeshDiscrete, error: DiscretisationError, allowed: float, whole: float
    ) -> Change | Marks | None:
        resolution = discrete.resolution
        if resolution.hides_feature:
            return Change.FINISH_SURVEY
        if error.unresolved.hides_wave:  # a wave gains most from the degree
            highest = degree.HIGHEST[resolution.space.level.dim]
            if self._chooses_degree and resolution.degree + 1 < highest:
                return Change.RAISE_DEGREE
            return Marks(edges_at(discrete.enriched().vertices, error.unresolved.too_coarse))
        # A value that is still near zero allows no error at all, which is no fault of rounding.
        is_noisy = 4 * error.noise > allowed and error.noise > NOTICEABLE * whole
        if is_noisy and has_action(self._model) and not resolution.is_matrix_free:
            return Change.MATRIX_FREE
        return None
