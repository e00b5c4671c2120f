"""The sampling rule on one mesh after another. Earlier meshes stay on as its cheap levels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...assembly.quadrature import Accuracy
from ...elements.space import Space, lagrange
from ...meshes.level import Level as Mesh
from ...meshes.refinement import first_level
from ...results.solution import Solution
from ...results.surrogate import Surrogate
from ...sparse_grid import SparseGrid
from ...sparse_grid.polynomials import Array
from ...spatial.discretisation import Context, Discretisation
from ...spatial.first_order import saves_work
from ...stochastic.levels import CHEAPER, Level
from ...stochastic.outline import Outline
from ...stochastic.sampling import PILOT, SampledMean, Sampler
from ...stochastic.sequences import split
from ..method import Kept, Sampled, Tolerance
from ..samples import Samples
from . import enriched_points
from .field_moments import FieldMoments
from .findings import Findings
from .mesh_error import Calibration, Pilots, mirrored_batches
from .sampled_levels import UNSOLVED, CheapLevelError, Solved, Unsolved

LINEAR, FIRST = "linear", "first"  # the first mesh at degree 1, and at the user's degree
CRUDE = Accuracy(fitted=True, most=1)  # at degree 1, finer rules would take most of the time
APART = 2.5  # a mesh is kept as a level if it costs this many times the last that was kept
MOST_KEPT = 5
SHARE = 0.7  # of the tolerance, for which the levels are chosen
COSTLY = 1.5e6  # microseconds of sampling that repay a try of the levels that need no solve
PAIRS = 2  # of enriched points that are new on each mesh; with no pilot grid, one is too few
FIELD_POINTS = 256  # solved again for the fields, if a checkpoint's cannot be used


class OnSamples:
    """Its methods are collective over the run's ranks.

    Args:
        context, outline, calibration: The run's.
        root: The first grid of one point.
        fitted: Gives the mesh to solve on, from the one that is refined.

    Attributes:
        found: The last measurement.
        memory: The state that the last estimate started from or found, as JSON data.
    """

    found: SampledMean

    def __init__(
        self,
        context: Context,
        outline: Outline,
        calibration: Calibration,
        root: SparseGrid,
        fitted: Callable[[Mesh], Mesh],
    ) -> None:
        self._context, self._calibration, self._root = context, calibration, root
        self._fitted, self.memory = fitted, dict[str, Any]()
        self.sampler = Sampler(root, outline, share=context.layout.map)
        self._levels: list[Solved] = []  # by their cost; the last is on the present mesh
        self._failed: set[str] = set()
        self._samples: Samples | None = None
        self._drawn: enriched_points.Drawn = []

    @property
    def fine(self) -> Solved:
        """The level on the present mesh."""
        return self._levels[-1]

    @property
    def points(self) -> int:
        """About how many the next estimate has on the last mesh."""
        return self.sampler.points(self.fine.name if self._levels else "")

    def estimate(self, samples: Samples, tolerance: Tolerance, pilots: Pilots | None) -> Findings:
        """Solve what the counts ask for, and measure, with the last ``pilots`` if any."""
        if samples is not self._samples:
            self._start(samples, self._kept(samples))
        self.found = found = self._measured(tolerance)
        sampler, parameters = self.sampler, self._context.model.parameters
        if not self._drawn:
            pairs, seed = max(self._calibration.pairs, PAIRS), len(self._calibration.meshes)
            goal = partial(sampler.predicted, found)
            self._drawn = enriched_points.drawn(found.strata, goal, pairs, seed)
        fixed = mirrored_batches(self._root, self._calibration)[0]
        batches = [fixed, enriched_points.as_batch(self._drawn, parameters.independent)]
        samples.solve({(): self._root.centre})
        pilots = Pilots(samples, batches, self._calibration, pilots, weighted=True)
        mesh = pilots.measure(self._root)
        value = float(found.value + mesh.change[0, 0])

        def surrogate() -> Surrogate:
            basis, coefficients, error = sampler.surrogate(found)
            coefficients[0] = value
            return Surrogate(basis, coefficients, error, parameters.names, parameters.copula)

        errors = self._shift(pilots), found.error, found.trusted
        scale = float(np.sqrt(found.variance + found.value**2))
        return Findings(value, pilots, mesh, *errors, scale, [()], surrogate, self._sampled())

    def resume(self, samples: Samples, memory: dict[str, Any], kept: Kept) -> None:
        """Take up a checkpoint's levels and samples."""
        meshes = {LINEAR: self._first, FIRST: self._first} | kept.meshes
        *names, _ = memory["levels"]
        self._start(samples, [self._level(name, meshes[name](), samples) for name in names])
        self.sampler.counts = dict(memory["counts"])
        self._drawn, self.sampler.watches_goal = memory["enriched"], memory["watches_goal"]
        trials = self.sampler.training(PILOT)
        for level in self._levels:
            ids, values = kept.tables[f"{level.name}_ids"], kept.tables[f"{level.name}_values"]
            restored = level.restore(ids, values, trials)
        if restored and kept.fields is None:
            plain = self.fine.ids[split(self.fine.ids)[1] == 0]
            self.fine.solve(self.sampler.strata.numbered(plain[:FIELD_POINTS]))
        elif restored and kept.fields and self._context.layout.across.rank == 0:
            self._moments.gram[:] = kept.tables["gram"]
            self._moments.sums[:] = kept.fields[: len(self._moments.sums)]

    def close(self) -> None:
        """Free the solvers."""
        for level in self._levels:
            level.close()

    def _start(self, samples: Samples, cheap: list[Solved]) -> None:
        forms, self._samples, self._chosen = samples.discretisation, samples, False
        self._levels = [
            *cheap,
            Solved(f"mesh{len(self._calibration.meshes)}", forms, samples.ellipticity),
        ]
        self._moments = FieldMoments(self.sampler.variables, forms.space.size)
        self.fine.on_fields = self._moments.add
        self._drawn = []

    def _kept(self, samples: Samples) -> list[Solved]:
        """The cheap levels for a new mesh."""
        model, space = self._context.model, samples.discretisation.space
        if not self._levels:
            # Another degree would have to be compiled anew.
            tabulated = self._context.assembly == "auto" and all(
                p.terms is not None for p in model.integrals
            )
            first = self._first()
            wanted = {
                LINEAR: tabulated and model.degree > 1,
                FIRST: APART * first.cell_count <= space.level.cell_count,
            }
            return [self._level(name, first, samples) for name in wanted if wanted[name]]
        *cheap, last = self._levels
        last.on_fields = None
        if all(APART * level.cost <= last.cost for level in cheap if level.name != LINEAR):
            cheap.append(last)
        if len(cheap) > MOST_KEPT:
            del cheap[1]
        return cheap

    def _first(self) -> Mesh:
        return first_level(self._context.model, self._context.layout)

    def _level(self, name: str, mesh: Mesh, samples: Samples) -> Solved:
        space, mesh = self._context.model.space, self._fitted(mesh)
        if name == LINEAR:
            own, accuracy = lagrange(mesh, 1, tuple(space.value_shape)), CRUDE
        else:
            own, accuracy = Space(mesh, space.ufl_element()), Accuracy(fitted=True)
        return Solved(name, Discretisation(self._context, own, accuracy), samples.ellipticity)

    def _measured(self, tolerance: Tolerance) -> SampledMean:
        def target(value: float) -> float:
            return SHARE * tolerance(value)

        while True:
            try:
                if not self._chosen:
                    if self.sampler.choose(self._candidates(False), target) > COSTLY:
                        self.sampler.choose(self._candidates(True), target)
                    self._chosen = True
                return self.sampler.measure()
            except CheapLevelError as failure:
                self._failed.add(failure.args[0])
                self._chosen = False

    def _candidates(self, unsolved: bool) -> list[Level]:
        """The levels that could serve the present mesh, and then its own."""
        found: list[Level] = []
        centre = self._context.model.parameters.coupled(self._root.centre)
        for level in self._levels[:-1]:
            found.append(level)
            if (
                unsolved
                and saves_work(level.discretisation)
                and self._failed.isdisjoint((level.name, level.name + UNSOLVED))
            ):
                pilot = self.sampler.training(PILOT)
                level.unsolved = level.unsolved or Unsolved(level, centre, pilot)
                found.append(level.unsolved)
        cheap = [own for own in found if CHEAPER * own.cost <= self.fine.cost]
        return [*(own for own in cheap if own.name not in self._failed), self.fine]

    def _shift(self, pilots: Pilots) -> float:
        """The mean absolute change of a steep goal, if the functionals change in proportion."""
        if (steepness := self.found.steepness) is None or self._samples is None:
            return 0.0
        keys = [(), *(key for batch in pilots.batches for key in batch.keys)]
        coarse = self._samples.outputs(keys)[:, 1:]
        changes = np.array([pilots.changes[key].functionals for key in keys]) - coarse
        slopes = np.sum(changes * coarse, axis=0) / (np.sum(coarse**2, axis=0) + 1e-300)
        rest = np.sqrt(np.mean((changes - slopes * coarse) ** 2, axis=0))
        return steepness.mean(np.abs(slopes * steepness.functionals) + rest)

    def _sampled(self) -> Sampled:
        """What the result and a checkpoint need of this iteration."""
        sampler, found, moments, fine = self.sampler, self.found, self._moments, self.fine
        parameters, space = self._context.model.parameters, fine.discretisation.space
        gram, sums = moments.totals(self._context.layout.across)
        tables: dict[str, np.ndarray] = {"gram": gram}
        for level in self._levels:
            tables |= {f"{level.name}_ids": level.ids, f"{level.name}_values": level.values}
        meshes = {
            own.name: own.mesh for own in self._levels[:-1] if own.name not in (LINEAR, FIRST)
        }
        self.memory = {
            "levels": [level.name for level in self._levels],
            "counts": dict(sampler.counts),
            "enriched": self._drawn,
            "watches_goal": sampler.watches_goal,
        }

        def solution() -> Solution:
            fields, terms, inverse = moments.parts(gram, sums, found.value, found.variance)
            basis = sampler.variables.basis(terms)
            return Solution(
                space.dolfinx, fields, basis, inverse, parameters.names, parameters.copula
            )

        def points(ids: np.ndarray = fine.ids) -> Array:
            return parameters.coupled(found.strata.numbered(ids).y)

        return Sampled(len(fine.ids), points, solution, meshes, tables)
