"""The uniformly refined mesh, on which the mesh errors are estimated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..assembly.quadrature import Accuracy
from ..elements.sites import State
from ..elements.space import Space, interpolation
from ..equations.linear.discretisation import LinearDiscretisation
from ..meshes.refinement import edge_vertices, split
from ..meshes.simplices import barycentric, barycentric_gradients
from ..parallel import total
from ..spatial.discretisation import Discretisation
from .samples import Sample

DIGITS = 1e-3  # of the fine errors, if an iteration finds them


class Seminorm:
    """The H1 seminorm of a discretisation's space, without the coefficient."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.space = discretisation.space
        context = discretisation.context
        form = context.assembler(context.model.laplacian, 2, self.space, Accuracy())
        self.matrix = form.pattern.matrix(form(State(np.empty(0))))

    def gram(self, fields: Sequence[Array] | Array) -> Array:
        """The inner products of the fields. Collective over the mesh's ranks."""
        stack = np.array(fields, dtype=float, copy=None).reshape(len(fields), self.space.size)
        products = np.empty((len(stack), len(stack)))
        for start in range(0, len(stack), 4):  # in blocks, so that the stack is not held twice
            products[:, start : start + 4] = stack @ (self.matrix @ stack[start : start + 4].T)
        return total(self.space.comm, products)


def norm(gram: Array, basis_gram: sparse.csr_array) -> float:
    """The norm of Σ field × polynomial, from the inner products of the fields and polynomials."""
    return float(np.sqrt(max(basis_gram.multiply(gram).sum(), 0)))


@dataclass(frozen=True, eq=False, kw_only=True)
class FineErrors:
    """What the fine mesh shows of one sample.

    They are kept for every point and fill most of the memory, so they have single precision.

    Attributes:
        indicators: The (2, midpoints) primal and dual indicators.
        fields: The (2, fine dofs) errors, if they were solved for.
    """

    indicators: np.ndarray
    fields: np.ndarray | None = None


class TwoLevel:
    """Degree 1 on the uniform refinement. Collective as a ``Discretisation`` is.

    Attributes:
        midpoints: The owned fine nodes that halve a coarse edge.
    """

    def __init__(self, coarse: Discretisation, accuracy: Accuracy) -> None:
        space = coarse.space
        self._coarse = coarse.space.level
        level, parents = split(space.level)
        self.space = fine = Space(level, space.dolfinx.ufl_element())
        self._embed = interpolation(space, fine, parents, fine.bs)
        self.fine = LinearDiscretisation(
            coarse.context, fine, accuracy, coarser=(space, self._embed)
        )
        self.seminorm = Seminorm(self.fine)
        self._hat_norms = np.sqrt(fine.summed(self.seminorm.matrix.diagonal()))

        # A fine vertex halves the edge of its parent cell whose two coordinates are one half.
        simplices = self._coarse.corners
        x = level.corners[: level.owned]
        halves = (
            abs(barycentric(simplices[parents], barycentric_gradients(simplices)[parents], x) - 0.5)
            < 0.1
        )
        cells, vertices, edges = np.nonzero(halves[:, :, edge_vertices(level.dim)].all(axis=3))
        self._node_of_edge = np.full((len(simplices), len(edge_vertices(level.dim))), -1)
        self._node_of_edge[parents[cells], edges] = nodes = fine.nodes[cells, vertices]
        visits = np.bincount(nodes * fine.bs, minlength=fine.size).astype(float)
        self.midpoints = np.flatnonzero(fine.summed(visits)[: fine.owned : fine.bs])

    def __call__(self, sample: Sample, solve: bool) -> FineErrors:
        """A sample's indicators; and with ``solve``, its fine errors."""
        space = self.space
        system = self.fine.system(sample.y)
        u = space.field(self._embed @ sample.u)
        z = space.field(self._embed @ sample.z)
        residuals = (
            system.residual(u),
            self.fine.goal_derivative(sample.y, u) - system.matrix().T @ z,
        )
        scaled = np.array([space.summed(r) for r in residuals]) / self._hat_norms
        scaled[:, self.fine.constraints.fixed] = 0
        indicators = np.linalg.norm(scaled.reshape(2, -1, space.bs)[:, self.midpoints], axis=2)
        if not solve:
            return FineErrors(indicators=indicators.astype(np.float32))
        lift = np.where(self.fine.constraints.fixed, system.boundary - u, 0)
        primal = lift + system.iterated(residuals[0] - system.matrix() @ lift, False, DIGITS)
        errors = primal, system.iterated(residuals[1], True, DIGITS)
        return FineErrors(
            indicators=indicators.astype(np.float32), fields=np.array(errors, dtype=np.float32)
        )

    def edges(self, marked: np.ndarray) -> np.ndarray:
        """Flags on ``midpoints`` as flags by (coarse local cell, edge)."""
        flags = np.zeros(self.space.size)
        flags[self.midpoints[marked] * self.space.bs] = 1
        by_node = np.append(self.space.field(flags)[:: self.space.bs] > 0, False)
        return by_node[self._node_of_edge]
