"""Estimation and marking, as in the paper's three algorithms."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from ...assembly.quadrature import Accuracy
from ...elements.space import Space
from ...errors import ExhaustedError
from ...marking import Sum, bulk, largest
from ...parallel import total
from ...results.surrogate import Surrogate
from ...sparse_grid import SparseGrid, reduced_margin
from ...sparse_grid.indices import Index, as_index
from ...sparse_grid.polynomials import Array
from ...spatial.discretisation import Context
from ..method import Estimate, Marks, Method, Tolerance, matrix_bytes
from ..samples import Samples
from .correction import Interpolants
from .options import BPRS
from .two_level import Seminorm, TwoLevel, norm

# The smaller marked set wins, so indicators that are mere rounding error must mark nothing. They
# are known by their size beside the other kind for the same solution.
NOISE = 1e-9
LARGE = 10**6  # fine dofs
COARSE = 5_000  # cells; on more, a rule of degree 4 errs far less than elements of degree 1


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
            if not law.bounded:
                raise ValueError(
                    f"BPRS needs bounded laws, and that of {name} is unbounded. Truncate it, or "
                    "use the default method (method=None)."
                )
        super().__init__(context, options.nodes)
        self.options, self.name, self._step = options, f"BPRS on {options.nodes} nodes", 0

    def accuracy(self, space: Space) -> Accuracy:
        """No estimate sees quadrature error, so a coarse mesh gets a fine rule."""
        return Accuracy(margin=8 if space.level.cell_count < COARSE else 2)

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
        (mu, eta), self._mesh_bars = self._mesh_errors(due)
        (tau, sigma), self._by_index = self._parameter_errors(full)
        (mu_bar, eta_bar), (tau_bar, sigma_bar) = self._mesh_bars, self._by_index.sum(axis=1)
        primal, dual = mu + tau, eta + sigma
        error = primal * (dual if self.model.goal_is_linear else primal + dual)
        uncorrected, correction = self._values(full)

        parts = {"mu": mu, "tau": tau, "eta": eta, "sigma": sigma, "mu_bar": mu_bar}
        parts |= {"tau_bar": tau_bar, "eta_bar": eta_bar, "sigma_bar": sigma_bar}
        parts |= {"uncorrected": uncorrected}
        goals, centre = self.samples.outputs(full.keys)[:, 0], self.samples[()]
        forms = self.samples.discretisation
        derivative = forms.goal_derivative(centre.y, centre.u)
        return Estimate(
            uncorrected + correction,
            float(error),
            {key: float(value) for key, value in parts.items()},
            trusted=True,
            magnitude=max(np.abs(goals).max(), forms.space.pair(abs(derivative), abs(centre.u))),
            solved=full.indices,
            surrogate=partial(_surrogate, full, len(self.grid), goals, self.model.parameters.names),
        )

    def advance(self, tolerance: Tolerance) -> Marks | None:
        """Steps (iv) to (vi): refine either the mesh or the grid."""
        self._step += 1
        options, mesh, grid = self.options, self._mesh_bars, self._by_index.sum(axis=1)
        size: Any = {"squares": np.linalg.norm, "maximum": np.max, "product": np.prod}[
            options.choice
        ]
        if (mesh[0] >= grid[0]) if options.join == "primal" else (size(mesh) >= size(grid)):
            assert self._two_level is not None
            return Marks(self._two_level.edges(self._marked_midpoints(mesh > NOISE * grid)))
        scores = self._candidates(*self._by_index * (grid > NOISE * mesh)[:, None])
        marked = self._joined([(bulk(s, options.theta_grid), s) for s in scores], np.asarray)
        chosen = [index for index, flag in zip(self._margin, marked, strict=True) if flag]
        if not all(self.grid.axes[m].has(level + 1) for index in chosen for m, level in index):
            raise ExhaustedError("A variable has all its nodes: the goal may not be smooth in it.")
        self.grid = self.grid.on(self.grid.indices + chosen)
        return None

    def footprint(self, space: Space) -> float:
        """Samples on the grid and margin, fine fields on the grid, and the fine matrix."""
        children = 2**space.level.dim
        solved = len(self.grid.on(self.grid.indices + self._reduced_margin()))
        fields = 3 * solved + 3 * children * len(self.grid)
        return 8.0 * space.size_global * fields + children * matrix_bytes(
            space, space.level.dim + 1
        )

    def memory(self) -> dict[str, Any]:
        """The index set and the step's number."""
        indices = self.grid.indices
        return {"indices": indices, "solved": indices + self._margin, "step": self._step}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored state."""
        self.grid, self._step = self.grid.on(as_index(memory["indices"])), memory["step"]

    def close(self) -> None:
        """Free the fine solver."""
        if self._two_level is not None:
            self._two_level.fine.close()

    def _reduced_margin(self) -> list[Index]:
        return reduced_margin(self.grid.indices, range(len(self.grid.axes)))

    def _mesh_errors(self, due: bool) -> tuple[list[float], Array]:
        """(mu, eta), which are infinite unless they are due, and (mu_bar, eta_bar)."""
        coarse = self.samples.discretisation
        two_level = self._two_level or TwoLevel(coarse, self.accuracy(coarse.space))
        self._two_level, keys, fine = two_level, self.grid.keys, self._fine
        missing = [key for key in keys if key not in fine or (due and fine[key][1] is None)]
        found = self.context.layout.map(lambda key: two_level(self.samples[key], due), missing)
        fine.update(zip(missing, found, strict=True))

        squares = np.array([np.sum(fine[key][0].astype(float) ** 2, axis=1) for key in keys])
        bars = self.grid.norms @ np.sqrt(total(two_level.space.comm, squares))
        if not due:
            return [np.inf, np.inf], bars
        errors: list[Any] = [fine[key][1] for key in keys]
        if two_level.space.size_global > LARGE:  # what follows needs the factor's memory
            two_level.fine.close()
        grams = [two_level.seminorm.gram([e[k] for e in errors]) for k in range(2)]
        return [norm(gram, self.grid.gram) for gram in grams], bars

    def _parameter_errors(self, full: SparseGrid) -> tuple[list[float], Array]:
        """(tau, sigma), and the (2, margin) indicators that add up to (tau_bar, sigma_bar)."""
        seminorm, new = Seminorm(self.samples.discretisation), slice(len(self.grid), None)
        lagrange, samples = full.to_spectrum[:, new], [self.samples[key] for key in full.keys]
        basis_gram, errors, indicators = (lagrange.T @ lagrange).tocsr(), [], []
        for fields in ([s.u for s in samples], [s.z for s in samples]):
            gram = seminorm.gram(full.to_surplus[new] @ np.array(fields))
            by_point = np.zeros(len(full))
            by_point[new] = np.sqrt(np.maximum(gram.diagonal(), 0) * basis_gram.diagonal())
            errors.append(norm(gram, basis_gram))
            indicators.append([by_point[full.rows[index]].sum() for index in self._margin])
        return errors, np.array(indicators)

    def _values(self, full: SparseGrid) -> tuple[float, float]:
        """The uncorrected value and the correction."""
        model, interpolants = self.model, Interpolants(self.grid, self.samples)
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

    def _candidates(self, primal: Array, dual: Array) -> tuple[Array, Array]:
        """The two sets of indicators that are marked."""
        return primal, dual if self.model.goal_is_linear else primal + dual

    def _marked_midpoints(self, live: np.ndarray) -> np.ndarray:
        summed = partial(total, self.samples.discretisation.space.comm)
        theta = self.options.theta_mesh
        weights = (self.grid.norms[:, None] * live).astype(np.float32)
        primal, dual = (
            weights[:, [k]] * [self._fine[key][0][k] for key in self.grid.keys] for k in (0, 1)
        )
        sets = []
        for weighted in self._candidates(primal, dual):
            if self.options.marking == "pooled":
                marked = bulk(weighted, theta, summed)
            else:
                marked = np.array([bulk(row.astype(float) ** 2, theta, summed) for row in weighted])
            sets.append((marked.any(axis=0), weighted.max(axis=0)))
        return self._joined(sets, summed)

    def _joined(self, sets: list[tuple[np.ndarray, Array]], summed: Sum) -> np.ndarray:
        """One marked set from two, each given as flags and the scores that rank its members."""
        counts, join = [int(summed(flags.sum())) for flags, _ in sets], self.options.join
        if join == "union" or not all(counts):
            return sets[0][0] | sets[1][0]
        (smaller, _), (other, scores) = (
            sets if join == "primal" or counts[0] <= counts[1] else sets[::-1]
        )
        return (
            smaller | largest(scores * other, min(counts), summed)
            if join == "enlarged"
            else smaller
        )


def _surrogate(full: SparseGrid, inner: int, goals: Array, names: list[str]) -> Surrogate:
    """The interpolant of all samples; its error is taken as the margin's share."""
    error = np.linalg.norm(full.to_spectrum[:, inner:] @ (full.to_surplus @ goals)[inner:])
    return Surrogate(full.basis, full.coefficients(goals), float(error), names)
