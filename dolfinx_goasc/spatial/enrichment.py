"""How much, and where, the goal changes when the space and the quadrature rules are enriched."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from basix import ElementFamily

from ..assembly.pattern import absolute_product
from ..assembly.quadrature import Accuracy
from ..elements.sites import State
from ..elements.space import Space, interpolation, lagrange
from ..elements.transfer import transfers
from ..interfaces.cutting import SLIVER
from ..meshes.refinement import halved
from ..model.degrees import is_by_refinement
from ..model.forms import Goal
from ..parallel import total
from ..sparse_grid.polynomials import Array
from .background import ToBackground
from .change import SHARPNESS, Change
from .density import Fields
from .discretisation import Discretisation, outer
from .gaps import Gaps
from .kinks import Kinks
from .reduced import MOST_DUALS
from .resolution import ResolutionCheck
from .solver import ACCURACY
from .spectrum import Spectrum
from .system import System

RICHER = Accuracy(extra=2, halvings=2, fitted=True)
REMAINS = 2.5  # on an error that is still in the richer goal
MISS = 100  # a cell over the thinnest layer that the search for jumps can see, with a margin
CORNER = 4  # degree p + 1 is about p / (p + CORNER) of degree p, as measured at singular corners
# An iteration need only resolve the step to the richer solution, which is small already. If the
# coarser duals then correct the functionals, far less will do.
DIGITS, CORRECTED = 1e-3, 0.04
DOUBT = 0.01  # of the indicators: if it may leave more than this in the goal, it goes further
# The coarser solution and duals, from which that step is measured, may be off by this share of it.
POLISH = 0.03
TIGHTER = 0.1  # of the samples' slack: that of Newton's method in the richer space
FAINT = 1e-6  # of the goal's magnitude: smaller indicators may be that error, so it must vanish


class Start(NamedTuple):
    """The coarser solution, what its solver left of the residual, and each functional's dual."""

    u: Array
    residual: Array
    duals: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """The step from the coarser solution to the richer one at one point. All goals share it.

    Attributes:
        richer, embedded: Both solutions, in the richer space.
        here: The richer one, on the coarser mesh.
        functionals: Those of the richer one.
        residual: That of the coarser one, in the richer space.
        terms: The size of each row of the richer equation if nothing in it cancelled.
        energy, slowness: As in ``Change``; the latter for u alone.
    """

    richer: Array
    embedded: Array
    here: Array
    functionals: Array
    residual: Array
    terms: Array
    energy: Array
    slowness: Array


class Enrichment:
    """The space of one degree more. Collective as a ``Discretisation`` is, and closed like one.

    A penalty that suits one degree of a discontinuous or mixed element may not suit the next. For
    forms with such a device, the richer space is the same element on the mesh's refinement.

    Args:
        coarse: The discretisation to enrich.
        rich: That of one degree more, if it exists already.

    Attributes:
        vertices: The scalar space of degree 1 on the background mesh, which numbers the vertices.
    """

    def __init__(self, coarse: Discretisation, rich: Discretisation | None = None) -> None:
        self.coarse = coarse
        space = coarse.space
        model = coarse.model
        level = space.level
        degree = space.degree + 1
        self._parents = None
        if is_by_refinement(model):
            (level, self._parents) = halved(level)
            degree = space.degree
        self.rich = rich or Discretisation(
            coarse.context, Space(level, model.element(degree)), RICHER
        )
        richer = self.rich.space
        self._polish = POLISH * np.sqrt(10 * FAINT)
        self._corrected = CORRECTED
        self._linear = linear = lagrange(space.level, 1)
        self._to_background = ToBackground(linear)
        self.vertices = self._to_background.vertices
        # A thin layer's thickness is a difference of rounded positions.
        fit = space.level.fit
        eps = np.finfo(float).eps
        shift = 10 * eps * min(space.level.thinness, 1 / SLIVER) + MISS * fit.miss if fit else 0.0
        self._rounding = 1000 * eps + total(space.comm, shift, MPI.MAX)
        self._here = here = richer if self._parents is None else space  # the best on this mesh
        self.gaps = Gaps(here)
        self._kinks = Kinks(here, RICHER.halvings)
        self._spectrum = Spectrum(here)
        self._resolution = ResolutionCheck(space, here, linear, self._to_background)
        self._has_nodes = all(part.element.family == ElementFamily.P for part in space.parts)
        self._embed, self._restrict = transfers(space, richer, self._parents)
        hats = interpolation(linear, space), interpolation(linear, richer, self._parents)
        self._hats = [
            own[: s.owned // s.bs].T for own, s in zip(hats, (space, richer), strict=True)
        ]

    def __call__(self, y: Array, u: Array, goals: Sequence[Goal]) -> list[Change]:
        """The change of each goal at ``y``, where the coarser solution is ``u``."""
        if self.coarse.model.is_nonlinear:
            return self._nonlinear(y, u, goals)
        system = self.rich.system(y)
        while True:
            start = self._start(y, u)
            accuracy = DIGITS if start.duals is None else self._corrected
            richer = system.primal(self._embed(start.u), accuracy)
            changes = self._changes(system, start, richer, goals)
            if not (self.rich.is_large and self._tightens(changes)):
                return changes

    def close(self) -> None:
        """Free the solver."""
        self.rich.close()

    def _nonlinear(self, y: Array, u: Array, goals: Sequence[Goal]) -> list[Change]:
        """With the Jacobian halfway between the two solutions, only cubic terms are missed."""
        coarse = self.coarse
        embedded = self._embed(u)
        richer = self.rich.follower.near(y, embedded, TIGHTER * coarse.context.precision.slack)
        system = self.rich.system(y, (embedded + richer) / 2, embedded)
        left = np.where(coarse.constraints.fixed, 0, coarse.load(y, u))
        start = Start(u, left - null.unbalanced(left) if (null := coarse.null_space) else left)
        return self._changes(system, start, richer, goals)

    def _changes(
        self, system: System, start: Start, richer: Array, goals: Sequence[Goal]
    ) -> list[Change]:
        step = self._step(system, start.u, richer)
        return [self._change(system, start, step, goal) for goal in goals]

    def _step(self, system: System, u: Array, richer: Array) -> Step:
        embedded = self._embed(u)
        residual = system.residual(embedded)
        if (null := self.rich.null_space) is not None:
            # A dual does no work on this, but each of its parts would.
            residual = residual - null.unbalanced(system.residual(richer))
        difference = richer - embedded
        energy = self._linear.summed(self._spread(1, system.times(difference) * difference))
        energy = self._to_background(np.abs(energy))
        here = richer if self._parents is None else self._restrict(richer)
        return Step(
            richer=richer,
            embedded=embedded,
            here=here,
            functionals=self.rich.functionals(system.y, richer),
            residual=residual,
            terms=absolute_product(system.matrix, richer),
            energy=energy / (total(self.vertices.comm, energy.sum()) or 1),
            slowness=self._slowness(here),
        )

    def _tightens(self, changes: list[Change]) -> bool:
        """Suit the solvers' accuracies to these changes. Say whether they were too loose."""
        sizes = total(self.vertices.comm, [own.by_vertex.sum() for own in changes])
        pairs = list(zip(sizes, changes, strict=True))
        doubted = any(own.doubt > max(DOUBT * size, own.noise) for size, own in pairs)
        if doubted and self._corrected > DIGITS / 100:
            self._corrected /= 10
            return True
        share = min(size / own.magnitude if size else 0 for size, own in pairs)
        used = self._polish
        self._polish = POLISH * np.sqrt(min(share, 1e-2))
        self._polish = self._polish if share > FAINT else ACCURACY
        return self.coarse.is_large and used > 4 * self._polish

    def _doubt(self, system: System, richer: Array, goal: Goal, loads: tuple[Array, ...]) -> float:
        """What the solvers may leave in the richer goal, from the residuals and the derivative."""
        (left, of_dual, derivative) = loads
        y = system.y
        space = self.rich.space
        rich = self.rich.asking(self.rich.context.asking(goal))
        if (error := rich.solver.error(system.scales, left)) is None:
            return 0.0
        doubt = total(space.comm, np.abs(space.summed(of_dual) * error)[: space.owned].sum())
        if not rich.model.goal_is_linear:
            here, there = (
                outer(goal.outer, y, rich.functionals(y, richer + e, goal.used)) for e in (0, error)
            )
            doubt += abs(there - here - space.pair(derivative, error))
        return float(doubt)

    def _start(self, y: Array, u: Array) -> Start:
        """On a large space a sample's field is only as good as its functionals need."""
        forms = self.coarse
        if not self.rich.is_large:
            return Start(u, np.zeros_like(u))
        system = forms.system(y)
        u = system.primal(accuracy=self._polish) if forms.is_large else u
        residual = np.where(forms.constraints.fixed, 0, system.residual(u))
        if len(forms.derivatives) > MOST_DUALS:
            return Start(u, residual)
        loads = (
            np.nan_to_num(form(State(y, u, forms.space)), posinf=0, neginf=0)
            for form in forms.derivatives
        )
        # The dual of a compliance is a multiple of u, and should pass as it is.
        duals = [self._embed(system.solve(load, True, 3 * self._polish)) for load in loads]
        return Start(u, residual, np.array(duals))

    def _change(self, system: System, start: Start, shared: Step, asked: Goal) -> Change:
        """The change of one goal, and where it comes from.

        Let û be the richer solution, and z the richer dual, linearised halfway between u and û.
        Up to cubic terms the change is the sum of four parts: the residual of u weighted by z
        less its interpolant; that residual weighted by the interpolant, which is quadrature
        error; the change in the Dirichlet values weighted by the reaction of z; and the change
        in the goal of u under the finer rules. What either solver left of its residual is weighted
        by the duals too, and taken out.
        """
        context = self.coarse.context.asking(asked)
        y = system.y
        space = self.rich.space
        coarse = self.coarse.asking(context)
        rich = self.rich.asking(context)
        u = start.u
        richer = shared.richer
        embedded = shared.embedded
        functionals = shared.functionals
        step = richer - embedded
        middle = (richer + embedded) / 2
        derivative = rich.goal_derivative(y, middle)
        slopes = rich.slopes(y, middle)
        used = asked.used
        unsolved = 0.0
        if start.duals is None:
            z = system.solve(derivative, transpose=True, accuracy=DIGITS / 100)
        else:
            guess = slopes @ start.duals
            left = system.residual(richer)
            further = system.solve(
                derivative - system.times(guess, True), True, 2 * self._corrected
            )
            z = guess + further
            unsolved = space.pair(left, further)
            functionals = functionals + total(space.comm, start.duals @ left)

        residual = shared.residual
        smooth = self._restrict(z)
        smooth[coarse.constraints.fixed] = 0
        of_dual = derivative - system.times(z, True)
        reaction = np.where(rich.constraints.fixed, of_dual, 0)
        cells = coarse.by_cell(y, u, used)
        of_space = self._spread(1, residual * (z - self._embed(smooth)) + reaction * step)
        of_rules = self._spread(0, (self._embed.transposed(residual) - start.residual) * smooth)
        finer = self._by_parent(rich.by_cell(y, embedded, used))
        of_rules += self._from_cells(slopes[used] @ (finer - cells))
        of_space, of_rules = (
            self._to_background(self._linear.summed(load)) for load in (of_space, of_rules)
        )
        if self._parents is not None and not self._has_nodes:
            # A penalty changes with the cells, and only at nodes do the hats split that without
            # large parts that cancel. It is left to what the linearisation misses.
            of_rules = 0 * of_rules
        if coarse.is_matrix_free:
            of_rules = self._above_rounding(of_rules, np.abs(z) * shared.terms)
        shares = of_space + of_rules

        goal = rich.goal(y, functionals) + unsolved
        change = goal - coarse.goal(y, coarse.functionals(y, u, used))
        change -= space.pair(start.residual, smooth)
        in_dual = 0.0
        doubt = 0.0
        if start.duals is not None:
            in_dual = float((of_dual - reaction) @ step)
            doubt = self._doubt(system, richer, asked, (left, of_dual, derivative))
        dual_here = z if self._parents is None else smooth
        on_this_mesh = Fields(y, self._here, shared.here, dual_here, slopes)
        gap, unsigned = self._interfaces(on_this_mesh)
        unsigned += REMAINS * self._resolution.wave_errors(on_this_mesh)
        unresolved = self._resolution(
            asked,
            functionals,
            on_this_mesh,
            step if self._parents is None else shared.here - u,
            partial(self._dual, system, middle),
        )
        # At a kink or jump in Dirichlet values, one more degree may change nothing by accident.
        misfit = self._linear.summed(self._spread(1, reaction * rich.constraints.misfits(y)))
        unsigned += REMAINS * np.abs(self._to_background(misfit))
        sizes = (
            np.abs(space.summed(derivative) * richer)[: space.owned].sum(),
            np.abs(z) @ shared.terms,
        )
        explained, magnitude, rounding = total(space.comm, [shares.sum() + in_dual, *sizes])
        magnitude = max(magnitude, abs(goal))
        noise = np.finfo(float).eps * rounding
        if coarse.is_matrix_free:
            noise = min(noise, system.action.rounding_error(richer, z))
        noise += (self._rounding + self.coarse.unrefined + self.rich.unrefined) * magnitude
        noise += abs(gap) * self.gaps.are_flat
        return Change(
            functionals=functionals,
            goal=goal + gap,
            change=change + gap,
            missed=change - explained,
            shares=shares,
            quadrature=of_rules,
            unsigned=unsigned,
            energy=shared.energy,
            left=self._left(np.maximum(shared.slowness, self._slowness(dual_here))),
            magnitude=magnitude,
            noise=noise,
            doubt=doubt,
            unresolved=unresolved,
        )

    def _above_rounding(self, shares: Array, terms: Array) -> Array:
        """The shares that the rounding of the fields cannot explain. That cancels in their sum."""
        by_vertex = self._to_background(self._linear.summed(self._spread(1, terms)))
        rounding = np.finfo(float).eps * by_vertex
        return np.where(np.abs(shares) > np.abs(rounding), shares, 0)

    def _dual(self, system: System, around: Array, functional: int) -> Array:
        """One functional's richer dual, on the coarser mesh."""
        load = self.rich.derivatives[functional](State(system.y, around, self.rich.space))
        z = system.solve(np.nan_to_num(load, posinf=0, neginf=0), transpose=True, accuracy=DIGITS)
        return z if self._parents is None else self._restrict(z)

    def _interfaces(self, fields: Fields) -> tuple[float, Array]:
        """What moving chords to their curves adds to the goal, and each owned vertex's error."""
        linear = self._linear
        if linear.level.fit is None:
            return 0.0, np.zeros(self.vertices.owned)
        gaps = np.bincount(linear.nodes.ravel(), self.gaps(fields).ravel(), linear.size)
        loads = gaps, REMAINS * self._from_cells(self._kinks(fields))
        signed, kinks = (self._to_background(linear.summed(load)) for load in loads)
        return float(total(linear.comm, gaps.sum())), np.abs(signed) + kinks

    def _left(self, slowness: Array) -> Array:
        """At each owned vertex, the error that stays in the richer goal over the error it removes.

        At a singular point the error falls only as a power of the degree p. One more degree then
        leaves up to p + 1 times what it finds. Such a point shows in the decay of either field's
        coefficients, on the first mesh already, and long before its error leads.
        """
        if self._parents is not None or not self._spectrum.degrees:
            return np.ones(self.vertices.owned)  # at a crack's tip, a halving leaves this
        return (self.coarse.space.degree + 1) * slowness ** (SHARPNESS / 2)

    def _slowness(self, field: Array) -> Array:
        """At each owned vertex, how slowly a field's coefficients decay: 1 at a singularity."""
        slowest = np.zeros(self.vertices.owned)
        if self._parents is not None:
            return slowest
        for degree, squares in zip(self._spectrum.degrees, self._spectrum(field), strict=True):
            loads = (self._linear.summed(self._from_cells(part)) for part in squares)
            top, below = (np.abs(self._to_background(load)) for load in loads)
            most = np.maximum(top, below * ((degree - 1) / (degree - 1 + CORNER)) ** 2)
            slowest = np.maximum(slowest, top / np.where(most > 0, most, 1))
        return slowest

    def _by_parent(self, values: Array) -> Array:
        """The (functionals, cells) parts on the richer mesh, as those on the coarser."""
        if (parents := self._parents) is None:
            return values
        count = len(self.coarse.space.level.corners)
        sums = [np.bincount(parents, row[: len(parents)], count) for row in values]
        return np.reshape(sums, (len(values), count))

    def _spread(self, which: int, load: Array) -> Array:
        """A load on the coarser (0) or richer (1) space, shared out by the hat functions."""
        space = (self.coarse, self.rich)[which].space
        return self._hats[which] @ space.summed(load)[: space.owned].reshape(-1, space.bs).sum(1)

    def _from_cells(self, values: Array) -> Array:
        nodes = self._linear.nodes
        shares = np.repeat(values / nodes.shape[1], nodes.shape[1])
        return np.bincount(nodes.ravel(), shares, self._linear.size)
