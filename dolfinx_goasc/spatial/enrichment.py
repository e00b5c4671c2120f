"""How much, and where, the goal changes when the degree and the quadrature rules are raised."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..assembly.quadrature import Accuracy
from ..elements.space import Space, interpolation, lagrange
from ..interfaces.cutting import SLIVER
from ..model.model import Goal
from ..parallel import fetch, send, total
from ..sparse_grid.polynomials import Array
from .density import Fields
from .discretisation import Discretisation, System
from .gaps import Gaps
from .kinks import Kinks
from .spectrum import Spectrum

RICHER = Accuracy(extra=2, halvings=2, fitted=True)
REMAINS = 2.5  # on an error that is still in the richer goal
MISS = 100  # a cell over the thinnest layer that the search for jumps can see, with a margin
CORNER = 4  # degree p + 1 is about p / (p + CORNER) of degree p, as measured at singular corners
SHARPNESS = 6  # a faster decay counts by this power: the highest tried that kept a twofold margin
DIGITS = 1e-3  # an iterative solve need only resolve a difference that is small already


@dataclass(frozen=True, eq=False)
class Change:
    """What enrichment does at one point.

    Attributes:
        functionals, goal: The richer values.
        change: The richer goal less the coarser one.
        missed: The part of it that the linearisation does not explain.
        shares: Each owned vertex's share in the part that it explains.
        quadrature: The part of those shares that is due to the finer rules.
        unsigned: Each owned vertex's share in the errors that one more degree does not show.
        energy: Each owned vertex's share in the energy of the change in u; they sum to one.
        left: At each owned vertex, the error that a singularity there would leave in the richer
            goal, over its share. It is near zero where u and the dual are smooth.
        magnitude: The size of the goal if nothing in it cancelled.
        noise: What rounding alone can do to the goal.
    """

    functionals: Array
    goal: float
    change: float
    missed: float
    shares: Array
    quadrature: Array
    unsigned: Array
    energy: Array
    left: Array
    magnitude: float
    noise: float

    @property
    def by_vertex(self) -> Array:
        """The indicators. What the linearisation misses, such as a jump, is put where u changes."""
        return np.abs(self.shares) + self.unsigned + abs(self.missed) * self.energy

    @property
    def lasting(self) -> float:
        """This rank's part of the error that is seen to stay in the richer goal."""
        unexplained = self.unsigned.sum() + abs(self.missed) * self.energy.sum()
        # On data that it does not resolve, a finer rule may remove little of the error.
        seen = np.maximum(np.abs(self.shares) * self.left, np.abs(self.quadrature))
        return float(seen.sum() + unexplained)

    def averaged(self, other: "Change") -> "Change":
        """The mean of two changes, in which shares of opposite sign cancel."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Change(*((a + b) / 2 for a, b in pairs))


class Enrichment:
    """The space of one degree more. Collective as a ``Discretisation`` is, and closed like one.

    Attributes:
        vertices: The scalar space of degree 1 on the background mesh, which numbers the vertices.
    """

    def __init__(self, coarse: Discretisation) -> None:
        self.coarse, space = coarse, coarse.space
        rich = lagrange(space.level, space.degree + 1, tuple(space.dolfinx.value_shape))
        self.rich = Discretisation(coarse.context, rich, RICHER)
        self._linear = linear = lagrange(space.level, 1)
        self._to_background = ToBackground(linear)
        self.vertices = self._to_background.vertices
        # A thin layer's thickness is a difference of rounded positions.
        fit, eps = space.level.fit, np.finfo(float).eps
        shift = 10 * eps * min(space.level.thinness, 1 / SLIVER) + MISS * fit.miss if fit else 0.0
        self._rounding = 1000 * eps + total(space.comm, shift, MPI.MAX)
        self.gaps, self._kinks = Gaps(rich), Kinks(rich, RICHER.halvings)
        self._spectrum = Spectrum(rich)
        self._embed = interpolation(space, rich, components=space.bs)
        self._restrict = interpolation(rich, space, components=space.bs)
        self._hats = [interpolation(linear, s)[: s.owned // s.bs].T for s in (space, rich)]

    def __call__(self, y: Array, u: Array, goals: Sequence[Goal]) -> list[Change]:
        """The change of each goal at ``y``, where the coarser solution is ``u``."""
        system = self.rich.system(y)
        richer = system.primal(self._embed @ u, DIGITS)
        return [self._change(system, u, richer, goal) for goal in goals]

    def close(self) -> None:
        """Free the solver."""
        self.rich.close()

    def _change(self, system: System, u: Array, richer: Array, asked: Goal) -> Change:
        """The change of one goal, and where it comes from.

        Let û be the richer solution, and z the richer dual, linearised halfway between u and û.
        Up to cubic terms the change is the sum of four parts: the residual of u weighted by z
        less its interpolant; that residual weighted by the interpolant, which is quadrature
        error; the change in the Dirichlet values weighted by the reaction of z; and the change
        in the goal of u under the finer rules.
        """
        context, y, space = self.coarse.context.asking(asked), system.y, self.rich.space
        coarse, rich, embedded = (
            self.coarse.asking(context),
            self.rich.asking(context),
            self._embed @ u,
        )
        step, middle = richer - embedded, (richer + embedded) / 2
        derivative = rich.goal_derivative(y, middle)
        z = system.solve(derivative, transpose=True, accuracy=DIGITS / 100)

        residual, smooth = system.residual(embedded), self._restrict @ z
        reaction = np.where(rich.constraints.fixed, derivative - system.matrix.T @ z, 0)
        cells, slopes = coarse.by_cell(y, u), rich.slopes(y, middle)
        of_space = self._spread(1, residual * (z - self._embed @ smooth) + reaction * step)
        of_rules = self._spread(0, (self._embed.T @ residual) * smooth)
        of_rules += self._from_cells(slopes @ (rich.by_cell(y, embedded) - cells))
        of_space, of_rules = (
            self._to_background(self._linear.summed(load)) for load in (of_space, of_rules)
        )
        shares = of_space + of_rules

        functionals = rich.functionals(y, richer)
        goal = rich.goal(y, functionals)
        change = goal - coarse.goal(y, total(space.comm, cells.sum(axis=1)))
        energy = self._linear.summed(self._spread(1, (system.matrix @ step) * step))
        energy = self._to_background(np.abs(energy))
        gap, unsigned = self._interfaces(Fields(y, space, richer, z, slopes))
        # At a kink or jump in Dirichlet values, one more degree may change nothing by accident.
        misfit = self._linear.summed(self._spread(1, reaction * rich.constraints.misfits(y)))
        unsigned += REMAINS * np.abs(self._to_background(misfit))
        sizes = (
            np.abs(space.summed(derivative) * richer)[: space.owned].sum(),
            np.abs(z) @ (abs(system.matrix) @ np.abs(richer)),
        )
        explained, moved, magnitude, rounding = total(
            space.comm, [shares.sum(), energy.sum(), *sizes]
        )
        magnitude = max(magnitude, abs(goal))
        noise = np.finfo(float).eps * rounding + self._rounding * magnitude
        noise += abs(gap) * self.gaps.are_flat
        return Change(
            functionals,
            goal + gap,
            change + gap,
            change - explained,
            shares,
            of_rules,
            unsigned,
            energy / (moved or 1),
            self._left(richer, z),
            magnitude,
            noise,
        )

    def _interfaces(self, fields: Fields) -> tuple[float, Array]:
        """What moving chords to their curves adds to the goal, and each owned vertex's error."""
        linear = self._linear
        if linear.level.fit is None:
            return 0.0, np.zeros(self.vertices.owned)
        gaps = np.bincount(linear.nodes.ravel(), self.gaps(fields).ravel(), linear.size)
        loads = gaps, REMAINS * self._from_cells(self._kinks(fields))
        signed, kinks = (self._to_background(linear.summed(load)) for load in loads)
        return float(total(linear.comm, gaps.sum())), np.abs(signed) + kinks

    def _left(self, *fields: Array) -> Array:
        """At each owned vertex, the error that stays in the richer goal over the error it removes.

        At a singular point the error falls only as a power of the degree p. One more degree then
        leaves up to p + 1 times what it finds. Such a point shows in the decay of either field's
        coefficients, on the first mesh already, and long before its error leads.
        """
        p, slowest = self.coarse.space.degree, np.zeros(self.vertices.owned)
        for field in fields:
            loads = (self._from_cells(squares) for squares in self._spectrum(field))
            top, below = (np.abs(self._to_background(self._linear.summed(load))) for load in loads)
            most = np.maximum(top, below * (p / (p + CORNER)) ** 2)
            slowest = np.maximum(slowest, top / np.where(most > 0, most, 1))
        return (p + 1) * slowest ** (SHARPNESS / 2)

    def _spread(self, which: int, load: Array) -> Array:
        """A load on the coarser (0) or richer (1) space, shared out by the hat functions."""
        space = (self.coarse, self.rich)[which].space
        return self._hats[which] @ space.summed(load)[: space.owned].reshape(-1, space.bs).sum(1)

    def _from_cells(self, values: Array) -> Array:
        nodes = self._linear.nodes
        shares = np.repeat(values / nodes.shape[1], nodes.shape[1])
        return np.bincount(nodes.ravel(), shares, self._linear.size)


class ToBackground:
    """Hands values at a mesh's vertices to those of its background, by its hat functions.

    Construction and calls are collective over the mesh's ranks.

    Attributes:
        vertices: The background's scalar space of degree 1.
    """

    def __init__(self, linear: Space) -> None:
        level = linear.level
        self.vertices, self._matrix = linear, None
        if level.fit is None or level.fit.background is None:
            return
        self.vertices = target = lagrange(level.background, 1)
        numbers = target.global_dofs[target.nodes[: target.level.owned]]
        (numbers,) = fetch(level.comm, [numbers], level.fit.parents)
        self._numbers, rows = np.unique(numbers, return_inverse=True)
        nodes = linear.nodes[: level.owned]
        visits = linear.summed(np.bincount(nodes.ravel(), minlength=linear.size).astype(float))
        weights = level.fit.shapes / visits[nodes, None]
        places = np.broadcast_arrays(rows[:, None], nodes[:, :, None])
        self._matrix = sparse.csr_array(
            (weights.ravel(), [p.ravel() for p in places]), shape=(len(self._numbers), linear.size)
        )

    def __call__(self, field: Array) -> Array:
        """The values at the background's owned vertices, which have the same sum."""
        target = self.vertices
        if self._matrix is None:
            return field[: target.owned]
        rows, values = send(target.comm, target.owned, self._numbers, self._matrix @ field)
        return np.bincount(rows, values, target.owned).astype(float)
