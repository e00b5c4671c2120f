"""The user's problem, restated on straight simplices with Lagrange or DG data.

Any other mesh is the image of such a one under x = X + d(X), with d a polynomial in each simplex.
After that change of variables, d and its gradient are data like any other. So the cells keep their
shape under refinement, and nothing else needs to know of it.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..arrays import Array
from ..bases.cellwise import Conversion, holding, jacobians, standing_alone
from ..bases.parts import Map, is_lagrange, parts
from ..bases.relatives import broken, on_simplex
from ..compatibility import cpp_object, geometry_degree, has_simplices
from ..errors import NotRefinableError
from ..topology import anywhere, has_straight_simplices
from .checks import of_kind
from .formulas import formula_of, stand_in
from .goals import Ball, IntegralValue
from .splitting import Splitting
from .variables import Alias, declaration

LATTICE = basix.LatticeType.equispaced
SIZES = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.CellVolume,
    classes.FacetArea,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


class Restatement:
    """Construction is collective over the mesh's ranks. On straight simplices it changes little.

    Args:
        unknown: The user's.
        symbols: All terminals of the forms, conditions and goal.
        is_native: Whether to leave everything as it is.

    Attributes:
        splitting: ``None`` if the user's mesh serves as it is.
        given, unknown: The user's unknown, and that on the straight simplices.
        symbols: Each of the user's constants and functions, and what stands for it.
        displacement: The function d; ``None`` if there is no change of variables.
        geometry: The functions that make up that change.
    """

    def __init__(
        self, unknown: fem.Function, symbols: Iterable[Expr], is_native: bool = False
    ) -> None:
        self.given = unknown
        given = unknown.function_space.mesh
        functions = of_kind(set(symbols) - {unknown}, ufl.Coefficient)
        is_kept = is_native or has_straight_simplices(given)
        self.splitting = splitting = None if is_kept else Splitting(given)
        self.mesh = given if splitting is None else splitting.mesh
        self.unknown = unknown
        self.displacement = None
        self.geometry = list[fem.Function]()
        if splitting is not None:
            element = on_simplex(unknown.ufl_element(), self.mesh.basix_cell())
            self.unknown = fem.Function(fem.functionspace(self.mesh, element), name=unknown.name)
            # In a cell that is no parallelogram, only constant data are polynomials in x.
            varies = any(f.ufl_element().degree for f in functions if not formula_of(f))
            if splitting.displacement is not None and (varies or not splitting.has_flat_faces):
                self.displacement = splitting.displacement
                self.geometry = [self.displacement, *_derivatives(self.displacement)]
        self.symbols: dict[Expr, Any] = {unknown: self.unknown}
        self.symbols |= {c: self._constant(c) for c in of_kind(set(symbols), ufl.Constant)}
        for f in functions:
            restated = self._formula if formula_of(f) else self.data
            self.symbols[f] = f if is_native else restated(f)
        self._is_needed = any(new is not old for old, new in self.symbols.items())

    @property
    def split(self) -> str | None:
        """The name of the user's cells, if they were split into simplices."""
        mesh = self.given.function_space.mesh
        return None if self.splitting is None or has_simplices(mesh) else mesh.topology.cell_name()

    @property
    def is_curved(self) -> bool:
        """Whether the user's cells have curved edges."""
        return self.displacement is not None and geometry_degree(self.given.function_space.mesh) > 1

    def __call__(self, expr: Expr) -> Expr:
        """An expression's value at the image of each point."""
        if not self._is_needed:
            return expr
        new: dict[Expr, Expr] = {}
        for node in unique_post_traversal(root := expand_derivatives(ufl.as_ufl(expr))):
            operands = [new[operand] for operand in node.ufl_operands]
            if node._ufl_is_terminal_:
                new[node] = self._terminal(node)
            elif isinstance(node, classes.Grad):
                new[node] = self._derivative(operands[0])
            else:
                new[node] = node._ufl_expr_reconstruct_(*operands)
        return new[root]

    def integrand(self, given: Expr, kind: str) -> Expr:
        """One of the user's, times the ratio of the measures of this kind."""
        integrand = self(given)
        if self.displacement is None:
            return integrand
        ratio = self._volume if kind == "cell" else self._volume * _length(self._conormal)
        return (ratio("+") if kind == "interior_facet" else ratio) * integrand

    def metadata(self, part: Any) -> dict[str, Any]:
        """Its quadrature options. A rule for another cell has no meaning on a simplex."""
        options = part.metadata().items()
        return {k: v for k, v in options if self.split is None or k == "quadrature_degree"}

    def values(self, given: dict[int, Expr]) -> dict[int, Expr]:
        """Values of the user's unknown, by component, as those of the new one."""
        by_component = {component: self(value) for component, value in given.items()}
        for part in parts(self.unknown.ufl_element()) if self.displacement is not None else ():
            if part.is_piola and part.first_component in by_component:
                vector = ufl.as_vector([by_component[c] for c in part.components])
                covariant = part.element.map_type == Map.covariantPiola
                matrix = self._jacobian.T if covariant else self._volume * self._inverse
                by_component |= {c: (matrix * vector)[k] for k, c in enumerate(part.components)}
        return by_component

    def data(self, f: fem.Function) -> fem.Function:
        """The Lagrange or DG function that stands for one of the user's."""
        if self.splitting is None and is_lagrange(f.ufl_element()):
            return f
        whole = standing_alone(f)
        if self.splitting is not None:
            return self.splitting.carried(whole.function_space, whole.x.array)
        new = fem.Function(fem.functionspace(self.mesh, broken(f.ufl_element())))
        conversion = Conversion(whole.function_space, new.function_space, self.mesh)
        new.x.array[:] = conversion(whole.x.array)
        return new

    def _formula(self, f: Any) -> Any:
        return f if self.splitting is None else stand_in(self.mesh, cpp_object(f))

    def _constant(self, constant: Any) -> Any:
        if self.splitting is None or isinstance(constant, IntegralValue):
            return constant
        if declaration(constant):
            return Alias(self.mesh.ufl_domain(), cpp_object(constant))
        kind = Ball if isinstance(constant, Ball) else fem.Constant
        return kind(self.mesh, np.array(constant.value))

    def _terminal(self, terminal: Expr) -> Expr:
        if isinstance(terminal, ufl.Argument):
            return self._mapped(
                ufl.Argument(self.unknown.function_space, terminal.number()), terminal
            )
        if isinstance(terminal, ufl.Coefficient):
            return self._mapped(self.symbols[terminal], terminal)
        if self.splitting is None or not isinstance(terminal, classes.GeometricQuantity):
            return self.symbols.get(terminal, terminal)
        straight = type(terminal)(self.mesh)
        if isinstance(terminal, classes.SpatialCoordinate):
            return straight if self.displacement is None else straight + self.displacement
        if isinstance(terminal, classes.FacetNormal):
            return straight if self.displacement is None else _unit(self._conormal)
        if isinstance(terminal, classes.CellNormal):
            if self.displacement is None:
                return straight
            return _unit(straight - self._jacobian * (self._inverse * straight))
        if isinstance(terminal, SIZES):
            return straight
        raise NotRefinableError(
            f"ufl.{type(terminal).__name__} belongs to the reference cell, and the run splits "
            "these cells into straight simplices. Write the term in SpatialCoordinate and "
            "FacetNormal."
        )

    def _mapped(self, new: Expr, old: Expr) -> Expr:
        """The value of a function, whose parts in H(div) and H(curl) follow the map."""
        turned = [part for part in parts(old.ufl_element()) if part.is_piola]
        if self.displacement is None or not turned or formula_of(new):
            return new
        entries = list(new)
        for part in turned:
            of_part = slice(part.components.start, part.components.stop)
            covariant = part.element.map_type == Map.covariantPiola
            matrix = self._inverse.T if covariant else self._jacobian / self._volume
            entries[of_part] = list(matrix * ufl.as_vector(entries[of_part]))
        return ufl.as_vector(entries)

    def _derivative(self, expr: Expr) -> Expr:
        slope = ufl.grad(expr)
        return slope if self.displacement is None else ufl.dot(slope, self._inverse)

    @cached_property
    def _jacobian(self) -> Expr:
        """F = ∂x/∂X. On a curve or surface it acts on the tangents alone."""
        _, gradient, *normals = self.geometry
        whole = ufl.Identity(self.mesh.geometry.dim) + gradient
        return whole - normals[0] if normals else whole

    @cached_property
    def _metric(self) -> Expr | None:
        """On a curve or surface, FᵀF, made regular by the projection onto the normals."""
        return self._jacobian.T * self._jacobian + self.geometry[2] if self.geometry[2:] else None

    @cached_property
    def _volume(self) -> Expr:
        return ufl.det(self._jacobian) if self._metric is None else ufl.sqrt(ufl.det(self._metric))

    @cached_property
    def _inverse(self) -> Expr:
        if self._metric is None:
            return ufl.inv(self._jacobian)
        return ufl.inv(self._metric) * self._jacobian.T

    @cached_property
    def _conormal(self) -> Expr:
        return self._inverse.T * ufl.FacetNormal(self.mesh)


def _length(vector: Expr) -> Expr:
    return ufl.sqrt(ufl.dot(vector, vector))


def _unit(vector: Expr) -> Expr:
    return vector / _length(vector)


def _derivatives(displacement: fem.Function) -> list[fem.Function]:
    """∇d; and on a curve or surface, the projection onto each straight cell's normals.

    As data of its own, ∇d keeps its digits on tiny cells, and a form needs no second derivative.
    """
    space = displacement.function_space
    mesh = displacement.function_space.mesh
    gdim = mesh.geometry.dim
    degree = space.ufl_element().degree
    gradient, normals = (
        fem.Function(fem.functionspace(mesh, ("DG", dg_degree, (gdim, gdim))))
        for dg_degree in (degree - 1, 0)
    )
    frames = jacobians(mesh, holding(normals.ufl_element()).points)
    inverse = np.linalg.pinv(frames)
    local = displacement.x.array.reshape(-1, gdim)[space.dofmap.list]

    def slopes(points: Array) -> Array:
        table = space.element.basix_element.tabulate(1, points)[1:, :, :, 0]
        return np.einsum("dkn,cng->ckgd", table, local) @ inverse

    checked = slopes(basix.create_lattice(mesh.basix_cell(), 2 * degree, LATTICE, True))
    if anywhere(mesh, ~(np.linalg.det(inverse @ (np.eye(gdim) + checked) @ frames) > 0)):
        raise ValueError(
            "A cell of the mesh folds over: its Jacobian vanishes, or has not the sign of the "
            "straight cell through its vertices. Make the mesh finer there, or let the generator "
            "optimise it, as with Gmsh's Mesh.HighOrderOptimize."
        )
    tables = slopes(holding(gradient.ufl_element()).points), np.eye(gdim) - frames @ inverse
    for f, table in zip((gradient, normals), tables, strict=True):
        f.x.array.reshape(-1, gdim, gdim)[f.function_space.dofmap.list] = table
    return [gradient, normals][: 1 + (gdim > mesh.topology.dim)]
