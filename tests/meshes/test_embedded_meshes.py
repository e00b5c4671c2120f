"""Curves and surfaces in space keep their orientation and their branches."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import SQUARE_TORSION, diffusion, side, symbols
from dolfinx import mesh
from small_problems import WORLD, assembled, assert_covers, solve
from ufl import dx, grad, inner

import dolfinx_goasc as goasc
from dolfinx_goasc.meshes import refinement

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]


def from_lists(cell, cells, points, links=2):
    mine = slice(None) if WORLD.rank == 0 else slice(0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(len(points[0]),)))
    cells, points = np.array(cells)[mine], np.array(points, dtype=float)[mine]
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, links)
    return mesh.create_mesh(WORLD, cells, domain, points, partitioner, links)


@pytest.mark.parametrize("ghosted", [False, True])
@pytest.mark.both_layouts
def test_a_pressure_pushes_all_cells_of_a_plate_the_same_way(ghosted):
    points = [(i / 2, j / 2, 0) for j in range(3) for i in range(3)]
    cells = [c for p in (0, 1, 3, 4) for c in ((p, p + 1, p + 4), (p, p + 4, p + 3))]
    msh = from_lists("triangle", cells, points)
    u, v, x = symbols(msh, 2)
    k = ufl.conditional(x[0] < 0.3, 1.0, 1.0 + 1e-12)  # so that cells are split too
    problem = diffusion(k, u, v, ufl.CellNormal(msh)[2] * v * dx)
    goal = problem.u * dx
    if ghosted:
        goal += ufl.jump(problem.u) * ufl.dS
    result = solve(problem, goal, rtol=1e-2)
    assert_covers(result, SQUARE_TORSION)
    assert assembled(ufl.CellNormal(result.mesh)[2] * dx) == pytest.approx(1)


def test_pipes_stay_joined_through_refinement_repartitioning_and_files(monkeypatch, shared_path):
    """Three unit pipes meet at a point, and the end of one is held."""
    monkeypatch.setattr(refinement, "MIN_CELLS", 0)
    monkeypatch.setattr(refinement, "MAX_IMBALANCE", 0)
    points = [(0, 0)] + [
        (i * p / 2, i * q / 2) for p, q in [(1, 0), (0, 1), (-1, 0)] for i in (1, 2)
    ]
    cells = [(2 * arm + i if i else 0, 2 * arm + i + 1) for arm in range(3) for i in range(2)]
    msh = from_lists("interval", cells, points, links=3)
    u, v, _ = symbols(msh, 1)
    bcs = [goasc.Dirichlet(0.0, side(msh, 0, 1))]
    problem = goasc.Problem(inner(grad(u), grad(v)) * dx, v * dx, bcs)
    assert_covers(solve(problem, problem.u * dx, checkpoint=shared_path / "pipes.goasc"), 7)
    topology = goasc.load(shared_path / "pipes.goasc").mesh.topology
    assert topology.index_map(0).size_global == topology.index_map(1).size_global + 1
