"""The paper's adaptive algorithm, step by step. Pairs of numbers or rows are (primal, dual)."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..adaptive.method import Estimate, Method, Outcome, Tolerance
from ..adaptive.store.workers import Workers
from ..arrays import Array
from ..assembly.affine import MAX_STORED
from ..equations.finite_elements.equation import MeshEquation
from ..equations.finite_elements.resolution import Marks, MeshResolution
from ..equations.protocols import Resumed
from ..errors import ExhaustedError
from ..parallel import Scattered, total
from ..results.archive import FIRST_CACHE
from ..results.surrogate import Surrogate
from ..sparse_grid import SparseGrid, reduced_margin
from ..sparse_grid.indices import Index, as_index
from ..spatial.subspace import capacity
from .correction import Interpolants
from .criterion import Criterion
from .estimates import Margin, cumulative_mesh_indicators, goal_estimate, mesh_estimate
from .options import BPRS
from .samples import PrimalDual
from .two_level import FineErrors, Seminorm, TwoLevel

# The smaller marked set wins, so indicators that are mere rounding error must mark nothing. They
# are known by their size beside the other kind for the same solution.
ROUNDING_RATIO = 1e-9
MAX_KEPT = 10**6  # fine dofs, beyond which the solvers are freed between two uses
# Measured bytes per fine cell: for each entry of its matrix, for that of each stored term, and for
# each coefficient at its quadrature points.
ENTRY_BYTES, TERM_BYTES, TABLE_BYTES = 100, 4, 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Indicators:
    """What steps (ii) and (iii) hand to the marking.

    Attributes:
        by_point: For each collocation point, the (2, owned midpoints) spatial indicators.
        cumulative: (mu_bar, eta_bar).
        margin: The reduced margin.
        by_index: Its (2, indices) parametric indicators, which add up to (tau_bar, sigma_bar).
    """

    by_point: list[Array]
    cumulative: Array
    margin: list[Index]
    by_index: Array


class Published(Method):
    """A run of the published algorithm."""

    cache_version = FIRST_CACHE
    shares = "mu_bar", "tau_bar"

    def __init__(
        self, equation: MeshEquation, workers: Workers, options: BPRS, tolerance: Tolerance
    ) -> None:
        model = equation.context.model
        super().__init__(model.parameters, options.nodes, tolerance)
        self.name = f"BPRS on {options.nodes} nodes"
        (self.goal_name,) = model.goals
        self.statistic = model.goal.statistic
        self._equation = equation
        self._model = model
        self._workers = workers
        self._options = options
        self._step = 0
        self._stored: dict[Hashable, Array] = {}
        # These are of the present mesh.
        self._samples: PrimalDual
        self._two_level: TwoLevel | None = None
        self._fine: dict[Hashable, FineErrors] = {}
        self._indicators: Indicators

    def estimate(self) -> Estimate:
        """Steps (i) to (iii), and (vii)."""
        # (i) Solve the primal and dual problems on the grid and its reduced margin.
        margin = self._reduced_margin()
        full = self.grid.on(self.grid.indices + margin)
        self._samples.solve(full)

        # (ii) Find the spatial indicators, and (iii) the parametric ones.
        is_due = self._step % self._options.estimate_every == 0
        by_point = self._spatial_indicators(is_due)
        comm = self._samples.discretisation.space.comm
        cumulative = cumulative_mesh_indicators(comm, self.grid, by_point)
        mu, eta = self._spatial_estimates() if is_due else (np.inf, np.inf)
        (tau, sigma), by_index = self._parametric_errors(full)
        self._indicators = Indicators(
            by_point=by_point, cumulative=cumulative, margin=margin, by_index=by_index
        )

        # (vii) Estimate the error of the corrected value.
        uncorrected, correction = self._values(full)
        mu_bar, eta_bar = cumulative
        tau_bar, sigma_bar = by_index.sum(axis=1)
        parts = {"mu": mu, "tau": tau, "eta": eta, "sigma": sigma}
        parts |= {"mu_bar": mu_bar, "tau_bar": tau_bar, "eta_bar": eta_bar, "sigma_bar": sigma_bar}
        parts |= {"uncorrected": uncorrected}
        goals = np.array([self._samples[key].goal for key in full.keys])
        surrogate = partial(_surrogate, full, len(self.grid), goals, self.parameters.names)
        return Estimate(
            value=uncorrected + correction,
            error=goal_estimate(mu, tau, eta, sigma, self._model.goal_is_linear),
            parts={key: float(value) for key, value in parts.items()},
            is_trusted=True,
            magnitude=max(np.abs(goals).max(), self._magnitude_at_centre()),
            outcome=Outcome(surrogate=surrogate, solved=full.indices),
        )

    def mark(self) -> list[Marks]:
        """Steps (iv) to (vi): mark, and refine either the mesh or the grid."""
        self._step += 1
        criterion = Criterion(self._options, self._model.goal_is_linear)
        indicators = self._indicators
        of_mesh = indicators.cumulative
        of_grid = indicators.by_index.sum(axis=1)

        if criterion.refines_mesh(of_mesh, of_grid):
            assert self._two_level is not None
            weights = np.where(of_mesh > ROUNDING_RATIO * of_grid, self.grid.norms[:, None], 0)
            summed = partial(total, self._samples.discretisation.space.comm)
            midpoints = criterion.midpoints(indicators.by_point, weights, summed)
            return [Marks(self._two_level.edges(midpoints))]

        counts = of_grid > ROUNDING_RATIO * of_mesh
        marked = criterion.indices(np.where(counts[:, None], indicators.by_index, 0))
        chosen = [index for index, flag in zip(indicators.margin, marked, strict=True) if flag]
        if not all(self.grid.axes[m].has(level + 1) for index in chosen for m, level in index):
            raise ExhaustedError("A variable has all its nodes: the goal may not be smooth in it.")
        self.grid = self.grid.on(self.grid.indices + chosen)
        return []

    def start(self) -> None:
        """Go on with the equation's present mesh."""
        present = self._equation.present
        self._samples = PrimalDual(present.discretisation, present.ellipticity, self._workers)
        self._samples.stored = self._stored
        self._stored = {}
        self._two_level = None
        self._fine = {}

    def close(self) -> None:
        """Free the fine solver."""
        if self._two_level is not None:
            self._two_level.fine.close()

    def states(self, grid: SparseGrid) -> Scattered:
        """The primal fields at a grid's points."""
        self._samples.solve(grid)
        return Scattered(self._workers.layout.across, [self._samples[key].u for key in grid.keys])

    def footprint(self, resolution: MeshResolution) -> float:
        """The bytes of the samples, the fine errors on the grid, and the fine mesh's work."""
        space = resolution.space
        dim = space.level.dim
        terms = len(self.parameters.names) + 1
        solved = len(self.grid.on(self.grid.indices + self._reduced_margin()))
        fields = 2 * solved + 1.5 * 2**dim * len(self.grid) + capacity(space.size_global)
        entries = (space.bs * (dim + 1)) ** 2
        is_stored = self._model.is_affine and terms <= MAX_STORED
        tables = TERM_BYTES * entries * terms if is_stored else TABLE_BYTES * (terms + dim + 1)
        each = ENTRY_BYTES * entries + tables
        return float(8.0 * space.size_global * fields + 2**dim * space.level.cell_count * each)

    def state(self) -> dict[str, Any]:
        """The index set and the step's number."""
        indices = self.grid.indices
        return {"indices": indices, "solved": indices + self._indicators.margin, "step": self._step}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored state."""
        self.grid = self.grid.on(as_index(state["indices"]))
        self._step = state["step"]

    def restore_solves(self, state: dict[str, Any], resumed: Resumed, is_same: bool) -> None:
        """Take up the stored primal fields."""
        if resumed.states is not None:
            keys = self.grid.on(self.solved_indices(state)).keys
            self._stored = dict(zip(keys, resumed.states, strict=True))

    def _reduced_margin(self) -> list[Index]:
        return reduced_margin(self.grid.indices, range(len(self.grid.axes)))

    def _spatial_indicators(self, is_due: bool) -> list[Array]:
        """The indicators of each collocation point; and its fine errors, if estimates are due."""
        coarse = self._samples.discretisation
        if 2**coarse.space.level.dim * coarse.space.size_global > MAX_KEPT:
            coarse.close()
        if self._two_level is None:
            self._two_level = TwoLevel(coarse, self._equation.meshes.accuracy(coarse.space))
        two_level = self._two_level
        fine = self._fine
        keys = self.grid.keys
        missing = [key for key in keys if key not in fine or (is_due and fine[key].fields is None)]
        errors = self._workers.map(lambda key: two_level(self._samples[key], is_due), missing)
        fine.update(zip(missing, errors, strict=True))
        return [fine[key].indicators for key in keys]

    def _spatial_estimates(self) -> list[float]:
        """The estimates (mu, eta)."""
        two_level = self._two_level
        assert two_level is not None
        errors: list[Any] = [self._fine[key].fields for key in self.grid.keys]
        if two_level.space.size_global > MAX_KEPT:  # what follows needs that memory
            two_level.fine.close()
        return [
            mesh_estimate(two_level.seminorm, self.grid, [pair[k] for pair in errors])
            for k in (0, 1)
        ]

    def _parametric_errors(self, full: SparseGrid) -> tuple[list[float], Array]:
        """The estimates (tau, sigma), and the (2, margin) parametric indicators."""
        seminorm = Seminorm(self._samples.discretisation)
        margin = Margin(self.grid, full)
        samples = [self._samples[key] for key in full.keys]
        estimates = []
        indicators = []
        for fields in ([sample.u for sample in samples], [sample.z for sample in samples]):
            gram = margin.gram(seminorm, fields)
            estimates.append(margin.estimate(gram))
            indicators.append(margin.indicators(gram))
        return estimates, np.array(indicators)

    def _values(self, full: SparseGrid) -> tuple[float, float]:
        """The uncorrected value and the correction."""
        model = self._model
        interpolants = Interpolants(self.grid, self._samples)
        is_nested = self._options.quadrature == "nested"
        points, weights = (full.points, full.weights) if is_nested else full.gauss_rule()
        if (model.goal_is_linear or model.goal_degree <= 2) and not model.goal_is_random:
            uncorrected = interpolants.polynomial_goal(quadratic=not model.goal_is_linear)
        else:
            uncorrected = interpolants.goal(points, weights)
        if model.is_affine:
            return uncorrected, interpolants.affine_correction()
        start = len(self.grid) if is_nested else 0  # the residual vanishes at collocation points
        return uncorrected, interpolants.correction(points[start:], weights[start:])

    def _magnitude_at_centre(self) -> float:
        """The size of the goal there, if nothing in it cancelled."""
        centre = self._samples[()]
        discretisation = self._samples.discretisation
        derivative = discretisation.goal_derivative(centre.y, centre.u)
        return discretisation.space.pair(abs(derivative), abs(centre.u))


def _surrogate(full: SparseGrid, inner: int, goals: Array, names: list[str]) -> Surrogate:
    """The interpolant of all samples; its error is taken as the margin's share."""
    error = np.linalg.norm(full.to_spectrum[:, inner:] @ (full.to_surplus @ goals)[inner:])
    return Surrogate(full.basis, full.coefficients(goals), float(error), names)
