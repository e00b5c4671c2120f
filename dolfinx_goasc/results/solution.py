"""The field as a polynomial in the parameters."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from ..arrays import Array
from ..bases.cellwise import nodal_element
from ..bases.relatives import least_degree, of_degree
from ..parallel import lasting
from ..sparse_grid.basis import Basis
from ..stochastic.copula import INDEPENDENT, Copula
from .mesh_view import MeshView
from .packing import FOR_A_FIELD, Packable, make_room
from .spaces import PackedSpaces, Spaces
from .surrogate import CHUNK, independent_points


class Solution:
    """The interpolant of the solved fields, or a fit to them. Calls are collective over the mesh.

    The mesh and the points were adapted to the goal, so the field carries no error bar. Functions
    come in the user's element, unless a ``degree`` is given. With ``result.degree`` they hold all
    that was computed.

    Under sampling the fields are noisy. They come from the last mesh's samples, often about a
    hundred, without those of rare events. The part that follows the goal is corrected by its known
    mean and variance. A field at one point is then a least-squares polynomial of at most 48 terms.

    Example:
        >>> field = result.solution([2.0], degree=result.degree)
        >>> mean, variance = result.solution.mean(), result.solution.variance()
        >>> [round(float(f.x.array.max()), 3) for f in (field, mean)]  # at the centre
        [0.037, 0.051]
        >>> round(float(variance.x.array.max()) ** 0.5, 2)
        0.01
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        fields: Sequence[Array],
        basis: Basis,
        lagrange: sparse.csr_array,
        names: Sequence[str],
        copula: Copula = INDEPENDENT,
        element: Any = None,
    ) -> None:
        comm = lasting(space.mesh.comm)
        self._spaces = Packable(Spaces(space, fields), comm, partial(PackedSpaces, comm))
        self._names = names
        self._field_element = space.ufl_element()
        self._basis = basis
        self._lagrange = lagrange
        self._copula = copula
        self._element = element or space.ufl_element()
        self._spaces.get().of(self._element)  # now, while all ranks are here

    def __call__(self, point: Any, degree: int | None = None) -> fem.Function:
        """The field at one (M,) point, in the variables' own units."""
        target = self._target(self._of_degree(degree))
        y = independent_points(np.atleast_1d(point), self._basis, self._names, self._copula)
        if y.ndim != 1:
            raise ValueError(f"solution takes one point at a time, not shape {y.shape}.")
        return self._combined(self._basis(y[None])[:, 0] @ self._lagrange, "u", target)

    def mean(self, degree: int | None = None) -> fem.Function:
        """The mean field."""
        return self._mean(self._target(self._of_degree(degree)))

    def variance(self, degree: int | None = None) -> fem.Function:
        """The function that has each component's variance at each node.

        A part without nodes, as in H(div) or H(curl), comes in the DG element of its degree. An
        element that only ``refine=False`` takes keeps its dofs, and each has its own variance.
        """
        return self._variance(self._target(nodal_element(self._space, self._of_degree(degree))))

    def _mean(self, target: fem.FunctionSpace) -> fem.Function:
        if self._sampled:
            return self._combined(np.eye(len(self._fields))[-2], "mean", target)
        return self._combined(self._lagrange[[0]].toarray()[0], "mean", target)

    def _variance(self, target: fem.FunctionSpace) -> fem.Function:
        if self._sampled:
            f = self._combined(np.eye(len(self._fields))[-1], "variance", target)
            np.maximum(f.x.array, 0, out=f.x.array)
            return f
        # Each field is interpolated, since the variance has twice the degree and cannot be.
        fields = [self._spaces.get().interpolated(field, target) for field in self._fields]
        f = fem.Function(target, name="variance")
        step = max(CHUNK // len(fields), 1)
        for start in range(0, len(f.x.array), step):
            block = np.array([field[start : start + step] for field in fields])
            f.x.array[start : start + step] = np.sum((self._lagrange @ block)[1:] ** 2, axis=0)
        return f

    def _of_degree(self, degree: Any) -> Any:
        """The user's element, or that of another degree."""
        degree = self._element.degree if degree is None else degree
        if not isinstance(degree, Integral) or isinstance(degree, bool):
            raise TypeError(f"degree must be an integer, such as result.degree, not {degree!r}.")
        least = least_degree(self._element)
        most = max(self._element.degree, self._field_element.degree)
        if not least <= int(degree) <= most:
            raise ValueError(f"degree must lie between {least} and {most}, but is {degree}.")
        return of_degree(self._element, int(degree))

    @property
    def _space(self) -> fem.FunctionSpace:
        """That of the ``_fields``. Collective over the mesh's ranks, if they have been packed."""
        return self._spaces.get().space

    @property
    def _fields(self) -> Sequence[Array]:
        """The local fields. Collective as ``_space`` is."""
        return self._spaces.get().fields

    @property
    def _mesh(self) -> Mesh:
        """The mesh, or what stands for it. This needs no communication."""
        packed = self._spaces.packed
        if isinstance(packed, PackedSpaces) and self._spaces.comm.size > 1:
            return MeshView(packed.mesh, lambda: self._space.mesh)
        return self._space.mesh

    def _target(self, element: Any) -> fem.FunctionSpace:
        """The space in which functions of this element are about to be made."""
        make_room(self._spaces.comm, FOR_A_FIELD)
        return self._spaces.get().of(element)

    @property
    def _sampled(self) -> bool:
        """Whether the fields are sums over samples. The last two are then mean and variance."""
        return bool(self._lagrange.shape[0] < len(self._fields))

    def _combined(self, weights: Array, name: str, target: fem.FunctionSpace) -> fem.Function:
        f = fem.Function(target, name=name)
        values = np.zeros(len(self._fields[0]))
        for weight, field in zip(weights, self._fields, strict=True):
            values += weight * field
        f.x.array[:] = self._spaces.get().interpolated(values, target)
        return f
