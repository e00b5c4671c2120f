"""Whether the load balances, as it must if the operator has a null space."""

from contextlib import closing

import numpy as np

from ...arrays import Array
from ...assembly.pattern import absolute_product
from ...model.model import Model
from ...parallel import agreement, total
from ...spatial.discretisation import Discretisation
from .discrete import Enrich

DRAWS = 3  # random points that are checked beside the medians
# Of the load's size: a smaller imbalance is none, and a larger one than the second is refused.
# Between them lies what a polygon or interpolated data leave of a load that was meant to balance.
NONE, REFUSED = 1e-6, 1e-3
CHANGES = 10.0  # times its change under enrichment: so much of it may be the discretisation's
ROUNDING = 1e-4  # of |A| |u|: the least size of a load


class Balance:
    """A run checks on its first mesh, and if that leaves the matter open, on its last.

    Attributes:
        warning: What the last check has to say of a slight imbalance.
    """

    def __init__(self, model: Model) -> None:
        self._parameters = model.parameters
        self._is_open = bool(model.nullspace)
        self.warning: str | None = None

    def check(self, forms: Discretisation, enrich: Enrich) -> None:
        """Raise ``ValueError`` for what this mesh shows for sure. Collective over the run."""
        if not self._is_open:
            return
        parameters = self._parameters
        self.warning = None
        points = [parameters.medians, *(parameters.draws(DRAWS, 0) if len(parameters) else ())]
        with agreement(forms.context.layout.world):
            coarse = np.array([_imbalance(forms, y) for y in points])
        shares = np.abs(coarse[:, 0]) / coarse[:, 1]
        worst = np.unravel_index(np.argmax(shares), shares.shape)
        worst, self._is_open = forms.context.layout.world.bcast((worst, shares[worst] > NONE))
        if not self._is_open:
            return
        work, size = coarse[worst[0], :, worst[1]]
        if forms.model.is_refined:
            with closing(enrich(forms, None).rich) as rich, agreement(forms.context.layout.world):
                work, size = _imbalance(rich, points[worst[0]])[:, worst[1]]
        sure = (abs(work) - CHANGES * abs(work - coarse[worst[0], 0, worst[1]])) / size
        where = f" at {parameters.describe(points[worst[0]])}" if len(parameters) else ""
        words = (
            f"The load does not balance{where}: its work on entry {worst[1]} of nullspace is "
            f"{work:.3g}, or {abs(work) / size:.2g} of its size."
        )
        if (sure := forms.context.layout.world.bcast(sure)) > REFUSED:
            raise ValueError(
                f"{words} The problem then has no solution, unless that entry is no null vector. "
                "Balance the sources, the boundary loads and the inflow, or fix the unknown by a "
                "Dirichlet condition."
            )
        if sure > NONE:
            self.warning = f"{words} A multiple of that entry was taken out of the load."


def _imbalance(forms: Discretisation, y: Array) -> Array:
    """The (2, k) work on each of the user's vectors of what no solution balances, and its scale."""
    (system, u) = forms.solved(y)
    null = forms.solvers.null_space()
    space = forms.space
    assert null is not None
    vectors = null.vectors / null.scales[:, None]
    owned = slice(space.owned)
    load = np.abs(space.summed(system.residual(system.boundary)))
    load += ROUNDING * space.summed(absolute_product(system.matrix(), u)) + 1e-300
    sums = [vectors @ system.residual(u), np.abs(vectors[:, owned]) @ load[owned]]
    return np.asarray(total(space.comm, np.array(sums)))
