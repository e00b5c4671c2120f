"""Data that are given by a NumPy function, and so can be evaluated on any mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from math import prod
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..arrays import Array
from ..compatibility import CppFunction, cpp_object, set_cpp_object
from ..parallel import agreement


@dataclass(eq=False)
class Formula:
    """The user's function. It holds no mesh, so the C++ object of a ``fem.Function`` can keep it.

    Attributes:
        shape: That of one value.
        family, degree: Of the Lagrange or DG element that suits it.
        digest: A hash of this rank's interpolated values, to see whether they were changed.
        fault: What went wrong when it was last evaluated on this rank, if anything ever did.
    """

    function: Callable[[Array], Any]
    shape: tuple[int, ...]
    family: str
    degree: int
    digest: bytes = b""
    fault: str | None = None

    @property
    def name(self) -> str:
        """The function's name, and where it stands if it has none."""
        code = getattr(self.function, "__code__", None)
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"{name} (line {code.co_firstlineno})" if code and name == "<lambda>" else name

    def checked(self, x: Array) -> Array:
        """The (components, n) values at (n, gdim) points. Raises ``ValueError`` if they are bad."""
        values = self(x)
        if self.fault:
            raise ValueError(self.fault)
        return values

    def __call__(self, x: Array) -> Array:
        """As ``checked``, but a fault is noted and gives NaN, as one rank may not raise alone."""
        size = prod(self.shape)
        points = np.zeros((3, len(x)))
        points[: x.shape[1]] = x.T
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(points) if len(x) else np.empty((size, 0)))
        except Exception as error:
            return self._failed(f"raised {error!r}", len(x))
        if values.shape not in ((*self.shape, len(x)), (size, len(x))):
            needed = (size, len(x)) if self.shape else (len(x),)
            return self._failed(f"gave shape {values.shape}, where {needed} is needed", len(x))
        if values.dtype.kind not in "fiub":
            return self._failed(f"gave values of type {values.dtype}, not real numbers", len(x))
        values = values.reshape(size, len(x)).astype(float)
        if (bad := ~np.isfinite(values).all(axis=0)).any():
            where = ", ".join(
                f"{c:.6g}" for c in x[bad][0] * (abs(x[bad][0]) > 1e-14 * abs(x).max())
            )
            self._failed(f"is NaN or infinite at x = ({where})", 0)
        return values

    def _failed(self, what: str, count: int) -> Array:
        self.fault = f"The function {self.name} of a formula {what}."
        return np.full((prod(self.shape), count), np.nan)


class _Values(CppFunction):
    """A ``fem.dirichletbc`` keeps only this object, so it must say whose values it holds."""

    formula: Formula


def formula(V: fem.FunctionSpace, function: Callable[[Array], Any]) -> fem.Function:
    """The interpolant of ``function`` in ``V``, which remembers the function.

    In a plain DOLFINx script it is an ordinary ``fem.Function``. A run evaluates ``function``
    itself, on each mesh, so no interpolation error stays. The function may jump. Its gradient is
    taken by differences, and it is refused if its values have been written over. Write
    ``f[i]`` for a component, since ``f.sub(i)`` is plain data. Collective over the mesh's ranks.

    Args:
        V: A space on the problem's mesh.
        function: As for ``fem.Function.interpolate``: from (3, n) points to n values, or to
            (components, n) values. It must give the same value at a point on every call.

    Example:
        >>> f = goasc.formula(V, lambda p: np.sin(np.pi * p[0]) * np.sin(np.pi * p[1]))
        >>> heated = goasc.Problem(a, f * v * dx, bcs=[goasc.Dirichlet(0.0)])
        >>> round(goasc.solve(heated, heated.u * dx, progress=False).value, 4)  # 2 ln 2 / π⁴
        0.0142
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError("The first argument of formula is a space from fem.functionspace.")
    if not callable(function) or isinstance(function, ufl.core.expr.Expr):
        raise TypeError(
            "formula takes a NumPy function of the points, such as lambda x: np.sin(x[0]). A UFL "
            "expression follows refinement as it is."
        )
    if V.ufl_element().is_mixed or len(V.component()):
        raise ValueError("formula needs a whole space, not a mixed one or a part: use collapse().")
    family = "P" if V.ufl_element().sobolev_space == ufl.H1 else "DG"
    f = fem.Function(V)
    recipe = Formula(function, V.value_shape, family, V.ufl_element().degree)
    set_cpp_object(f, _Values(cpp_object(V)))
    cpp_object(f).formula = recipe
    f.name = recipe.name
    with agreement(V.mesh.comm):
        f.interpolate(lambda x: recipe.checked(x.T[:, : V.mesh.geometry.dim]))
    recipe.digest = _digest(cpp_object(f))
    return f


def formula_of(f: Any) -> Formula | None:
    """The formula behind a UFL or C++ function, if there is one."""
    return getattr(cpp_object(f), "formula", None)


def stand_in(mesh: Mesh, values: Any) -> ufl.Coefficient:
    """A UFL symbol on this mesh for the formula behind a C++ function."""
    recipe = values.formula
    element = basix.ufl.element(
        recipe.family, mesh.basix_cell(), recipe.degree, shape=recipe.shape or None
    )
    symbol = ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element))
    set_cpp_object(symbol, values)
    return symbol


def require_unchanged(f: Any) -> None:
    """Raise ``ValueError`` on this rank if a formula's values were written over."""
    recipe = cpp_object(f).formula
    if recipe.digest != _digest(cpp_object(f)):
        raise ValueError(
            f"The values of the formula of {recipe.name} were changed after it was made, and a run "
            "would ignore that. Make a new formula, or scale this one in UFL."
        )
    recipe.fault = None


def first_fault(functions: Sequence[Any], comm: MPI.Intracomm) -> str:
    """A sentence on a fault that one of the formulas had on some rank, or nothing. Collective."""
    faults = comm.allreduce([cpp_object(f).formula.fault for f in functions])
    return next((f"{fault} " for fault in faults if fault), "")


def _digest(values: Any) -> bytes:
    owned = values.x.index_map.size_local * values.x.bs
    return blake2b(np.asarray(values.x.array[:owned]).tobytes()).digest()
