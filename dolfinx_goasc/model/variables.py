"""Random variables, and the parameter vector that they make up."""

import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import special
from scipy.stats import qmc

from ..compatibility import CppConstant, cpp_object, set_cpp_object
from ..sparse_grid.laws import Law
from ..sparse_grid.polynomials import Array


@dataclass(frozen=True, eq=False)
class Declaration:
    """What the user said of a variable. ``count`` is its place in the order of creation."""

    law: Law
    shape: tuple[int, ...]
    name: str | None
    count: int


class _Value(CppConstant):
    """A ``fem.dirichletbc`` keeps only this object, so it must say whose value it is."""

    declaration: Declaration


@dataclass(eq=False)
class _Entry:
    """A variable in its mesh's list. It outlives the variable, whose value may have been copied."""

    declaration: Declaration
    value: "weakref.ref[_Value]"
    used: bool = False


class _Described(ufl.Constant):
    """The ``repr`` of a variable. UFL hashes constants by theirs, and sorts operands by it."""

    _repr: str

    def __repr__(self) -> str:
        # The count comes first, so that neither name nor law can change the order of operands.
        own = cpp_object(self).declaration
        name = "" if own.name is None else f" {own.name!r}"
        size = f", size={own.shape[0]}" if own.shape else ""
        return f"<RandomVariable #{own.count}{name} ~ {_in_words(own.law)}{size}>"

    def _ufl_compute_hash_(self) -> int:
        return hash(self._repr)  # that of the plain constant, to which this one is equal


class RandomVariable(_Described, fem.Constant):
    """A ``fem.Constant`` with a probability law.

    Its value starts at the median, so forms that hold it still run in a plain
    ``LinearProblem``. Different variables, and the components of one, are independent.

    Args:
        mesh: The mesh of the forms in which it will stand.
        distribution: A continuous ``scipy.stats`` distribution, frozen or new-style.
        size: The number of independent copies in a vector; ``None`` for a scalar.
        name: Its name in results and messages.
    """

    def __init__(
        self, mesh: Mesh, distribution: Any, size: int | None = None, name: str | None = None
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError("The first argument of RandomVariable is the DOLFINx mesh.")
        if size is not None and (isinstance(size, bool) or not isinstance(size, Integral)):
            raise TypeError(f"size must be an integer or None, not {size!r}.")
        if size is not None and size < 1:
            raise ValueError(f"size must be at least 1, not {size}.")
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}.")
        law, shape = Law(distribution), () if size is None else (int(size),)
        super().__init__(mesh, np.full(shape, law.median))
        value = _Value(np.full(shape, law.median))
        value.declaration = Declaration(law, shape, name, self.count())
        set_cpp_object(self, value)
        _entries_of(mesh).append(_Entry(value.declaration, weakref.ref(value)))


class Alias(_Described):
    """Stands in UFL for the variable behind a ``fem.dirichletbc``."""

    def __init__(self, domain: ufl.Mesh, value: _Value) -> None:
        super().__init__(domain, value.declaration.shape, value.declaration.count)
        set_cpp_object(self, value)


def declaration(constant: Any) -> Declaration | None:
    """The declaration behind a UFL or C++ constant, if it is random."""
    return getattr(cpp_object(constant), "declaration", None)


class Parameters:
    """The random variables among some constants, in order of creation, one column per component.

    Attributes:
        laws, names: One per column.
    """

    def __init__(self, constants: Iterable[ufl.Constant]) -> None:
        found = {d for d in map(declaration, constants) if d is not None}
        self.laws: list[Law] = []
        self.names: list[str] = []
        self._first: dict[Declaration, int] = {}
        for k, variable in enumerate(sorted(found, key=lambda d: d.count)):
            name = f"y{k}" if variable.name is None else variable.name
            self._first[variable] = len(self.names)
            self.names += [f"{name}[{i}]" if i is not None else name for i in _entries(variable)]
            self.laws += [variable.law] * len(_entries(variable))

    def __len__(self) -> int:
        """The number of columns."""
        return len(self.names)

    def __contains__(self, constant: ufl.Constant) -> bool:
        """Whether a constant is one of these variables."""
        return declaration(constant) in self._first

    @cached_property
    def medians(self) -> Array:
        """The (M,) medians."""
        return np.array([law.median for law in self.laws])

    def box(self, reach: float) -> Array:
        """The (2, M) quantiles at the normal scores ± ``reach``."""
        return self._at(np.outer([-reach, reach], np.ones(len(self))))

    def draws(self, count: int, seed: int) -> Array:
        """A seeded (count, M) Latin hypercube."""
        return self._at(special.ndtri(qmc.LatinHypercube(len(self), rng=seed).random(count)))

    def _at(self, scores: Array) -> Array:
        y = np.empty_like(scores)
        for law in set(self.laws):
            columns = [other is law for other in self.laws]
            y[:, columns] = law.quantiles(scores[:, columns])
        return y

    def columns(self, constant: ufl.Constant) -> np.ndarray | None:
        """The constant's columns, in its own shape; ``None`` if it is not random."""
        if (variable := declaration(constant)) is None:
            return None
        return self._first[variable] + np.arange(len(_entries(variable))).reshape(variable.shape)

    def unused(self, mesh: Mesh) -> list[str]:
        """The mesh's other variables, in words. Those that are here are noted as used.

        A variable that no longer exists is forgotten if a run has used it or another has taken
        its name, as happens in a loop or a notebook.
        """
        entries, names = _entries_of(mesh), {d.name for d in self._first} - {None}
        for entry in entries:
            entry.used |= entry.declaration in self._first
        entries[:] = [
            e
            for e in entries
            if e.value() is not None or not (e.used or e.declaration.name in names)
        ]
        return [
            f"{'one without a name' if d.name is None else repr(d.name)} ~ {_in_words(d.law)}"
            for d in (entry.declaration for entry in entries)
            if d not in self._first
        ]

    def describe(self, y: Array) -> str:
        """A point in words. Of many variables, only those furthest from their medians."""
        shown: Iterable[int] = range(len(self))
        if len(self) > 12:
            tails = [
                abs(law.distribution.cdf(v) - 0.5) for law, v in zip(self.laws, y, strict=True)
            ]
            shown = sorted(np.argsort(np.negative(tails), kind="stable")[:12])
        text = ", ".join(f"{self.names[m]} = {y[m]:.6g}" for m in shown)
        return text + (f" (and {len(self) - 12} more)" if len(self) > 12 else "")


def _entries_of(mesh: Mesh) -> list[_Entry]:
    """The mesh's variables. The list refers to no mesh, and goes when the mesh does."""
    return vars(mesh.ufl_domain()).setdefault("_goasc_variables", [])


@lru_cache(16)  # UFL asks for a repr each time that it compares two constants
def _in_words(law: Law) -> str:
    given = law.distribution
    if not hasattr(given, "dist"):
        return " ".join(str(given).split())
    arguments = [*map(str, given.args), *(f"{key}={value}" for key, value in given.kwds.items())]
    name = getattr(given.dist, "name", None)
    if name in (None, "Distribution"):
        name = type(given.dist).__name__
    return f"{name}({', '.join(arguments)})"


def _entries(variable: Declaration) -> list[int | None]:
    return list(range(variable.shape[0])) if variable.shape else [None]
