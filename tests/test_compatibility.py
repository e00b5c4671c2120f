"""What differs between builds of DOLFINx: its version, its MPI and its graph partitioner."""

import ast
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import diffusion, symbols
from dolfinx import mesh
from scipy import stats
from small_problems import WORLD, assert_covers, cell_count, solve

import dolfinx_goasc as goasc
from dolfinx_goasc import compatibility
from dolfinx_goasc.bases.cellwise import positions
from dolfinx_goasc.bases.parts import is_lagrange, is_supported
from dolfinx_goasc.meshes.refinement import from_arrays
from dolfinx_goasc.parallel import Layout
from dolfinx_goasc.topology import exterior_mask, owned_cells

# Intervals by their vertices, and the number of free ends.
PIECES = {
    "one cell": ([(0, 1)], 2),
    "two cells": ([(0, 1), (1, 2)], 2),
    "loose cells": ([(0, 1), (2, 3), (4, 5), (6, 7)], 8),
    "a chain and a loose cell": ([(0, 1), (1, 2), (3, 4)], 4),
    "two chains": ([(0, 1), (3, 4), (1, 2), (4, 5)], 4),
}


def test_attributes_that_differ_between_versions_are_read_in_one_module():
    """Some fail silently: in 0.10, ``is_simplex`` is a method, and so is always true."""
    differing = {"cmaps", "dofmaps", "interpolate_geometry", "is_real", "is_simplex"}
    differing |= {"cellname", "geometric_dimension", "topological_dimension"}
    readers = {
        path.name
        for path in Path(goasc.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in differing
        if ast.unparse(node.value) != "self"
    }
    assert readers == {"compatibility.py"}


@pytest.mark.parametrize(
    ("cell", "expected"), [(mesh.CellType.triangle, True), (mesh.CellType.quadrilateral, False)]
)
def test_simplices_are_told_from_other_cells(cell, expected):
    msh = mesh.create_unit_square(MPI.COMM_SELF, 1, 1, cell)
    assert compatibility.has_simplices(msh) is expected


@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_real_element_is_not_taken_for_one_that_is_constant_in_each_cell(shape):
    real = basix.ufl.real_element("triangle", shape)
    constant = basix.ufl.element("DG", "triangle", 0, shape=shape)
    assert is_lagrange(constant) and is_supported(constant)
    assert not is_lagrange(real) and not is_supported(real)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.both_layouts
def test_a_cubic_geometry_holds_a_cubic_map_exactly(cell):
    """Each edge has two nodes, whose order its cells must agree on."""

    def bent(x):
        return x + 0.1 * np.roll(x, 1, axis=-1) ** 3

    create, dim = (mesh.create_unit_cube, 3) if "hedron" in cell else (mesh.create_unit_square, 2)
    straight = create(WORLD, *[2] * dim, getattr(mesh.CellType, cell))
    cubic = compatibility.interpolate_geometry(straight, 3)
    cubic.geometry.x[:, :dim] = bent(cubic.geometry.x[:, :dim])
    points = np.random.default_rng(0).uniform(0, 1 / dim, (4, dim))
    assert compatibility.geometry_degree(cubic) == 3
    assert cubic.geometry.index_map().size_global == 7**dim
    assert positions(cubic, points) == pytest.approx(bent(positions(straight, points)), abs=1e-13)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("ghosted", [False, True])
@pytest.mark.parametrize("holder", ["first", "last", "all"])
@pytest.mark.parametrize("name", PIECES)
@pytest.mark.both_layouts
def test_cells_without_neighbours_and_ranks_without_cells_are_partitioned(name, holder, ghosted):
    """ParMETIS alone fails if a rank holds only cells that have no neighbours."""
    cells, ends = np.array(PIECES[name][0]), PIECES[name][1]
    x = np.arange(cells.max() + 1.0)[:, None]
    if holder == "all":
        local = np.array_split(cells, WORLD.size)[WORLD.rank]
    else:
        local = cells if WORLD.rank == {"first": 0, "last": WORLD.size - 1}[holder] else cells[:0]
    layout = Layout(WORLD, WORLD)
    msh = from_arrays(layout, np.array_split(x, WORLD.size)[WORLD.rank], local, ghosted)
    layout.close()

    corners = msh.geometry.x[compatibility.geometry_dofmap(msh), 0]
    owned = corners[: owned_cells(msh)]
    assert sorted(np.concatenate(WORLD.allgather(owned)).tolist()) == sorted(cells.tolist())
    touching = cells[np.isin(cells, owned).any(axis=1)]
    assert sorted(corners.tolist()) == sorted((touching if ghosted else owned).tolist())
    vertices = msh.topology.index_map(0).size_local
    assert WORLD.allreduce(exterior_mask(msh)[:vertices].sum()) == ends


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_a_result_on_one_cell_loads_on_any_number_of_ranks(shared_path):
    """Degree 2 solves -k u'' = 1 exactly, so the cell is never split."""
    if WORLD.rank == 0:
        msh = mesh.create_unit_interval(MPI.COMM_SELF, 1)
        u, v, _ = symbols(msh, 2)
        problem = diffusion(goasc.RandomVariable(msh, stats.uniform(1, 1)), u, v, v * ufl.dx)
        solve(problem, problem.u * ufl.dx).save(shared_path / "cell.goasc")
    WORLD.barrier()
    result = goasc.load(shared_path / "cell.goasc")
    assert cell_count(result.mesh) == 1 and result.mesh.comm.size == WORLD.size
    assert_covers(result, np.log(2) / 12)
