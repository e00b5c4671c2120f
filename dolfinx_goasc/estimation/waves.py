"""Whether a mesh carries the operator's waves, and what error they leave where it does."""

from functools import cached_property
from math import factorial

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..elements.sites import State
from ..elements.space import Space
from ..expressions.graph import U, Y
from ..meshes.simplices import volumes
from ..parallel import total
from .density import Fields
from .lengths import Lengths
from .point_error import Wave
from .spectrum import Spectrum

# Radians of a wave across a cell, for each degree. Beyond about 3 a discrete wave does not travel.
MAX_PHASE = 1.5
DRAWS = 4, 64  # the least and most points of the parameters at which each mesh is tried
DRAWN_CELLS = 2**16  # cells times such points, within those limits


def carries(wave: Wave, degree: int) -> bool:
    """Whether elements of this degree carry a wave."""
    return wave.phase <= MAX_PHASE * degree


class Waves:
    """The waves on one mesh.

    Args:
        space: That of the richer fields.
        lengths: The operator's on its mesh.
        degree: That of the discretisation whose error is sought.
    """

    def __init__(self, space: Space, lengths: Lengths, degree: int) -> None:
        self._space = space
        self._lengths = lengths
        self._degree = degree

    def unresolved(self, state: State) -> tuple[np.ndarray, Wave]:
        """Flags on the owned cells that are too coarse for a wave, and the worst wave. Collective.

        Where a mesh carries no wave, the goal may seem not to depend on the wavenumber. So points
        from the whole law are tried beside this state, unless they would need a solve.
        """
        phases, wavenumbers = _worse(self._drawn, self._lengths.phases(state))
        comm = self._space.comm
        phase = total(comm, phases.max(initial=0), MPI.MAX)
        wavenumber = total(comm, wavenumbers[phases == phase].max(initial=0), MPI.MAX)
        wave = Wave(phase=phase, length=2 * np.pi / wavenumber) if phase else Wave()
        return phases > MAX_PHASE * self._degree, wave

    def remainder(self, fields: Fields) -> Array:
        """By owned cell, the error that the next degree but one would remove.

        In a cell, a wave may happen to be even or odd, so that the richer degree p + 1 adds
        nothing. Its coefficient of degree p + 2 is still r² times that of degree p, where
        r² = (kh)² / (4 (2p + 1) (2p + 3)). The energy of that is m r² times the product of the
        primal and dual coefficients of degree p, where m is the weight of the mass term.
        """
        level = self._space.level
        spectrum = self._spectrum
        errors = np.zeros(level.owned)
        if self._space.degree == self._degree:  # halved cells show even and odd parts alike
            return errors
        phases, _ = self._lengths.phases(fields.state)
        if not phases.any():
            return errors
        spectra = spectrum.parts, spectrum.degrees, spectrum(fields.u), spectrum(fields.z)
        for part, richer, (_, primal), (_, dual) in zip(*spectra, strict=True):
            decay = phases**2 / (4 * (2 * richer - 1) * (2 * richer + 1))
            masses = self._lengths.masses(fields.state, part.components)
            errors += masses * decay * (np.sqrt(primal) * np.sqrt(dual))[: level.owned]
        return errors * volumes(level.corners[: level.owned]) * factorial(level.dim)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self._space)

    @cached_property
    def _drawn(self) -> tuple[Array, Array]:
        level = self._space.level
        depends = self._lengths.depends
        worst = np.zeros(level.owned), np.zeros(level.owned)
        if depends & Y and not depends & U:
            count = int(np.clip(DRAWN_CELLS // level.cell_count, *DRAWS))
            for y in level.model.parameters.draws(count, 0):
                worst = _worse(worst, self._lengths.phases(State(y)))
        return worst


def _worse(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of two pairs of phases and wavenumbers, that with the larger phase in each cell."""
    takes_second = second[0] > first[0]
    return np.where(takes_second, second[0], first[0]), np.where(takes_second, second[1], first[1])
