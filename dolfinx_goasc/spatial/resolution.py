"""What a mesh does not resolve of the operator's waves and layers, at its vertices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..elements.space import Space
from ..expressions import graph
from ..model.forms import Goal
from ..parallel import total
from ..sparse_grid.polynomials import Array
from .background import ToBackground
from .density import Fields
from .discretisation import outer
from .layers import Layers
from .lengths import Lengths
from .waves import Wave, Waves


@dataclass(frozen=True, eq=False, kw_only=True)
class Unresolved:
    """What enrichment cannot see at one point. Arrays run over the background's owned vertices.

    Attributes:
        wave: The least resolved wave.
        too_coarse: Flags on the vertices whose cells do not carry a wave.
        layers: What the layers that are too thin for their cells may add to the goal.
        width: The width of the layer that adds most; infinite if there is none.
        functionals: What they may add to each functional, if the goal is not linear in those.
    """

    wave: Wave
    too_coarse: np.ndarray
    layers: Array
    width: float
    functionals: Array

    def averaged(self, other: "Unresolved") -> "Unresolved":
        """The waves of both, and the mean of their layers."""
        return Unresolved(
            wave=max(self.wave, other.wave),
            too_coarse=self.too_coarse | other.too_coarse,
            layers=(self.layers + other.layers) / 2,
            width=min(self.width, other.width),
            functionals=(self.functionals + other.functionals) / 2,
        )


class ResolutionCheck:
    """Construction and calls are collective over the mesh's ranks.

    Args:
        space: The space whose error is sought.
        richer: That of the richer fields, on the same mesh.
        linear, to_background: The scalar space of degree 1 there, and the way to the background.
    """

    def __init__(
        self, space: Space, richer: Space, linear: Space, to_background: ToBackground
    ) -> None:
        self._linear = linear
        self._to_background = to_background
        self._lengths = Lengths(space.level)
        self._waves = Waves(richer, self._lengths, space.degree)
        self._layers = Layers(richer, linear, self._lengths, space.degree)
        count = to_background.vertices.owned
        self._nothing = Unresolved(
            wave=Wave(),
            too_coarse=np.zeros(count, dtype=bool),
            layers=np.zeros(count),
            width=np.inf,
            functionals=np.zeros(len(space.level.model.goal.functionals)),
        )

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
        comm = self._linear.comm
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
        linear = self._linear
        nodes = linear.nodes[: linear.level.owned]
        shares = np.repeat(by_cell / nodes.shape[1], nodes.shape[1])
        load = np.bincount(nodes.ravel(), shares, linear.size).astype(float)
        return self._to_background(linear.summed(load))


def _is_nonlinear(goal: Goal) -> bool:
    """Whether a goal is not linear in its functionals."""
    return any(node.depends & graph.U for node in (*goal.slopes, *goal.outer.switches))


def _moved(goal: Goal, y: Array, values: Array, shift: Array) -> float:
    """The larger change of a goal if its functionals move by this shift, or by the opposite."""
    here, ahead, behind = (outer(goal.outer, y, values + sign * shift) for sign in (0, 1, -1))
    return float(np.nan_to_num(np.fmax(abs(ahead - here), abs(behind - here))))
