"""Small problems and independent measurements that several test files share."""

import base64
import os
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import SQUARE_TORSION, diffusion, facet_measure, side, symbols
from dolfinx import fem, graph, mesh
from scipy import stats

import dolfinx_goasc as goasc
from dolfinx_goasc.compatibility import cpp_object

WORLD = MPI.COMM_WORLD
TORSION_MEAN = SQUARE_TORSION * np.log(2)
SAG = stats.lognorm(0.5, scale=1 / 12)  # the law of the goal of `sagging`


def solve(problem, goal, **options):
    return goasc.solve(problem, goal, **{"progress": False} | options)


def torsion(comm=WORLD, degree=2, law=None, name="k", cells=4):
    """-k Δu = 1 on the unit square. With the default law, E[∫u] is TORSION_MEAN."""
    msh = mesh.create_unit_square(comm, cells, cells)
    u, v, _ = symbols(msh, degree)
    k = goasc.RandomVariable(msh, law or stats.uniform(1, 1), name=name)
    problem = diffusion(k, u, v, v * ufl.dx)
    return problem, problem.u * ufl.dx


def sagging(comm=WORLD, degree=1, laws=None):
    """-k u'' = f on three cells. The integral of u is f / (12 k); degree 2 is exact."""
    msh = mesh.create_unit_interval(comm, 3)
    u, v, _ = symbols(msh, degree)
    k, f = (goasc.RandomVariable(msh, law) for law in laws or map(stats.lognorm, (0.3, 0.4)))
    problem = diffusion(k, u, v, f * v * ufl.dx)
    return problem, goasc.integral(problem.u * ufl.dx)


def unit_box(dim, n=3):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    return create(WORLD, *[n] * dim)


def one_cell_partitioner(comm, ranks, types, cells):
    """For a mesh of one cell, which DOLFINx's own partitioner rejects if that is ParMETIS."""
    count = min(len(cells[0]), 1)
    return cpp_object(graph.adjacencylist(np.full((count, 1), ranks - 1, dtype=np.int32)))


def resistance(msh, degree, coefficient):
    """A unit flux along x. If k depends on x alone, the goal is the integral of 1 / k."""
    u, v, x = symbols(msh, degree)
    far = facet_measure(msh, side(msh, 0, 1))(1)
    a = coefficient(x) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = goasc.Problem(a, v * far, bcs=[goasc.Dirichlet(0.0, side(msh, 0, 0))])
    return problem, problem.u * far


def assert_covers(result, exact):
    assert result.converged, result.reason
    assert abs(result.value - exact) <= result.error + 1e-12 * abs(exact)


def nodal_values(f):
    """The (nodes, 3) positions and (nodes, components) values of a function on this rank."""
    space = f.function_space
    return space.tabulate_dof_coordinates(), f.x.array.reshape(-1, space.dofmap.bs)


def signature(f):
    """Weighted sums of a function's nodal values, which do not depend on their numbering."""
    space, (x, values) = f.function_space, nodal_values(f)
    owned = space.dofmap.index_map.size_local
    weights = 2 + np.sin(x[:owned] @ np.array([[7.0, 1, 29], [3, 11, 17], [5, 2, 13]]))
    return space.mesh.comm.allreduce(weights.T @ values[:owned])


def assembled(form):
    """A functional's value by DOLFINx's own assembly."""
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def cell_count(msh):
    return msh.topology.index_map(msh.topology.dim).size_global


def child_environment():
    """The environment of a script that can import this module."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}


def read_vtu(path):
    arrays = {}
    for node in ElementTree.parse(path).iter("DataArray"):
        raw = base64.b64decode(node.text)
        assert int.from_bytes(raw[:8], "little") == len(raw) - 8
        values = np.frombuffer(raw[8:], node.get("type").lower())
        arrays[node.get("Name")] = values.reshape(-1, int(node.get("NumberOfComponents")))
    return arrays


def import_gmsh():
    try:
        return pytest.importorskip("gmsh")
    except OSError as error:
        pytest.skip(f"Gmsh lacks a system library: {error}")


def mixed_space(msh, *parts):
    """Each part is a family, a degree and perhaps a shape."""
    cell = msh.basix_cell()
    elements = [basix.ufl.element(f, cell, p, shape=(s or [None])[0]) for f, p, *s in parts]
    return fem.functionspace(msh, basix.ufl.mixed_element(elements))


def distance(f, expression):
    """The L2 distance from a function to an expression in the position."""
    gap = f - expression(ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(f)))
    return assembled(ufl.inner(gap, gap) * ufl.dx(degree=8)) ** 0.5
