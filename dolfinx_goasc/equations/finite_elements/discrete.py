"""A discretisation and its enrichment, as the controller sees them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...bases.relatives import lowered
from ...elements.nodal_form import NodalForm
from ...elements.space import Space
from ...elements.transfer import transfers
from ...estimation.enrichment import Enrichment
from ...estimation.point_error import PointError
from ...model.forms import Goal
from ...spatial.costs import sample_cost
from ...spatial.discretisation import Discretisation
from ...spatial.ellipticity import Ellipticity
from ...spatial.first_order import FirstOrder, saves_work
from ..protocols import Combination, Output, SolveCost
from .resolution import MeshResolution

MESH = "mesh"  # the source of error that a finer mesh or a higher degree lowers
FIELDS = 2**21  # numbers in the fields of one batch
MICROSECONDS = 150_000  # of one batch, so that a deadline or Ctrl-C is met soon

Enrich = Callable[[Discretisation, Discretisation | None], Enrichment]


class MeshEnrichment:
    """The protocol ``Enrichment``. Its places are the owned vertices of the background mesh."""

    def __init__(self, enrichment: Enrichment) -> None:
        self._enrichment = enrichment
        self.vertices = enrichment.vertices
        self.has_flat_interfaces = enrichment.gaps.are_flat
        self.comm = enrichment.coarse.space.comm
        self.places: Mapping[str, slice] = {MESH: slice(None)}
        self.work: float = enrichment.matrices * enrichment.rich.space.size_global
        self.is_large = enrichment.rich.solvers.choice.keeps_preconditioner

    def estimate(
        self, y: Array, state: Array, outputs: Sequence[Output], rtol: float
    ) -> list[PointError]:
        """The error of each output at a solved point."""
        return self._enrichment(y, state, [self._in_forms(output) for output in outputs], rtol)

    def close(self) -> None:
        """Free the solver."""
        self._enrichment.close()

    def _in_forms(self, output: Output) -> Goal:
        model = self._enrichment.coarse.model
        if isinstance(output, Combination):
            return model.goal.linear(output.factors)
        return model.goals[output.name]


class MeshDiscrete:
    """The protocol ``Discrete``. A state is a local field.

    Args:
        resolution, discretisation: The space, and the problem on it.
        ellipticity: It checks each point before that is solved.
        enrich: Makes the estimator of a discretisation, given the richer one if that exists.
        richer: The discretisation of one degree more, if it exists.
    """

    def __init__(
        self,
        resolution: MeshResolution,
        discretisation: Discretisation,
        ellipticity: Ellipticity,
        enrich: Enrich,
        richer: Discretisation | None = None,
    ) -> None:
        self.resolution = resolution
        self.discretisation = discretisation
        self.ellipticity = ellipticity
        self.is_iterative = discretisation.is_iterative
        self.is_crude = False
        self._enrich = enrich
        self._richer = richer
        self._cost: SolveCost | None = None
        self._enrichment: MeshEnrichment | None = None
        self._nodal: NodalForm | None = None

    def cost(self) -> SolveCost:
        """What a solve takes."""
        if self._cost is None:
            microseconds = sample_cost(self.discretisation, self.ellipticity).microseconds
            batch = min(MICROSECONDS / microseconds, FIELDS / self.resolution.dofs)
            self._cost = SolveCost(microseconds=microseconds, batch=max(int(batch), 1))
        return self._cost

    def solve(self, y: Array, rtol: float) -> tuple[Array, Array]:
        """The (n, local dofs) fields and (n, functionals) values at (n, M) points."""
        return self.discretisation.solutions(np.asarray(y, dtype=float), rtol, self.ellipticity)

    def enriched(self) -> MeshEnrichment:
        """The estimator of its error, which lasts until ``close``."""
        if self._enrichment is None:
            self._enrichment = MeshEnrichment(self._enrich(self.discretisation, self._richer))
        return self._enrichment

    def lower_order(self) -> "MeshDiscrete":
        """The same mesh at one degree less, whose enrichment is this discretisation."""
        here = self.discretisation
        space = Space(here.space.level, lowered(here.space.dolfinx.ufl_element()))
        resolution = replace(self.resolution, space=space)
        lower = here.on(space, here.accuracy)
        is_sure = space.is_lagrange and not here.model.is_nonlinear
        kind = MeshDiscrete if is_sure else _Interpolated
        return kind(resolution, lower, self.ellipticity, self._enrich, richer=here)

    def functionals(self, y: Array, state: Array) -> Array:
        """The functionals of a field."""
        return self.discretisation.functionals(y, state)

    def approximation(self, centre: Array, rtol: float) -> FirstOrder | None:
        """The first-order estimate around this point, if that saves work."""
        if not saves_work(self.discretisation):
            return None
        return FirstOrder(self.discretisation, centre, rtol)

    def sketch(self, state: Array) -> Array:
        """A few numbers that have about the field's norm."""
        return self.resolution.space.sketch(state)

    def shown(self, states: Array) -> Array:
        """The fields as values at nodes, after ``shown_size``."""
        assert self._nodal is not None
        return states if self._nodal.is_same else np.array([self._nodal(u) for u in states])

    def shown_size(self) -> int:
        """The number of local values at nodes."""
        if self._nodal is None:
            self._nodal = NodalForm(self.resolution.space)
        return self._nodal.space.size

    def close(self) -> None:
        """Free the solvers, and let go of the richer space."""
        if self._enrichment is not None and self._richer is None:
            self._enrichment.close()
        self._enrichment = None
        self._nodal = None
        self.discretisation.close()


class _Interpolated(MeshDiscrete):
    """A lower degree whose fields are interpolants, as its own equation may have no solution.

    A mixed element may be unstable there, and Newton's method may fail on one that locks.
    """

    def solve(self, y: Array, rtol: float) -> tuple[Array, Array]:
        """Those of the richer solutions, and their functionals."""
        assert self._richer is not None
        forms = self.discretisation
        _, restrict = transfers(forms.space, self._richer.space, None)
        fields = np.array([restrict(self._richer.solution(point, rtol)) for point in y])
        for point, field in zip(y, fields, strict=True):
            field[forms.constraints.fixed] = forms.constraints(point)[forms.constraints.fixed]
        return fields, np.array(list(map(forms.functionals, y, fields)))
