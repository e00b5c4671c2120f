"""A compiled form, with values for its symbols on one DOLFINx mesh."""

from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..arrays import Array
from ..elements.sites import parameter_functions
from ..meshes.level import Level
from ..model.formulas import formula_of
from .compiler import REGION, CompiledForm


class Binding:
    """Construction is collective over the mesh's ranks; the methods are not.

    Args:
        compiled: The form, which has this ``rank``.
        level: Gives the model, the data and the sides of the interfaces.
        space: The unknown's space, on the level's mesh or on another.
        entities: All that the form may be integrated over, as ``fem.create_form`` takes them.
    """

    def __init__(
        self,
        compiled: CompiledForm,
        rank: int,
        level: Level,
        space: fem.FunctionSpace,
        entities: np.ndarray,
    ) -> None:
        self._compiled = compiled
        self._rank = rank
        self._level = level
        self._mesh = space.mesh
        form = compiled.form.ufl_form
        model = level.model
        unknown = compiled.symbols[model.unknown]
        self._functions = {}
        for f in form.coefficients():
            if f == unknown:
                self._functions[f] = fem.Function(space)
            elif model.is_native and f not in model.functions:
                self._functions[f] = f
            else:
                self._functions[f] = fem.Function(_space_of(f, space.mesh))
        self._u = self._functions.get(unknown)
        self._constants = {
            c: fem.Constant(space.mesh, np.array(getattr(c, "value", np.zeros(c.ufl_shape))))
            for c in form.constants()
        }
        columns = [(copy, level.model.parameters.columns(c)) for c, copy in self._constants.items()]
        self._random = [(copy, at) for copy, at in columns if at is not None]
        self._factors = parameter_functions(compiled.factors or [])
        self._spaces = [space] * rank
        if not rank and form.arguments():
            cellwise = basix.ufl.element("DG", space.mesh.basix_cell(), 0)
            self._spaces = [fem.functionspace(space.mesh, cellwise)]
        self.restrict(entities)
        self._matrix = fem.create_matrix(self._form) if rank == 2 else None

    def restrict(self, entities: np.ndarray) -> None:
        """Integrate over these from now on."""
        compiled = self._compiled
        symbols = (self._functions, self._constants)
        kind = getattr(fem.IntegralType, compiled.kind)
        domains = {kind: [(REGION, entities.astype(np.int32).ravel())]}
        self._form = fem.create_form(compiled.form, self._spaces, self._mesh, domains, *symbols)

    def fill(self, cells: np.ndarray, corners: Array) -> None:
        """Set the data, formulas and flags on the mesh's first cells.

        Args:
            cells: The level's local cell in which each of them lies.
            corners: Their (cells, vertices, gdim) coordinates.
        """
        level = self._level
        compiled = self._compiled
        model = self._level.model
        for k, f in enumerate(model.functions):
            if (bound := self._functions.get(f)) is None:
                continue
            data = level.data[k]
            if model.is_native:
                _assign(bound, data.values[data.nodes[level.slot[cells]]])
            else:
                _assign(bound, level.at(data, cells, _nodes(bound, corners)))
        for f in model.formulas:
            if (bound := self._functions.get(compiled.symbols[f])) is not None:
                x = level.placed(cells, _nodes(bound, corners))
                formula = formula_of(f)
                assert formula is not None
                values = formula(x.reshape(-1, x.shape[2]))
                _assign(bound, values.T.reshape(*x.shape[:2], len(values)))
        if level.fit and (bound := self._functions.get(compiled.flags)) is not None:
            flags = np.zeros((len(cells), 1, len(compiled.tests)))
            owned = cells < level.owned
            for k, test in enumerate(compiled.tests):
                if test in level.fit.outcomes:
                    flags[owned, 0, k] = np.where(level.fit.outcomes[test][cells[owned]], 1, -1)
            _assign(bound, flags)

    def __call__(self, y: Array, u: Array | None, term: int | None = None) -> Array:
        """The values by local cell, the load, or the entries that ``couplings`` lists.

        The field ``u`` is on this mesh. If ``term`` is given, only that w of Σ c(y) w is assembled.
        """
        for constant, columns in self._random:
            constant.value = y[columns]
        if (weights := self._constants.get(self._compiled.weights)) is not None:
            weights.value = self._weights(y) if term is None else np.eye(len(weights.value))[term]
        if self._u is not None:
            self._u.x.array[:] = u
        if self._matrix is not None:
            self._matrix.data[:] = 0
            return np.asarray(fem.assemble_matrix(self._matrix, self._form).data)
        if not self._spaces:  # the first cell stands for all
            values = np.zeros(len(self._level.corners))
            values[:1] = fem.assemble_scalar(self._form)
            return values
        dofmap = self._spaces[0].dofmap
        values = np.zeros(dofmap.bs * (dofmap.index_map.size_local + dofmap.index_map.num_ghosts))
        fem.assemble_vector(values, self._form)
        return values if self._rank else values[dofmap.list[:, 0]]

    def _weights(self, y: Array) -> Array:
        """The factors c(y). That of a branch which is taken nowhere need not be a number."""
        weights = np.array(self._factors(y))
        for term in np.flatnonzero(~np.isfinite(weights)).tolist():
            if not self(y, None, term).any():
                weights[term] = 0
        return weights

    def couplings(self) -> tuple[np.ndarray, np.ndarray]:
        """The local row and column of each of a matrix's entries, which come in dense blocks."""
        assert self._matrix is not None
        starts = self._matrix.indptr
        bs = self._matrix.block_size[0]
        rows = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
        inner = np.arange(bs, dtype=np.int32)
        rows, columns = np.broadcast_arrays(
            bs * rows[:, None, None] + inner[:, None],
            bs * self._matrix.indices[:, None, None] + inner,
        )
        return rows.ravel(), columns.ravel()


def listed(groups: list[tuple[int | None, np.ndarray]]) -> np.ndarray:
    """Groups of cells, each with no local facet or with one, as a flat list of cells or pairs."""
    parts = [
        cells if facet is None else np.column_stack([cells, np.full_like(cells, facet)]).ravel()
        for facet, cells in groups
    ]
    return np.concatenate([np.empty(0, dtype=int), *parts])


def _space_of(symbol: Any, mesh: Mesh) -> fem.FunctionSpace:
    return fem.functionspace(mesh, symbol.ufl_element())


def _nodes(f: fem.Function, corners: Array) -> Array:
    """The (cells, n, gdim) positions of a function's nodes in these simplices."""
    points = f.function_space.element.interpolation_points
    return np.column_stack([1 - points.sum(axis=1), points]) @ corners


def _assign(f: fem.Function, values: Array) -> None:
    """Give a function these (cells, n, components) values in its mesh's first cells."""
    dofmap = f.function_space.dofmap
    f.x.array.reshape(-1, dofmap.bs)[dofmap.list[: len(values)]] = values
