"""What a mesh does not resolve of the operator's waves and layers, at its vertices."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..elements.space import Space
from ..parallel import total
from ..sparse_grid.polynomials import Array
from .background import ToBackground
from .density import Fields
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
    """

    wave: Wave
    too_coarse: np.ndarray
    layers: Array
    width: float

    def averaged(self, other: "Unresolved") -> "Unresolved":
        """The waves of both, and the mean of their layers."""
        return Unresolved(
            wave=max(self.wave, other.wave),
            too_coarse=self.too_coarse | other.too_coarse,
            layers=(self.layers + other.layers) / 2,
            width=min(self.width, other.width),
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
        self._linear, self._to_background = linear, to_background
        self._lengths = Lengths(space.level)
        self._waves = Waves(richer, self._lengths, space.degree)
        self._layers = Layers(richer, linear, self._lengths, space.degree)
        count = to_background.vertices.owned
        self._nothing = Unresolved(
            wave=Wave(), too_coarse=np.zeros(count, bool), layers=np.zeros(count), width=np.inf
        )

    def __call__(self, fields: Fields, step: Array) -> Unresolved:
        """What the richer ``fields`` miss, whose primal one has moved by ``step``."""
        if not self._lengths.blocks:
            return self._nothing
        too_coarse, wave = self._waves.unresolved(fields.state)
        errors, widths = self._layers(fields, step)
        comm = self._linear.comm
        largest = total(comm, errors.max(initial=0), MPI.MAX)
        leading = widths[(errors == largest) & (errors > 0)]
        return Unresolved(
            wave=wave,
            too_coarse=self._at_vertices(too_coarse.astype(float)) > 0,
            layers=self._at_vertices(errors),
            width=float(total(comm, leading.min(initial=np.inf), MPI.MIN)),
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
