"""Does the leading coefficient keep its sign over the parameters' range?

A factorisation goes through an indefinite matrix without complaint, so this is checked apart.
"""

from collections import defaultdict
from itertools import combinations_with_replacement
from math import prod
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from ..arrays import Array
from ..bases.parts import Map, parts
from ..elements.native_sites import as_positions, inner_positions, sites_in
from ..elements.sites import State
from ..errors import LAW_ADVICE, SolveError
from ..expressions.graph import Node, U, X, Y, multiply
from ..meshes.level import Level
from ..model.forms import Integral
from ..model.model import Model
from ..parallel import total
from ..sparse_grid.laws import Law
from ..topology import anywhere

MAX_SCORE = 6.0  # the range of a variable ends at this normal score, a tail of 1e-9
INSET = 1e-4  # sites lie this near the vertices, at which a coefficient may rightly vanish
CORNERS = 16  # random ones, for variables that act only through products
MARGIN = 1e-12  # of a tensor's trace: a smaller eigenvalue may be rounding, so it is computed
LEADING = 16  # variables checked where only overflow can happen; the samples report the others


class Ellipticity:
    """The second-order coefficients at points of the first mesh. Collective over its ranks."""

    def __init__(self, model: Model, level: Level, centre: Array) -> None:
        # The range is explored in the independent variables, where distance measures rarity.
        self._model = model
        self._origin = centre
        self._centre = model.parameters.coupled(centre)
        self._level = level
        vertices = as_positions(basix.geometry(level.mesh.basix_cell()))
        vertices = (1 - INSET) * vertices + INSET * vertices.mean(axis=0)
        positions = np.vstack([inner_positions(level, 4), vertices])
        by_integral = []
        for integral in model.operator:
            if (terms := _leading(integral, model)) and integral.kind == "cell":
                by_integral.append((level.holds(integral.region), terms))
        nodes = [node for _, terms in by_integral for node in terms.values()]
        cells = np.arange(level.owned)
        self._site_count = level.cell_count * len(positions)
        if by_integral and not any(
            node.depends & X for node in nodes
        ):  # one site for each material
            materials = np.packbits([inside for inside, _ in by_integral], axis=0).T
            cells = np.unique(materials, return_index=True, axis=0)[1]
            positions = positions[:1]
            self._site_count = len(by_integral)
        self._shape = len(cells), len(positions)
        self._parts = [
            (np.flatnonzero(inside[cells]), sites_in(level, cells[inside[cells]], positions), terms)
            for inside, terms in by_integral
        ]
        self._isotropic = all(i == j for _, terms in by_integral for _, i, j in terms)
        self._safe = self._isotropic and all(map(_is_positive, nodes))
        self._random = any(node.depends & Y for node in nodes)
        values = self._eigenvalues(self._centre)
        # The form may be written with either sign, and may lack a direction or a region.
        self._sign = np.zeros(values.shape)
        for of_part in (part.components for part in parts(model.space.ufl_element())):
            votes = level.comm.allreduce(np.sign(values[:, :, of_part]).sum())
            self._sign[:, :, of_part] = (values[:, :, of_part] != 0) * np.sign(votes + 0.5)

    def check(self, y: Array) -> None:
        """Raise ``SolveError`` if the coefficient has lost its sign at ``y``."""
        if not self._safe and (self._random or y is self._centre):
            self._checked(y)

    @property
    def workload(self) -> tuple[list[Node], int]:
        """The graphs that a sample's check evaluates, and at how many sites of the global mesh."""
        parts = self._parts if self._random and not self._safe else []
        return [node for *_, terms in parts for node in terms.values()], self._site_count

    def refused(self, y: Array) -> np.ndarray:
        """Which of (n, M) points ``check`` refuses."""
        refused = np.zeros(len(y), dtype=bool)
        if self._random and not self._safe:
            comm = self._level.comm
            for k in np.flatnonzero(total(comm, self._suspects(y))):
                try:
                    self._checked(y[k])
                except SolveError:
                    refused[k] = True
        return refused

    def check_range(self) -> None:
        """Check both ends of each variable's range, and where all of them act together."""
        self.check(self._centre)
        if not self._random:
            return
        parameters = self._model.parameters
        centre = self._origin
        comm = self._level.comm
        laws = parameters.independent
        coupled = parameters.coupled
        by_law = {law: _ends(law) for law in set(laws)}
        ends = np.array([by_law[law] for law in laws])
        middle = self._checked(self._centre)
        bounded = np.array([law.bounded for law in laws])
        columns = np.arange(len(laws))

        def changes(m: int) -> Array:
            points = coupled(np.where(columns == m, ends[m, :, None], centre))
            return np.array([self._checked(y) / middle - 1 for y in points])

        if self._safe:
            for m in range(min(len(laws), LEADING)):
                changes(m)
            return
        for y in parameters.copula.extremes(centre, MAX_SCORE):
            self._checked(y)
        # To first order, a site is worst with each bounded variable at its worse end, and the
        # others on the sphere of radius MAX_SCORE, in the direction of steepest fall.
        falls, squares = np.zeros((2, len(middle)))
        for m in range(len(laws)):
            fall = -changes(m).min(axis=0, initial=0)
            falls = falls + fall * bounded[m]
            squares = squares + fall**2 * ~bounded[m]
        falls += np.sqrt(squares)
        largest, rank = comm.allreduce((np.max(falls, initial=0), comm.rank), MPI.MAXLOC)
        if largest > 0.5:
            site = [np.argmax(falls)] if comm.rank == rank else []
            there = comm.bcast(
                np.array([changes(m)[:, site].ravel() for m in range(len(laws))]), rank
            )
            point = ends[columns, there.argmin(axis=1)]
            fall = -there.min(axis=1, initial=0)
            scores = MAX_SCORE * fall / (np.linalg.norm(fall[~bounded]) or 1)
            scores *= 2 * there.argmin(axis=1) - 1
            for k in np.flatnonzero(~bounded):
                point[k] = laws[k].quantiles(scores[[k]])[0]
            self._checked(coupled(point))
        if bounded.sum() > 1:
            for sides in np.random.default_rng(0).integers(2, size=(CORNERS, len(laws))):
                self._checked(coupled(np.where(bounded, ends[columns, sides], centre)))
        # For an affine coefficient the worst corner was found exactly, so samples need no check.
        self._safe = self._isotropic and self._model.is_affine and bool(bounded.all())

    def _checked(self, y: Array) -> Array:
        """The eigenvalues that should be positive, as a flat array."""
        values = (self._sign * self._eigenvalues(y))[self._sign != 0]
        if anywhere(self._level.mesh, ~((values > 0) & (values < np.inf))):
            finite = not anywhere(self._level.mesh, ~np.isfinite(values))
            fault = "changes sign or vanishes" if finite else "overflows or is not a number"
            cause = ". It must have one sign throughout the domain."
            if self._random:
                cause = f" at {self._model.parameters.describe(y)}. {LAW_ADVICE}"
            raise SolveError(f"The operator's leading coefficient {fault}{cause}")
        return values

    def _suspects(self, y: Array) -> np.ndarray:
        """Flags on (n, M) points. At all others, the pivots show that no local site has a fault."""
        tensors: dict[int, dict[tuple[int, int], Array]] = {}
        for rows, sites, terms in self._parts:
            cells = slice(None) if len(rows) == self._shape[0] else rows
            at_sites = sites.values(list(terms.values()), State(y))
            for (component, i, j), values in zip(terms, at_sites, strict=True):
                tensor = tensors.setdefault(component, {})
                key = (max(i, j), min(i, j))
                if key not in tensor:
                    tensor[key] = np.zeros((len(y), *self._shape))
                tensor[key][:, cells] += values if i == j else values / 2
        flags = np.zeros(len(y), dtype=bool)
        for component, tensor in tensors.items():
            signs = self._sign[:, :, component]
            if self._isotropic:
                tests = [(signs[..., i], values) for (i, _), values in tensor.items()]
            else:
                sign = np.sign(signs.sum(axis=2))
                tests = [(sign, pivot) for pivot in _pivots(tensor, signs.shape[2])]
            for sign, values in tests:
                with np.errstate(invalid="ignore"):
                    holds = (sign * values > 0) & np.isfinite(values)
                flags |= ~(holds | (sign == 0)).all(axis=(1, 2))
        return flags

    def _eigenvalues(self, y: Array) -> Array:
        """Those of each component's own diffusion tensor."""
        dim = self._model.mesh.geometry.dim
        bs = prod(self._model.space.value_shape)
        tensor = np.zeros((*self._shape, bs, *[dim] * (1 if self._isotropic else 2)))
        for rows, sites, terms in self._parts:
            cells = slice(None) if len(rows) == self._shape[0] else rows
            at_sites = sites.values(list(terms.values()), State(y))
            for key, values in zip(terms, at_sites, strict=True):
                tensor[cells, :, *key[: tensor.ndim - 2]] += values
        if self._isotropic:
            return tensor
        if not np.isfinite(tensor).all():
            return np.einsum("...ii->...i", tensor)
        values = np.linalg.eigvalsh(tensor + tensor.swapaxes(-1, -2))
        return np.where(np.abs(values) > 1e-14 * np.abs(values).max(-1, keepdims=True), values, 0)


def _leading(integral: Integral, model: Model) -> dict[tuple[int, int, int], Node]:
    """Each component's own diffusion tensor, by (component, axis, axis).

    For a flux in H(div) whose derivatives are in no such term, it is the weight of its square. Of a
    scalar coefficient k f(u) it is k. Any other that holds u has a sign that only a solve shows.
    """
    highest = {
        s: node for s, node in (integral.terms or {}).items() if s[0].component == s[1].component
    }
    terms = {
        (v.component, v.derivative - 1, u.derivative - 1): node
        for (v, u), node in highest.items()
        if v.derivative and u.derivative
    }
    for part in parts(model.space.ufl_element()):
        pairs = (s for other in model.operator for s in other.outline if s[0].derivative)
        if part.element.map_type == Map.contravariantPiola and not any(
            u.derivative and v.component in part.components for v, u in pairs
        ):
            squares = {
                v.component: n for (v, u), n in highest.items() if v[1:] == u[1:] == (v[1], 0)
            }
            terms |= {(c, 0, 0): squares[c] for c in part.components if c in squares}
    if not any(node.depends & U for node in terms.values()):
        return terms
    if len(set(terms.values())) > 1 or any(i != j for _, i, j in terms):
        return {}
    node = next(iter(terms.values()))
    factors = [arg for arg in node.args if node.op == "multiply" and not arg.depends & U]
    return dict.fromkeys(terms, multiply(*factors)) if any(f.depends for f in factors) else {}


def _ends(law: Law) -> Array:
    """The ends of the support; or far quantiles, where it is unbounded or the density vanishes."""
    far = law.quantiles(np.array([-MAX_SCORE, MAX_SCORE]))
    if not law.bounded:
        return far
    if law.atoms is not None:
        return law.atoms.values[[0, -1]]
    return np.where(law.log_density(np.array([-1.0, 1.0])) > -1e300, [law.low, law.high], far)


def _pivots(lower: dict[tuple[int, int], Array], dim: int) -> list[Array]:
    """The pivots of symmetric tensors, given by their lower entries, less a margin."""
    a: dict[tuple[int, int], Any] = defaultdict(float, lower)
    with np.errstate(all="ignore"):
        margin = MARGIN * sum(a[i, i] for i in range(dim))
        for k in range(dim):
            a[k, k] = a[k, k] - margin + np.zeros_like(next(iter(lower.values())))
            for j, i in combinations_with_replacement(range(k + 1, dim), 2):
                a[i, j] = a[i, j] - a[i, k] * (a[j, k] / a[k, k])
    return [a[k, k] for k in range(dim)]


def _is_positive(node: Node) -> bool:
    if node.op in ("add", "multiply"):
        return all(map(_is_positive, node.args))
    return node.op == "exp" or (node.op == "number" and node.value > 0)
