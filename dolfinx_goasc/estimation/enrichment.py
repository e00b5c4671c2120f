"""How much, and where, the goal changes when the space and the quadrature rules are enriched."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
from basix import ElementFamily

from ..arrays import Array
from ..assembly.pattern import absolute_product
from ..assembly.quadrature import Accuracy
from ..elements.sites import State
from ..elements.space import Space
from ..elements.transfer import transfers
from ..interfaces.cutting import SLIVER
from ..linalg.residuals import EPSILON
from ..meshes.level import Level
from ..meshes.refinement import halved
from ..model.degrees import is_by_refinement, is_stabilised
from ..model.forms import Goal
from ..parallel import total
from ..spatial.discretisation import Discretisation
from ..spatial.system import System
from .density import Fields
from .gaps import Gaps
from .kinks import Kinks
from .localisation import Localisation
from .point_error import PointError
from .resolution import ResolutionCheck
from .spectrum import Spectrum, least_saturation_of, saturation_of

RICHER = Accuracy(extra=2, halvings=2, fitted=True)
REMAINS = 2.5  # on an error that is still in the richer goal
MISS = 100  # a cell over the thinnest layer that the search for jumps can see, with a margin
# An iteration need only resolve the step to the richer solution, which is small already.
STEP_RTOL = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """The step from the coarser solution to the richer one at one point. All goals share it.

    Attributes:
        system: The richer one. For a nonlinear problem, it is linearised halfway.
        u, left: The coarser solution, and what its solver left of the residual.
        richer, embedded: Both solutions, in the richer space.
        restricted: The richer one, on the coarser mesh.
        functionals: Those of the richer one.
        residual: That of the coarser one, in the richer space.
        terms: The size of each row of the richer equation if nothing in it cancelled.
        energy: As in ``PointError``.
        slowness: At each owned vertex, how slowly the richer one's coefficients decay.
    """

    system: System
    u: Array
    left: Array
    richer: Array
    embedded: Array
    restricted: Array
    functionals: Array
    residual: Array
    terms: Array
    energy: Array
    slowness: Array

    @property
    def middle(self) -> Array:
        """The field halfway between the two solutions."""
        return (self.richer + self.embedded) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Dual:
    """One goal's richer dual, and what it corrects if the solvers have stopped early.

    Attributes:
        z, residual: The field, and the load that it leaves, which holds its reaction.
        functionals: Those of the richer solution, corrected.
        correction: What must still be added to the goal of those.
        unexplained: This rank's part of the change that the dual's own residual accounts for.
        algebraic_error: What the solvers may have left in the richer goal.
    """

    z: Array
    residual: Array
    functionals: Array
    correction: float = 0.0
    unexplained: float = 0.0
    algebraic_error: float = 0.0


class Enrichment(ABC):
    """The space of one degree more. Collective as a ``Discretisation`` is, and closed like one.

    A penalty that suits one degree of a discontinuous or mixed element may not suit the next. For
    forms with such a device, the richer space is the same element on the mesh's refinement.

    Each kind of equation says in a subclass how the richer solution is found.

    Args:
        coarse: The discretisation to enrich.
        rich: That of one degree more, if it exists already.

    Attributes:
        vertices: The scalar space of degree 1 on the background mesh, which numbers the vertices.
        matrices: About how many linear problems one point is worth.
    """

    matrices = 1

    def __init__(self, coarse: Discretisation, rich: Discretisation | None = None) -> None:
        space = coarse.space
        level = space.level
        degree = space.degree + 1
        self._parents: np.ndarray | None = None
        if is_by_refinement(coarse.model):
            level, self._parents = halved(level)
            degree = space.degree
        self.coarse = coarse
        self.rich = rich or coarse.on(Space(level, coarse.model.element(degree)), RICHER)
        richer = self.rich.space
        self._local = Localisation(space, richer, self._parents)
        self.vertices = self._local.vertices
        self._rounding = _relative_rounding(space.level)
        self._best = richer if self._parents is None else space  # the best space on this mesh
        self.gaps = Gaps(self._best)
        self._kinks = Kinks(self._best, RICHER.halvings)
        self._spectrum = Spectrum(self._best)
        self._resolution = ResolutionCheck(space, self._best, self._local)
        self._has_nodes = all(part.element.family == ElementFamily.P for part in space.parts)
        self._is_stabilised = is_stabilised(coarse.model)
        self._embed, self._restrict = transfers(space, richer, self._parents)

    @abstractmethod
    def __call__(self, y: Array, u: Array, goals: Sequence[Goal], rtol: float) -> list[PointError]:
        """The error of each goal at ``y``, where the coarser solution, found to ``rtol``, is u."""

    def close(self) -> None:
        """Free the solver."""
        self.rich.close()

    def _left_of(self, residual: Array) -> Array:
        """The part of a coarser residual that an exact solution would not leave."""
        left = np.where(self.coarse.constraints.fixed, 0, residual)
        null = self.coarse.solvers.null_space()
        return left if null is None else left - null.unbalanced(left)

    def _step(self, system: System, u: Array, left: Array, richer: Array) -> Step:
        embedded = self._embed(u)
        residual = system.residual(embedded)
        if (null := self.rich.solvers.null_space()) is not None:
            # A dual does no work on this, but each of its parts would.
            residual = residual - null.unbalanced(system.residual(richer))
        difference = richer - embedded
        energy = self._local.of_rich(system.times(difference) * difference)
        energy = self._local.sizes_at_vertices(energy)
        restricted = richer if self._parents is None else self._restrict(richer)
        return Step(
            system=system,
            u=u,
            left=left,
            richer=richer,
            embedded=embedded,
            restricted=restricted,
            functionals=self.rich.functionals(system.y, richer),
            residual=residual,
            terms=absolute_product(system.matrix(), richer),
            energy=energy / (total(self.vertices.comm, energy.sum()) or 1),
            slowness=self._slowness(restricted),
        )

    def _dual(self, step: Step, goal: Goal, derivative: Array, slopes: Array) -> Dual:
        """Solve for the richer dual, whose load is the goal's ``derivative``."""
        z = step.system.solve(derivative, transpose=True, rtol=STEP_RTOL / 100)
        residual = derivative - step.system.times(z, True)
        return Dual(z=z, residual=residual, functionals=step.functionals)

    def _error(self, step: Step, goal: Goal) -> PointError:
        """The change of one goal, and where it comes from.

        Let û be the richer solution, and z the richer dual, linearised halfway between u and û.
        Up to cubic terms the change is the sum of four parts: the residual of u weighted by z
        less its interpolant; that residual weighted by the interpolant, which is quadrature
        error; the change in the Dirichlet values weighted by the reaction of z; and the change
        in the goal of u under the finer rules. What either solver left of its residual is weighted
        by the duals too, and taken out.
        """
        coarse = self.coarse.for_goal(goal)
        rich = self.rich.for_goal(goal)
        y = step.system.y
        derivative = rich.goal_derivative(y, step.middle)
        slopes = rich.slopes(y, step.middle)
        dual = self._dual(step, goal, derivative, slopes)
        interpolant = self._restrict(dual.z)
        interpolant[coarse.constraints.fixed] = 0
        reaction = np.where(rich.constraints.fixed, dual.residual, 0)

        difference = step.richer - step.embedded
        weighted = step.residual * (dual.z - self._embed(interpolant)) + reaction * difference
        of_space = self._local.at_vertices(self._local.of_rich(weighted))
        of_rules = self._quadrature_shares(step, goal, slopes, dual.z, interpolant)
        shares = of_space + of_rules

        value = rich.goal(y, dual.functionals) + dual.correction
        change = value - coarse.goal(y, coarse.functionals(y, step.u, goal.used))
        change -= rich.space.pair(step.left, interpolant)

        z = dual.z if self._parents is None else interpolant
        fields = Fields(y=y, space=self._best, u=step.restricted, z=z, slopes=slopes)
        gap, nonsmooth = self._interfaces(fields)
        nonsmooth += REMAINS * self._resolution.wave_errors(fields)
        unresolved = self._resolution(
            goal,
            dual.functionals,
            fields,
            difference if self._parents is None else step.restricted - step.u,
            partial(self._dual_of_functional, step),
        )
        # At a kink or jump in Dirichlet values, one more degree may change nothing by accident.
        misfit = self._local.of_rich(reaction * rich.constraints.misfits(y))
        nonsmooth += REMAINS * np.abs(self._local.at_vertices(misfit))

        owned_terms = np.abs(rich.space.summed(derivative) * step.richer)[: rich.space.owned]
        sums = [shares.sum() + dual.unexplained, owned_terms.sum(), np.abs(dual.z) @ step.terms]
        explained, magnitude, uncancelled = total(rich.space.comm, sums)
        magnitude = max(magnitude, abs(value))
        noise = self._noise(step, dual.z, magnitude, uncancelled)
        if self.gaps.are_flat:
            noise += abs(gap)
        return PointError(
            functionals=dual.functionals,
            goal=value + gap,
            change=change + gap,
            shares=shares,
            remainder=change - explained,
            quadrature=of_rules,
            nonsmooth=nonsmooth,
            energy=self._local.of_diffusion(fields.u, z) if self._is_stabilised else step.energy,
            saturation=self._saturation(np.maximum(step.slowness, self._slowness(z))),
            least_saturation=least_saturation_of(shares, self.vertices),
            magnitude=magnitude,
            noise=noise,
            algebraic_error=dual.algebraic_error,
            unresolved=unresolved,
        )

    def _quadrature_shares(
        self, step: Step, goal: Goal, slopes: Array, z: Array, interpolant: Array
    ) -> Array:
        """Each owned vertex's share in what the finer rules change, in the forms and the goal."""
        y = step.system.y
        local = self._local
        load = local.of_coarse((self._embed.transposed(step.residual) - step.left) * interpolant)
        coarser = self.coarse.by_cell(y, step.u, goal.used)
        finer = self._by_parent(self.rich.by_cell(y, step.embedded, goal.used))
        load += local.of_cells(slopes[goal.used] @ (finer - coarser))
        shares = local.at_vertices(load)
        if self._is_stabilised or (self._parents is not None and not self._has_nodes):
            # A stabilisation changes with the degree, and a penalty with the cells. The hats would
            # split that into large parts that cancel, but for a penalty at nodes. It is left to the
            # remainder.
            shares = np.zeros_like(shares)
        if self.coarse.solvers.is_matrix_free:
            # What the rounding of the fields can explain cancels in the sum.
            rounding = EPSILON * local.at_vertices(local.of_rich(np.abs(z) * step.terms))
            shares = np.where(np.abs(shares) > np.abs(rounding), shares, 0)
        return shares

    def _noise(self, step: Step, z: Array, magnitude: float, uncancelled: float) -> float:
        """What rounding can do to the goal. ``uncancelled`` is |z|ᵀ|A| |u|."""
        noise = EPSILON * uncancelled
        if self.coarse.solvers.is_matrix_free:
            noise = min(noise, step.system.action().rounding_error(step.richer, z))
        relative = self._rounding + self.coarse.solvers.unrefined + self.rich.solvers.unrefined
        return noise + relative * magnitude

    def _dual_of_functional(self, step: Step, functional: int) -> Array:
        """One functional's richer dual, on the coarser mesh."""
        load = self.rich.derivatives[functional](State(step.system.y, step.middle, self.rich.space))
        load = np.nan_to_num(load, posinf=0, neginf=0)
        z = step.system.solve(load, transpose=True, rtol=STEP_RTOL)
        return z if self._parents is None else self._restrict(z)

    def _interfaces(self, fields: Fields) -> tuple[float, Array]:
        """What moving chords to their curves adds to the goal, and each owned vertex's error."""
        local = self._local
        linear = local.linear
        if linear.level.fit is None:
            return 0.0, np.zeros(self.vertices.owned)
        gaps = np.bincount(linear.nodes.ravel(), self.gaps(fields).ravel(), linear.size)
        kinks = REMAINS * local.of_cells(self._kinks(fields))
        errors = np.abs(local.at_vertices(gaps)) + local.at_vertices(kinks)
        return float(total(linear.comm, gaps.sum())), errors

    def _saturation(self, slowness: Array) -> Array:
        """At each owned vertex, the error that stays in the richer goal over that it removes."""
        if self._parents is not None or not self._spectrum.degrees:
            return np.ones(self.vertices.owned)  # at a crack's tip, a halving leaves this
        return saturation_of(slowness, self.coarse.space.degree)

    def _slowness(self, field: Array) -> Array:
        if self._parents is not None:
            return np.zeros(self.vertices.owned)
        return self._spectrum.slowness(field, self._local)

    def _by_parent(self, values: Array) -> Array:
        """The (functionals, cells) parts on the richer mesh, as those on the coarser."""
        parents = self._parents
        if parents is None:
            return values
        count = len(self.coarse.space.level.corners)
        sums = [np.bincount(parents, row[: len(parents)], count) for row in values]
        return np.reshape(sums, (len(values), count))


def _relative_rounding(level: Level) -> float:
    """The share of a goal's magnitude that rounding may change on this mesh. Collective."""
    shift = 0.0
    if level.fit:  # a thin layer's thickness is a difference of rounded positions
        shift = 10 * EPSILON * min(level.thinness, 1 / SLIVER) + MISS * level.fit.miss
    return float(1000 * EPSILON + total(level.comm, shift, MPI.MAX))
