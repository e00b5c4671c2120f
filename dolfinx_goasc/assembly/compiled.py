"""Assembly by FFCx and DOLFINx, for the integrals that have no graph.

These are integrals over interior facets, and those with second derivatives of functions, cell
sizes, Bessel functions or a special quadrature rule. Each is compiled once per run and element.
"""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import compute_form_data, estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch

from ..elements.sites import State
from ..elements.space import Space, shape_functions
from ..expressions.sums import tree_sum
from ..meshes.level import Level
from ..model.checks import NOT_LINEAR
from ..model.model import Integral, Model
from ..sparse_grid.polynomials import Array
from ..topology import cell_entities, shared_mask
from .quadrature import MAX_DEGREE, Accuracy


class Compiler:
    """The compiled forms of a run. Compiling is collective over ``comm``, all of its ranks."""

    def __init__(self, model: Model, comm: MPI.Intracomm) -> None:
        self.model, self.comm = model, comm
        self._forms: dict[tuple[Integral, Any, Accuracy], tuple[Any, dict[Any, Any]]] = {}

    def form(self, integral: Integral, element: Any, accuracy: Accuracy) -> tuple[Any, Any]:
        """The integral compiled for an element, and what stands for u and each formula in it."""
        if (key := (integral, element, accuracy)) not in self._forms:
            domain = self.model.mesh.ufl_domain()
            space = ufl.FunctionSpace(domain, element)
            symbols = {self.model.unknown: ufl.Coefficient(space)}
            for f in self.model.formulas:
                richer = _formula_element(f, element.degree, accuracy)
                symbols[f] = ufl.Coefficient(ufl.FunctionSpace(domain, richer))

            def moved(part: Integral) -> Any:
                integrand = expand_derivatives(tree_sum(part.integrands))
                arguments = ufl.algorithms.extract_arguments(integrand)
                new = {v: ufl.Argument(space, v.number()) for v in arguments}
                return ufl.replace(integrand, new | symbols)

            integrand, metadata = moved(integral), dict(integral.metadata)
            if "quadrature_degree" not in metadata or accuracy.extra:
                own = estimate_total_polynomial_degree(moved(integral.parent or integral))
                degree = max(own, metadata.get("quadrature_degree", 0)) + accuracy.extra
                metadata = {} if accuracy.extra else metadata
                metadata["quadrature_degree"] = min(degree, MAX_DEGREE)
                branches = any(node.has_branches for node in integral.outline.values())
                solid = domain.topological_dimension == 3 and integral.kind == "cell"
                if accuracy.fitted and branches and solid and 1 < degree <= 15:
                    metadata.setdefault("quadrature_rule", "Xiao-Gimbutas")  # no points on faces
            if not ufl.algorithms.extract_arguments(integrand):
                # A piecewise constant test function splits a functional by cells.
                cellwise = ufl.TestFunction(ufl.FunctionSpace(domain, _constants(self.model.mesh)))
                integrand *= ufl.avg(cellwise) if integral.kind == "interior_facet" else cellwise
            measure = ufl.Measure(integral.kind, domain, subdomain_id=1, metadata=metadata)
            _check(integrand * measure, integral)
            self._forms[key] = fem.compile_form(self.comm, integrand * measure), symbols
        return self._forms[key]


def _check(form: ufl.Form, integral: Integral) -> None:
    """Analyse a form on every rank. FFCx does so on one, whose failure can strand the others."""
    try:
        compute_form_data(
            form,
            do_apply_function_pullbacks=True,
            do_apply_geometry_lowering=True,
            preserve_geometry_types=(ufl.classes.Jacobian,),
        )
    except ArityMismatch:
        raise ValueError(NOT_LINEAR) from None
    except (ValueError, RuntimeError) as error:
        advice = ' In dS, choose a side with ("+"), ufl.avg or ufl.jump.'
        raise ValueError(
            f"An integral over {integral.kind.replace('_', ' ')}s cannot be compiled: {error}"
            + advice * (integral.kind == "interior_facet")
        ) from None


class Compiled:
    """A compiled integral bound to one space. Construction is collective over the run's ranks."""

    def __init__(
        self, compiler: Compiler, integral: Integral, space: Space, accuracy: Accuracy, rank: int
    ) -> None:
        level, model = space.level, compiler.model
        compiled, symbols = compiler.form(integral, space.dolfinx.ufl_element(), accuracy)
        self.space, self.rank, self._u = space, rank, fem.Function(space.dolfinx)
        used = compiled.ufl_form.coefficients()
        functions = {f: _carried(level, k) for k, f in enumerate(model.functions) if f in used}
        functions[symbols[model.unknown]] = self._u
        for f in (f for f in model.formulas if symbols[f] in used):
            own = fem.Function(fem.functionspace(level.mesh, symbols[f].ufl_element()))
            own.interpolate(lambda x, f=f: f._cpp_object.formula(x.T))
            functions[symbols[f]] = own
        constants = {
            c: fem.Constant(level.mesh, np.array(c.value)) for c in compiled.ufl_form.constants()
        }
        columns = [(copy, model.parameters.columns(c)) for c, copy in constants.items()]
        self._random = [(copy, at) for copy, at in columns if at is not None]
        spaces = [space.dolfinx] * rank or [fem.functionspace(level.mesh, _constants(level.mesh))]
        kind = getattr(fem.IntegralType, integral.kind)
        domains = {kind: [(1, _entities(level, integral))]}
        self._form = fem.create_form(compiled, spaces, level.mesh, domains, functions, constants)
        self._cell_dofs = spaces[0].dofmap.list[:, 0]

    def __call__(self, state: State) -> Array:
        """The values by local cell, the load, or the entries that ``couplings`` lists."""
        for constant, columns in self._random:
            constant.value = state.y[columns]
        if state.u is not None:
            self._u.x.array[:] = state.u
        if self.rank == 2:
            return self._entries(fem.assemble_matrix(self._form))[2]
        values = np.array(fem.assemble_vector(self._form).array)
        return values if self.rank else values[self._cell_dofs]

    def couplings(self) -> tuple[np.ndarray, np.ndarray]:
        """The local rows and columns of a matrix's entries."""
        return self._entries(fem.create_matrix(self._form))[:2]

    def _entries(self, matrix: Any) -> tuple[np.ndarray, np.ndarray, Array]:
        entries = sparse.coo_array(matrix.to_scipy(ghosted=True))
        own = entries.col < self.space.size  # further columns await other ranks' entries
        return entries.row[own], entries.col[own], entries.data[own]


def _constants(mesh: Any) -> Any:
    return basix.ufl.element("DG", mesh.basix_cell(), 0)


def _formula_element(f: Any, degree: int, accuracy: Accuracy) -> Any:
    """Where a formula is interpolated, for an unknown of this degree: more fifiner if enriched."""
    own, shape = f.ufl_element(), f.ufl_shape or None
    if own.sobolev_space == ufl.H1:
        degree = max(own.degree + bool(accuracy.extra), degree)
        return basix.ufl.element("Lagrange", own.cell_type, degree, shape=shape)
    # Inner nodes see the right side of a jump between cells.
    degree, variant = own.degree + bool(accuracy.extra), basix.LagrangeVariant.gl_centroid
    return basix.ufl.element("DG", own.cell_type, degree, variant, shape=shape)


def _carried(level: Level, function: int) -> fem.Function:
    """A data function on this level, where it is the same function as on the first mesh."""
    data = level.data[function]
    space = fem.functionspace(level.mesh, level.model.functions[function].ufl_element())
    points = data.element.points
    x = np.column_stack([1 - points.sum(axis=1), points]) @ level.corners
    table = shape_functions(data.element, level.in_ancestor(np.arange(len(x)), x))[0]
    f = fem.Function(space)
    values = f.x.array.reshape(-1, space.dofmap.bs)
    values[space.dofmap.list] = table @ data.values[data.nodes[level.slot]]
    return f


def _entities(level: Level, integral: Integral) -> np.ndarray:
    if integral.kind == "cell":
        return level.cells(integral.region).astype(np.int32)
    mesh, dim = level.mesh, level.dim - 1
    mask = level.facets(integral.region, interior=integral.kind == "interior_facet")
    facets = np.flatnonzero(shared_mask(mesh, dim, cell_entities(mesh, dim)[mask]))
    kind = getattr(fem.IntegralType, integral.kind)
    return np.asarray(fem.compute_integration_domains(kind, mesh.topology, facets.astype(np.int32)))
