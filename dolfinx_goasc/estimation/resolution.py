"""What a mesh does not resolve of the operator's waves and layers, at its vertices."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..elements.space import Space
from ..expressions import graph
from ..model.forms import Goal, outer
from ..parallel import total
from .density import Fields
from .layers import Layers
from .lengths import Lengths
from .localisation import Localisation
from .point_error import Unresolved
from .waves import Waves, carries


class ResolutionCheck:
    """Construction and calls are collective over the mesh's ranks.

    Args:
        space: The space whose error is sought.
        richer: That of the richer fields, on the same mesh.
        local: It shares values among the vertices.
    """

    def __init__(self, space: Space, richer: Space, local: Localisation) -> None:
        self._degree = space.degree
        self._local = local
        self._lengths = Lengths(space.level)
        self._waves = Waves(richer, self._lengths, space.degree)
        self._layers = Layers(richer, local.linear, self._lengths, space.degree)
        functionals = len(space.level.model.goal.functionals)
        self._nothing = Unresolved.nothing(local.vertices.owned, functionals)

    def __call__(
        self, goal: Goal, values: Array, fields: Fields, step: Array, dual: Callable[[int], Array]
    ) -> Unresolved:
        """What the richer solution misses.

        Args:
            goal: The goal whose error is sought.
            values: The richer values of the functionals.
            fields: The richer fields.
            step: From the coarser solution to the richer one.
            dual: Solves for the dual field of one functional.
        """
        if not self._lengths.blocks:
            return self._nothing
        comm = self._local.linear.comm
        errors, widths = self._layers(fields, step)
        shifts = np.zeros(len(values))
        if _is_nonlinear(goal) and total(comm, np.isfinite(widths).any(), MPI.MAX):
            # Its slopes say nothing of a step or a minimum that a layer may carry it across.
            errors = np.zeros(len(errors))
            for j in (node.value for node in graph.walk([goal.outer]) if node.op == "integral"):
                unit = (np.arange(len(values)) == j).astype(float)
                alone, _ = self._layers(replace(fields, z=dual(j), slopes=unit), step)
                shifts[j] = total(comm, alone.sum())
                if shifts[j]:
                    errors += alone / shifts[j] * _moved(goal, fields.y, values, shifts[j] * unit)
        too_coarse, wave = self._waves.unresolved(fields.state)
        largest = total(comm, errors.max(initial=0), MPI.MAX)
        return Unresolved(
            wave=wave,
            hides_wave=not carries(wave, self._degree),
            too_coarse=self._at_vertices(too_coarse.astype(float)) > 0,
            layers=self._at_vertices(errors),
            width=float(total(comm, widths[errors == largest].min(initial=np.inf), MPI.MIN)),
            functionals=shifts,
        )

    def wave_errors(self, fields: Fields) -> Array:
        """At each owned vertex, the error that waves leave in the richer goal."""
        if not self._lengths.blocks:
            return self._nothing.layers
        return self._at_vertices(self._waves.remainder(fields))

    def _at_vertices(self, by_cell: Array) -> Array:
        """Values on the owned cells, shared equally among their vertices."""
        return self._local.at_vertices(self._local.of_cells(by_cell))


def _is_nonlinear(goal: Goal) -> bool:
    """Whether a goal is not linear in its functionals."""
    return any(node.depends & graph.U for node in (*goal.slopes, *goal.outer.switches))


def _moved(goal: Goal, y: Array, values: Array, shift: Array) -> float:
    """The larger change of a goal if its functionals move by this shift, or by the opposite."""
    here, ahead, behind = (outer(goal.outer, y, values + sign * shift) for sign in (0, 1, -1))
    return float(np.nan_to_num(np.fmax(abs(ahead - here), abs(behind - here))))
