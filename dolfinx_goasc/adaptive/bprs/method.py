"""One step of the paper's adaptive algorithm."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from ...assembly.affine import MAX_STORED
from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...errors import ExhaustedError
from ...parallel import total
from ...results.surrogate import Surrogate
from ...sparse_grid import SparseGrid, reduced_margin
from ...sparse_grid.indices import Index, as_index
from ...sparse_grid.polynomials import Array
from ...spatial.discretisation import Context
from ...spatial.subspace import capacity
from ..method import Estimate, Marks, Method, Tolerance
from ..samples import Samples
from .correction import Interpolants
from .criterion import Criterion
from .estimates import Margin, cumulative_mesh_indicators, goal_estimate, mesh_estimate
from .options import BPRS
from .two_level import Seminorm, TwoLevel

# The smaller marked set wins, so indicators that are mere rounding error must mark nothing. They
# are known by their size beside the other kind for the same solution.
ROUNDING_RATIO = 1e-9
MAX_KEPT = 10**6  # fine dofs, beyond which the solvers are freed between two uses
# Measured bytes per fine cell: for each entry of its matrix, for that of each stored term, and for
# each coefficient at its quadrature points.
ENTRY_BYTES, TERM_BYTES, TABLE_BYTES = 100, 4, 64
FINE_RULE_CELLS = 5_000  # on more, a rule of degree 4 errs far less than elements of degree 1


class Published(Method):
    """A run of the published algorithm. Pairs of numbers or rows are (primal, dual)."""

    shares = "mu_bar", "tau_bar"
    duals = True

    def __init__(self, context: Context, options: BPRS) -> None:
        model = context.model
        if model.degree != 1:
            raise ValueError(
                f"BPRS is defined for degree 1, and this space has degree {model.degree}. The "
                "default method (method=None) takes any degree."
            )
        for name, law in zip(model.parameters.names, model.parameters.laws, strict=True):
            if law.discrete:
                raise ValueError(
                    f"BPRS needs continuous laws, and that of {name} is discrete. Use the default "
                    "method (method=None)."
                )
            if not law.bounded:
                raise ValueError(
                    f"BPRS needs bounded laws, and that of {name} is unbounded. Truncate it, or "
                    "use the default method (method=None)."
                )
        super().__init__(context, options.nodes)
        self.options = options
        self.name = f"BPRS on {options.nodes} nodes"
        self._step = 0

    def accuracy(self, space: Space) -> Accuracy:
        """No estimate sees quadrature error, so a coarse mesh gets a fine rule."""
        return Accuracy(margin=8 if space.level.cell_count < FINE_RULE_CELLS else 2)

    def start(self, samples: Samples) -> None:
        """Move to a new mesh."""
        self.samples = samples
        self._two_level: TwoLevel | None = None
        self._fine: dict[Hashable, tuple[Array, Array | None]] = {}

    def estimate(self, tolerance: Tolerance) -> Estimate:
        """Steps (i) to (iii) and (vii) of the paper's algorithm."""
        self._margin = self._reduced_margin()
        full = self.grid.on(self.grid.indices + self._margin)
        self.samples.solve(dict(zip(full.keys, full.points, strict=True)))
        due = self._step % self.options.estimate_every == 0
        (mu, eta), self._cumulative = self._mesh_errors(due)
        (tau, sigma), self._by_index = self._parameter_errors(full)
        (mu_bar, eta_bar) = self._cumulative
        (tau_bar, sigma_bar) = self._by_index.sum(axis=1)
        uncorrected, correction = self._values(full)

        parts = {"mu": mu, "tau": tau, "eta": eta, "sigma": sigma, "mu_bar": mu_bar}
        parts |= {"tau_bar": tau_bar, "eta_bar": eta_bar, "sigma_bar": sigma_bar}
        parts |= {"uncorrected": uncorrected}
        goals = self.samples.outputs(full.keys)[:, 0]
        centre = self.samples[()]
        forms = self.samples.discretisation
        derivative = forms.goal_derivative(centre.y, centre.u)
        return Estimate(
            uncorrected + correction,
            goal_estimate(mu, tau, eta, sigma, self.model.goal_is_linear),
            {key: float(value) for key, value in parts.items()},
            trusted=True,
            magnitude=max(np.abs(goals).max(), forms.space.pair(abs(derivative), abs(centre.u))),
            solved=full.indices,
            surrogate=partial(_surrogate, full, len(self.grid), goals, self.model.parameters.names),
        )

    def advance(self, tolerance: Tolerance) -> Marks | None:
        """Steps (iv) to (vi): refine either the mesh or the grid."""
        self._step += 1
        criterion = Criterion(self.options, self.model.goal_is_linear)
        mesh = self._cumulative
        grid = self._by_index.sum(axis=1)
        if criterion.refines_mesh(mesh, grid):
            assert self._two_level is not None
            indicators = [self._fine[key][0] for key in self.grid.keys]
            weights = self.grid.norms[:, None] * (mesh > ROUNDING_RATIO * grid)
            summed = partial(total, self.samples.discretisation.space.comm)
            return Marks(self._two_level.edges(criterion.midpoints(indicators, weights, summed)))
        marked = criterion.indices(self._by_index * (grid > ROUNDING_RATIO * mesh)[:, None])
        chosen = [index for index, flag in zip(self._margin, marked, strict=True) if flag]
        if not all(self.grid.axes[m].has(level + 1) for index in chosen for m, level in index):
            raise ExhaustedError("A variable has all its nodes: the goal may not be smooth in it.")
        self.grid = self.grid.on(self.grid.indices + chosen)
        return None

    def footprint(self, space: Space) -> float:
        """Samples on the grid and margin, fine errors on the grid, and the fine mesh's work."""
        dim = space.level.dim
        terms = len(self.model.parameters) + 1
        solved = len(self.grid.on(self.grid.indices + self._reduced_margin()))
        fields = 2 * solved + 1.5 * 2**dim * len(self.grid) + capacity(space.size_global)
        entries = (space.bs * (dim + 1)) ** 2
        stored = self.model.is_affine and terms <= MAX_STORED
        tables = TERM_BYTES * entries * terms if stored else TABLE_BYTES * (terms + dim + 1)
        each = ENTRY_BYTES * entries + tables
        return 8.0 * space.size_global * fields + 2**dim * space.level.cell_count * each

    def memory(self) -> dict[str, Any]:
        """The index set and the step's number."""
        indices = self.grid.indices
        return {"indices": indices, "solved": indices + self._margin, "step": self._step}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        self.grid = self.grid.on(as_index(memory["indices"]))
        self._step = memory["step"]

    def close(self) -> None:
        """Free the fine solver."""
        if self._two_level is not None:
            self._two_level.fine.close()

    def _reduced_margin(self) -> list[Index]:
        return reduced_margin(self.grid.indices, range(len(self.grid.axes)))

    def _mesh_errors(self, due: bool) -> tuple[list[float], Array]:
        """(mu, eta), which are infinite unless they are due, and (mu_bar, eta_bar)."""
        coarse = self.samples.discretisation
        if 2**coarse.space.level.dim * coarse.space.size_global > MAX_KEPT:
            coarse.close()
        two_level = self._two_level or TwoLevel(coarse, self.accuracy(coarse.space))
        self._two_level = two_level
        keys = self.grid.keys
        fine = self._fine
        missing = [key for key in keys if key not in fine or (due and fine[key][1] is None)]
        found = self.context.layout.map(lambda key: two_level(self.samples[key], due), missing)
        fine.update(zip(missing, found, strict=True))

        indicators = [fine[key][0] for key in keys]
        cumulative = cumulative_mesh_indicators(two_level.space.comm, self.grid, indicators)
        if not due:
            return [np.inf, np.inf], cumulative
        errors: list[Any] = [fine[key][1] for key in keys]
        if two_level.space.size_global > MAX_KEPT:  # what follows needs that memory
            two_level.fine.close()
        estimate = partial(mesh_estimate, two_level.seminorm, self.grid)
        return [estimate([e[k] for e in errors]) for k in (0, 1)], cumulative

    def _parameter_errors(self, full: SparseGrid) -> tuple[list[float], Array]:
        """(tau, sigma), and the (2, margin) indicators that add up to (tau_bar, sigma_bar)."""
        seminorm = Seminorm(self.samples.discretisation)
        margin = Margin(self.grid, full)
        samples = [self.samples[key] for key in full.keys]
        errors = []
        indicators = []
        z: list[Any] = [s.z for s in samples]  # never None, since ``duals`` is set
        for fields in ([s.u for s in samples], z):
            gram = margin.gram(seminorm, fields)
            errors.append(margin.estimate(gram))
            indicators.append(margin.indicators(gram))
        return errors, np.array(indicators)

    def _values(self, full: SparseGrid) -> tuple[float, float]:
        """The uncorrected value and the correction."""
        model = self.model
        interpolants = Interpolants(self.grid, self.samples)
        nested = self.options.quadrature == "nested"
        points, weights = (full.points, full.weights) if nested else full.gauss_rule()
        if (model.goal_is_linear or model.goal_degree <= 2) and not model.goal_is_random:
            uncorrected = interpolants.polynomial_goal(quadratic=not model.goal_is_linear)
        else:
            uncorrected = interpolants.goal(points, weights)
        if model.is_affine:
            return uncorrected, interpolants.affine_correction()
        rest = slice(len(self.grid) * nested, None)  # the residual vanishes at collocation points
        return uncorrected, interpolants.correction(points[rest], weights[rest])


def _surrogate(full: SparseGrid, inner: int, goals: Array, names: list[str]) -> Surrogate:
    """The interpolant of all samples; its error is taken as the margin's share."""
    error = np.linalg.norm(full.to_spectrum[:, inner:] @ (full.to_surplus @ goals)[inner:])
    return Surrogate(full.basis, full.coefficients(goals), float(error), names)
