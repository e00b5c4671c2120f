"""Random variables, and the parameter vector that they make up."""

import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import special, stats
from scipy.stats import qmc

from ..arrays import Array
from ..compatibility import CppConstant, cpp_object, set_cpp_object
from ..sparse_grid.laws import Law
from ..stochastic.copula import Copula, Group
from .joint_law import JointLaw, joint_law
from .limits import require_few_variables

STANDARD_NORMAL = Law(stats.norm())


@dataclass(frozen=True, eq=False)
class Declaration:
    """What the user said of a variable. ``count`` is its place in the order of creation."""

    law: JointLaw
    name: str | None
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The variable's UFL shape."""
        return self.law.shape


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
        declared = cpp_object(self).declaration
        name = "" if declared.name is None else f" {declared.name!r}"
        size = f", size={declared.shape[0]}" if declared.shape else ""
        return f"<RandomVariable #{declared.count}{name} ~ {declared.law.words}{size}>"

    def _ufl_compute_hash_(self) -> int:
        return hash(self._repr)  # that of the plain constant, to which this one is equal


class RandomVariable(_Described, fem.Constant):
    """A ``fem.Constant`` with a probability law.

    Its value starts at the median, so forms that hold it still run in a plain
    ``LinearProblem``. Different variables are independent. So are the components of one, unless
    they have a ``correlation`` or a multivariate normal law.

    Args:
        mesh: The mesh of the forms in which it will stand.
        distribution: A ``scipy.stats`` law of one variable, frozen or new-style, continuous or
            discrete, or a ``gaussian_kde``. For a vector also a list of these, one for each
            component, or a frozen ``multivariate_normal``.
        size: The number of components of a vector. With ``None``, a list, a multivariate normal
            or ``correlation`` gives it; otherwise the variable is a scalar.
        name: Its name in results and messages.
        correlation: The matrix of a Gaussian copula: the correlations of the normal scores
            Φ⁻¹(Fᵢ(yᵢ)), where Fᵢ is the distribution function of component i. An entry ρ is the
            correlation of two normal variables, or of the logarithms of two lognormal ones. For
            any continuous laws, ρ = 2 sin(π r / 6) fits Spearman's rank correlation r. The matrix
            must be positive definite, and symmetric with a unit diagonal to within 1e-6.

    Example:
        >>> rod = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
        >>> load = goasc.RandomVariable(rod, stats.norm(5, 1), name="load")
        >>> float(load.value)
        5.0
        >>> laws = [stats.lognorm(0.3), stats.lognorm(0.5)]
        >>> goasc.RandomVariable(rod, laws, correlation=[[1, 0.7], [0.7, 1]]).ufl_shape
        (2,)
    """

    def __init__(
        self,
        mesh: Mesh,
        distribution: Any,
        size: int | None = None,
        name: str | None = None,
        correlation: Any = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError("The first argument of RandomVariable is the DOLFINx mesh.")
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}.")
        law = joint_law(distribution, size, correlation)
        medians = np.reshape([marginal.median for marginal in law.marginals], law.shape)
        super().__init__(mesh, medians)
        value = _Value(medians)
        value.declaration = Declaration(law, name, self.count())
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

    A rule sees independent variables, which ``coupled`` turns into the user's.

    Attributes:
        laws, names: One per column. The laws are the marginals, in the user's units.
        independent: The laws that a rule sees: a standard normal for a correlated column, and
            its own law for any other.
        copula: The map between the two.
        coupled_columns: The correlated columns.
    """

    def __init__(self, constants: Iterable[ufl.Constant]) -> None:
        declarations = {d for d in map(declaration, constants) if d is not None}
        require_few_variables(sum(len(variable.law.marginals) for variable in declarations))
        self.laws: list[Law] = []
        self.names: list[str] = []
        self._first: dict[Declaration, int] = {}
        groups: list[Group] = []
        for k, variable in enumerate(sorted(declarations, key=lambda d: d.count)):
            name = f"y{k}" if variable.name is None else variable.name
            self._first[variable] = first = len(self.names)
            self.names += [f"{name}[{i}]" if i is not None else name for i in _entries(variable)]
            self.laws += variable.law.marginals
            groups += [replace(g, columns=first + g.columns) for g in variable.law.groups]
        self.copula = Copula(groups)
        self.coupled_columns = set(self.copula.marginals)
        self.independent = [
            STANDARD_NORMAL if m in self.coupled_columns else law for m, law in enumerate(self.laws)
        ]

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

    @cached_property
    def jumps(self) -> bool:
        """Whether ``coupled`` has jumps or kinks, as it does for a correlated discrete law."""
        discrete = (self.laws[m].discrete for m in self.coupled_columns)
        return bool(self.copula.switches) or any(discrete)

    @property
    def correlated(self) -> str:
        """The first group of correlated columns in words; empty if there is none."""
        names = [self.names[m] for group in self.copula.groups[:1] for m in group.columns]
        if len(names) > 3:
            names[2:] = [f"{len(names) - 2} more"]
        return f"{', '.join(names[:-1])} and {names[-1]}" if names else ""

    def coupled(self, x: Array) -> Array:
        """The variables at (..., M) values of ``independent``; ``x`` if none is correlated."""
        return self.copula.to_units(x)

    def box(self, reach: float) -> Array:
        """The (2, M) quantiles of the marginals at the normal scores ± ``reach``."""
        return _quantiles(self.laws, np.outer([-reach, reach], np.ones(len(self))))

    def draws(self, count: int, seed: int) -> Array:
        """Seeded (count, M) points of the joint law, from a Latin hypercube."""
        scores = special.ndtri(qmc.LatinHypercube(len(self), rng=seed).random(count))
        return self.coupled(_quantiles(self.independent, scores))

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
        entries = _entries_of(mesh)
        names = {d.name for d in self._first} - {None}
        for entry in entries:
            entry.used |= entry.declaration in self._first
        entries[:] = [
            e
            for e in entries
            if e.value() is not None or not (e.used or e.declaration.name in names)
        ]
        return [
            f"{'one without a name' if d.name is None else repr(d.name)} ~ {d.law.words}"
            for d in (entry.declaration for entry in entries)
            if d not in self._first
        ]

    def describe(self, y: Array) -> str:
        """A point in words. Of many variables, only those furthest from their medians."""
        shown: Iterable[int] = range(len(self))
        if len(self) > 12:
            # Counted in the table, so that a discrete law's median lies in neither tail.
            pairs = zip(self.laws, y, strict=True)
            tails = [abs(np.nansum(np.sign(law.table - v))) for law, v in pairs]
            shown = sorted(np.argsort(np.negative(tails), kind="stable")[:12])
        text = ", ".join(f"{self.names[m]} = {y[m]:.6g}" for m in shown)
        return text + (f" (and {len(self) - 12} more)" if len(self) > 12 else "")


def _entries_of(mesh: Mesh) -> list[_Entry]:
    """The mesh's variables. The list refers to no mesh, and goes when the mesh does."""
    return vars(mesh.ufl_domain()).setdefault("_goasc_variables", [])


def _quantiles(laws: list[Law], scores: Array) -> Array:
    y = np.empty_like(scores)
    for law in set(laws):
        columns = [other is law for other in laws]
        y[:, columns] = law.quantiles(scores[:, columns])
    return y


def _entries(variable: Declaration) -> list[int | None]:
    return list(range(variable.shape[0])) if variable.shape else [None]
