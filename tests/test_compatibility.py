"""What differs between builds of DOLFINx: its version, its MPI and its graph partitioner."""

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
@pytest.mark.parametrize("ghosted", [False, True])
@pytest.mark.parametrize("holder", ["first", "last", "all"])
@pytest.mark.parametrize("name", PIECES)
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
